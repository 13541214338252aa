"""Reads and writes the table of allocated patients."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from enum import StrEnum
from typing import Any, Self

from sqlalchemy import ColumnElement, Connection, bindparam, func, select, text, update

from app.audit import chain
from app.engine.randomizer import Subject
from app.events.event import AnyEvent, Stamp, StoredEvent
from app.events.lifecycle import TrialStatusChanged
from app.events.patients import (
    MANUAL,
    NOT_FOLLOWED,
    OpenOffer,
    PatientAllocated,
    PatientReference,
    Scope,
    WithdrawalTerms,
)
from app.events.recovery import DatabaseRestored, RecoveryCompleted, RecoveryWindow
from app.http.problems import NotFound
from app.protocol.fields import fold
from app.protocol.variables import Value
from app.storage.tables import events, patient_aliases, patients
from app.trials.errors import ConsentWithdrawn, PatientVoid
from app.trials.trial import Trial

_THE_PATIENT = (
    (patients.c.trial_id == bindparam("trial"))
    & (patients.c.site_id == bindparam("site"))
    & (patients.c.key == bindparam("patient"))
)
_THE_ALIAS = (
    (patient_aliases.c.trial_id == bindparam("trial"))
    & (patient_aliases.c.site_id == bindparam("site"))
    & (patient_aliases.c.key == bindparam("patient"))
)
# The allocation's event, of the patient who has or once had this id at this site.
HOLDER = func.coalesce(
    select(patients.c.event).where(_THE_PATIENT).correlate(None).scalar_subquery(),
    select(patient_aliases.c.event).where(_THE_ALIAS).scalar_subquery(),
)
_ONE = select(patients).where(patients.c.trial_id == bindparam("trial"), patients.c.event == HOLDER)
# A site lists its own patients by sequence number, and those who moved to it from here on.
FIRST_ARRIVAL = 1_000_000_001
_UPDATE = update(patients).where(_THE_PATIENT)
_SAVE_RESPONSES = text("""
    UPDATE patients SET responses = pair -> 1
    FROM json_array_elements(CAST(:changes AS json)) AS pair
    WHERE trial_id = :trial AND event = (pair ->> 0)::bigint
""")


class PatientStatus(StrEnum):
    ENROLLED = "enrolled"
    WITHDRAWN = "withdrawn"
    VOID = "void"


# Those whose responses are still expected. A withdrawal with no scope expects none.
AWAITS_RESPONSES = (patients.c.status == PatientStatus.ENROLLED.value) | (
    (patients.c.status == PatientStatus.WITHDRAWN.value)
    & (patients.c.withdrawal["scope"].as_string() == Scope.TREATMENT.value)
)
_SUBJECTS = select(
    *patients.c["event", "covariates", "arm", "draw", "responses", "slot", "protocol_version"],
    patients.c.randomized_covariates,
    patients.c.status == PatientStatus.VOID,
    *patients.c["unavailable_arms", "target", "basis", "imported_stage"],
)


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
    eligibility: dict[str, bool] | None = None
    unmet: list[str] | None = None
    kits: list[str] | None = None
    corrected_id: str | None = None
    moved_to: str | None = None
    arrival: int | None = None
    imported_stage: str | None = None
    visits: list[str] | None = None
    more_kits: list[str] | None = None
    unavailable_arms: list[str] | None = None
    withdrawal: WithdrawalTerms | None = None
    transfer_offer: OpenOffer | None = None

    @classmethod
    def allocated(cls, made: PatientAllocated, stamp: Stamp) -> Self:
        return cls(
            trial_id=stamp.chain,
            site_id=made.site,
            key=fold(made.patient_id),
            patient_id=made.patient_id,
            sequence=made.sequence,
            event=stamp.number,
            receipt=stamp.hash,
            allocated_at=datetime.fromisoformat(made.allocated_at or stamp.at),
            protocol_version=made.protocol_version,
            randomized_covariates=made.covariates,
            arm=made.arm,
            code=made.code,
            basis=made.basis,
            target=made.target,
            probabilities=made.probabilities,
            draw=made.draw,
            stratum=made.stratum,
            status=PatientStatus.ENROLLED,
            covariates=made.covariates,
            responses={},
            unblinded=False,
            slot=made.slot,
            eligibility=made.eligibility,
            imported_stage=made.stage,
            kits=made.kits or None,
            more_kits=made.more_kits,
            unavailable_arms=made.unavailable_arms,
        )

    @property
    def current_id(self) -> str:
        return self.corrected_id or self.patient_id

    @property
    def current_site(self) -> str:
        """Where they are cared for. `site_id` is where they were randomized, and still count."""
        return self.moved_to or self.site_id

    @property
    def place(self) -> int:
        """Their number in the current site's list."""
        return self.arrival or self.sequence

    def is_known_as(self, site_id: str, patient_id: str) -> bool:
        return (self.current_site, fold(self.current_id)) == (site_id, fold(patient_id))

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
            self.status == PatientStatus.VOID,
            self.unavailable_arms,
            self.target,
            self.basis,
            self.imported_stage,
        )

    def refuse_if_void(self) -> None:
        if self.status == PatientStatus.VOID:
            raise PatientVoid(
                f"Patient '{self.current_id}' was voided. Their record takes no more changes, "
                "and their id cannot be randomized again."
            )

    @property
    def withdrawn_from(self) -> str | None:
        return self.withdrawal["scope"] if self.withdrawal else None

    @property
    def is_followed(self) -> bool:
        """Whether they still allow anything new to be collected."""
        return self.withdrawn_from not in NOT_FOLLOWED

    def refuse_unless_followed(self) -> None:
        if not self.is_followed:
            raise ConsentWithdrawn(
                f"Patient '{self.current_id}' has withdrawn from follow-up, so no response can "
                "be recorded."
            )

    def refuse_if_data_withdrawn(self) -> None:
        if self.withdrawn_from == Scope.DATA:
            raise ConsentWithdrawn(
                f"Patient '{self.current_id}' has withdrawn their data, so it cannot be corrected."
            )

    @property
    def reference(self) -> PatientReference:
        """How an event names this patient."""
        return PatientReference(
            site=self.site_id,
            patient_id=self.current_id,
            sequence=self.sequence,
            at_site=self.moved_to,
        )


def find(trial: Trial, site_id: str, patient_id: str) -> Patient | None:
    """`P001` and ` p001 ` are one patient. Each site has its own ids."""
    patient = holder(trial, site_id, patient_id)
    return patient if patient and patient.is_known_as(site_id, patient_id) else None


def holder(trial: Trial, site_id: str, patient_id: str) -> Patient | None:
    """Whoever has this id at this site, or had it before a correction or a transfer."""
    trial.site(site_id)
    if "\0" in patient_id:
        return None
    wanted = {"trial": trial.id, "site": site_id, "patient": fold(patient_id)}
    row = trial.db.execute(_ONE, wanted).first()
    return Patient(*row) if row else None


def get(trial: Trial, site_id: str, patient_id: str) -> Patient:
    if patient := find(trial, site_id, patient_id):
        return patient
    raise NotFound("patient")


def at_site(trial: Trial, site_id: str) -> dict[str, Patient]:
    """Those who are there now, by `fold` of their current ids."""
    found = in_order(trial, cared_for_at(site_id))
    return {fold(p.corrected_id) if p.corrected_id else p.key: p for p in found}


def randomized_at(trial: Trial, site_id: str) -> dict[str, Patient]:
    """By `fold` of their ids at allocation."""
    return {patient.key: patient for patient in in_order(trial, patients.c.site_id == site_id)}


def randomized_and_still_at(site_id: str) -> ColumnElement[bool]:
    return (patients.c.site_id == site_id) & patients.c.moved_to.is_(None)


def cared_for_at(site_id: str) -> ColumnElement[bool]:
    return randomized_and_still_at(site_id) | (patients.c.moved_to == site_id)


def enrolled(trial: Trial, site_id: str | None = None) -> list[Patient]:
    """Those who are neither withdrawn nor void, of the trial or in one site's care."""
    here = [cared_for_at(trial.site(site_id).id)] if site_id else []
    return in_order(trial, patients.c.status == PatientStatus.ENROLLED.value, *here)


def ever_called(trial: Trial, patient_id: str) -> list[Patient]:
    """At any site."""
    key, alias = fold(patient_id).replace("\0", ""), patient_aliases.c
    query = select(alias.event).where(alias.trial_id == trial.id, alias.key == key)
    renamed = trial.db.scalars(query).all()
    return in_order(trial, (patients.c.key == key) | patients.c.event.in_(renamed))


def save_responses(db: Connection, trial_id: str, each: Iterable[Patient]) -> int:
    """Gives the number of patients changed."""
    responses = json.dumps([[patient.event, patient.responses] for patient in each])
    # Just after an import, the planner takes the trial to be nearly empty. It would then scan the
    # whole trial for each patient, where one scan serves them all.
    db.execute(text("SET LOCAL enable_nestloop = off"))
    changed = db.execute(_SAVE_RESPONSES, {"trial": trial_id, "changes": responses}).rowcount
    db.execute(text("SET LOCAL enable_nestloop TO DEFAULT"))
    return changed


def save(trial: Trial, patient: Patient, **columns: Any) -> Patient:
    wanted = {"trial": trial.id, "site": patient.site_id, "patient": patient.key}
    trial.db.execute(_UPDATE, {**wanted, **columns})
    return replace(patient, **columns)


def in_order(
    trial: Trial,
    *conditions: ColumnElement[bool],
    by: ColumnElement[int] = patients.c.event,
    limit: int | None = None,
) -> list[Patient]:
    """The trial's patients who meet the conditions, by default in order of allocation."""
    query = select(patients).where(patients.c.trial_id == trial.id, *conditions)
    return [Patient(*row) for row in trial.db.execute(query.order_by(by).limit(limit))]


def events_about(
    trial: Trial, kind: type[AnyEvent], *conditions: ColumnElement[bool]
) -> list[AnyEvent]:
    """In order. They are found through their patients, so as not to read the whole record."""
    theirs = (events.c.site_id == patients.c.site_id) & (events.c.sequence == patients.c.sequence)
    query = chain.STORED.join_from(patients, events, theirs).where(
        patients.c.trial_id == trial.id, events.c.chain == trial.id, events.c.type == kind.type
    )
    rows = sorted(trial.db.execute(query.where(*conditions)))
    return [StoredEvent(*row).read_as(kind) for row in rows]


def subjects(trial: Trial, *conditions: ColumnElement[bool]) -> dict[int, Subject]:
    """As `Patient.subject` gives them, in order, by the number of the allocation's event."""
    query = _SUBJECTS.where(patients.c.trial_id == trial.id, *conditions).order_by(patients.c.event)
    rows: Iterable[Sequence[Any]] = trial.db.execute(query)
    return {row[0]: Subject(*row[1:]) for row in rows}


def batches(trial: Trial, *conditions: ColumnElement[bool]) -> Iterator[list[Patient]]:
    """As `in_order`, with only a batch in memory at a time."""
    after = 0
    while batch := in_order(trial, *conditions, patients.c.event > after, limit=2_000):
        yield batch
        after = batch[-1].event


def count(trial: Trial, *conditions: ColumnElement[bool]) -> int:
    query = select(func.count()).where(patients.c.trial_id == trial.id, *conditions)
    return trial.db.execute(query).scalar_one()


def counted(trial: Trial) -> list[Patient]:
    """Everyone in the design: all but the void."""
    return in_order(trial, patients.c.status != PatientStatus.VOID)


def imported_stages(trial: Trial) -> list[str]:
    stage = patients.c.imported_stage
    query = select(stage).where(patients.c.trial_id == trial.id, stage.is_not(None))
    return list(trial.db.scalars(query.distinct().order_by(stage)))


def recovered_events(trial: Trial, bases: Iterable[str | None]) -> set[int]:
    """The numbers of the allocations that were entered again after a restore.

    Little of the record is read, and nothing unless one of the `bases` to be shown is manual.
    """
    if MANUAL not in bases:
        return set()
    in_chain, in_trial = events.c.chain == trial.id, patients.c.trial_id == trial.id
    is_restore = events.c.type == DatabaseRestored.type
    restores = trial.db.scalars(select(events.c.number).where(in_chain, is_restore)).all()
    if not restores:
        return set()
    drawn = select(func.min(patients.c.event)).where(in_trial, patients.c.draw.is_not(None))
    first_draws = [trial.db.scalar(drawn.where(patients.c.event > n)) for n in restores]
    query = chain.STORED.where(
        in_chain,
        events.c.number >= min(restores),
        is_restore
        | events.c.type.in_([RecoveryCompleted.type, TrialStatusChanged.type])
        | events.c.number.in_([number for number in first_draws if number])
        | events.c.number.in_(select(patients.c.event).where(in_trial, patients.c.basis == MANUAL)),
    )
    window = RecoveryWindow()
    found = (StoredEvent(*row) for row in trial.db.execute(query.order_by(events.c.number)))
    return {each.number for each in found if window.follow(each.event)}
