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
from typing import Any

import openpyxl

from app.engine.fields import InvalidInput, invalid, shorten
from app.formats.tables import limits
from app.formats.tables.cells import Cell, Dated, Line, Sheet, Stored, Unreadable

_FORMULA = re.compile(rb"<(\w{1,20}:)?f[ >]")
# Its warnings are about styles and extensions, and may quote a cell.
warnings.filterwarnings("ignore", module=r"openpyxl\.")


def sheets(content: bytes) -> list[Sheet]:
    """Each visible sheet."""
    with _explaining_damage():
        unpacked = _unpack(content)
        load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
        values = load(io.BytesIO(unpacked), data_only=True)
        formulas = load(io.BytesIO(unpacked)) if _FORMULA.search(unpacked) else None
        return [
            Sheet(partial(_lines, sheet, formulas and formulas[sheet.title]), shorten(sheet.title))
            for sheet in values.worksheets
            if sheet.sheet_state == "visible"
        ]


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
            with packed.open(part) as source, plain.open(part.filename, "w") as copy:
                while piece := source.read(1 << 16):
                    copy.write(piece)
                    if output.tell() > limits.UNPACKED_BYTES:
                        most = f"{limits.UNPACKED_BYTES:,} bytes"
                        raise invalid("file", f"unpacks to more than {most}; save it as CSV")
    return output.getvalue()


def _lines(values: Any, formulas: Any) -> Iterator[Line]:
    seen = 0
    with _explaining_damage():
        rows = zip(_rows(values), _rows(formulas) if formulas else repeat(()), strict=False)
        for number, (row, written) in enumerate(rows, start=1):
            seen += len(row) + 1
            if seen > limits.CELLS:
                raise invalid("file", f"has more than {limits.CELLS:,} cells")
            cells = [_cell(cell) for cell in row]
            for i, cell in enumerate(written):
                if cell.data_type == "f" and row[i].value is None and row[i].data_type == "n":
                    cells[i] = Unreadable("is a formula with no result; open the file and save it")
            if any(cells):
                yield number, cells


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # Some programs state a size that would cut rows off.
    return sheet.iter_rows()


def _cell(cell: Any) -> Cell:
    match value := cell.value:
        case None:
            return ""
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
    return str(value).strip()


def _number(value: float, style: str) -> Cell:
    if "%" in re.sub(r'"[^"]*"|\\.', "", style):
        shown = f"{100 * value:.12g}"
        return Unreadable(f"is a percentage, so it could be {shown} or {value:.12g}; use a number")
    text = repr(value).removesuffix(".0")
    return Stored(float(value), text.zfill(len(style)) if set(style) == {"0"} else text)
