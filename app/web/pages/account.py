"""Signing in and out, invitations, and one's own password."""

from fastapi import Response

from app.access import invitations, sessions
from app.access.guard import Anyone
from app.protocol.fields import Document, Label, invalid
from app.web.guard import page_router
from app.web.page import Page, ThePage, within_site

public = page_router(is_public=True)
router = page_router()


class Names(Document):
    login: Label
    name: Label


@public.api_route("/sign-in", methods=["GET", "POST"])
def sign_in(page: ThePage, next: str = "/") -> Response:
    if page.is_post:
        with page.attempt():
            login, password = page.form.get("login", ""), page.form.get("password", "")
            address = page.request.client.host if page.request.client else ""
            earlier, page.secret = (
                page.secret,
                sessions.sign_in(page.store, login, password, address),
            )
            sessions.sign_out(page.store, earlier)
            return page.go(within_site(next))
    elif page.person:
        return page.go(within_site(next))
    return page.render("sign_in")


@public.post("/sign-out")
def sign_out(page: ThePage) -> Response:
    sessions.sign_out(page.store, page.secret)
    page.secret = sessions.new_secret()
    return page.go("/sign-in", "signed-out")


@public.api_route("/invitation/{secret}", methods=["GET", "POST"])
def accept_invitation(secret: str, page: ThePage) -> Response:
    with page.store.snapshot() as db:
        invited = invitations.look_up(db, secret).person
    if page.is_post:
        with page.attempt(), page.store.transaction() as db:
            names = {} if invited else vars(Names.model_validate(page.fields("login", "name")))
            person = invitations.accept(db, secret, _new_password(page), **names)
            page.secret = sessions.start(db, person)
            return page.go("/", "password")
    return page.render("invitation", invited=invited)


@router.api_route("/account", methods=["GET", "POST"])
def change_password(_: Anyone, page: ThePage) -> Response:
    if page.is_post:
        with page.attempt():
            current, new = page.form.get("current", ""), _new_password(page)
            page.secret = sessions.change_password(page.store, page.user, current, new)
            return page.go("/", "password")
    return page.render("account")


def _new_password(page: Page) -> str:
    if page.form.get("password") != page.form.get("again"):
        raise invalid("again", "is not the same as the password above")
    return page.form.get("password", "")
