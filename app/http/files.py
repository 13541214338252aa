"""Routes that take a file, or send one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

from fastapi import Depends, Query, Request, Response

from app.formats.encodings import ENCODING_HELP, Encoding
from app.formats.tables.dates import DateOrder
from app.formats.tables.limits import LARGEST_FILE
from app.formats.tables.mapping import DECIMAL_HELP, DecimalMark, from_pairs
from app.formats.tables.reader import FORMATS, FileTooLarge
from app.http.bodies import read_body
from app.http.problems import Invalid, Problem, TooLarge, documented
from app.protocol.fields import InvalidInput

BINARY = {"type": "string", "format": "binary"}
TAKES_A_FILE: dict[str, Any] = {
    "requestBody": {
        "required": True,
        "description": f"{FORMATS}, of up to {LARGEST_FILE:,} bytes and any Content-Type.",
        "content": {"application/octet-stream": {"schema": BINARY}},
    }
}
MEDIA_TYPES = {
    "csv": "text/csv; charset=utf-8",
    "html": "text/html; charset=utf-8",
    "pdf": "application/pdf",
    "svg": "image/svg+xml",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "zip": "application/zip",
}


def download(trial_id: str, name: str, content: bytes) -> Response:
    """Only for a trial that exists, whose id is then safe in a header."""
    headers = {"Content-Disposition": f'attachment; filename="{trial_id}-{name}"'}
    return Response(content, media_type=MEDIA_TYPES[name.rpartition(".")[2]], headers=headers)


def sends(kind: str, *problems: type[Problem]) -> dict[str, Any]:
    content = {MEDIA_TYPES[kind].partition(";")[0]: {"schema": BINARY}}
    responses = {200: {"content": content}, **documented(*problems)}
    return {"response_class": Response, "responses": responses}


class UnusableFile(Invalid):
    """The file cannot be used as it is."""

    most_mistakes = 10_000


@contextmanager
def listing_every_mistake() -> Iterator[None]:
    """A file can have far more mistakes than a request, and its owner needs them all."""
    try:
        yield
    except FileTooLarge:
        raise TooLarge(f"The file may have at most {LARGEST_FILE:,} bytes.") from None
    except InvalidInput as error:
        count, first = len(error.mistakes), error.mistakes[0]
        more = f" There are {count:,} errors in all." if count > 1 else ""
        if count > UnusableFile.most_mistakes:
            more += f" The first {UnusableFile.most_mistakes:,} are listed."
        raise UnusableFile(f"Nothing was saved. {first}.{more}", mistakes=error.mistakes) from None


async def _content(request: Request) -> bytes:
    return await read_body(request, LARGEST_FILE)


# Name it after the route's guard, so that nothing is read from a caller who will be refused.
FileContent = Annotated[bytes, Depends(_content)]
FileEncoding = Annotated[Encoding | None, Query(description=ENCODING_HELP)]
FileDateOrder = Annotated[DateOrder | None, Query(description="Of dates like 04/03/2026.")]
Preview = Annotated[bool, Query(description="Check the file and count its rows, but save nothing.")]


def _repeatable(description: str) -> Any:
    return Query(default_factory=list, description=f"{description} May be repeated.")


async def _mapping(
    column: Annotated[list[str], _repeatable("`NAME=HEADER`: the file's column for a name.")],
    level: Annotated[list[str], _repeatable("`NAME=CODE=LEVEL`: what a code in the file means.")],
    missing: Annotated[list[str], _repeatable("A code for a missing value, such as `-999`.")],
    only: Annotated[list[str], _repeatable("`HEADER=VALUE`: read only such rows.")],
    skip: Annotated[list[str], _repeatable("`HEADER=VALUE`: leave out such rows.")],
    sheet: Annotated[str | None, Query(description="A workbook's sheet.")] = None,
    decimal: Annotated[DecimalMark | None, Query(description=DECIMAL_HELP)] = None,
    encoding: FileEncoding = None,
) -> dict[str, Any]:
    return from_pairs(
        column, level, missing, only, skip, sheet=sheet, decimal=decimal, encoding=encoding
    )


# The fields of a TableMapping that the query gives.
MappingFields = Annotated[dict[str, Any], Depends(_mapping)]
IgnoredColumns = Annotated[list[str], _repeatable("`HEADER`: a column that is not to be read.")]
