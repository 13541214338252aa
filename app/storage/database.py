"""Opens the database, embedded or by URL, with the settings that each connection needs."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from select import POLLIN, poll
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict
from psycopg.errors import InsufficientPrivilege, ReadOnlySqlTransaction
from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.exc import ArgumentError, DBAPIError, DisconnectionError, OperationalError
from sqlalchemy.pool import ConnectionPoolEntry

from app.storage.embedded import embedded_database
from app.storage.settings import Settings, SetupError

_DEFAULTS = {
    "client_encoding": "UTF8",
    "connect_timeout": "5",
    # A server that vanishes is given up after 15 seconds. The timeout covers data that it has not
    # acknowledged; while a reply is awaited there is none, so it takes keepalives too.
    "tcp_user_timeout": "15000",
    "keepalives": "1",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "keepalives_count": "5",
}


def connection_url(given: URL | str) -> URL:
    """With the driver, and with the defaults that it does not override."""
    try:
        url = given if isinstance(given, URL) else _parse(given.strip())
        if url.get_backend_name() not in ("postgresql", "postgres"):
            raise ValueError
        query = {**_DEFAULTS, **url.query}
        hosts = ",".join(url.normalized_query.get("host", ())).split(",")
        if len(hosts) > 1:
            query.setdefault("target_session_attrs", "read-write")  # Pass over standbys.
            if isinstance(query["host"], str):
                ports = str(query.get("port", url.port or ""))
                # To libpq, one port is every host's.
                query["port"] = ports if "," in ports else ",".join([ports] * len(hosts))
        url = url.set(drivername="postgresql+psycopg", query=query)
        url.get_dialect()().create_connect_args(url)
    except (ArgumentError, ValueError, psycopg.Error):
        # The parsers' own messages can quote the password.
        raise SetupError(
            "EQUIPOISE_DATABASE_URL must look like postgresql://user:password@host:5432/database"
        ) from None
    return url


def _parse(text: str) -> URL:
    with suppress(ArgumentError, ValueError):
        url = make_url(text)
        # SQLAlchemy takes a list of hosts, or a socket's directory, for one host's name.
        if not re.search(r"[,%]|^/", url.host or ""):
            return url
    found = conninfo_to_dict(re.sub(r"^(postgres(?:ql)?)\+\w+:", r"\1:", text))
    parts = {name: str(value) for name, value in found.items()}
    user, password, database = (parts.pop(name, None) for name in ("user", "password", "dbname"))
    return URL.create("postgresql", user, password, database=database, query=parts)


_SESSION = """
    SELECT set_config('timezone', 'UTC', false),
           -- The driver, and a restore on another server, read values in these forms.
           set_config('datestyle', 'ISO, MDY', false),
           set_config('intervalstyle', 'postgres', false),
           set_config('bytea_output', 'hex', false),
           set_config('standard_conforming_strings', 'on', false),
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
# A schema named after the role precedes `public` from the moment that it is made. Backups, grants
# and migrations work on the first schema of the path, which must be the one that holds the tables.
_HOME_SCHEMA_FIRST = """
    SELECT set_config('search_path',
                      quote_ident(name) || ', ' || current_setting('search_path'), false)
    FROM unnest(current_schemas(false)) WITH ORDINALITY AS path (name, place)
    ORDER BY to_regclass(quote_ident(name) || '.installation') IS NULL
             OR to_regclass(quote_ident(name) || '.alembic_version') IS NULL, place
    LIMIT 1
"""
_READ_ONLY = ("default_transaction_read_only", "in_hot_standby")


@contextmanager
def open_database(settings: Settings) -> Iterator[Engine]:
    """The migrated database. An embedded server runs for as long as the block does."""
    from app.storage import schema  # A worker or a report only connects, and needs no Alembic.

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
        except (DBAPIError, psycopg.Error) as error:
            original = error.orig if isinstance(error, DBAPIError) else error
            cause = str(original).strip().partition("\n")[0]
            if isinstance(original, InsufficientPrivilege):
                cause += ". Run `equipoise migrate --grant-to ROLE` as the tables' owner."
            raise SetupError(f"cannot use the database: {cause}") from None


def connect(url: URL | str) -> Engine:
    engine = create_engine(connection_url(url), pool_size=10, max_overflow=10, hide_parameters=True)
    event.listen(engine, "connect", _configure_session, insert=True)
    event.listen(engine, "checkout", _replace_if_stale)
    event.listen(engine, "handle_error", _read_only_as_outage)
    return engine


def driver_of(db: Connection) -> psycopg.Connection[Any]:
    driver = db.connection.driver_connection
    assert isinstance(driver, psycopg.Connection)
    return driver


def _configure_session(connection: psycopg.Connection[Any], _: object) -> None:
    connection.execute(_SESSION)
    connection.execute(_HOME_SCHEMA_FIRST)
    connection.commit()


def _replace_if_stale(
    connection: psycopg.Connection[Any], entry: ConnectionPoolEntry, _: object
) -> None:
    """Neither check takes a round trip, as a ping would."""
    # An idle connection has something to read only if its server has gone.
    waiting = poll()
    waiting.register(connection.fileno(), POLLIN)
    # A session that began read-only can stay so after the database has ceased to be.
    is_read_only = any(connection.info.parameter_status(name) == "on" for name in _READ_ONLY)
    if waiting.poll(0) or (is_read_only and entry.info.get("is_used")):
        raise DisconnectionError
    entry.info["is_used"] = True


def as_sqlalchemy_error(db: Connection, error: psycopg.Error) -> Exception:
    """For an error of a statement that went straight to the driver."""
    is_read_only = _is_read_only_outage(db, error)
    driver: psycopg.Connection[Any] | None = db.connection.driver_connection
    if is_read_only or driver is None or driver.closed:
        db.invalidate(error)
        return OperationalError(None, None, error, connection_invalidated=True)
    return DBAPIError.instance(None, None, error, psycopg.Error)


def _read_only_as_outage(context: ExceptionContext) -> OperationalError | None:
    """A database that refuses writes is waited out like one that is down, on new connections."""
    error, db = context.original_exception, context.connection
    if db is None or not _is_read_only_outage(db, error):
        return None
    context.is_disconnect = True
    return OperationalError(None, None, error, connection_invalidated=True)


def _is_read_only_outage(db: Connection, error: BaseException) -> bool:
    """A write in a snapshot is a bug, and no outage."""
    in_snapshot = db.get_execution_options().get("postgresql_readonly")
    return isinstance(error, ReadOnlySqlTransaction) and not in_snapshot
