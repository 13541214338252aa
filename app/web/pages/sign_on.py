"""Coming back from the OpenID Connect provider, and connecting one's account to it."""

from fastapi import Response

from app.access import (
    failures,
    identities,
    invitations,
    reauthentication,
    sessions,
    sign_on_attempts,
)
from app.access.guard import Anyone
from app.access.identities import Identity
from app.access.sign_on_attempts import Attempt
from app.api.problems import Forbidden
from app.protocol.fields import invalid
from app.web import signing_in
from app.web.guard import own_session, page_router
from app.web.page import Page, ThePage

public = page_router(is_public=True)
router = page_router()


@public.get(signing_in.CALLBACK)
def come_back(page: ThePage, state: str = "") -> Response:
    from app.integrations import openid

    provider = signing_in.provider_of(page)
    attempt = sign_on_attempts.take(page.store, page.secret, state)
    if attempt is None:
        raise openid.SignOnFailed(
            "This sign-on was not begun in this browser, took too long, or has been used. "
            "Start again. Cookies must be allowed."
        )
    identity = openid.identify(provider, page.store.outbound, attempt, page.request.query_params)
    if attempt.purpose in ("sign-in", "invitation"):
        return _sign_in(page, attempt, identity)
    if page.person is None:
        return page.go(attempt.path)  # Their session lapsed meanwhile, so the guard takes over.
    with page.store.transaction() as db:
        if attempt.purpose == "connect":
            identities.bind(db, page.user, identity)
            return page.go(attempt.path, "saved")
        owner = identities.owner(db, identity)
        if owner is None or owner.id != page.user.id:
            raise Forbidden(f"Whoever signed on is not {page.user.name}, who is signed in here.")
        reauthentication.note_sign_on(db, own_session(page), attempt.path)
        return page.go(attempt.path)


@router.api_route("/account/sign-on", methods=["GET", "POST"])
def connect_sign_on(_: Anyone, page: ThePage) -> Response:
    provider = page.store.sign_in.provider
    if page.is_post:
        with page.attempt():
            if provider is None:
                raise invalid("", "This service has no single sign-on.")
            # Only a password will do, so that nobody disconnects their only way in.
            password = page.form.get("password", "")
            reauthentication.check_password(page.store, own_session(page), password)
            if not page.user.has_sign_on:
                return signing_in.leave_for_provider(page, "connect", "/account")
            with page.store.transaction() as db:
                identities.disconnect(db, page.user)
            return page.go("/account", "saved")
    return page.render("connect_sign_on", provider=provider)


def _sign_in(page: Page, attempt: Attempt, identity: Identity) -> Response:
    is_invited = attempt.purpose == "invitation"
    with page.store.transaction() as db:
        if is_invited:
            invitations.accept_by_sign_on(db, attempt.path.rpartition("/")[2], identity)
        person = identities.owner(db, identity)
        if person is None or person.is_disabled:
            raise Forbidden(
                "You signed on, but no active account here is connected to that sign-on. Open the "
                "link that an admin sent you, or sign in with your password and connect the "
                "sign-on under your name."
            )
        secret = sessions.start(db, person, by_provider=True)
        failures.take_back(db, f"sign-on {signing_in.address_of(page)}")
    return signing_in.enter(page, secret, "/" if is_invited else attempt.path)
