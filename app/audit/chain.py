"""Appends events to a chain in the database, and reads them back."""

import json
import secrets
from collections.abc import Collection, Iterable, Iterator, Mapping
from datetime import datetime
from typing import Any, NamedTuple, Self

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
from app.storage.advisory_locks import take_turn
from app.storage.bulk import copy_in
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


class Unlinked(NamedTuple):
    """As much of an event as can be made before its place in the chain is known."""

    kind: EventType
    site: str | None
    sequence: int | None
    format: int
    ending: str  # The body's last members

    @classmethod
    def of(cls, kind: EventType, engine: str, data: Mapping[str, Any]) -> Self:
        # Without the nonce, whoever holds a receipt could try each arm until the hash matched.
        ending = serialize({"nonce": secrets.token_hex(16), "data": data})[1:]
        about = data.get("site"), data.get("sequence")
        return cls(kind, *about, format_of(kind, engine, data), ending)


def append(
    db: Connection,
    chain: str,
    actor: Actor,
    kind: EventType,
    data: Mapping[str, Any],
    reason: str | None = None,
    engine: Engine | None = None,
) -> Event:
    """Add an event. The caller holds the chain's lock; the primary key would refuse a fork."""
    head = head_of(db, chain)
    if engine:
        head = head._replace(engine=str(engine))
    event, row = following(head, chain, actor, kind, data, reason)
    db.execute(insert(events), row)
    return event


def append_many(
    db: Connection, chain: str, actor: Actor, each: Iterable[Unlinked], reason: str
) -> tuple[list[Event], datetime]:
    """As `append`, and also gives their time. They must have been made for the chain's engine."""
    head, added = head_of(db, chain), list[Event]()

    def rows() -> Iterator[tuple[Any, ...]]:  # The database takes some while more are hashed.
        for new, event in _linked(head, chain, actor, each, reason):
            added.append(event)
            yield chain, event.number, new.kind, new.site, new.sequence, event.hash, event.body

    copy_in(db, events, rows())
    return added, head.now


def head_of(db: Connection, chain: str) -> Head:
    if found := db.execute(HEAD, {"chain": chain}).one_or_none():
        return Head(*found)
    return Head(0, NO_HASH, db.execute(select(func.now())).scalar_one(), str(LATEST_ENGINE))


def following(
    head: Head,
    chain: str,
    actor: Actor,
    kind: EventType,
    data: Mapping[str, Any],
    reason: str | None,
) -> tuple[Event, dict[str, Any]]:
    """The next event, and its row, which is not yet written."""
    ((new, event),) = _linked(head, chain, actor, [Unlinked.of(kind, head.engine, data)], reason)
    about = {"type": kind, "site_id": new.site, "sequence": new.sequence}
    return event, {"chain": chain, **about, **vars(event)}


def _linked(
    head: Head, chain: str, actor: Actor, each: Iterable[Unlinked], reason: str | None
) -> Iterator[tuple[Unlinked, Event]]:
    shared = {
        "at": timestamp(head.now),
        "actor": {"id": actor.id, "name": actor.name, "role": actor.role},
        "reason": reason,
        "engine": head.engine,
        "release": __version__,
    }
    name, middle, previous = json.dumps(chain), serialize(shared)[1:-1], head.hash
    for number, new in enumerate(each, start=head.number + 1):
        body = (
            f'{{"format":{new.format},"chain":{name},"number":{number},"previous":"{previous}",'
            f'"type":"{new.kind}",{middle},{new.ending}'
        )
        previous = digest(body)
        yield new, Event(number, previous, body)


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
    return [Event(*row) for row in db.execute(query.order_by(events.c.number).limit(limit)).all()]


def protocol_versions(db: Connection, chain: str, latest: int | None = None) -> list[Event]:
    """The activation and each amendment, or only the latest few, in order."""
    kinds = EventType.TRIAL_ACTIVATED, EventType.PROTOCOL_AMENDED
    return read(db, chain, limit=latest, types=kinds, before=2**62)[::-1]


def stream(db: Connection, chain: str, through: int | None = None) -> Iterator[Event]:
    """Every event, or those up to number `through`, a page in memory at a time."""
    after = 0
    while page := read(db, chain, after, _PAGE):
        yield from (event for event in page if through is None or event.number <= through)
        after = page[-1].number
        if through is not None and after >= through:
            return
