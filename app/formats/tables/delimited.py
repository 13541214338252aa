"""Text with commas, semicolons, tabs or bars between its cells."""

import csv
import io
import re
from collections.abc import Iterator
from functools import partial

from app.engine.fields import InvalidInput, invalid
from app.formats.decoding import decode
from app.formats.tables.cells import Cell, Line, Sheet

_SEPARATORS = ",;\t|"
_PADDED_QUOTES = r'"(?:[^"]|"")*+"([ ]+)(?=[{}\r\n]|\Z)|"(?:[^"]|"")*+"'


def sheets(content: bytes) -> list[Sheet]:
    """The text split at each separator. The header will show which is meant."""
    try:
        text = decode(content, or_western=True)
    except InvalidInput as error:
        raise invalid("file", f"{error} CSV, or as xlsx") from None
    return [Sheet(partial(_lines, text, each), separator=each) for each in _SEPARATORS]


def _lines(text: str, separator: str) -> Iterator[Line]:
    if '" ' in text:  # Strict reading finds a quote that is never closed, but allows no padding.
        text = re.sub(_PADDED_QUOTES.format(separator), lambda cell: cell[0].rstrip(" "), text)
    source = io.StringIO(text, newline="")
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)
    number = 0
    try:
        for number, row in enumerate(reader, start=1):
            cells: list[Cell] = [cell.strip() for cell in row]
            if any(cells):
                yield number, cells
    except csv.Error:
        cause = "has a quotation mark that is misplaced or never closed, or a cell far too long"
        raise invalid(f"row {number + 1}", cause) from None
