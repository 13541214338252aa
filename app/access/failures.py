"""The limit on failed sign-ins. It is counted in the database, so all processes share it."""

from datetime import timedelta

from sqlalchemy import Connection, delete, func, select
from sqlalchemy.dialects.postgresql import insert

from app.api.problems import TooManyFailures
from app.storage.tables import sign_in_failures as table

LIMIT = 100
WINDOW = timedelta(minutes=10)


def count(db: Connection, source: str, limit: int = LIMIT) -> None:
    """Count one failure from `source`, and commit. Past the limit, refuse without writing."""
    source = ascii(source[:200])
    remaining = table.c.since + WINDOW - func.now()
    spent = select(remaining).where(table.c.source == source, table.c.failures >= limit)
    wait = db.scalar(spent)
    if wait is not None and wait > timedelta():
        seconds = int(wait.total_seconds()) + 1
        raise TooManyFailures(
            f"More than {limit} failed sign-ins in {WINDOW.seconds // 60} minutes. "
            f"Check the credentials; the count starts again in {seconds} seconds.",
            headers={"Retry-After": str(seconds)},
        )
    lapsed = select(table.c.source).where(table.c.since <= func.now() - WINDOW)
    db.execute(delete(table).where(table.c.source.in_(lapsed.with_for_update(skip_locked=True))))
    first = insert(table).values(source=source, since=func.now(), failures=1)
    db.execute(
        first.on_conflict_do_update(
            index_elements=["source"], set_={"failures": table.c.failures + 1}
        )
    )
    db.commit()
