"""Lists of patients, allocations and events, each as its reader may see it."""

from collections.abc import Callable, Collection, Sequence

from sqlalchemy import func, select

from app.access.roles import Caller, Role
from app.api.pages import Page
from app.api.problems import NotFound
from app.audit import chain
from app.audit.concealment import Concealment
from app.audit.events import Event, EventType
from app.audit.views import EventView, Happening
from app.engine.fields import fold
from app.storage.store import Store
from app.storage.tables import patients as patients_table
from app.trials import codes, patients
from app.trials.patient_views import Allocation, PatientRecord, PatientView
from app.trials.patients import Patient, PatientStatus
from app.trials.recovered import recovered_events
from app.trials.trial import Trial, reading
from app.trials.unblinding import reading_unblinded


def allocations(
    store: Store, caller: Caller, trial_id: str, after: int, limit: int
) -> Page[Allocation]:
    with reading_unblinded(store, caller, trial_id, "allocations") as trial:
        rows = patients.in_order(trial, patients_table.c.event > after, limit=limit + 1)
    return Page[Allocation].of(rows, limit, lambda p: p.event, Allocation.of)


def site_patients(
    store: Store, trial_id: str, site_id: str, after: int, limit: int
) -> Page[PatientView]:
    with reading(store, trial_id) as trial:
        trial.site(site_id)
        # Paged by the site's own sequence: event numbers would tell it of other sites' activity.
        here = (patients_table.c.site_id == site_id, patients_table.c.sequence > after)
        rows = patients.in_order(trial, *here, limit=limit + 1)
        return _patient_page(trial, rows, limit)


def site_patient(store: Store, trial_id: str, site_id: str, patient_id: str) -> PatientRecord:
    with reading(store, trial_id) as trial:
        patient = patients.get(trial, site_id, patient_id)
        about = chain.read(trial.db, trial.id, site=site_id, sequence=patient.sequence)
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


def events(
    store: Store,
    caller: Caller,
    trial_id: str,
    after: int,
    limit: int,
    types: Collection[EventType] = (),
    site_id: str | None = None,
) -> Page[EventView]:
    """Whole for a statistician, and blinded for anyone else."""
    is_whole = caller.role == Role.STATISTICIAN
    with (
        reading_unblinded(store, caller, trial_id, "events", is_later_page=after > 0)
        if is_whole
        else reading(store, trial_id)
    ) as trial:
        site_id = site_id and trial.site(site_id).id
        rows = chain.read(trial.db, trial.id, after, limit + 1, types=types, site=site_id)
        show = _event_viewer(trial, rows, is_whole=is_whole)
    return Page[EventView].of(rows, limit, lambda event: event.number, show)


def search_patients(
    store: Store, trial_id: str, site_id: str, text: str, only_due: bool, before: int, limit: int
) -> Page[PatientView]:
    """The latest first. A patient is due if still enrolled and short of a response."""
    column = patients_table.c
    with reading(store, trial_id) as trial:
        wanted = [column.site_id == trial.site(site_id).id, column.sequence < before]
        if text := fold(text).replace("\0", ""):
            wanted.append(
                column.key.contains(text, autoescape=True) | (column.code == codes.tidy(text))
            )
        if only_due:
            recorded = select(func.count()).select_from(func.json_object_keys(column.responses))
            planned = trial.model.visits.count
            wanted += [
                column.status == PatientStatus.ENROLLED,
                recorded.scalar_subquery() < planned,
            ]
        rows = patients.in_order(trial, *wanted, limit=limit + 1, reverse=True)
        return _patient_page(trial, rows, limit)


def patient_id_at(store: Store, trial_id: str, site_id: str, sequence: int) -> str:
    with reading(store, trial_id) as trial:
        column = patients_table.c
        here = column.site_id == trial.site(site_id).id, column.sequence == sequence
        for patient in patients.in_order(trial, *here):
            return patient.patient_id
    raise NotFound("patient")


def trail(
    store: Store,
    trial_id: str,
    before: int,
    limit: int,
    types: Collection[EventType],
    site_id: str | None,
    patient_id: str,
) -> Page[EventView]:
    """Blinded events, the latest first."""
    with reading(store, trial_id) as trial:
        about: list[tuple[str | None, int | None]] = [(site_id and trial.site(site_id).id, None)]
        if patient_id:
            same_id = patients_table.c.key == fold(patient_id).replace("\0", "")
            found = patients.in_order(trial, same_id)
            about = [(p.site_id, p.sequence) for p in found if site_id in (None, p.site_id)]
        rows = [
            event
            for site, sequence in about
            for event in chain.read(
                trial.db,
                trial.id,
                0,
                limit + 1,
                types=types,
                site=site,
                sequence=sequence,
                before=before,
            )
        ]
        show = _event_viewer(trial, rows, is_whole=False)
    rows.sort(key=lambda event: -event.number)
    return Page[EventView].of(rows, limit, lambda event: event.number, show)


def _patient_page(trial: Trial, rows: list[Patient], limit: int) -> Page[PatientView]:
    recovered = recovered_events(trial, (patient.basis for patient in rows))
    return Page[PatientView].of(
        rows, limit, lambda p: p.sequence, lambda p: PatientView.of(trial, p, recovered)
    )


def _event_viewer(
    trial: Trial, rows: Sequence[Event], *, is_whole: bool
) -> Callable[[Event], EventView]:
    recovered = recovered_events(trial, (event.content["data"].get("basis") for event in rows))
    if is_whole:
        return lambda event: EventView.whole(event, recovered=event.number in recovered)
    concealment = Concealment.read(trial.db, trial.protocol, rows)
    return lambda event: EventView.blinded(
        event, concealment.reason(event.content), recovered=event.number in recovered
    )
