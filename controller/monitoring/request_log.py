"""One JSON line for each request, or else a few lines in the ordinary log. Never a prompt, nor a key."""

import json
import logging
import math
import os
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from io import FileIO
from pathlib import Path

import numpy as np

from controller.monitoring.usage import model_of
from controller.state.cell import CellState
from controller.state.requests import TrackedRequest
from tpmppo.errors import InputError
from tpmppo.model.forecast import Forecast
from tpmppo.model.outcome import LATENCY_PARTS, Outcome, Record
from tpmppo.model.predictor import StaticPredictor
from tpmppo.protocol.base import Json
from tpmppo.protocol.schedule import Reason
from tpmppo.service.output import DROPPED_LINES

FORMAT_VERSION = 1
STANDARD_OUTPUT = Path("-")
_TIMES = [
    f"{part}_s" for part in (*LATENCY_PARTS, "prefill", "decode", "ttft", "tpot") if part != "inference"
]
_SCHEDULED = Reason.NO_CAPACITY, Reason.DEADLINE_CANNOT_BE_MET, Reason.NO_IDLE_NODE
# Forecasts for the log may take this share of the time, after a burst. A flood must not slow its rejections.
_FORECAST_SHARE, _FORECAST_BURST_S = 0.05, 0.5
# The ordinary log gets a line for each outcome and reason at most this often.
_LINE_EVERY_S = 10.0

log = logging.getLogger(__name__)


class LogFile:
    """Appends whole lines. It follows its path when the file is rotated, and drops what it cannot write."""

    def __init__(self, path: Path) -> None:
        self._path, self._file = path, None if path == STANDARD_OUTPUT else _opened(path)

    def write(self, line: str) -> None:
        if self._file is None:
            sys.stdout.write(line)
            return
        try:
            if self._is_rotated(self._file):
                before, self._file = self._file, _opened(self._path)
                before.close()
            if (written := self._file.write(line.encode()) or 0) < len(line):
                self._file.truncate(self._file.tell() - written)
                raise OSError
        except OSError:
            DROPPED_LINES.inc()

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _is_rotated(self, file: FileIO) -> bool:
        with suppress(FileNotFoundError):
            return not os.path.samestat(self._path.stat(), os.fstat(file.fileno()))
        return True


def _opened(path: Path) -> FileIO:
    """Without blocking, in case it is a pipe that nobody reads."""
    return FileIO(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK, 0o640), "a")


@contextmanager
def log_file(path: Path | None) -> Iterator[LogFile | None]:
    try:
        file = LogFile(path) if path else None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another --request-log.") from error
    try:
        yield file
    finally:
        if file:
            file.close()


class RequestLog:
    def __init__(self, cell: CellState, file: LogFile | None) -> None:
        self._cell, self._file = cell, file
        cell.keeps_forecasts = file is not None
        self._forecasts_paid_s = -math.inf
        self._quiet_until_s: dict[tuple[str, str], float] = {}
        self._unlogged = Counter[tuple[str, str]]()

    def ended(self, request: TrackedRequest | None, record: Record, reason: Reason | None) -> None:
        if self._file or record.outcome in (Outcome.REJECTED, Outcome.FAILED, Outcome.OOM):
            self._write(request, record.outcome, reason or (request.error_code if request else ""), record)

    def invalid(self, request: TrackedRequest) -> None:
        """A request for an unknown model, or one that is too long. It counts nowhere else."""
        self._write(request, "invalid", request.error_code, None)

    def _write(
        self, request: TrackedRequest | None, outcome: str, reason: str, record: Record | None
    ) -> None:
        kind, now_s = (outcome, reason), self._cell.clock()
        if not self._file and now_s < self._quiet_until_s.get(kind, now_s):
            self._unlogged[kind] += 1
            return
        time = datetime.now(UTC).isoformat(timespec="milliseconds")
        line = {"version": FORMAT_VERSION, "time": time, "outcome": outcome, "reason": reason or None}
        text = json.dumps(line | (self._fields(request, record, reason) if request else {}))
        if self._file:
            self._file.write(text + "\n")
            return
        self._quiet_until_s[kind] = now_s + _LINE_EVERY_S
        more = f" and {count} more since the last such line" if (count := self._unlogged.pop(kind, 0)) else ""
        log.warning("A request ended as %s%s (--request-log has all): %s", outcome, more, text)

    def _fields(self, request: TrackedRequest, record: Record | None, reason: str) -> Json:
        spec, usage, timing = request.spec, request.usage, record and record.timing
        limits = {name: limit_s for name, limit_s in spec.limits._asdict().items() if limit_s < math.inf}
        fields = {
            "id": request.public_id or request.id or None,
            "tenant": spec.tenant,
            "model": model_of(request),
            "node": record and record.node,
            "priority": spec.priority,
            "patient": spec.patient,
            "limits": limits,
            "missed": record.missed if record else (),
            "input_tokens": usage.input_tokens if usage else 0,
            "output_tokens": usage.output_tokens if usage else 0,
            "cached_tokens": record.cached_tokens if record else 0,
            "e2e_s": _rounded(timing.e2e_s if timing else self._cell.clock() - request.arrived_s),
        }
        if timing:
            fields |= {name: _rounded(getattr(timing, name)) for name in _TIMES}
        if record and record.node and request.plan and request.expected_tokens:
            e2e_s = _rounded(request.plan.predicted_e2e_s)
            fields["forecast"] = {"e2e_s": e2e_s, "output_tokens": round(request.expected_tokens)}
        elif record and record.outcome is Outcome.REJECTED:
            fields["forecast"] = self._forecast(request, reason)
        return fields

    def _forecast(self, request: TrackedRequest, reason: str) -> Json:
        """The queue, and the request's times if it had joined the node that would have answered it first."""
        cell, started_s = self._cell, self._cell.clock()
        forecast: Json = {"waiting_requests": len(cell.waiting), "queue_s": _rounded(cell.expected_wait_s)}
        if reason not in _SCHEDULED or not request.spec.prompt_tokens or self._forecasts_paid_s > started_s:
            return forecast
        nodes = cell.nodes.ready(cell.nodes.serving(request.wanted))
        snapshot = cell.slots.snapshot([request], [cell.mode.view(node) for node in nodes], started_s)
        if nodes and cell.mode.needs_profile:
            joining = Forecast(snapshot).joining(np.zeros(1, np.intp))
            first_s, end_s = joining.own.first_token_s[:, 0], joining.own.finish_s[:, 0].mean(axis=1)
            best, waited_s = int(end_s.argmin()), snapshot.requests[0].waited_s
            forecast |= {"node": nodes[best].server, "running_requests": len(snapshot.nodes[best].running)}
            forecast |= {
                "has_room": bool(joining.fits[best, 0]),
                "ttft_s": _rounded(waited_s + first_s[best]),
            }
            forecast["e2e_s"] = _rounded(waited_s + end_s[best])
        elif nodes:
            costs_s = [
                StaticPredictor(snapshot, j).cost_s(0) + n.free_in_s for j, n in enumerate(snapshot.nodes)
            ]
            best = costs_s.index(min(costs_s))
            forecast |= {
                "node": nodes[best].server,
                "e2e_s": _rounded(snapshot.requests[0].waited_s + costs_s[best]),
            }
        paid_s = max(self._forecasts_paid_s, started_s - _FORECAST_BURST_S / _FORECAST_SHARE)
        self._forecasts_paid_s = paid_s + (cell.clock() - started_s) / _FORECAST_SHARE
        return forecast


def _rounded(seconds: float | None) -> float | None:
    return round(float(seconds), 4) if seconds is not None and seconds < math.inf else None
