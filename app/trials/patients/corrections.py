"""Puts mistakes right. Each change keeps the earlier value, and none alters an allocation."""

from collections.abc import Mapping
from datetime import date

from app.access.roles import Caller
from app.events.patients import (
    CovariatesCorrected,
    EligibilityCorrected,
    PatientVoided,
    ResponseCorrected,
)
from app.protocol import eligibility
from app.protocol.fields import InvalidInput, Mistake, invalid
from app.protocol.protocol import SITE
from app.storage.store import Store
from app.trials.errors import WrongStatus
from app.trials.notices import wording
from app.trials.patients import cached_statistics, identity
from app.trials.patients import repository as patients
from app.trials.patients.cached_statistics import Rebuild
from app.trials.patients.repository import Patient, PatientStatus
from app.trials.patients.schemas import CorrectedResponse, Correction, PatientView
from app.trials.trial import (
    LockedTrial,
    changing,
    reading,
)


def correct(
    store: Store, caller: Caller, trial_id: str, site_id: str, patient_id: str, request: Correction
) -> tuple[PatientView, bool]:
    """The patient as corrected, and whether that changed anything."""
    is_of_history = request.covariates or request.response
    rebuild = _begin_rebuild(store, trial_id, site_id, patient_id) if is_of_history else None
    with changing(store, trial_id) as trial:
        new_id, reason = request.patient_id, request.reason
        repeat = identity.already_corrected(trial, site_id, patient_id, new_id) if new_id else None
        before = repeat or patients.get(trial, site_id, patient_id)
        before.refuse_if_void()
        before.refuse_if_data_withdrawn()
        patient = _correct_covariates(trial, caller, before, request)
        if request.response:
            patient = _correct_response(trial, caller, patient, request.response, request)
        if patient != before:
            cached_statistics.refresh(trial, patient.site_id, rebuild)
        patient = _correct_answers(trial, caller, patient, request.eligibility, reason)
        if new_id:
            patient = identity.correct_id(trial, caller, patient, new_id, reason)
        return PatientView.of(trial, patient), patient != before


def void(
    store: Store, caller: Caller, trial_id: str, site_id: str, patient_id: str, reason: str
) -> PatientView:
    """Take a patient out of balancing and capacity. Their id and sequence number stay used."""
    rebuild = _begin_rebuild(store, trial_id, site_id, patient_id)
    with changing(store, trial_id) as trial:
        patient = patients.get(trial, site_id, patient_id)
        if patient.status != PatientStatus.VOID:
            event = trial.emit(caller, PatientVoided(**patient.reference), reason)
            trial.notify(wording.voided(trial, patient, event))
            patient = patients.save(trial, patient, status=PatientStatus.VOID, transfer_offer=None)
            origin = patient.site_id
            trial.update_site(origin, enrolled=trial.site_state(origin).enrolled - 1)
            cached_statistics.refresh(trial, patient.site_id, rebuild)
        return PatientView.of(trial, patient)


def _begin_rebuild(store: Store, trial_id: str, site_id: str, patient_id: str) -> Rebuild | None:
    with reading(store, trial_id) as trial:
        patient = patients.find(trial, site_id, patient_id)
        return Rebuild(trial, patient.site_id) if patient else None


def _correct_covariates(
    trial: LockedTrial, caller: Caller, patient: Patient, request: Correction
) -> Patient:
    covariates = trial.protocol.covariates
    values = eligibility.read_corrected(
        covariates, patient.covariates, request.covariates, outside_range=request.outside_range
    )
    if trial.protocol.site_is_covariate and values[SITE] != patient.site_id:
        raise invalid(f"covariates.{SITE}", f"must be '{patient.site_id}' here, or be left out")
    after = {name: value for name, value in values.items() if value != patient.covariates[name]}
    if not after:
        return patient
    before = {name: patient.covariates[name] for name in after}
    is_outside = bool(after.keys() & eligibility.outside_limits(covariates, values))
    event = CovariatesCorrected(
        **patient.reference, before=before, after=after, outside_range=is_outside
    )
    trial.emit(caller, event, request.reason)
    return patients.save(trial, patient, covariates=values)


def _correct_response(
    trial: LockedTrial,
    caller: Caller,
    patient: Patient,
    sent: CorrectedResponse,
    request: Correction,
) -> Patient:
    response = trial.protocol.recorded_response("response")
    visit = response.read_visit("response.visit", sent.visit)
    is_outside, typed = False, ("response.value", sent.value, sent.event)
    try:
        after = None if sent.value is None else response.read_value(*typed)
    except InvalidInput:
        if not request.outside_range:
            raise
        after = eligibility.without_limits(response).read_value(*typed)
        is_outside = True
    responses = dict(patient.responses)
    before = responses.pop(visit or "", None)
    if before == after:
        return patient
    if before is None:
        message = "has not been recorded, so there is nothing to correct; record it as a response"
        raise WrongStatus(mistakes=[Mistake("response", message)])
    if (
        after is not None
        and response.is_time_to_event
        and response.days(after) > response.days(before)
    ):
        _refuse_if_after_follow_up(patient, response.days(after))
    if after is not None:
        responses = {**patient.responses, visit or "": after}
    event = ResponseCorrected(
        **patient.reference, visit=visit, before=before, after=after, outside_range=is_outside
    )
    trial.emit(caller, event, request.reason)
    return patients.save(trial, patient, responses=responses)


def _refuse_if_after_follow_up(patient: Patient, days: float) -> None:
    """What happened before a withdrawal may still be put right. A day is allowed for time zones."""
    ended = patient.withdrawal and patient.withdrawal["date"]
    if ended and days > (date.fromisoformat(ended) - patient.allocated_at.date()).days + 1:
        patient.refuse_unless_followed()


def _correct_answers(
    trial: LockedTrial, caller: Caller, patient: Patient, sent: Mapping[str, object], reason: str
) -> Patient:
    """A patient who is found ineligible stays in the trial, flagged."""
    before = patient.unmet or []
    unmet = eligibility.unmet_after(
        trial.protocol.eligibility, patient.eligibility or {}, before, sent
    )
    if unmet == before:
        return patient
    answers = {name: eligibility.read_answer(value) for name, value in sent.items()}
    event = EligibilityCorrected(**patient.reference, eligibility=answers, unmet=unmet)
    trial.emit(caller, event, reason)
    return patients.save(trial, patient, unmet=unmet or None)
