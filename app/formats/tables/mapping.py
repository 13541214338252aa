"""How a file differs from the table that is wanted, and reading it through that mapping."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from app.formats.encodings import ENCODING_HELP, Encoding
from app.formats.numbers import plural
from app.formats.spreadsheets import unguarded
from app.formats.tables.cells import Cell, StoredNumber, Unreadable, code_of, label_of
from app.formats.tables.dates import DateOrder
from app.formats.tables.limits import LONGEST_HEADER
from app.formats.tables.reader import find_column, read_table
from app.formats.tables.table import USUAL_CODES, Table, level_of, number_in
from app.protocol.fields import (
    Document,
    InvalidInput,
    Label,
    Mistake,
    fold,
    invalid,
    optional,
    refuse,
    shorten,
    whole_number_as_text,
)
from app.protocol.messages import coded
from app.protocol.time_zones import TimeZone

MOST_CODES = 1_000
ROW_NUMBER = "#row"
DecimalMark = Literal["point", "comma"]
DECIMAL_MARKS = {"point": ".", "comma": ","}
DECIMAL_HELP = "The decimal mark of a number such as 1.250, if the file leaves that in doubt."
# The sign in `>=65` separates nothing.
_EQUALS = re.compile("(?<![<>])=")


def _as_text(value: object) -> object:
    """YAML reads the code 1, -999 or true as no text."""
    value = whole_number_as_text(value)
    return str(value).lower() if isinstance(value, bool | float) else value


def _storable(text: str) -> str:
    if re.search("[\0\ud800-\udfff]", text):
        raise ValueError("must not contain control characters")
    return text.strip()


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


# As a file has it, so it may be long or empty, or run over several lines.
Written = Annotated[
    str, Field(max_length=LONGEST_HEADER), BeforeValidator(_as_text), AfterValidator(_storable)
]
Codes = Annotated[list[Written], Field(max_length=MOST_CODES), BeforeValidator(_listed)]
Levels = Annotated[dict[Written, Label], Field(max_length=MOST_CODES)]


class TableMapping(Document):
    columns: dict[Written, Written] = Field(
        default={},
        max_length=MOST_CODES,
        description="The file's column for each name, if it differs: its header, or `#3` for the "
        "third. An empty header leaves an optional column unread.",
    )
    levels: dict[Written, Levels] = optional(
        {}, "By name, the level that each of the file's codes means.", max_length=MOST_CODES
    )
    missing: Codes = optional([], "Codes that stand for a missing value, such as -999.")
    only: dict[Written, Codes] = optional(
        {}, "By header, the values of the rows to read.", max_length=20
    )
    skip: dict[Written, Codes] = optional(
        {}, "By header, the values of the rows to leave out.", max_length=100
    )
    sheet: Written | None = optional(None, "Of a workbook in which several have the columns.")
    decimal: DecimalMark | None = optional(None, DECIMAL_HELP)
    encoding: Encoding | None = Field(default=None, description=ENCODING_HELP)


class DatedMapping(TableMapping):
    date_order: DateOrder | None = optional(None, "Of dates such as 04/03/2026.")
    time_zone: TimeZone | None = optional(None, "Of times that name none. Default the site's.")


def from_pairs(
    column: Iterable[str] = (),
    level: Iterable[str] = (),
    missing: Iterable[str] = (),
    only: Iterable[str] = (),
    skip: Iterable[str] = (),
    **others: object,
) -> dict[str, Any]:
    """The fields of a mapping that query parameters or options give. Raises InvalidInput."""
    found: dict[str, Any] = {"columns": {}, "levels": {}, "only": {}, "skip": {}}
    for text in column:
        name, header = _split("column", text, "NAME=HEADER")
        if found["columns"].setdefault(name, header) != header:
            raise invalid("column", f"gives '{shorten(name)}' two columns")
    for text in level:
        name, code, meant = _split("level", text, "NAME=CODE=LEVEL")
        if found["levels"].setdefault(name, {}).setdefault(code, meant) != meant:
            raise invalid("level", f"gives the code '{shorten(code)}' two meanings")
    for option, texts in (("only", only), ("skip", skip)):
        for text in texts:
            header, value = _split(option, text, "HEADER=VALUE")
            found[option].setdefault(header, []).append(value)
    found |= {"missing": list(missing), **others}
    return {name: value for name, value in found.items() if value}


def overlaid(settings: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Settings with what `from_pairs` gave, name by name."""
    both = {
        name: settings[name] | value
        for name, value in changes.items()
        if isinstance(value, dict) and isinstance(settings.get(name), dict)
    }
    return settings | changes | both


def _split(option: str, text: str, form: str) -> list[str]:
    parts = _EQUALS.split(text, maxsplit=form.count("="))
    if len(parts) <= form.count("=") or not parts[0].strip():
        raise invalid(option, f"must look like {form}, not '{shorten(text)}'")
    return [part.strip() for part in parts]


# Reads a table through a mapping: finds its columns, keeps its rows and translates its codes.


# A value label that says that its number is no measurement.
_NO_VALUE = re.compile(
    r"missing|unknown|refused|n/?a|no (answer|data)|(do not|don.t) know"
    r"|not (done|known|asked|applicable|available|measured|recorded|assessed|collected)"
    r"|(patient |participant )?(died|dead|deceased|withdr[ae]wn?|too ill|unable.*|lost to.*)"
)
_SCALE_POINTS = {-1.0, -7.0}  # A scale of change may label these.


@dataclass(frozen=True)
class Wanted:
    """A column that a reader can use. `name` is what a mapping calls it."""

    name: str
    titles: Sequence[str]  # Under which it is found without a mapping, the best first
    is_required: bool = False
    levels: Sequence[str] = ()
    is_measured: bool = False  # Codes for missing values apply. Patient 999 is a patient.
    may_share: bool = False  # Its column may be another name's too.
    may_use_labels: bool = False  # Its reader may take the value labels in place of the codes.
    may_be_row: bool = False  # A mapping may give it the rows' numbers, for want of a column.
    # The rest is for a form that proposes a mapping.
    label: str = ""
    shape: Literal["", "long", "wide"] = ""  # Of the tables that have it, if not all do
    is_offered: bool = True  # Even if the file has no such column
    looks_like: Sequence[Callable[[str], bool]] = ()  # Tests of a title, the surest first
    unmapped: str = "Choose…"  # What to call a code that is given no level
    proposes_levels: bool = True  # Not if a code's meaning cannot be guessed safely
    is_numbered: bool = False  # Its code 2 may be its level `week 2`.


def read_mapped(content: bytes, wanted: Sequence[Wanted], mapping: TableMapping) -> Table:
    """A table whose columns have the wanted names. Raises InvalidInput."""
    refuse(mapping_mistakes(wanted, mapping))
    headers = {each.name: each.titles for each in wanted}
    headers |= {name: [header] if header else [] for name, header in mapping.columns.items()}
    required = [each.name for each in wanted if each.is_required or mapping.columns.get(each.name)]
    by_row = [e.name for e in wanted if e.may_be_row and mapping.columns.get(e.name) == ROW_NUMBER]
    required = [name for name in required if name not in by_row]
    table = read_table(
        content, required, headers, encoding=mapping.encoding, titles=headers, sheet=mapping.sheet
    )
    for name in by_row:
        tests = next(each.looks_like for each in wanted if each.name == name)
        if own := [title for title in table.titles if title and any(t(title) for t in tests)]:
            raise invalid(f"columns.{name}", f"must be the file's own ids, in '{shorten(own[0])}'")
        for row in table.rows:
            row.cells[name] = str(row.number)
        table.notes.append(
            f"Each row's number is its {name}, so never sort this file or add to it."
        )
    table.stated_mark = DECIMAL_MARKS.get(mapping.decimal or "")
    _check_distinct(table, [each.name for each in wanted if not each.may_share])
    _keep_rows(table, mapping)
    for each in wanted:
        if each.name in table.places:
            _translate(table, each, mapping)
            for row in table.rows:
                cell = row.cells[each.name]
                if isinstance(cell, str) and "'" in cell and cell not in each.levels:
                    row.cells[each.name] = unguarded(cell)
    return table


@lru_cache(maxsize=4096)
def code_key(code: str) -> str:
    """The form in which codes are compared: −999, -999.0 and -999,00 are one code."""
    key = fold(unguarded(code)).replace("−", "-")
    if number := re.fullmatch(r"(-?[0-9]+)(?:\.|,(?![0-9]{3}$))([0-9]*?)0*", key):
        return f"{number[1]}.{number[2]}".removesuffix(".")
    return key


def value_label(cell: Cell, labels: Mapping[str, str]) -> str:
    return labels.get(cell.plain if isinstance(cell, StoredNumber) else label_of(cell), "")


def _keys(cell: Cell, labels: Mapping[str, str]) -> list[str]:
    """Each way in which a user may name a cell: as shown, as stored, or by its value label."""
    others = [cell.plain if isinstance(cell, StoredNumber) else "", value_label(cell, labels)]
    return [code_key(text) for text in (code_of(cell), *filter(None, others))]


def mapping_mistakes(wanted: Sequence[Wanted], mapping: TableMapping) -> Iterator[Mistake]:
    """What is wrong with it whatever the file."""
    by_name = {each.name: each for each in wanted}
    for field, names in (("columns", mapping.columns), ("levels", mapping.levels)):
        for name in (name for name in names if name not in by_name):
            yield Mistake(field, f"'{shorten(name)}' is not one of {', '.join(by_name)}")
    for name, header in mapping.columns.items():
        if not header and name in by_name and by_name[name].is_required:
            yield Mistake(f"columns.{name}", coded("required", "is required; choose its column"))
    for each in (each for each in wanted if each.name in mapping.levels):
        field, meanings = f"levels.{each.name}", dict[str, str]()
        if not each.levels:
            yield Mistake(field, "must be left out: it has no levels")
            continue
        if not each.titles and not mapping.columns.get(each.name):
            yield Mistake(field, f"needs the column of {each.name} to be named too")
        for code, level in mapping.levels[each.name].items():
            try:
                meant = level_of(level, each.levels)
            except InvalidInput as error:
                yield Mistake(field, str(error))
                continue
            if meanings.setdefault(code_key(code), meant) != meant:
                yield Mistake(field, f"gives the code '{shorten(code)}' two meanings")


def _check_distinct(table: Table, names: Sequence[str]) -> None:
    taken: dict[int, str] = {}
    for name in (name for name in names if name in table.places):
        if (first := taken.setdefault(table.places[name], name)) != name:
            title = shorten(table.titles[table.places[name]])
            raise invalid("columns", f"duplicate '{title}': it cannot be both {first} and {name}")


def _keep_rows(table: Table, mapping: TableMapping) -> None:
    for field, by_header in (("only", mapping.only), ("skip", mapping.skip)):
        for header, values in by_header.items():
            place, keys = find_column(table.titles, header, field), set(map(code_key, values))
            table.consulted.add(place)
            kept = []
            for row in table.rows:
                if isinstance(cell := row.at(place), Unreadable):
                    table.fault(row, shorten(header), cell.cause)
                elif keys.isdisjoint(_keys(cell, table.value_labels(place))) == (field == "skip"):
                    kept.append(row)
            listed = " or ".join(f"'{shorten(v)}'" if v else "empty" for v in values[:8])
            if len(values) > 8:
                listed += " or the like"
            if field == "only" and table.rows and not kept:
                table.refuse_if_faulty()
                raise invalid(field, f"no row has {listed} in column {shorten(header)}")
            if count := len(table.rows) - len(kept):
                verb = "is not" if field == "only" else "is"
                table.leave_out(count, f"{shorten(header)} {verb} {listed}")
            table.rows = kept


def _translate(table: Table, wanted: Wanted, mapping: TableMapping) -> None:
    name, labels = wanted.name, table.value_labels(table.places[wanted.name])
    given = mapping.levels.get(name, {})
    meanings = {code_key(code): level_of(level, wanted.levels) for code, level in given.items()}
    gaps = set(map(code_key, mapping.missing if wanted.is_measured else ()))
    gaps -= set(map(code_key, wanted.levels))
    if not (meanings or gaps or labels):
        return
    emptied = 0
    contradicted: dict[str, None] = {}
    encoded = ""
    for row in table.rows:
        if isinstance(cell := row.cells[name], Unreadable):
            continue
        keys = _keys(cell, labels)
        if meant := next((meanings[key] for key in keys if key in meanings), None):
            row.cells[name] = meant
            label = value_label(cell, labels)
            if fold(label) != fold(meant) and fold(label) in map(fold, wanted.levels):
                contradicted[f"{shorten(code_of(cell))}, labelled '{label}', as '{meant}'"] = None
        elif cell and not gaps.isdisjoint(keys):
            row.cells[name] = ""
            emptied += 1
        elif label := value_label(cell, labels):
            row.cells[name] = labelled(cell, label, wanted)
            if not encoded and _may_be_encoded(cell, label, wanted):
                encoded = f"{shorten(code_of(cell))} in row {row.number} is '{shorten(label)}'"
    if encoded:
        table.notes.append(
            f"In column {table.title(name)}, the codes were read and not their labels, by which "
            f"{encoded}. If the labels are meant, save them as a column of text."
        )
    table.notes += [
        f"In column {table.title(name)}, the mapping reads {how}." for how in contradicted
    ]
    if emptied:
        cells = plural(emptied, "cell")
        table.notes.append(f"In column {table.title(name)}, {cells} held a code for missing.")


def _may_be_encoded(cell: Cell, label: str, wanted: Wanted) -> bool:
    """Stata's `encode` turns ids or numbers into 1, 2, 3, and shows them only as labels."""
    if wanted.levels or wanted.may_use_labels or code_key(label) == code_key(code_of(cell)):
        return False
    return not wanted.is_measured or number_in(label) is not None


def labelled(cell: Cell, label: str, wanted: Wanted) -> Cell:
    """The level that a value's label or else its code names, unless they disagree."""
    said = f"is {shorten(code_of(cell))}, labelled '{shorten(label)}'"
    if not wanted.levels:
        is_code = number_in(cell) in USUAL_CODES - _SCALE_POINTS
        if wanted.is_measured and (is_code or _NO_VALUE.fullmatch(fold(label))):
            return Unreadable(f"{said}; name it as a code for missing")
        return cell
    meant = []
    for each in (label, cell):
        with suppress(InvalidInput):
            meant.append(level_of(each, wanted.levels))
    if len(set(meant)) > 1:
        return Unreadable(f"{said}, and both are levels; map the code to the level that is meant")
    return meant[0] if meant else label if wanted.is_measured else cell
