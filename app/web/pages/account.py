"""Signing in and out, invitations, and one's own password."""

from fastapi import Response

from app.access import invitations, second_factors, sessions
from app.access.guard import Anyone
from app.protocol.fields import Document, Label, invalid
from app.web import signing_in
from app.web.guard import page_router, session_of
from app.web.page import Page, ThePage, within_site

public = page_router(is_public=True)
router = page_router()


class Names(Document):
    login: Label
    name: Label


@public.api_route("/sign-in", methods=["GET", "POST"])
def sign_in(page: ThePage, next: str = "/") -> Response:
    if signing_in.wants_sign_on(page):
        return signing_in.leave_for_provider(page, "sign-in", within_site(next))
    if page.is_post:
        with page.attempt():
            login, password = page.form.get("login", ""), page.form.get("password", "")
            secret = sessions.sign_in(page.store, login, password, signing_in.address_of(page))
            return signing_in.enter(page, secret, next)
    elif page.person:
        return page.go(within_site(next))
    elif session_of(page):
        return signing_in.to_second_factor(page, next)
    return page.render("sign_in", provider=page.store.sign_in.provider)


@public.post("/sign-out")
def sign_out(page: ThePage) -> Response:
    sessions.sign_out(page.store, page.secret)
    page.secret = sessions.new_secret()
    return page.go("/sign-in", "signed-out")


@public.api_route("/invitation/{secret}", methods=["GET", "POST"])
def accept_invitation(secret: str, page: ThePage) -> Response:
    with page.store.snapshot() as db:
        invited = invitations.look_up(db, secret).person
    if invited and signing_in.wants_sign_on(page):
        return signing_in.leave_for_provider(page, "invitation", page.request.url.path)
    if page.is_post:
        with page.attempt():
            names = {} if invited else vars(Names.model_validate(page.fields("login", "name")))
            with page.store.transaction() as db:
                person = invitations.accept(db, secret, _new_password(page), **names)
                started = sessions.start(db, person)
            return signing_in.enter(page, started, "/", "password")
    return page.render("invitation", invited=invited, provider=page.store.sign_in.provider)


@router.api_route("/account", methods=["GET", "POST"])
def change_password(_: Anyone, page: ThePage) -> Response:
    if page.is_post:
        with page.attempt():
            current, new = page.form.get("current", ""), _new_password(page)
            page.secret = sessions.change_password(page.store, page.user, current, new)
            return page.go("/", "password")
    codes_left = second_factors.recovery_codes_left(page.store, page.user)
    return page.render("account", provider=page.store.sign_in.provider, codes_left=codes_left)


def _new_password(page: Page) -> str:
    if page.form.get("password") != page.form.get("again"):
        raise invalid("again", "is not the same as the password above")
    return page.form.get("password", "")
