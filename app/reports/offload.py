"""Runs heavy requests in other processes, at low priority, so that enrolment is not slowed."""

import asyncio
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import cache
from multiprocessing.connection import Connection as Pipe
from typing import Annotated, Any, Concatenate, ParamSpec, TypeVar

from fastapi import Depends, Request
from sqlalchemy import URL, Connection, Engine, text

from app.api.problems import Problem
from app.memory import collect_seldom
from app.storage.database import connect
from app.storage.store import snapshot

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PROCESSES = 2
_MOST_WAITING = 16


class Busy(Problem):
    """Too many reports are being prepared."""

    status = 503


class Offload:
    """The processes start when first needed, and end with this one however it ends."""

    def __init__(self, url: URL) -> None:
        self._url = url
        self._waiting = 0
        self._pool: ProcessPoolExecutor | None = None
        self._lifeline: tuple[Pipe, ...] = ()

    async def run(
        self,
        work: Callable[Concatenate[Connection, Arguments], Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        """`work(db, ...)` on a read-only snapshot. It, its arguments and its result are pickled."""
        if self._waiting >= _MOST_WAITING:
            raise Busy(headers={"Retry-After": "30"})
        self._waiting += 1
        pool = self._started()
        try:
            result: Result = await asyncio.wrap_future(
                pool.submit(_do, self._url, work, args, kwargs)
            )
        except BrokenProcessPool:
            if pool is self._pool:
                self.close()
            raise Busy(
                "A reporting process stopped; try again.", headers={"Retry-After": "1"}
            ) from None
        finally:
            self._waiting -= 1
        return result

    def close(self) -> None:
        for end in self._lifeline:
            end.close()
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
        self._pool = None

    def _started(self) -> ProcessPoolExecutor:
        if self._pool is None:
            context = multiprocessing.get_context("spawn")
            self._lifeline = context.Pipe(duplex=False)
            self._pool = ProcessPoolExecutor(_PROCESSES, context, _prepare, self._lifeline[:1])
        return self._pool


async def _offload(request: Request) -> Offload:
    offload: Offload = request.app.state.offload
    return offload


TheOffload = Annotated[Offload, Depends(_offload)]


def _prepare(lifeline: Pipe) -> None:
    def follow() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.nice(19)
    collect_seldom()
    threading.Thread(target=follow, daemon=True).start()


@cache
def _engine(url: URL) -> Engine:
    return connect(url)


def _do(url: URL, work: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    with snapshot(_engine(url)) as db:
        # It holds no lock that an enrolment needs, so it may compute for as long as it takes.
        db.execute(text("SET LOCAL idle_in_transaction_session_timeout = 0"))
        return work(db, *args, **kwargs)
