"""Creates, starts, finds and stops the PostgreSQL server of one data directory.

It listens only on a Unix socket inside its own private directory. PostgreSQL guards against a
second server by process id and shared memory, neither of which another container can see. So the
server inherits a file lock, which lasts until the last of its processes has ended.
"""

import fcntl
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path
from typing import Any

import psutil
import psycopg
from sqlalchemy import URL

from app.storage.programs import MAJOR_VERSION, Programs
from app.storage.settings import SetupError

SOCKET = ".s.PGSQL.5432"
PATIENCE = 300.0  # seconds for crash recovery, or for the last checkpoint
_USER = "equipoise"
_OPTIONS = {
    "listen_addresses": "",
    "unix_socket_directories": ".",
    "unix_socket_permissions": "0700",
    "max_connections": "300",
    # In the cluster and not in /dev/shm, which systemd empties when its owner logs out.
    "dynamic_shared_memory_type": "mmap",
    # The details of an error can quote a row, and logs must hold no covariates or arms.
    "log_error_verbosity": "terse",
    "log_min_error_statement": "panic",
    "log_checkpoints": "off",
}


class State(Enum):
    READY = auto()
    BUSY = auto()  # starting, recovering, stopping or full
    SILENT = auto()  # nothing listens on the socket
    BROKEN = auto()  # its shared memory is gone, which only a restart mends


class Postmaster:
    """Only one process at a time may call `prepare`, `launch` or `stop`."""

    def __init__(self, data_dir: Path, socket_directory: Path) -> None:
        self._data_dir = data_dir
        self._cluster = data_dir / "postgres"
        self._log = data_dir / "postgres.log"
        self._lock = data_dir / "postgres-server.lock"
        self._host = str(socket_directory)
        self._programs = Programs(data_dir)
        self._child: subprocess.Popen[bytes] | None = None
        self.url = URL.create(
            "postgresql", _USER, database="postgres", query={"host": self._host, "port": "5432"}
        )

    def is_alive(self) -> bool:
        """Whether any process of a server is on these files, in whichever container."""
        if self._child:
            self._child.poll()
        # A server that release 0.1.0 started holds no lock.
        return self._is_locked() or self._process() is not None or self._is_listening()

    def state(self) -> State:
        try:
            self._connect().close()
        except psycopg.OperationalError as error:
            if "could not open shared memory segment" in str(error):
                return State.BROKEN
            return State.BUSY if self._is_listening() else State.SILENT
        return State.READY

    def prepare(self) -> None:
        """Make the cluster if there is none, and refuse one of another version."""
        if not self._cluster.exists():
            self._create()
        try:
            version = (self._cluster / "PG_VERSION").read_text().strip()
        except OSError as error:
            raise SetupError(f"cannot open {self._cluster} as a database: {error}") from error
        if version != MAJOR_VERSION:
            raise SetupError(
                f"{self._cluster} was made by PostgreSQL {version}, "
                f"and this release embeds PostgreSQL {MAJOR_VERSION}"
            )

    def launch(self) -> None:
        """Only when none is alive."""
        with self._lock.open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            # PostgreSQL would take a reused pid in these for a live server.
            for stale in ("postmaster.pid", f"{SOCKET}.lock"):
                (self._cluster / stale).unlink(missing_ok=True)
            self._cluster.chmod(self._cluster.stat().st_mode & 0o700)
            self._programs.hand_over(self._cluster)
            options = [self._name_option(), *(f"--{k}={v}" for k, v in _OPTIONS.items())]
            self._child = self._programs.start(
                "postgres", self._cluster, options, self._log, lock.fileno()
            )

    def stop(self) -> None:
        """By PostgreSQL's fast, clean shutdown. A server that is out of reach is left running."""
        if self._interrupt():
            deadline = time.monotonic() + PATIENCE
            while self.is_alive() and time.monotonic() < deadline:
                time.sleep(0.02)
        if not self.is_alive():
            if self._child:
                self._child.wait(PATIENCE)
            self._programs.discard_copy()

    def failure(self, what: str) -> SetupError:
        ending = self._log.read_text(errors="replace").splitlines()[-5:]
        return SetupError("\n".join([f"the embedded database {what}. {self._log} ends:", *ending]))

    def _interrupt(self) -> bool:
        """Whether the server was sent SIGINT."""
        if self._child and self._child.poll() is None:
            self._child.send_signal(signal.SIGINT)
            return True
        with suppress(psutil.Error):
            if process := self._process():
                process.send_signal(signal.SIGINT)
                return True
        # No signal reaches another PID namespace, so there the server is asked to send its own.
        with suppress(OSError, ValueError, psycopg.Error), self._connect() as db:
            # The shutdown may end this session before it answers.
            with suppress(psycopg.OperationalError):
                db.execute(f"COPY (SELECT WHERE false) TO PROGRAM 'kill -INT {self._pid()}'")
            return True
        return False

    def _connect(self) -> psycopg.Connection[Any]:
        return psycopg.connect(
            host=self._host,
            port=5432,
            user=_USER,
            dbname="postgres",
            connect_timeout=5,
            autocommit=True,
        )

    def _is_locked(self) -> bool:
        with self._lock.open("a+") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
        return False

    def _is_listening(self) -> bool:
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            try:
                probe.connect(f"{self._host}/{SOCKET}")
            except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
                return False
            except OSError:
                pass  # Its backlog is full, or it is not ours to reach. Neither shows it gone.
        return True

    def _pid(self) -> int:
        """In the server's own PID namespace."""
        pid = int((self._cluster / "postmaster.pid").read_text().split("\n", 1)[0])
        if pid <= 0:
            raise ValueError(pid)
        return pid

    def _process(self) -> psutil.Process | None:
        """The server, if it is in sight. A stale pid may belong to anything by now."""
        try:
            process = psutil.Process(self._pid())
            return process if self._name_option() in process.cmdline() else None
        except (OSError, ValueError, psutil.Error):
            return None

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
                    raise self.failure("could not be created")
            finally:
                initdb.terminate()
                initdb.wait()
        fresh.rename(self._cluster)
