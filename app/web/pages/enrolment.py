"""Enrolling at a site: the form, a step to confirm, then the allocation.

Only the confirmation's button randomizes. It sends the very enrolment that was checked, which is
exactly-once, and every step redirects, so no double click, reload or back button draws twice.
"""

import base64
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo

from cryptography.exceptions import InvalidTag
from fastapi import Response

from app.access.guard import AtSite, Local
from app.access.roles import Caller, Role
from app.http.problems import Conflict, NotFound
from app.protocol.eligibility import read_answer, read_answers, yes_or_no
from app.protocol.fields import Mistake, refuse, required
from app.protocol.messages import coded
from app.protocol.variables import Continuous, Value, read_covariates, read_label
from app.protocol.wording import listed
from app.trials.kits import listings as kits
from app.trials.kits.by_hand import displacement, named_for
from app.trials.kits.stock import dispensing
from app.trials.patients import enrolment, listings
from app.trials.patients import repository as patients
from app.trials.patients.enrolment import refuse_if_blind
from app.trials.patients.schemas import Enrolment, ManualAllocation
from app.trials.trial import Trial
from app.web.page import PageRouter, ThePage, WebPage, number

router = PageRouter()
SITE = "/trials/{trial}/sites/{site}"


class _Entered(Enrolment):
    asked_about: list[str] = []  # The optional arms that the form had


@router.form(f"{SITE}/enrol")
def enter_values(
    trial: str, site: str, caller: AtSite, page: ThePage, values: str = ""
) -> Response:
    view = page.trial()
    if page.is_post:
        document = _typed_enrolment(page)
        if "patient_id" not in document:  # So that every mistake is shown at once.
            with page.attempt():
                read_covariates(view.asked, document["covariates"])
            with page.attempt():
                read_answers(view.protocol.eligibility, document["eligibility"])
        with page.attempt():
            document["unavailable_arms"] = _ruled_out(page, site)
        with page.attempt():
            checked = enrolment.check(page.store, trial, site, Enrolment.model_validate(document))
            request = _Entered(
                patient_id=checked.patient_id,
                covariates=checked.covariates,
                eligibility=checked.eligibility,
                unavailable_arms=document.get("unavailable_arms", []),
                asked_about=view.arms_to_ask_about(site),
            )
            if not page.errors:
                sealed = _seal(page, caller, request)
                return page.go(f"/trials/{trial}/sites/{site}/confirm?values={sealed}")
    elif values:
        request = _unseal(page, caller, values)
        page.form["patient_id"] = request.patient_id
        fill_covariates(page, request.covariates)
        page.form |= {f"eligibility.{n}": yes_or_no(a) for n, a in request.eligibility.items()}
        for arm in request.asked_about:
            page.form[f"available.{arm}"] = yes_or_no(arm not in request.unavailable_arms)
    stock = kits.blinded_stock(page.store, caller, trial).sites if view.protocol.kits else []
    return page.render("enrol", stock=stock)


@router.form(f"{SITE}/confirm")
def confirm_values(
    trial: str, site: str, caller: AtSite, page: ThePage, values: str = ""
) -> Response:
    request, earlier, warnings = _unseal(page, caller, values), None, []
    with page.attempt():
        if page.is_post:
            with dispensing(page.store, trial, site) as locked:
                _refuse_if_not_asked(locked, site, request)
                allocated, _ = enrolment.enrol(locked, caller, site, request)
            place = allocated.place
            return page.go(f"/trials/{trial}/sites/{site}/patients/{place}/allocation")
        checked = enrolment.check(page.store, trial, site, request)
        warnings = checked.warnings
        if checked.already_enrolled:
            earlier = listings.site_patient(page.store, trial, site, request.patient_id)
    context = {"request": request, "values": values, "earlier": earlier, "warnings": warnings}
    return page.render("confirm_enrolment", **context)


def _in_utc(typed: str, zone: str | None) -> str:
    """What is not a time on the site's clock is passed on, to be refused with its field."""
    with suppress(ValueError, OverflowError):
        moment = datetime.fromisoformat(typed)
        if zone and "T" in typed and moment.tzinfo is None:
            return moment.replace(tzinfo=ZoneInfo(zone)).astimezone(UTC).isoformat()
    return f"{typed}Z"


@router.form(f"{SITE}/by-hand")
def record_by_hand(trial: str, site: str, caller: Local, page: ThePage) -> Response:
    view = page.trial()
    is_blind = view.blinding == "blinded" and caller.role != Role.PHARMACIST
    refuse_if_blind(is_blind and not view.protocol.kits, caller)
    if page.is_post and "change" not in page.form:
        with page.attempt():
            typed = page.fields("allocated_at")
            stated = {name: _in_utc(text, view.time_zone(site)) for name, text in typed.items()}
            document = _typed_enrolment(page) | page.fields("arm", "kit", "reason") | stated
            if is_blind and "kit" not in document:
                raise required("kit")
            document["unavailable_arms"] = _ruled_out(page, site)
            request = ManualAllocation.model_validate(document)
            if "confirmed" not in page.form:
                warning = None
                if request.arm is not None:
                    read_label("arm", request.arm, view.protocol.arms)
                elif other := named_for(page.store, trial, site, request.kit or ""):
                    warning = displacement(other)
                values = read_covariates(view.asked, request.covariates)
                read_answers(view.protocol.eligibility, request.eligibility)
                return page.render(
                    "confirm_by_hand", request=request, values=values, warning=warning
                )
            with dispensing(page.store, trial, site) as locked:
                allocated, _ = enrolment.record_manual(locked, caller, site, request)
            patient = listings.site_patient(page.store, trial, site, allocated.patient_id)
            patient.kit_warning = allocated.kit_warning
            return page.render("recorded_by_hand", patient=patient)
    return page.render("by_hand", is_blind=is_blind)


def _seal(page: WebPage, caller: Caller, request: _Entered) -> str:
    """The values travel in the address, encrypted, since addresses are kept in logs and history."""
    sealed = page.store.vault.seal(request.model_dump_json().encode(), _owner(caller))
    return base64.urlsafe_b64encode(sealed).decode().rstrip("=")


def _unseal(page: WebPage, caller: Caller, values: str) -> _Entered:
    try:
        sealed = base64.urlsafe_b64decode(values + "==")
        return _Entered.model_validate_json(page.store.vault.unseal(sealed, _owner(caller)))
    except (InvalidTag, ValueError):
        raise NotFound("enrolment to confirm") from None


def _owner(caller: Caller) -> str:
    return f"enrolment by {caller.id} at {caller.trial} {caller.site}"


def typed_covariates(page: WebPage) -> dict[str, str]:
    trial = page.trial()
    typed = {c.name: page.form.get(f"covariates.{c.name}", "") for c in trial.asked}
    numeric = {c.name for c in trial.asked if isinstance(c, Continuous)}
    return {name: number(text) if name in numeric else text for name, text in typed.items()}


def _typed_enrolment(page: WebPage) -> dict[str, Any]:
    asked = [criterion.id for criterion in page.trial().protocol.eligibility]
    answers = {name: page.form.get(f"eligibility.{name}") for name in asked}
    values = {"covariates": typed_covariates(page), "eligibility": answers}
    return {**page.fields("patient_id"), **values}


def _ruled_out(page: WebPage, site_id: str) -> list[str]:
    """Each arm needs an answer, so that none is left in by oversight."""
    asked = page.trial().arms_to_ask_about(site_id)
    answers = {arm: read_answer(page.form.get(f"available.{arm}")) for arm in asked}
    unanswered = coded("required", "needs a yes or a no")
    refuse(Mistake(f"available.{arm}", unanswered) for arm in asked if answers[arm] is None)
    return [arm for arm in asked if not answers[arm]]


def _refuse_if_not_asked(trial: Trial, site_id: str, request: _Entered) -> None:
    """An amendment may have come between the form and its confirmation."""
    asked, optional = request.asked_about, trial.protocol.optional_arms
    new = [arm for arm in trial.protocol.arms_at(site_id) if arm in optional and arm not in asked]
    if new and not patients.holder(trial, site_id, request.patient_id):
        raise Conflict(
            f"The trial now asks whether a patient can be given {listed(new, 'or')}. Choose "
            "“Change the values”, and answer that."
        )


def fill_covariates(page: WebPage, values: Mapping[str, Value]) -> None:
    """With every digit, so that a value left alone is not changed by being sent back."""
    for name, value in values.items():
        text = value if isinstance(value, str) else repr(value).removesuffix(".0")
        page.form[f"covariates.{name}"] = text
