"""Picking one hardware, framework, model and number of GPUs from a file that holds many."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from tpmppo.errors import InputError
from tpmppo.files.columns import Column, folded
from tpmppo.files.numbers import counts
from tpmppo.files.text import UNREADABLE

log = logging.getLogger(__name__)

_FIELDS = ("hardware", "framework", "model")
_MOST_GPUS = 1_000_000


def select_group(
    path: Path, columns: Mapping[str, Column], wanted: Mapping[str, str | None]
) -> tuple[str, list[int]]:
    """The group's name and rows. A field need not be asked for if it has only one choice left."""
    if absent := [field for field, query in wanted.items() if query is not None and field not in columns]:
        raise InputError(f"{path} has no column for --{absent[0]}. Add the column, or leave the option out.")
    names = {field: _names(columns[field]) for field in _FIELDS if field in columns}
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
    """The whole name, else the part after the slash, else a run of words: A100, but not A10."""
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
