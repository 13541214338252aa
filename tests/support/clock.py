"""A database whose clock the test sets, so that kits expire and visits fall due."""

from contextlib import contextmanager

from sqlalchemy import text

from app.storage.settings import Settings
from app.storage.store import open_store

CLOCK = """
CREATE TABLE test_clock (moment timestamptz NOT NULL);
INSERT INTO test_clock VALUES (now());
CREATE FUNCTION public.clock_timestamp() RETURNS timestamptz
    LANGUAGE sql AS 'SELECT moment FROM test_clock';
DO $$ BEGIN
    EXECUTE format('ALTER DATABASE %I SET search_path = public, pg_catalog', current_database());
END $$;
"""


@contextmanager
def store_with_clock(data_dir, database_url):
    """Give it a new database. Its clock stands still until `set_clock` moves it."""
    with open_store(Settings(data_dir, database_url=database_url)) as store:
        with store.transaction() as db:
            db.execute(text(CLOCK))
        store.engine.dispose()  # So that each connection has the new search path
        yield store


def set_clock(store, moment):
    with store.transaction() as db:
        db.execute(text("UPDATE test_clock SET moment = :moment"), {"moment": moment})
