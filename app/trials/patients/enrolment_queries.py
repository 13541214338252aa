"""What an allocation reads, in one query, and what it writes, in another.

Round trips to the database are most of an enrolment's time.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Table, bindparam, func, select, true, update
from sqlalchemy.dialects.postgresql import Insert, insert

from app.audit import chain
from app.engine.randomizer import Randomizer
from app.protocol.fields import fold
from app.storage import tables
from app.trials import sites
from app.trials.patients import cached_statistics
from app.trials.patients import queries as patients
from app.trials.patients.queries import Patient
from app.trials.sites import SiteState
from app.trials.trial import Trial


def _insert(table: Table) -> Insert:
    values = {c.name: bindparam(f"new_{table.name}_{c.name}", type_=c.type) for c in table.c}
    return insert(table).values(values)


def _values(table: Table, row: Mapping[str, Any]) -> dict[str, Any]:
    return {f"new_{table.name}_{name}": value for name, value in row.items()}


_HEAD = chain.HEAD.subquery()
_SITE = sites.ONE.subquery()
_READ = select(
    patients.ONE.with_only_columns(func.count()).scalar_subquery(),
    cached_statistics.LOAD.scalar_subquery(),
    *_HEAD.c,
    *_SITE.c,
).select_from(_HEAD.outerjoin(_SITE, true()))
_WRITE = (
    update(tables.sites)
    .where(sites.THE_SITE)
    .values(last_sequence=tables.sites.c.last_sequence + 1, enrolled=tables.sites.c.enrolled + 1)
    .add_cte(
        _insert(tables.events).cte("event"),
        _insert(tables.patients).cte("patient"),
        cached_statistics.or_replace(_insert(tables.statistics)).cte("cache"),
    )
)


@dataclass(frozen=True)
class EnrolmentState:
    """How things stand before an allocation."""

    is_enrolled: bool
    saved_statistics: bytes | None
    head: chain.Head
    site: SiteState


def read(trial: Trial, site_id: str, patient_id: str) -> EnrolmentState:
    wanted = {"chain": trial.id, "trial": trial.id, "site": site_id, "patient": fold(patient_id)}
    row = trial.db.execute(_READ, wanted | cached_statistics.identity(trial, site_id)).one()
    known, saved, number, last_hash, now, engine, *site = row
    state = SiteState(*site) if site[0] else SiteState()
    return EnrolmentState(known > 0, saved, chain.Head(number, last_hash, now, engine), state)


def write(
    trial: Trial, event_row: Mapping[str, Any], patient: Patient, randomizer: Randomizer
) -> None:
    """The event, the patient, the site's counters and the history's statistics."""
    cache = {**cached_statistics.identity(trial, patient.site_id), "state": randomizer.save()}
    trial.db.execute(
        _WRITE,
        {
            "trial": trial.id,
            "site": patient.site_id,
            **_values(tables.events, event_row),
            **_values(tables.patients, vars(patient)),
            **_values(tables.statistics, cache),
        },
    )
