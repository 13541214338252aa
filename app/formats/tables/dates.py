"""Dates and times as exports write them. A day and a month that could be swapped are refused."""

import re
from calendar import monthrange
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo

from app.formats.tables.cells import Cell, Dated, code_of, label_of
from app.formats.tables.table import Table
from app.protocol.fields import invalid, shorten

DateOrder = Literal["dmy", "mdy"]

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number
    for number, name in enumerate(_NAMES.split(), start=1)
    for spelling in (name, name[:3])
} | {"sept": 9}
_YEAR = "(?P<year>[0-9]{4}|[0-9]{2})"
_DAY = "(?P<day>[0-9]{1,2})(?:st|nd|rd|th)?"
_TIME = (
    r"(?:(?:[T:_]|,? )(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})"
    r"(?::(?P<second>[0-9]{2})(?:[.,](?P<fraction>[0-9]+))?)? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>Z|UTC|GMT)? ?(?P<offset>[+-][0-9]{1,2}(?::?[0-5][0-9])?)?)?"
)
_FORMS = [
    re.compile(form + _TIME, re.IGNORECASE)
    for form in (
        rf"(?P<year>[0-9]{{4}})[-/.](?P<month>[0-9]{{1,2}}|[a-z]+)[-/.]{_DAY}",
        rf"{_DAY}\.?[-/ ]?(?P<month>[a-z]+)[.,]?[-/ ]?{_YEAR}",
        rf"(?P<month>[a-z]+)\.? {_DAY},? (?P<year>[0-9]{{4}})",
        rf"(?P<first>[0-9]{{1,2}})(?P<mark>[-/.])(?P<next>[0-9]{{1,2}})(?P=mark){_YEAR}",
    )
]
_MONTH = "(?P<month>[0-9]{1,2}|[a-z]+)"
_MONTH_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        r"(?P<month>[0-9]{1,2}(?=[-/. ])|[a-z]+)[.,]? ?[-/]? ?(?P<year>[0-9]{4})",
        rf"(?P<year>[0-9]{{4}})[-/. ]{_MONTH}",
    )
]
_TWO_PARTS = re.compile(rf"{_MONTH}[-/. ']+[0-9]{{2}}|[0-9]{{1,2}}[-/. ]+[a-z]+", re.IGNORECASE)


def check_unmixed(table: Table, column: str) -> None:
    """Faults a workbook's column in which a spreadsheet may have swapped days and months.

    One that expects the month first makes 04/03/2026 the 3rd of April, and leaves 15/03/2026 as
    text. No `date_order` can undo that.
    """
    cells = [(row, row.cells.get(column, "")) for row in table.rows]
    dated = next(((r, c) for r, c in cells if isinstance(c, Dated) and _could_be_swapped(c)), None)
    texts = ((r, c) for r, c in cells if isinstance(c, str) and "first" in _parts(c))
    if dated and (text := next(texts, None)):
        table.fault(
            dated[0],
            column,
            f"is the date {dated[1].text[:10]}, but row {text[0].number} has the text "
            f"'{shorten(text[1])}', so the spreadsheet may have swapped days and months; check "
            "the whole column against its source, and write its dates as 2026-03-01",
        )


def _could_be_swapped(cell: Dated) -> bool:
    parts = _parts(cell.text)
    return bool(parts) and cell.hides != "day" and int(parts["month"]) != int(parts["day"]) <= 12


def order_shown(cells: Iterable[Cell]) -> DateOrder | None:
    """The order that a column proves, by a day past the 12th. Two-digit years prove nothing."""
    found: set[DateOrder] = set()
    for parts in (_parts(label_of(cell)) for cell in cells):
        if "first" in parts and len(parts["year"]) == 4:
            if int(parts["first"]) > 12:
                found.add("dmy")
            if int(parts["next"]) > 12:
                found.add("mdy")
    return found.pop() if len(found) == 1 else None


def read_date(cell: Cell, order: DateOrder | None) -> date | datetime:
    """A datetime if the cell has a time, with a zone if it names one. Raises InvalidInput."""
    text = code_of(cell)
    if parts := _parts(text):
        if "first" in parts:
            parts |= _day_and_month(parts, order, text)
        with suppress(ValueError):
            return _built(parts)
    else:
        for read in (date.fromisoformat, datetime.fromisoformat):
            with suppress(ValueError):
                return read(text)
    allowed = "a date such as 2026-03-01, or a time such as 2026-03-01T09:30+01:00"
    raise invalid("", f"must be {allowed}, not '{shorten(text)}'")


def read_last_day(cell: Cell, order: DateOrder | None) -> date:
    """An expiry. A month with no day, such as 03/2027, means its last. Raises InvalidInput."""
    text = " ".join(label_of(cell)[:80].split())
    if found := next(filter(None, (form.fullmatch(text) for form in _MONTH_FORMS)), None):
        with suppress(ValueError):
            return _end_of_month(_built(found.groupdict() | {"day": "1"}))
    fix = "write it as 2027-03-31, or a month as 2027-03"
    if _TWO_PARTS.fullmatch(text):
        raise invalid("", f"'{shorten(text)}' could be a month of a year or a day; {fix}")
    moment = read_date(cell, order)
    day = date(moment.year, moment.month, moment.day)
    if not isinstance(cell, Dated) or not cell.hides:
        return day
    if cell.hides == "year":  # A spreadsheet takes Mar-27 for the 27th of March of this year.
        raise invalid("", f"shows no year, so {day} may be the spreadsheet's guess; {fix}")
    if day.day > 1 and day != _end_of_month(day):
        raise invalid("", f"shows only a month but holds {day}, so it could be either; {fix}")
    return _end_of_month(day)


def _end_of_month(day: date) -> date:
    return date(day.year, day.month, monthrange(day.year, day.month)[1])


def in_zone(moment: datetime, zone: str | None) -> datetime:
    """A time with no zone of its own is a clock's in `zone`. Raises InvalidInput."""
    if moment.tzinfo:
        return moment
    shown = f"{moment:%Y-%m-%d %H:%M}"
    if zone is None:
        raise invalid("", f"{shown} has no time zone, and nor has the site; name the time_zone")
    early, late = (moment.replace(tzinfo=ZoneInfo(zone), fold=fold) for fold in (0, 1))
    if early.utcoffset() != late.utcoffset():
        cause = f"{shown} came twice or never in {zone}, as the clocks changed"
        raise invalid("", f"{cause}; write it with its offset, such as {early.isoformat()}")
    return early


def _parts(text: str) -> dict[str, str]:
    text = " ".join(text[:80].split())
    found = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    return {name: part for name, part in found.groupdict().items() if part} if found else {}


def _day_and_month(parts: dict[str, str], order: DateOrder | None, text: str) -> dict[str, str]:
    first, following = parts["first"], parts["next"]
    # Wherever points separate a date with its whole year, the day comes first.
    is_plain = len(parts["year"]) == 4 and (parts["mark"] == "." or int(first) == int(following))
    if order is None and not is_plain:
        cause = f"'{shorten(text)}' could have its day or its month first"
        raise invalid(
            "", f"{cause}; write dates as 2026-03-01, or in an import name the date_order"
        )
    day, month = (following, first) if order == "mdy" else (first, following)
    return {"day": day, "month": month}


def _built(parts: dict[str, str]) -> date | datetime:
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year < 70 else 1900
    day = date(year, _MONTHS.get(parts["month"].lower()) or int(parts["month"]), int(parts["day"]))
    if "hour" not in parts:
        return day
    hour = int(parts["hour"])
    if "half" in parts:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    microseconds = int(parts.get("fraction", "").ljust(6, "0")[:6])
    clock = time(hour, int(parts["minute"]), int(parts.get("second", 0)), microseconds)
    return datetime.combine(day, clock, _zone(parts))


def _zone(parts: dict[str, str]) -> tzinfo | None:
    if "offset" not in parts:
        return UTC if "zone" in parts else None
    digits = parts["offset"][1:].replace(":", "")
    hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
    offset = timedelta(hours=int(hours), minutes=int(minutes))
    return timezone(-offset if parts["offset"][0] == "-" else offset)
