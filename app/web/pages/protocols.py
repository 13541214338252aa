"""Where a new trial starts, and the form that has every setting of a protocol on one page."""

import json

from fastapi import Response

from app.access.guard import Admin, Central
from app.access.roles import Caller
from app.formats.documents import parse_document
from app.protocol.fields import InvalidInput, invalid, refuse
from app.protocol.protocol import Protocol
from app.protocol.stages import LATEST_ENGINE
from app.protocol.status import Status
from app.simulation.warnings import warnings
from app.trials.lifecycle import service as lifecycle
from app.trials.lifecycle import setups
from app.trials.lifecycle.examples import PROTOCOLS
from app.trials.lifecycle.views import TrialView
from app.trials.trial import stored
from app.web import protocol_form
from app.web.guard import page_router
from app.web.page import Page, ThePage
from app.web.setup import factors, sites
from app.web.setup.starts import KINDS
from app.web.setup.step import Doc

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
    return page.render(
        "new_trial", examples=PROTOCOLS, kinds=KINDS, unfinished=setups.unfinished(page.store)
    )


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
    page.form |= {f"sites[{i}].was": site.id for i, site in enumerate(view.protocol.sites)}
    return _editor(page, view, view.protocol)


@router.get("/trials/{trial}/protocol.json")
def download_protocol(trial: str, _: Central, page: ThePage) -> Response:
    protocol = page.trial().protocol
    assert isinstance(protocol, Protocol)
    headers = {"Content-Disposition": f'attachment; filename="{protocol.id}.json"'}
    text = json.dumps(stored(protocol), indent=2, ensure_ascii=False)
    return Response(text + "\n", media_type="application/json", headers=headers)


def _fill(page: Page, protocol: Protocol) -> None:
    document, place = stored(protocol), ""
    if protocol.site_is_covariate:
        place = str(list(protocol.by_name).index("site"))
        del document["covariates"][int(place)]
    page.form = {"response.type": "", **dict(protocol_form.write(document, protocol_form.PROTOCOL))}
    page.form |= {"balance_sites": "on" * bool(place), "place_of_site": place}


def _document(page: Page, view: TrialView | None) -> Doc:
    """With the site last among the covariates, so that a mistake's path names the right row."""
    before = stored(view.protocol) if view and isinstance(view.protocol, Protocol) else {}
    unshown = {name: value for name, value in before.items() if name not in protocol_form.PROTOCOL}
    document = unshown | (protocol_form.read(page.form, protocol_form.PROTOCOL) or {})
    if page.form.get("balance_sites"):
        document["history"] = "pooled"
        document["covariates"].append({"name": "site", "type": "categorical"})
    return document


def _protocol(page: Page, document: Doc) -> Protocol:
    asked = document["covariates"][: -1 if page.form.get("balance_sites") else None]
    refuse(factors.like_the_site(asked, document["sites"]))
    protocol = Protocol.model_validate(document)
    place = page.form.get("place_of_site", "")
    if not (protocol.site_is_covariate and place in map(str, range(len(asked)))):
        return protocol
    asked.insert(int(place), document["covariates"][-1])
    return Protocol.model_validate({**document, "covariates": asked})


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

    document, protocol = _document(page, view), None
    with page.attempt(document):
        protocol = _protocol(page, document)
        if verb == "save":
            if view and isinstance(view.protocol, Protocol):
                renames = sites.renames(page.form, stored(view.protocol))
                lifecycle.edit_draft(page.store, caller, view.id, protocol, renames)
            else:
                lifecycle.create(page.store, caller, protocol)
            return page.go(f"/trials/{protocol.id}", "saved")
    return _editor(page, view, protocol)


def _editor(
    page: Page, view: TrialView | None, valid: Protocol | None, focus: str = ""
) -> Response:
    if valid is None and not page.errors:
        try:
            valid = _protocol(page, _document(page, view))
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
