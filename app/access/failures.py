"""The limits on failed sign-ins. They are counted in the database, so all processes share them."""

from datetime import timedelta

from sqlalchemy import Connection, delete, func, select, update
from sqlalchemy.dialects.postgresql import insert

from app.http.problems import TooManyFailures
from app.storage.store import Store
from app.storage.tables import sign_in_failures as table

LIMIT = 100  # from one address
ACCOUNT_LIMIT = 10  # for one user name
WINDOW = timedelta(minutes=10)


def count(store: Store, source: str, limit: int = LIMIT) -> None:
    """Count one failure from `source`, and commit. Past the limit, refuse and count no more."""
    lapsed = select(table.c.source).where(table.c.since <= func.now() - WINDOW)
    purge = delete(table).where(table.c.source.in_(lapsed.with_for_update(skip_locked=True)))
    counted = (
        insert(table)
        .values(source=_key(source), since=func.now(), failures=1)
        .on_conflict_do_update(
            index_elements=["source"],
            set_={"failures": table.c.failures + 1},
            where=table.c.failures < limit,
        )
    )
    time_left = select(table.c.since + WINDOW - func.now()).where(table.c.source == _key(source))
    with store.transaction() as db:
        db.execute(purge)
        is_allowed = db.execute(counted.returning(table.c.failures)).first() is not None
        wait = db.scalar(time_left)
    if not is_allowed:
        seconds = max(int(wait.total_seconds()) if wait else 0, 1)
        raise TooManyFailures(
            f"There have been {limit} failed sign-ins within {WINDOW.seconds // 60} minutes. "
            f"Check the credentials; the count starts again in {seconds} seconds.",
            headers={"Retry-After": str(seconds)},
        )


def take_back(db: Connection, source: str) -> None:
    """A password attempt is counted before it is checked, so that a burst cannot slip through."""
    mine = table.c.source == _key(source)
    db.execute(update(table).where(mine).values(failures=func.greatest(table.c.failures - 1, 0)))


def forget(db: Connection, source: str) -> None:
    db.execute(delete(table).where(table.c.source == _key(source)))


def _key(source: str) -> str:
    return ascii(source[:200])
