"""Runs chunks in several processes on this machine, or on a Dask cluster."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import AbstractContextManager, closing, contextmanager
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from app import __version__, children

Work = Callable[[Any], Any]
# Like the built-in `map`: it gives each chunk's result, in the order of the chunks.
Mapper = Callable[[Work, Iterable[Any]], Iterable[Any]]

_SECONDS_TO_CONNECT = 15


class ClusterError(Exception):
    """The cluster cannot run the study. The message says why."""


def usable_cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def local_mapper(jobs: int) -> Iterator[Mapper]:
    """A mapper over `jobs` processes, each with one BLAS thread. One job runs in this process."""
    # A fork starts in milliseconds, with nothing to import, but is safe only without threads.
    can_fork = sys.platform == "linux" and threading.active_count() == 1
    prepare = None if can_fork else partial(threadpool_limits, 1)  # A fork has its parent's limit.
    with threadpool_limits(1):
        if jobs == 1:
            yield map
            return
        with closing(children.Pool(jobs, fork=can_fork, prepare=prepare)) as pool:
            yield partial(_in_order, pool.submit, 3 * jobs)


def _in_order(
    submit: Callable[..., Future[Any]], ahead: int, work: Work, chunks: Iterable[Any]
) -> Iterator[Any]:
    """Submitting every chunk at once would make memory grow with the replicates."""
    running: deque[Future[Any]] = deque()
    for chunk in chunks:
        running.append(submit(work, chunk))
        if len(running) >= ahead:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


def open_mapper(jobs: int, cluster: str | None) -> AbstractContextManager[Mapper]:
    """Over the cluster at an address, or else over `jobs` processes here."""
    return cluster_mapper(cluster) if cluster else local_mapper(jobs)


@contextmanager
def cluster_mapper(address: str) -> Iterator[Mapper]:
    """A `mapper` for `simulate`, over the scheduler at an address such as tcp://host:8786.

    A chunk that a worker took with it is run again by another.
    """
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ClusterError("a cluster needs Dask: pip install 'equipoise[dask]'") from None
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError):
        raise ClusterError("no Dask scheduler answers at the cluster's address") from None

    def mapper(work: Work, chunks: Iterable[Any]) -> Iterator[Any]:
        task = partial(_run, work, _versions())
        try:
            ahead = 3 * max(2, sum(client.nthreads().values()))
            yield from _in_order(partial(client.submit, pure=False), ahead, task, chunks)
        except KilledWorker:
            raise ClusterError("the cluster's workers keep dying; they may lack memory") from None
        except (CancelledError, OSError):
            raise ClusterError("the cluster's scheduler went away") from None

    with client:
        try:
            client.wait_for_workers(1, timeout=_SECONDS_TO_CONNECT)
        except TimeoutError:
            raise ClusterError("the cluster has no workers") from None
        yield mapper


def _versions() -> str:
    return f"Equipoise {__version__} with NumPy {np.__version__}"


def _run(work: Work, versions: str, chunk: object) -> object:
    if versions != _versions():  # Its numbers could differ from those of any other run.
        raise ClusterError(f"a cluster's worker has {_versions()}, but this is {versions}")
    with threadpool_limits(1):
        return work(chunk)
