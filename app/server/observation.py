"""Gives each request an id, logs and counts it, and turns a failure into a 500.

A request is known by its route's pattern, so no trial, patient, covariate or arm is recorded.
"""

import logging
import re
import secrets
import time

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.api.problems import InternalError
from app.logs import logger
from app.server.errors import refusal
from app.server.metrics import Metrics

_METHODS = {"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"}
_ROUTINE = {"/healthz", "/metrics", "(static)"}
# A proxy's id is kept only if it is plainly a random one, and not something about a patient.
_RANDOM_ID = re.compile("[0-9a-fA-F-]{16,64}")


class Observed:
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
                detail = f"The service failed (request {request_id}). It is safe to try again."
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
