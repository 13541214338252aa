"""A first look at a file, and guesses at its mapping for a person to check."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from app.formats.spreadsheets import unguarded
from app.formats.tables import limits
from app.formats.tables.cells import Cell, Sheet, Unreadable, code_of
from app.formats.tables.limits import LONGEST_HEADER
from app.formats.tables.mapping import Wanted, code_key, labelled, value_label
from app.formats.tables.reader import loosely, open_sheets, possible_headers, with_untitled
from app.formats.tables.table import level_of
from app.formats.tables.titles import is_patient, names_the_study
from app.protocol.fields import InvalidInput, fold

MOST_COLUMNS = 5_000


@dataclass(frozen=True)
class Code:
    """One of a column's different values."""

    text: str
    label: str
    cell: Cell
    rows: int


@dataclass(frozen=True)
class FileColumn:
    place: int
    title: str
    header: str  # What a mapping calls it: its title, or its number if that would not do
    description: str


@dataclass(frozen=True)
class Survey:
    sheets: list[str]
    columns: list[FileColumn]
    rows: list[list[Cell]]
    value_labels: Sequence[dict[str, str]]

    def column(self, header: str) -> FileColumn | None:
        key = fold(header)
        return next((each for each in self.columns if key and fold(each.header) == key), None)

    def codes(self, column: FileColumn, most: int) -> list[Code]:
        """In the order of their first rows. None at all if there are more than `most`."""
        labels = self.value_labels[column.place] if self.value_labels else {}
        found: dict[str, list[Cell]] = {}
        for row in self.rows:
            cell = row[column.place] if column.place < len(row) else ""
            if not isinstance(cell, Unreadable):
                found.setdefault(code_key(code_of(cell)), []).append(cell)
            if len(found) > most:
                return []
        return [
            Code(code_of(cells[0]), value_label(cells[0], labels), cells[0], len(cells))
            for cells in found.values()
        ]


def survey(
    content: bytes, expected: Collection[str], encoding: str | None, sheet_name: str | None
) -> Survey:
    """The header is the row with most `expected` titles or, failing those, the fullest."""
    sheets = open_sheets(content, encoding)
    chosen = [each for each in sheets if each.name == sheet_name] or sheets
    known = {loosely(fold(title)) for title in expected if title}
    candidates: list[tuple[tuple[int, int], Sheet, int, list[str]]] = []
    for sheet, first_rows in possible_headers(chosen):
        for i, (number, titles) in enumerate(first_rows):
            filled = [title for title in titles[:MOST_COLUMNS] if title]
            found = sum(is_patient(t) or loosely(fold(t[:LONGEST_HEADER])) in known for t in filled)
            # R and pandas give their column of row names no title.
            width = len(filled) + (i == 0 and not titles[0])
            candidates.append(((found, width), sheet, number, titles))
    _, sheet, header, titles = max(candidates, key=lambda each: each[0])
    below = (cells for number, cells in sheet.lines() if number > header)
    rows = [cells for cells in islice(below, limits.ROWS) if len(cells) > 1 or len(titles) == 1]
    titles = with_untitled(titles, sheet)[:MOST_COLUMNS]
    names = [each.name for each in sheets if each.name]
    return Survey(names, _columns(titles, sheet, rows), rows, sheet.value_labels)


def _columns(titles: list[str], sheet: Sheet, rows: list[list[Cell]]) -> list[FileColumn]:
    keys = [fold(title[:LONGEST_HEADER]) for title in titles]
    uses, columns = Counter(keys), []
    for place, key in enumerate(keys):
        title = " ".join(titles[place].split())
        if title or any(place < len(row) and row[place] for row in rows[:100]):
            is_plain = key and uses[key] == 1 and len(title) < LONGEST_HEADER
            header = title if is_plain and title.isprintable() else f"#{place + 1}"
            about = sheet.descriptions[place] if sheet.descriptions else ""
            columns.append(FileColumn(place, title, header, about))
    return columns


# Guesses at a file's mapping, for a person to check. Nothing is read by a guess alone.


_ANSWERS = ({"no", "false", "n", "0", "unchecked"}, {"yes", "true", "y", "1", "checked"})


def titled(found: Survey, wanted: Wanted) -> FileColumn | None:
    """The column that would be read with no mapping."""
    for title in map(fold, wanted.titles):
        for form in (str, loosely):
            if same := [c for c in found.columns if c.title and form(fold(c.title)) == form(title)]:
                return same[0] if len(same) == 1 else None
    return None


def propose_columns(
    found: Survey, wanted: Sequence[Wanted], known: Mapping[str, str]
) -> dict[str, FileColumn | None]:
    """By name. `known` are headers that were chosen before; an empty one means no column."""
    chosen = {
        name: column
        for name, header in known.items()
        if (column := found.column(header)) or not header
    }
    for each in wanted:
        column = titled(found, each)
        if each.name not in chosen and column and (each.may_share or column not in chosen.values()):
            chosen[each.name] = column
    titles = {column.place: column.title for column in found.columns}
    open_to_guess = [c for c in found.columns if not names_the_study(c.place, titles, found.rows)]
    for guess in (_of_its_kind, _with_its_words):
        for each in (each for each in wanted if each.name not in chosen):
            taken = [chosen.get(other.name) for other in wanted if other.shape in ("", each.shape)]
            if column := guess([c for c in open_to_guess if c not in taken], each):
                chosen[each.name] = column
    return {each.name: chosen.get(each.name) for each in wanted}


def _of_its_kind(columns: Sequence[FileColumn], wanted: Wanted) -> FileColumn | None:
    return next((c for test in wanted.looks_like for c in columns if test(c.title)), None)


def _with_its_words(columns: Sequence[FileColumn], wanted: Wanted) -> FileColumn | None:
    """`preOp_age` may be `age`, if no other column has that word."""
    readers: list[Callable[[FileColumn], str]] = [lambda c: c.title, lambda c: c.description]
    for read in readers:
        for words in (set(words_of(title)) for title in wanted.titles):
            having = [c for c in columns if words and words <= set(words_of(read(c)))]
            if len(having) == 1:
                return having[0]
    return None


def as_written(code: Code, wanted: Wanted) -> str | None:
    """The level that a code is read as with no mapping."""
    cell = labelled(code.cell, code.label, wanted) if code.label else code.cell
    if isinstance(cell, str) and cell not in wanted.levels:
        cell = unguarded(cell)
    with suppress(InvalidInput):
        return None if isinstance(cell, Unreadable) else level_of(cell, wanted.levels)
    return None


def propose_level(code: Code, wanted: Wanted, column: FileColumn) -> str | None:
    """Only from what the code says. Which arm or sex a bare 0 or 1 is cannot be told."""
    text = fold(code.label or code.text)
    words = words_of(text)
    units = words_of(column.title) if wanted.is_numbered else []

    def counts_in_units(own: list[str]) -> bool:
        """3 in a column `weeks` may be `week 3` or `w3`, but not `month 3`."""
        named = [word for word in own if word.isalpha()]
        return bool(units) and all(any(unit.startswith(w) for unit in units) for w in named)

    answers = [next((i for i, a in enumerate(_ANSWERS) if fold(v) in a), -1) for v in wanted.levels]
    if sorted(answers) == [0, 1]:
        for level, answer in zip(wanted.levels, answers, strict=True):
            if text in _ANSWERS[answer]:
                return level
    tests: list[Callable[[list[str]], bool]] = [
        lambda own: _has(words, own) and not {"no", "non", "not"} & set(words) - set(own),
        lambda own: (
            (not text.isdigit() or counts_in_units(own))
            and _has(own, words)
            and own[0] not in ("no", "non", "not")
        ),
        lambda own: len(text) == 1 and text.isalpha() and own[0].startswith(text),
    ]
    for test in tests if words else ():
        fitting = [level for level in wanted.levels if (own := words_of(level)) and test(own)]
        if fitting:
            return fitting[0] if len(fitting) == 1 else None
    return None


def _has(words: list[str], part: list[str]) -> bool:
    return any(words[i : i + len(part)] == part for i in range(len(words)))


def words_of(text: str) -> list[str]:
    """REDCap ends an event's name with its arm, as in `visit_1_arm_1`. Signs count, as in `<6m`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"_arm_[0-9]+$", "", text[:500]))
    return re.findall(r"[0-9]+|[^\W\d_]+|[<>≤≥+]", fold(spaced))
