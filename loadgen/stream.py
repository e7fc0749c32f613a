"""A streamed chat answer, read for its times and counts. Only a few of its events are parsed."""

import json
from dataclasses import dataclass
from typing import Any


@dataclass(slots=True)
class AnswerStream:
    """`feed` raises ValueError for an event that it must read and cannot. Any `text` gets the answer's."""

    text: list[str] | None = None
    first_token_s: float | None = None
    last_token_s: float = 0.0
    input_tokens: int | None = None
    cached_tokens: int | None = None
    error: object = None
    ended: bool = False
    _events: int = 0
    _stated_tokens: int | None = None
    _unfinished_line: bytes = b""

    @property
    def output_tokens(self) -> int:
        """The output tokens that the server reports, or else one for each event."""
        return self._stated_tokens or self._events

    def feed(self, data: bytes, now_s: float) -> None:
        *lines, self._unfinished_line = (self._unfinished_line + data).split(b"\n")
        for line in lines:
            if not line.startswith(b"data:"):
                continue
            is_a_token = b'"delta"' in line and b'"prompt_tokens"' not in line
            if self.first_token_s is None or self.text is not None or not is_a_token:
                self._read(line.removeprefix(b"data:").strip(), now_s)
            else:
                self._events, self.last_token_s = self._events + 1, now_s

    def _read(self, data: bytes, now_s: float) -> None:
        if data == b"[DONE]":
            self.ended = True
            return
        try:
            event = json.loads(data)
            self.error = self.error or event.get("error")
            if any(map(_has_token, event.get("choices") or ())):
                self._events, self.last_token_s = self._events + 1, now_s
                self.first_token_s = now_s if self.first_token_s is None else self.first_token_s
            if self.text is not None:
                self.text += [choice["delta"].get("content") or "" for choice in event.get("choices") or ()]
            if usage := event.get("usage"):
                self.input_tokens = int(usage["prompt_tokens"])
                self._stated_tokens = int(usage["completion_tokens"])
                cached = (usage.get("prompt_tokens_details") or {}).get("cached_tokens")
                self.cached_tokens = None if cached is None else int(cached)
        except (AttributeError, KeyError, TypeError) as error:
            raise ValueError(f"not a chat's event: {data[:80]!r}") from error


def _has_token(choice: dict[str, Any]) -> bool:
    """Whether an event is a token. A role alone is not; a finish reason alone stands for a stop token."""
    delta = choice.get("delta") or {}
    return bool(choice.get("finish_reason")) or any(value for key, value in delta.items() if key != "role")
