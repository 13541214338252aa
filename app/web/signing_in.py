"""What pages share about signing in: invitations, entering, the provider, and asking again."""

from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode

from fastapi import Response
from sqlalchemy import Connection

from app.access import failures, sessions, single_sign_on
from app.access.people import Person
from app.access.single_sign_on import Purpose, SignOnAttempt
from app.http.problems import NotFound, Problem
from app.integrations.notices import mail_link
from app.protocol.fields import invalid
from app.storage.settings import Provider
from app.web.page import WebPage, within_site

CALLBACK = "/sign-on/callback"


@dataclass(frozen=True)
class Ways:
    """How someone can prove again who they are."""

    password: bool
    provider: str | None
    has_signed_on: bool


def pass_on(page: WebPage, db: Connection, person: Person, path: str) -> dict[str, Any]:
    """Passes on a one-time link: by email if that is possible, and on a page in any case.

    Call it in the transaction that made the link. Gives what the page `secret` shows.
    """
    link = page.link(path)
    mailed_to = mail_link(page.store, db, person.id, link, is_reset=person.can_sign_in)
    return {"name": person.name, "link": link, "mailed_to": mailed_to}


def address_of(page: WebPage) -> str:
    return page.request.client.host if page.request.client else ""


def provider_of(page: WebPage) -> Provider:
    if provider := page.store.sign_in.provider:
        return provider
    raise NotFound("sign-on provider")


def enter(page: WebPage, secret: str, next: str, done: str | None = None) -> Response:
    """Swap the cookie for a new session's, and go on, by way of any second factor."""
    sessions.sign_out(page.store, page.secret)
    page.secret, session = secret, sessions.look_up(page.store, secret)
    if session and session.awaits:
        return to_second_factor(page, next)
    if session and not next.endswith("/unblind") and lack_of(page, session.person):
        # They are asked at every sign-in, but never held up on their way to an emergency.
        return page.go(f"/account?{urlencode({'next': within_site(next)})}")
    return page.go(within_site(next), done)


def lack_of(page: WebPage, person: Person) -> single_sign_on.Lack | None:
    with page.store.snapshot() as db:
        return single_sign_on.lack(db, page.store.sign_in, person)


def new_password(page: WebPage) -> str:
    if page.form.get("password") != page.form.get("again"):
        raise invalid("again", "is not the same as the password above")
    return page.form.get("password", "")


def to_second_factor(page: WebPage, next: str) -> Response:
    return page.go(f"/sign-in/second-factor?{urlencode({'next': within_site(next)})}")


def wants_sign_on(page: WebPage) -> bool:
    return page.is_post and "sign_on" in page.form


def leave_for_provider(page: WebPage, purpose: Purpose, path: str) -> Response:
    """By a page that moves on by itself: `form-action 'self'` would block a redirect."""
    from app.integrations import openid

    provider, attempt = provider_of(page), SignOnAttempt(purpose, path, page.link(CALLBACK))
    if page.person is None:
        failures.count(page.store, f"sign-on {address_of(page)}")
    try:
        url = openid.authorization_url(provider, page.store.outbound, attempt)
    except openid.ProviderUnavailable as problem:
        return sign_on_failed(page, attempt, problem)
    single_sign_on.remember(page.store, page.secret, attempt)
    response = page.render("leaving", trial=None, provider=provider.name, url=url)
    response.headers["Refresh"] = f"0; url={url}"
    return response


def sign_on_failed(page: WebPage, attempt: SignOnAttempt, problem: Problem) -> Response:
    """With the way back to the page, where a password will do instead."""
    back = attempt.path
    if attempt.purpose == "sign-in":
        back = f"/sign-in?{urlencode({'next': attempt.path})}"
    response = page.render("sign_on_failed", trial=None, problem=problem, back=back)
    response.status_code = problem.status
    return response


def ways_to_prove(page: WebPage) -> Ways:
    provider = page.store.sign_in.provider if page.user.has_sign_on else None
    if provider:
        from app.integrations import openid

        provider = provider if openid.can_ask_again(provider) else None
    has_signed_on = provider is not None and sessions.has_signed_on(
        page.store, page.own_session, page.path
    )
    return Ways(page.user.has_password, provider.name if provider else None, has_signed_on)


def demand_proof(page: WebPage) -> None:
    """Refuse, unless the form has the password, or they have just signed on for this page."""
    if sessions.spend_sign_on(page.store, page.own_session, page.path):
        return
    if not page.user.has_password:
        raise invalid("", "Sign on again first, to confirm that it is you.")
    sessions.check_password(page.store, page.own_session, page.form.get("password", ""))
