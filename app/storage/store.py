"""What services are given to work with: the database, the vault, and the queues for locks."""

import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Self

from anyio import NoEventLoopError, from_thread, to_thread
from sqlalchemy import Connection, Engine, exc, func, select

from app.storage.database import open_database
from app.storage.keys import Vault, open_vault
from app.storage.settings import Outbound, Settings, SignIn

LONGEST_WAIT = 30.0  # seconds
LONGEST_QUEUE = 500
# Behind so few, a request waits so many seconds before it troubles to leave the pool.
_FEW, _MOMENT = 8, 0.05


class LockBusy(exc.TimeoutError):
    """The queue is full or has not moved. Nothing was done, so the request may be sent again."""


@dataclass
class _Queue:
    head: threading.Lock = field(default_factory=threading.Lock)
    length: int = 0


class LockQueues:
    """Where requests wait for a trial's lock, using nothing that other trials need.

    The lock itself is in the database. Of a process's requests for one lock, only one goes on to
    ask for it. The rest wait here with no connection, and their threads do not count against the
    pool.
    """

    def __init__(self) -> None:
        self._queues: dict[str, _Queue] = {}
        self._mutex = threading.Lock()

    @contextmanager
    def turn(self, name: str) -> Iterator[float]:
        """Be the only one in this process under `name`. Gives the seconds that this took."""
        started = time.monotonic()
        with self._joined(name) as queue:
            is_first = queue.head.acquire(timeout=_MOMENT if queue.length <= _FEW else 0)
            try:
                if not is_first:
                    with _outside_thread_pool():
                        is_first = queue.head.acquire(timeout=LONGEST_WAIT)
                if not is_first:
                    raise LockBusy
                yield time.monotonic() - started
            finally:
                if is_first:
                    queue.head.release()

    @contextmanager
    def _joined(self, name: str) -> Iterator[_Queue]:
        with self._mutex:
            queue = self._queues.setdefault(name, _Queue())
            if queue.length >= LONGEST_QUEUE:
                raise LockBusy
            queue.length += 1
        try:
            yield queue
        finally:
            with self._mutex:
                queue.length -= 1
                if not queue.length:
                    del self._queues[name]


@contextmanager
def _outside_thread_pool() -> Iterator[None]:
    """Let the server run one more thread, in place of this one."""

    def grow(by: int) -> None:
        to_thread.current_default_thread_limiter().total_tokens += by

    with suppress(NoEventLoopError):  # A command has no pool.
        from_thread.run_sync(grow, 1)
    try:
        yield
    finally:
        with suppress(NoEventLoopError):
            from_thread.run_sync(grow, -1)


@dataclass(frozen=True)
class Store:
    engine: Engine
    vault: Vault
    outbound: Outbound = field(default_factory=Outbound)
    queues: LockQueues = field(default_factory=LockQueues, repr=False, compare=False)
    sign_in: SignIn = field(default_factory=SignIn, kw_only=True)

    @classmethod
    def on(cls, engine: Engine, settings: Settings) -> Self:
        vault = open_vault(settings, engine)
        return cls(engine, vault, settings.outbound, sign_in=settings.sign_in)

    def transaction(self) -> AbstractContextManager[Connection]:
        """Commits when the block ends, and so before any reply is sent."""
        return self.engine.begin()

    @contextmanager
    def queued_transaction(self, lock_name: str) -> Iterator[Connection]:
        """For a transaction that takes a contended lock. It has no connection until its turn."""
        with self.queues.turn(lock_name) as waited, self.transaction() as db:
            if waited > 1:  # The wait here and the wait in the database share one limit.
                left = f"{max(LONGEST_WAIT - waited, 1):.0f}s"
                db.execute(select(func.set_config("lock_timeout", left, True)))
            yield db

    @contextmanager
    def statements(self) -> Iterator[Connection]:
        """Each statement is its own transaction, which spares a lone query two round trips."""
        with self.engine.connect() as db:
            yield db.execution_options(isolation_level="AUTOCOMMIT")

    def snapshot(self) -> AbstractContextManager[Connection]:
        return snapshot(self.engine)


@contextmanager
def snapshot(engine: Engine) -> Iterator[Connection]:
    """For reading: every query sees the same moment, while sites go on enrolling."""
    with engine.connect() as db:
        yield db.execution_options(isolation_level="REPEATABLE READ", postgresql_readonly=True)


@contextmanager
def open_store(settings: Settings) -> Iterator[Store]:
    with open_database(settings) as engine:
        yield Store.on(engine, settings)
