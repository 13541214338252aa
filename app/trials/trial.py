"""A stored trial with its sites, and the transaction in which it is read or changed."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Any
from uuid import UUID

from sqlalchemy import Connection, Row, bindparam, case, func, select, update
from sqlalchemy.dialects.postgresql import insert

from app.access.roles import Caller
from app.audit import chain
from app.engine.model import Model
from app.events.event import AnyEvent, Event, Stamp, StoredEvent
from app.events.lifecycle import AllocationsReleased
from app.http.problems import NotFound
from app.integrations import notices
from app.protocol.fields import is_identifier
from app.protocol.protocol import Protocol, Site
from app.protocol.stages import Engine, TrialStages
from app.protocol.status import Status
from app.protocol.supply import DosingStops
from app.storage.keys import Vault
from app.storage.statements import Prepared
from app.storage.store import Store
from app.storage.tables import events, sites, trials
from app.trials.errors import TrialLocked

_BY_ID = select(trials).where(trials.c.id == bindparam("id"))
# The protocol of a trial with many sites is long, so it is sent only if this process lacks it.
_UNLESS_KNOWN = case(
    (trials.c.protocol_stamp.is_distinct_from(bindparam("stamp")), trials.c.protocol)
)
_LOCK = Prepared(
    _BY_ID.with_only_columns(
        *(_UNLESS_KNOWN if column is trials.c.protocol else column for column in trials.c)
    ).with_for_update()
)
_COLUMNS = trials.c.keys()
_MOST_PROTOCOLS = 128
_protocols: dict[str, tuple[UUID, str]] = {}  # By trial: the last one read, and its stamp

THE_SITE = (sites.c.trial_id == bindparam("trial")) & (sites.c.id == bindparam("site"))
_STATES = select(sites.c.status, sites.c.last_sequence, sites.c.enrolled)
SITE_STATE = _STATES.where(THE_SITE)
ENROLLED_IN_ALL = select(func.coalesce(func.sum(sites.c.enrolled), 0)).where(
    sites.c.trial_id == bindparam("trial")
)


@dataclass(frozen=True)
class SiteState:
    """A site's status and counters. A site has a row once it is in an active trial."""

    status: str = Status.DRAFT
    last_sequence: int = 0  # allocations ever made, so the next draw's number less one
    enrolled: int = 0  # patients who count toward capacity

    @property
    def progress(self) -> dict[str, Any]:
        """As replies show it."""
        voided = self.last_sequence - self.enrolled
        return {"status": self.status, "enrolled": self.enrolled, "voided": voided}


@dataclass(frozen=True)
class Trial:
    db: Connection
    id: str
    status: Status
    protocol: Protocol
    model: Model
    protocol_version: int
    seed_hash: str | None
    sealed_seed: bytes | None
    created_at: datetime
    activated_at: datetime | None
    draw_series: str | None
    recovering_since: datetime | None
    stages: TrialStages
    locked_at: datetime | None
    dosing_stops: DosingStops

    @property
    def is_blinded(self) -> bool:
        return self.protocol.blinding == "blinded"

    @property
    def is_running(self) -> bool:
        return self.status in (Status.ACTIVE, Status.PAUSED)

    def site(self, site_id: str) -> Site:
        if site := self.protocol.site(site_id):
            return site
        raise NotFound("site")

    def site_state(self, site_id: str) -> SiteState:
        row = self.db.execute(SITE_STATE, {"trial": self.id, "site": site_id}).one_or_none()
        return SiteState(*row) if row else SiteState()

    def site_states(self) -> dict[str, SiteState]:
        rows = self.db.execute(_STATES.add_columns(sites.c.id).where(sites.c.trial_id == self.id))
        found = {row.id: SiteState(row.status, row.last_sequence, row.enrolled) for row in rows}
        return {site.id: found.get(site.id, SiteState()) for site in self.protocol.sites}

    def enrolled_in_all(self) -> int:
        return int(self.db.execute(ENROLLED_IN_ALL, {"trial": self.id}).scalar_one())

    def release(self) -> Stamp | None:
        """Of the event that released the allocations, if there has been one."""
        if self.status != Status.CLOSED:
            return None
        query = chain.STORED.where(
            events.c.chain == self.id,
            events.c.site_id.is_(None),  # An index then spares it the patients' events.
            events.c.type == AllocationsReleased.type,
        )
        row = self.db.execute(query).first()
        return StoredEvent(*row).event.stamp if row else None

    def seed(self, vault: Vault) -> bytes | None:
        """None for a draft."""
        return vault.unseal(self.sealed_seed, self.id) if self.sealed_seed else None

    def unlinked(self, event: Event) -> chain.Unlinked:
        """For `emit_many`, so long as the protocol is not amended meanwhile."""
        return chain.Unlinked.of(event, str(self.stages.engine))

    def refuse_if_locked(self, kind: type[Event]) -> None:
        """Every change is an event, so this one check holds for them all."""
        if self.locked_at and not kind.is_allowed_when_locked:
            raise TrialLocked(
                "The trial is locked. An admin or its manager can unlock it, with a reason."
            )


@dataclass(frozen=True)
class LockedTrial(Trial):
    """A trial whose row this transaction has locked. Every change to a trial goes through one."""

    opened_by: Store | None  # None during a restore, which needs no key and sends nothing

    @property
    def store(self) -> Store:
        assert self.opened_by
        return self.opened_by

    def emit(
        self,
        caller: Caller,
        event: AnyEvent,
        reason: str | None = None,
        head: chain.Head | None = None,
        write: Callable[[chain.EventRow], None] | None = None,
    ) -> AnyEvent:
        """Append an event to the trial's chain, and give it back stamped. See `chain.append`."""
        self.refuse_if_locked(type(event))
        return chain.append(self.db, self.id, caller.actor, event, reason, head, write)

    def emit_many(self, caller: Caller, each: Sequence[chain.Unlinked], reason: str) -> None:
        for kind in {type(new.event) for new in each}:
            self.refuse_if_locked(kind)
        chain.append_many(self.db, self.id, caller.actor, each, reason)

    def head(self, engine: Engine | None = None) -> chain.Head:
        """For `emit`. With an engine, the next event adopts it."""
        head = chain.head_of(self.db, self.id)
        return head._replace(engine=str(engine)) if engine else head

    def update(self, **columns: object) -> "LockedTrial":
        query = update(trials).where(trials.c.id == self.id).values(columns).returning(trials)
        row = self.db.execute(query).one()
        return LockedTrial(db=self.db, opened_by=self.opened_by, **_fields(row._asdict()))

    def update_site(self, site_id: str, **columns: object) -> None:
        query = update(sites).where(THE_SITE)
        self.db.execute(query, {"trial": self.id, "site": site_id, **columns})

    def add_new_sites(self) -> None:
        """Give a row to each site of the protocol that has none yet."""
        status = self.protocol.new_site_status
        start = {"trial_id": self.id, "status": status, "last_sequence": 0, "enrolled": 0}
        rows = [{**start, "id": site.id} for site in self.protocol.sites]
        self.db.execute(insert(sites).on_conflict_do_nothing(), rows)

    def notify(self, notice: notices.Notice) -> None:
        """It is sent only if the transaction commits."""
        notices.post(self.db, self.store.outbound, notice)


@contextmanager
def changing(store: Store, trial_id: str) -> Iterator[LockedTrial]:
    """The trial, locked against every other change. All that the block does commits, or none."""
    with store.queued_transaction(trial_id) as db:
        yield lock(store, db, trial_id)


@contextmanager
def reading(store: Store, trial_id: str) -> Iterator[Trial]:
    """The trial as it stood at one moment."""
    with store.snapshot() as db:
        yield load(db, trial_id)


def load(db: Connection, trial_id: str) -> Trial:
    if is_identifier(trial_id) and (row := db.execute(_BY_ID, {"id": trial_id}).one_or_none()):
        return from_row(db, row)
    raise NotFound("trial")


def lock(store: Store | None, db: Connection, trial_id: str) -> LockedTrial:
    """As `changing`, in a transaction that is open already."""
    stamp, text = _protocols.get(trial_id, (None, ""))
    rows = is_identifier(trial_id) and _LOCK.rows(db, {"id": trial_id, "stamp": stamp})
    if not rows:
        raise NotFound("trial")
    columns = dict(zip(_COLUMNS, rows[0], strict=True))
    if columns["protocol"] is None:
        columns["protocol"] = text
    else:
        if len(_protocols) >= _MOST_PROTOCOLS:
            _protocols.clear()
        _protocols[trial_id] = columns["protocol_stamp"], columns["protocol"]
    return LockedTrial(db=db, opened_by=store, **_fields(columns))


def from_row(db: Connection, row: Row[*tuple[Any, ...]]) -> Trial:
    return Trial(db=db, **_fields(row._asdict()))


def _fields(columns: Mapping[str, Any]) -> dict[str, Any]:
    protocol, model = _prepared(columns["protocol"])
    fields = {**columns, "status": Status(columns["status"]), "protocol": protocol}
    fields["stages"] = _stages(columns["stages"])
    fields["dosing_stops"] = _dosing_stops(columns["dosing_stops"])
    del fields["protocol_stamp"]
    return {**fields, "model": model}


def stored(protocol: Protocol) -> dict[str, Any]:
    """A protocol as tables and events hold it."""
    return protocol.model_dump(mode="json", exclude_none=True)


@lru_cache(maxsize=128)
def _stages(text: str) -> TrialStages:
    return TrialStages.model_validate_json(text)


@lru_cache(maxsize=128)
def _dosing_stops(text: str) -> DosingStops:
    return DosingStops.model_validate_json(text)


@lru_cache(maxsize=_MOST_PROTOCOLS)
def _prepared(text: str) -> tuple[Protocol, Model]:
    # Keyed by the text itself, so no process can hold a stale protocol.
    protocol = Protocol.model_validate_json(text)
    return protocol, Model(protocol)
