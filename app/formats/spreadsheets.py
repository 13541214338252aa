"""CSV that Excel and R both read correctly, and in which no cell runs as a formula."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import IO

Cell = str | int | float | bool | None

# Where the list separator is a semicolon or a tab, a spreadsheet starts a new cell after one.
_FORMULA = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])')
_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def inert(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet could take for the start of a formula."""
    if text.isalnum() or (text[:1].isalnum() and ";" not in text and text.isprintable()):
        return text
    return text if _NUMBER.fullmatch(text) else _FORMULA.sub(r"\1'", text)


def cell_text(cell: Cell) -> str:
    """Numbers keep every digit, and a missing value is an empty cell."""
    if isinstance(cell, str):
        return inert(cell)
    if isinstance(cell, bool):
        return "TRUE" if cell else "FALSE"
    return "" if cell is None else repr(cell).removesuffix(".0")


def write_csv(output: IO[bytes], rows: Iterable[Sequence[Cell]]) -> None:
    """UTF-8 with a byte-order mark, without which Excel assumes a local code page."""
    text = io.TextIOWrapper(output, encoding="utf-8-sig", newline="")
    csv.writer(text).writerows([cell_text(cell) for cell in row] for row in rows)
    text.detach()
