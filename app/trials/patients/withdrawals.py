"""Withdrawal and reinstatement. Either way a patient counts in the design, and toward capacity."""

from datetime import date

from sqlalchemy import delete

from app.access.roles import Caller
from app.events.patients import PatientReinstated, PatientWithdrawn, after_withdrawal
from app.protocol.fields import invalid
from app.storage.tables import redcap_differences
from app.trials.kits import dosing, stock
from app.trials.patients import cached_statistics
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient, PatientStatus
from app.trials.patients.schemas import PatientView, WithdrawalRequest
from app.trials.trial import LockedTrial


def withdraw(
    trial: LockedTrial, caller: Caller, site_id: str, patient_id: str, request: WithdrawalRequest
) -> PatientView:
    """For one who is withdrawn already, it changes the scope or the date, if either is given."""
    patient = patients.get(trial, site_id, patient_id)
    patient.refuse_if_void()
    earlier_scope = patient.withdrawn_from
    earlier_day = patient.withdrawal["date"] if patient.withdrawal else None
    scope, day = request.scope.value if request.scope else earlier_scope, earlier_day
    if request.date or scope != earlier_scope:
        day = _checked_day(trial, patient, request.date).isoformat()
    if patient.status == PatientStatus.WITHDRAWN and (scope, day) == (earlier_scope, earlier_day):
        return PatientView.of(trial, patient)

    event = PatientWithdrawn(**patient.reference, scope=scope, withdrawn_on=day)
    trial.emit(caller, event, request.reason)
    patient = _save(trial, patient, PatientStatus.WITHDRAWN, scope, day)
    if not patient.is_followed:  # A difference holds a value that was read from REDCap.
        theirs = delete(redcap_differences).filter_by(trial_id=trial.id, event=patient.event)
        trial.db.execute(theirs.filter_by(kind="changed"))
    return PatientView.of(trial, patient)


def reinstate(
    trial: LockedTrial, caller: Caller, site_id: str, patient_id: str, reason: str
) -> PatientView:
    """Any responses that were set aside come back. A repeat changes nothing."""
    patient = patients.get(trial, site_id, patient_id)
    patient.refuse_if_void()
    if patient.status == PatientStatus.WITHDRAWN:
        trial.emit(caller, PatientReinstated(**patient.reference), reason)
        patient = _save(trial, patient, PatientStatus.ENROLLED, None, None)
        # A stop on dosing that was made while they were away now applies to them.
        dosing.tell_of_stopped_kits(trial, trial.dosing_stops.arms, patient)
        dosing.record_unblindings(trial, caller)
    return PatientView.of(trial, patients.get(trial, site_id, patient_id))


def _checked_day(trial: LockedTrial, patient: Patient, day: date | None) -> date:
    today = stock.day_at(trial, patient.current_site, stock.now(trial))
    allocated_on = stock.day_at(trial, patient.current_site, patient.allocated_at)
    if day and day > today:
        raise invalid("date", f"must not be in the future; today is {today} at this site")
    if day and day < allocated_on:
        raise invalid("date", f"must not be before the patient's allocation, on {allocated_on}")
    return day or today


def _save(
    trial: LockedTrial, patient: Patient, status: PatientStatus, scope: str | None, day: str | None
) -> Patient:
    responses, terms = after_withdrawal(patient.responses, patient.withdrawal, scope, day)
    saved = patients.save(trial, patient, status=status, responses=responses, withdrawal=terms)
    if responses != patient.responses:
        cached_statistics.refresh(trial, patient.site_id, None)
    return saved
