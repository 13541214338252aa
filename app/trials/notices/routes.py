"""Routes for notices, webhooks and their deliveries."""

from typing import Annotated

from pydantic import BaseModel, Field, StrictInt

from app.access.guard import Admin, Anyone, Managing, guarded_router
from app.http.parameters import TRIAL, After, Limit, TheStore, TrialId
from app.http.schemas import Page, Reason, example
from app.integrations import deliveries, notices
from app.integrations.deliveries import Delivery
from app.integrations.notices import NoticeView
from app.protocol.fields import Document, Identifier
from app.trials.notices import webhooks
from app.trials.notices.webhooks import NewWebhook, Rotation, WebhookRequest, Webhooks
from app.trials.trial import changing, reading

router = guarded_router("Notices")


class Resend(Document):
    """With neither field, everything that has not arrived."""

    model_config = example(trial="parkinson")

    ids: list[Annotated[StrictInt, Field(ge=1, lt=2**53)]] | None = Field(None, max_length=10_000)
    trial: Identifier | None = None


class Resent(BaseModel):
    count: int


@router.get(f"{TRIAL}/notices")
def list_notices(
    trial: TrialId, caller: Anyone, store: TheStore, after: After = 0, limit: Limit = 1000
) -> Page[NoticeView]:
    """The notices for the token's role, oldest first."""
    with reading(store, trial) as found:
        return notices.listed(found.db, [caller], after, limit, trial=found.id)


@router.post(f"{TRIAL}/webhooks", status_code=201)
def add_webhook(
    trial: TrialId, body: WebhookRequest, caller: Managing, store: TheStore
) -> NewWebhook:
    """Send every later notice of the trial to a URL, signed as Standard Webhooks says."""
    with changing(store, trial) as locked:
        return webhooks.add(locked, caller, body)


@router.get(f"{TRIAL}/webhooks")
def list_webhooks(trial: TrialId, _: Managing, store: TheStore) -> Webhooks:
    """Without their secrets."""
    with reading(store, trial) as found:
        return webhooks.listed(found)


@router.post(f"{TRIAL}/webhooks/{{webhook_id}}/rotate")
def rotate_webhook_secret(
    trial: TrialId, webhook_id: str, body: Rotation, caller: Managing, store: TheStore
) -> NewWebhook:
    """Give it a new secret. For the overlap, each message has a signature by the old one too."""
    with changing(store, trial) as locked:
        return webhooks.rotate(locked, caller, webhook_id, body)


@router.post(f"{TRIAL}/webhooks/{{webhook_id}}/remove")
def remove_webhook(
    trial: TrialId, webhook_id: str, body: Reason, caller: Managing, store: TheStore
) -> Webhooks:
    """Stop calling it. The reply lists those that remain."""
    return webhooks.remove(store, caller, trial, webhook_id, body.reason)


@router.get("/v1/deliveries")
def list_deliveries(
    _: Admin,
    store: TheStore,
    trial: Identifier | None = None,
    after: After = 0,
    limit: Limit = 1000,
) -> Page[Delivery]:
    """The emails and webhooks that have not arrived, and why."""
    with store.snapshot() as db:
        return deliveries.unsent(db, trial, after, limit)


@router.post("/v1/deliveries/resend")
def resend_deliveries(body: Resend, _: Admin, store: TheStore) -> Resent:
    """Try again now."""
    with store.transaction() as db:
        return Resent(count=deliveries.resend(db, body.ids, body.trial))
