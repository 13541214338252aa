"""A site's patients: the list, one record and what can be done to it, and the pharmacy."""

from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Literal

from fastapi import Depends, Path, Response

from app.access.guard import AtSite, Pharmacist
from app.access.roles import Caller
from app.events.patients import SCOPES_IN_WORDS, OfferEnded, TransferCancelled, TransferDeclined
from app.http.parameters import After
from app.http.problems import Conflict, NotFound
from app.http.schemas import Window
from app.protocol.eligibility import yes_or_no
from app.protocol.fields import invalid, required
from app.trials.emergencies import contacts
from app.trials.emergencies.contacts import WITH_CONTACTS
from app.trials.grants import safeguards
from app.trials.kits import stock, unfit
from app.trials.lifecycle import amendments
from app.trials.notices.wording import site_name
from app.trials.patients import corrections, listings, responses, transfers, unblinding, withdrawals
from app.trials.patients.schemas import (
    Correction,
    PatientRecord,
    ResponseRequest,
    WithdrawalRequest,
)
from app.trials.patients.transfers import Acceptance, OfferRequest
from app.trials.trial import reading
from app.web.page import PageRouter, Question, ThePage, WebPage, number
from app.web.pages import sign_in
from app.web.pages.enrolment import SITE, fill_covariates, typed_covariates

router = PageRouter()
# By their place in the site's list, so that no patient's id is in an address.
PATIENT = f"{SITE}/patients/{{sequence}}"
Sequence = Annotated[int, Path(ge=1, lt=2**31)]
_PAGE_SIZE = 50
_OFFER_ENDINGS: dict[str | None, type[OfferEnded]] = {
    "declined": TransferDeclined,
    "cancelled": TransferCancelled,
}


def patient_record(trial: str, site: str, sequence: Sequence, page: ThePage) -> PatientRecord:
    patient_id = listings.patient_id_at(page.store, trial, site, sequence)
    return listings.site_patient(page.store, trial, site, patient_id)


# Name it after the page's guard, so that nothing is looked up for a caller who will be refused.
TheRecord = Annotated[PatientRecord, Depends(patient_record)]


def _record_path(page: WebPage) -> str:
    return PATIENT.format(**page.request.path_params)


def _correct(
    page: WebPage,
    caller: Caller,
    patient: PatientRecord,
    change: Mapping[str, object],
    if_unchanged: str = "The record already says this, so nothing was changed.",
) -> Response:
    trial, site = (page.request.path_params[name] for name in ("trial", "site"))
    request = Correction.model_validate({**change, **page.fields("reason")})
    _, is_new = corrections.correct(page.store, caller, trial, site, patient.patient_id, request)
    if not is_new:
        raise Conflict(if_unchanged)
    return page.go(_record_path(page), "saved")


def _typed(page: WebPage, name: str) -> str:
    response, text = page.trial().protocol.response, page.form.get(name, "")
    return text if response and response.is_binary else number(text)


def _event(page: WebPage, name: str) -> bool | None:
    return {"yes": True, "no": False}.get(page.form.get(name, ""))


@router.get(SITE)
def list_patients(
    trial: str,
    site: str,
    _: AtSite,
    page: ThePage,
    q: str = "",
    due: bool = False,
    before: After = 0,
) -> Response:
    window = Window.latest(before, _PAGE_SIZE)
    found = listings.site_patients(page.store, trial, site, window, q, due)
    page.form = {"q": q, "due": "on" if due else ""}
    with reading(page.store, trial) as stored:
        waiting = transfers.at_site(stored, site)
    return page.render("patients", found=found, transfers=waiting)


@router.form(PATIENT)
def show_patient(site: str, caller: AtSite, page: ThePage, patient: TheRecord) -> Response:
    if page.is_post:
        with page.attempt(), page.changing() as locked:
            value, event = _typed(page, "value"), _event(page, "event")
            request = ResponseRequest(value=value, visit=page.form.get("visit"), event=event)
            responses.record(locked, caller, site, patient.patient_id, request)
            return page.go(page.path, "saved")
    return page.render("patient", patient=patient)


@router.get(f"{PATIENT}/allocation")
def show_allocation(_: AtSite, page: ThePage, patient: TheRecord) -> Response:
    return page.render("allocation", patient=patient)


@router.form(f"{PATIENT}/correct")
def correct(
    caller: AtSite, page: ThePage, patient: TheRecord, visit: str | None = None
) -> Response:
    """The covariates or, given `visit`, one response."""
    recorded = {each.visit or "": each.value for each in patient.responses}
    back = _record_path(page)
    if visit is not None and visit not in recorded:
        return page.go(back)
    if page.is_post:
        with page.attempt():
            change: dict[str, object] = {"covariates": typed_covariates(page)}
            if visit is not None:
                is_choice = isinstance(recorded[visit], str)  # A choice cannot be cleared.
                if page.form.get("retract") and page.fields("response.value") and not is_choice:
                    raise invalid("response.value", "must be left empty to take the response back")
                typed = _typed(page, "response.value")
                value = None if page.form.get("retract") else typed
                change = {
                    "response": {
                        "visit": visit or None,
                        "value": value,
                        "event": _event(page, "response.event"),
                    }
                }
            change["outside_range"] = bool(page.form.get("outside_range"))
            if_unchanged = "The record already has these values, so nothing was changed."
            return _correct(page, caller, patient, change, if_unchanged)
    else:
        fill_covariates(page, patient.current_covariates)
    return page.render("correct", patient=patient, visit=visit, recorded=recorded, back=back)


# Putting right who a patient is, whether they were eligible, and where they are cared for.


@router.form(f"{PATIENT}/id")
def correct_id(caller: AtSite, page: ThePage, patient: TheRecord) -> Response:
    if page.is_post:
        with page.attempt():
            if not page.fields("patient_id"):
                raise invalid("patient_id", "is required")
            return _correct(page, caller, patient, page.fields("patient_id"))
    return page.render("correct_id", patient=patient, back=_record_path(page))


@router.form(f"{PATIENT}/eligibility")
def correct_answers(trial: str, caller: AtSite, page: ThePage, patient: TheRecord) -> Response:
    view = page.trial()
    # As they were worded at enrolment, and then any that have been added.
    asked = amendments.questions_at(page.store, trial, patient.history[0].data["protocol_version"])
    questions = {each.id: each for each in asked if each.id in patient.eligibility}
    questions |= {each.id: each for each in view.protocol.eligibility if each.id not in questions}
    if page.is_post:
        with page.attempt():
            typed = page.fields(*(f"eligibility.{name}" for name in questions))
            if not typed:
                raise invalid("", "Answer at least one question.")
            answers = {name.partition(".")[2]: text for name, text in typed.items()}
            return _correct(page, caller, patient, {"eligibility": answers})
    else:
        for name, question in questions.items():
            is_unmet = f"eligibility.{name}" in patient.ineligible_for
            if is_unmet or name in patient.eligibility:
                page.form[f"eligibility.{name}"] = yes_or_no(question.expect != is_unmet)
    context = {"patient": patient, "questions": questions.values(), "back": _record_path(page)}
    return page.render("correct_answers", **context)


@router.form(f"{PATIENT}/transfer")
def transfer(trial: str, site: str, caller: AtSite, page: ThePage, patient: TheRecord) -> Response:
    back = _record_path(page)
    if page.is_post and "change" not in page.form:
        with page.attempt():
            request = OfferRequest.model_validate(page.fields("site", "reason"))
            with page.changing() as locked, page.unless_confirmed(locked):
                offer, _ = transfers.offer(locked, caller, site, patient.patient_id, request)
            other = offer.to_site_name
            explanation = (
                f"{other} will be asked to take over their record, kits and emergency unblinding. "
                "Until it accepts, the patient stays in your care, and you can cancel.\n"
                "Once it accepts, you no longer see the patient, and only it can send them back."
            )
            title = f"Transfer patient {patient.patient_id} to {other}?"
            question = Question(title, explanation, "Ask them to accept")
            return page.review(question, back, warning=offer.warning) or page.go(back, "offered")
    with reading(page.store, trial) as stored:
        places = transfers.at_site(stored, site).destinations
    names = Counter(each.name for each in places)
    options = [(p.id, p.name if names[p.name] == 1 else f"{p.name} ({p.id})") for p in places]
    return page.render("transfer", patient=patient, back=back, options=options)


@router.form(f"{SITE}/transfers")
def answer_transfer(
    trial: str, site: str, caller: AtSite, page: ThePage, offer: str = ""
) -> Response:
    """The transfers that are waiting or, given `offer`, the form that answers one."""
    if page.is_post:
        with page.attempt(), page.changing() as locked:
            reason, answer = page.reason(), page.form.get("answer")
            if answer == "accepted":
                request = Acceptance.model_validate(page.fields("patient_id", "reason"))
                transfers.accept(locked, caller, site, offer, request)
            elif answer in _OFFER_ENDINGS:
                transfers.end(locked, caller, site, offer, _OFFER_ENDINGS[answer], reason)
            else:
                raise required("answer", "choose one")
            return page.go(f"/trials/{trial}/sites/{site}", answer)
    with reading(page.store, trial) as stored:
        waiting = transfers.at_site(stored, site)
    chosen = next((e for e in (*waiting.incoming, *waiting.outgoing) if e.id == offer), None)
    return page.render("transfers", transfers=waiting, offer=chosen)


# This and `unblind` come before `act_on_patient`, whose path would match theirs.
@router.form(f"{PATIENT}/actions/withdraw")
def withdraw(trial: str, site: str, caller: AtSite, page: ThePage, patient: TheRecord) -> Response:
    if page.is_post:
        with page.attempt():
            if page.form.get("scope") not in SCOPES_IN_WORDS:
                page.form.pop("scope", None)
                raise required("scope", "choose one")
        with page.attempt():
            request = WithdrawalRequest.model_validate(page.fields("scope", "date", "reason"))
            if not page.errors:
                with page.changing() as locked:
                    withdrawals.withdraw(locked, caller, site, patient.patient_id, request)
                return page.go(_record_path(page), "withdrawn")
    else:
        with reading(page.store, trial) as stored:
            page.form["date"] = str(stock.day_at(stored, site, stock.now(stored)))
        if patient.withdrawal:
            page.form |= patient.withdrawal.model_dump(mode="json", exclude_none=True)
    return page.render("withdraw", patient=patient, back=_record_path(page))


@router.form(f"{PATIENT}/actions/unblind", WITH_CONTACTS)
def unblind(trial: str, site: str, sequence: Sequence, caller: AtSite, page: ThePage) -> Response:
    """In an emergency. It asks again who is at the keyboard."""
    name = listings.patient_id_at(page.store, trial, site, sequence)
    return unblind_page(page, caller, site, name, _record_path(page))


def unblind_page(page: WebPage, caller: Caller, site: str, name: str, back: str) -> Response:
    if sign_in.wants_sign_on(page):
        return sign_in.leave_for_provider(page, "confirm", page.path)
    if page.is_post:
        with page.attempt():
            reason = page.reason()
            sign_in.demand_proof(page)
            with page.changing() as locked:
                found = unblinding.unblind(locked, caller, site, name, reason)
            return page.render("unblinded", found=found, back=back)
    with reading(page.store, page.trial().id) as stored:
        context = {
            "site_name": site_name(stored, site),
            "permission": safeguards.permission(stored, caller, site),
            "other_ways": safeguards.other_ways(stored, site),
            "contacts": contacts.read(stored).contacts,
        }
    return page.render("unblind", name=name, back=back, ways=sign_in.ways_to_prove(page), **context)


@router.form(f"{PATIENT}/actions/{{action}}")
def act_on_patient(
    trial: str,
    site: str,
    sequence: Sequence,
    action: Literal["reinstate", "void"],
    caller: AtSite,
    page: ThePage,
) -> Response:
    name = listings.patient_id_at(page.store, trial, site, sequence)
    questions = {
        "reinstate": Question(
            f"Reinstate patient {name}",
            "For a withdrawal that was a slip, or a patient who has consented again. They are "
            "treated and followed up as before, with the same allocation and responses.",
            "Reinstate",
        ),
        "void": Question(
            f"Void patient {name}",
            "Only for a patient randomized in error. It cannot be undone, and this id can never be "
            "enrolled again. To put a value right, correct it instead.",
            "Void this patient",
            is_grave=True,
        ),
    }

    def act(reason: str) -> object:
        if action == "void":
            return corrections.void(page.store, caller, trial, site, name, reason)
        with page.changing() as locked:
            return withdrawals.reinstate(locked, caller, site, name, reason)

    done = "saved" if action == "void" else "reinstated"
    return page.ask(questions[action], _record_path(page), act, done)


# The pharmacy: its worklist, and the look-up of a code.


@router.form(f"{SITE}/pharmacy")
def show_pharmacy(
    trial: str,
    site: str,
    caller: Pharmacist,
    page: ThePage,
    q: str = "",
    everyone: bool = False,
    before: After = 0,
) -> Response:
    view = page.trial()
    if page.is_post:
        with page.attempt():
            try:
                with page.changing() as locked:
                    found = unblinding.resolve_code(locked, caller, site, page.form.get("code", ""))
            except NotFound:
                raise invalid("code", "is not a code of this site; check each character") from None
            return page.render("code_found", found=found)
    needs_look_ups = view.blinding == "blinded" and not view.protocol.kits
    only_waiting = needs_look_ups and not everyone and not q.strip()
    with reading(page.store, trial) as now:
        listed = listings.worklist(now, site, Window.latest(before, _PAGE_SIZE), q, only_waiting)
        waiting = listings.count_waiting(now, site)
        latest = unfit.latest_kits(now, [each.kits for each in listed.items])
        to_call = contacts.read(now).contacts if page.errors else []
    page.form["q"] = q
    context = {"needs_look_ups": needs_look_ups, "only_waiting": only_waiting, "waiting": waiting}
    return page.render("pharmacy", listed=listed, latest=latest, contacts=to_call, **context)
