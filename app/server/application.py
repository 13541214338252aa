"""Assembles the web application."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, Literal

from fastapi import APIRouter, FastAPI
from fastapi.openapi.utils import get_openapi
from fastapi.responses import RedirectResponse
from fastapi_offline import FastAPIOffline
from pydantic import BaseModel
from sqlalchemy import select

from app import __version__
from app.access import routes as access
from app.api.parameters import TheStore
from app.api.problems import ProblemDocument, Unavailable, documented
from app.jobs import routes as jobs
from app.reports import routes as reports
from app.reports.offload import Offload
from app.server import errors
from app.server.logs import RequestLog
from app.storage.store import Store
from app.trials.routes import imports, mistakes, patients, record, rules, tokens, trials, unblinding

_DESCRIPTION = """
Randomizes patients in live clinical trials.

To try it: run `equipoise admin-token` (in a checkout, `make token`), press **Authorize** and paste
the token. Create a trial from an example, activate it, and issue a `site` token. Authorize with
that one to enrol.

Errors are RFC 9457 problem documents.
"""

public = APIRouter(tags=["Service"])


class Health(BaseModel):
    status: Literal["ok"] = "ok"


@public.get("/healthz", responses=documented(Unavailable))
def health(store: TheStore) -> Health:
    """200 when the service can reach its database. Needs no token."""
    with store.engine.connect() as db:
        db.execute(select(1))
    return Health()


@public.get("/", include_in_schema=False)
async def home() -> RedirectResponse:
    return RedirectResponse("docs")


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    app.state.offload = Offload(app.state.store.engine.url)
    try:
        yield
    finally:
        app.state.offload.close()


def create_app(store: Store) -> FastAPI:
    app: FastAPI = FastAPIOffline(
        lifespan=_lifespan,
        title="Equipoise",
        version=__version__,
        description=_DESCRIPTION,
        redoc_url=None,
        redirect_slashes=False,
        separate_input_output_schemas=False,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None, "defaultModelsExpandDepth": 0},
        # Traces would carry patients' ids in URLs, and exceptions' messages, to another system.
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.state.store = store
    app.add_middleware(RequestLog)
    errors.install(app)
    for module in (trials, tokens, access, patients, mistakes, unblinding, record, reports, rules):
        app.include_router(module.router)
    for module in (imports, jobs):
        app.include_router(module.router)
    app.include_router(public)
    app.openapi = lambda: _openapi(app)  # type: ignore[method-assign]
    return app


def _openapi(app: FastAPI) -> dict[str, Any]:
    if app.openapi_schema is None:
        document = get_openapi(
            title=app.title,
            version=app.version,
            description=app.description,
            routes=app.routes,
            separate_input_output_schemas=False,
        )
        problem = ProblemDocument.model_json_schema(ref_template="#/components/schemas/{model}")
        document["components"]["schemas"] |= problem.pop("$defs") | {"ProblemDocument": problem}
        app.openapi_schema = document
    return app.openapi_schema
