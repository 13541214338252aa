"""Prometheus metrics. They are of the service, and say nothing of any trial, site or arm."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector
from sqlalchemy import exc, func, select

from app import __version__
from app.storage.store import Store

_SHARED = "PROMETHEUS_MULTIPROC_DIR"
_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 300)


class Metrics:
    def __init__(self, store: Store) -> None:
        self._registry = CollectorRegistry()
        # With several workers, each writes its counts to a file, and any of them adds them up.
        own = None if _SHARED in os.environ else self._registry
        if own is None:
            MultiProcessCollector(self._registry)  # type: ignore[no-untyped-call]
        labels = ["method", "route"]
        self._requests = Counter(
            "equipoise_requests", "Requests answered.", [*labels, "status"], registry=own
        )
        self._seconds = Histogram(
            "equipoise_request_seconds", "Time to answer.", labels, buckets=_SECONDS, registry=own
        )
        self._registry.register(_State(store))

    def count(self, method: str, route: str, status: int, seconds: float) -> None:
        self._requests.labels(method, route, status).inc()
        self._seconds.labels(method, route).observe(seconds)

    def text(self) -> bytes:
        return generate_latest(self._registry)


@contextmanager
def shared_between_workers() -> Iterator[None]:
    """For the processes started inside the block."""
    with tempfile.TemporaryDirectory(prefix="equipoise-metrics-") as directory:
        os.environ[_SHARED] = directory
        try:
            yield
        finally:
            del os.environ[_SHARED]


class _State(Collector):
    """What is read from the database at each scrape."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def collect(self) -> Iterator[GaugeMetricFamily]:
        release = GaugeMetricFamily("equipoise_info", "The release.", labels=["version"])
        release.add_metric([__version__], 1)
        yield release
        try:
            with self._store.statements() as db:
                size = db.scalar(select(func.pg_database_size(func.current_database())))
        except (exc.DBAPIError, exc.TimeoutError):
            size = None
        yield GaugeMetricFamily("equipoise_database_up", "Whether it answers.", size is not None)
        if size is not None:
            yield GaugeMetricFamily("equipoise_database_bytes", "Its size on disk.", size)
