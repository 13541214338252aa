"""When each link is next read. The worker asks this often, so it imports little."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Connection, Engine, func, select, update

from app.protocol.status import Status
from app.storage.tables import redcap_links, trials

MOST_HINTS = 200  # Any more are left to the poll.
# Seconds before each further attempt. The last goes on for ever.
RETRIES = (2, 5, 10, 20, 60, 120, 300)
STALE_AFTER = timedelta(hours=1)  # A record that may be older needs its site's word.
_MOST_SLOWING, _LONGEST_SECONDS = 5, 3_600

_LINK, _NOW = redcap_links.c, func.clock_timestamp()
_DUE = (
    select(_LINK.trial_id, _LINK.hints, _LINK.poll_at, _LINK.polled_at)
    .add_columns((_LINK.poll_at <= _NOW).label("is_poll"))
    .join(trials)
    .where(trials.c.status != Status.DRAFT, trials.c.locked_at.is_(None), _LINK.not_before <= _NOW)
    .where((_LINK.poll_at <= _NOW) | (func.cardinality(_LINK.hints) > 0))
)


@dataclass(frozen=True)
class Turn:
    trial_id: str
    hints: list[str]
    is_poll: bool
    poll_at: datetime  # As it was planned
    begun_at: datetime
    polled_at: datetime | None  # When the whole project was last read


def settings_of(db: Connection, trial_id: str) -> dict[str, Any] | None:
    """As they are stored. None if the trial has no link."""
    settings: dict[str, Any] | None = db.scalar(
        select(_LINK.settings).where(_LINK.trial_id == trial_id)
    )
    return settings


def due(db: Connection) -> list[str]:
    return list(db.scalars(_DUE.order_by(_LINK.not_before)))


def hint(db: Connection, trigger_key: str, project_id: str, record: str) -> bool:
    """Have the record read soon. False if no link has this key."""
    this = _LINK.trigger_key == trigger_key
    if record:
        is_new = func.array_position(_LINK.hints, record).is_(None)
        is_wanted = is_new & (func.cardinality(_LINK.hints) < MOST_HINTS)
        query = update(redcap_links).where(this, _LINK.project_id == project_id, is_wanted)
        db.execute(query.values(hints=func.array_append(_LINK.hints, record)))
    return db.scalar(select(_LINK.trial_id).where(this)) is not None


def poll_now(db: Connection, trial_id: str) -> None:
    query = update(redcap_links).where(_LINK.trial_id == trial_id)
    db.execute(query.values(poll_at=_NOW, not_before=_NOW))


@contextmanager
def taking_turn(engine: Engine, trial_id: str) -> Iterator[Turn | None]:
    """None if the link is not due, or another worker is at it.

    The lock ends with its connection, and a poll is due until `succeed` says otherwise. So after a
    killed worker, the next reads the whole project at once.
    """
    lock = func.hashtext(f"equipoise redcap {trial_id}")
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as holder:
        if not holder.scalar(select(func.pg_try_advisory_lock(lock))):
            yield None
            return
        try:
            with engine.begin() as db:
                turn = _begin(db, trial_id)
            yield turn
        finally:
            holder.execute(select(func.pg_advisory_unlock(lock)))


def idle_pause(poll_seconds: int, last_pause: timedelta) -> float:
    """REDCap logs every request, so each poll that finds nothing doubles the pause, to a limit."""
    longest = min(poll_seconds * _MOST_SLOWING, _LONGEST_SECONDS)
    return max(poll_seconds, min(2 * last_pause.total_seconds(), longest))


def note_poll(db: Connection, turn: Turn) -> None:
    """Only once all that the poll found is stored."""
    query = update(redcap_links).where(_LINK.trial_id == turn.trial_id)
    db.execute(query.values(polled_at=turn.begun_at))


def succeed(db: Connection, turn: Turn, *, was_poll: bool, poll_within: float) -> None:
    this, latest = _LINK.trial_id == turn.trial_id, _NOW + timedelta(seconds=poll_within)
    db.execute(update(redcap_links).where(this).values(failures=0, error=None, not_before=_NOW))
    # Unless someone has asked for a poll meanwhile.
    unasked = update(redcap_links).where(this, _LINK.poll_at == turn.begun_at)
    db.execute(unasked.values(poll_at=latest if was_poll else func.least(turn.poll_at, latest)))


def fail(db: Connection, trial_id: str, error: str) -> int:
    """Gives the number of failures in a row."""
    this = _LINK.trial_id == trial_id
    failures: int = (db.scalar(select(_LINK.failures).where(this)) or 0) + 1
    later = _NOW + timedelta(seconds=pause_after(failures))
    query = update(redcap_links).where(this)
    db.execute(query.values(failures=failures, error=error, not_before=later))
    return failures


def pause_after(failures: int) -> float:
    return RETRIES[min(failures, len(RETRIES)) - 1]


def _begin(db: Connection, trial_id: str) -> Turn | None:
    this = _LINK.trial_id == trial_id
    row = db.execute(_DUE.where(this).with_for_update(of=redcap_links)).one_or_none()
    if row is None:
        return None
    query = update(redcap_links).where(this).values(hints=[], poll_at=_NOW)
    begun_at = db.execute(query.returning(_LINK.poll_at)).scalar_one()
    return Turn(trial_id, row.hints, row.is_poll, row.poll_at, begun_at, row.polled_at)
