"""A long table has several rows for each patient, and each value in only some of them."""

from collections.abc import Sequence
from typing import TypeVar

from app.formats.tables.table import Row, Table

Found = TypeVar("Found")


def agreed(
    table: Table, column: str, found: Sequence[tuple[Row, Found | None]], fix: str
) -> Found | None:
    """The one value that a patient's rows give. A row that gives another is at fault."""
    given = [(row, value) for row, value in found if value is not None]
    for row, value in given[1:]:
        if value != given[0][1]:
            cause = f"differs from row {given[0][0].number}, the same patient"
            table.fault(row, column, f"{cause}; {fix}")
    return given[0][1] if given else None
