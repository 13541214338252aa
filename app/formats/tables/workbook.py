"""Excel workbooks, through openpyxl."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from functools import partial
from itertools import repeat
from typing import Any, Literal

import openpyxl
from openpyxl.reader.excel import ExcelReader
from openpyxl.worksheet.cell_range import CellRange
from openpyxl.xml.functions import iterparse

from app.formats.tables import limits
from app.formats.tables.cells import Cell, Dated, Line, Sheet, Stored, Unreadable
from app.formats.tables.layout import Layout, is_set, read_layout
from app.formats.tables.number_formats import is_percentage, show_number, show_text
from app.protocol.fields import InvalidInput, invalid, shorten

# Which saved results of formulas are real. A program that cannot calculate saves zeros.
_Trust = Literal["all", "not zeros", "none"]
_NO = ("0", "false")
_UNCALCULATED = Unreadable(
    "is a formula with no result that was calculated; open the file, recalculate and save it"
)
_FORMULA = re.compile(rb"<(\w{1,20}:)?f[\s/>]")
# Its warnings are about styles and extensions, and may quote a cell.
warnings.filterwarnings("ignore", module=r"openpyxl\.")


def sheets(content: bytes) -> list[Sheet]:
    """Each visible sheet."""
    with _explaining_damage():
        unpacked = _unpack(content)
        reader = ExcelReader(io.BytesIO(unpacked), read_only=True, data_only=True, keep_links=False)
        reader.read()
        load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
        formulas = load(io.BytesIO(unpacked)) if _FORMULA.search(unpacked) else None
        trust = _trust(reader.archive.read(reader.parser.workbook_part_name))
        values: Any = reader.wb
        found = []
        for sheet in values.worksheets:
            if sheet.sheet_state == "visible":
                layout = read_layout(reader.archive.read(sheet._worksheet_path))
                lines = partial(_lines, sheet, formulas and formulas[sheet.title], layout, trust)
                found.append(Sheet(lines, shorten(sheet.title), hidden_rows=layout.hidden))
        return found


def _trust(xml: bytes) -> _Trust:
    """openpyxl reports `fullCalcOnLoad` for workbooks that do not set it, so it is read here."""
    for _, element in iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] == "calcPr":
            is_manual = element.get("calcMode") == "manual" and element.get("calcOnSave") in _NO
            if is_manual or element.get("calcCompleted") in _NO:
                return "none"
            if is_set(element, "fullCalcOnLoad"):
                return "not zeros"
    return "all"


@contextmanager
def _explaining_damage() -> Iterator[None]:
    try:
        yield
    except InvalidInput:
        raise
    except Exception:  # openpyxl lets out whatever a damaged part happens to cause.
        message = "is damaged, or is not an xlsx workbook; save it again as xlsx or CSV"
        raise invalid("file", message) from None


def _unpack(content: bytes) -> bytes:
    """The archive without compression. Bytes are counted as they come, since sizes can lie."""
    output = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as packed, zipfile.ZipFile(output, "w") as plain:
        for part in packed.infolist():
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile
            with packed.open(part) as source:
                data = source.read(max(limits.UNPACKED_BYTES - output.tell(), 0) + 1)
            # openpyxl drops this escape from shared strings alone, and before the others are read.
            plain.writestr(part.filename, data.replace(b"_x005F_", b"_x005f_"))
            if output.tell() > limits.UNPACKED_BYTES:
                most = f"{limits.UNPACKED_BYTES:,} bytes"
                raise invalid("file", f"unpacks to more than {most}; save it as CSV")
    return output.getvalue()


def _lines(values: Any, formulas: Any, layout: Layout, trust: _Trust) -> Iterator[Line]:
    seen, width, waiting = 0, 0, list(layout.merged)
    merged: list[CellRange] = []
    with _explaining_damage():
        rows = zip(_rows(values), _rows(formulas) if formulas else repeat(()), strict=False)
        for number, (row, written) in enumerate(rows, start=1):
            while waiting and waiting[-1].min_row <= number:
                merged.append(waiting.pop())
            merged = [cells for cells in merged if cells.max_row >= number]
            width = max(width, len(row))
            seen += len(row) + 1 + sum(min(m.max_col - m.min_col, width) + 1 for m in merged)
            if seen > limits.CELLS:
                raise invalid("file", f"has more than {limits.CELLS:,} cells")
            cells = [_cell(cell) for cell in row]
            for i, cell in enumerate(written):
                if cell.data_type == "f" and not _is_calculated(row[i], trust):
                    cells[i] = _UNCALCULATED
            if any(cells):
                for each in merged:
                    _cover(cells, each, number, width)
                yield number, cells


def _is_calculated(cell: Any, trust: _Trust) -> bool:
    if trust == "all":
        return cell.value is not None or cell.data_type != "n"
    # A zero under a date format comes as midnight.
    return trust == "not zeros" and cell.value not in (None, 0, "", "0", time())


def _cover(cells: list[Cell], merged: CellRange, number: int, width: int) -> None:
    """Only the first of merged cells holds the value. It may or may not be meant for the rest."""
    if merged.min_row == number and not any(cells[merged.min_col - 1 : merged.min_col]):
        return
    is_footnote = merged.min_row == number and merged.min_col == 1 and not any(cells[1:])
    if is_footnote:
        del cells[1:]
        return
    cells += [""] * (min(merged.max_col, width) - len(cells))
    cause = f"is merged with others in {merged.coord}; unmerge them, and fill in each"
    for i in range(merged.min_col - (number > merged.min_row), min(merged.max_col, width)):
        cells[i] = Unreadable(cause)


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # Some programs state a size that would cut rows off.
    return sheet.iter_rows()


def _cell(cell: Any) -> Cell:
    match value := cell.value:
        case None:
            return ""
        case _ if cell.has_style and cell.font.strike and str(value).strip():
            return Unreadable("is struck through; delete it, or remove the line if it stands")
        case str() if cell.data_type == "e" and value != "#N/A":
            return Unreadable(f"is the spreadsheet error {shorten(value)}")
        case bool():
            return str(value).upper()
        case int() | float():
            return _number(value, cell.number_format or "")
        case datetime() if value.time() == time():
            return Dated(value.date().isoformat())
        case date() | time():
            return Dated(value.isoformat())
        case timedelta():
            return Dated(str(value))
    return show_text(_unescaped(str(value)), cell.number_format or "").strip()


def _unescaped(text: str) -> str:
    """A workbook writes a carriage return as _x000D_, and so on."""
    if "_x" not in text:
        return text
    text = re.sub(r"_x([0-9A-Fa-f]{4})_", lambda found: chr(int(found[1], 16)), text)
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _number(value: float, style: str) -> Cell:
    if is_percentage(style):
        shown = f"{100 * value:.12g}"
        return Unreadable(f"is a percentage, so it could be {shown} or {value:.12g}; use a number")
    return Stored(float(value), show_number(value, style))
