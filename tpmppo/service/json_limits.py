"""Limits on a JSON body, checked before it is parsed.

Parsing could take a hundred times a body's size in memory, and no stream gets a token while it runs.
"""

import asyncio
import json
from contextlib import suppress
from itertools import accumulate

from tpmppo.protocol.base import MAX_JSON_PARTS, MAX_NESTING, MAX_PROMPT_TOKENS
from tpmppo.service.errors import ApiError

SMALL_BODY_BYTES = 2**16
# Numbers beyond 64 bits are slow to read, so each run of this many digits counts as that many values.
_LONG_NUMBER = b"0" * 19
_SLICE_BYTES = 2**18  # A few milliseconds of scanning.
_PARSED_BYTES = 64  # Roughly what a key or a value takes, once it is a Python object.
_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_DEPTH_CHANGE = dict(zip(b"[{]}", (1, 1, -1, -1), strict=True))


def as_utf8(body: bytes) -> bytes:
    """Python also reads JSON in UTF-16 and UTF-32, whose structure `parsed_bytes` could not see."""
    if (encoding := json.detect_encoding(body)) == "utf-8":
        return body
    with suppress(UnicodeError):
        body = body.decode(encoding, "surrogatepass").encode(errors="surrogatepass")
    if json.detect_encoding(body) != "utf-8":
        raise ApiError(422, "invalid_input", "The body is not valid JSON in UTF-8.")
    return body


async def parsed_bytes(body: bytes) -> int:
    """Roughly the memory that the parsed body will take. Raises ApiError if it is too deep or too long."""
    if len(body) <= SMALL_BODY_BYTES and body.count(b"[") + body.count(b"{") <= MAX_NESTING:
        return _PARSED_BYTES * (body.count(b",") + body.count(b":"))
    quotes = costly = parts = depth = 0
    escape = b""  # A backslash at the end of the last slice.
    for start in range(0, len(body), _SLICE_BYTES):
        text = (escape + body[start : start + _SLICE_BYTES]).replace(b"\\\\", b"").replace(b'\\"', b"")
        pieces, escape = text.split(b'"'), b"\\" if text.endswith(b"\\") else b""
        outside_strings = b"".join(pieces[quotes % 2 :: 2])
        quotes += len(pieces) - 1
        costly += sum(map(outside_strings.count, b"[{.eE:"))  # Containers, fractions, and keys once more.
        costly += len(_LONG_NUMBER) * outside_strings.translate(_DIGITS_AS_ZEROS).count(_LONG_NUMBER)
        parts += sum(map(outside_strings.count, b",:"))
        brackets = outside_strings.translate(None, _NOT_BRACKETS)
        depths = list(accumulate(map(_DEPTH_CHANGE.__getitem__, brackets), initial=depth))
        depth = depths[-1]
        if max(depths) > MAX_NESTING:
            raise ApiError(422, "invalid_input", f"JSON may nest at most {MAX_NESTING} levels deep.")
        if costly + quotes // 2 > MAX_JSON_PARTS or parts > MAX_JSON_PARTS + MAX_PROMPT_TOKENS:
            detail = f"at most {MAX_JSON_PARTS:,} keys and values, and {MAX_PROMPT_TOKENS:,} token ids"
            raise ApiError(413, "too_large", f"JSON may have {detail}.")
        await asyncio.sleep(0)
    return _PARSED_BYTES * parts
