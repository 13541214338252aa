"""Child processes that end with their parent, however it ends.

Each child watches a lifeline: a pipe whose other end only the parent holds. The parent closes it to
stop the child, and the kernel closes it when the parent dies.
"""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, NoReturn

from app.memory import collect_seldom


def exit_at_once() -> NoReturn:
    os._exit(0)


def start(module: str, niceness: int, *orders: object) -> "subprocess.Popen[bytes]":
    """Run a module. Its orders go down the lifeline, where no process list shows a password."""
    # In its own group, it is stopped by its parent and not by the terminal's Ctrl-C.
    command = [sys.executable, "-P", "-m", module]
    child = subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, process_group=0)
    assert child.stdin is not None
    _set_niceness(child.pid, niceness)
    with suppress(BrokenPipeError):
        child.stdin.write(pickle.dumps(orders))
    return child


def stop(child: "subprocess.Popen[bytes]", patience: float) -> None:
    assert child.stdin is not None
    child.stdin.close()
    with suppress(subprocess.TimeoutExpired):
        child.wait(patience)
    child.kill()
    child.wait()


def receive_orders(when_orphaned: Callable[[], object] = exit_at_once) -> Any:
    """In a child that `start` began."""
    try:
        orders = pickle.load(sys.stdin.buffer)
    except EOFError:
        raise SystemExit from None
    _follow(partial(os.read, sys.stdin.fileno(), 1), when_orphaned)
    return orders


class Pool(ProcessPoolExecutor):
    """Children that run the functions submitted to them."""

    def __init__(
        self,
        size: int,
        *,
        niceness: int | None = None,
        fork: bool = False,
        prepare: Callable[[], object] | None = None,
    ) -> None:
        context = multiprocessing.get_context("fork" if fork else "spawn")
        theirs, ours = self._lifeline = context.Pipe(duplex=False)
        inherited = ours if fork else None
        if sys.platform == "win32":
            size = min(size, 61)  # The most that the executor accepts there
        super().__init__(size, context, _join_pool, (theirs, inherited, niceness, prepare))

    def close(self) -> None:
        """End the children now, whatever they are doing."""
        for end in self._lifeline:
            end.close()
        self.shutdown(cancel_futures=True)


def _join_pool(
    lifeline: Connection,
    inherited: Connection | None,
    niceness: int | None,
    prepare: Callable[[], object] | None,
) -> None:
    if inherited:  # A fork has a copy of its parent's end, which would keep the pipe open.
        inherited.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if niceness is not None:
        _set_niceness(0, niceness)
    _follow(lifeline.recv_bytes, exit_at_once)  # On Windows, the pipe has no file descriptor.
    if prepare:
        prepare()


def _follow(read_lifeline: Callable[[], bytes], when_orphaned: Callable[[], object]) -> None:
    def wait() -> None:
        with suppress(EOFError, OSError):
            read_lifeline()
        when_orphaned()

    collect_seldom()
    threading.Thread(target=wait, daemon=True).start()


def _set_niceness(pid: int, niceness: int) -> None:
    with suppress(ProcessLookupError, PermissionError):  # It may have a lower priority already.
        os.setpriority(os.PRIO_PROCESS, pid, niceness)
