"""An admin's pages for accounts, and the pages for a trial's roles and the safeguards on those."""

from typing import Literal

from fastapi import Response

from app.access import invitations, people, single_sign_on, tokens
from app.access import safeguards as approvals
from app.access.guard import Admin, Managing
from app.access.roles import Role
from app.http.problems import NotFound
from app.protocol.fields import invalid
from app.trials.grants import safeguards
from app.trials.grants import service as grants
from app.trials.grants.schemas import Approvers, Decision, Investigators, PersonGrant, TokenRequest
from app.web.page import PageRouter, Question, ThePage, WebPage
from app.web.pages.sign_in import Names

router = PageRouter()
ACCESS = "/trials/{trial}/access"
SAFEGUARDS = f"{ACCESS}/safeguards"


@router.form("/people")
def list_people(caller: Admin, page: ThePage) -> Response:
    if page.is_post:
        with page.attempt(), page.store.transaction() as db:
            names = Names.model_validate(page.fields("login", "name"))
            person = people.find_or_create(db, caller.actor, names.login, names.name)
            people.grant(db, caller.actor, person, Role.ADMIN)
            # A new link for someone who sees arms is a reset, with its warning and its notices.
            if person.can_sign_in or grants.trials_at_stake(db, person):
                return page.go("/people", "saved")
            shown = page.pass_on(db, person, invitations.invite(db, caller.actor, person))
            return page.render("secret", back="/people", **shown._asdict())
    with page.store.snapshot() as db:
        everyone, sign_in = people.everyone(db), page.store.sign_in
        lacks = {
            each.id: lack for each in everyone if (lack := single_sign_on.lack(db, sign_in, each))
        }
        return page.render("people", everyone=everyone, lacks=lacks)


@router.form("/people/{person_id}/{action}")
def change_account(
    person_id: str,
    action: Literal["reset", "reset-second-factor", "disable", "enable", "demote"],
    caller: Admin,
    page: ThePage,
) -> Response:
    with page.store.snapshot() as db:
        person = people.get(db, person_id)
        is_way_in = action == "reset-second-factor" or (
            action == "reset" and (not person.has_second_factor or person.confined_to)
        )
        at_stake = sorted(grants.trials_at_stake(db, person)) if is_way_in else []
    name = person.name
    questions = {
        "reset": Question(
            f"Reset the password of {name}",
            "Their password and any single sign-on stop working, and they are signed out. You get "
            "a link to pass on. If they have a second factor, they still need it.",
            "Make a new link",
        ),
        "reset-second-factor": Question(
            f"Reset the second factor of {name}",
            "Their authenticator app and recovery codes stop working, and they are signed out. "
            "First make sure, by a call or in person, that it is they who are asking.",
            "Reset the second factor",
            is_grave=True,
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
                link = grants.new_link(page.store, db, caller, person.id, reason)
                shown = page.pass_on(db, person, link)
                return page.render("secret", back="/people", **shown._asdict())
            if action == "reset-second-factor":
                grants.reset_second_factor(page.store, db, caller, person.id, reason)
            elif action == "demote":
                for held in (held for held in person.roles if held.role == Role.ADMIN):
                    people.revoke(db, caller.actor, None, held.id, reason)
            else:
                people.set_disabled(db, caller.actor, person, action == "disable", reason)
        return None

    warning = (
        f"{name} sees arms, or approves who does, in {', '.join(at_stake)}. This could let you "
        "into their account, so every admin and monitor there is told. Where a second approval is "
        "required, their role stops until it is approved again."
    )
    warnings = [warning] if at_stake else []
    if action == "reset" and person.confined_to:
        warnings.append(
            f"A manager of {person.confined_to} was shown this account's link, so the reset also "
            "removes its second factor and email address. It can then be given other roles."
        )
    return page.ask(questions[action], "/people", act, warnings=warnings)


# Who has a role in one trial.


@router.get(ACCESS)
def list_access(_: Managing, page: ThePage) -> Response:
    trial = page.trial().id
    with page.store.snapshot() as db:
        holders, issued = people.in_trial(db, trial), tokens.listed(db, trial).items
        waiting = len(approvals.read(db, trial).requests)
    return page.render("access", holders=holders, tokens=issued, waiting=waiting)


@router.form(f"{ACCESS}/person")
def add_person(trial: str, caller: Managing, page: ThePage, at: str = "") -> Response:
    back = ACCESS.format(trial=trial)
    if page.is_post:
        with page.attempt():
            given = _grant(page) | page.fields("login", "accept_unblinding")
            request = PersonGrant.model_validate(given)
            try:
                with page.changing() as locked:
                    if link := grants.add_person(locked, caller, request):
                        shown = page.pass_on(locked.db, *link)
                        return page.render("secret", back=back, **shown._asdict())
                    person = people.find(locked.db, request.login)
            except grants.UnblindsOneself:
                return page.render("unblind_oneself")
            return page.go(back, "saved" if person and person.can_sign_in else "no-new-link")
    else:
        page.form = {"site": at}
    return _grant_form(page, is_person=True)


@router.form(f"{ACCESS}/token")
def issue_token(trial: str, caller: Managing, page: ThePage) -> Response:
    back = ACCESS.format(trial=page.trial().id)
    if page.is_post:
        with page.attempt():
            ending = {name: f"{day}T23:59:59Z" for name, day in page.fields("expires_at").items()}
            request = TokenRequest.model_validate(_grant(page) | ending)
            try:
                token = grants.issue_token(page.store, caller, trial, request).token
            except approvals.ApprovalNeeded:
                return page.go(f"{back}/safeguards")
            return page.render("secret", name=request.name, token=token, back=back)
    return _grant_form(page, is_person=False)


@router.form(f"{ACCESS}/roles/{{role_id}}/remove")
def remove_role(trial: str, role_id: str, caller: Managing, page: ThePage) -> Response:
    back = ACCESS.format(trial=page.trial().id)
    with page.store.snapshot() as db:
        holders = people.in_trial(db, trial)
    held = {m.id: f"{m.role} role from {p.name}" for p in holders for m in p.roles}
    if role_id not in held:
        raise NotFound("role")

    def act(reason: str) -> None:
        with page.store.queued_transaction(trial) as db:
            people.revoke(db, caller.actor, trial, role_id, reason)

    question = Question(f"Remove the {held[role_id]}", "It ends at once.", "Remove the role", True)
    return page.ask(question, back, act)


@router.form(f"{ACCESS}/tokens/{{token_id}}/revoke")
def revoke_token(trial: str, token_id: str, caller: Managing, page: ThePage) -> Response:
    back = ACCESS.format(trial=page.trial().id)
    with page.store.snapshot() as db:
        names = {token.id: token.name for token in tokens.listed(db, trial).items}
    if token_id not in names:
        raise NotFound("token")

    def act(reason: str) -> None:
        with page.store.queued_transaction(trial) as db:
            tokens.revoke(db, caller, token_id, reason)

    explanation = "The software that holds it is refused from now on."
    question = Question(f"Revoke the token of {names[token_id]}", explanation, "Revoke", True)
    return page.ask(question, back, act)


def _grant_form(page: WebPage, *, is_person: bool) -> Response:
    trial = page.trial().id
    with page.store.snapshot() as db:
        needs_approval = bool(approvals.read(db, trial).approvers)
    return page.render("grant", is_person=is_person, needs_approval=needs_approval)


def _grant(page: WebPage) -> dict[str, str]:
    """The site is ignored for a role that has none, since the form has it hidden then."""
    is_local = page.form.get("role") in ("site", "pharmacist")
    return page.fields("name", "role", "reason", *(["site"] if is_local else []))


# Who may unblind, and a second approval of roles that see arms.


@router.form(SAFEGUARDS)
def show_safeguards(trial: str, caller: Managing, page: ThePage) -> Response:
    here = SAFEGUARDS.format(trial=trial)
    if page.is_post:
        with page.attempt():
            if "collect" in page.form:
                issued = grants.collect_token(page.store, caller, trial, _number(page, "collect"))
                return page.render("secret", name=issued.name, token=issued.token, back=here)
            number = _number(page, "request")
            decision = Decision.model_validate({"request": number, **page.fields("reason")})
            decide = safeguards.approve if "approve" in page.form else safeguards.decline
            with page.changing() as locked:
                decide(locked, caller, decision)
            return page.go(here, "saved")
    return page.render("safeguards", found=safeguards.read(page.store, caller, trial))


@router.form(f"{SAFEGUARDS}/approvers")
def name_approvers(trial: str, caller: Admin, page: ThePage) -> Response:
    return name_people(trial, caller, page)


@router.form(f"{SAFEGUARDS}/investigators")
def name_people(trial: str, caller: Managing, page: ThePage) -> Response:
    found, who = safeguards.read(page.store, caller, trial), page.path.rpartition("/")[2]
    if page.is_post:
        with page.attempt(), page.changing() as locked:
            ticked = [n.removeprefix("named-") for n in page.form if n.startswith("named-")]
            given = {who: ticked, **page.fields("reason")}
            if who == "approvers":
                safeguards.name_approvers(locked, caller, Approvers.model_validate(given))
            else:
                safeguards.name_investigators(locked, caller, Investigators.model_validate(given))
            return page.go(SAFEGUARDS.format(trial=trial), "saved")
    else:
        named = found.approvers if who == "approvers" else found.investigators
        page.form = {f"named-{each.id}": "on" for each in named}
    return page.render(f"name_{who}", found=found)


def _number(page: WebPage, name: str) -> int:
    text = page.form.get(name, "")
    if not text.isdecimal() or len(text) > 15:
        raise invalid("request", "choose one first")
    return int(text)
