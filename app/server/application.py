"""Assembles the web application."""

import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from typing import Any

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from app import __version__
from app.http.problems import ProblemDocument
from app.jobs import routes as jobs
from app.reports import close_out_routes, committee_routes, kit_routes
from app.reports import routes as reports
from app.reports.pool import ReportPool
from app.server import errors, observation
from app.server.observation import Metrics, Observed
from app.storage.store import Store
from app.trials.audit_trail import routes as record
from app.trials.close_out import routes as close_out
from app.trials.emergencies import routes as emergencies
from app.trials.grants import routes as tokens
from app.trials.imports import routes as imports
from app.trials.kits import routes as kits
from app.trials.lifecycle import routes as trials
from app.trials.notices import routes as notices
from app.trials.patients import routes as patients
from app.trials.progress import routes as progress
from app.trials.redcap import routes as redcap
from app.web import console

_DESCRIPTION = """
Randomizes patients in live clinical trials.

To try it: run `equipoise admin-token` (in a checkout, `make token`), press **Authorize** and paste
the token. Create a trial from an example, activate it, and issue a `site` token. Authorize with
that one to enrol.

Errors are RFC 9457 problem documents.
"""


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    # An enrolment waits for the interpreter several times. Beside a thread that is checking a
    # large file, each wait is this long.
    sys.setswitchinterval(0.001)
    with closing(ReportPool(app.state.store.engine.url)) as app.state.report_pool:
        yield


def create_app(store: Store, metrics_token: str | None = None) -> FastAPI:
    app: FastAPI = FastAPIOffline(
        lifespan=_lifespan,
        title="Equipoise",
        version=__version__,
        description=_DESCRIPTION,
        openapi_tags=[{"name": "Trials"}],  # A reader starts there.
        exception_handlers=dict.fromkeys(errors.HANDLED, errors.reply),
        redoc_url=None,
        redirect_slashes=False,
        separate_input_output_schemas=False,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None, "defaultModelsExpandDepth": 0},
        # Traces would carry patients' ids in URLs, and exceptions' messages, to another system.
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.state.store = store
    app.state.metrics, app.state.metrics_token = Metrics(store), metrics_token
    app.add_middleware(Observed, app.state.metrics)
    for router in (
        patients.router,  # Routes are tried in order, and most requests are for these.
        trials.router,
        reports.patients_router,
        progress.router,
        tokens.router,
        patients.mistakes,
        patients.reveals,
        emergencies.router,
        kits.router,
        kit_routes.router,
        notices.router,
        redcap.router,
        imports.router,
        record.router,
        reports.router,
        close_out.router,
        close_out_routes.router,
        committee_routes.router,
        jobs.router,
        trials.rules,
        redcap.public,
        observation.router,
    ):
        app.include_router(router)
    console.install(app)
    app.openapi = lambda: _openapi(app)  # type: ignore[method-assign]
    return app


def _openapi(app: FastAPI) -> dict[str, Any]:
    """FastAPI's document, and the schema that every refusal's reply refers to."""
    document = FastAPI.openapi(app)
    problem = ProblemDocument.model_json_schema(ref_template="#/components/schemas/{model}")
    document["components"]["schemas"] |= problem.pop("$defs") | {"ProblemDocument": problem}
    return document
