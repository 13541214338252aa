"""A trial's webhooks and their secrets. A secret is shown once, and stored encrypted."""

import base64
import secrets
from datetime import datetime, timedelta

from pydantic import BaseModel, Field, StrictInt
from sqlalchemy import delete, func, insert, select, update

from app.access.roles import Caller
from app.events.connections import WebhookAdded, WebhookRemoved, WebhookSecretRotated
from app.events.event import digest
from app.http.problems import NotFound
from app.http.schemas import Reason, example
from app.integrations.deliveries import DeliveryStatus
from app.protocol.fields import Document, Text, invalid
from app.storage.store import Store
from app.storage.tables import backoffs, deliveries, old_webhook_secrets, webhooks
from app.trials.trial import LockedTrial, Trial, changing

MOST_WEBHOOKS, MOST_OLD_SECRETS = 10, 4
_SECRET_BYTES = 32
_OLD = old_webhook_secrets.c


class WebhookRequest(Document):
    model_config = example(url="https://edc.example.org/hooks/equipoise")

    url: Text = Field(description="Its host must be in `EQUIPOISE_OUTBOUND_HOSTS`.")
    reason: Text | None = None


class Rotation(Reason):
    model_config = example(reason="The yearly change", overlap_hours=24)

    overlap_hours: StrictInt = Field(
        24, ge=0, le=720, description="For how long messages are signed with the old secret too."
    )


class Webhook(BaseModel):
    id: str
    url: str
    created_at: datetime
    is_gone: bool = Field(description="It answered 410, and is not called until a resend.")
    old_secret_until: datetime | None = Field(
        None, description="After a rotation, when the old secret stops signing."
    )


class NewWebhook(Webhook):
    secret: str = Field(description="Shown only this once.", examples=["whsec_MfK…"])


class Webhooks(BaseModel):
    items: list[Webhook]


def add(trial: LockedTrial, caller: Caller, request: WebhookRequest) -> NewWebhook:
    from app.integrations import hosts  # The HTTP client is loaded only if it is used.

    try:
        host = hosts.checked(trial.store.outbound, request.url).host
    except hosts.NotCallable as error:
        raise invalid("url", error.args[0]) from None
    if len(listed(trial).items) >= MOST_WEBHOOKS:
        raise invalid("url", f"is one too many: a trial may have {MOST_WEBHOOKS} webhooks")
    hook_id, secret = secrets.token_hex(8), secrets.token_bytes(_SECRET_BYTES)
    event = WebhookAdded(webhook_id=hook_id, host=host, url_hash=digest(request.url))
    now = trial.emit(caller, event, request.reason).stamp.time
    sealed = trial.store.vault.seal(secret, f"webhook {hook_id}")
    row = {"id": hook_id, "url": request.url, "created_at": now, "is_gone": False}
    trial.db.execute(insert(webhooks).values(**row, trial_id=trial.id, sealed_secret=sealed))
    return _with_secret(find(trial, hook_id), secret)


def _with_secret(hook: Webhook, secret: bytes) -> NewWebhook:
    return NewWebhook(**vars(hook), secret="whsec_" + base64.b64encode(secret).decode())


def listed(trial: Trial) -> Webhooks:
    overlap = select(func.max(_OLD.until)).where(
        _OLD.webhook_id == webhooks.c.id, _OLD.until > func.clock_timestamp()
    )
    query = (
        select(*webhooks.c["id", "url", "created_at", "is_gone"])
        .add_columns(overlap.scalar_subquery().label("old_secret_until"))
        .where(webhooks.c.trial_id == trial.id)
        .order_by(webhooks.c.created_at)
    )
    return Webhooks(items=[Webhook(**row._asdict()) for row in trial.db.execute(query)])


def find(trial: Trial, webhook_id: str) -> Webhook:
    for hook in listed(trial).items:
        if hook.id == webhook_id:
            return hook
    raise NotFound("webhook")


def rotate(trial: LockedTrial, caller: Caller, webhook_id: str, request: Rotation) -> NewWebhook:
    """Every secret that still signs is kept for the overlap, as the receiver may hold any one."""
    db, hook = trial.db, find(trial, webhook_id)
    event = WebhookSecretRotated(webhook_id=hook.id, overlap_hours=request.overlap_hours)
    now = trial.emit(caller, event, request.reason).stamp.time
    until = now + timedelta(hours=request.overlap_hours)
    this, its = webhooks.c.id == hook.id, _OLD.webhook_id == hook.id
    old = db.scalar(select(webhooks.c.sealed_secret).where(this))
    db.execute(insert(old_webhook_secrets).values((hook.id, old, until)))
    db.execute(update(old_webhook_secrets).where(its, _OLD.until > until).values(until=until))
    db.execute(delete(old_webhook_secrets).where(its, _OLD.until <= now))
    if db.execute(select(func.count()).where(its)).scalar_one() > MOST_OLD_SECRETS:
        cause = f"must be 0, because {MOST_OLD_SECRETS} old secrets are still in use"
        raise invalid("overlap_hours", cause)
    secret = secrets.token_bytes(_SECRET_BYTES)
    sealed = trial.store.vault.seal(secret, f"webhook {hook.id}")
    db.execute(update(webhooks).where(this).values(sealed_secret=sealed))
    return _with_secret(find(trial, hook.id), secret)


def remove(store: Store, caller: Caller, trial_id: str, webhook_id: str, reason: str) -> Webhooks:
    """What it has not yet been sent is dropped."""
    with changing(store, trial_id) as trial:
        find(trial, webhook_id)
        trial.emit(caller, WebhookRemoved(webhook_id=webhook_id), reason)
        trial.db.execute(delete(webhooks).where(webhooks.c.id == webhook_id))
        left = listed(trial)
    # This may wait for an attempt that is under way, so the trial is no longer locked.
    with store.transaction() as db:
        unsent = deliveries.c.status != DeliveryStatus.SENT
        db.execute(delete(deliveries).where(deliveries.c.destination == webhook_id, unsent))
        db.execute(delete(backoffs).where(backoffs.c.destination == webhook_id))
    return left
