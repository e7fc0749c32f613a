"""Limits on a JSON body, checked before it is parsed: parsing could take a hundred times its size."""

import json
from contextlib import suppress

import numpy as np

from tpmppo.protocol.base import MAX_JSON_PARTS, MAX_NESTING
from tpmppo.service.errors import ApiError

SMALL_BODY_BYTES = 2**16
_PARSED_BYTES = 64  # Roughly what a key or a value takes, once it is a Python object.
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}:,'))


def as_utf8(body: bytes) -> bytes:
    """Python also reads JSON in UTF-16 and UTF-32, whose structure `parsed_bytes` could not see."""
    if (encoding := json.detect_encoding(body)) == "utf-8":
        return body
    with suppress(UnicodeError):
        body = body.decode(encoding, "surrogatepass").encode(errors="surrogatepass")
    if json.detect_encoding(body) != "utf-8":
        raise ApiError(422, "invalid_input", "The body is not valid JSON in UTF-8.")
    return body


def parsed_bytes(body: bytes) -> int:
    """Roughly the memory that the parsed body will take. Raises ApiError if it is too deep or too long."""
    if len(body) <= SMALL_BODY_BYTES and body.count(b"[") + body.count(b"{") <= MAX_NESTING:
        return _PARSED_BYTES * (body.count(b",") + body.count(b":"))
    # Keep only the punctuation that stands outside strings.
    unescaped = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), dtype=np.uint8)
    quotes = marks == ord('"')
    marks = marks[~(np.logical_xor.accumulate(quotes) | quotes)]
    opening, closing = ((marks == pair[0]) | (marks == pair[1]) for pair in (b"[{", b"]}"))
    if np.cumsum(opening.view(np.int8) - closing.view(np.int8), dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise ApiError(422, "invalid_input", f"JSON may nest at most {MAX_NESTING} levels deep.")
    if (parts := int(np.count_nonzero(~closing))) > MAX_JSON_PARTS:
        raise ApiError(413, "too_large", f"JSON may have at most {MAX_JSON_PARTS:,} keys and values.")
    return _PARSED_BYTES * parts
