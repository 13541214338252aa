"""A sheet's hidden rows and merged cells, which openpyxl leaves out when it streams."""

import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from openpyxl.worksheet.cell_range import CellRange
from openpyxl.xml.functions import iterparse

from app.formats.tables import limits
from app.formats.tables.cells import Cell, Line, Unreadable
from app.protocol.fields import invalid

_MAY_HAVE_ANY = re.compile(rb"""mergeCell|hidden\s*=\s*["'][1t]|ht\s*=\s*["']0|\x00""")


@dataclass
class Layout:
    hidden: set[int] = field(default_factory=set)
    merged: list[CellRange] = field(default_factory=list)


def is_set(element: Any, attribute: str) -> bool:
    return element.get(attribute) in ("1", "true")


def read_layout(xml: bytes) -> Layout:
    layout, number = Layout(), 0
    if not _MAY_HAVE_ANY.search(xml):
        return layout
    for _, element in iterparse(io.BytesIO(xml)):
        tag = element.tag.rpartition("}")[2]
        if tag == "row":
            number = int(float(element.get("r", number + 1)))
            if is_set(element, "hidden") or float(element.get("ht", 1)) == 0:
                layout.hidden.add(number)
        elif tag == "mergeCell":
            layout.merged.append(CellRange(element.get("ref")))
        element.clear()
    return layout


def with_merges(rows: Iterable[Line], ranges: Iterable[CellRange]) -> Iterator[Line]:
    """The rows that have content, with every cell that a merge covers made unreadable."""
    seen, width, waiting = 0, 0, sorted(ranges, key=lambda cells: -cells.min_row)
    merged: list[CellRange] = []
    for number, cells in rows:
        while waiting and waiting[-1].min_row <= number:
            merged.append(waiting.pop())
        merged = [each for each in merged if each.max_row >= number]
        width = max(width, len(cells))
        seen += len(cells) + 1 + sum(min(m.max_col - m.min_col, width) + 1 for m in merged)
        if seen > limits.CELLS:
            raise invalid("file", f"has more than {limits.CELLS:,} cells")
        if any(cells):
            for each in merged:
                _cover(cells, each, number, width)
            yield number, cells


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
