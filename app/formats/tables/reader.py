"""Opens a file as a table: finds its format, and the sheet, separator and header that are meant."""

import io
import re
import zipfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

from app.formats.encodings import NAME_THE_ENCODING, ungarbled
from app.formats.tables import delimited, limits
from app.formats.tables.cells import Line, Sheet, label_of
from app.formats.tables.table import Row, Table, listed_rows
from app.protocol.fields import InvalidInput, Mistake, fold, invalid, shorten
from app.protocol.messages import Code, coded

Titles = Mapping[str, Sequence[str]]
_NUMBERED = re.compile("#[1-9][0-9]{0,4}")


@dataclass(frozen=True)
class _Header:
    sheet: Sheet
    number: int
    titles: list[str]
    places: dict[str, list[int]]


class FileTooLarge(InvalidInput):
    """The file is past the limit of its size."""


class MissingColumns(InvalidInput):
    """The header lacks the columns that have these names."""

    names: Collection[str] = ()


def read_table(
    content: bytes,
    required: Collection[str],
    optional: Collection[str] = (),
    *,
    encoding: str | None = None,
    titles: Titles | None = None,
    sheet: str | None = None,
) -> Table:
    """The rows under the header, in the columns named. Raises InvalidInput if there is none.

    `titles` are those to look for in place of a column's name, the best first.
    """
    sought = {name: (titles or {}).get(name, [name]) for name in (*required, *optional)}
    header = _find(_chosen(open_sheets(content, encoding), sheet), required, sought)
    if mistakes := _header_mistakes(header, required, sought):
        error = MissingColumns(*mistakes)
        error.names = set(required) - header.places.keys()
        raise error
    places = {name: found[0] for name, found in header.places.items()}
    table, count = Table(header.sheet, header.titles, places), 0
    for name in places:
        table.rename(name, next(t for t in sought[name] if _places(header.titles, {name: [t]})))
    above, footnotes = [], []
    for number, cells in header.sheet.lines():
        if number < header.number:
            table.headings.append("\t".join(filter(None, map(label_of, cells))))
            if not table.headings[-1].lower().startswith("sep="):  # Excel's hint is no content.
                above.append(number)
        if number <= header.number:
            continue
        if (count := count + 1) > limits.ROWS:
            raise invalid("file", f"has more than {limits.ROWS:,} rows; split it")
        row = Row(number, {n: cells[i] if i < len(cells) else "" for n, i in places.items()}, cells)
        if cause := _row_mistake(row, header, places):
            table.fault(row, "", cause)
        elif len(cells) > 1 or 0 in places.values():
            table.rows.append(row)
        else:
            footnotes.append(number)
    if others := [name for name in header.sheet.siblings if name != table.sheet]:
        table.notes.append(f"Read only the sheet '{table.sheet}', and not {_listed(others)}.")
    for numbers, what in ((above, "a title above the header"), (footnotes, "a footnote")):
        if numbers:
            table.notes.append(f"Left out {listed_rows(numbers)} as {what}.")
    return table


def _row_mistake(row: Row, header: _Header, places: Mapping[str, int]) -> str | None:
    cells, separator = row.line, header.sheet.separator
    if row.number in header.sheet.hidden_rows:
        return "is hidden or filtered out; show it if it belongs, or else delete it"
    if separator and _spills(row, header, places):
        return (
            f"has {len(cells)} cells, but the header has {len(header.titles)}; put quotation "
            f"marks around a value that holds {separator!r}"
        )
    if len(cells) == 1 and (last := max(places.values(), default=0)):
        text = label_of(cells[0])
        if any(len(re.findall(f"[{mark}](?! [a-z])", text)) >= last for mark in ",;\t|"):
            return "has all its values in one cell; separate them as the header's are"
    return None


def open_sheets(content: bytes, encoding: str | None) -> list[Sheet]:
    if len(content) > limits.LARGEST_FILE:
        limit = f"{limits.LARGEST_FILE:,} bytes"
        raise FileTooLarge(Mistake("file", f"is larger than the limit of {limit}"))
    kind = kind_of(content)
    if kind == "text":
        sheets = delimited.sheets(content, encoding)
    else:
        from app.formats.tables import converted  # openpyxl takes a while to import.

        sheets = converted.sheets(content, kind, encoding)
    return [replace(sheet, lines=partial(_as_written, sheet)) for sheet in sheets]


def _as_written(sheet: Sheet) -> Iterator[Line]:
    """A byte-order mark that became `ï»¿` proves that a spreadsheet misread a UTF-8 file."""
    is_misread = False
    for number, cells in sheet.lines():
        if number == 1 and (first := label_of(cells[0])).startswith("ï»¿"):
            is_misread = True  # The mark also hid the first cell's quotation marks.
            cells = [first.removeprefix("ï»¿").strip('"'), *cells[1:]]
        if is_misread:
            cells = [ungarbled(c, is_misread=True) if isinstance(c, str) else c for c in cells]
        if any(cells) or not is_misread:
            yield number, cells


def find_column(titles: Sequence[str], header: str, field: str) -> int:
    """The place of the one column that a user's `field` names. Raises InvalidInput."""
    found = _places(titles, {header: [header]}).get(header, [])
    if len(found) != 1:
        cause = "is given twice in" if found else "is missing from"
        raise invalid(field, f"'{shorten(header)}' {cause} the header, which has {_listed(titles)}")
    return found[0]


def _chosen(sheets: list[Sheet], name: str | None) -> list[Sheet]:
    if not name or not any(sheet.name for sheet in sheets):
        return sheets
    if found := [sheet for sheet in sheets if fold(sheet.name) == fold(name)]:
        return found
    raise invalid("sheet", f"must be one of {_listed([sheet.name for sheet in sheets])}")


def _find(sheets: Sequence[Sheet], required: Collection[str], sought: Titles) -> _Header:
    # Any row has a third column, so one that is named by its number says nothing of the header.
    titled = {name for name, titles in sought.items() if not all(map(_NUMBERED.fullmatch, titles))}

    def merit(header: _Header) -> tuple[int, int, int]:
        found = header.places.keys() & titled
        width = len(header.titles) if len(found) < 2 else 0
        return len(found & set(required)), len(found), width

    best = [
        max((_Header(sheet, n, titles, _places(titles, sought)) for n, titles in rows), key=merit)
        for sheet, rows in possible_headers(sheets)
    ]
    whole = [h for h in best if h.sheet.name and h.places and h.places.keys() >= set(required)]
    if len(whole) > 1:
        names = ", ".join(header.sheet.name for header in whole)
        raise invalid("file", f"has these columns on several sheets ({names}); name the sheet")
    header = max(best, key=merit)
    titles = with_untitled(header.titles, header.sheet)
    return _Header(header.sheet, header.number, titles, _places(titles, sought))


def possible_headers(sheets: Sequence[Sheet]) -> list[tuple[Sheet, list[tuple[int, list[str]]]]]:
    """Each sheet that has rows, with the number and titles of each row that may be its header."""
    found, failure = [], None
    for sheet in sheets:
        rows = []
        try:
            for number, cells in islice(sheet.lines(), limits.TITLE_ROWS + 1):
                rows.append((number, [label_of(cell) for cell in cells]))
        except InvalidInput as error:  # The separator may be the wrong one.
            failure = failure or error
        if rows:
            found.append((sheet, rows))
    if not found:
        raise failure or invalid("file", "is empty")
    return found


def with_untitled(titles: list[str], sheet: Sheet) -> list[str]:
    """A workbook's header ends at its last title, and there may be columns beyond that."""
    first = islice(sheet.lines(), 2 * limits.TITLE_ROWS) if sheet.name else ()
    return titles + [""] * (max((len(cells) for _, cells in first), default=0) - len(titles))


def _places(titles: Sequence[str], sought: Titles) -> dict[str, list[int]]:
    """`Patient ID` is `patient_id`, unless another column is closer to that name."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    claimed = {fold(title) for each in sought.values() for title in each}
    for i, title in enumerate(titles):
        if title:
            folded = fold(title[: limits.LONGEST_HEADER])
            exact.setdefault(folded, []).append(i)
            if folded not in claimed:
                loose.setdefault(loosely(folded), []).append(i)

    def find(title: str) -> list[int] | None:
        if _NUMBERED.fullmatch(title) and title not in exact:
            return [int(title[1:]) - 1] if int(title[1:]) <= len(titles) else None
        return exact.get(fold(title)) or loose.get(loosely(fold(title)))

    found = {name: next(filter(None, map(find, each)), None) for name, each in sought.items()}
    return {name: places for name, places in sorted(found.items()) if places}


def loosely(folded: str) -> str:
    return re.sub(r"[ _.-]", "", folded)


def _listed(titles: Sequence[str]) -> str:
    quoted = [f"'{shorten(title)}'" for title in titles if title]
    return ", ".join(quoted if len(quoted) <= 40 else [*quoted[:40], "..."])


def _header_mistakes(header: _Header, required: Collection[str], sought: Titles) -> list[Mistake]:
    has = _listed(header.titles)
    code: Code = "required"
    if header.sheet.is_encoding_guessed and not has.isascii():
        code, has = "wrong_encoding", f"{has}; if those are garbled, {NAME_THE_ENCODING}"
    causes: dict[str, str] = {
        name: coded(code, "is missing from the header, which has {titles}", titles=has)
        for name in required
        if name not in header.places
    }
    for name, places in header.places.items():
        if len(places) > 1:
            causes[name] = f"is given twice, as columns {places[0] + 1} and {places[1] + 1}"
    row = f"row {header.number}, " if header.number else ""  # A statistical file's is no row.
    return [Mistake(f"{row}column {shorten(sought[n][0])}", why) for n, why in causes.items()]


def _spills(row: Row, header: _Header, places: Mapping[str, int]) -> bool:
    """Whether a row's cells may have slipped, as an unquoted decimal comma makes them."""
    cells, width = row.line, len(header.titles)
    while not header.titles[width - 1] and width > 1:
        width -= 1
    if len(cells) <= len(header.titles) and not any(cells[width:]):
        return False
    if any(cells[len(header.titles) :]):
        return True
    is_commas = header.sheet.separator == ","
    return is_commas and any(delimited.may_be_split(cells, place) for place in places.values())


# Tells a file's format from its first bytes, and names the formats that cannot be read.


FORMATS = "CSV, TSV, Excel, OpenDocument, SPSS, Stata or SAS"
_READABLE = {
    "xls": rb"\xd0\xcf\x11\xe0",
    "sav": rb"\$FL[23]",
    "por": rb".{0,200}SPSS PORT FILE.*SPSSPORT",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\x00\x01]",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_UNREADABLE = {
    "a PDF document": rb"%PDF-",
    "a picture": rb"\x89PNG|\xff\xd8\xff",
    "compressed, or an R data file": rb"\x1f\x8b|\xfd7zXZ|BZh[1-9]1AY|7z\xbc\xaf|Rar!\x1a",
    "an R data file": rb"RD[ABX][23]\n|X\n\x00\x00\x00",
    "a Parquet or Arrow file": rb"PAR1\x15|ARROW1\x00",
    "a database": rb"SQLite format 3|\x00\x01\x00\x00Standard (Jet|ACE)",
    "a SAS catalog of formats": rb"\x00{12}\xc2\xea\x81\x63",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "a password-protected SPSS file": rb".{8}ENCRYPTEDSAV",
    "a workbook from before Excel 95": rb"\x09[\x00\x02\x04]..\x00\x00\x10\x00",
    "a web page or XML, whatever its name": rb"(\xef\xbb\xbf)?\s*<(\?xml|(?i:!doctype|html|table))",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"]*"\s*:',
}
_IN_A_ZIP = {
    "xl/workbook.bin": "an Excel binary workbook (xlsb)",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "an Apple Numbers spreadsheet",
    "content.xml": "an OpenDocument file but no spreadsheet",
}


def kind_of(content: bytes) -> str:
    """`text`, or the usual extension of a format that is converted. Raises InvalidInput."""
    if content.startswith(b"PK\x03\x04"):
        return _zipped(content)
    start = content[:1000]
    for kind, signature in _READABLE.items():
        if re.match(signature, start, re.DOTALL):
            return kind
    for name, signature in _UNREADABLE.items():
        if re.match(signature, start, re.DOTALL):
            raise _unreadable(name)
    return "text"


def _zipped(content: bytes) -> str:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = {name.replace("\\", "/") for name in archive.namelist()}
            is_open = "mimetype" in names and b"spreadsheet" in archive.open("mimetype").read(100)
    except Exception:  # The workbook's reader explains the damage.
        return "ods" if b"opendocument.spreadsheet" in content[:200] else "xlsx"
    if is_open:
        return "ods"
    for member, name in _IN_A_ZIP.items():
        if member in names:
            raise _unreadable(name)
    if "[Content_Types].xml" not in names:
        raise invalid("file", "is a ZIP archive; unpack it, and send the table that is inside")
    return "xlsx"


def _unreadable(name: str) -> InvalidInput:
    return invalid("file", f"is {name}, which cannot be read; save it as xlsx or CSV")
