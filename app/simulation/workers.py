"""Runs chunks in several processes on this machine."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial

from threadpoolctl import threadpool_limits

from app import children
from app.simulation.accumulators import Tally
from app.simulation.chunks import Chunk

Work = Callable[[Chunk], list[Tally]]
# Like the built-in `map`: it gives each chunk's result, in the order of the chunks.
Mapper = Callable[[Work, Iterable[Chunk]], Iterable[list[Tally]]]


def usable_cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def local_mapper(jobs: int) -> Iterator[Mapper]:
    """A mapper over `jobs` processes, each with one BLAS thread. One job runs in this process."""
    # A fork starts in milliseconds, with nothing to import, but is safe only without threads.
    can_fork = sys.platform == "linux" and threading.active_count() == 1
    if jobs == 1:
        with threadpool_limits(1):
            yield map
        return
    # A fork has its parent's limit on threads.
    prepare = None if can_fork else partial(threadpool_limits, 1)
    pool = children.Pool(jobs, fork=can_fork, prepare=prepare)

    def mapper(work: Work, chunks: Iterable[Chunk]) -> Iterator[list[Tally]]:
        return in_order(lambda chunk: pool.submit(work, chunk), chunks, 3 * jobs)

    with threadpool_limits(1):
        try:
            yield mapper
        finally:
            pool.close()


def in_order(
    submit: Callable[[Chunk], Future[list[Tally]]], chunks: Iterable[Chunk], ahead: int
) -> Iterator[list[Tally]]:
    """Submitting every chunk at once would make memory grow with the replicates."""
    running: deque[Future[list[Tally]]] = deque()
    for chunk in chunks:
        running.append(submit(chunk))
        if len(running) >= ahead:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()
