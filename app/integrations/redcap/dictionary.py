"""A project's data dictionary, from its file or from the API."""

import html
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum

from app.formats.encodings import ungarbled
from app.formats.tables.cells import cell_in_words
from app.formats.tables.reader import read_table
from app.protocol import limits
from app.protocol.fields import fold, invalid, shorten

# Each column as the API names it, and as the downloaded file does.
_COLUMNS = {
    "field_name": "Variable / Field Name",
    "form_name": "Form Name",
    "field_type": "Field Type",
    "field_label": "Field Label",
    "select_choices_or_calculations": "Choices, Calculations, OR Slider Labels",
    "text_validation_type_or_show_slider_number": "Text Validation Type OR Show Slider Number",
    "text_validation_min": "Text Validation Min",
    "text_validation_max": "Text Validation Max",
    "identifier": "Identifier?",
}
_ESSENTIAL = ("field_name", "form_name", "field_type")
_DEFINING = (*_ESSENTIAL, "text_validation_type_or_show_slider_number")
_CHOICES = "select_choices_or_calculations"
_NAME = re.compile(r"\w{1,200}", re.ASCII)
_NO_YES = {"0": "no", "1": "yes"}
_FIXED_CHOICES = {"yesno": _NO_YES, "truefalse": {"0": "false", "1": "true"}}
_UNTAGGED = {"", "n", "no", "nein", "non", "false", "0", "-", "na", "n/a"}
_MULTIPLIED = re.compile(r"[0-9]\s*(M|(?i:k|mn|bn|mio|tsd|mil|thousands?|millions?))$")
_LONGEST_CHOICE, _LONGEST_LABEL = 80, 500
_ELEMENTS = (
    "a|abbr|address|article|audio|b|big|blockquote|br|button|caption|center|cite|code|col|colgroup|"
    "dd|del|details|div|dl|dt|em|figcaption|figure|font|h[1-6]|hr|i|iframe|img|input|ins|kbd|label|"
    "li|mark|o:p|ol|p|pre|q|s|script|section|small|source|span|strike|strong|style|sub|summary|sup|"
    "table|tbody|td|tfoot|th|thead|tr|tt|u|ul|video|wbr"
)
# An element's name, and then nothing or an attribute. `<LLN or >ULN` and `<A or >B` have neither.
_TAG = re.compile(
    rf"<(?:{_ELEMENTS})(?:\s+(?:controls|hidden|noshade|nowrap|open))*"
    r"(?:\s*/?|\s+[\w:-]+\s*=[^<>]*)>|</[a-z][\w:]*\s*>|<!--[^<>]*-->",
    re.IGNORECASE,
)


class FieldKind(StrEnum):
    NUMBER = "number"
    CHOICE = "choice"
    TEXT = "text"  # With no validation, so it may hold numbers too
    OTHER = "other"


@dataclass(frozen=True)
class Field:
    """One column of an export. A checkbox has one for each choice, such as `meds___2`."""

    name: str
    variable: str  # The name in the dictionary, by which it is asked for
    form: str
    type: str
    label: str
    validation: str
    min: float | None
    max: float | None
    choices: dict[str, str]  # Labels by code
    is_identifier: bool
    unread_limits: tuple[str, ...]  # Those that are no number, such as another field

    @property
    def kind(self) -> FieldKind:
        if self.choices:
            return FieldKind.CHOICE
        is_validated = self.type == "text" and self.validation.startswith(("integer", "number"))
        if is_validated or self.type in ("calc", "slider"):
            return FieldKind.NUMBER
        return FieldKind.TEXT if self.type == "text" and not self.validation else FieldKind.OTHER

    @property
    def is_dated(self) -> bool:
        return self.type == "text" and self.validation.startswith("datetime_")

    def with_point(self, text: str) -> str:
        """A comma is a decimal mark only where the field's validation says so."""
        return text.replace(",", ".") if "comma_decimal" in self.validation else text


@dataclass(frozen=True)
class Dictionary:
    fields: dict[str, Field]
    without_data: tuple[str, ...] = ()  # Such as descriptive text, a title or a total
    unused_columns: tuple[str, ...] = ()  # Of its file

    @property
    def record_id(self) -> Field:
        return next(iter(self.fields.values()))

    @property
    def forms(self) -> list[str]:
        return list(dict.fromkeys(field.form for field in self.fields.values()))

    @property
    def usable(self) -> list[Field]:
        """Those that can hold a covariate, an answer or a response."""
        return [field for field in [*self.fields.values()][1:] if field.kind != FieldKind.OTHER]

    def find(self, where: str, name: str) -> Field:
        """Raises InvalidInput about `where`."""
        if name in self.fields:
            return self.fields[name]
        if boxes := [field.name for field in self.fields.values() if field.variable == name]:
            raise invalid(where, f"'{name}' is a checkbox; name one choice, such as {boxes[0]}")
        raise invalid(where, f"the project has no field '{shorten(name)}'")


def read_dictionary(content: bytes) -> Dictionary:
    """The file that REDCap downloads, or that its API exports."""
    table = read_table(_one_line_each(content), (), [*_COLUMNS, *_COLUMNS.values()])
    for name in _ESSENTIAL:
        if not {name, _COLUMNS[name]} & set(table.columns):
            cause = f"is not a REDCap data dictionary: it has no column '{_COLUMNS[name]}'"
            raise invalid("file", cause)
    column = next(name for name in (_COLUMNS["field_name"], "field_name") if name in table.columns)
    for row in table.rows:
        text = table.read(row, column, cell_in_words)
        if text is not None and not _NAME.fullmatch(name := text.strip()):
            table.fault(row, column, _bad_name(name) if name else "is missing")
        kind = row.cells.get(_COLUMNS["field_type"], row.cells.get("field_type"))
        has_choices = kind in ("radio", "dropdown", "checkbox")  # A calculation is never read.
        for each in (*_DEFINING, _CHOICES) if has_choices else _DEFINING:
            for title in (each, _COLUMNS[each]):
                table.read(row, title, cell_in_words)
    table.refuse_if_faulty()
    dictionary = from_metadata(
        {
            name: ungarbled(cell_in_words(row.cells.get(title, row.cells.get(name, ""))))
            for name, title in _COLUMNS.items()
        }
        for row in table.rows
    )
    titles = dict(table.other_columns())
    filled = {i for row in table.rows for i, cell in enumerate(row.line) if cell != ""}
    places = {place for place, title in titles.items() if title} | filled
    unused = sorted(places - set(table.places.values()))
    return replace(
        dictionary,
        without_data=(*(shorten(row) for row in table.headings), *dictionary.without_data),
        unused_columns=tuple(titles.get(i) or f"column {i + 1}" for i in unused),
    )


def from_metadata(rows: Iterable[Mapping[str, str]]) -> Dictionary:
    fields: dict[str, Field] = {}
    without_data = []
    for row in rows:
        if not (own := list(_fields(row))):
            without_data.append(shorten(row.get("field_name", "")))
        for field in own:
            if not _NAME.fullmatch(field.name):
                raise invalid("file", _bad_name(field.name))
            if field.name in fields:
                raise invalid("file", f"has the field '{field.name}' twice")
            fields[field.name] = field
    if not fields:
        raise invalid("file", "has no fields")
    return Dictionary(fields, tuple(without_data))


def read_choices(text: str) -> dict[str, str]:
    """`0, No | 1, Yes`. Each label is made fit to be a level, and unlike the others."""
    pairs = (choice.partition(",") for choice in re.split(r"\||\n|\\n", text) if choice.strip())
    found = {
        code.strip(): _plain(label, _LONGEST_CHOICE) or code.strip() for code, _, label in pairs
    }
    uses = Counter(map(fold, found.values()))
    return {
        code: label if uses[fold(label)] == 1 else f"{label} ({code})"
        for code, label in found.items()
    }


def checkbox_column(variable: str, code: str) -> str:
    return f"{variable}___{re.sub('[^a-z0-9]', '_', code.lower())}"


def _bad_name(name: str) -> str:
    return f"'{shorten(name)}' is not a name that REDCap allows"


def _one_line_each(content: bytes) -> bytes:
    """A label or formula of several lines, with commas, would pass for rows under a stray quote.

    Each break becomes a backslash and an n. Workbooks and UTF-16, which hold NULs, are left alone.
    """
    if b"\0" in content:
        return content
    quoted = rb'(?<![^,;\t\n])"(?:[^"]|"")*+"'
    return re.sub(quoted, lambda cell: re.sub(rb"\r?\n", rb"\\n", cell[0]), content)


def _fields(row: Mapping[str, str]) -> Iterator[Field]:
    name, form, kind, label, choices, validation, low, high, identifier = (
        row.get(column, "").strip() for column in _COLUMNS
    )
    if kind == "slider":
        low, high, validation = low or "0", high or "100", ""
    field = Field(
        name=name,
        variable=name,
        form=form,
        type=kind,
        label=_plain(label, _LONGEST_LABEL) or name,
        validation=validation,
        min=_limit(low, validation),
        max=_limit(high, validation),
        choices=_FIXED_CHOICES.get(kind, {}),
        is_identifier=identifier.lower() not in _UNTAGGED,
        unread_limits=tuple(shorten(x) for x in (low, high) if x and _limit(x, validation) is None),
    )
    if kind == "checkbox":
        for code, choice in read_choices(choices).items():
            column, label = checkbox_column(name, code), f"{field.label}: {choice}"
            yield replace(field, name=column, label=label, choices=_NO_YES)
    elif kind in ("radio", "dropdown"):
        yield replace(field, choices=read_choices(choices))
    elif kind != "descriptive" and (kind or form):
        yield field


def _plain(label: str, longest: int) -> str:
    """Labels may be rich text."""
    text = html.unescape(_TAG.sub(" ", label.replace("\\n", " ")))
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())[:longest].strip()


def _limit(text: str, validation: str) -> float | None:
    """A limit may also be a date, or another field. A unit after a number is passed over."""
    marks = "." if "comma_decimal" in validation else ",." if validation == "integer" else ","
    if re.match(rf"[-+]?[1-9][0-9]{{0,2}}[{marks}][0-9]{{3}}(?![0-9])", text):
        return None  # It is not the field's decimal mark, so it may separate thousands.
    if _MULTIPLIED.search(text):
        return None
    try:
        number = float(re.sub(r"(?<=[0-9])\s*[^\W\d]+$|%$", "", text).replace(",", "."))
    except ValueError:
        return None
    return number if abs(number) <= limits.MAGNITUDE else None
