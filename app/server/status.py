"""Routes for those who watch the service."""

import hmac
from typing import Literal

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from pydantic import BaseModel
from sqlalchemy import select

from app.access.guard import sign_in
from app.access.roles import Role
from app.api import problems
from app.api.parameters import TheStore

router = APIRouter(tags=["Service"])


class Health(BaseModel):
    status: Literal["ok"] = "ok"


@router.get("/healthz", responses=problems.documented(problems.Unavailable))
def health(store: TheStore) -> Health:
    """200 when the service can reach its database. Needs no token."""
    with store.statements() as db:
        db.execute(select(1))
    return Health()


@router.get("/metrics", include_in_schema=False)
def metrics(request: Request) -> Response:
    """For an admin or, so that a scraper need hold no power, for EQUIPOISE_METRICS_TOKEN."""
    own, sent = request.app.state.metrics_token, request.headers.get("authorization", "")
    if not (own and hmac.compare_digest(sent.encode(), f"Bearer {own}".encode())):
        sign_in(request).authorize([Role.ADMIN], None, None)
    return Response(request.app.state.metrics.text(), media_type=CONTENT_TYPE_PLAIN_0_0_4)
