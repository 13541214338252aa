"""Allocated patients, as the current table holds them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from enum import StrEnum
from typing import Any

from sqlalchemy import ColumnElement, bindparam, select, update
from sqlalchemy.dialects.postgresql import insert

from app.api.problems import NotFound
from app.engine.randomizer import Subject
from app.protocol.fields import fold
from app.protocol.variables import Value
from app.storage.tables import patients
from app.trials.errors import PatientVoid
from app.trials.trial import Trial

_THE_PATIENT = (
    (patients.c.trial_id == bindparam("trial"))
    & (patients.c.site_id == bindparam("site"))
    & (patients.c.key == bindparam("patient"))
)
ONE = select(patients).where(_THE_PATIENT)
_UPDATE = update(patients).where(_THE_PATIENT)


class PatientStatus(StrEnum):
    ENROLLED = "enrolled"
    WITHDRAWN = "withdrawn"
    VOID = "void"


@dataclass(frozen=True)
class Patient:
    """The columns of `patients`, in order."""

    trial_id: str
    site_id: str
    key: str
    patient_id: str
    sequence: int
    event: int
    receipt: str
    allocated_at: datetime
    protocol_version: int
    randomized_covariates: dict[str, Value]
    arm: str
    code: str | None
    basis: str
    target: dict[str, float] | None
    probabilities: dict[str, float] | None
    draw: float | None
    stratum: dict[str, str] | None
    status: str
    covariates: dict[str, Value]
    responses: dict[str, Value]
    unblinded: bool
    slot: int | None = None

    @property
    def subject(self) -> Subject:
        return Subject(
            self.covariates,
            self.arm,
            self.draw,
            self.responses,
            self.slot,
            self.protocol_version,
            self.randomized_covariates,
            is_void=self.status == PatientStatus.VOID,
        )

    def refuse_if_void(self) -> None:
        if self.status == PatientStatus.VOID:
            raise PatientVoid(
                f"Patient '{self.patient_id}' was voided. Their record takes no more changes, "
                "and their id cannot be randomized again."
            )

    @property
    def reference(self) -> dict[str, Any]:
        """How an event names this patient."""
        return {"site": self.site_id, "patient_id": self.patient_id, "sequence": self.sequence}


def find(trial: Trial, site_id: str, patient_id: str) -> Patient | None:
    """`P001` and ` p001 ` are one patient. Each site has its own ids."""
    trial.site(site_id)
    if "\0" in patient_id:
        return None
    wanted = {"trial": trial.id, "site": site_id, "patient": fold(patient_id)}
    row = trial.db.execute(ONE, wanted).one_or_none()
    return Patient(*row) if row else None


def get(trial: Trial, site_id: str, patient_id: str) -> Patient:
    if patient := find(trial, site_id, patient_id):
        return patient
    raise NotFound("patient")


def with_code(trial: Trial, code: str) -> Patient | None:
    return next(iter(in_order(trial, patients.c.code == code)), None)


def codes_in_use(trial: Trial) -> set[str]:
    return set(trial.db.scalars(select(patients.c.code).where(patients.c.trial_id == trial.id)))


def at_site(trial: Trial, site_id: str) -> dict[str, Patient]:
    """By `fold` of their ids."""
    return {patient.key: patient for patient in in_order(trial, patients.c.site_id == site_id)}


def add(trial: Trial, *new: Patient) -> None:
    trial.db.execute(insert(patients), [vars(patient) for patient in new])


def save_responses(trial: Trial, changed: Iterable[Patient]) -> None:
    """An upsert always goes by the primary key. Just after an import, the planner's statistics
    are out of date, and an update would scan the whole site for each patient.
    """
    new = insert(patients)
    upsert = new.on_conflict_do_update(
        patients.primary_key, set_={"responses": new.excluded.responses}
    )
    trial.db.execute(upsert, [vars(patient) for patient in changed])


def save(trial: Trial, patient: Patient, **columns: Any) -> Patient:
    wanted = {"trial": trial.id, "site": patient.site_id, "patient": patient.key}
    trial.db.execute(_UPDATE, {**wanted, **columns})
    return replace(patient, **columns)


def in_order(
    trial: Trial, *conditions: ColumnElement[bool], limit: int | None = None, reverse: bool = False
) -> list[Patient]:
    """The trial's patients who meet the conditions, in order of allocation."""
    query = select(patients).where(patients.c.trial_id == trial.id, *conditions)
    order = patients.c.event.desc() if reverse else patients.c.event.asc()
    return [Patient(*row) for row in trial.db.execute(query.order_by(order).limit(limit))]


def stream(trial: Trial) -> Iterator[Patient]:
    """Every patient, a page in memory at a time."""
    after = 0
    while page := in_order(trial, patients.c.event > after, limit=2_000):
        yield from page
        after = page[-1].event


def counted(trial: Trial) -> list[Patient]:
    """Everyone in the design: all but the void."""
    return in_order(trial, patients.c.status != PatientStatus.VOID)
