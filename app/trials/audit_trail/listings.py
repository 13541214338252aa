"""Lists of a trial's events, each as its reader may see it."""

from collections.abc import Collection, Sequence
from functools import partial

from app.access.roles import Caller, Role
from app.audit import chain
from app.audit.concealment import Concealment
from app.audit.views import EventView
from app.events.event import StoredEvent
from app.events.patients import PatientAllocated
from app.http.schemas import Page, Window
from app.storage.store import Store
from app.trials.patients import repository as patients
from app.trials.patients.repository import recovered_events
from app.trials.patients.unblinding import reading_unblinded
from app.trials.trial import Trial, reading


def events(
    store: Store,
    caller: Caller,
    trial_id: str,
    after: int,
    limit: int,
    types: Collection[str] = (),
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
        return _page(trial, rows, limit, is_whole=is_whole)


def trail(
    store: Store,
    trial_id: str,
    window: Window,
    types: Collection[str],
    site_id: str | None,
    patient_id: str,
) -> Page[EventView]:
    """Blinded events, the latest first."""
    with reading(store, trial_id) as trial:
        about: list[tuple[str | None, int | None]] = [(site_id and trial.site(site_id).id, None)]
        if patient_id:
            found = patients.ever_called(trial, patient_id)
            about = [
                (p.site_id, p.sequence)
                for p in found
                if site_id in (None, p.site_id, p.current_site)
            ]
        limit, before = window.limit, window.position
        read = partial(chain.read, trial.db, trial.id, 0, limit + 1, types=types, before=before)
        rows = [event for site, sequence in about for event in read(site=site, sequence=sequence)]
        return _page(trial, sorted(rows, key=lambda event: -event.number), limit, is_whole=False)


def _page(
    trial: Trial, rows: Sequence[StoredEvent], limit: int, *, is_whole: bool
) -> Page[EventView]:
    events = {stored.number: stored.event for stored in rows}
    bases = (event.basis for event in events.values() if isinstance(event, PatientAllocated))
    recovered = recovered_events(trial, bases)
    concealment = (
        None if is_whole else Concealment.read(trial.db, trial.protocol, list(events.values()))
    )

    def show(stored: StoredEvent) -> EventView:
        is_recovered = stored.number in recovered
        if concealment is None:
            return EventView.whole(stored, recovered=is_recovered)
        reason = concealment.reason(events[stored.number])
        return EventView.blinded(stored, reason, recovered=is_recovered)

    return Page[EventView].of(rows, limit, lambda event: event.number, show)
