"""How a file differs from the table that is wanted: its columns, its codes and its rows."""

import re
from collections.abc import Iterable
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from app.formats.encodings import ENCODING_HELP, Encoding
from app.formats.tables.dates import DateOrder
from app.protocol.fields import Document, Label, invalid, optional, shorten, whole_number_as_text
from app.protocol.time_zones import TimeZone

LONGEST_HEADER = 5_000
MOST_CODES = 1_000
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
