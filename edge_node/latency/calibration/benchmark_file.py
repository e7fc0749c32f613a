"""Measurements from a CSV of benchmarks: LLM-Inference-Bench's, or a plain one."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from edge_node.latency.calibration.fit import Measurement
from edge_node.latency.calibration.selection import select_group
from tpmppo.errors import InputError
from tpmppo.files.columns import Column, Layout, folded
from tpmppo.files.numbers import Numbers, counts, numbers
from tpmppo.files.table import read_table
from tpmppo.model.scenario import MAX_TOKENS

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
# How benchmarks mark a run that did not finish, once folded.
_FAILED = {"", "nan", "na", "null", "none", "inf", "infinity", "oom", "error", "failed", "timeout"}


def read_benchmarks(path: Path, wanted: Mapping[str, str | None]) -> tuple[str, list[Measurement]]:
    """The name and the rows of the one group that has the wanted hardware, framework, model and gpus."""
    columns = read_table(path, _LAYOUTS).columns
    name, rows = select_group(path, columns, wanted)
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
    """NaN for a run that failed, which the fit then names."""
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
    return len(faster) >= 3 and all(faster)
