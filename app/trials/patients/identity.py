"""Who a patient is: which ids are free, likely duplicates and corrected ids."""

import re

from sqlalchemy import bindparam, func, select, union_all
from sqlalchemy.dialects.postgresql import insert

from app.access.roles import Caller
from app.events.patients import PatientIdCorrected
from app.protocol.eligibility import are_alike
from app.protocol.fields import Mistake, fold, invalid
from app.protocol.protocol import SITE
from app.protocol.variables import Value
from app.storage.tables import patient_aliases
from app.storage.tables import patients as patients_table
from app.trials.errors import IdTaken
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient, PatientStatus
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


def refuse_misfit(trial: Trial, patient: Patient, site_id: str, patient_id: str) -> None:
    if cause := trial.protocol.id_misfit(patient_id, site_id, patient.site_id):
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
    refuse_misfit(trial, patient, patient.current_site, new)
    claim(trial, patient, patient.current_site, new)
    event = PatientIdCorrected(**patient.reference, before=patient.current_id, after=new)
    trial.emit(caller, event, reason)
    return patients.save(trial, patient, corrected_id=new)


def already_corrected(trial: Trial, site_id: str, old: str, new: str) -> Patient | None:
    """For a correction that is sent again, to the id that it did away with."""
    patient = patients.holder(trial, site_id, old)
    return patient if patient and patient.is_known_as(site_id, new) else None


def claim(trial: Trial, patient: Patient, site_id: str, patient_id: str) -> None:
    key = fold(patient_id)
    others = select(_IDS.c.site_id).where(_IDS.c.key == key, _IDS.c.event != patient.event)
    held_at = set(trial.db.scalars(others, {"trial": trial.id}))
    if site_id in held_at:
        name = trial.protocol.site_name(site_id)
        raise taken(f"is, or was, the id of another patient at {name}; give a different one")
    if held_at and trial.protocol.patient_ids.unique == "trial":
        raise taken(USED_ELSEWHERE)
    if (site_id, key) != (patient.site_id, patient.key):
        row = {"trial_id": trial.id, "key": key, "site_id": site_id, "event": patient.event}
        trial.db.execute(insert(patient_aliases).values(row).on_conflict_do_nothing())
