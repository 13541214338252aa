"""Notices, each person's choice of emails, webhooks, and what has not been delivered."""

from functools import partial
from typing import Literal

from fastapi import Response

from app.access import sessions
from app.access.guard import Admin, Anyone, Managing
from app.http.parameters import After
from app.integrations import deliveries, notices, password_resets
from app.integrations.notices import ALWAYS_SENT, LABELS, TOPICS, NoticeType
from app.protocol.fields import Identifier, invalid
from app.trials.notices import webhooks
from app.trials.notices.webhooks import Rotation, Webhook, WebhookRequest
from app.trials.trial import reading
from app.web.page import PageRouter, Question, ThePage, WebPage

router = PageRouter()
WEBHOOKS = "/trials/{trial}/webhooks"
OneTrial = Identifier | Literal[""]
_PAGE_SIZE = 50
_OVERLAPS = {"24": 24, "168": 168, "0": 0}


@router.get("/notices")
def list_notices(
    _: Anyone,
    page: ThePage,
    kind: NoticeType | Literal[""] = "",
    trial: OneTrial = "",
    before: After = 0,
) -> Response:
    with page.store.snapshot() as db:
        found = notices.listed(
            db, page.user.roles, before, _PAGE_SIZE, trial=trial, kind=kind, newest_first=True
        )
        failing = deliveries.count_failing(db) if page.user.is_admin else 0
    page.form = {"kind": kind}
    return page.render("notices", found=found, failing=failing, topics=TOPICS, only=trial)


@router.form("/notices/email")
def choose_emails(_: Anyone, page: ThePage) -> Response:
    if page.is_post:
        with page.attempt():
            address, password = page.form.get("email", "").strip(), page.form.get("password")
            if password:
                sessions.check_password(page.store, page.own_session, password)
            with page.store.transaction() as db:
                notices.choose(db, page.user, address, page.fields(*TOPICS))
                if password:
                    password_resets.choose_address(db, page.user, address)
            return page.go("/notices", "saved")
    else:
        with page.store.snapshot() as db:
            current, muted = notices.choices(db, page.user)
        page.form = {"email": current or ""} | {t: "on" for t in TOPICS if t not in muted}
    with page.store.snapshot() as db:
        reset_address = password_resets.address_of(db, page.user)
    return page.render(
        "choose_emails",
        topics=TOPICS,
        always=ALWAYS_SENT,
        has_mail=page.store.outbound.smtp_url is not None,
        can_reset=page.store.outbound.can_mail_links and page.user.has_password,
        reset_address=reset_address,
    )


@router.form("/deliveries")
def list_deliveries(_: Admin, page: ThePage, trial: OneTrial = "", after: After = 0) -> Response:
    if page.is_post:
        with page.attempt(), page.store.transaction() as db:
            which = page.form.get("resend", "")
            if which != "all" and not (which.isdecimal() and len(which) < 16):
                raise invalid("", "Choose what to resend.")
            deliveries.resend(db, None if which == "all" else [int(which)], trial or None)
            return page.go(f"/trials/{trial}" if trial else "/deliveries", "resent")
    with page.store.snapshot() as db:
        found = deliveries.unsent(db, trial or None, after, _PAGE_SIZE)
    return page.render("deliveries", found=found, kinds=LABELS, only=trial)


@router.form(WEBHOOKS)
def list_webhooks(trial: str, caller: Managing, page: ThePage) -> Response:
    if page.is_post:
        with page.attempt():
            request = WebhookRequest.model_validate(page.fields("url"))
            with page.changing() as locked:
                hook = webhooks.add(locked, caller, request)
            return page.render("webhook_secret", hook=hook)
    with reading(page.store, trial) as found:
        hooks = webhooks.listed(found).items
    return page.render("webhooks", hooks=hooks, hosts=page.store.outbound.hosts)


@router.form(f"{WEBHOOKS}/{{webhook_id}}/rotate")
def rotate_webhook_secret(trial: str, webhook_id: str, caller: Managing, page: ThePage) -> Response:
    hook = _hook(page, trial, webhook_id)
    if page.is_post:
        with page.attempt():
            hours = _OVERLAPS.get(page.form.get("overlap_hours", ""))
            if hours is None:
                raise invalid("overlap_hours", "must be one of the choices")
            request = Rotation.model_validate({**page.fields("reason"), "overlap_hours": hours})
            with page.changing() as locked:
                changed = webhooks.rotate(locked, caller, webhook_id, request)
            return page.render("webhook_secret", hook=changed)
    else:
        page.form = {"overlap_hours": "24"}
    return page.render("webhook_rotation", hook=hook)


@router.form(f"{WEBHOOKS}/{{webhook_id}}/remove")
def remove_webhook(trial: str, webhook_id: str, caller: Managing, page: ThePage) -> Response:
    hook = _hook(page, trial, webhook_id)
    act = partial(webhooks.remove, page.store, caller, trial, webhook_id)
    explanation = f"Nothing more is sent to {hook.url}, not even what is waiting."
    question = Question("Remove the webhook", explanation, "Remove", is_grave=True)
    return page.ask(question, WEBHOOKS.format(trial=trial), act)


def _hook(page: WebPage, trial_id: str, webhook_id: str) -> Webhook:
    with reading(page.store, trial_id) as trial:
        return webhooks.find(trial, webhook_id)
