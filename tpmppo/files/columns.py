"""A table's columns: finding them by name, and pointing at a cell that is wrong."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from tpmppo.errors import InputError
from tpmppo.files.text import SAVE_AS_UTF8, UNREADABLE, excerpt


def folded(name: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


@dataclass(frozen=True)
class Layout:
    """A kind of table. Both mappings go from a column's role in the code to its name in the file.

    The rows of a `ragged` one may have more values than its header has names.
    """

    name: str
    required: Mapping[str, str]
    optional: Mapping[str, str]
    ragged: bool = False

    def missing(self, header: Sequence[str]) -> list[str]:
        names = set(map(folded, header))
        return [name for name in dict.fromkeys(self.required.values()) if folded(name) not in names]

    def positions(self, header: Sequence[str], where: str) -> dict[str, int]:
        names = list(map(folded, header))
        wanted = {**self.required, **self.optional}
        for name in wanted.values():
            if names.count(folded(name)) > 1:
                raise InputError(f"{where}: two columns are named {name}. Delete or rename one.")
        return {role: names.index(folded(name)) for role, name in wanted.items() if folded(name) in names}


@dataclass(frozen=True)
class Column:
    """Cells as text, with their line numbers. `decimal_point` is set for JSON and comma-separated files."""

    path: Path
    name: str
    cells: list[str]
    lines: list[int]
    decimal_point: bool

    def only(self, rows: Sequence[int]) -> Self:
        return replace(self, cells=[self.cells[row] for row in rows], lines=[self.lines[row] for row in rows])

    def error(self, row: int, problem: str, fix: str = "Correct it, or delete the line") -> InputError:
        cell = self.cells[row]
        if UNREADABLE in cell:
            problem, fix = "is not UTF-8 text", SAVE_AS_UTF8
        found = f"{excerpt(cell)} {problem}" if cell else "is empty"
        return InputError(f"{self.path}, line {self.lines[row]}: {self.name} {found}. {fix}.")


@dataclass(frozen=True)
class Table:
    """`columns` holds the layout's required columns, and those of its optional ones that the file has."""

    layout: Layout
    columns: dict[str, Column]
    header: Sequence[str] = ()


def unknown_layout(
    path: Path, headers: Sequence[tuple[int, Sequence[str]]], layouts: Sequence[Layout]
) -> InputError:
    """The error for a file with no known header. It names the closest of `headers`, each (line, names)."""

    def found(layout: Layout, names: Sequence[str]) -> int:
        return len(set(layout.required.values())) - len(layout.missing(names))

    pairs = [(layout, line, names) for line, names in headers for layout in layouts]
    layout, line, names = max(pairs, key=lambda pair: found(pair[0], pair[2]))
    problem = f"{path} has no header that names its columns."
    if found(layout, names) >= 2:
        problem = f"{path}, line {line}: there is no column {' and no '.join(layout.missing(names))}."
    choices = "".join(f"\n  {one.name}: {', '.join(dict.fromkeys(one.required.values()))}" for one in layouts)
    return InputError(f"{problem} Give it one of these sets of columns:{choices}")
