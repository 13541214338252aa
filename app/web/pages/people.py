"""An admin's pages for everyone's accounts."""

from typing import Literal

from fastapi import Response

from app.access import invitations, people
from app.access.guard import Admin
from app.access.roles import Role
from app.protocol.fields import invalid
from app.web.confirmation import Question, ask
from app.web.guard import page_router
from app.web.invitations import pass_on
from app.web.page import ThePage
from app.web.pages.account import Names

router = page_router()


@router.api_route("/people", methods=["GET", "POST"])
def list_people(caller: Admin, page: ThePage) -> Response:
    if page.is_post:
        with page.attempt(), page.store.transaction() as db:
            names = Names.model_validate(page.fields("login", "name"))
            person = people.find_or_create(db, caller.actor, names.login, names.name)
            people.grant(db, caller.actor, person, Role.ADMIN)
            if person.has_password:
                return page.go("/people", "saved")
            shown = pass_on(page, db, person, invitations.invite(db, caller.actor, person))
            return page.render("secret", back="/people", **shown)
    with page.store.snapshot() as db:
        return page.render("people", everyone=people.everyone(db))


@router.api_route("/people/{person_id}/{action}", methods=["GET", "POST"])
def change_account(
    person_id: str,
    action: Literal["reset", "disable", "enable", "demote"],
    caller: Admin,
    page: ThePage,
) -> Response:
    with page.store.snapshot() as db:
        person = people.get(db, person_id)
    name = person.name
    questions = {
        "reset": Question(
            f"Reset the password of {name}",
            "Their password stops working and they are signed out. You get a link to pass on.",
            "Make a new link",
        ),
        "disable": Question(
            f"Disable {name}", "They are signed out, and cannot sign in again.", "Disable", True
        ),
        "enable": Question(
            f"Enable {name}", "They can sign in again, with the same roles.", "Enable"
        ),
        "demote": Question(
            f"Remove the admin role from {name}", "Their other roles stay.", "Remove the role", True
        ),
    }

    def act(reason: str) -> Response | None:
        with page.store.transaction() as db:
            if action == "reset":
                if person.id == caller.id:
                    raise invalid("", "Change your own password under your name, at the top.")
                shown = pass_on(
                    page, db, person, invitations.invite(db, caller.actor, person, reason)
                )
                return page.render("secret", back="/people", **shown)
            if action == "demote":
                for held in (held for held in person.roles if held.role == Role.ADMIN):
                    people.revoke(db, caller.actor, None, held.id, reason)
            else:
                people.set_disabled(db, caller.actor, person, action == "disable", reason)
        return None

    return ask(page, questions[action], "/people", act)
