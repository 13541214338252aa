"""Several containers on one data directory. There is never a second server on its files."""

import itertools
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

import psutil
import pytest

from app.storage import embedded
from app.storage.backups import open_backup
from app.storage.embedded import embedded_database
from app.storage.settings import SetupError
from tests.support.client import ok
from tests.support.load import RULE, SITES, SiteClient, assert_sound
from tests.support.processes import CONTAINER, is_gone, require_namespaces, wait_for

USER = """
import sys
from pathlib import Path
from app.storage.embedded import embedded_database
with embedded_database(Path(sys.argv[1])):
    print("ready", flush=True)
    sys.stdin.read()
"""


@contextmanager
def user(installation, within=()):
    """A process that needs the server until the block ends."""
    installation.data_dir.mkdir(exist_ok=True)
    command = [*within, sys.executable, "-c", USER, installation.data_dir]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"ready\n"
        yield process


def log(installation):
    return (installation.data_dir / "postgres.log").read_text()


def starts(installation):
    return log(installation).count("starting PostgreSQL")


def test_a_second_container_uses_the_server_and_stops_it_if_last(installation):
    require_namespaces()
    with user(installation) as owner:
        server = installation.database()
        with user(installation, CONTAINER):
            assert starts(installation) == 1
            owner.kill()
            owner.wait()
            assert not is_gone(server)
    wait_for(lambda: is_gone(server), "the server to stop", seconds=10)
    assert starts(installation) == 1
    assert log(installation).endswith("database system is shut down\n")


@pytest.mark.long
def test_a_server_that_dies_with_its_container_is_started_once_by_the_others(installation):
    require_namespaces()
    with ExitStack() as others:
        with user(installation, CONTAINER) as owner:
            for within in ((), CONTAINER, CONTAINER):
                others.enter_context(user(installation, within))
            owner.kill()
        wait_for(lambda: log(installation).count("ready to accept") == 2, "a restart")
        assert installation.run("admin-token", within=CONTAINER).returncode == 0
        assert starts(installation) == 2


@pytest.mark.long
def test_no_server_starts_while_a_process_of_a_killed_one_lives(installation, monkeypatch):
    monkeypatch.setattr(embedded, "_STALL_SECONDS", 0.5, raising=False)
    with user(installation) as owner:
        server = installation.database()
        straggler = server.children()[0]
        straggler.suspend()
        try:
            owner.kill()
            owner.wait()
            server.kill()
            with (
                pytest.raises(SetupError, match="another process holds"),
                embedded_database(installation.data_dir),
            ):
                pass
            assert starts(installation) == 1
        finally:
            with suppress(psutil.NoSuchProcess):
                straggler.resume()
    assert installation.run("admin-token").returncode == 0


@pytest.mark.long
def test_a_server_that_holds_no_lock_is_found_by_its_socket(installation):
    """As one that release 0.1.0 started."""
    require_namespaces()
    with user(installation):
        (installation.data_dir / "postgres-server.lock").unlink(missing_ok=True)
        assert installation.run("admin-token", within=CONTAINER).returncode == 0
        assert starts(installation) == 1


@pytest.mark.long
def test_the_restart_is_left_to_a_user_that_has_not_withdrawn(installation, monkeypatch):
    """Release 0.1.0 never withdraws, and would start its own beside a server out of its sight."""
    monkeypatch.setattr(embedded, "_STALL_SECONDS", 1, raising=False)
    with user(installation) as first:
        other, server = psutil.Process(first.pid), installation.database()
        other.suspend()
        try:
            server.kill()
            with (
                pytest.raises(SetupError, match="another process holds"),
                embedded_database(installation.data_dir),
            ):
                pass
        finally:
            other.resume()
        wait_for(lambda: starts(installation) == 2, "a restart")


@pytest.mark.long
def test_twenty_backups_and_tokens_from_another_container_lose_nothing(installation):
    require_namespaces()
    service = installation.serve()
    api = installation.api(service)
    trial = api.trial(rule=RULE, sites=[{"id": site} for site in SITES])
    numbers, done, acknowledged = itertools.count(), threading.Event(), []

    def enrol(client):
        while not done.wait(0.1) and (i := next(numbers)) < 20_000:
            acknowledged.append(ok(client.enrol(service.address, i), 201))

    with ThreadPoolExecutor(2) as pool:
        running = [pool.submit(enrol, SiteClient(trial)) for _ in range(2)]
        try:
            for number in range(20):
                before, path = len(acknowledged), installation.directory / f"{number}.zip"
                for command in (("backup", path), ("admin-token",)):
                    result = installation.run(*command, within=CONTAINER)
                    assert (result.returncode, starts(installation)) == (0, 1), result.stderr
                ok(api.call("GET", "/v1/trials", result.stdout.strip()))
                with open_backup(path) as (_, manifest):
                    assert manifest.tables["patients"].rows >= before
                assert len(acknowledged) > before
        finally:
            done.set()
        for client in running:
            client.result()

    assert service.stop() == 0
    assert installation.database() is None
    installation.serve(port=service.address.rsplit(":", 1)[1])
    assert len(assert_sound(trial, acknowledged)) == len(acknowledged)
    assert ok(trial.call("monitor", "GET", "/verification"))["holds"]
    print(f"\n20 backups and 20 tokens, {len(acknowledged)} allocations kept")
