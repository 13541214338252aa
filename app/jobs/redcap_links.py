"""The worker's cycles of REDCap links. Each has a thread, so a slow server holds up no other."""

from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import OperationalError

from app.logs import logger
from app.storage.keys import vault_for
from app.storage.settings import Outbound
from app.storage.store import Store
from app.trials.redcap import schedule

AT_ONCE = 4
_NO_KEY = "The worker lacks the secret key: set its EQUIPOISE_SECRET_KEY."


class LinkRunner:
    def __init__(self, engine: Engine, outbound: Outbound, secret_key: str | None) -> None:
        self._engine, self._outbound, self._secret_key = engine, outbound, secret_key
        self._store: Store | None = None
        self._threads = ThreadPoolExecutor(AT_ONCE)
        self._running: dict[str, Future[None]] = {}

    def start_due(self, db: Connection) -> None:
        self._running = {name: run for name, run in self._running.items() if not run.done()}
        for trial_id in schedule.due(db):
            if self._store is None and self._secret_key:
                vault = vault_for(db, self._secret_key)
                self._store = Store(self._engine, vault, self._outbound) if vault else None
            if self._store is None:
                schedule.fail(db, trial_id, _NO_KEY)
            elif trial_id not in self._running:
                self._running[trial_id] = self._threads.submit(_run, self._store, trial_id)


def _run(store: Store, trial_id: str) -> None:
    try:
        from app.trials.redcap import sync  # It loads the engine, which most workers never need.

        with suppress(OperationalError):  # The link is still due when the database is back.
            sync.run_if_due(store, trial_id)
    except Exception:
        logger.exception("a REDCap link could not be run")
