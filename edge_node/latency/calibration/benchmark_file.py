"""Reading measurements from a CSV of benchmarks: LLM-Inference-Bench's, or a plain one.

A file may hold many groups of rows, each for one hardware, framework, model and number of GPUs.
"""

import logging
import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from edge_node.latency.calibration.fit import Measurement
from tpmppo.errors import InputError
from tpmppo.files.columns import Column, Layout, folded
from tpmppo.files.numbers import Numbers, counts, numbers
from tpmppo.files.table import read_table
from tpmppo.files.text import UNREADABLE
from tpmppo.model.scenario import MAX_TOKENS

log = logging.getLogger(__name__)

_MOST_GPUS = 1_000_000
_NAMES = {"hardware": "Hardware", "framework": "Framework", "model": "Model"}
_BOTH_LENGTHS = "Input Output Length"
_LAYOUTS = (
    Layout(
        "LLM-Inference-Bench",
        {"input": _BOTH_LENGTHS, "output": _BOTH_LENGTHS, "batch": "Batch Size", "latency": "Latency"},
        _NAMES | {"gpus": "Num of Hardware"},
    ),
    Layout(
        "plain",
        {"batch": "batch_size", "input": "input_tokens", "output": "output_tokens", "latency": "latency_s"},
        _NAMES | {"gpus": "gpus"},
    ),
)
# How benchmarks mark a run that did not finish, in lower case and without punctuation.
_FAILED = {"", "nan", "na", "null", "none", "inf", "infinity", "oom", "error", "failed", "timeout"}
_FEWEST_LENGTHS_FOR_A_TREND = 3


def read_benchmarks(path: Path, wanted: Mapping[str, str | None]) -> tuple[str, list[Measurement]]:
    """The name and the rows of the one group that has the wanted hardware, framework, model and gpus."""
    columns = read_table(path, _LAYOUTS).columns
    name, rows = _select_group(path, columns, wanted)
    sizes, inputs, outputs = (
        counts(columns[role].only(rows), least=1, most=MAX_TOKENS).tolist()
        for role in ("batch", "input", "output")
    )
    latency = columns["latency"].only(rows)
    labels = [f"line {line}" for line in latency.lines]
    measurements = list(map(Measurement, sizes, inputs, outputs, _latencies_s(latency).tolist(), labels))
    if _larger_batches_are_faster(measurements):
        raise InputError(
            f"Cannot fit a profile to {name}: at every length, its largest batch is faster than its "
            "smallest. So its batch size is not a number of requests (in llama.cpp's benchmark, it is the "
            "prompt tokens read at a time). Choose other rows, or measure the server with --url."
        )
    return name, measurements


def _latencies_s(column: Column) -> Numbers:
    """Each row's latency. A failed run gets NaN, so that the fit reports it as set aside."""
    latencies = np.full(len(column.cells), math.nan)
    if timed := [row for row, cell in enumerate(column.cells) if folded(cell) not in _FAILED]:
        latencies[timed] = numbers(column.only(timed))
    return latencies


def _larger_batches_are_faster(measurements: Sequence[Measurement]) -> bool:
    by_lengths = defaultdict(list)
    for one in measurements:
        if one.latency_s > 0:
            by_lengths[one.input_tokens, one.output_tokens].append((one.batch_size, one.latency_s))
    ends = [(min(runs), max(runs)) for runs in by_lengths.values()]
    faster = [large_s < small_s for (small, small_s), (large, large_s) in ends if large > small]
    return len(faster) >= _FEWEST_LENGTHS_FOR_A_TREND and all(faster)


def _select_group(
    path: Path, columns: Mapping[str, Column], wanted: Mapping[str, str | None]
) -> tuple[str, list[int]]:
    """The wanted group's name and rows. `wanted` may leave out a field that has only one possible value."""
    if absent := [field for field, query in wanted.items() if query is not None and field not in columns]:
        raise InputError(f"{path} has no column for --{absent[0]}. Add the column, or leave the option out.")
    names = {field: _names(columns[field]) for field in _NAMES if field in columns}
    rows = list(range(len(columns["latency"].cells)))

    def choices(field: str) -> list[str]:
        return sorted({names[field][row] for row in rows} - {""}, key=str.casefold)

    def no_single_group(problem: str, fields: list[str]) -> InputError:
        options = "".join(f"\n  --{field}: {', '.join(choices(field))}" for field in fields)
        return InputError(f"{path} has {problem}. Choose from:{options}")

    given = ""
    for field in names:
        if (query := wanted.get(field)) is not None and choices(field):
            given += f" --{field} {query!r}"
            if not (matches := _matches(query, choices(field))):
                raise no_single_group(f"no rows for{given}", [field])
            # A row with no name stays, since it may belong to the group.
            rows = [row for row in rows if names[field][row] in matches or not names[field][row]]
    if unsettled := [field for field in names if len(choices(field)) > 1]:
        raise no_single_group(
            f"several groups of rows for{given}" if given else "several groups of rows", unsettled
        )
    for field in names:
        if nameless := [row for row in rows if not names[field][row]]:
            raise columns[field].error(nameless[0], "is not a name", "Fill it in, or delete the column")

    name = ", ".join(names[field][rows[0]] for field in names) or _printable(path.name)
    if "gpus" not in columns:
        return name, rows
    gpus, rows = _with_gpus(columns["gpus"], rows, wanted.get("gpus"))
    return name if gpus == 1 else f"{gpus} x {name}", rows


def _with_gpus(column: Column, rows: list[int], wanted: str | None) -> tuple[int, list[int]]:
    sizes = counts(column.only(rows), least=1, most=_MOST_GPUS).tolist()
    listed = ", ".join(map(str, sorted(set(sizes))))
    gpus = int(wanted) if wanted else min(sizes)
    if gpus not in sizes:
        raise InputError(f"{column.path} has no such rows with --gpus {gpus}. Choose from: {listed}.")
    if not wanted and len(set(sizes)) > 1:
        log.warning("There are rows for %s GPUs. Taking those for %d; --gpus picks others.", listed, gpus)
    return gpus, [row for row, size in zip(rows, sizes, strict=True) if size == gpus]


def _names(column: Column) -> list[str]:
    """Each cell's name, or "". Spellings that differ in case or punctuation take the most common one."""
    spellings: dict[str, str] = {}
    names = {
        cell: spellings.setdefault(folded(cell), _printable(cell))
        for cell, _ in Counter(column.cells).most_common()
        if folded(cell) and UNREADABLE not in cell
    }
    return [names.get(cell, "") for cell in column.cells]


def _matches(query: str, choices: list[str]) -> set[str]:
    """The choices that match by whole name, or else after the slash, or else by a run of whole words.

    So "A100" finds "Nvidia A100 GPU", and "A10" does not.
    """
    return (
        {choice for choice in choices if folded(choice) == folded(query)}
        or {choice for choice in choices if folded(choice.rpartition("/")[2]) == folded(query)}
        or {choice for choice in choices if _words(query) in _words(choice)}
    )


def _words(name: str) -> str:
    words = re.findall(r"\d+|[^\W\d_]+", unicodedata.normalize("NFKC", name).casefold())
    return f" {' '.join(words)} "


def _printable(name: str) -> str:
    visible = (letter if letter.isprintable() else " " for letter in unicodedata.normalize("NFC", name))
    return " ".join("".join(visible).split())
