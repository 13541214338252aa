"""A sheet's cells, before it is known what each should hold."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Stored:
    """A workbook's number. `text` is how it reads as a label, with any leading zeros."""

    number: float
    text: str


@dataclass(frozen=True)
class Dated:
    """A workbook's date or time, in ISO 8601."""

    text: str


@dataclass(frozen=True)
class Unreadable:
    cause: str


Cell = str | Stored | Dated | Unreadable
Line = tuple[int, list[Cell]]  # A row's number, as a spreadsheet shows it, and its cells


@dataclass(frozen=True)
class Sheet:
    """One way to see a file as rows: a workbook's sheet, or text split at one separator."""

    lines: Callable[[], Iterator[Line]]  # Only those with content; text is trimmed
    name: str = ""
    separator: str = ""
