"""Routes that read a trial's record."""

from typing import Annotated

from fastapi import Query

from app.access.guard import Auditor, Statistician, guarded_router
from app.audit.views import EventView
from app.events import EventType
from app.http.parameters import (
    TRIAL,
    After,
    Limit,
    TheStore,
    TrialId,
)
from app.http.schemas import Page
from app.protocol.fields import Identifier
from app.trials.audit_trail import listings as event_listings
from app.trials.patients import listings
from app.trials.patients.schemas import Allocation

router = guarded_router("Record")


@router.get(f"{TRIAL}/allocations")
def list_allocations(
    trial: TrialId, caller: Statistician, store: TheStore, after: After = 0, limit: Limit = 1000
) -> Page[Allocation]:
    """Every allocation in the order made, with its target, probabilities, draw and basis."""
    return listings.allocations(store, caller, trial, after, limit)


@router.get(f"{TRIAL}/events")
def list_events(
    trial: TrialId,
    caller: Auditor,
    store: TheStore,
    after: After = 0,
    limit: Limit = 1000,
    types: Annotated[list[EventType] | None, Query(alias="type")] = None,
    site: Identifier | None = None,
) -> Page[EventView]:
    """The trial's hash-chained events. A monitor gets them without arms, probabilities or draws."""
    return event_listings.events(store, caller, trial, after, limit, types or (), site)
