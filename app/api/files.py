"""Routes that take a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

from fastapi import Depends, Query, Request

from app.api.bodies import read_body
from app.api.problems import Invalid
from app.formats.encodings import ENCODING_HELP, Encoding
from app.formats.tables import LARGEST_FILE
from app.protocol.fields import InvalidInput

BINARY = {"type": "string", "format": "binary"}
TAKES_A_FILE: dict[str, Any] = {
    "requestBody": {
        "required": True,
        "description": f"CSV, TSV or xlsx of up to {LARGEST_FILE:,} bytes, of any Content-Type.",
        "content": {"application/octet-stream": {"schema": BINARY}},
    }
}


class UnusableFile(Invalid):
    """The file cannot be used as it is."""

    most_mistakes = 10_000


@contextmanager
def listing_every_mistake() -> Iterator[None]:
    """A file can have far more mistakes than a request, and its owner needs them all."""
    try:
        yield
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
