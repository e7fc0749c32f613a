"""Request traces: Azure's, BurstGPT's, Mooncake's, a plain one and a cell's own, told apart by columns."""

import logging
import random
import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from itertools import compress
from math import log2
from pathlib import Path
from typing import NamedTuple, TypeVar
from urllib.parse import quote, unquote

import numpy as np
from numpy.typing import NDArray

from tpmppo.errors import InputError
from tpmppo.files.columns import Column, Layout, Table, folded
from tpmppo.files.dates import elapsed_s
from tpmppo.files.numbers import Numbers, counts, numbers
from tpmppo.files.table import read_table
from tpmppo.files.text import UNREADABLE, excerpt
from tpmppo.files.versions import check_version
from tpmppo.model.scenario import MAX_TOKENS, MAX_UPLOAD_BYTES
from tpmppo.model.spec import MAX_PRIORITY, MAX_TENANT_CHARACTERS, OnMiss

log = logging.getLogger(__name__)

BLOCK_TOKENS = 512  # The tokens that one hash id covers, in Mooncake's traces and in recorded version 1.
# Later ones have smaller blocks, since real caches also hit on a short system prompt or a chat's last turn.
RECORDED_VERSION, RECORDED_BLOCK_TOKENS = 3, 64
ADDED_COLUMNS = "on_miss", "tenant", "priority", "model"  # Since version 3.
RECORDED_COLUMNS = (
    *("trace_version", "arrival_s", "input_tokens", "output_tokens", "max_output_tokens"),
    *("slo_s", "ttft_s", "tpot_s", "hash_ids", *ADDED_COLUMNS),
    "outcome",  # Last, so that a row without it is known to be torn.
)
_UNANSWERED, _SIMILAR_REQUESTS = -1, 16
_LONGEST_TRACE_S = 10 * 365 * 86_400
_ZERO_DECIMALS = re.compile(r"\.0+\b")
_SNR = re.compile("si?nr")
_HASH_ID = re.compile(r"-?\w+")
_HASH_IDS = re.compile(r"[\[(]?[\w\s,;|\"'-]*[\])]?")
_UNSENDABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")  # A header cannot carry these.
_OPTIONAL = {
    "cap": "max_output_tokens",
    "slo": "slo_s",
    "ttft": "ttft_s",
    "tpot": "tpot_s",
    "blocks": "hash_ids",
    "upload": "upload_bytes",
    "version": "trace_version",
    **{name: name for name in (*ADDED_COLUMNS, "outcome")},
}
_ON_MISS: dict[str, OnMiss | None] = {"wait": "wait", "reject": "reject", "": None}
_LAYOUTS = [
    Layout(name, {clock: arrival, "input": prompt, "output": output}, _OPTIONAL)
    for name, clock, arrival, prompt, output in (
        ("plain", "seconds", "arrival_s", "input_tokens", "output_tokens"),
        ("plain, with dates", "date", "timestamp", "input_tokens", "output_tokens"),
        ("Azure", "date", "TIMESTAMP", "ContextTokens", "GeneratedTokens"),
        ("BurstGPT", "seconds", "Timestamp", "Request tokens", "Response tokens"),
        ("Mooncake", "milliseconds", "timestamp", "input_length", "output_length"),
    )
]

_Value = TypeVar("_Value", np.int64, np.float64)


class TraceRow(NamedTuple):
    arrival_s: float
    input_tokens: int
    output_tokens: int
    max_output_tokens: int | None = None
    slo_s: float | None = None
    ttft_s: float | None = None
    tpot_s: float | None = None
    hash_ids: tuple[str, ...] = ()
    recorded: bool = False  # Whether a cell recorded it. If so, a missing cap means that the client set none.
    block_tokens: int = BLOCK_TOKENS
    on_miss: OnMiss | None = None
    tenant: str = ""
    priority: int = 0
    model: str | None = None
    upload_bytes: int = 0


def read_trace(path: Path) -> list[TraceRow]:
    """A trace's requests in order of arrival, with the first at 0."""
    table = read_table(path, _LAYOUTS)
    if unused := [name for name in table.header if _SNR.search(folded(name))]:
        notice = "%s: the column %s is not used. For measured channels, set the scenario's radio.snr_logs."
        log.warning(notice, path, " and ".join(map(excerpt, unused)))
    if recorded := "version" in table.columns:
        table = _whole_rows(path, table)
    columns = table.columns
    arrivals = _arrivals_s(table)
    inputs = _tokens(columns["input"])
    unanswered = np.full_like(inputs, _UNANSWERED)
    outputs = _optional(columns["output"], _tokens, unanswered) if recorded else _tokens(columns["output"])
    caps = _optional(columns.get("cap"), _caps, np.zeros_like(outputs))
    limits = [
        _optional(columns.get(role), _limits_s, np.zeros_like(arrivals)) for role in ("slo", "ttft", "tpot")
    ]
    hash_ids = _hash_ids(columns["blocks"]) if "blocks" in columns else [()] * len(arrivals)
    priorities = _optional(columns.get("priority"), _priorities, np.zeros_like(inputs))
    uploads = _optional(columns.get("upload"), _upload_bytes, np.zeros_like(inputs))
    readers = {"on_miss": _on_miss, "tenant": _tenants, "model": _recorded_models if recorded else _cells}
    texts = [
        read(columns[role]) if role in columns else [""] * len(arrivals) for role, read in readers.items()
    ]
    versions = _tokens(columns["version"]) if recorded else np.ones_like(inputs)
    block_sizes = np.where(versions > 1, RECORDED_BLOCK_TOKENS, BLOCK_TOKENS)
    if (over := (caps > 0) & (outputs > caps)).any():
        raise columns["output"].error(int(over.argmax()), "is more than the line's max_output_tokens")

    served = (inputs > 0) & (outputs != 0)
    if not (served & (outputs > 0)).any():
        raise InputError(f"{path} has no request with both input and output tokens. Check its columns.")
    if failed := int((~served).sum()):
        log.warning(
            "%s: left out %d of %d rows, which have 0 tokens (failed requests).", path, failed, len(served)
        )

    arrivals = np.round(arrivals - arrivals[served].min(), 6)
    values = (
        column.tolist() for column in (inputs, outputs, caps, *limits, block_sizes, priorities, uploads)
    )
    # The order of the file's rows never changes a result. Ties go by the last hash id, which Mooncake numbers
    # in order of arrival, and then by size.
    ranks = [blocks[-1].zfill(20) if blocks else "" for blocks in hash_ids]
    rows = compress(zip(arrivals.tolist(), ranks, *values, hash_ids, *texts, strict=True), served.tolist())
    trace = []
    for at, _, prompt, out, cap, slo, ttft, tpot, size, priority, upload, ids, *names in sorted(rows):
        stated, (on_miss, tenant, model) = (cap or None, slo or None, ttft or None, tpot or None), names
        claim = _ON_MISS[on_miss], tenant, priority, model or None
        trace.append(TraceRow(at, prompt, out, *stated, ids, recorded, size, *claim, upload))
    return _with_likely_outputs(trace) if recorded else trace


def _whole_rows(path: Path, table: Table) -> Table:
    """A recorded trace without the rows that a power cut left unfinished: they lack the last cell."""
    for version in set(table.columns["version"].cells):
        check_version(f"The trace {path}", _ZERO_DECIMALS.sub("", version), RECORDED_VERSION)
    outcomes = table.columns.get("outcome")
    if not outcomes or all(outcomes.cells) or not any(outcomes.cells):
        return table
    whole = [row for row, cell in enumerate(outcomes.cells) if cell]
    log.warning("%s: left out %d rows that were cut short.", path, len(outcomes.cells) - len(whole))
    return Table(table.layout, {role: column.only(whole) for role, column in table.columns.items()})


def _with_likely_outputs(rows: list[TraceRow]) -> list[TraceRow]:
    """Give each unanswered request the output of an answered one with the nearest cap and a similar prompt.

    If that one ran to its cap, this one runs to its own: under overload, few large caps get an answer.
    """
    by_cap: dict[int, list[TraceRow]] = {}
    for row in sorted((row for row in rows if row.output_tokens > 0), key=_prompt_of):
        by_cap.setdefault(_cap_of(row), []).append(row)
    caps, rng = sorted(by_cap), random.Random(0)

    def filled(row: TraceRow) -> TraceRow:
        cap = _cap_of(row)
        place = bisect_left(caps, cap)
        alike = by_cap[min(caps[max(place - 1, 0) : place + 1], key=lambda other: abs(log2(other / cap)))]
        first, end = (find(alike, row.input_tokens, key=_prompt_of) for find in (bisect_left, bisect_right))
        nearest = range(max(first - _SIMILAR_REQUESTS // 2, 0), min(end + _SIMILAR_REQUESTS // 2, len(alike)))
        like = alike[rng.choice(nearest)]
        at_cap = row.max_output_tokens and like.output_tokens == like.max_output_tokens
        return row._replace(output_tokens=cap if at_cap else min(like.output_tokens, cap))

    return [filled(row) if row.output_tokens == _UNANSWERED else row for row in rows]


def _cap_of(row: TraceRow) -> int:
    return row.max_output_tokens or MAX_TOKENS


def _prompt_of(row: TraceRow) -> int:
    return row.input_tokens


def _tokens(column: Column) -> NDArray[np.int64]:
    return counts(column, least=0, most=MAX_TOKENS)


def _hash_ids(column: Column) -> list[tuple[str, ...]]:
    cells = [_ZERO_DECIMALS.sub("", cell) for cell in column.cells]
    for row, cell in enumerate(cells):
        if not _HASH_IDS.fullmatch(cell):
            raise column.error(
                row, "is not a list of block ids", "Write it like [0, 1, 2], or leave it empty"
            )
    return [tuple(_HASH_ID.findall(cell)) for cell in cells]


def _on_miss(column: Column) -> list[str]:
    words = {cell: folded(cell) for cell in dict.fromkeys(column.cells)}
    for cell, word in words.items():
        if word not in _ON_MISS:
            fix = "Correct it, or leave it empty"
            raise column.error(column.cells.index(cell), "is neither wait nor reject", fix)
    return [words[cell] for cell in column.cells]


def _tenants(column: Column) -> list[str]:
    """Unreadable bytes are an error, since they could make two tenants one."""
    for cell in dict.fromkeys(column.cells):
        if UNREADABLE in cell or len(cell) > MAX_TENANT_CHARACTERS or _UNSENDABLE.search(cell):
            problem = f"is not a name of at most {MAX_TENANT_CHARACTERS} printable characters"
            raise column.error(column.cells.index(cell), problem, "Rename it")
    return column.cells


def _cells(column: Column) -> list[str]:
    return column.cells


def model_cell(model: str | None) -> str:
    """A model's name in a recorded trace. It is percent-encoded, since a torn row could leave a quote open.

    Unless it starts with a letter, an apostrophe keeps a spreadsheet from reading a formula or a number.
    """
    cell = quote(model or "", safe="/:@+=", errors="backslashreplace")
    return f"'{cell}" if cell and not cell[0].isalpha() else cell


def _recorded_models(column: Column) -> list[str]:
    return [unquote(cell.removeprefix("'")) for cell in column.cells]


def _upload_bytes(column: Column) -> NDArray[np.int64]:
    return counts(column, least=0, most=MAX_UPLOAD_BYTES)


def _priorities(column: Column) -> NDArray[np.int64]:
    return counts(column, least=-MAX_PRIORITY, most=MAX_PRIORITY)


def _arrivals_s(table: Table) -> Numbers:
    clock = next(iter(table.layout.required))
    column = table.columns[clock]
    if clock != "date":
        arrivals = numbers(column) / (1000 if clock == "milliseconds" else 1)
    elif column.cells[0].replace(".", "", 1).isdigit():
        fix = "For seconds, name the columns arrival_s, input_tokens and output_tokens"
        raise column.error(0, "is a number of unknown unit, not a date", fix)
    else:
        arrivals = elapsed_s(column)
    middle = np.sort(arrivals)[len(arrivals) // 2]
    if (far := abs(arrivals / 2 - middle / 2) > _LONGEST_TRACE_S / 2).any():
        raise column.error(int(far.argmax()), "is more than ten years from the other rows")
    return arrivals


def _optional(
    column: Column | None, read: Callable[[Column], NDArray[_Value]], values: NDArray[_Value]
) -> NDArray[_Value]:
    """`values`, overwritten in the rows where the column has a cell."""
    if column and (rows := [row for row, cell in enumerate(column.cells) if cell]):
        values[rows] = read(column.only(rows))
    return values


def _caps(column: Column) -> NDArray[np.int64]:
    return counts(column, least=1, most=MAX_TOKENS)


def _limits_s(column: Column) -> Numbers:
    limits = numbers(column)
    if (limits <= 0).any():
        raise column.error(int((limits <= 0).argmax()), "is not above 0", "Correct it, or leave it empty")
    return limits
