"""Finds the sheet, the separator and the header: those that have the columns asked for."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from app.formats.encodings import NAME_THE_ENCODING
from app.formats.tables import delimited, limits, slips
from app.formats.tables.cells import Line, Sheet, label_of
from app.formats.tables.table import Row, Table
from app.protocol.fields import InvalidInput, Mistake, fold, invalid, refuse, shorten


@dataclass(frozen=True)
class _Header:
    sheet: Sheet
    number: int
    titles: list[str]
    places: dict[str, list[int]]


def read_table(
    content: bytes,
    required: Collection[str],
    optional: Collection[str] = (),
    *,
    encoding: str | None = None,
) -> Table:
    """The rows under the header, in the columns named. Raises InvalidInput if there is none."""
    header = _find(_sheets(content, encoding), required, optional)
    refuse(_header_mistakes(header, required))
    places = {name: found[0] for name, found in header.places.items()}
    table, count = Table(header.sheet, header.titles, places), 0
    for line in header.sheet.lines():
        number, cells = line
        if number < header.number:
            table.headings.append("\t".join(filter(None, map(label_of, cells))))
        if number <= header.number:
            continue
        if (count := count + 1) > limits.ROWS:
            raise invalid("file", f"has more than {limits.ROWS:,} rows; split it")
        row = Row(number, {n: cells[i] if i < len(cells) else "" for n, i in places.items()}, cells)
        if cause := _row_mistake(line, header, places):
            table.fault(row, "", cause)
        elif len(cells) > 1 or 0 in places.values():  # Otherwise it is a footnote.
            table.rows.append(row)
    return table


def _row_mistake(line: Line, header: _Header, places: Mapping[str, int]) -> str | None:
    (number, cells), separator = line, header.sheet.separator
    if number in header.sheet.hidden_rows:
        return "is hidden or filtered out; show it if it belongs, or else delete it"
    if separator and _spills(line, header, places):
        return (
            f"has {len(cells)} cells, but the header has {len(header.titles)}; put quotation "
            f"marks around a value that holds {separator!r}"
        )
    if len(cells) == 1 and (last := max(places.values(), default=0)):
        text = label_of(cells[0])
        if any(len(re.findall(f"[{mark}](?! [a-z])", text)) >= last for mark in ",;\t|"):
            return "has all its values in one cell; separate them as the header's are"
    return None


def _sheets(content: bytes, encoding: str | None) -> list[Sheet]:
    if len(content) > limits.LARGEST_FILE:
        raise invalid("file", f"is larger than the limit of {limits.LARGEST_FILE:,} bytes")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise invalid("file", "is an old or a password-protected workbook; save it as xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        from app.formats.tables import workbook  # openpyxl takes a while to import.

        return workbook.sheets(content)
    return delimited.sheets(content, encoding)


def _find(sheets: Sequence[Sheet], required: Collection[str], optional: Collection[str]) -> _Header:
    def merit(header: _Header) -> tuple[int, int, int]:
        found = header.places.keys()
        return len(found & set(required)), len(found), len(header.titles) * (len(found) < 2)

    names, best, failure = {*required, *optional}, [], None
    for sheet in sheets:
        headers = []
        try:
            for number, cells in islice(sheet.lines(), limits.TITLE_ROWS + 1):
                titles = [label_of(cell) for cell in cells]
                headers.append(_Header(sheet, number, titles, _places(titles, names)))
        except InvalidInput as error:  # The separator may be the wrong one.
            failure = failure or error
        with suppress(ValueError):
            best.append(max(headers, key=merit))
    if not best:
        raise failure or invalid("file", "is empty")
    whole = [
        h.sheet.name for h in best if h.sheet.name and h.places and merit(h)[0] == len(required)
    ]
    if len(whole) > 1:
        raise invalid("file", f"has these columns on several sheets ({', '.join(whole)}); keep one")
    return max(best, key=merit)


def _places(titles: Sequence[str], names: Collection[str]) -> dict[str, list[int]]:
    """`Patient ID` is `patient_id`, unless another column is closer to that name."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    claimed = set(map(fold, names))
    for i, title in enumerate(titles):
        if title:
            folded = fold(title[:500])
            exact.setdefault(folded, []).append(i)
            if folded not in claimed:
                loose.setdefault(_loosely(folded), []).append(i)
    found = {name: exact.get(fold(name)) or loose.get(_loosely(fold(name))) for name in names}
    return {name: places for name, places in sorted(found.items()) if places}


def _loosely(folded: str) -> str:
    return re.sub(r"[ _.-]", "", folded)


def _header_mistakes(header: _Header, required: Collection[str]) -> list[Mistake]:
    titles = [f"'{shorten(title)}'" for title in header.titles if title]
    has = ", ".join(titles[:40]) + ", ..." * (len(titles) > 40)
    if header.sheet.is_encoding_guessed and not has.isascii():
        has += f"; if those are garbled, {NAME_THE_ENCODING}"
    causes = {
        name: f"is missing from the header, which has {has}"
        for name in required
        if name not in header.places
    }
    for name, places in header.places.items():
        if len(places) > 1:
            causes[name] = f"is given twice, as columns {places[0] + 1} and {places[1] + 1}"
    return [Mistake(f"row {header.number}, column {name}", why) for name, why in causes.items()]


def _spills(line: Line, header: _Header, places: Mapping[str, int]) -> bool:
    """Whether a row's cells may have slipped, as an unquoted decimal comma makes them."""
    cells, width = line[1], len(header.titles)
    while not header.titles[width - 1] and width > 1:
        width -= 1
    if len(cells) <= len(header.titles) and not any(cells[width:]):
        return False
    if any(cells[len(header.titles) :]):
        return True
    is_commas = header.sheet.separator == ","
    return is_commas and any(slips.may_be_split(cells, place) for place in places.values())
