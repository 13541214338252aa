"""The worker: takes jobs from the queue one at a time, and gives each a process of its own.

So a job can be stopped at any moment, and one that runs out of memory takes nothing else along.
Notices have a queue of their own, and REDCap links have threads, so that neither waits for a job.
The worker itself computes little: it randomizes a link's patients, and reviews stocks of kits.
"""

import asyncio
import os
import signal
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import TypeVar

from procrastinate import App, JobContext, PsycopgConnector
from procrastinate.exceptions import ConnectorException
from procrastinate.jobs import Status
from sqlalchemy import Connection, select
from sqlalchemy.exc import OperationalError, SQLAlchemyError

from app import children
from app.integrations import deliveries
from app.integrations.deliveries import Sender
from app.jobs import processes, queue
from app.jobs.processes import WorkerOptions
from app.jobs.queue import Attempt
from app.logs import logger
from app.storage.database import connect
from app.storage.settings import Outbound
from app.storage.store import Store
from app.storage.tables import trials
from app.trials.redcap import schedule

Found = TypeVar("Found")

_LINKS_AT_ONCE = 4
_SECONDS_BETWEEN_REVIEWS = 600
_OVERTIME = f"It was stopped at the limit of {queue.HOURS} hours."


def _run_link(store: Store, trial_id: str) -> None:
    try:
        from app.trials.redcap import sync  # Most workers never need the trials' services.

        with suppress(OperationalError):  # The link is still due when the database is back.
            sync.run_if_due(store, trial_id)
    except Exception:
        logger.exception("a REDCap link could not be run")


def _trials_with_supply(db: Connection) -> list[str]:
    has_supply = trials.c.protocol.contains('"supply":{')
    is_live = trials.c.activated_at.is_not(None), trials.c.locked_at.is_(None)
    return list(db.scalars(select(trials.c.id).where(has_supply, *is_live)))


def _review_supply(outbound: Outbound, trial_id: str, db: Connection) -> None:
    from app.trials.kits import resupply

    try:
        with db.begin_nested():
            resupply.review(db, outbound, trial_id)
    except Exception:  # It must not stop the jobs, the notices or another trial's review.
        logger.exception("a trial's supply could not be reviewed")


class Worker:
    def __init__(self, options: WorkerOptions, outbound: Outbound, secret_key: str | None) -> None:
        self._options, self._outbound = options, outbound
        self._engine = connect(options.database_url)
        self._sender = Sender(outbound, secret_key)
        self._link_threads = ThreadPoolExecutor(_LINKS_AT_ONCE)
        self._links: dict[str, Future[None]] = {}

    async def run(self) -> None:
        """Until it is cancelled. It waits out a database that has gone away."""
        task = asyncio.current_task()
        assert task is not None
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        while not task.cancelling():
            try:
                await self._take_jobs()
            except Exception as error:
                logger.warning("the worker lost the database (%s)", type(error).__qualname__)
            if not task.cancelling():
                await asyncio.sleep(1)

    async def _take_jobs(self) -> None:
        _, arguments = self._engine.dialect.create_connect_args(self._engine.url)
        connector = PsycopgConnector(kwargs=dict(arguments), min_size=1, max_size=5, timeout=5)
        app = App(connector=connector)
        app.task(name=queue.TASK, pass_context=True)(self._attend)
        app.task(name=deliveries.TASK)(self._send)
        await self._commit(self._sender.notice_new_settings)
        async with app.open_async():
            duties = (
                _take_from(app, queue.QUEUE, 1),
                _take_from(app, deliveries.QUEUE, deliveries.AT_ONCE),
                self._recover(app),
                self._start_what_is_due(),
                self._review_supplies(),
            )
            running = [asyncio.create_task(duty) for duty in duties]
            logger.info("a worker is ready for jobs")
            try:
                ended, _ = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
                ended.pop().result()
            finally:
                for task in running:
                    task.cancel()
                await asyncio.gather(*running, return_exceptions=True)

    async def _start_what_is_due(self) -> None:
        while True:
            with suppress(SQLAlchemyError):
                await self._commit(deliveries.queue_due)
                await self._commit(self._start_due_links)
            await asyncio.sleep(0.5)

    def _start_due_links(self, db: Connection) -> None:
        """Each REDCap link has a thread, so a slow server holds up no other."""
        self._links = {name: run for name, run in self._links.items() if not run.done()}
        for trial_id in schedule.due(db):
            if (vault := self._sender.vault(db)) is None:
                schedule.fail(db, trial_id, deliveries.NO_KEY)
            elif trial_id not in self._links:
                store = Store(self._engine, vault, self._outbound)
                self._links[trial_id] = self._link_threads.submit(_run_link, store, trial_id)

    async def _review_supplies(self) -> None:
        while True:
            with suppress(SQLAlchemyError):
                for trial_id in await self._commit(_trials_with_supply):
                    await self._commit(partial(_review_supply, self._outbound, trial_id))
            await asyncio.sleep(_SECONDS_BETWEEN_REVIEWS)

    async def _send(self, destination: str) -> None:
        """A turn is bounded, so that one busy destination cannot keep the others waiting."""
        deadline = time.monotonic() + deliveries.TURN_SECONDS
        with suppress(SQLAlchemyError):
            while time.monotonic() < deadline:
                if not await self._commit(lambda db: self._sender.send_next(db, destination)):
                    break

    async def _attend(self, context: JobContext, job_id: str) -> None:
        assert context.job.id is not None
        attempt = Attempt(job_id, context.job.id)
        if not await self._commit(attempt.begin):
            return  # It was cancelled while it waited, or has gone to another worker.
        logger.info("job %s started", job_id)
        child = children.start("app.jobs.execution", self._options.niceness, self._options, attempt)
        deadline = time.monotonic() + 3600 * queue.HOURS
        try:
            while child.poll() is None:
                await asyncio.sleep(0.5)
                with suppress(SQLAlchemyError):  # The job computes on while the database is away.
                    if time.monotonic() > deadline:
                        await self._commit(lambda db: attempt.fail(db, _OVERTIME))
                    if not await self._commit(attempt.note):
                        break
        finally:
            children.stop(child, patience=0)
            logger.info("job %s ended", job_id)

    async def _recover(self, app: App) -> None:
        while True:
            with suppress(SQLAlchemyError, ConnectorException):
                await self._commit(queue.recover)
                for entry in await app.job_manager.get_stalled_jobs():
                    await app.job_manager.finish_job(entry, Status.FAILED, delete_job=True)
            await asyncio.sleep(2)

    async def _commit(self, change: Callable[[Connection], Found]) -> Found:
        def run() -> Found:
            with self._engine.begin() as db:
                return change(db)

        return await asyncio.to_thread(run)


async def _take_from(app: App, queue_name: str, at_once: int) -> None:
    await app.run_worker_async(
        queues=[queue_name],
        concurrency=at_once,
        install_signal_handlers=False,
        delete_jobs="always",
        shutdown_graceful_timeout=0,
        fetch_job_polling_interval=2,
        update_heartbeat_interval=5,
    )


def _stop() -> None:
    """Hand the job back if the database answers soon, and end in any case."""
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(2)
    os._exit(0)


if __name__ == "__main__":
    with suppress(asyncio.CancelledError, KeyboardInterrupt):
        asyncio.run(Worker(*processes.receive_orders(_stop)).run())
