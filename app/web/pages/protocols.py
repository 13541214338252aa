"""Building a protocol in a form."""

import json

from fastapi import Response

from app.access.guard import Admin, Central
from app.access.roles import Caller
from app.formats.documents import parse_document
from app.protocol.fields import InvalidInput, invalid
from app.protocol.protocol import Protocol
from app.protocol.stages import LATEST_ENGINE
from app.protocol.status import Status
from app.simulation.warnings import warnings
from app.trials.lifecycle import service as lifecycle
from app.trials.lifecycle.examples import PROTOCOLS
from app.trials.lifecycle.views import TrialView
from app.trials.trial import stored
from app.web import protocol_form
from app.web.guard import page_router
from app.web.page import Page, ThePage

router = page_router()
_BLANK = {"covariates[0].type": "continuous", "sites[0].id": "", "rule.coin.type": "atkinson"}


@router.api_route("/new-trial", methods=["GET", "POST"])
def choose_start(_: Admin, page: ThePage) -> Response:
    if page.is_post:
        with page.attempt():
            content = page.file("file")
            try:
                document = parse_document(content)
            except InvalidInput as error:
                raise invalid("file", str(error)) from None
        if not page.errors:
            with page.attempt(document):
                _fill(page, Protocol.model_validate(document))
                return _editor(page, None, None)
    return page.render("new_trial", examples=PROTOCOLS)


@router.api_route("/new-trial/protocol", methods=["GET", "POST"])
def create(caller: Admin, page: ThePage, example: str = "") -> Response:
    if page.is_post:
        return _submit(page, caller, None)
    if example in PROTOCOLS:
        _fill(page, Protocol.model_validate(PROTOCOLS[example]["value"]))
    else:
        page.form = dict(_BLANK)
    return _editor(page, None, None)


@router.api_route("/trials/{trial}/edit", methods=["GET", "POST"])
def edit(trial: str, caller: Admin, page: ThePage) -> Response:
    view = page.trial()
    if page.is_post:
        return _submit(page, caller, view)
    if view.status != Status.DRAFT:
        return page.go(f"/trials/{trial}")
    assert isinstance(view.protocol, Protocol)
    _fill(page, view.protocol)
    return _editor(page, view, view.protocol)


@router.get("/trials/{trial}/protocol.json")
def download_protocol(trial: str, _: Central, page: ThePage) -> Response:
    protocol = page.trial().protocol
    assert isinstance(protocol, Protocol)
    headers = {"Content-Disposition": f'attachment; filename="{protocol.id}.json"'}
    text = json.dumps(stored(protocol), indent=2, ensure_ascii=False)
    return Response(text + "\n", media_type="application/json", headers=headers)


def _fill(page: Page, protocol: Protocol) -> None:
    document = stored(protocol)
    if protocol.site_is_covariate:  # Left out, its levels follow the sites as they are edited.
        next(c for c in document["covariates"] if c["name"] == "site").pop("levels")
    page.form = {"response.type": "", **dict(protocol_form.write(document, protocol_form.PROTOCOL))}


def _submit(page: Page, caller: Caller, view: TrialView | None) -> Response:
    """Rows are added and removed by the server, so the form works without JavaScript."""
    verb, _, what = page.form.pop("do", "save").partition(" ")
    if verb == "add" and what in ("covariates", "sites"):
        row = f"{what}[{max(protocol_form.rows(page.form, what), default=-1) + 1}]"
        first = f"{row}.id" if what == "sites" else f"{row}.name"
        page.form[first] = ""
        return _editor(page, view, None, focus=first)
    if verb == "remove":
        page.form = protocol_form.without_row(page.form, what)
        return _editor(page, view, None)

    document = protocol_form.read(page.form, protocol_form.PROTOCOL) or {}
    protocol = None
    with page.attempt(document):
        protocol = Protocol.model_validate(document)
        if verb == "save":
            if view:
                lifecycle.edit_draft(page.store, caller, view.id, protocol)
            else:
                lifecycle.create(page.store, caller, protocol)
            return page.go(f"/trials/{protocol.id}", "saved")
    return _editor(page, view, protocol)


def _editor(
    page: Page, view: TrialView | None, valid: Protocol | None, focus: str = ""
) -> Response:
    if valid is None and not page.errors:
        try:
            valid = Protocol.model_validate(protocol_form.read(page.form, protocol_form.PROTOCOL))
        except ValueError:
            valid = None  # A form that is still being filled in is not explained yet.
    rows = {name: protocol_form.rows(page.form, name) for name in ("covariates", "sites")}
    return page.render(
        "editor",
        trial=view,
        valid=valid,
        rows=rows,
        focus=focus,
        warnings=warnings(valid, LATEST_ENGINE) if valid else [],
    )
