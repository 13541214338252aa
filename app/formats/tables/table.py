"""A table's cells, read as text, labels or numbers. It collects every mistake on the way."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from app.engine.fields import InvalidInput, Mistake, fold, invalid, refuse
from app.engine.variables import Categorical, Measurement, Value, read_label
from app.formats.tables.cells import Cell, Dated, Stored, Unreadable
from app.formats.tables.numbers import Ambiguous, decimal_mark, read_number

Found = TypeVar("Found")

_MISSING = {"", ".", "na", "n/a", "#n/a"}


@dataclass(frozen=True)
class Row:
    number: int  # As a spreadsheet shows it
    cells: dict[str, Cell]

    def is_missing(self, column: str, labels: Sequence[str] = ()) -> bool:
        """`NA` is a gap, unless it is one of the column's labels."""
        cell = self.cells.get(column, "")
        is_gap = isinstance(cell, str) and cell.lower() in _MISSING
        return is_gap and fold(str(cell)) not in map(fold, labels)


class Table:
    """Each reading method gives None for a cell at fault, and notes why."""

    def __init__(
        self,
        columns: list[str],
        rows: list[Row],
        separator: str,
        mistakes: list[tuple[int, Mistake]],
    ) -> None:
        self.columns, self.rows = columns, rows
        self._separator, self._mistakes = separator, mistakes
        self._mark: str | None = None

    def expect_numbers(self, columns: Iterable[str]) -> None:
        """Settle the decimal mark from these columns. An id such as 1.2 must not count."""
        cells = {row.cells.get(column) for column in columns for row in self.rows}
        self._mark = decimal_mark((c for c in cells if isinstance(c, str)), self._separator)

    def fault(self, row: Row, column: str, cause: str) -> None:
        self._mistakes.append((row.number, Mistake(f"row {row.number}, column {column}", cause)))

    def refuse_if_faulty(self) -> None:
        refuse(mistake for _, mistake in sorted(self._mistakes, key=lambda pair: pair[0]))

    def read(self, row: Row, column: str, reader: Callable[[Cell], Found]) -> Found | None:
        cell = row.cells.get(column, "")
        if isinstance(cell, Unreadable):
            self.fault(row, column, cell.cause)
            return None
        try:
            return reader(cell)
        except InvalidInput as error:
            self.fault(row, column, error.mistakes[0].message)
        except Ambiguous as error:
            self.fault(row, column, str(error))
        return None

    def text(self, row: Row, column: str) -> str | None:
        if row.is_missing(column):
            self.fault(row, column, "is missing")
            return None
        return self.read(row, column, _text)

    def label(self, row: Row, column: str, labels: Sequence[str]) -> str | None:
        is_missing = row.is_missing(column, labels)
        return self.read(row, column, lambda cell: _label("" if is_missing else cell, labels))

    def number(self, row: Row, column: str, measurement: Measurement) -> float | None:
        def read(cell: Cell) -> float:
            if isinstance(cell, Stored):
                return measurement.read("", cell.number)
            text = "" if row.is_missing(column) else _text(cell)
            number = read_number(text, self._mark)
            return measurement.read("", text if number is None else number)

        return self.read(row, column, read)

    def value(self, row: Row, column: str, variable: Measurement | Categorical) -> Value | None:
        if isinstance(variable, Categorical):
            return self.label(row, column, variable.levels)
        return self.number(row, column, variable)

    def holds_numbers(self, column: str) -> bool:
        """Whether most of the values are numbers, so that a slip does not turn them into labels."""
        cells = [row.cells[column] for row in self.rows if not row.is_missing(column)]
        return 2 * sum(isinstance(c, Stored) or _is_number(c) for c in cells) > len(cells)


def _is_number(cell: Cell) -> bool:
    try:
        return isinstance(cell, str) and read_number(cell, None) is not None
    except Ambiguous:
        return True


def _text(cell: Cell) -> str:
    if isinstance(cell, Dated):
        raise invalid("", f"is the date or time {cell.text}; format the column as text, and retype")
    return cell.text if isinstance(cell, Stored) else str(cell)


def _label(cell: Cell, labels: Sequence[str]) -> str:
    """A column with gaps often has its level 2 written as 2.0, or as 2,0."""
    text = _text(cell)
    try:
        return read_label("", text, labels)
    except InvalidInput:
        with suppress(Ambiguous, InvalidInput):
            if ("." in text or "," in text) and (number := read_number(text, None)) is not None:
                return read_label("", number, labels)
        raise
