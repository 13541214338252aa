"""Who a patient is: which ids are free, likely duplicates, corrected ids and transfers."""

import re

from sqlalchemy import bindparam, func, select, union_all
from sqlalchemy.dialects.postgresql import insert

from app.access.roles import Caller
from app.audit import chain
from app.events.patients import PatientIdCorrected, PatientTransferred
from app.http.problems import NotFound
from app.protocol.eligibility import are_alike
from app.protocol.fields import Mistake, fold, invalid
from app.protocol.protocol import SITE
from app.protocol.status import Status
from app.protocol.variables import Value
from app.storage.tables import patient_aliases
from app.storage.tables import patients as patients_table
from app.trials.errors import IdTaken, WrongStatus
from app.trials.notices import wording
from app.trials.patients import repository as patients
from app.trials.patients.repository import FIRST_ARRIVAL, Patient, PatientStatus
from app.trials.patients.schemas import Transfer, Transferred
from app.trials.trial import LockedTrial, Trial

# Every id that a patient of the trial has had, with its site and their allocation's event.
_IDS = union_all(
    *(
        select(table.c.key, table.c.site_id, table.c.event).where(
            table.c.trial_id == bindparam("trial")
        )
        for table in (patients_table, patient_aliases)
    )
).subquery()
USED_AT_ANY_SITE = select(_IDS.c.key).where(_IDS.c.key == bindparam("patient")).exists()
_MOST_WARNINGS = 5

RESERVED = "is reserved: it was a patient's id here, before a correction or a transfer"
USED_ELSEWHERE = "is in use at another site, and ids are unique in this trial"


def taken(cause: str) -> IdTaken:
    return IdTaken(mistakes=[Mistake("patient_id", cause)])


def refuse_misfit(trial: Trial, patient_id: str) -> None:
    if cause := trial.protocol.patient_ids.misfit(patient_id):
        raise invalid("patient_id", cause)


def in_use(trial: Trial, site_id: str) -> dict[str, str]:
    """Each id that a new patient of the site cannot have, by `fold`, and why."""
    query = select(_IDS.c.key, _IDS.c.site_id).order_by(_IDS.c.site_id == site_id)
    if trial.protocol.patient_ids.unique == "site":
        query = query.where(_IDS.c.site_id == site_id)
    here = "is, or was, the id of another of this site's patients"
    rows = trial.db.execute(query, {"trial": trial.id})
    return {key: here if site == site_id else USED_ELSEWHERE for key, site in rows}


def count_shared(trial: Trial) -> int:
    """How many ids more than one patient has had."""
    shared = select(_IDS.c.key).group_by(_IDS.c.key).having(func.count(_IDS.c.event.distinct()) > 1)
    query = select(func.count()).select_from(shared.subquery())
    return trial.db.execute(query, {"trial": trial.id}).scalar_one()


def likely_duplicates(
    trial: Trial, site_id: str, patient_id: str, covariates: dict[str, Value]
) -> list[str]:
    """Warnings. One about another site says no more than that there is a likeness."""
    letters = re.findall(r"[^\W_0]", fold(patient_id))
    rough = "[^a-z1-9]*".join(["^", *letters, "$"])
    query = select(_IDS.c.key, _IDS.c.event).where(_IDS.c.key.regexp_match(rough))
    rows = trial.db.execute(query, {"trial": trial.id})
    events = {event for key, event in rows if are_alike(key, patient_id)}
    found = patients.in_order(trial, patients_table.c.event.in_(events)) if events else []
    names = [n for n in covariates if n != SITE or not trial.protocol.site_is_covariate]

    warnings, is_elsewhere = [], False
    for patient in (patient for patient in found if patient.status != PatientStatus.VOID):
        is_same = bool(names) and any(
            all(values[name] == covariates[name] for name in names)
            for values in (patient.covariates, patient.randomized_covariates)
        )
        if patient.current_site == site_id:
            same = " and the same values" if is_same else ""
            warnings.append(
                f"This may be a duplicate: patient '{patient.current_id}' here has a like id{same}."
            )
        else:  # Where each site numbers its own patients, a like id alone means nothing.
            is_elsewhere |= is_same or trial.protocol.patient_ids.unique == "trial"
    elsewhere = (
        "This may be a duplicate of a patient at another site. Ask the patient whether they have "
        "joined this trial before."
    )
    return warnings[:_MOST_WARNINGS] + ([elsewhere] if is_elsewhere else [])


def correct_id(
    trial: LockedTrial, caller: Caller, patient: Patient, new: str, reason: str
) -> Patient:
    """The earlier id stays reserved."""
    if new == patient.current_id:
        return patient
    refuse_misfit(trial, new)
    _claim(trial, patient, patient.current_site, new)
    event = PatientIdCorrected(**patient.reference, before=patient.current_id, after=new)
    trial.emit(caller, event, reason)
    return patients.save(trial, patient, corrected_id=new)


def already_corrected(trial: Trial, site_id: str, old: str, new: str) -> Patient | None:
    """For a correction that is sent again, to the id that it did away with."""
    patient = patients.holder(trial, site_id, old)
    return patient if patient and patient.is_known_as(site_id, new) else None


def transfer(
    trial: LockedTrial, caller: Caller, site_id: str, patient_id: str, request: Transfer
) -> Transferred:
    """Hand a patient's care to another site. They go on counting where they were randomized."""
    patient = patients.holder(trial, site_id, patient_id)
    if patient is None or not patient.is_known_as(site_id, patient_id):
        is_repeat = patient and patient.is_known_as(request.site, request.patient_id or patient_id)
        if patient is None or not is_repeat or request.site == site_id:
            raise NotFound("patient")
        return Transferred.of(patient)
    patient.refuse_if_void()
    if request.site == site_id or trial.protocol.site(request.site) is None:
        raise invalid(
            "site",
            "must be the id of another of the trial's sites, not its name; ask that site",
        )
    if trial.site_state(request.site).status == Status.CLOSED:
        raise WrongStatus(mistakes=[Mistake("site", "is closed, and takes no patients")])

    event = PatientTransferred(**patient.reference, to_site=request.site)
    if request.patient_id not in (None, patient.current_id):
        refuse_misfit(trial, request.patient_id)
        event.before, event.after = patient.current_id, request.patient_id
    _claim(trial, patient, request.site, event.after or patient.current_id)
    trial.emit(caller, event, request.reason)
    moved_to = None if request.site == patient.site_id else request.site
    arrival = moved_to and _latest_arrival(trial, moved_to)
    corrected_id = event.after or patient.corrected_id
    patient = patients.save(
        trial, patient, moved_to=moved_to, arrival=arrival, corrected_id=corrected_id
    )
    trial.notify(wording.transferred(trial, patient, event))
    return Transferred.of(patient)


def _latest_arrival(trial: Trial, site_id: str) -> int:
    """Counted from the events, so that a number is not used again after someone has left."""
    moves = chain.find(trial.db, trial.id, PatientTransferred)
    return FIRST_ARRIVAL - 1 + sum(move.to_site == site_id for move in moves)


def _claim(trial: Trial, patient: Patient, site_id: str, patient_id: str) -> None:
    key = fold(patient_id)
    others = select(_IDS.c.site_id).where(_IDS.c.key == key, _IDS.c.event != patient.event)
    held_at = set(trial.db.scalars(others, {"trial": trial.id}))
    if site_id in held_at:
        raise taken(f"is, or was, the id of another patient at {site_id}; give a different one")
    if held_at and trial.protocol.patient_ids.unique == "trial":
        raise taken(USED_ELSEWHERE)
    if (site_id, key) != (patient.site_id, patient.key):
        row = {"trial_id": trial.id, "key": key, "site_id": site_id, "event": patient.event}
        trial.db.execute(insert(patient_aliases).values(row).on_conflict_do_nothing())
