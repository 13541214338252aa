"""Lists of patients, each as its reader may see it: a site, a monitor or a pharmacist."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from pydantic import BaseModel, Field
from pydantic.json_schema import SkipJsonSchema
from sqlalchemy import ColumnElement, Text, false, func, or_, select

from app.access.roles import Caller
from app.audit import chain
from app.audit.concealment import Concealment
from app.audit.views import Happening
from app.events.patients import UNDRAWN, CodeResolved, PatientTransferred
from app.http.problems import NotFound
from app.http.schemas import Page, Window
from app.protocol.fields import fold, optional
from app.protocol.variables import Continuous, Value
from app.storage.statements import is_among
from app.storage.store import Store
from app.storage.tables import events
from app.storage.tables import patients as patients_table
from app.trials.kits import dispensing, stock, unfit
from app.trials.kits.repository import as_listed
from app.trials.patients import codes
from app.trials.patients import repository as patients
from app.trials.patients.repository import Patient, PatientStatus, recovered_events
from app.trials.patients.schemas import (
    Allocation,
    PatientRecord,
    PatientView,
    VisitValue,
    WithdrawalView,
    shown_fields,
)
from app.trials.patients.unblinding import reading_unblinded
from app.trials.trial import Trial, reading


def allocations(
    store: Store, caller: Caller, trial_id: str, after: int, limit: int
) -> Page[Allocation]:
    with reading_unblinded(store, caller, trial_id, "allocations") as trial:
        rows = _in_window(trial, "event", Window(after, limit))
    return Page[Allocation].of(rows, limit, lambda p: p.event, lambda p: Allocation.of(trial, p))


def site_patient(store: Store, trial_id: str, site_id: str, patient_id: str) -> PatientRecord:
    with reading(store, trial_id) as trial:
        patient = patients.get(trial, site_id, patient_id)
        about = chain.read(trial.db, trial.id, site=patient.site_id, sequence=patient.sequence)
        view, events = PatientView.of(trial, patient), [stored.event for stored in about]
        concealment = Concealment.read(trial.db, trial.protocol, events)
        warnings = unfit.kit_warnings(trial, [patient])[patient.event]
        to_take_back = unfit.to_take_back(trial, patient)
        today = stock.day_at(trial, site_id, stock.now(trial))
        view.kit_warning = warnings.get(view.kit or "")
    history = [
        Happening.blinded(
            stored,
            concealment.reason(event) if trial.is_blinded else event.stamp.reason,
            recovered=view.recovered and stored.number == patient.event,
        )
        for stored, event in zip(about, events, strict=True)
    ]
    visit = dispensing.next_visit(trial, patient, today)
    return PatientRecord(
        **vars(view),
        next_visit=visit,
        history=history,
        kit_warnings=warnings,
        kits_to_take_back=to_take_back,
    )


def site_patients(
    store: Store, trial_id: str, site_id: str, window: Window, text: str = "", due: bool = False
) -> Page[PatientView]:
    """A patient is due if still followed up and short of a response."""
    with reading(store, trial_id) as trial:
        column, wanted = patients_table.c, _matching(trial, text)
        if due:
            recorded = select(func.count()).select_from(func.json_object_keys(column.responses))
            planned = trial.model.visits.count if trial.protocol.response else 0
            wanted += [
                patients.AWAITS_RESPONSES,
                recorded.scalar_subquery() < planned,
            ]
        rows = _at_site(trial, site_id, window, *wanted)
        recovered = recovered_events(trial, (patient.basis for patient in rows))
    return Page[PatientView].of(
        rows, window.limit, lambda p: p.place, lambda p: PatientView.of(trial, p, recovered)
    )


def _matching(trial: Trial, text: str) -> list[ColumnElement[bool]]:
    """The condition for part of an id, or the whole of a code or kit. Blank text has none."""
    column, typed = patients_table.c, text.replace("\0", "").strip()
    if not (text := fold(text).replace("\0", "")):
        return []
    (kit,) = as_listed(trial, [typed]) if trial.protocol.kits else [typed]
    return [
        column.key.contains(text, autoescape=True)
        | column.corrected_id.icontains(text, autoescape=True)
        | (column.code == codes.tidy(text))
        | column.kits.cast(Text).contains(json.dumps(kit), autoescape=True)
    ]


def _in_window(
    trial: Trial, by: str, window: Window, *wanted: ColumnElement[bool]
) -> list[Patient]:
    """Rows for a page, whose position is a value of the column `by`."""
    column, start, limit = patients_table.c[by], window.position, window.limit + 1
    if window.is_backward:
        return patients.in_order(trial, column < start, *wanted, by=column.desc(), limit=limit)
    return patients.in_order(trial, column > start, *wanted, by=column, limit=limit)


def _at_site(
    trial: Trial, site_id: str, window: Window, *wanted: ColumnElement[bool]
) -> list[Patient]:
    """Rows for a page, by the site's own numbers: events' would tell of other sites' activity."""
    trial.site(site_id)
    own = _in_window(trial, "sequence", window, patients.randomized_and_still_at(site_id), *wanted)
    arrived = _in_window(trial, "arrival", window, patients_table.c.moved_to == site_id, *wanted)
    return arrived + own if window.is_backward else own + arrived


def _allocated_by(trial: Trial, rows: Sequence[Patient]) -> dict[int, str]:
    """Who randomized or recorded each, by the number of the allocation's event."""
    is_theirs = is_among(events.c.number, (patient.event for patient in rows))
    query = select(events.c.number, events.c.body).where(events.c.chain == trial.id, is_theirs)
    return {number: json.loads(body)["actor"]["name"] for number, body in trial.db.execute(query)}


def patient_id_at(store: Store, trial_id: str, site_id: str, place: int) -> str:
    with reading(store, trial_id) as trial:
        for patient in _at_site(trial, site_id, Window(place - 1, 1)):
            if patient.place == place:
                return patient.current_id
    raise NotFound("patient")


# Every patient of a trial, as a monitor may see them: with no arm, even in an open trial.


class Finding(StrEnum):
    """What a monitor may want to single out."""

    UNBLINDED = "unblinded"
    VOID = "void"
    WITHDRAWN = "withdrawn"
    INELIGIBLE = "ineligible"
    CORRECTED = "corrected"
    TRANSFERRED = "transferred"
    UNDRAWN = "undrawn"


@dataclass(frozen=True)
class Selection:
    site: str | None = None
    only: Finding | None = None
    search: str = ""


class BlindedPatient(BaseModel):
    site: str = Field(description="Where they are cared for now.")
    patient_id: str
    status: PatientStatus
    withdrawal: WithdrawalView | None = optional()
    randomized_at_site: str | None = Field(description="If they were transferred.")
    id_at_allocation: str | None = Field(description="If the id has been corrected.")
    sequence: int = Field(description="Their number at the site that randomized them.")
    allocated_at: datetime
    allocated_by: str
    manual: bool
    imported: bool
    code: str | None
    kits: list[str]
    covariates: dict[str, Value] = Field(description="As randomized.")
    current_covariates: dict[str, Value] = Field(description="After any corrections.")
    ineligible: bool
    unblinded: bool
    responses: list[VisitValue]
    protocol_version: int
    receipt: str


def blinded_page(trial: Trial, selection: Selection, window: Window) -> Page[BlindedPatient]:
    rows = _in_window(trial, "event", window, *_conditions(trial, selection))
    return Page[BlindedPatient].of(rows, window.limit, lambda p: p.event, _blinder(trial, rows))


def count_selected(trial: Trial, selection: Selection) -> int:
    return patients.count(trial, *_conditions(trial, selection))


def stream_blinded(trial: Trial, selection: Selection) -> Iterator[BlindedPatient]:
    """In order of allocation, a batch in memory at a time."""
    for batch in patients.batches(trial, *_conditions(trial, selection)):
        yield from map(_blinder(trial, batch), batch)


def _blinder(trial: Trial, rows: Sequence[Patient]) -> Callable[[Patient], BlindedPatient]:
    names = _allocated_by(trial, rows)
    return lambda p: BlindedPatient(**shown_fields(trial, p), allocated_by=names[p.event])


def _conditions(trial: Trial, selection: Selection) -> list[ColumnElement[bool]]:
    wanted = _matching(trial, selection.search)
    if selection.site:
        site_id, column = trial.site(selection.site).id, patients_table.c
        wanted.append((column.site_id == site_id) | (column.moved_to == site_id))
    return wanted + ([_found(trial, selection.only)] if selection.only else [])


def _found(trial: Trial, finding: Finding) -> ColumnElement[bool]:
    column = patients_table.c
    match finding:
        case Finding.UNBLINDED:
            return column.unblinded.is_(True)
        case Finding.VOID | Finding.WITHDRAWN:
            return column.status == finding.value
        case Finding.INELIGIBLE:
            return or_(column.unmet.is_not(None), *_outside_limits(trial))
        case Finding.CORRECTED:
            differs = column.covariates.cast(Text) != column.randomized_covariates.cast(Text)
            return differs | column.corrected_id.is_not(None)
        case Finding.TRANSFERRED:
            return column.moved_to.is_not(None)
        case Finding.UNDRAWN:
            return column.basis.in_(UNDRAWN)


def _outside_limits(trial: Trial) -> Iterator[ColumnElement[bool]]:
    for covariate in trial.protocol.covariates:
        if isinstance(covariate, Continuous):
            value = patients_table.c.covariates[covariate.name].as_float()
            if covariate.min is not None:
                yield value < covariate.min
            if covariate.max is not None:
                yield value > covariate.max


# The pharmacist's worklist: a site's patients, and whose codes are yet to be looked up.


class WorklistEntry(BaseModel):
    patient_id: str
    status: PatientStatus = Field(description="Dispense only to a patient who is enrolled.")
    allocated_at: datetime
    allocated_by: str
    arm: str | None = optional(description="In an open trial.")
    code: str | None = optional(description="In a blinded trial.")
    kits: list[str] = optional([], description="Every kit that they were given, in order.")
    kit_warning: str | None = optional(description="If the latest kit must not be given now.")
    kit_warnings: dict[str, str] = optional({}, "The same for each of `kits`, by code.")
    dosing_stopped: bool = optional(False)
    place: SkipJsonSchema[int] = Field(default=0, exclude=True)  # Their number in the site's list
    unavailable_arms: SkipJsonSchema[list[str]] = Field(default=[], exclude=True)
    waiting: bool = Field(description="Whether this pharmacy has yet to look up the code.")
    looked_up_at: datetime | None = optional(description="The latest look-up.")
    looked_up_by: str | None = optional()


def count_waiting(trial: Trial, site_id: str) -> int:
    return patients.count(trial, patients.cared_for_at(site_id), _is_waiting(trial))


def _is_waiting(trial: Trial) -> ColumnElement[bool]:
    """Nobody waits where the allocation itself names the arm or a kit.

    A pharmacy that recorded an allocation knows its arm. After a transfer, the new one does not.
    """
    if not trial.is_blinded or trial.protocol.kits:
        return false()
    column, look_up, move = patients_table.c, events.alias(), events.alias()
    has_moved_since = select(move.c.number).where(
        move.c.chain == trial.id,
        move.c.site_id == look_up.c.site_id,
        move.c.sequence == look_up.c.sequence,
        move.c.type == PatientTransferred.type,
        move.c.number > look_up.c.number,
    )
    is_looked_up = select(look_up.c.number).where(
        look_up.c.chain == trial.id,
        look_up.c.site_id == column.site_id,
        look_up.c.sequence == column.sequence,
        look_up.c.type == CodeResolved.type,
        ~has_moved_since.exists(),
    )
    is_news = column.basis.not_in(UNDRAWN) | column.moved_to.is_not(None)
    return (column.status == PatientStatus.ENROLLED.value) & is_news & ~is_looked_up.exists()


def worklist(
    trial: Trial, site_id: str, window: Window, text: str, only_waiting: bool
) -> Page[WorklistEntry]:
    """The list conceals arms as the site's own does, so reading it is no unblinding."""
    wanted = _matching(trial, text)
    if only_waiting:
        wanted.append(_is_waiting(trial))
    rows = _at_site(trial, site_id, window, *wanted)
    names = _allocated_by(trial, rows)
    is_listed = patients_table.c.event.in_(names)
    query = select(patients_table.c.event).where(patients_table.c.trial_id == trial.id, is_listed)
    waiting = set(trial.db.scalars(query.where(_is_waiting(trial))))
    resolved = patients.events_about(trial, CodeResolved, is_listed)
    look_ups = {(event.site, event.sequence): event.stamp for event in resolved}
    warnings = unfit.kit_warnings(trial, rows, sees_arms=True)

    def show(patient: Patient) -> WorklistEntry:
        is_waiting = patient.event in waiting
        look_up = None if is_waiting else look_ups.get((patient.site_id, patient.sequence))
        return WorklistEntry(
            **shown_fields(trial, patient),
            allocated_by=names[patient.event],
            kit_warning=warnings[patient.event].get(patient.kits[-1]) if patient.kits else None,
            kit_warnings=warnings[patient.event],
            waiting=is_waiting,
            looked_up_at=look_up.time if look_up else None,
            looked_up_by=look_up.actor.name if look_up else None,
        )

    return Page[WorklistEntry].of(rows, window.limit, lambda patient: patient.place, show)
