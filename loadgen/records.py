"""One record per request, as its user saw it, and the JSON Lines file that holds them."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

from tpmppo.files.atomic import atomic_path
from tpmppo.model.outcome import Outcome

FORMAT_VERSION = 1


@dataclass(slots=True)
class UserRecord:
    """`arrival_s` counts from the start of the run. A step that the request never reached is None."""

    user_id: str
    arrival_s: float
    input_tokens: int
    max_output_tokens: int
    slo_s: float
    outcome: Outcome = Outcome.CANCELLED
    reason: str | None = None
    request_id: str | None = None
    slot: int | None = None
    node: str | None = None
    engine: str | None = None
    output_tokens: int = 0
    wait_s: float | None = None
    uplink_s: float | None = None
    downlink_s: float | None = None
    e2e_s: float = 0.0


@contextmanager
def record_writer(path: Path | None) -> Iterator[Callable[[UserRecord], object]]:
    """Records stream to a scratch file, which becomes `path` when the run ends."""
    if path is None:
        yield lambda record: None
        return
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        yield lambda record: file.write(json.dumps({"version": FORMAT_VERSION, **asdict(record)}) + "\n")
