"""Puts mistakes right. Each change keeps the earlier value, and none alters an allocation."""

from collections.abc import Mapping

from app.access.roles import Caller
from app.audit.events import EventType
from app.protocol.fields import Mistake
from app.storage.store import Store
from app.trials import sites
from app.trials.errors import WrongStatus
from app.trials.patients import cached_statistics
from app.trials.patients import queries as patients
from app.trials.patients.queries import Patient, PatientStatus
from app.trials.patients.requests import CorrectedResponse, Correction
from app.trials.patients.views import PatientView
from app.trials.trial import Trial, changing


def correct(
    store: Store, caller: Caller, trial_id: str, site_id: str, patient_id: str, request: Correction
) -> tuple[PatientView, bool]:
    """The patient as corrected, and whether that changed anything."""
    with changing(store, trial_id) as trial:
        before = patients.get(trial, site_id, patient_id)
        before.refuse_if_void()
        patient = _correct_covariates(trial, caller, before, request.covariates, request.reason)
        if request.response:
            patient = _correct_response(trial, caller, patient, request.response, request.reason)
        if patient != before:
            cached_statistics.refresh(trial, site_id)
        return PatientView.of(trial, patient), patient != before


def void(
    store: Store, caller: Caller, trial_id: str, site_id: str, patient_id: str, reason: str
) -> PatientView:
    """Take a patient out of balancing and capacity. Their id and sequence number stay used."""
    with changing(store, trial_id) as trial:
        patient = patients.get(trial, site_id, patient_id)
        if patient.status != PatientStatus.VOID:
            trial.record(caller, EventType.PATIENT_VOIDED, patient.reference, reason)
            patient = patients.save(trial, patient, status=PatientStatus.VOID)
            sites.save(trial, site_id, enrolled=sites.state(trial, site_id).enrolled - 1)
            cached_statistics.refresh(trial, site_id)
        return PatientView.of(trial, patient)


def withdraw(
    store: Store, caller: Caller, trial_id: str, site_id: str, patient_id: str, reason: str
) -> PatientView:
    """Note that a patient has left. They still count in the design, and toward capacity."""
    with changing(store, trial_id) as trial:
        patient = patients.get(trial, site_id, patient_id)
        patient.refuse_if_void()
        if patient.status != PatientStatus.WITHDRAWN:
            trial.record(caller, EventType.PATIENT_WITHDRAWN, patient.reference, reason)
            patient = patients.save(trial, patient, status=PatientStatus.WITHDRAWN)
        return PatientView.of(trial, patient)


def _correct_covariates(
    trial: Trial, caller: Caller, patient: Patient, sent: Mapping[str, object], reason: str
) -> Patient:
    values = trial.protocol.read_covariates(patient.site_id, {**patient.covariates, **sent})
    after = {name: value for name, value in values.items() if value != patient.covariates[name]}
    if not after:
        return patient
    before = {name: patient.covariates[name] for name in after}
    data = {**patient.reference, "before": before, "after": after}
    trial.record(caller, EventType.COVARIATES_CORRECTED, data, reason)
    return patients.save(trial, patient, covariates=values)


def _correct_response(
    trial: Trial, caller: Caller, patient: Patient, sent: CorrectedResponse, reason: str
) -> Patient:
    response = trial.protocol.recorded_response("response")
    visit = response.read_visit("response.visit", sent.visit)
    after = None if sent.value is None else response.read_value("response.value", sent.value)
    responses = dict(patient.responses)
    before = responses.pop(visit or "", None)
    if before == after:
        return patient
    if before is None:
        message = "has not been recorded, so there is nothing to correct; record it as a response"
        raise WrongStatus(mistakes=[Mistake("response", message)])
    if after is not None:
        responses = {**patient.responses, visit or "": after}
    data = {**patient.reference, "visit": visit, "before": before, "after": after}
    trial.record(caller, EventType.RESPONSE_CORRECTED, data, reason)
    return patients.save(trial, patient, responses=responses)
