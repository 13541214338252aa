"""The private PostgreSQL server that runs when no database URL is set.

It listens only on a Unix socket inside its own private directory. Any number of Equipoise
processes may share it: the first starts it and the last stops it. Each holds a shared file lock,
which the kernel drops however the process ends, so a crash leaves nothing to clear by hand.
"""

import fcntl
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import psutil
import psycopg
from sqlalchemy import URL

from app.logs import logger
from app.storage.programs import MAJOR_VERSION, Programs
from app.storage.settings import SetupError

_USER = "equipoise"
_SOCKET = ".s.PGSQL.5432"
_LONGEST_SOCKET_PATH = 100
_PATIENCE = 300.0  # seconds for crash recovery, or for the last checkpoint
_OPTIONS = {
    "listen_addresses": "",
    "unix_socket_directories": ".",
    "unix_socket_permissions": "0700",
    "max_connections": "300",
    # The details of an error can quote a row, and logs must hold no covariates or arms.
    "log_error_verbosity": "terse",
    "log_min_error_statement": "panic",
    "log_checkpoints": "off",
}


@contextmanager
def embedded_database(data_dir: Path) -> Iterator[URL]:
    """Keep the server of `data_dir` running, and give its URL."""
    with ExitStack() as stack:
        server = _Server(data_dir, _socket_directory(data_dir / "postgres", stack))
        users = stack.enter_context((data_dir / "postgres-users.lock").open("a"))
        fcntl.flock(users, fcntl.LOCK_SH)
        stack.callback(server.stop_if_last, users)
        server.ensure_running()

        done = threading.Event()
        watcher = threading.Thread(target=_watch, args=(server, done), daemon=True)
        watcher.start()
        stack.callback(watcher.join)
        stack.callback(done.set)
        yield server.url


def _socket_directory(cluster: Path, stack: ExitStack) -> Path:
    """A path to the cluster that is short enough for a socket, and that libpq will not split."""
    if len(bytes(cluster / _SOCKET)) <= _LONGEST_SOCKET_PATH and "," not in str(cluster):
        return cluster
    link = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")), "postgres")
    link.symlink_to(cluster)
    return link


def _watch(server: "_Server", done: threading.Event) -> None:
    while not done.wait(0.25):
        if server.process() is None:
            logger.warning("the embedded database has stopped; starting it again")
            try:
                server.ensure_running()
            except (SetupError, OSError) as error:
                logger.error("%s", error)
                done.wait(5)


class _Server:
    def __init__(self, data_dir: Path, socket_directory: Path) -> None:
        self._data_dir = data_dir
        self._cluster = data_dir / "postgres"
        self._log = data_dir / "postgres.log"
        self._host = str(socket_directory)
        self._programs = Programs(data_dir)
        self._child: subprocess.Popen[bytes] | None = None
        self.url = URL.create(
            "postgresql", _USER, database="postgres", query={"host": self._host, "port": "5432"}
        )

    def process(self) -> psutil.Process | None:
        """The live server of this very directory. A stale pid may belong to anything by now."""
        if self._child:
            self._child.poll()
        try:
            pid = int((self._cluster / "postmaster.pid").read_text().split("\n", 1)[0])
            process = psutil.Process(pid)
            return process if self._name_option() in process.cmdline() else None
        except (OSError, ValueError, psutil.Error):
            return None

    def ensure_running(self) -> None:
        with self._exclusively():
            if not self._cluster.exists():
                self._create()
            self._check_version()
            # A killed server's children take a moment to notice, and block a new one till then.
            for _ in range(20):
                if self.process() is None:
                    self._launch()
                if self._wait_until_ready():
                    return
                time.sleep(0.25)
            raise self._failure("did not start")

    def stop_if_last(self, users: IO[str]) -> None:
        with self._exclusively():
            fcntl.flock(users, fcntl.LOCK_UN)
            try:
                fcntl.flock(users, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return
            if self._child and self._child.poll() is None:
                self._child.send_signal(signal.SIGINT)  # PostgreSQL's fast, clean shutdown
                self._child.wait(_PATIENCE)
            elif process := self.process():
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(signal.SIGINT)
                    deadline = time.monotonic() + _PATIENCE
                    while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                        time.sleep(0.02)
            self._programs.discard_copy()

    @contextmanager
    def _exclusively(self) -> Iterator[None]:
        with (self._data_dir / "postgres-control.lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def _name_option(self) -> str:
        identity = self._cluster.stat()
        return f"--cluster_name=equipoise-{identity.st_dev}-{identity.st_ino}"

    def _create(self) -> None:
        """Make the cluster aside and rename it, so that a crash leaves none half made."""
        for abandoned in self._data_dir.glob("postgres-new-*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        fresh = Path(tempfile.mkdtemp(prefix="postgres-new-", dir=self._data_dir))
        self._programs.hand_over(fresh)
        options = ["--auth=trust", "--encoding=UTF8", "--locale=C", "--data-checksums", "-U", _USER]
        with self._programs.start("initdb", fresh, options, self._log) as initdb:
            try:
                if initdb.wait() != 0:
                    raise self._failure("could not be created")
            finally:
                initdb.terminate()
                initdb.wait()
        fresh.rename(self._cluster)

    def _check_version(self) -> None:
        try:
            version = (self._cluster / "PG_VERSION").read_text().strip()
        except OSError as error:
            raise SetupError(f"cannot open {self._cluster} as a database: {error}") from error
        if version != MAJOR_VERSION:
            raise SetupError(
                f"{self._cluster} was made by PostgreSQL {version}, "
                f"and this release embeds PostgreSQL {MAJOR_VERSION}"
            )

    def _launch(self) -> None:
        # PostgreSQL would take a reused pid in these for a live server. Its shared-memory check
        # still stops it from starting beside any process of the old one.
        for stale in ("postmaster.pid", f"{_SOCKET}.lock"):
            (self._cluster / stale).unlink(missing_ok=True)
        self._cluster.chmod(self._cluster.stat().st_mode & 0o700)
        self._programs.hand_over(self._cluster)
        options = [f"--{name}={value}" for name, value in _OPTIONS.items()]
        self._child = self._programs.start(
            "postgres", self._cluster, [self._name_option(), *options], self._log
        )

    def _wait_until_ready(self) -> bool:
        """Whether the server came to accept connections; False if it exited first."""
        deadline = time.monotonic() + _PATIENCE
        while self.process() or (self._child and self._child.poll() is None):
            with suppress(psycopg.OperationalError):
                psycopg.connect(
                    host=self._host, port=5432, user=_USER, dbname="postgres", connect_timeout=5
                ).close()
                return True
            if time.monotonic() > deadline:
                raise self._failure(f"was not ready after {_PATIENCE:.0f} seconds")
            time.sleep(0.02)
        return False

    def _failure(self, what: str) -> SetupError:
        ending = self._log.read_text(errors="replace").splitlines()[-5:]
        return SetupError("\n".join([f"the embedded database {what}. {self._log} ends:", *ending]))
