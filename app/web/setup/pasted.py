"""A table that was pasted from a spreadsheet or uploaded, under the headings that people use."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from app.formats.tables import Table, read_table
from app.formats.tables.table import Row as TableRow
from app.protocol.fields import InvalidInput, Mistake, invalid
from app.web.protocol_form import Form
from app.web.setup.step import Row

PASTED, UPLOADED = "table", "file"


class Source(NamedTuple):
    field: str
    content: bytes


def sources(form: Form, files: Mapping[str, bytes]) -> list[Source]:
    given = {PASTED: form.get(PASTED, "").strip("\r\n ").encode(), UPLOADED: files.get(UPLOADED)}
    return [Source(field, content) for field, content in given.items() if content]


def read_rows(
    source: Source, headings: Mapping[str, Sequence[str]], required: Sequence[str], example: str
) -> list[Row]:
    """`headings` are, for each field, the titles that its column may have, the likeliest first."""
    try:
        table = read_table(source.content, (), [t for each in headings.values() for t in each])
        columns: dict[str, str] = {}
        for field, titles in headings.items():
            free = [t for t in titles if t in table.places and t not in columns.values()]
            columns |= {field: free[0]} if free else {}
        if not columns or not set(required) <= columns.keys():
            raise invalid("", f"must start with a row of headings, such as {example}")
        found = [
            {field: _text(table, row, column) for field, column in columns.items()}
            for row in table.rows
        ]
        table.refuse_if_faulty()
        if not found:
            raise invalid("", "has no rows below its headings")
    except InvalidInput as error:
        own = (m.message if m.field == "file" else str(m) for m in error.mistakes[:50])
        raise InvalidInput(*(Mistake(source.field, message) for message in own)) from None
    return found


def _text(table: Table, row: TableRow, column: str) -> str:
    text = "" if row.is_missing(column) else table.text(row, column) or ""
    if doubt := table.encoding_doubt(text):
        table.fault(row, column, doubt.partition(";")[0] + "; paste the table, or save it as xlsx")
    return text
