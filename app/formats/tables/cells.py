"""A sheet's cells, before it is known what each should hold."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, slots=True)
class StoredNumber:
    """A workbook's number. `text` is what its format shows, such as P007, if that can be told."""

    number: float
    text: str | None

    @property
    def plain(self) -> str:
        return repr(self.number).removesuffix(".0")


@dataclass(frozen=True)
class Dated:
    """A workbook's date or time, in ISO 8601. Its format may hide its day or its year."""

    text: str
    hides: Literal["", "day", "year"] = ""


@dataclass(frozen=True)
class Unreadable:
    cause: str


Cell = str | StoredNumber | Dated | Unreadable
Line = tuple[int, list[Cell]]  # A row's number, as a spreadsheet shows it, and its cells


@dataclass(frozen=True)
class Sheet:
    """One way to see a file as rows: a workbook's sheet, or text split at one separator."""

    lines: Callable[[], Iterator[Line]]  # Only those with content; text is trimmed
    name: str = ""
    siblings: Sequence[str] = ()  # Its workbook's sheets that have content or are hidden
    separator: str = ""
    hidden_rows: Collection[int] = ()
    is_encoding_guessed: bool = False
    # By column, in a statistical file: the variable's label, and the label of each of its codes.
    descriptions: Sequence[str] = ()
    value_labels: Sequence[dict[str, str]] = ()


def label_of(cell: Cell) -> str:
    """For a title, or a cell that is only glanced at."""
    if isinstance(cell, StoredNumber):
        return cell.text or cell.plain
    return cell if isinstance(cell, str) else ""


def code_of(cell: Cell) -> str:
    return cell.text if isinstance(cell, Dated) else label_of(cell)


def cell_in_words(cell: Cell) -> str:
    """For a cell that may hold anything, and must not pass for an empty one."""
    return "an unreadable cell" if isinstance(cell, Unreadable) else code_of(cell)
