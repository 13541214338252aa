"""A sheet's hidden rows and merged cells, which openpyxl leaves out when it streams."""

import io
import re
from dataclasses import dataclass, field
from typing import Any

from openpyxl.worksheet.cell_range import CellRange
from openpyxl.xml.functions import iterparse

_MAY_HAVE_ANY = re.compile(rb"""mergeCell|hidden\s*=\s*["'][1t]|ht\s*=\s*["']0|\x00""")


@dataclass
class Layout:
    hidden: set[int] = field(default_factory=set)
    merged: list[CellRange] = field(default_factory=list)  # The lowest on the sheet first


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
    layout.merged.sort(key=lambda cells: -cells.min_row)
    return layout
