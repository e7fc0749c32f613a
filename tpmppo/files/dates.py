"""A column of dates and times, in the spellings of logs and spreadsheets."""

import re
from contextlib import suppress
from datetime import date, datetime, time
from functools import lru_cache

import numpy as np

from tpmppo.files.columns import Column
from tpmppo.files.numbers import Numbers

_FIX = "Write it like 2024-05-31 18:15:46.68"
_MOMENT = re.compile(
    r"(?P<date>.{6,24}?)(?:T|,? +)(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?)"
    r" *(?P<half>[AP]M)? *(?:(?P<utc>Z|UTC|GMT)|(?P<offset>[+-]\d\d(?::?\d\d)?))?",
    re.IGNORECASE,
)
_PLAIN = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
_DAY_FIRST = ("%d %m %Y", "%d %m %y")
_MONTH_FIRST = ("%m %d %Y", "%m %d %y")


def elapsed_s(column: Column) -> Numbers:
    """The seconds from the first row's moment to each row's. Times without a zone are taken as written."""
    # fromisoformat would also take some plain numbers for dates.
    if all(":" in cell for cell in column.cells):
        with suppress(ValueError):
            return _since_first(column, list(map(datetime.fromisoformat, column.cells)))

    ways = [[_moment(cell, order) for cell in column.cells] for order in (_DAY_FIRST, _MONTH_FIRST)]
    whole = [list(filter(None, way)) for way in ways if None not in way]
    if not whole:
        raise column.error(max(way.index(None) for way in ways), "is not a date and a time", _FIX)
    readings = [_since_first(column, moments) for moments in whole]
    if (differ := readings[0] != readings[-1]).any():
        raise column.error(int(differ.argmax()), "may have the day or the month first", _FIX)
    return readings[0]


def _since_first(column: Column, moments: list[datetime]) -> Numbers:
    first = moments[0]
    try:
        return np.array([(moment - first).total_seconds() for moment in moments])
    except TypeError:
        row = [moment.tzinfo is None for moment in moments].index(first.tzinfo is not None)
        fix = "Give every time a zone, or none"
        raise column.error(row, "differs from the lines above in having a time zone", fix) from None


def _moment(cell: str, order: tuple[str, ...]) -> datetime | None:
    match = _MOMENT.fullmatch(cell)
    if not match or not (day := _date(match["date"], order)):
        return None
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].upper() == "PM" else 0)
    zone = "Z" if match["utc"] else match["offset"] or ""
    try:
        return datetime.combine(day, time.fromisoformat(f"{hour:02}{match['rest']}{zone}"))
    except ValueError:
        return None


@lru_cache(maxsize=1024)
def _date(text: str, order: tuple[str, ...]) -> date | None:
    if re.fullmatch(r"\d\d?\.\d\d?\.\d+", text):
        order = _DAY_FIRST  # By convention, a date with dots has the day first.
    words = " ".join(re.findall(r"\w+", text))
    for spelling in (*_PLAIN, *order):
        with suppress(ValueError):
            return datetime.strptime(words, spelling).date()
    return None
