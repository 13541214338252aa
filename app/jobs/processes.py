"""Child processes that run at low priority, and end with their parent however it ends.

A child gets its orders on standard input, where no process list shows a password. The pipe then
stays open, and its closing tells the child to stop.
"""

import json
import logging.config
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from typing import Any

from sqlalchemy import URL

from app import logs
from app.logs import logger
from app.memory import collect_seldom


@dataclass(frozen=True)
class WorkerOptions:
    database_url: str = field(repr=False)
    processes: int = 1
    cluster: str | None = None
    log_level: str = "INFO"
    niceness: int = 19


def start(
    module: str, niceness: int, options: WorkerOptions, **orders: Any
) -> "subprocess.Popen[bytes]":
    # In its own group, it is stopped by its parent and not by the terminal's Ctrl-C.
    command = [sys.executable, "-P", "-m", module]
    child = subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, process_group=0)
    assert child.stdin is not None
    with suppress(ProcessLookupError, PermissionError):  # It may have a lower priority already.
        os.setpriority(os.PRIO_PROCESS, child.pid, niceness)
    with suppress(BrokenPipeError):
        child.stdin.write(json.dumps([asdict(options), orders]).encode() + b"\n")
    return child


def stop(child: "subprocess.Popen[bytes]", patience: float) -> None:
    assert child.stdin is not None
    child.stdin.close()
    with suppress(subprocess.TimeoutExpired):
        child.wait(patience)
    child.kill()
    child.wait()


def receive_orders(when_orphaned: Callable[[], object]) -> tuple[WorkerOptions, dict[str, Any]]:
    """In the child. It also sets up the log, which takes only this application's lines."""

    def follow() -> None:
        os.read(sys.stdin.fileno(), 1)
        when_orphaned()

    if not (line := sys.stdin.buffer.readline()):
        raise SystemExit
    collect_seldom()
    settings, orders = json.loads(line)
    options = WorkerOptions(**settings)
    threading.Thread(target=follow, daemon=True).start()
    logging.config.dictConfig(logs.configuration(options.log_level))
    logging.getLogger().handlers[0].addFilter(logging.Filter(logger.name))
    return options, orders


@contextmanager
def keeping_a_worker(
    url: URL,
    processes: int = 1,
    cluster: str | None = None,
    log_level: str = "INFO",
    *,
    delay: float = 0,
    niceness: int = 19,
) -> Iterator[None]:
    """Run a worker for as long as the block lasts, and start another if it dies."""
    options = WorkerOptions(
        url.render_as_string(hide_password=False), processes, cluster, log_level, niceness
    )
    done = threading.Event()

    def keep() -> None:
        pause = delay
        while not done.wait(pause):
            try:
                # It does little, and must show signs of life on a busy machine.
                worker = start("app.jobs.worker", niceness // 2, options)
            except OSError as error:
                logger.error("cannot start a worker: %s", error.strerror)
                pause = 10
                continue
            while worker.poll() is None and not done.wait(0.2):
                pass
            stop(worker, patience=3)
            if not done.is_set():
                logger.warning("the worker has stopped; starting it again")
            pause = 1

    keeper = threading.Thread(target=keep, daemon=True)
    keeper.start()
    try:
        yield
    finally:
        done.set()
        keeper.join()
