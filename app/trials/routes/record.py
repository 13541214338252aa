"""Routes that read a trial's record."""

from app.access.guard import Statistician, guarded_router
from app.api.pages import Page
from app.api.parameters import TRIAL, After, Limit, TheStore, TrialId
from app.trials import listings
from app.trials.event_views import EventView
from app.trials.patient_views import Allocation

router = guarded_router("Record")


@router.get(f"{TRIAL}/allocations")
def list_allocations(
    trial: TrialId, _: Statistician, store: TheStore, after: After = 0, limit: Limit = 1000
) -> Page[Allocation]:
    """Every allocation in the order made, with its target, probabilities, draw and basis."""
    return listings.allocations(store, trial, after, limit)


@router.get(f"{TRIAL}/events")
def list_events(
    trial: TrialId, _: Statistician, store: TheStore, after: After = 0, limit: Limit = 1000
) -> Page[EventView]:
    """The trial's hash-chained events."""
    return listings.events(store, trial, after, limit)
