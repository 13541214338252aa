"""Lists of patients, allocations and events, each as its reader may see it."""

from app.api.pages import Page
from app.audit import chain
from app.storage.store import Store
from app.storage.tables import patients as patients_table
from app.trials import patients
from app.trials.event_views import EventView
from app.trials.patient_views import Allocation, PatientView
from app.trials.trial import reading


def allocations(store: Store, trial_id: str, after: int, limit: int) -> Page[Allocation]:
    with reading(store, trial_id) as trial:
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
    return Page[PatientView].of(
        rows, limit, lambda p: p.sequence, lambda p: PatientView.of(trial, p)
    )


def site_patient(store: Store, trial_id: str, site_id: str, patient_id: str) -> PatientView:
    with reading(store, trial_id) as trial:
        return PatientView.of(trial, patients.get(trial, site_id, patient_id))


def events(store: Store, trial_id: str, after: int, limit: int) -> Page[EventView]:
    with reading(store, trial_id) as trial:
        rows = chain.read(trial.db, trial.id, after, limit + 1)
    return Page[EventView].of(rows, limit, lambda event: event.number, EventView.of)
