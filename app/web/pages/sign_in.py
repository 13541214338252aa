"""Signing in and out, by password, second factor or provider, and one's own account."""

import re
from dataclasses import replace
from typing import NamedTuple
from urllib.parse import urlencode

from fastapi import Response

from app.access import failures, invitations, second_factors, sessions, single_sign_on
from app.access.guard import Anyone
from app.access.people import Person
from app.access.sessions import Session
from app.access.single_sign_on import Purpose, SignedOn, SignOnAttempt
from app.http.problems import Forbidden, NotFound, Problem
from app.integrations import password_resets
from app.protocol.fields import Document, Label, invalid
from app.storage.settings import Provider
from app.web.page import PageRouter, ThePage, WebPage

public = PageRouter(is_public=True)
router = PageRouter()
CALLBACK = "/sign-on/callback"
SECOND_FACTOR = "/account/second-factor"


# Entering, leaving for the provider, and asking again who someone is.


class Ways(NamedTuple):
    """How someone can prove again who they are."""

    password: bool
    provider: str | None
    has_signed_on: bool


def address_of(page: WebPage) -> str:
    return page.request.client.host if page.request.client else ""


def provider_of(page: WebPage) -> Provider:
    if provider := page.store.sign_in.provider:
        return provider
    raise NotFound("sign-on provider")


def within_site(path: str) -> str:
    """Where to go after signing in: a plain path here, or else the home page."""
    return path if re.fullmatch(r"(/[\w.-]+)+", path, re.ASCII) else "/"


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


# Signing in by password or invitation, and one's own password.


class Names(Document):
    login: Label
    name: Label


@public.form("/sign-in")
def sign_in(page: ThePage, next: str = "/") -> Response:
    if wants_sign_on(page):
        return leave_for_provider(page, "sign-in", within_site(next))
    if page.is_post:
        with page.attempt():
            login, password = page.form.get("login", ""), page.form.get("password", "")
            secret = sessions.sign_in(page.store, login, password, address_of(page))
            return enter(page, secret, next)
    elif page.person:
        return page.go(within_site(next))
    elif page.session:
        return to_second_factor(page, next)
    can_reset = page.store.outbound.can_mail_links
    return page.render("sign_in", provider=page.store.sign_in.provider, can_reset=can_reset)


@public.form("/sign-in/reset")
def ask_for_reset(page: ThePage) -> Response:
    if page.is_post:
        with page.attempt():
            password_resets.ask(page.store, page.form.get("login", ""), address_of(page))
            return page.go("/sign-in", "reset")
    return page.render("ask_for_reset", can_reset=page.store.outbound.can_mail_links)


@public.post("/sign-out")
def sign_out(page: ThePage) -> Response:
    sessions.sign_out(page.store, page.secret)
    page.secret = sessions.new_secret()
    return page.go("/sign-in", "signed-out")


@public.form("/invitation/{secret}")
def accept_invitation(secret: str, page: ThePage) -> Response:
    with page.store.snapshot() as db:
        invited = invitations.look_up(db, secret)
        provider = None if invitations.is_own_reset(db, secret) else page.store.sign_in.provider
    if invited and wants_sign_on(page):
        return leave_for_provider(page, "invitation", page.path)
    if page.is_post:
        with page.attempt():
            names = {} if invited else vars(Names.model_validate(page.fields("login", "name")))
            with page.store.transaction() as db:
                person = invitations.accept(db, secret, new_password(page), **names)
                started = sessions.start(db, person)
            return enter(page, started, "/", "password")
    return page.render("invitation", invited=invited, provider=provider)


@router.form("/account")
def change_password(_: Anyone, page: ThePage, next: str = "/") -> Response:
    if wants_sign_on(page):
        return leave_for_provider(page, "confirm", "/account")
    if page.is_post:
        with page.attempt():
            page.secret = _save_password(page, new_password(page))
            needs_app = lack_of(page, replace(page.user, has_password=True))
            return page.go("/account" if needs_app else "/", "password")
    return page.render(
        "account",
        provider=page.store.sign_in.provider,
        codes_left=second_factors.recovery_codes_left(page.store, page.user),
        ways=ways_to_prove(page),
        lack=lack_of(page, page.user),
        next=within_site(next),
    )


def _save_password(page: WebPage, new: str) -> str:
    """A session alone is no proof, or whoever found it open could set a password and unblind."""
    session = page.own_session
    if sessions.has_signed_on(page.store, session, "/account"):
        return sessions.set_password(page.store, session, new)  # The proof ends with the session.
    if not page.user.has_password:
        raise invalid("", "Sign on again first, to confirm that it is you.")
    return sessions.change_password(page.store, page.user, page.form.get("current", ""), new)


# Giving a code at sign-in, and setting up or changing one's authenticator app.


@public.form("/sign-in/second-factor")
def finish_signing_in(page: ThePage, next: str = "/") -> Response:
    session = page.session
    if session is None or session.awaits is None:  # The guard sends a stranger to sign in.
        return page.go(within_site(next))
    if session.awaits == "set-up":
        return _set_up_app(page, session, within_site(next))
    if page.is_post:
        with page.attempt():
            code = page.form.pop("code", "")
            secret = second_factors.finish_signing_in(page.store, session, code)
            return enter(page, secret, next)
    return page.render("give_code")


@router.form(SECOND_FACTOR)
def manage_second_factor(_: Anyone, page: ThePage) -> Response:
    if page.user.has_second_factor:
        return _change_app(page)
    session = page.own_session
    if second_factors.offered(page.store, session):
        return _set_up_app(page, session, "/account")
    if wants_sign_on(page):
        return leave_for_provider(page, "confirm", SECOND_FACTOR)
    if page.is_post:
        with page.attempt():
            demand_proof(page)
            second_factors.make_offer(page.store, session)
            return page.go(SECOND_FACTOR)
    return page.render("second_factor", ways=ways_to_prove(page))


def _set_up_app(page: WebPage, session: Session, next: str) -> Response:
    if page.is_post:
        with page.attempt():
            code = page.form.pop("code", "")
            page.secret, codes = second_factors.set_up(page.store, session, code)
            return page.render("recovery_codes", codes=codes, next=next)
    import segno

    secret = second_factors.offered(page.store, session)
    secret = secret or second_factors.make_offer(page.store, session)
    address = second_factors.address_for_app(secret, session.person)
    picture = segno.make_qr(address, error="m").svg_data_uri(light="#fff", omitsize=True)
    return page.render("scan_code", secret=secret, address=address, picture=picture)


def _change_app(page: WebPage) -> Response:
    if page.is_post:
        with page.attempt():
            code = page.form.pop("code", "")
            if "remove" in page.form:
                second_factors.remove(page.store, page.user, code)
                return page.go("/account", "saved")
            codes = second_factors.renew_recovery_codes(page.store, page.user, code)
            return page.render("recovery_codes", codes=codes, next="/account")
    return page.render(
        "second_factor", codes_left=second_factors.recovery_codes_left(page.store, page.user)
    )


# Coming back from the OpenID Connect provider, and connecting one's account to it.


@public.get(CALLBACK)
def come_back(page: ThePage, state: str = "") -> Response:
    from app.integrations import openid

    provider = provider_of(page)
    attempt = single_sign_on.take(page.store, page.secret, state)
    if attempt is None or attempt.signed_on:
        raise _lapsed()
    try:
        answer = page.request.query_params
        signed_on = openid.identify(provider, page.store.outbound, attempt, answer)
    except (openid.SignOnFailed, openid.ProviderUnavailable) as problem:
        return sign_on_failed(page, attempt, problem)
    if attempt.purpose == "sign-in":
        return _sign_in(page, attempt, signed_on)
    if attempt.purpose != "confirm":
        return _connect(page, attempt, signed_on)
    if page.person is None:
        return page.go(attempt.path)  # Their session lapsed meanwhile, so the guard takes over.
    with page.store.transaction() as db:
        owner = single_sign_on.owner(db, signed_on)
        if owner is None or owner.id != page.user.id:
            raise Forbidden(f"Whoever signed on is not {page.user.name}, who is signed in here.")
        sessions.note_sign_on(db, page.own_session, attempt.path)
        return page.go(attempt.path)


@public.post(CALLBACK)
def agree_to_connect(page: ThePage) -> Response:
    state = page.form.get("state", "")
    attempt = single_sign_on.take(page.store, page.secret, state, keep=True)
    if attempt is None or attempt.signed_on is None:
        raise _lapsed()
    return _connect(page, attempt, attempt.signed_on)


@router.form("/account/sign-on")
def connect_sign_on(_: Anyone, page: ThePage) -> Response:
    provider = page.store.sign_in.provider
    if page.is_post:
        with page.attempt():
            if provider is None:
                raise invalid("", "This service has no single sign-on.")
            # Only a password will do, so that nobody disconnects their only way in.
            password = page.form.get("password", "")
            sessions.check_password(page.store, page.own_session, password)
            if not page.user.has_sign_on:
                return leave_for_provider(page, "connect", "/account")
            with page.store.transaction() as db:
                single_sign_on.disconnect(db, page.user)
            return page.go("/account", "saved")
    return page.render("connect_sign_on", provider=provider)


def _connect(page: WebPage, attempt: SignOnAttempt, signed_on: SignedOn) -> Response:
    """The link, or the password given before leaving, has proved whose account it is.

    If the provider asked for no credentials, they must agree that its identity is theirs. Nor can
    such a provider confirm them later, so an invitation is their one chance to set a password.
    """
    is_invited = attempt.purpose == "invitation"
    if not is_invited and page.person is None:
        return page.go(attempt.path)
    with page.store.snapshot() as db:
        owner = invitations.invited_to_sign_on(db, _link(attempt)) if is_invited else page.user
        single_sign_on.refuse_taken(db, owner, signed_on)
        needs_password = is_invited and (
            not signed_on.is_fresh or single_sign_on.may_unblind(db, owner)
        )
    if page.is_post or (signed_on.is_fresh and not needs_password):
        with page.attempt():
            if is_invited:
                password = new_password(page) if needs_password else None
                return _sign_in(page, attempt, signed_on, password)
            if page.is_post and not single_sign_on.take(page.store, page.secret, attempt.state):
                raise _lapsed()
            with page.store.transaction() as db:
                single_sign_on.bind(db, owner, signed_on)
            return page.go(attempt.path, "saved")
    if not page.is_post:
        single_sign_on.remember(page.store, page.secret, replace(attempt, signed_on=signed_on))
    return page.render(
        "finish_sign_on",
        provider=provider_of(page),
        owner=owner,
        signed_on=signed_on,
        needs_password=needs_password,
        action=CALLBACK,
        state=attempt.state,
        back=attempt.path,
    )


def _sign_in(
    page: WebPage, attempt: SignOnAttempt, identity: SignedOn, password: str | None = None
) -> Response:
    is_invited = attempt.purpose == "invitation"
    with page.store.transaction() as db:
        if is_invited:
            invitations.accept_by_sign_on(db, _link(attempt), identity, password)
        person = single_sign_on.owner(db, identity)
        if person is None or person.is_disabled:
            raise Forbidden(
                "You signed on, but no active account here is connected to that sign-on. Open the "
                "link that an admin sent you, or sign in with your password and connect the "
                "sign-on under your name."
            )
        secret = sessions.start(db, person, by_provider=True)
        failures.take_back(db, f"sign-on {address_of(page)}")
    return enter(page, secret, "/" if is_invited else attempt.path)


def _link(attempt: SignOnAttempt) -> str:
    return attempt.path.rpartition("/")[2]


def _lapsed() -> Problem:
    from app.integrations import openid

    return openid.SignOnFailed(
        "This sign-on was not begun in this browser, took too long, or has been used. "
        "Start again. Cookies must be allowed."
    )
