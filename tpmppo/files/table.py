"""Reads a table: CSV as people save it, or JSON objects, either one after another or in an array."""

import csv
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from operator import itemgetter
from pathlib import Path

from tpmppo.errors import InputError
from tpmppo.files.columns import Column, Layout, Table, folded, unknown_layout
from tpmppo.files.text import read_text

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 100
_LONGEST_HEADER = 20_000
_TOTALS = {"total", "totals", "grandtotal", "sum"}
_DIGIT = re.compile(r"\d")
_BETWEEN_RECORDS = re.compile(r"(?:[\s,\[\]]+|(?://|#).*)*+")
_FIRST_KEY = re.compile(r"\{\s*[\"']")
# Numbers stay text, so that they meet the same checks as those of a CSV file.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)

Rows = Iterator[tuple[int, list[str]]]


def read_table(path: Path, layouts: Sequence[Layout], delimiters: str = _DELIMITERS) -> Table:
    """The file's cells as text, under the first of the layouts whose columns it has."""
    text = read_text(path, lenient=True)
    if not text or text.isspace():
        raise InputError(f"{path} is empty. Export or download it again.")
    if _FIRST_KEY.match(text, _next_record(text, 0)):
        rows, decimal_point = _json_rows(path, text), True
    else:
        lines = text.split("\n")
        start, delimiter = _find_header(path, lines, layouts, delimiters)
        rows, decimal_point = _csv_rows(path, lines, start, delimiter), delimiter in ", "

    line, header = next(rows)
    layout = next((layout for layout in layouts if not layout.missing(header)), None)
    if layout is None:
        raise unknown_layout(path, [(line, header)], layouts)
    positions = layout.positions(header, f"{path}, line {line}")
    numbers, cells = _data(path, rows, header, list(positions.values()), ragged=layout.ragged)
    names = {**layout.required, **layout.optional}
    columns = {
        role: Column(path, names[role], cells[index :: len(positions)], numbers, decimal_point)
        for index, role in enumerate(positions)
    }
    return Table(layout, columns, header)


def _find_header(path: Path, lines: list[str], layouts: Sequence[Layout], delimiters: str) -> tuple[int, str]:
    """The index of the first line that names a layout's columns, and the delimiter with which it does."""
    tried = []
    for index, line in enumerate(lines[:_HEADER_WITHIN_LINES]):
        for delimiter in delimiters:
            names = next(csv.reader([line[:_LONGEST_HEADER]], delimiter=delimiter, skipinitialspace=True))
            if any(not layout.missing(names) for layout in layouts):
                return index, delimiter
            tried.append((index + 1, names))
    raise unknown_layout(path, tried, layouts)


def _csv_rows(path: Path, lines: Iterable[str], start: int, delimiter: str) -> Rows:
    ended = (f"{line}\n" for line in islice(lines, start, None))
    # Strict, since a quote that never closes would silently swallow the rows after it.
    # Where a space is the delimiter, two in a row hold an empty cell.
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=True)
    line = start + 1
    try:
        for row in reader:
            yield line, row
            line = start + 1 + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line}: this is not valid CSV ({error}). Check its quotes."
        ) from error


def _data(
    path: Path, rows: Rows, header: list[str], positions: list[int], *, ragged: bool
) -> tuple[list[int], list[str]]:
    """The line numbers of the rows that hold data, and their wanted cells in one flat list."""
    width = max(index for index, name in enumerate(header) if name.strip()) + 1
    pick = itemgetter(*positions)
    numbers: list[int] = []
    cells: list[str] = []
    for line, row in rows:
        if not (row and row[0][:1].isdigit()) and _is_decoration(row, header):
            continue
        if len(row) < width:
            row += [""] * (width - len(row))
        elif len(row) > width and not ragged and "".join(row[width:]).strip():
            raise InputError(
                f"{path}, line {line}: there are {len(row)} values for {width} columns. "
                "Put quotes around a value that holds the delimiter, such as a decimal comma."
            )
        numbers.append(line)
        cells += pick(row)
    if not cells:
        raise InputError(f"{path} has a header but no rows. Export or download it again.")
    return numbers, list(map(str.strip, cells))


def _is_decoration(row: list[str], header: list[str]) -> bool:
    """A blank row, a rule of dashes, a comment, a row of totals, or the header again."""
    text = "".join(row)
    if row == header or not (_DIGIT.search(text) or folded(text)):
        return True
    return row[0].startswith("# ") or folded(row[0]) in _TOTALS


def _json_rows(path: Path, text: str) -> Rows:
    """The keys as a header, then each record's values, with their line numbers."""
    spellings: dict[str, str] = {}
    records = []
    for line, record in _records(path, text):
        for key in record.keys() - spellings.keys():
            spellings[key] = folded(key)
        records.append((line, {spellings[key]: _as_text(value) for key, value in record.items()}))
    header = sorted(set(spellings.values()))
    yield records[0][0], header
    for line, values in records:
        yield line, [values.get(key, "") for key in header]


def _records(path: Path, text: str) -> Iterator[tuple[int, dict[str, object]]]:
    line, start, end = 1, 0, 0
    while (position := _next_record(text, end)) < len(text):
        line, start = line + text.count("\n", start, position), position
        try:
            record, end = _DECODER.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise InputError(
                f"{path}, line {line}: this record is not valid JSON ({error}). Correct or delete it."
            ) from error
        except RecursionError as error:
            raise InputError(f"{path}, line {line}: this record is nested too deeply. Flatten it.") from error
        if not isinstance(record, dict):
            raise InputError(f"{path}, line {line}: this is not a JSON object. Correct or delete it.")
        yield line, record


def _next_record(text: str, position: int) -> int:
    gap = _BETWEEN_RECORDS.match(text, position)
    return gap.end() if gap else position


def _as_text(value: object) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        return f"[{', '.join(value)}]"
    return "" if value is None else "[...]" if isinstance(value, list | dict) else json.dumps(value)
