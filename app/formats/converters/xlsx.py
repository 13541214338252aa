"""xlsx workbooks, Strict Open XML included, through openpyxl."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import time
from typing import Any, Literal

from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.reader.excel import ExcelReader
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser
from openpyxl.xml.functions import iterparse

from app.formats.converters.grid import LAST_ROW, Grid, Raw, check_bytes, check_size, raw, styled
from app.formats.zips import with_forward_slashes

# Which saved results of formulas are real. A program that cannot calculate saves zeros.
_Trust = Literal["all", "not zeros", "none"]
_YES, _NO = ("1", "true"), ("0", "false")
# Strict Open XML has other namespaces, and ISO dates, which openpyxl reads.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/")
_EMPTY_CELLS = re.compile(rb"(?:<(?:x:)?c [^<>/]*+(?:/>|></(?:x:)?c>)\s*+)++(</(?:x:)?row>)?")
_ROOM_FOR_EMPTY_CELLS = 4  # Times the limits on what is left without them
# Its warnings are about styles and extensions, and may quote a cell.
warnings.filterwarnings("ignore", module=r"openpyxl\.")


class _SheetParser(WorkSheetParser):
    """openpyxl's streamed sheets leave out hidden rows and merged cells, but their parser has them.

    It gives a formula's saved result, and here also says that the cell has a formula.
    """

    def parse_cell(self, element: Any) -> Any:
        return super().parse_cell(element), element.find(FORMULA_TAG) is not None


def read(content: bytes, most_cells: int, most_bytes: int) -> list[Grid]:
    unpacked = _unpack(content, most_bytes)
    # To count takes a moment, where to parse so many takes half a minute.
    check_size(unpacked.count(b"</v></c>") - unpacked.count(b"<v></v></c>"), most_cells)
    reader = ExcelReader(io.BytesIO(unpacked), read_only=True, data_only=True, keep_links=False)
    reader.read()
    trust = _trust(reader.archive.read(reader.parser.workbook_part_name))
    book: Any = reader.wb
    grids, cells, spanned = [], 0, 0
    for sheet in book.worksheets:
        grids.append(grid := Grid(sheet.title, is_hidden=sheet.sheet_state != "visible"))
        if grid.is_hidden:
            continue
        for number, row in _lines(sheet, grid, trust):
            spanned += len(row) + 1
            while row and row[-1] == "":
                row.pop()
            cells += len(row)
            check_size(max(cells, spanned // _ROOM_FOR_EMPTY_CELLS), most_cells)
            grid.add(number, row)
    return grids


def _unpack(content: bytes, most: int) -> bytes:
    """The archive without compression. Bytes are counted as they come, since sizes can lie."""
    output, room = io.BytesIO(), most * _ROOM_FOR_EMPTY_CELLS
    with zipfile.ZipFile(io.BytesIO(content)) as packed, zipfile.ZipFile(output, "w") as plain:
        for part in with_forward_slashes(packed).infolist():
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile
            with packed.open(part) as source:
                data = source.read(room + 1)
            if (room := room - len(data)) >= 0:
                # Only those that end a row go, as a cell may take its place from the one before.
                data = _EMPTY_CELLS.sub(lambda cells: cells[1] or cells[0], data)
            check_bytes(output.tell() + len(data) if room >= 0 else most + 1, most)
            data = _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", data)
            # openpyxl drops this escape from shared strings alone, and before the others are read.
            plain.writestr(part.filename, data.replace(b"_x005F_", b"_x005f_"))
    return output.getvalue()


def _trust(xml: bytes) -> _Trust:
    """openpyxl reports `fullCalcOnLoad` for workbooks that do not set it, so it is read here."""
    for _, element in iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] == "calcPr":
            is_manual = element.get("calcMode") == "manual" and element.get("calcOnSave") in _NO
            if is_manual or element.get("calcCompleted") in _NO:
                return "none"
            if element.get("fullCalcOnLoad") in _YES:
                return "not zeros"
    return "all"


def _lines(sheet: Any, grid: Grid, trust: _Trust) -> Iterator[tuple[int, list[Raw]]]:
    """Hidden rows and merged cells are noted in `grid` on the way."""
    dates = sheet.parent.epoch, sheet.parent._date_formats, sheet.parent._timedelta_formats
    parser: Any = _SheetParser(sheet._get_source(), sheet._shared_strings, True, *dates)
    styles: dict[int, tuple[str, bool]] = {}
    last = 0
    for number, parsed in parser.parse():
        if not last < number <= LAST_ROW:
            raise ValueError("a row is out of order, or past the end of the sheet")
        last, layout = number, parser.row_dimensions.pop(str(number), {})
        if parsed and (layout.get("hidden") in _YES or float(layout.get("ht", 1)) == 0):
            grid.hidden.append(number)
        row: list[Raw] = [""] * max((fields["column"] for fields, _ in parsed), default=0)
        for fields, is_formula in parsed:
            cell = ReadOnlyCell(sheet, **fields)
            if is_formula and not _is_calculated(cell, trust):
                row[cell.column - 1] = ("uncalculated",)
            elif cell.value is not None:
                row[cell.column - 1] = _cell(cell, styles)
        yield number, row
    for each in parser.merged_cells.mergeCell if parser.merged_cells else ():
        grid.merged.append(((each.min_row, each.min_col), (each.max_row, each.max_col)))


def _is_calculated(cell: Any, trust: _Trust) -> bool:
    if trust == "all":
        return cell.value is not None or cell.data_type != "n"
    # A zero under a date format comes as midnight.
    return trust == "not zeros" and cell.value not in (None, 0, "", "0", time())


def _cell(cell: Any, styles: dict[int, tuple[str, bool]]) -> Raw:
    """`styles` keeps each one's number format and whether it strikes through."""
    if cell._style_id not in styles:
        styles[cell._style_id] = cell.number_format or "", cell.has_style and cell.font.strike
    value, (style, is_struck) = cell.value, styles[cell._style_id]
    if is_struck and str(value).strip():
        return ("struck",)
    if cell.data_type == "e" and value != "#N/A":
        return "error", str(value)
    return styled(_unescaped(value) if isinstance(value, str) else raw(value), style)


def _unescaped(text: str) -> str:
    """A workbook writes a carriage return as _x000D_, and so on."""
    if "_x" not in text:
        return text
    text = re.sub(r"_x([0-9A-Fa-f]{4})_", lambda found: chr(int(found[1], 16)), text)
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
