"""Request logging that holds no secret, patient id, covariate or arm."""

import logging
import time
import traceback
from typing import Any

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.api.problems import InternalError
from app.server.errors import refusal

logger = logging.getLogger("equipoise")


def configuration(level: str = "INFO") -> dict[str, Any]:
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "formatters": {"plain": {"format": "%(asctime)s %(levelname)s %(message)s"}},
        "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "plain"}},
        "loggers": {
            "equipoise": {"handlers": ["stderr"], "level": level, "propagate": False},
            "uvicorn": {"handlers": ["stderr"], "level": "WARNING", "propagate": False},
        },
    }


class RequestLog:
    """Logs each request by its route's pattern, and turns a failure into a 500.

    A failure is logged by type and place only, since an exception's message may quote its data.
    """

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        started, status = time.perf_counter(), 0

        async def reply(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                headers = MutableHeaders(scope=message)
                headers.setdefault("Cache-Control", "no-store")
                headers["X-Content-Type-Options"] = "nosniff"
            await send(message)

        try:
            await self.app(scope, receive, reply)
        except Exception as error:
            frames = "".join(traceback.format_tb(error.__traceback__))
            logger.error("%s\n%s", type(error).__qualname__, frames)
            if not status:
                detail = "The service failed. It is safe to send the same request again."
                await refusal(Request(scope), InternalError(detail))(scope, receive, reply)
        route = getattr(scope.get("route"), "path_format", "(no route)")
        elapsed = 1000 * (time.perf_counter() - started)
        level = logging.DEBUG if route == "/healthz" and status == 200 else logging.INFO
        logger.log(level, "%s %s %d %.0f ms", scope["method"], route, status, elapsed)
