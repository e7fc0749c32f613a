"""One record per request, as its user saw it, and the JSON Lines file that holds them."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Self

from loadgen.requests import UserRequest
from tpmppo.files.atomic import atomic_path
from tpmppo.model.outcome import NO_LIMITS, Limits, Outcome, Record, Timing
from tpmppo.model.spec import YARDSTICK

FORMAT_VERSION = 4
OUTAGE_DB = -300.0


@dataclass(slots=True)
class UserRecord:
    """`arrival_s` counts from the start of the run. None is an unstated limit, or a step never reached."""

    user_id: str
    arrival_s: float
    input_tokens: int
    max_output_tokens: int | None
    slo_s: float | None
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
    ttft_limit_s: float | None = None
    tpot_limit_s: float | None = None
    ttft_s: float | None = None
    tpot_s: float | None = None
    missed: tuple[str, ...] = ()
    cached_tokens: int | None = None
    tenant: str | None = None
    upload_bytes: int | None = None
    estimated_snr_db: float | None = None
    true_snr_db: float | None = None
    fallback: bool = False

    @classmethod
    def of(cls, request: UserRequest, user_id: str, arrival_s: float) -> Self:
        limits = YARDSTICK if request.limits == NO_LIMITS else request.limits
        slo_s, ttft_s, tpot_s = (limit_s if limit_s < math.inf else None for limit_s in limits)
        sizes = request.input_tokens, request.max_output_tokens
        tenant = request.tenant or None
        return cls(user_id, arrival_s, *sizes, slo_s, ttft_limit_s=ttft_s, tpot_limit_s=tpot_s, tenant=tenant)

    @classmethod
    def simulated(cls, record: Record) -> Self:
        own = cls(record.user, record.arrival_s, record.input_tokens, record.max_output_tokens, record.slo_s)
        own.ttft_limit_s, own.tpot_limit_s = record.ttft_limit_s, record.tpot_limit_s
        own.outcome, own.reason, own.tenant = record.outcome, record.reason, record.tenant or None
        own.slot, own.node, own.engine = record.slot, record.node, record.node and "simulated"
        own.wait_s, own.e2e_s = record.rejected_after_s, record.ended_s - record.arrival_s
        own.upload_bytes = record.upload_bytes or None
        own.note_snrs(record.estimated_snr_db, record.true_snr_db)
        if timing := record.timing:
            own.wait_s, own.uplink_s, own.downlink_s = timing.wait_s, timing.uplink_s, timing.downlink_s
            own.ttft_s, own.tpot_s, own.missed = timing.ttft_s, timing.tpot_s, record.missed
            own.output_tokens, own.cached_tokens = record.output_tokens, record.cached_tokens
        return own

    def note_snrs(self, estimated_db: float | None, true_db: float | None) -> None:
        """JSON has no −inf, so an outage is written as `OUTAGE_DB`."""
        snrs_db = (snr_db and max(snr_db, OUTAGE_DB) for snr_db in (estimated_db, true_db))
        self.estimated_snr_db, self.true_snr_db = snrs_db

    def judge(self, output_tokens: int, ttft_s: float, decode_s: float, downlink_s: float = 0.0) -> None:
        """Record an answer, as good if it met every limit. `decode_s` is from first token to last."""
        timing = Timing(ttft_s, 0.0, 0.0, 0.0, decode_s, downlink_s, decode_steps=output_tokens - 1)
        self.output_tokens, self.ttft_s, self.tpot_s = output_tokens, ttft_s, timing.tpot_s
        self.missed = Limits.stated(self.slo_s, self.ttft_limit_s, self.tpot_limit_s).missed(timing)
        self.outcome = Outcome.LATE if self.missed else Outcome.GOOD


@contextmanager
def record_writer(path: Path | None) -> Iterator[Callable[..., object]]:
    """Records stream to a scratch file, which becomes `path` when the run ends.

    It gives a function that takes a `UserRecord`, and by keyword any further fields of its line.
    """
    if path is None:
        yield lambda record, **more: None
        return

    def write(record: UserRecord, **more: object) -> None:
        own = {field.name: getattr(record, field.name) for field in fields(record)}
        file.write(json.dumps({"version": FORMAT_VERSION} | own | more, default=str) + "\n")

    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        yield write
