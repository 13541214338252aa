"""Serves the application from one process or several, and stops cleanly."""

import logging.config
import multiprocessing
import os
import signal
import socket
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial

import uvicorn
from fastapi import FastAPI
from sqlalchemy import URL
from uvicorn.supervisors import Multiprocess

from app import logs
from app.jobs.processes import WorkerOptions, keeping_a_worker
from app.memory import collect_seldom
from app.server.application import create_app
from app.server.observation import SHARED_COUNTS
from app.storage.database import connect
from app.storage.keys import bound_secret
from app.storage.settings import Settings, SetupError
from app.storage.store import Store, open_store

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def listen(host: str, port: int) -> socket.socket:
    """Take the port before anything slow is started. Connections then queue until all is ready."""
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(
            host, port, type=socket.SOCK_STREAM
        )[0]
        listener = socket.socket(family, kind, protocol)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen(2048)
    except OSError as error:
        raise SetupError(
            f"cannot listen on {host} port {port}: {error.strerror}. "
            "Choose another with --port, or PORT= under make."
        ) from error
    return listener


def address(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Turn Ctrl-C, SIGTERM and a closed terminal into a quiet unwinding of the block."""

    def stop(number: int, frame: object) -> None:
        for each in _STOP_SIGNALS:  # A second signal must not cut the clean-up short.
            signal.signal(each, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in _STOP_SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, stop)
    with suppress(KeyboardInterrupt):
        yield


@dataclass(frozen=True)
class Service:
    settings: Settings
    store: Store
    log_level: str

    def run(self, listener: socket.socket, workers: int = 1, *, with_jobs: bool = True) -> None:
        """Serve until a signal says to stop."""
        url = self.store.engine.url
        config = uvicorn.Config(
            create_app(self.store, self.settings.metrics_token)
            if workers == 1
            else partial(_app_of_worker, self.settings, url),
            factory=workers > 1,
            workers=workers,
            ws="none",
            access_log=False,
            server_header=False,
            log_config=logs.configuration(self.log_level),
            timeout_graceful_shutdown=20,
            timeout_worker_healthcheck=30,
        )
        with self.store.snapshot() as db:
            secret_key = bound_secret(self.settings, db)
        options = WorkerOptions(url, cluster=self.settings.cluster, log_level=self.log_level)
        # The delay is so that it does not compete with the start.
        worker = keeping_a_worker(options, self.settings.outbound, secret_key, delay=2)
        with worker if with_jobs else nullcontext():
            if workers == 1:
                uvicorn.Server(config).run([listener])
            else:
                with tempfile.TemporaryDirectory(prefix="equipoise-metrics-") as directory:
                    os.environ[SHARED_COUNTS] = directory  # The workers inherit it.
                    _Supervisor(config, [listener]).run()


@contextmanager
def open_service(settings: Settings, log_level: str = "INFO") -> Iterator[Service]:
    logging.config.dictConfig(logs.configuration(log_level))
    with open_store(settings) as store:
        yield Service(settings, store, log_level)


class _Supervisor(Multiprocess):
    def init_processes(self) -> None:
        # Ctrl-C reaches the workers too. Until they serve they ignore it, and wait to be stopped.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        super().init_processes()
        signal.signal(signal.SIGINT, handler)


def _app_of_worker(settings: Settings, database_url: URL) -> FastAPI:
    """Builds the application in a worker process, on the database that the parent has opened."""
    collect_seldom()
    threading.Thread(target=_follow_parent, daemon=True).start()
    return create_app(Store.on(connect(database_url), settings), settings.metrics_token)


def _follow_parent() -> None:
    """A worker that outlived a killed parent would hold the port against the next start."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
