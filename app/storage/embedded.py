"""The private PostgreSQL server that runs when no database URL is set.

Any number of Equipoise processes may share it, from one container or several: the first starts it
and the last stops it. They agree by file locks, which hold across PID and IPC namespaces, and which
the kernel drops however a process ends, so a crash leaves nothing to clear by hand.

- `postgres-control.lock` is held by whoever is starting or stopping the server.
- `postgres-users.lock` is shared by the processes that need the server.
- `postgres-server.lock` is held by the server's own processes.
"""

import fcntl
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from sqlalchemy import URL

from app.logs import logger
from app.storage.postmaster import PATIENCE, SOCKET, Postmaster, ServerState
from app.storage.settings import SetupError

_LONGEST_SOCKET_PATH = 100
_PROBE_SECONDS = 5.0  # between the watcher's trial connections
_STALL_SECONDS = 20.0  # for another process to get out of the way


@contextmanager
def embedded_database(data_dir: Path) -> Iterator[URL]:
    """Keep the server of `data_dir` running, and give its URL."""
    with ExitStack() as stack:
        try:
            server = Postmaster(data_dir, _socket_directory(data_dir / "postgres", stack))
            users = stack.enter_context((data_dir / "postgres-users.lock").open("a"))
            user = _User(server, users, data_dir)
            stack.callback(user.stop_if_last)
            user.ensure_running()
        except OSError as error:
            raise SetupError(f"cannot use the embedded database in {data_dir}: {error}") from error

        watcher = threading.Thread(target=user.watch, daemon=True)
        watcher.start()
        stack.callback(watcher.join)
        stack.callback(user.done.set)
        yield server.url


def _socket_directory(cluster: Path, stack: ExitStack) -> Path:
    """A path to the cluster that is short enough for a socket, and that libpq will not split."""
    if len(bytes(cluster / SOCKET)) <= _LONGEST_SOCKET_PATH and "," not in str(cluster):
        return cluster
    link = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")), "postgres")
    link.symlink_to(cluster)
    return link


class _User:
    """This process, as one of those that share the server."""

    def __init__(self, server: Postmaster, users: IO[str], data_dir: Path) -> None:
        self._server, self._users, self._data_dir = server, users, data_dir
        self._is_counted = False
        self.done = threading.Event()

    def ensure_running(self) -> None:
        deadline, launches = time.monotonic() + _STALL_SECONDS, 0
        while not self.done.is_set():
            with self._in_control():
                self._server.prepare()
                # Release 0.1.0 cannot see a server in another container, and would start a second
                # beside it. So while anyone else still counts as a user, the start is left to them.
                if not self._server.is_alive() and self._withdraw():
                    self._server.launch()
                    launches += 1
                if self._server.is_alive():
                    fcntl.flock(self._users, fcntl.LOCK_SH)
                    self._is_counted = True
                    if self._wait_until_ready():
                        return
            # A killed server's children take a moment to notice, and block a new one till then.
            if launches >= 20 or (launches and time.monotonic() > deadline):
                raise self._server.failure("did not start")
            if time.monotonic() > deadline:
                raise SetupError(
                    f"another process holds the embedded database in {self._data_dir}, which does "
                    "not answer here. Run this command where the service runs, or stop that "
                    "process. To share a database between machines, set EQUIPOISE_DATABASE_URL."
                )
            self.done.wait(0.25)

    def watch(self) -> None:
        """Start the server again if it stops, or can no longer take connections."""
        probed = time.monotonic()
        while not self.done.wait(0.25):
            try:
                if self._is_counted and self._server.is_alive():
                    if time.monotonic() - probed < _PROBE_SECONDS:
                        continue
                    probed = time.monotonic()
                    if self._server.state() != ServerState.BROKEN:
                        continue
                logger.warning("the embedded database has stopped; starting it again")
                self.ensure_running()
            except (SetupError, OSError) as error:
                logger.error("%s", error)
                self.done.wait(5)

    def stop_if_last(self) -> None:
        with self._in_control():
            if self._withdraw():
                self._server.stop()

    def _withdraw(self) -> bool:
        """Cease to count as a user, and say whether none is left. Only when in control."""
        self._is_counted = False
        fcntl.flock(self._users, fcntl.LOCK_UN)
        return not _is_held(Path(self._users.name), fcntl.LOCK_EX)

    def _wait_until_ready(self) -> bool:
        """Whether the server came to accept connections; False if it ended or is out of reach."""
        started = time.monotonic()
        while self._server.is_alive():
            state, waited = self._server.state(), time.monotonic() - started
            if state == ServerState.READY:
                return True
            if state == ServerState.BROKEN:
                self._server.stop()
                return False
            if state == ServerState.SILENT and waited > _STALL_SECONDS:
                return False
            if waited > PATIENCE:
                raise self._server.failure(f"was not ready after {PATIENCE:.0f} seconds")
            time.sleep(0.02)
        return False

    @contextmanager
    def _in_control(self) -> Iterator[None]:
        with (self._data_dir / "postgres-control.lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield
