"""Backups of unusual databases, backups that fail, and backups and keys as people handle them."""

import json
import signal
import subprocess
import sys
import zipfile

import pytest
from sqlalchemy import text

from app.storage import backups, schema
from app.storage.database import reach_database
from app.storage.settings import Settings, SetupError
from app.storage.store import open_store


def test_a_schema_named_after_the_role_hides_no_table(new_database, tmp_path):
    settings = Settings(tmp_path / "data", new_database())
    with open_store(settings) as store:
        expected = backups.back_up(store.engine, settings, tmp_path / "1.zip", with_key=True)
        with store.transaction() as db:
            db.execute(text("CREATE SCHEMA AUTHORIZATION CURRENT_ROLE"))
            db.execute(text("CREATE TABLE equipoise.events (note text)"))
    with open_store(settings) as store:
        made = backups.back_up(store.engine, settings, tmp_path / "2.zip", with_key=True)
        assert made.tables == expected.tables
        with store.transaction() as db:  # Where a later migration would put its tables.
            assert db.scalar(text("SELECT current_schema()")) == "public"
            assert "trials" in schema.table_names(db)
            db.execute(text("ALTER TABLE patients RENAME TO mislaid"))

        with pytest.raises(SetupError, match="no table patients"):
            backups.back_up(store.engine, settings, tmp_path / "3.zip", with_key=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["1.zip", "2.zip", "data"]


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has files with no name")
def test_a_killed_backup_leaves_no_file(store, data_dir, tmp_path):
    script = f"""
import os, pathlib
from app.storage import backups, database, settings
backups._copy_out = lambda *_: os.kill(os.getpid(), 9)
engine = database.connect({store.engine.url.render_as_string()!r})
given = settings.Settings(pathlib.Path({str(data_dir)!r}))
backups.back_up(engine, given, pathlib.Path({str(tmp_path / "backup.zip")!r}), with_key=True)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert list(tmp_path.iterdir()) == []


@pytest.fixture
def unpacked(new_database, tmp_path):
    """The files of a small backup."""
    settings = Settings(tmp_path / "old", new_database())
    with open_store(settings) as store:
        backups.back_up(store.engine, settings, tmp_path / "made.zip", with_key=True)
    with zipfile.ZipFile(tmp_path / "made.zip") as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def restore(files, settings):
    path = settings.data_dir.with_suffix(".zip")
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    with (
        backups.open_backup(path) as (archive, manifest),
        reach_database(settings) as engine,
        engine.begin() as db,
    ):
        backups.restore(db, settings, archive, manifest)


def test_a_backup_and_key_resaved_on_windows_work_and_an_altered_table_does_not(
    unpacked, new_database, tmp_path
):
    settings = Settings(tmp_path / "new", new_database())
    manifest, key = json.loads(unpacked["backup.json"]), unpacked["secret.key"].decode()
    with pytest.raises(SetupError, match="incomplete: it has no table events"):
        restore({**unpacked, "backup.json": json.dumps({**manifest, "tables": {}})}, settings)
    altered = unpacked["tables/installation.tsv"].replace(b"\\\\x", b"\\\\x00", 1)
    with pytest.raises(SetupError, match="table installation is damaged"):
        restore({**unpacked, "tables/installation.tsv": altered}, settings)

    resaved = {
        **unpacked,
        "backup.json": json.dumps(manifest, sort_keys=True).encode("utf-16"),
        "secret.key": key.encode("utf-8-sig"),
    }
    restore({f"monday/{name}": content for name, content in resaved.items()}, settings)
    assert settings.key_file.read_text() == key
    settings.key_file.write_text(key, encoding="utf-16", newline="\r\n")
    with open_store(settings) as store:
        assert store.vault.check.hex().encode() in unpacked["tables/installation.tsv"]
