"""Amending a running trial."""

from typing import Any

from fastapi import Response

from app.access.guard import Admin
from app.access.roles import Caller
from app.api.problems import Conflict
from app.protocol.protocol import Protocol
from app.trials.lifecycle import amendments
from app.trials.lifecycle.requests import Amendment
from app.trials.lifecycle.views import TrialView
from app.trials.trial import stored
from app.web import protocol_form
from app.web.guard import page_router
from app.web.page import Page, ThePage
from app.web.protocol_form import CONDUCT, FLAG, LINES, RULE, SITE, TEXT, Rows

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
        document |= _arms_and_levels(page, view)
        _leave_out_unchanged_targets(document, protocol_form.read(current, _SHAPE))
        with page.attempt(document):
            if page.form.get("version") != current["version"]:
                page.form = current | _changes(page, caller, view)
                raise Conflict(
                    "The protocol was amended while this form was open. It now shows the current "
                    "version with your changes: check them, and send it again."
                )
            _, is_new = amendments.amend(
                page.store, caller, trial, Amendment.model_validate(document)
            )
            if not is_new:
                raise Conflict("Nothing was changed, so there is no amendment to make.")
            return page.go(f"/trials/{trial}", "saved")
    return page.render("amend", trial=view)


def _changes(page: Page, caller: Caller, trial: TrialView) -> dict[str, str]:
    """What was typed over the version that the form was opened on."""
    assert isinstance(trial.protocol, Protocol)
    versions = {str(v.version): v for v in amendments.versions(page.store, caller, trial.id).items}
    if (opened := versions.get(page.form.get("version", ""))) is None:
        return page.fields("reason")
    before = dict(protocol_form.write(stored(opened.protocol), _SHAPE))
    typed = {name: page.form.get(name, "").replace("\r", "") for name in {*before, *page.form}}
    changed = {
        name: text
        for name, text in typed.items()
        if text != before.get(name, "") and not name.startswith(("close.", "version"))
    }
    closing = {arm for i, arm in enumerate(opened.protocol.open_arms) if typed.get(f"close.{i}")}
    open_now = enumerate(trial.protocol.open_arms)
    return changed | {f"close.{i}": "on" for i, arm in open_now if arm in closing}


def _arms_and_levels(page: Page, trial: TrialView) -> dict[str, Any]:
    assert isinstance(trial.protocol, Protocol)
    arms = enumerate(trial.protocol.open_arms)
    levels = {
        c.name: protocol_form.read(page.form, LINES, f"add_levels.{c.name}") for c in trial.asked
    }
    return {
        "close_arms": [arm for i, arm in arms if page.form.get(f"close.{i}")],
        "add_arms": protocol_form.read(page.form, LINES, "add_arms") or [],
        "add_levels": {name: added for name, added in levels.items() if added},
        "engine": "2" if page.form.get("engine") else None,
    }


def _leave_out_unchanged_targets(document: dict[str, Any], current: dict[str, Any]) -> None:
    """When arms change, a ratio that was left alone is carried over to those that stay open."""
    if document["close_arms"] or document["add_arms"]:
        for new, old in zip(
            [document, *document["sites"]], [current, *current["sites"]], strict=False
        ):
            if new.get("rule") and new["rule"].get("target") == old.get("rule", {}).get("target"):
                new["rule"].pop("target", None)
