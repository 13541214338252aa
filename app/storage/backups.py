"""A backup is a ZIP file of every table, as COPY writes it, with the secret key.

Unlike a dump by pg_dump, it needs no program of the server's own version, so one command serves
the embedded database and any other, and a backup of one restores into the other.
"""

import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

import psycopg
from psycopg.sql import SQL, Composed, Identifier
from pydantic import BaseModel
from sqlalchemy import Connection, Engine, func, inspect, select, text

from app import __version__
from app.storage import keys, schema
from app.storage.settings import Settings, SetupError
from app.storage.store import snapshot

BACKUP_FORMAT = 1
_MANIFEST, _KEY = "backup.json", "secret.key"
# A restored session or link would let in someone who had since been shut out. The rest is rebuilt.
_LEFT_OUT = {"alembic_version", "invitations", "sessions", "sign_in_failures", "statistics"}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    RuntimeError,
    ValueError,
    psycopg.DataError,
)


class TableCopy(BaseModel):
    columns: list[str]
    rows: int


class Manifest(BaseModel):
    backup_format: int
    release: str
    made_at: datetime
    revision: str
    tables: dict[str, TableCopy]  # each after those that it refers to
    sequences: dict[str, int]


def back_up(engine: Engine, settings: Settings, path: Path, *, with_key: bool) -> Manifest:
    """Of one moment, while the service runs. The file appears whole or not at all."""
    with snapshot(engine) as db, _new_file(path) as file:
        revision = schema.revision_of(db)
        if revision is None:
            raise SetupError("this database holds no Equipoise data")
        db.execute(text("SET LOCAL idle_in_transaction_session_timeout = 0"))
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as archive:
            if with_key and (secret := keys.bound_secret(settings, db)):
                archive.writestr(_KEY, secret + "\n")
            in_use = (
                "SELECT sequencename, last_value FROM pg_sequences WHERE last_value IS NOT NULL"
            )
            counters = db.execute(text(f"{in_use} AND schemaname = current_schema()"))
            manifest = Manifest(
                backup_format=BACKUP_FORMAT,
                release=__version__,
                made_at=db.execute(select(func.now())).scalar_one(),
                revision=revision,
                sequences={row.sequencename: row.last_value for row in counters},
                tables={name: _copy_out(db, name, archive) for name in _tables_in_order(db)},
            )
            archive.writestr(_MANIFEST, manifest.model_dump_json(indent=2))
    return manifest


@contextmanager
def open_backup(path: Path) -> Iterator[tuple[zipfile.ZipFile, Manifest]]:
    """A backup that has been read through once, so that its damage shows before any change."""
    try:
        archive = zipfile.ZipFile(path)
    except OSError as error:
        raise SetupError(f"cannot read {path}: {error.strerror}") from None
    except _DAMAGE:
        raise SetupError(f"{path} is damaged, cut short, or not a ZIP file") from None
    with archive:
        if _MANIFEST not in archive.namelist():
            raise SetupError(f"{path} is not a backup made by `equipoise backup`")
        try:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
            manifest = Manifest.model_validate_json(archive.read(_MANIFEST))
            if manifest.backup_format != BACKUP_FORMAT or not schema.is_known(manifest.revision):
                raise SetupError(f"{path} needs a newer Equipoise: {manifest.release} made it")
            for name in manifest.tables:
                archive.getinfo(_member(name))
        except _DAMAGE:
            raise SetupError(f"{path} is damaged") from None
        yield archive, manifest


def restore(
    db: Connection, settings: Settings, archive: zipfile.ZipFile, manifest: Manifest
) -> None:
    """Into an empty database, in the caller's transaction. It ends migrated, with its key."""
    schema.take_turn(db, "migrations")
    if schema.table_names(db):
        raise SetupError(
            "the database is not empty, and a restore never overwrites. Use a new data directory "
            "or database, and do not start the service on it first."
        )
    schema.migrate(db, manifest.revision)
    cursor, ours = _cursor(db), set(schema.table_names(db))
    for name, table in manifest.tables.items():
        if name not in ours:  # Someone else's, which shared the database.
            continue
        # A trigger that makes rows on insert would make again what the backup holds.
        cursor.execute(SQL("ALTER TABLE {} DISABLE TRIGGER USER").format(Identifier(name)))
        try:
            with (
                archive.open(_member(name)) as rows,
                cursor.copy(_copy(name, table.columns, "FROM STDIN")) as copy,
            ):
                while chunk := rows.read(1 << 20):
                    copy.write(chunk)
            is_whole = cursor.rowcount == table.rows
        except (psycopg.DataError, psycopg.IntegrityError, psycopg.ProgrammingError):
            is_whole = False
        if not is_whole:
            raise SetupError(f"the backup's table {name} is damaged; nothing was restored")
        cursor.execute(SQL("ALTER TABLE {} ENABLE TRIGGER USER").format(Identifier(name)))
    for name, value in manifest.sequences.items():
        cursor.execute("SELECT setval(to_regclass(quote_ident(%s)), %s)", (name, value))
    schema.migrate(db)
    db.execute(text("ANALYZE"))
    carried = archive.read(_KEY).decode(errors="replace") if _KEY in archive.namelist() else None
    keys.put_back(settings, db, carried)


def _tables_in_order(db: Connection) -> list[str]:
    names, inspector = set(schema.table_names(db)) - _LEFT_OUT, inspect(db)
    needs = {
        n: {key["referred_table"] for key in inspector.get_foreign_keys(n)} - {n}
        for n in sorted(names)
    }
    return [name for name in TopologicalSorter(needs).static_order() if name in names]


def _copy_out(db: Connection, name: str, archive: zipfile.ZipFile) -> TableCopy:
    columns, cursor = [column["name"] for column in inspect(db).get_columns(name)], _cursor(db)
    with (
        archive.open(_member(name), "w", force_zip64=True) as rows,
        cursor.copy(_copy(name, columns, "TO STDOUT")) as copy,
    ):
        for chunk in copy:
            rows.write(chunk)
    return TableCopy(columns=columns, rows=cursor.rowcount)


def _copy(table: str, columns: list[str], direction: str) -> Composed:
    named = SQL(", ").join(map(Identifier, columns))
    return SQL("COPY {} ({}) {}").format(Identifier(table), named, SQL(direction))


def _cursor(db: Connection) -> psycopg.Cursor[Any]:
    connection = db.connection.driver_connection
    assert isinstance(connection, psycopg.Connection)
    return connection.cursor()


def _member(table: str) -> str:
    return f"tables/{table}.tsv"


@contextmanager
def _new_file(path: Path) -> Iterator[Any]:
    """Private to its owner, and never in place of another file."""
    if path.exists():
        raise SetupError(f"{path} exists; give the name of a new file")
    draft = None
    try:
        descriptor, name = tempfile.mkstemp(prefix=f".{path.name}.", dir=path.parent)
        draft = Path(name)
        with os.fdopen(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        draft.rename(path)
        keys.sync_directory(path.parent)
    except OSError as error:
        raise SetupError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if draft:
            draft.unlink(missing_ok=True)
