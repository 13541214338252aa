"""The processes that run jobs: their options, and keeping a worker alive."""

import logging.config
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import URL

from app import children, logs
from app.logs import logger
from app.storage.settings import Outbound


@dataclass(frozen=True)
class WorkerOptions:
    database_url: URL = field(repr=False)
    processes: int = 1
    cluster: str | None = None
    log_level: str = "INFO"
    niceness: int = 19


def receive_orders(when_orphaned: Callable[[], object] = children.exit_at_once) -> list[Any]:
    """In the child. It also sets up the log, which takes only this application's lines."""
    options, *others = children.receive_orders(when_orphaned)
    logging.config.dictConfig(logs.configuration(options.log_level))
    logging.getLogger().handlers[0].addFilter(logging.Filter(logger.name))
    return [options, *others]


@contextmanager
def keeping_a_worker(
    options: WorkerOptions, outbound: Outbound, secret_key: str | None, *, delay: float = 0
) -> Iterator[None]:
    """Run a worker for as long as the block lasts, and start another if it dies."""
    # The secrets are apart from the options, which the worker passes on to each job's process.
    orders = options, outbound, secret_key
    done = threading.Event()

    def keep() -> None:
        pause = delay
        while not done.wait(pause):
            try:
                # It does little, and must show signs of life on a busy machine.
                worker = children.start("app.jobs.worker", options.niceness // 2, *orders)
            except OSError as error:
                logger.error("cannot start a worker: %s", error.strerror)
                pause = 10
                continue
            while worker.poll() is None and not done.wait(0.2):
                pass
            children.stop(worker, patience=3)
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
