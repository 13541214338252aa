"""Lets operators watch the service: each request's id and log line, metrics, and health."""

import hmac
import logging
import os
import re
import secrets
import time
from collections.abc import Iterator
from typing import Literal

from fastapi import APIRouter, Request, Response
from prometheus_client import (
    CONTENT_TYPE_PLAIN_0_0_4,
    CollectorRegistry,
    Counter,
    Histogram,
    generate_latest,
)
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector
from pydantic import BaseModel
from sqlalchemy import exc, func, select
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app import __version__
from app.access.guard import sign_in
from app.access.roles import Role
from app.http import problems
from app.http.parameters import TheStore
from app.http.problems import InternalError
from app.logs import logger
from app.protocol.messages import worded
from app.server.errors import refusal
from app.storage.store import Store

SHARED_COUNTS = "PROMETHEUS_MULTIPROC_DIR"  # The variable that names a directory
_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 300)


class Metrics(Collector):
    """For Prometheus. They are of the service, and say nothing of any trial, site or arm."""

    def __init__(self, store: Store) -> None:
        self._store, self._registry = store, CollectorRegistry()
        # With several workers, each writes its counts to a file, and any of them adds them up.
        own = None if SHARED_COUNTS in os.environ else self._registry
        if own is None:
            MultiProcessCollector(self._registry)  # type: ignore[no-untyped-call]
        labels = ["method", "route"]
        self._requests = Counter(
            "equipoise_requests", "Requests answered.", [*labels, "status"], registry=own
        )
        self._seconds = Histogram(
            "equipoise_request_seconds", "Time to answer.", labels, buckets=_SECONDS, registry=own
        )
        self._registry.register(self)

    def count(self, method: str, route: str, status: int, seconds: float) -> None:
        self._requests.labels(method, route, status).inc()
        self._seconds.labels(method, route).observe(seconds)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """What is read from the database at each scrape."""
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


_METHODS = {"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"}
_ROUTINE = {"/healthz", "/metrics", "(static)"}
# A proxy's id is kept only if it is plainly a random one, and not something about a patient.
_RANDOM_ID = re.compile("[0-9a-fA-F-]{16,64}")


class Observed:
    """Gives each request an id, logs and counts it, and turns a failure into a 500.

    A request is known by its route's pattern, so no trial, patient, covariate or arm is recorded.
    """

    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self.app, self.metrics = app, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        started, status = time.perf_counter(), 0
        offered = Headers(scope=scope).get("x-request-id", "")
        request_id = offered if _RANDOM_ID.fullmatch(offered) else secrets.token_hex(8)
        is_static = scope["path"].startswith("/static")

        async def reply(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                headers = MutableHeaders(scope=message)
                headers.append("Cache-Control", "no-cache" if is_static else "no-store")
                headers.append("X-Content-Type-Options", "nosniff")
                headers.append("X-Request-ID", request_id)
            await send(message)

        try:
            await self.app(scope, receive, reply)
        except Exception:
            logger.exception("a request failed", extra={"fields": {"request_id": request_id}})
            if not status:
                template = "The service failed (<request|reference> {id}). It is safe to try again."
                detail = worded(template, id=request_id)
                await refusal(Request(scope), InternalError(detail))(scope, receive, reply)

        seconds = time.perf_counter() - started
        method = scope["method"] if scope["method"] in _METHODS else "OTHER"
        route = "(static)" if is_static else getattr(scope.get("route"), "path_format", "(none)")
        self.metrics.count(method, route, status, seconds)
        caller = scope.get("state", {}).get("caller")
        fields = {
            "request_id": request_id,
            "method": method,
            "route": route,
            "status": status,
            "duration_ms": round(1000 * seconds, 1),
            "actor": caller and caller.id,
        }
        level = logging.DEBUG if route in _ROUTINE and status < 400 else logging.INFO
        logger.log(level, "%s %s %d", method, route, status, extra={"fields": fields})


router = APIRouter(tags=["Service"])


class Health(BaseModel):
    status: Literal["ok"] = "ok"


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz", responses=problems.documented(problems.Unavailable))
def health(store: TheStore) -> Health:
    """200 when the service can reach its database and write to it. Needs no token."""
    with store.statements() as db:
        if db.scalar(select(func.current_setting("transaction_read_only"))) != "off":
            raise problems.Unavailable
    return Health()


@router.get("/metrics", include_in_schema=False)
def metrics(request: Request) -> Response:
    """For an admin or, so that a scraper need hold no power, for EQUIPOISE_METRICS_TOKEN."""
    own, sent = request.app.state.metrics_token, request.headers.get("authorization", "")
    if not (own and hmac.compare_digest(sent.encode(), f"Bearer {own}".encode())):
        sign_in(request).authorize([Role.ADMIN], None, None)
    return Response(request.app.state.metrics.text(), media_type=CONTENT_TYPE_PLAIN_0_0_4)
