"""Server-sent events, by the HTML standard. They stay bytes: a parser would cost too much for each token."""

import re

from tpmppo.protocol.base import Json, dump_json

EVENT_END = b"\n\n"
KEEP_ALIVE = b": keep-alive" + EVENT_END
MAX_EVENT_BYTES = 64 * 2**20
_BYTE_ORDER_MARK = "\ufeff".encode()
_DATA_LINE = re.compile(rb"^data(?:: ?(.*))?$", re.MULTILINE)
_CR = ord("\r")


def server_sent_event(data: Json) -> bytes:
    """Data that has a type names its event after it."""
    name = f"event: {data['type']}\n".encode() if "type" in data else b""
    return name + b"data: " + dump_json(data) + EVENT_END


def has_data(events: bytes) -> bool:
    """Whether these whole events hold more than keep-alive comments."""
    return events[:5] == b"data:" or b"\ndata:" in events


def data_of(event: bytes) -> bytes:
    return b"\n".join(_DATA_LINE.findall(event)).strip()


class EventSplitter:
    """Cuts a stream's chunks at the ends of events. Lines may end in CRLF, CR or LF, and leave with LF.

    `rest` is what has come since the last whole event.
    """

    def __init__(self) -> None:
        self.rest = bytearray()
        self._at_start, self._after_cr, self._between_events = True, False, False

    def split(self, chunk: bytes) -> bytes:
        """The events that this chunk completes. Raises ValueError if one is absurdly long."""
        if self._between_events and chunk.endswith(EVENT_END) and _CR not in chunk:
            return chunk
        if self._after_cr:
            chunk = chunk.removeprefix(b"\n")
        self._after_cr, searched = chunk.endswith(b"\r"), max(len(self.rest) - 1, 0)
        self.rest += chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if len(self.rest) > MAX_EVENT_BYTES:
            raise ValueError("An event has no end.")
        if (end := self.rest.rfind(EVENT_END, searched)) < 0:
            self._between_events = False
            return b""
        events = bytes(self.rest[: end + len(EVENT_END)])
        del self.rest[: len(events)]
        if self._at_start:
            events, self._at_start = events.removeprefix(_BYTE_ORDER_MARK), False
        self._between_events = not (self.rest or self._after_cr)
        return events
