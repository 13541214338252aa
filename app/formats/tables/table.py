"""A table's cells, read as text, labels, ids or numbers. It collects every mistake on the way."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from app.formats.encodings import NAME_THE_ENCODING, is_garbled, is_plainly_western
from app.formats.numbers import plural
from app.formats.tables import delimited
from app.formats.tables.cells import Cell, Dated, Sheet, StoredNumber, Unreadable, label_of
from app.formats.tables.titles import is_patient
from app.protocol.fields import InvalidInput, Mistake, fold, invalid, refuse, shorten
from app.protocol.messages import coded
from app.protocol.variables import Categorical, Measurement, Value, read_label

Found = TypeVar("Found")

_MOST_NAMED = 2_000
# The title of a column in which bare digits would be out of place
_FREE_TEXT = re.compile(r"(?<![a-z])(notes?|comments?|remarks?)$", re.IGNORECASE)
_MISSING = {"", ".", "na", "n/a", "#n/a"}
# In these cases only, since NAN may be someone's initials. The last are Castor's.
_MISSING_AS_WRITTEN = {"NULL", "null", "Null", "NaN", "nan", "\\N", "<NA>", "NaT"}
_MISSING_AS_WRITTEN |= {f"##USER_MISSING_{code}##" for code in range(95, 100)}


@dataclass(frozen=True)
class Row:
    number: int  # As a spreadsheet shows it
    cells: dict[str, Cell]  # By the name of a column that was asked for
    line: Sequence[Cell]  # All of them

    def at(self, place: int) -> Cell:
        return self.line[place] if place < len(self.line) else ""

    def is_missing(self, column: str, labels: Sequence[str] = ()) -> bool:
        """`NA` is a gap, unless it is one of the column's labels."""
        cell = self.cells.get(column, "")
        return is_gap(cell) and fold(str(cell)) not in map(fold, labels)


def is_gap(cell: Cell) -> bool:
    return isinstance(cell, str) and (cell.lower() in _MISSING or cell in _MISSING_AS_WRITTEN)


class Table:
    """Each reading method gives None for a cell at fault, and notes why."""

    def __init__(self, sheet: Sheet, titles: list[str], places: dict[str, int]) -> None:
        self.sheet, self.titles, self.places = sheet.name, titles, places
        self.headings: list[str] = []  # The rows above the header, with tabs between cells
        self.rows: list[Row] = []
        self._mistakes: list[tuple[int, Mistake]] = []
        self._marks: dict[str, str | None] = {}
        self._names: dict[str, str] = {}
        self._source = sheet
        self.notes: list[str] = []  # What was assumed or left out, for the user to check
        self.stated_mark: str | None = None  # The decimal mark, if the user named it
        self.left_out = 0  # Rows, at the user's wish
        self.consulted: set[int] = set()  # The places of columns that only chose or grouped rows

    @property
    def columns(self) -> list[str]:
        return list(self.places)

    def rename(self, column: str, title: str) -> None:
        """Have messages call a column as its file does."""
        self._names[column] = title if len(title) <= 100 and title.isprintable() else shorten(title)

    def title(self, column: str) -> str:
        return self._names.get(column, column)

    def leave_out(self, rows: int, condition: str) -> None:
        self.left_out += rows
        self.notes.append(f"Left out {plural(rows, 'row')} in which {condition}.")

    def value_labels(self, place: int) -> dict[str, str]:
        return self._source.value_labels[place] if self._source.value_labels else {}

    def other_columns(self) -> list[tuple[int, str]]:
        """The place and title of each that was not asked for."""
        used = set(self.places.values())
        return [(place, title) for place, title in enumerate(self.titles) if place not in used]

    def unused_places(self) -> dict[int, str]:
        """The title, or else `#3`, of each column that holds something and was not used."""
        used = self.consulted | set(self.places.values())
        filled: set[int] = set()
        for row in self.rows:
            filled.update(
                place
                for place, cell in enumerate(row.line)
                if place not in filled and place not in used and not is_gap(cell)
            )
        titles = dict(enumerate(self.titles))
        return {place: titles.get(place) or f"#{place + 1}" for place in sorted(filled)}

    def unused_columns(self) -> list[str]:
        return list(self.unused_places().values())

    def note_unused(self) -> list[str]:
        """Names the unused columns in a note, and gives them. Call it once all have been read."""
        unused = [" ".join(shorten(title).split()) for title in self.unused_columns()]
        listed = ", ".join(f"'{title}'" for title in unused[:_MOST_NAMED])
        if len(unused) > _MOST_NAMED:
            listed += f" and {len(unused) - _MOST_NAMED:,} more"
        if unused:
            which = "This column was" if len(unused) == 1 else "These columns were"
            self.notes.append(f"{which} not used: {listed}.")
        return unused

    def include(self, place: int, name: str) -> str:
        """Make another column readable. Gives its name, which is new to the table."""
        name = f"{name} ({place + 1})" if name in self.places else name
        self.places[name] = place
        for row in self.rows:
            row.cells[name] = row.at(place)
        return name

    def expect_numbers(self, columns: Iterable[str]) -> None:
        """Settle the decimal mark for these columns. An id such as 1.2 must not count."""
        columns = [column for column in columns if column in self.places]
        unused = {place for place, title in self.other_columns() if not is_patient(title)}
        cells = {row.cells[column] for column in columns for row in self.rows}
        others = (cell for row in self.rows for i, cell in enumerate(row.line) if i in unused)
        shared = decimal_mark(
            [cell for cell in cells if isinstance(cell, str)],
            self._source.separator,
            (cell for cell in others if isinstance(cell, str)),
        )
        for column in columns:
            # REDCap writes a field with a decimal comma beside a calculated one with a point.
            own = {cell for row in self.rows if isinstance(cell := row.cells[column], str)}
            self._marks[column] = self.stated_mark or shared or only_mark(own)
            if self._source.separator == "," and self.places[column] + 1 in unused:
                self._check_commas(column)

    def _check_commas(self, column: str) -> None:
        """Where rows may stop short, an unquoted comma makes no row too long."""
        place, width = self.places[column], max(i for i, t in enumerate(self.titles, 1) if t)
        is_ragged = any(place < len(row.line) < width for row in self.rows)
        if not is_ragged and not _FREE_TEXT.search(self.titles[place + 1]):
            return
        fix = f"give every row {width} cells" if is_ragged else f"remove column {place + 2}"
        for row in self.rows:
            if delimited.may_be_split(row.line, place):
                one, other = (shorten(str(cell)) for cell in row.line[place : place + 2])
                self.fault(
                    row,
                    column,
                    f"could be {one}, or {one},{other} split at its comma; use a decimal point "
                    f"and no thousands separator, or if {one} is right, {fix}",
                )

    def encoding_doubt(self, text: str) -> str | None:
        """For text that has no list of allowed values to show that it was decoded rightly."""
        if self._source.is_encoding_guessed and not is_plainly_western(text):
            return (
                f"'{shorten(text)}' may be garbled, as the file is not Unicode; {NAME_THE_ENCODING}"
            )
        return None

    def fault(self, row: Row, column: str, cause: str) -> None:
        """With no column, the whole row is at fault."""
        place = f"row {row.number}, column {self.title(column)}" if column else f"row {row.number}"
        self._mistakes.append((row.number, Mistake(place, cause)))

    def refuse_if_faulty(self) -> None:
        in_order = sorted(dict.fromkeys(self._mistakes), key=lambda pair: pair[0])
        refuse(mistake for _, mistake in in_order)

    def read(self, row: Row, column: str, reader: Callable[[Cell], Found]) -> Found | None:
        cell = row.cells.get(column, "")
        if isinstance(cell, Unreadable):
            self.fault(row, column, cell.cause)
            return None
        try:
            return reader(cell)
        except InvalidInput as error:
            doubt = self.encoding_doubt(cell) if isinstance(cell, str) else None
            cause = error.mistakes[0].message
            self.fault(row, column, f"{cause}; {doubt}" if doubt else cause)
        return None

    def text(self, row: Row, column: str) -> str | None:
        if row.is_missing(column):
            self.fault(row, column, coded("required", "is missing"))
            return None
        return self.read(row, column, _text)

    def label(self, row: Row, column: str, labels: Sequence[str]) -> str | None:
        is_missing = row.is_missing(column, labels)
        return self.read(row, column, lambda cell: level_of("" if is_missing else cell, labels))

    def number(self, row: Row, column: str, measurement: Measurement) -> float | None:
        def read(cell: Cell) -> float:
            if isinstance(cell, StoredNumber):
                return measurement.read("", cell.number)
            text = "" if row.is_missing(column) else _text(cell)
            number = read_number(text, self._marks.get(column))
            return measurement.read("", text if number is None else number)

        return self.read(row, column, read)

    def value(self, row: Row, column: str, variable: Measurement | Categorical) -> Value | None:
        if isinstance(variable, Categorical):
            return self.label(row, column, variable.levels)
        return self.number(row, column, variable)

    def agreed(
        self, column: str, found: Sequence[tuple[Row, Found | None]], fix: str
    ) -> Found | None:
        """The one value that a patient's rows in a long table give. Any other is at fault."""
        given = [(row, value) for row, value in found if value is not None]
        for row, value in given[1:]:
            if value != given[0][1]:
                cause = f"differs from row {given[0][0].number}, the same patient"
                self.fault(row, column, f"{cause}; {fix}")
        return given[0][1] if given else None

    def holds_numbers(self, column: str) -> bool:
        """Whether most of the values are numbers, so that a slip does not turn them into labels."""
        cells = [row.cells[column] for row in self.rows if not row.is_missing(column)]
        return 2 * sum(number_in(cell) is not None for cell in cells) > len(cells)


def number_in(cell: Cell) -> float | None:
    """Under either decimal mark, so only to tell what sort of cell it is."""
    if isinstance(cell, StoredNumber):
        return cell.number
    return next(iter(readings(label_of(cell)).values()), None)


def _text(cell: Cell) -> str:
    if isinstance(cell, Dated):
        raise invalid("", f"is the date or time {cell.text}; format the column as text, and retype")
    if not isinstance(cell, StoredNumber):
        return str(cell)
    if cell.text is None:
        cause = f"is the number {cell.plain}, which may not be what was typed or is shown"
        raise invalid("", f"{cause}; format the column as text, and retype")
    return cell.text


def level_of(cell: Cell, labels: Sequence[str]) -> str:
    """A column with gaps often has its level 2 written as 2.0, or as 2,0."""
    if isinstance(cell, StoredNumber):  # What it shows, such as `Stage 2`, or else its number.
        with suppress(InvalidInput):
            return read_label("", cell.text, labels)
        return read_label("", cell.number, labels)
    text = _text(cell)
    try:
        return read_label("", text, labels)
    except InvalidInput:
        with suppress(InvalidInput):
            if ("." in text or "," in text) and (number := read_number(text, None)) is not None:
                return read_label("", number, labels)
        raise


# Numbers written with a decimal point or a decimal comma.


_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # 1,234 is about one, or a thousand.
# A typeset minus sign, and the full-width forms that an East Asian keyboard gives.
_PLAIN = str.maketrans("−－＋．，０１２３４５６７８９", "--+.,0123456789")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[0-9]*|[1-9][0-9]{{0,2}}(?:[{thousands} '’\xa0\u202f][0-9]{{3}})+"
    return re.compile(rf"([+-]?(?:{whole}))(?:[{decimal}]([0-9]*))?([eE][+-]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def decimal_mark(texts: Collection[str], separator: str, others: Iterable[str] = ()) -> str | None:
    """The mark that these numbers show, or else the separator's usual one, unless in doubt.

    `others` are the file's unused cells. They may be anything, so they can only raise doubt.
    """
    if shown := _marks_shown(texts):
        return shown.pop() if len(shown) == 1 else None
    if not any(_EITHER.fullmatch(text.translate(_PLAIN)) for text in texts):
        return None  # No number needs it.
    usual = "," if separator == ";" else "."
    # Beside 980, 1,250 is likely to be the larger.
    has_hundreds = separator != "," and any(re.fullmatch("[1-9][0-9]{2}", t) for t in texts)
    return None if has_hundreds or _marks_shown(others) - {usual} else usual


def only_mark(texts: Iterable[str]) -> str | None:
    """The mark that some of these numbers show, if none shows the other."""
    shown = _marks_shown(texts)
    return shown.pop() if len(shown) == 1 else None


def _marks_shown(texts: Iterable[str]) -> set[str]:
    found = (readings(text) for text in texts if re.search("[.,．，]", text))
    return {mark for each in found if len(each) == 1 for mark in each}


def read_number(text: str, mark: str | None) -> float | None:
    """None if it is no number. A lone mark before three digits is refused, unless it is `mark`."""
    found = readings(text)
    if either := _EITHER.fullmatch(text.translate(_PLAIN)):
        if either[1] != mark:
            one, other = sorted(found.values(), key=abs)
            raise invalid(
                "",
                f"'{text}' could be {one:.12g} or {other:.12g}; "
                "use one decimal mark throughout, and no thousands separator, or name the mark",
            )
        return found[either[1]]
    return next(iter(found.values()), None)


def readings(text: str) -> dict[str, float]:
    """The number under each decimal mark that it fits."""
    found = {}
    for mark, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(text.translate(_PLAIN)):
            whole, fraction = re.sub(r"[^0-9+-]", "", match[1]), match[2] or ""
            if whole.lstrip("+-") or fraction:
                found[mark] = float(f"{whole}.{fraction}{match[3] or ''}")
    return found


# Numbers such as −999, which files use for a missing value and which may pass for a true one.


USUAL_CODES = {
    sign * float(digit * length) for sign in (1, -1) for digit in "789" for length in range(2, 7)
} | {-1.0, -7.0, -8.0, -9.0, 98.0, 997.0, 998.0, 9998.0, 99.9, 999.9, -99.9, -999.9}
USUAL_CODES |= {-95.0, -96.0, -97.0, -98.0}  # With −99, these are Castor's.


def code_notes(
    column: str, rows: Sequence[Row], values: Sequence[Value | None], whose: str = "The"
) -> Iterator[str]:
    """A note for each value like −999 that lies far from the others."""
    numbers = {value for value in values if isinstance(value, float)}
    others = numbers - USUAL_CODES
    for code in sorted(numbers & USUAL_CODES):
        if _stands_out(code, others, len(values)):
            found = [row.number for row, value in zip(rows, values, strict=True) if value == code]
            why = "far from its other values" if others else "and no ordinary value"
            yield (
                f"{whose} column {column} has {code:g} in {listed_rows(found)}, {why}. "
                "It was used as a value; if it is a code for a gap, name it as missing."
            )


def _stands_out(code: float, others: set[float], rows: int) -> bool:
    """−1 is ordinary among small changes, and 88 among ages."""
    is_ordinary = -95 < code < 100
    if not others:
        return not is_ordinary
    low, high = min(others), max(others)
    reach = (high - low) * (1 if is_ordinary else 0.5)
    is_near = low - reach <= code <= high + reach or low / 1.5 <= code <= high * 1.5
    return not is_near or (code < 0 <= low and (code < -1 or rows >= 20))


def listed_rows(numbers: Sequence[int]) -> str:
    more = f" and {len(numbers) - 5:,} more" if len(numbers) > 5 else ""
    noun = "rows" if len(numbers) > 1 else "row"
    return f"{noun} {', '.join(map(str, numbers[:5]))}{more}" if numbers else ""


# Signs that a spreadsheet or an export changed an id, such as a patient's or a kit's code.


_MONTH = "Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec"
_RETYPE = "format the column as text, and retype"
_DAMAGE = {
    r"[0-9]([.,][0-9]+)?[eE]\+[0-9]+": f"is a number that a spreadsheet rounded; {_RETYPE}",
    rf"[0-9]{{1,2}}-({_MONTH})": f"is an id that a spreadsheet made a date; {_RETYPE}",
    r"#(REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!)": "is a spreadsheet's error; retype the id",
    r"[\W_]+": "is not an id; write the id out in every row",
    r"'[0-9].*": "starts with a spreadsheet's mark for text; remove the apostrophe",
}


def sign_of_damage(table: Table, text: str) -> str | None:
    """Why an id that is not on record may not be the one that was written."""
    if doubt := table.encoding_doubt(text):
        return doubt
    causes = [cause for pattern, cause in _DAMAGE.items() if re.fullmatch(pattern, text)]
    if is_garbled(text):
        causes.insert(0, "lost its letters when the file was saved; export it again as UTF-8")
    return f"'{shorten(text)}' {causes[0]}" if causes else None


def have_become_decimals(table: Table, column: str) -> bool:
    """Whether every id ends in .0, as when a program has taken the column for measurements."""
    ids = (row.cells[column] for row in table.rows)
    return all(isinstance(each, str) and re.fullmatch(r"[0-9]+[.,]0", each) for each in ids)
