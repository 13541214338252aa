"""Lists of patients, allocations and events, each as its reader may see it."""

import json

from sqlalchemy import ColumnElement, Text, func, select

from app.access.roles import Caller
from app.api.pages import Page
from app.api.problems import NotFound
from app.audit import chain
from app.audit.concealment import Concealment
from app.audit.views import Happening
from app.protocol.fields import fold
from app.storage.store import Store
from app.storage.tables import patients as patients_table
from app.trials.patients import codes
from app.trials.patients import queries as patients
from app.trials.patients.queries import Patient, PatientStatus
from app.trials.patients.recovered import recovered_events
from app.trials.patients.unblinding import reading_unblinded
from app.trials.patients.views import Allocation, PatientRecord, PatientView
from app.trials.trial import Trial, reading


def allocations(
    store: Store, caller: Caller, trial_id: str, after: int, limit: int
) -> Page[Allocation]:
    with reading_unblinded(store, caller, trial_id, "allocations") as trial:
        rows = patients.in_order(trial, patients_table.c.event > after, limit=limit + 1)
    return Page[Allocation].of(rows, limit, lambda p: p.event, lambda p: Allocation.of(trial, p))


def site_patients(
    store: Store, trial_id: str, site_id: str, after: int, limit: int
) -> Page[PatientView]:
    with reading(store, trial_id) as trial:
        trial.site(site_id)
        # Paged by the site's own sequence: event numbers would tell it of other sites' activity.
        here = (patients.randomized_and_still_at(site_id), patients_table.c.sequence > after)
        rows = patients.in_order(trial, *here, limit=limit + 1)
        rows += patients.moved_to(trial, site_id, patients_table.c.arrival > after)
        return _patient_page(trial, rows, limit)


def site_patient(store: Store, trial_id: str, site_id: str, patient_id: str) -> PatientRecord:
    with reading(store, trial_id) as trial:
        patient = patients.get(trial, site_id, patient_id)
        about = chain.read(trial.db, trial.id, site=patient.site_id, sequence=patient.sequence)
        view, concealment = (
            PatientView.of(trial, patient),
            Concealment.read(trial.db, trial.protocol, about),
        )
    history = [
        Happening.blinded(
            event,
            concealment.reason(event.content) if trial.is_blinded else event.content["reason"],
            recovered=view.recovered and event.number == patient.event,
        )
        for event in about
    ]
    return PatientRecord(**vars(view), history=history)


def search_patients(
    store: Store, trial_id: str, site_id: str, text: str, only_due: bool, before: int, limit: int
) -> Page[PatientView]:
    """The latest first. A patient is due if still enrolled and short of a response."""
    column = patients_table.c
    with reading(store, trial_id) as trial:
        trial.site(site_id)
        wanted: list[ColumnElement[bool]] = []
        if text := fold(text).replace("\0", ""):
            wanted.append(
                column.key.contains(text, autoescape=True)
                | column.corrected_id.icontains(text, autoescape=True)
                | (column.code == codes.tidy(text))
                | column.kits.cast(Text).icontains(json.dumps(text), autoescape=True)
            )
        if only_due:
            recorded = select(func.count()).select_from(func.json_object_keys(column.responses))
            planned = trial.model.visits.count if trial.protocol.response else 0
            wanted += [
                column.status == PatientStatus.ENROLLED,
                recorded.scalar_subquery() < planned,
            ]
        own = patients.randomized_and_still_at(site_id), column.sequence < before
        rows = patients.moved_to(trial, site_id, column.arrival < before, *wanted)[::-1]
        rows += patients.in_order(trial, *own, *wanted, limit=limit + 1, reverse=True)
        return _patient_page(trial, rows, limit)


def patient_id_at(store: Store, trial_id: str, site_id: str, place: int) -> str:
    with reading(store, trial_id) as trial:
        column = patients_table.c
        trial.site(site_id)
        here = (
            (patients.randomized_and_still_at(site_id), column.sequence == place)
            if place < patients.FIRST_ARRIVAL
            else (column.moved_to == site_id, column.arrival == place)
        )
        for patient in patients.in_order(trial, *here):
            return patient.current_id
    raise NotFound("patient")


def _patient_page(trial: Trial, rows: list[Patient], limit: int) -> Page[PatientView]:
    recovered = recovered_events(trial, (patient.basis for patient in rows))
    return Page[PatientView].of(
        rows, limit, lambda p: p.place, lambda p: PatientView.of(trial, p, recovered)
    )
