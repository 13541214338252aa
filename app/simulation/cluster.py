"""Runs chunks on a Dask cluster. A chunk that a worker took with it is run again by another."""

from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from app import __version__
from app.simulation.accumulators import Tally
from app.simulation.chunks import Chunk
from app.simulation.workers import Mapper, Work, in_order, local_mapper

_SECONDS_TO_CONNECT = 15


class ClusterError(Exception):
    """The cluster cannot run the study. The message says why."""


@contextmanager
def open_mapper(jobs: int, cluster: str | None) -> Iterator[Mapper]:
    """Over the cluster at an address, or else over `jobs` processes here."""
    with cluster_mapper(cluster) if cluster else local_mapper(jobs) as mapper:
        yield mapper


@contextmanager
def cluster_mapper(address: str) -> Iterator[Mapper]:
    """A `mapper` for `simulate`, over the scheduler at an address such as tcp://host:8786."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ClusterError("a cluster needs Dask: pip install 'equipoise[dask]'") from None
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError):
        raise ClusterError("no Dask scheduler answers at the cluster's address") from None

    def mapper(work: Work, chunks: Iterable[Chunk]) -> Iterator[list[Tally]]:
        task = partial(_run, work, _versions())
        try:
            ahead = 3 * max(2, sum(client.nthreads().values()))
            yield from in_order(lambda chunk: client.submit(task, chunk, pure=False), chunks, ahead)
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


def _run(work: Work, versions: str, chunk: Chunk) -> list[Tally]:
    if versions != _versions():  # Its numbers could differ from those of any other run.
        raise ClusterError(f"a cluster's worker has {_versions()}, but this is {versions}")
    with threadpool_limits(1):
        return work(chunk)
