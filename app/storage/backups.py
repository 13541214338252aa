"""A backup is a ZIP file of every table, as COPY writes it, with the secret key.

Unlike a dump by pg_dump, it needs no program of the server's own version, so one command serves
the embedded database and any other, and a backup of one restores into the other.
"""

import hashlib
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

import psycopg
from psycopg.sql import SQL, Identifier
from pydantic import BaseModel
from sqlalchemy import Connection, Engine, func, inspect, select, text

from app import __version__
from app.formats.zips import DAMAGE, with_forward_slashes
from app.storage import keys, schema
from app.storage.database import driver_of
from app.storage.files import decode, new_file
from app.storage.settings import Settings, SetupError
from app.storage.statements import copy_statement, take_turn
from app.storage.store import snapshot

BACKUP_FORMAT = 1
_MANIFEST, _KEY = "backup.json", "secret.key"
# A restored session or link would let in someone who had since been shut out. The rest is rebuilt.
_LEFT_OUT = {"alembic_version", "invitations", "sessions", "sign_in_failures", "statistics"}
_LEFT_OUT |= {"backoffs", "sign_on_attempts"}
_ESSENTIAL = {"events", "installation", "patients", "sites", "trials"}


class TableCopy(BaseModel):
    columns: list[str]
    rows: int
    sha256: str | None = None  # Release 0.1.0 wrote none.


class BackupManifest(BaseModel):
    backup_format: int
    release: str
    made_at: datetime
    revision: str
    tables: dict[str, TableCopy]
    sequences: dict[str, int]


def back_up(engine: Engine, settings: Settings, path: Path, *, with_key: bool) -> BackupManifest:
    """Of one moment, while the service runs. The file appears whole or not at all."""
    with snapshot(engine) as db, new_file(path) as file:
        revision = schema.revision_of(db)
        if revision is None:
            raise SetupError("this database holds no Equipoise data")
        if missing := _ESSENTIAL.difference(schema.table_names(db)):
            raise SetupError(f"this database has no table {min(missing)}, so no backup was made")
        db.execute(text("SET LOCAL idle_in_transaction_session_timeout = 0"))
        db.execute(text("SET LOCAL statement_timeout = 0"))
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as archive:
            if with_key and (secret := keys.bound_secret(settings, db)):
                archive.writestr(_KEY, secret + "\n")
            in_use = (
                "SELECT sequencename, last_value FROM pg_sequences WHERE last_value IS NOT NULL"
            )
            counters = db.execute(text(f"{in_use} AND schemaname = current_schema()"))
            manifest = BackupManifest(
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
def open_backup(path: Path) -> Iterator[tuple[zipfile.ZipFile, BackupManifest]]:
    """A backup that has been read through once, so that its damage shows before any change."""
    try:
        archive = with_forward_slashes(zipfile.ZipFile(path))
    except OSError as error:
        raise SetupError(f"cannot read {path}: {error.strerror}") from None
    except DAMAGE:
        raise SetupError(f"{path} is damaged, cut short, or not a ZIP file") from None
    with archive:
        found = [name for name in archive.namelist() if name.rpartition("/")[2] == _MANIFEST]
        if len(found) != 1:
            raise SetupError(f"{path} is not a backup made by `equipoise backup`")
        try:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
            # One that was unpacked and zipped again has its files in a folder.
            folder = found[0].removesuffix(_MANIFEST)
            inside = (each for each in archive.infolist() if each.filename.startswith(folder))
            archive.NameToInfo = {each.filename.removeprefix(folder): each for each in inside}
            manifest = BackupManifest.model_validate_json(decode(archive.read(_MANIFEST)))
            if manifest.backup_format != BACKUP_FORMAT or not schema.is_known(manifest.revision):
                raise SetupError(f"{path} needs a newer Equipoise: {manifest.release} made it")
            if any(_member(name) not in archive.NameToInfo for name in manifest.tables):
                raise zipfile.BadZipFile
            if missing := _ESSENTIAL.difference(manifest.tables):
                raise SetupError(f"{path} is incomplete: it has no table {min(missing)}")
        except DAMAGE:
            raise SetupError(f"{path} is damaged") from None
        yield archive, manifest


def restore(
    db: Connection, settings: Settings, archive: zipfile.ZipFile, manifest: BackupManifest
) -> None:
    """Into an empty database, in the caller's transaction. It ends migrated, with its key."""
    take_turn(db, "migrations")
    if schema.table_names(db):
        raise SetupError(
            "the database is not empty, and a restore never overwrites. Use a new data directory "
            "or database, and do not start the service on it first."
        )
    schema.migrate(db, manifest.revision)
    db.execute(text("SET LOCAL idle_in_transaction_session_timeout = 0"))
    cursor = driver_of(db).cursor()
    # Any other table in the backup is someone else's, which shared the database.
    for name in _tables_in_order(db):
        if name not in manifest.tables:
            raise SetupError(f"the backup has no table {name}; nothing was restored")
        # A trigger that makes rows on insert would make again what the backup holds.
        cursor.execute(SQL("ALTER TABLE {} DISABLE TRIGGER USER").format(Identifier(name)))
        if not _copy_in(cursor, name, manifest.tables[name], archive):
            raise SetupError(f"the backup's table {name} is damaged; nothing was restored")
        cursor.execute(SQL("ALTER TABLE {} ENABLE TRIGGER USER").format(Identifier(name)))
    for name, value in manifest.sequences.items():
        cursor.execute("SELECT setval(to_regclass(quote_ident(%s)), %s)", (name, value))
    schema.migrate(db)
    db.execute(text("ANALYZE"))
    keys.put_back(settings, db, archive.read(_KEY) if _KEY in archive.NameToInfo else None)


def _tables_in_order(db: Connection) -> list[str]:
    names, inspector = set(schema.table_names(db)) - _LEFT_OUT, inspect(db)
    needs = {
        n: {key["referred_table"] for key in inspector.get_foreign_keys(n)} - {n}
        for n in sorted(names)
    }
    return [name for name in TopologicalSorter(needs).static_order() if name in names]


def _copy_out(db: Connection, name: str, archive: zipfile.ZipFile) -> TableCopy:
    columns = [column["name"] for column in inspect(db).get_columns(name)]
    cursor, digest = driver_of(db).cursor(), hashlib.sha256()
    with (
        archive.open(_member(name), "w", force_zip64=True) as rows,
        cursor.copy(copy_statement(name, columns, "TO STDOUT")) as copy,
    ):
        for chunk in copy:
            rows.write(chunk)
            digest.update(chunk)
    return TableCopy(columns=columns, rows=cursor.rowcount, sha256=digest.hexdigest())


def _copy_in(
    cursor: psycopg.Cursor[Any], name: str, table: TableCopy, archive: zipfile.ZipFile
) -> bool:
    """Whether the table was whole. COPY would take much that an editor or a spreadsheet changed."""
    digest = hashlib.sha256()
    try:
        with (
            archive.open(_member(name)) as rows,
            cursor.copy(copy_statement(name, table.columns, "FROM STDIN")) as copy,
        ):
            while chunk := rows.read(1 << 20):
                copy.write(chunk)
                digest.update(chunk)
    except (psycopg.DataError, psycopg.IntegrityError, psycopg.ProgrammingError):
        return False
    return cursor.rowcount == table.rows and table.sha256 in (None, digest.hexdigest())


def _member(table: str) -> str:
    return f"tables/{table}.tsv"
