import os
import shutil

import psutil
import pytest
from sqlalchemy import text

from app.storage.database import open_database
from app.storage.embedded import Programs
from app.storage.settings import Settings, SetupError


def answers(engine):
    with engine.connect() as db:
        return db.scalar(text("SELECT count(*) FROM trials")) == 0


def test_a_long_private_path_works_and_no_directory_is_loosened(tmp_path):
    private = tmp_path / "with space, comma" / ("x" * 120)
    private.mkdir(mode=0o700, parents=True)
    modes = {path: path.stat().st_mode for path in (private, *private.parents)}
    with open_database(Settings(private / "data")) as engine:
        assert answers(engine)
        with engine.connect() as db:
            assert db.scalar(text("SHOW listen_addresses")) == ""
    assert {path: path.stat().st_mode for path in modes} == modes
    assert (private / "data").stat().st_mode & 0o777 == 0o700


@pytest.mark.skipif(os.geteuid() != 0, reason="only root hands the server to another account")
def test_programs_out_of_the_accounts_reach_run_from_a_copy(tmp_path, monkeypatch):
    can_run = Programs._can_run
    monkeypatch.setattr(
        Programs,
        "_can_run",
        lambda self, root: root.name != "site-packages" and can_run(self, root),
    )
    with open_database(Settings(tmp_path)) as engine:
        copy = (tmp_path / "postgres-programs").readlink()
        assert answers(engine)
        assert copy.is_dir()
    assert not copy.exists()


def test_the_last_user_stops_the_server_and_a_copy_starts_its_own(tmp_path):
    settings, pid_file = Settings(tmp_path / "a"), tmp_path / "a/postgres/postmaster.pid"
    with open_database(settings) as engine:
        with open_database(settings):
            pid_lines = pid_file.read_text()
        assert answers(engine)
    assert not psutil.pid_exists(int(pid_lines.split()[0]))

    # The copy has another owner and looser modes, and its stale pid now belongs to this process.
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    (tmp_path / "b/postgres").chmod(0o755)
    (tmp_path / "b/postgres/postmaster.pid").write_text(f"{os.getpid()}\n")
    with open_database(Settings(tmp_path / "b")) as engine:
        assert answers(engine)


def test_another_major_version_is_refused_untouched(tmp_path):
    (tmp_path / "postgres").mkdir()
    (tmp_path / "postgres/PG_VERSION").write_text("18\n")
    with (
        pytest.raises(SetupError, match="made by PostgreSQL 18"),
        open_database(Settings(tmp_path)),
    ):
        pass
    assert [path.name for path in (tmp_path / "postgres").iterdir()] == ["PG_VERSION"]
