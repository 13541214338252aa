"""Appends events to a chain in the database, and reads them back."""

import secrets
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, func, insert, select

from app import __version__
from app.audit.events import (
    NO_HASH,
    Actor,
    Event,
    EventType,
    digest,
    format_of,
    serialize,
    timestamp,
)
from app.protocol.stages import LATEST_ENGINE, Engine
from app.storage.schema import take_turn
from app.storage.tables import events, trials

# Each trial has a chain under its id. This one, which no trial can be called, is for admin tokens.
SERVICE = "(service)"

_PAGE = 2_000
_EVENTS = select(events.c.number, events.c.hash, events.c.body)
HEAD = (
    select(
        events.c.number,
        events.c.hash,
        func.clock_timestamp(),
        func.substring(events.c.body, '"engine":"([0-9]+)","release"'),
    )
    .where(events.c.chain == bindparam("chain"))
    .order_by(events.c.number.desc())
    .limit(1)
)


class Head(NamedTuple):
    """A chain's last event, and the database's time, so that every process writes by one clock."""

    number: int
    hash: str
    now: datetime
    engine: str  # The next event names the same, unless it adopts another.


def lock(db: Connection, chain: str) -> None:
    """Become the only writer of a chain until the transaction ends."""
    if chain == SERVICE:
        take_turn(db, chain)
    else:
        db.execute(select(trials.c.id).where(trials.c.id == chain).with_for_update())


def append(
    db: Connection,
    chain: str,
    actor: Actor,
    kind: EventType,
    data: Mapping[str, Any],
    reason: str | None = None,
    engine: Engine | None = None,
) -> Event:
    return append_many(db, chain, actor, kind, [data], reason, engine)[0]


def append_many(
    db: Connection,
    chain: str,
    actor: Actor,
    kind: EventType,
    each: Sequence[Mapping[str, Any]],
    reason: str | None = None,
    engine: Engine | None = None,
) -> list[Event]:
    """Add events. The caller holds the chain's lock; the primary key would refuse a fork."""
    found = db.execute(HEAD, {"chain": chain}).one_or_none()
    if found is None:
        head = Head(0, NO_HASH, db.execute(select(func.now())).scalar_one(), str(LATEST_ENGINE))
    else:
        head = Head(*found)
    if engine:
        head = head._replace(engine=str(engine))
    added, rows = [], []
    for data in each:
        event, row = following(head, chain, actor, kind, data, reason)
        added.append(event)
        rows.append(row)
        head = head._replace(number=event.number, hash=event.hash)
    db.execute(insert(events), rows)
    return added


def following(
    head: Head,
    chain: str,
    actor: Actor,
    kind: EventType,
    data: Mapping[str, Any],
    reason: str | None,
) -> tuple[Event, dict[str, Any]]:
    """The next event, and its row, which is not yet written."""
    body = serialize(
        {
            "format": format_of(kind, head.engine, data),
            "chain": chain,
            "number": head.number + 1,
            "previous": head.hash,
            "type": kind,
            "at": timestamp(head.now),
            "actor": {"id": actor.id, "name": actor.name, "role": actor.role},
            "reason": reason,
            "engine": head.engine,
            "release": __version__,
            # Without it, whoever holds a receipt could try each arm until the hash matched.
            "nonce": secrets.token_hex(16),
            "data": data,
        }
    )
    event = Event(head.number + 1, digest(body), body)
    about = {"type": kind, "site_id": data.get("site"), "sequence": data.get("sequence")}
    return event, {"chain": chain, **about, **vars(event)}


def last(db: Connection, chain: str) -> Event:
    query = _EVENTS.where(events.c.chain == chain).order_by(events.c.number.desc()).limit(1)
    return Event(*db.execute(query).one())


def latest_time(db: Connection) -> datetime | None:
    """When the last event of any chain was written."""
    chains = db.scalars(select(events.c.chain).distinct()).all()
    return max((last(db, chain).at for chain in chains), default=None)


def read(
    db: Connection,
    chain: str,
    after: int = 0,
    limit: int | None = None,
    *,
    types: Collection[EventType] = (),
    site: str | None = None,
    sequence: int | None = None,
    before: int | None = None,
) -> list[Event]:
    """All events, or those of some types, one site, or one of its patients.

    They come in order or, given `before`, backwards from there.
    """
    query = _EVENTS.where(events.c.chain == chain, events.c.number > after)
    if types:
        query = query.where(events.c.type.in_(types))
    if site is not None:
        query = query.where(events.c.site_id == site)
    if sequence is not None:
        query = query.where(events.c.sequence == sequence)
    if before is not None:
        query = query.where(events.c.number < before).order_by(events.c.number.desc())
    return [Event(*row) for row in db.execute(query.order_by(events.c.number).limit(limit))]


def stream(db: Connection, chain: str, through: int | None = None) -> Iterator[Event]:
    """Every event, or those up to number `through`, a page in memory at a time."""
    after = 0
    while page := read(db, chain, after, _PAGE):
        yield from (event for event in page if through is None or event.number <= through)
        after = page[-1].number
        if through is not None and after >= through:
            return
