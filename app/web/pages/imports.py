"""Importing a site's file: choose it, see how it was read, then save it."""

import base64
from collections.abc import Callable

from fastapi import Response

from app.access.guard import AtSite, Local
from app.access.roles import Caller
from app.api.problems import Malformed, NotFound
from app.formats.encodings import COMMON_ENCODINGS, Encoding
from app.protocol.fields import Document
from app.trials import imports
from app.trials.imports import ImportSummary
from app.trials.patients.admission import refuse_if_blind
from app.web.guard import page_router
from app.web.page import Page, ThePage

router = page_router()
SITE = "/trials/{trial}/sites/{site}"
ENCODINGS = [
    ("", "Tell from the file"),
    *((name, f"{script} ({name})") for name, script in COMMON_ENCODINGS.items()),
]


class _Choices(Document):
    encoding: Encoding | None = None


@router.api_route(f"{SITE}/import-responses", methods=["GET", "POST"])
def import_responses(trial: str, site: str, caller: AtSite, page: ThePage) -> Response:
    if page.trial().protocol.response is None:
        raise NotFound("page")
    return _import(page, caller, trial, site, imports.import_responses, "responses")


@router.api_route(f"{SITE}/import-allocations", methods=["GET", "POST"])
def import_allocations(trial: str, site: str, caller: Local, page: ThePage) -> Response:
    refuse_if_blind(page.trial().blinding == "blinded", caller)
    return _import(page, caller, trial, site, imports.import_allocations, "allocations")


def _import(
    page: Page, caller: Caller, trial: str, site: str, run: Callable[..., ImportSummary], what: str
) -> Response:
    """The preview's form carries the file back, so what is saved is what was shown."""
    summary, carried = None, page.form.pop("carried", "")
    if page.is_post:
        with page.attempt():
            content = _decoded(carried) if carried else page.file("file")
            encoding = _Choices.model_validate(page.fields("encoding")).encoding
            options = {"preview": not carried, "encoding": encoding}
            summary = run(page.store, caller, trial, site, content, **options)
            carried = base64.b64encode(content).decode()
    context = {"what": what, "summary": summary, "carried": carried, "encodings": ENCODINGS}
    return page.render("import", trial=page.trial(), site=site, **context)


def _decoded(carried: str) -> bytes:
    try:
        return base64.b64decode(carried, validate=True)
    except ValueError:
        raise Malformed("The form was damaged on its way. Choose the file again.") from None
