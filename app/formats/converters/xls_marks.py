"""Hidden rows, number formats, errors and the like, from an xls workbook's records ([MS-XLS])."""

from collections.abc import Iterator
from struct import iter_unpack, unpack_from

from app.formats.converters.grid import PROTECTED, Marks, Place, Refusal, check_size

# Takes one stream out of a Compound File, the container of an xls workbook ([MS-CFB]).


_LAST_SECTOR = 0xFFFFFFFA
_SMALL_SECTOR, _SMALL_STREAM, _ENTRY = 64, 4096, 128


def _stream(content: bytes, name: str) -> bytes | None:
    size = 1 << content[30]
    (directory,) = unpack_from("<I", content, 48)
    small_table, _, more, more_count = unpack_from("<4I", content, 60)
    body = content[size:]
    table_sectors = _numbers(content[76:512])
    for _ in range(min(more_count, len(body) // size)):
        *listed, more = _numbers(body[more * size :][:size])
        table_sectors += listed
    table = _numbers(
        b"".join(body[n * size : (n + 1) * size] for n in table_sectors if n <= _LAST_SECTOR)
    )
    entries = _chain(body, size, table, directory)
    for at in range(0, len(entries), _ENTRY):
        title = entries[at : at + 64].decode("utf-16-le", "replace").partition("\0")[0]
        if title.lower() == name.lower():
            first, length = unpack_from("<2I", entries, at + 116)
            if length >= _SMALL_STREAM:
                return _chain(body, size, table, first)[:length]
            small = _chain(body, size, table, unpack_from("<I", entries, 116)[0])
            links = _numbers(_chain(body, size, table, small_table))
            return _chain(small, _SMALL_SECTOR, links, first)[:length]
    return None


def _numbers(content: bytes) -> list[int]:
    return [number for (number,) in iter_unpack("<I", content)]


def _chain(body: bytes, size: int, table: list[int], sector: int) -> bytes:
    parts: list[bytes] = []
    while sector <= _LAST_SECTOR:
        if len(parts) * size > len(body):
            raise ValueError("the chain of sectors has a loop")
        parts.append(body[sector * size : (sector + 1) * size])
        sector = table[sector]
    return b"".join(parts)


_BOF, _EOF, _PASSWORD, _SHEET, _RECALCULATED = 0x809, 0x0A, 0x2F, 0x85, 0x1C1
_FONT, _FORMAT, _STYLE = 0x31, 0x41E, 0xE0
_ROW, _MERGED, _UNCALCULATED = 0x208, 0xE5, 0x5E
_FORMULA, _BOOLEAN_OR_ERROR, _NUMBERS = 0x06, 0x205, 0xBD
_CELLS = {_FORMULA, _BOOLEAN_OR_ERROR, 0x203, 0x27E, 0xFD, 0x204}  # Also numbers and text
_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
_NOT_AVAILABLE = 42
_BUILT_IN = {1: "0", 2: "0.00", 3: "#,##0", 4: "#,##0.00", 9: "0%", 10: "0.00%"}
_BUILT_IN |= {11: "0.00E+00", 12: "# ?/?", 13: "# ??/??", 16: "d-mmm", 17: "mmm-yy", 48: "##0.0E+0"}


class _Book:
    """What its sheets share."""

    def __init__(self, records: bytes) -> None:
        self.sheets: list[int] = []  # Where each begins
        self.struck_fonts: list[bool] = []
        self.formats = dict(_BUILT_IN)
        self.styles: list[tuple[int, int]] = []  # A font and a format
        self.was_calculated = False
        for kind, data in _records(records, 0):
            if kind == _PASSWORD:
                raise Refusal(PROTECTED)
            if kind == _SHEET:
                self.sheets.append(unpack_from("<I", data)[0])
            elif kind == _FONT:  # No font has the number 4.
                self.struck_fonts += [bool(data[2] & 8)] * (1 + (len(self.struck_fonts) == 3))
            elif kind == _FORMAT:
                number, length, is_wide = unpack_from("<2HB", data)
                text = data[5:].decode("utf-16-le" if is_wide & 1 else "latin-1", "replace")
                self.formats[number] = text[:length]
            elif kind == _STYLE:
                self.styles.append(unpack_from("<2H", data))
            elif kind == _RECALCULATED:
                self.was_calculated = True


def read(content: bytes, most_cells: int) -> list[Marks]:
    """For each sheet, in order."""
    records = _stream(content, "Workbook")
    if records is None:
        if _stream(content, "EncryptedPackage") is not None:
            raise Refusal(PROTECTED)
        kind = "an Excel 95 workbook" if _stream(content, "Book") else "an old Office document"
        raise Refusal(f"is {kind}, which cannot be read; save it as xlsx or CSV")
    book = _Book(records)
    return [_sheet(records, start, book, most_cells) for start in book.sheets]


def _records(content: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """Those of one part, without any chart inside it. A part that is cut short raises."""
    depth = 0
    while True:
        kind, length = unpack_from("<2H", content, at)
        depth += (kind == _BOF) - (kind == _EOF)
        if depth <= 0:
            return
        if depth == 1:
            yield kind, content[at + 4 : at + 4 + length]
        at += 4 + length


def _sheet(records: bytes, start: int, book: _Book, most_cells: int) -> Marks:
    marks, is_stale = Marks(), False
    for kind, data in _records(records, start):
        if kind == _UNCALCULATED:
            is_stale = True
        elif kind == _ROW:
            row, height, flags = unpack_from("<H4xH4xH", data)
            if flags & 0x20 or not height:
                marks.hidden.add(row + 1)
        elif kind == _MERGED:
            for top, bottom, left, right in iter_unpack("<4H", data[2:]):
                marks.merged.append(((top + 1, left + 1), (bottom + 1, right + 1)))
        elif kind == _NUMBERS:
            row, first = unpack_from("<2H", data)
            for column, (style,) in enumerate(iter_unpack("<H4x", data[4:-2]), start=first):
                _style(marks, (row + 1, column + 1), style, book)
        elif kind in _CELLS:
            row, column, style = unpack_from("<3H", data)
            place = row + 1, column + 1
            _style(marks, place, style, book)
            if kind == _BOOLEAN_OR_ERROR and data[7]:
                _error(marks, place, data[6])
            elif kind == _FORMULA:
                _formula(marks, place, data, book, is_stale)
        check_size(len(marks.formats), most_cells)
    return marks


def _style(marks: Marks, place: Place, style: int, book: _Book) -> None:
    font, number = book.styles[style]
    if any(book.struck_fonts[font : font + 1]):
        marks.struck.add(place)
    if book.formats.get(number, "General") != "General":
        marks.formats[place] = book.formats[number]


def _formula(marks: Marks, place: Place, data: bytes, book: _Book, is_stale: bool) -> None:
    """A program that cannot calculate saves a zero or an empty text as the result."""
    result, is_due = data[6:14], data[14] & 2
    kind = result[0] if result.endswith(b"\xff\xff") else None
    is_blank = kind == 3 or not any(result)
    if is_stale or (is_blank and (is_due or not book.was_calculated)):
        marks.faults[place] = ("uncalculated",)
    elif kind == 2:
        _error(marks, place, result[2])


def _error(marks: Marks, place: Place, code: int) -> None:
    marks.faults[place] = "#N/A" if code == _NOT_AVAILABLE else ("error", _ERRORS.get(code, "#"))
