"""Routes for those who watch the service."""

import hmac
from typing import Literal

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from pydantic import BaseModel

from app.access.guard import sign_in
from app.access.roles import Role
from app.api import problems
from app.api.parameters import TheStore
from app.storage.database import is_writable

router = APIRouter(tags=["Service"])


class Health(BaseModel):
    status: Literal["ok"] = "ok"


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz", responses=problems.documented(problems.Unavailable))
def health(store: TheStore) -> Health:
    """200 when the service can reach its database and write to it. Needs no token."""
    with store.statements() as db:
        if not is_writable(db):
            raise problems.Unavailable
    return Health()


@router.get("/metrics", include_in_schema=False)
def metrics(request: Request) -> Response:
    """For an admin or, so that a scraper need hold no power, for EQUIPOISE_METRICS_TOKEN."""
    own, sent = request.app.state.metrics_token, request.headers.get("authorization", "")
    if not (own and hmac.compare_digest(sent.encode(), f"Bearer {own}".encode())):
        sign_in(request).authorize([Role.ADMIN], None, None)
    return Response(request.app.state.metrics.text(), media_type=CONTENT_TYPE_PLAIN_0_0_4)
