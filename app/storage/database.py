"""Opens the database, embedded or by URL, with the settings that each connection needs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from select import POLLIN, poll
from typing import Any

from psycopg.errors import InsufficientPrivilege
from sqlalchemy import URL, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError, DisconnectionError

from app.storage import schema
from app.storage.embedded import embedded_database
from app.storage.settings import Settings, SetupError

_SESSION = """
    SELECT set_config('timezone', 'UTC', false),
           -- An allocation is acknowledged only once it is on disk, whatever the server's default.
           set_config('synchronous_commit', CASE current_setting('synchronous_commit')
               WHEN 'off' THEN 'on' ELSE current_setting('synchronous_commit') END, false),
           -- Whoever waited for a trial's lock must see what its holder committed.
           set_config('default_transaction_isolation', 'read committed', false),
           -- A draw must come back with every bit that it was stored with.
           set_config('extra_float_digits', '3', false),
           -- A frozen process must not hold a trial's lock for ever.
           set_config('lock_timeout', '30s', false),
           set_config('idle_in_transaction_session_timeout', '120s', false)
"""


@contextmanager
def open_database(settings: Settings) -> Iterator[Engine]:
    """The migrated database. An embedded server runs for as long as the block does."""
    with reach_database(settings) as engine:
        with engine.begin() as db:
            schema.migrate(db)
        yield engine


@contextmanager
def reach_database(settings: Settings) -> Iterator[Engine]:
    """The database as it is, which may be empty or of an older release."""
    with ExitStack() as stack:
        url: URL | str | None = settings.database_url
        if url is None:
            url = stack.enter_context(embedded_database(settings.make_data_dir()))
        engine = connect(url)
        stack.callback(engine.dispose)
        try:
            yield engine
        except DBAPIError as error:
            cause = str(error.orig).strip().splitlines()[0]
            if isinstance(error.orig, InsufficientPrivilege):
                cause += ". Run `equipoise migrate --grant-to ROLE` as the tables' owner."
            raise SetupError(f"cannot use the database: {cause}") from None


def connect(url: URL | str) -> Engine:
    try:
        url = make_url(url)
    except (ArgumentError, ValueError):
        url = URL.create("unknown")
    if url.get_backend_name() not in ("postgresql", "postgres"):
        raise SetupError(
            "EQUIPOISE_DATABASE_URL must look like postgresql://user:password@host:5432/database"
        )
    defaults = {"connect_timeout": "5", "tcp_user_timeout": "15000", "client_encoding": "UTF8"}
    engine = create_engine(
        url.set(drivername="postgresql+psycopg", query={**defaults, **url.query}),
        pool_size=10,
        max_overflow=10,
        hide_parameters=True,
    )

    @event.listens_for(engine, "connect")
    def configure_session(connection: Any, _: Any) -> None:
        connection.execute(_SESSION)
        connection.commit()

    @event.listens_for(engine, "checkout")
    def replace_if_closed(connection: Any, *_: Any) -> None:
        # An idle connection has something to read only if its server has gone. Seeing that takes
        # no round trip, as a ping would.
        waiting = poll()
        waiting.register(connection.fileno(), POLLIN)
        if waiting.poll(0):
            raise DisconnectionError

    return engine
