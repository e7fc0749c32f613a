"""Measured logs of a channel's SNR over time: plain ones, and those of the CICV5G data set."""

import os
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tpmppo.errors import InputError
from tpmppo.files.columns import Layout
from tpmppo.files.numbers import numbers
from tpmppo.files.table import read_table

STEP_S = 0.01  # A log is resampled to this.
_LONGEST_S, _MOST_DB = 86_400, 200
_LAYOUTS = [
    Layout("plain", {"seconds": "time_s", "snr": "snr_db"}, {}),
    Layout("CICV5G", {"ms": "pub_time(ms)", "snr": "sinr(db)", "cell": "cellid(db)"}, {}, ragged=True),
]

SnrLog = NDArray[np.float64]
"""The SNR as a power ratio, every `STEP_S`. It is 0 in an outage."""


def read_snr_logs(paths: Sequence[Path]) -> list[SnrLog]:
    """The logs in these files and folders. Those of a folder come in the order of their names."""
    files = []
    try:
        for path in paths:
            found = sorted(filter(_is_log, path.iterdir())) if path.is_dir() else [path]
            if not found:
                raise InputError(
                    f"The folder {path} holds no .csv, .tsv, .txt or .jsonl file. Check radio.snr_logs."
                )
            files += [(file, file.stat()) for file in found]
    except (OSError, ValueError) as error:
        cause = os.strerror(error.errno or 0) if isinstance(error, OSError) else error
        raise InputError(f"Cannot read the SNR log {path}: {cause}. Check radio.snr_logs.") from error
    return [_read(file, stat.st_mtime_ns, stat.st_size) for file, stat in files]


def _is_log(path: Path) -> bool:
    return path.suffix.lower() in (".csv", ".tsv", ".txt", ".json", ".jsonl") and path.name[0] != "."


@lru_cache(maxsize=1024)
def _read(path: Path, *version: int) -> SnrLog:
    """Each episode asks for the logs, so they are kept until their files change."""
    columns = read_table(path, _LAYOUTS, delimiters=",;\t| ").columns
    clock, snr = columns.get("seconds") or columns["ms"], columns["snr"]
    times_s = numbers(clock) / (1 if "seconds" in columns else 1000)
    # A modem that has lost its cell logs 0 dB, with no cell.
    cells = columns["cell"].cells if "cell" in columns else snr.cells
    served = [row for row, cell in enumerate(cells) if cell and snr.cells[row].lower() not in ("", "-inf")]
    if not served:
        raise InputError(f"{path} is one long outage: no row has an SNR and a cell. Leave it out.")
    snrs_db = np.full(len(times_s), -np.inf)
    snrs_db[served] = numbers(snr.only(served))
    if (wrong := np.isfinite(snrs_db) & (abs(snrs_db) > _MOST_DB)).any():
        raise snr.error(int(wrong.argmax()), "is not an SNR in dB", "For an outage, leave the cell empty")
    if (far := abs(times_s - np.median(times_s)) > _LONGEST_S / 2).any():
        raise clock.error(
            int(far.argmax()), "makes the log longer than a day", "Check its unit, or split the log"
        )
    if len(distinct_s := np.unique(times_s)) < max(len(times_s) / 2, 2):
        raise InputError(
            f"{path} has {len(times_s):,} rows, with {len(distinct_s):,} different values of {clock.name}. "
            "A log needs two or more rows, each with its own time. Save the times with all their digits."
        )
    return _resampled(times_s, snrs_db, float(np.median(np.diff(distinct_s))))


def _resampled(times_s: NDArray[np.float64], snrs_db: NDArray[np.float64], last_row_s: float) -> SnrLog:
    """Each row holds until the next one. The order of the rows does not matter."""
    order = np.lexsort((snrs_db, times_s))
    steps = np.round((times_s[order] - times_s.min()) / STEP_S, 3)
    grid = np.arange(round(steps[-1] + max(round(last_row_s / STEP_S, 3), 1)))
    return np.asarray(10 ** (snrs_db[order][steps.searchsorted(grid, side="right") - 1] / 10))
