"""A column of numbers, with a decimal point or comma, and with or without thousands separators."""

import math
import re
import unicodedata
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from tpmppo.files.columns import Column

Numbers = NDArray[np.float64]


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands} '\u2019]\d{{3}})+|\d*"
    return re.compile(rf"([+-]?)({whole})(?:[{decimal}](\d*))?([eE][+-]?\d+)?")


_WITH_POINT, _WITH_COMMA = _spelling(".", ","), _spelling(",", ".")
_NOT_DIGIT = re.compile(r"\D")


def numbers(column: Column) -> Numbers:
    return _read(column, whole=False)


def counts(column: Column, *, least: int, most: int) -> NDArray[np.int64]:
    values = _read(column, whole=True)
    if (wrong := (values % 1 != 0) | (values < least) | (values > most)).any():
        raise column.error(int(wrong.argmax()), f"is not a whole number from {least:,} to {most:,}")
    return values.astype(np.int64)


def _read(column: Column, *, whole: bool) -> Numbers:
    """A column has one decimal mark, so an unambiguous cell such as 1.5 settles how to read 1.234."""
    cells = column.cells
    if column.decimal_point or not any("." in cell for cell in cells):
        with suppress(ValueError):
            values = np.fromiter(map(float, cells), np.float64, len(cells))
            if np.isfinite(values).all():
                return values

    point, comma = (np.array([_value(cell, way) for cell in cells]) for way in (_WITH_POINT, _WITH_COMMA))
    readings = [reading for reading in (point, comma) if np.isfinite(reading).all()]
    if not readings:
        if (neither := ~(np.isfinite(point) | np.isfinite(comma))).any():
            raise column.error(int(neither.argmax()), "is not a number")
        row = max(int(np.isnan(reading).argmax()) for reading in (point, comma))
        raise column.error(row, "has another decimal mark than the lines above it", "Use one mark throughout")
    if len(readings) == 1 or (point == comma).all():
        return readings[0]
    if whole:
        # Among counts such as 374, a cell 2.000 means two thousand: its mark separates thousands.
        bare = any(cell.isdigit() for cell in cells)
        if bare or (np.minimum(point, comma) % 1 != 0).any():
            return np.where(point > comma, point, comma)
    row = int((point != comma).argmax())
    small, large = sorted((point[row], comma[row]))
    raise column.error(
        row, f"may be {small:g} or {large:.0f}", f"Write {large:.0f}, or {column.cells[row]}0 for the decimal"
    )


def _value(cell: str, spelling: re.Pattern[str]) -> float:
    """NaN where the cell is no number in this spelling."""
    match = spelling.fullmatch(unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-"))
    if not match or not (match[2] or match[3]):
        return math.nan
    sign, whole, fraction, exponent = match.groups("")
    return float(f"{sign}{_NOT_DIGIT.sub('', whole)}.{fraction}{exponent}")
