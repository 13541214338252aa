"""Adds and removes a trial's webhooks. A secret is shown once, and stored encrypted."""

import secrets
from datetime import datetime

from pydantic import BaseModel, Field
from sqlalchemy import delete, insert, select

from app.access.roles import Caller
from app.api.problems import NotFound
from app.api.requests import example
from app.audit.events import EventType, digest
from app.integrations.sending import DeliveryStatus
from app.protocol.fields import Document, Text, invalid
from app.storage.store import Store
from app.storage.tables import deliveries, webhooks
from app.trials.trial import Trial, changing

MOST_WEBHOOKS = 10


class WebhookRequest(Document):
    model_config = example(url="https://edc.example.org/hooks/equipoise")

    url: Text = Field(description="Its host must be in `EQUIPOISE_OUTBOUND_HOSTS`.")
    reason: Text | None = None


class Webhook(BaseModel):
    id: str
    url: str
    created_at: datetime
    is_gone: bool = Field(description="It answered 410, and is not called until a resend.")


class NewWebhook(Webhook):
    secret: str = Field(description="Shown only this once.", examples=["whsec_MfK…"])


class Webhooks(BaseModel):
    items: list[Webhook]


def add(store: Store, caller: Caller, trial_id: str, request: WebhookRequest) -> NewWebhook:
    from app.integrations import hosts  # The HTTP client is loaded only if it is used.
    from app.integrations.webhooks import SECRET_BYTES, secret_text

    with changing(store, trial_id) as trial:
        try:
            host = hosts.checked(store.outbound, request.url).host
        except hosts.NotCallable as error:
            raise invalid("url", str(error)) from None
        if len(listed(trial).items) >= MOST_WEBHOOKS:
            raise invalid("url", f"is one too many: a trial may have {MOST_WEBHOOKS} webhooks")
        hook_id, secret = secrets.token_hex(8), secrets.token_bytes(SECRET_BYTES)
        # A URL's path may be a secret of the receiver's.
        data = {"webhook_id": hook_id, "host": host, "url_hash": digest(request.url)}
        event = trial.record(caller, EventType.WEBHOOK_ADDED, data, request.reason)
        hook = Webhook(id=hook_id, url=request.url, created_at=event.at, is_gone=False)
        sealed = store.vault.seal(secret, f"webhook {hook_id}")
        trial.db.execute(
            insert(webhooks).values(**vars(hook), trial_id=trial.id, sealed_secret=sealed)
        )
        return NewWebhook(**vars(hook), secret=secret_text(secret))


def listed(trial: Trial) -> Webhooks:
    query = select(*(webhooks.c[name] for name in Webhook.model_fields))
    query = query.where(webhooks.c.trial_id == trial.id).order_by(webhooks.c.created_at)
    return Webhooks(items=[Webhook(**row._asdict()) for row in trial.db.execute(query)])


def remove(store: Store, caller: Caller, trial_id: str, webhook_id: str, reason: str) -> Webhooks:
    """What it has not yet been sent is dropped."""
    with changing(store, trial_id) as trial:
        if all(hook.id != webhook_id for hook in listed(trial).items):
            raise NotFound("webhook")
        trial.record(caller, EventType.WEBHOOK_REMOVED, {"webhook_id": webhook_id}, reason)
        trial.db.execute(delete(webhooks).where(webhooks.c.id == webhook_id))
        left = listed(trial)
    # This may wait for an attempt that is under way, so the trial is no longer locked.
    with store.transaction() as db:
        unsent = deliveries.c.status != DeliveryStatus.SENT
        db.execute(delete(deliveries).where(deliveries.c.destination == webhook_id, unsent))
    return left
