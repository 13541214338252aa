"""Opens the database, embedded or by URL, and brings its schema up to date."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from select import POLLIN, poll
from typing import Any

from alembic import command
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import URL, Connection, Engine, create_engine, event, func, make_url, select, text
from sqlalchemy.exc import ArgumentError, DBAPIError, DisconnectionError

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
    with ExitStack() as stack:
        url: URL | str | None = settings.database_url
        if url is None:
            from app.storage.embedded import embedded_database  # It needs a POSIX system.

            url = stack.enter_context(embedded_database(settings.make_data_dir()))
        engine = connect(url)
        stack.callback(engine.dispose)
        try:
            migrate(engine)
        except DBAPIError as error:
            cause = str(error.orig).strip().splitlines()[0]
            raise SetupError(f"cannot use the database: {cause}") from None
        yield engine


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


def take_turn(db: Connection, name: str) -> None:
    """Wait for, and hold until the transaction ends, a lock that no row stands for."""
    db.execute(select(func.pg_advisory_xact_lock(func.hashtext(f"equipoise {name}"))))


def migrate(engine: Engine) -> None:
    """Apply outstanding migrations in one transaction. Processes that start together queue."""
    config = Config()
    config.set_main_option("script_location", str(_migrations()).replace("%", "%%"))
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    with engine.begin() as db:
        if (encoding := db.scalar(text("SHOW server_encoding"))) != "UTF8":
            raise SetupError(f"the database's encoding must be UTF8, not {encoding}")
        db.execute(text("SET LOCAL lock_timeout = 0"))
        take_turn(db, "migrations")
        revision = MigrationContext.configure(db).get_current_revision()
        if revision is not None and revision not in known:
            raise SetupError(
                f"the database is at schema version {revision}, which this release does not know. "
                "It belongs to a newer Equipoise, or to another application."
            )
        config.attributes["connection"] = db
        command.upgrade(config, "head")


def _migrations() -> Path:
    """A wheel holds the migrations inside the package; a checkout, beside it."""
    package = Path(__file__).resolve().parent.parent
    inside = package / "migrations"
    return inside if inside.is_dir() else package.parent / "migrations"
