"""The processes that run jobs: their options, and keeping a worker alive."""

import logging.config
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

from sqlalchemy import URL

from app import children, logs
from app.logs import logger
from app.storage.settings import Outbound


@dataclass(frozen=True)
class WorkerOptions:
    database_url: str = field(repr=False)
    processes: int = 1
    cluster: str | None = None
    log_level: str = "INFO"
    niceness: int = 19


def receive_orders(
    when_orphaned: Callable[[], object] = children.exit_at_once,
) -> tuple[WorkerOptions, dict[str, Any]]:
    """In the child. It also sets up the log, which takes only this application's lines."""
    settings, orders = children.receive_orders(when_orphaned)
    options = WorkerOptions(**settings)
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
    outbound: Outbound | None = None,
    secret_key: str | None = None,
) -> Iterator[None]:
    """Run a worker for as long as the block lasts, and start another if it dies."""
    options = WorkerOptions(
        url.render_as_string(hide_password=False), processes, cluster, log_level, niceness
    )
    # Apart from the options, which the worker passes on to each job's process.
    sending = {"outbound": asdict(outbound or Outbound()), "secret_key": secret_key}
    orders = [asdict(options), sending]
    done = threading.Event()

    def keep() -> None:
        pause = delay
        while not done.wait(pause):
            try:
                # It does little, and must show signs of life on a busy machine.
                worker = children.start("app.jobs.worker", niceness // 2, orders)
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
