import asyncio
import json
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tpmppo.protocol.base import MAX_JSON_PARTS, MAX_PROMPT_TOKENS
from tpmppo.service import json_limits
from tpmppo.service.errors import ApiError


def scan(value):
    return asyncio.run(json_limits.parsed_bytes(json.dumps(value).encode()))


@pytest.mark.parametrize(
    ("item", "count", "named"),
    [
        ({}, 990_000, "keys and values"),
        ("", MAX_JSON_PARTS, "keys and values"),
        (1e-300, MAX_JSON_PARTS, "keys and values"),
        (7, MAX_JSON_PARTS + MAX_PROMPT_TOKENS + 1, "token ids"),
        (10**100, 3000, "keys and values"),
    ],
)
def test_json_that_would_take_long_to_read_is_refused(item, count, named):
    with pytest.raises(ApiError, match=named):
        scan({"messages": [item] * count})


def test_the_longest_prompt_of_ids_and_a_very_long_agents_chat_are_within_the_limits():
    call = {"id": "call_1", "type": "function", "function": {"name": "read", "arguments": '{"path": "a.py"}'}}
    turn = [
        {"role": "assistant", "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "1", "content": "x"},
    ]
    assert scan({"messages": turn * 5000})
    assert scan({"prompt": [100_000] * MAX_PROMPT_TOKENS, "max_tokens": 1})


@given(st.lists(st.text('\\"[{,:e.1'), min_size=1), st.integers(1, 9))
def test_punctuation_inside_strings_never_counts_wherever_a_slice_ends(texts, slice_bytes):
    with patch.multiple(json_limits, SMALL_BODY_BYTES=0, _SLICE_BYTES=slice_bytes):
        assert scan(texts) == scan([""] * len(texts))
