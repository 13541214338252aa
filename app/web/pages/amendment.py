"""Amending a running trial."""

from typing import Any

from fastapi import Response

from app.access.guard import Admin
from app.api.problems import Conflict
from app.protocol.protocol import Protocol
from app.trials.lifecycle import amendments
from app.trials.lifecycle.requests import Amendment
from app.trials.trial import stored
from app.web import protocol_form
from app.web.guard import page_router
from app.web.page import ThePage
from app.web.protocol_form import CONDUCT, FLAG, RULE, SITE, TEXT, Rows

router = page_router()
_SHAPE = {
    "rule": RULE,
    "sites": Rows(SITE),
    "add_sites": Rows(SITE),
    "acknowledge_predictable": FLAG,
    **CONDUCT,
    "reason": TEXT,
}


@router.api_route("/trials/{trial}/amend", methods=["GET", "POST"])
def amend(trial: str, caller: Admin, page: ThePage) -> Response:
    view = page.trial()
    assert isinstance(view.protocol, Protocol)
    current = dict(protocol_form.write(stored(view.protocol), _SHAPE))
    current["version"] = str(view.protocol_version)
    if not page.is_post:
        page.form = current
    else:
        document: dict[str, Any] = protocol_form.read(page.form, _SHAPE)
        # The form holds every site, so a box left empty removes what it held.
        document["sites"] = [{**dict.fromkeys(SITE), **site} for site in document["sites"]]
        usual = Protocol.model_fields["low_stock"].default
        document = {"capacity": None, "patient_ids": {}, "low_stock": usual, **document}
        document["add_sites"] = [site for site in document["add_sites"] if site]
        with page.attempt(document):
            if page.form.get("version") != current["version"]:
                page.form = current | page.fields("reason")
                raise Conflict(
                    "The protocol was amended while this form was open. "
                    "It now shows the current version: make your change again."
                )
            _, is_new = amendments.amend(
                page.store, caller, trial, Amendment.model_validate(document)
            )
            if not is_new:
                raise Conflict("Nothing was changed, so there is no amendment to make.")
            return page.go(f"/trials/{trial}", "saved")
    return page.render("amend", trial=view)
