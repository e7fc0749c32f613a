import asyncio
import re
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tpmppo.protocol import events
from tpmppo.service.streaming import Reply, pass_on

LINES = [
    'data: "Grüße 🌍"',
    "",
    ": a comment",
    "",
    "event: x",
    "data: [",
    "data:]",
    "",
    "",
    "data: [DONE]",
    "",
]


def passed(chunks):
    """The writes, and the rest."""
    chunks, writes = iter(chunks), []

    async def read():
        return next(chunks, b"")

    async def write(whole):
        writes.append(whole)

    return writes, asyncio.run(pass_on(read, write))


@given(
    st.sets(st.integers(0, 90)),
    st.lists(st.sampled_from(["\n", "\r\n", "\r"]), min_size=len(LINES), max_size=len(LINES)),
    st.sampled_from(["", "\ufeff"]),
)
def test_a_stream_survives_any_line_ends_and_chunks_split_anywhere(cuts, ends, mark):
    text = "".join(line + end for line, end in zip(LINES, ends, strict=True))
    stream = (mark + text + "data: unfinished").encode()
    writes, rest = passed(filter(None, (stream[a:b] for a, b in pairwise([0, *sorted(cuts), 999]))))
    assert b"".join(writes) + rest == re.sub("\r\n?", "\n", text).encode() + b"data: unfinished"
    assert all(each.endswith(b"\n\n") for each in writes)
    assert b"\n\n" not in rest


def test_an_event_that_ends_in_a_cr_does_not_wait_for_the_next_chunk():
    assert passed([b"data: 1\r\n\r", b"\ndata: 2\r\r"])[0] == [b"data: 1\n\n", b"data: 2\n\n"]


def test_an_event_with_no_end_is_an_error(monkeypatch):
    monkeypatch.setattr(events, "MAX_EVENT_BYTES", 100)
    with pytest.raises(ValueError, match="no end"):
        passed([b"data: ", *[b"x" * 10] * 10])


def test_comments_start_a_reply_but_are_no_output():
    sent, outputs = [], []

    async def send(message):
        sent.append(message.get("status") or message["body"])

    reply = Reply(send)
    reply.on_output = outputs.append
    for each in (b": data: no\n\n", b"retry: 1\n\n", b"event: x\ndata: 1\n\n", b"data: 2\n\n"):
        asyncio.run(reply.write(each))
    assert (sent[:2], len(sent), outputs) == ([200, b": data: no\n\n"], 5, [b"event: x\ndata: 1\n\n"])
