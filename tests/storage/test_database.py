import hashlib
from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from cryptography.exceptions import InvalidTag
from procrastinate.schema import SchemaManager
from sqlalchemy import text

from app.storage.database import connect
from app.storage.settings import Settings, SetupError
from app.storage.store import open_store
from app.storage.tables import metadata

KEY = "a key that is long enough"


def start(settings):
    with open_store(settings) as store:
        return store.vault


def test_the_migrations_build_the_tables_that_the_code_expects(store):
    def is_ours(name, kind, parents):
        return kind != "table" or not name.startswith("procrastinate_")

    with store.engine.connect() as db:
        context = MigrationContext.configure(db, opts={"include_name": is_ours})
        assert compare_metadata(context, metadata) == []


def test_the_library_expects_the_queue_that_stored_databases_have():
    """If this fails after an upgrade, add a migration that brings older queues up to date."""
    released = "c70ec4b400a60ad9592787653aae5ae77ae41bf801d56b5bd2712751a07f2009"
    assert hashlib.sha256(SchemaManager.get_schema().encode()).hexdigest() == released


def test_a_server_by_url_needs_no_data_directory(tmp_path, new_database):
    url = new_database().replace("postgresql://", "postgres://")
    sealed = start(Settings(tmp_path / "unused", url, KEY)).seal(b"seed", "trial")
    vault = start(Settings(tmp_path / "unused", url, KEY))
    assert vault.unseal(sealed, "trial") == b"seed"
    assert not (tmp_path / "unused").exists()
    with pytest.raises(InvalidTag):
        vault.unseal(sealed, "another-trial")


def test_starts_that_race_share_one_schema_and_one_key(tmp_path, new_database):
    settings = Settings(tmp_path, new_database())
    with ThreadPoolExecutor(4) as pool:
        assert len({vault.check for vault in pool.map(start, [settings] * 4)}) == 1
    assert (tmp_path / "secret.key").stat().st_mode & 0o777 == 0o600


def test_a_wrong_missing_or_weak_key_stops_the_start(tmp_path, new_database):
    url = new_database()
    with pytest.raises(SetupError, match="at least 16 characters"):
        start(Settings(tmp_path, url, "short"))
    start(Settings(tmp_path, url, KEY))
    with pytest.raises(SetupError, match="not the secret key"):
        start(Settings(tmp_path, url, KEY + "?"))
    with pytest.raises(SetupError, match="secret key is missing"):
        start(Settings(tmp_path, url))
    assert not (tmp_path / "secret.key").exists()


def test_a_newer_database_stops_the_start(tmp_path, new_database):
    settings = Settings(tmp_path, new_database(), KEY)
    with open_store(settings) as store, store.transaction() as db:
        db.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(SetupError, match="newer Equipoise"):
        start(settings)


def test_a_database_that_cannot_be_used_is_explained(tmp_path, new_database):
    latin = new_database("ENCODING 'LATIN1' TEMPLATE template0")
    for url, words in [
        ("sqlite:///trial.db", "must look like postgresql://"),
        ("nonsense", "must look like postgresql://"),
        (f"postgresql://user:hunter2@/db?host={tmp_path}", "cannot use the database"),
        (latin, "must be UTF8"),
    ]:
        with pytest.raises(SetupError, match=words) as raised:
            start(Settings(tmp_path, url, KEY))
        assert "hunter2" not in str(raised.value)


def test_commits_are_durable_whatever_the_servers_default(new_database):
    engine = connect(new_database() + "&options=-csynchronous_commit%3Doff")
    with engine.connect() as db:
        assert db.scalar(text("SHOW synchronous_commit")) == "on"
    engine.dispose()
