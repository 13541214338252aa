"""Reads the form that starts a design study: a pilot file, and settings as a file or as text."""

from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Request
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile

from app.api.bodies import LARGEST_BODY, read_body
from app.api.files import BINARY, MappingFields
from app.design.settings import DesignSettings, parse_settings
from app.formats.documents import parse_document
from app.formats.tables import FORMATS, LARGEST_FILE
from app.formats.tables.mapping import overlaid
from app.protocol.fields import InvalidInput, Mistake, invalid, refuse, repeats, shorten

_PARTS = {
    "pilot": {**BINARY, "description": f"{FORMATS}, of up to {LARGEST_FILE:,} bytes."},
    "settings": {"type": "string", "description": "JSON or YAML, as in `result.settings`."},
}
_SCHEMA = {"type": "object", "properties": _PARTS, "required": ["pilot"]}
TAKES_A_PILOT: dict[str, Any] = {
    "requestBody": {"required": True, "content": {"multipart/form-data": {"schema": _SCHEMA}}}
}


@dataclass(frozen=True)
class Upload:
    pilot: bytes
    settings: DesignSettings


async def _upload(request: Request, mapping: MappingFields) -> Upload:
    request._body = await read_body(request, LARGEST_FILE + LARGEST_BODY)
    async with request.form(max_files=4, max_fields=4) as form:
        if not isinstance(form.get("pilot"), UploadFile):
            raise invalid("pilot", "is required, as a file in a form: curl -F pilot=@pilot.csv")
        refuse(repeats("body", (shorten(name) for name, _ in form.multi_items())))
        refuse(
            Mistake(shorten(name), "is not a known field") for name in form if name not in _PARTS
        )
        parts = {
            name: await part.read() if isinstance(part, UploadFile) else part.encode()
            for name, part in form.items()
        }
    settings = await run_in_threadpool(_settings, parts.get("settings", b""), mapping)
    return Upload(parts["pilot"], settings)


def _settings(content: bytes, mapping: dict[str, Any]) -> DesignSettings:
    """What the query gives replaces what the settings do."""
    if len(content) > LARGEST_BODY:
        raise invalid("settings", f"may have at most {LARGEST_BODY:,} bytes")
    try:
        document = parse_document(content) if content.strip() else {}
    except InvalidInput as error:
        raise invalid("settings", str(error)) from None
    return parse_settings(overlaid(document, mapping))


TheUpload = Annotated[Upload, Depends(_upload)]
