"""The `equipoise` command, run as real processes on scratch directories and loopback ports."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from app.access import tokens
from app.access.roles import COMMAND_LINE, Role
from app.storage.settings import Settings
from app.storage.store import open_store
from tests.support.client import Api

EQUIPOISE = str(Path(sys.executable).with_name("equipoise"))
ROOT = Path(__file__).parents[2]
# The namespaces that a second container has of its own. Its processes end with `unshare`.
CONTAINER = ("unshare", "--pid", "--ipc", "--fork", "--mount-proc", "--kill-child")


def require_namespaces(command=CONTAINER):
    try:
        subprocess.run([*command, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"`{' '.join(command)}` is not permitted here; it needs Linux and root")


def wait_for(condition, what, seconds=300):
    """The limit only ends a hang: jobs and reports have the lowest priority, and may wait long."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def admin_token(store, name="admin"):
    with store.transaction() as db:
        return tokens.issue(db, COMMAND_LINE, tokens.Grant(name, Role.ADMIN)).token


class Installation:
    """A data directory, and the processes that a test starts on it."""

    def __init__(self, directory, program=EQUIPOISE):
        self.directory, self.program = directory, program
        self.data_dir = directory / "data"
        self.environment = {}
        self._started = []

    def env(self):
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("EQUIPOISE_")}
        return {**inherited, "EQUIPOISE_DATA_DIR": str(self.data_dir), **self.environment}

    def run(self, *arguments, within=()):
        return subprocess.run(
            [*within, self.program, *map(str, arguments)],
            env=self.env(),
            cwd=self.directory,
            capture_output=True,
            text=True,
            timeout=300,
        )

    def start(self, *arguments):
        running = Running(self, arguments, self.directory / f"output-{len(self._started)}.log")
        self._started.append(running)
        return running

    def serve(self, *options, port=0, jobs=False):
        """A job worker takes seconds to load, so it runs only if asked for."""
        running = self.start("serve", "--port", port, *options, *([] if jobs else ["--no-jobs"]))
        running.address = running.expect(r"serving at (http://\S+)")[1]
        return running

    def api(self, running):
        """The command takes a second to load, so it is run only where its surroundings matter."""
        if self.program == EQUIPOISE and not self.environment:
            with open_store(Settings(self.data_dir)) as store:
                return Api(running.address, admin_token(store))
        made = self.run("admin-token")
        assert made.returncode == 0, made.stderr
        return Api(running.address, made.stdout.strip())

    def database(self):
        """The embedded server of this directory, if it is running."""
        with suppress(OSError, ValueError, psutil.Error):
            pid_file = self.data_dir / "postgres" / "postmaster.pid"
            process = psutil.Process(int(pid_file.read_text().split()[0]))
            if process.name() == "postgres" and not is_gone(process):
                return process
        return None

    def close(self):
        for running in self._started:
            running.stop()
        if database := self.database():
            database.send_signal(signal.SIGINT)
            wait_for(lambda: is_gone(database), "the database to stop")


class Running:
    def __init__(self, installation, arguments, log):
        self.log, self.address = log, None
        with log.open("w") as output:
            self.process = subprocess.Popen(
                [installation.program, *map(str, arguments)],
                env=installation.env(),
                cwd=installation.directory,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )

    @property
    def output(self):
        return self.log.read_text()

    def expect(self, pattern):
        def found():
            is_running = self.process.poll() is None
            match = re.search(pattern, self.output)
            assert match or is_running, self.output
            return match

        return wait_for(found, pattern)

    def family(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def ctrl_c(self):
        os.killpg(self.process.pid, signal.SIGINT)
        return self.process.wait(60)

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        self.process.kill()
        self.process.wait(60)
