"""Giving roles in a trial: by a token, by a grant to a person, or by resetting their sign-in."""

from datetime import UTC, datetime

from sqlalchemy import Connection

from app.access import invitations, people, second_factors, tokens
from app.access.people import Person
from app.access.roles import Caller, Role
from app.access.safeguards import ApprovalNeeded, with_approvers
from app.audit import chain
from app.events.access import ApprovalDeclined, RoleGranted, SafeguardState, TokenIssued
from app.events.event import timestamp
from app.http.problems import Conflict
from app.integrations import notices
from app.protocol.fields import InvalidInput, Mistake, invalid
from app.protocol.messages import worded
from app.storage.store import Store
from app.trials.grants import safeguards
from app.trials.grants.schemas import PersonGrant, TokenRequest
from app.trials.notices import wording
from app.trials.trial import LockedTrial, changing, load, lock, reading


class UnblindsOneself(InvalidInput):
    """The warning to an admin or manager who grants themselves a role that sees arms."""


def issue_token(
    store: Store, caller: Caller, trial_id: str, request: TokenRequest
) -> tokens.IssuedToken:
    """Whoever issues a token sees its secret, so an unblinded one is a grant to oneself.

    If it needs approval, this asks for that and raises ApprovalNeeded. The same call by the same
    admin gives the token once it is approved.
    """
    role, expiry = Role(request.role), request.expires_at
    until = timestamp(expiry) if expiry else None
    wanted = TokenIssued(name=request.name, role=role, site=request.site, expires_at=until)
    with changing(store, trial_id) as trial:
        safeguards.check_role(trial, role, request.site)
        state = safeguards.state_of(trial) if role.is_unblinded else SafeguardState()
        asked = state.request_for(wanted)
        if asked and asked.requester != caller.id:
            raise ApprovalNeeded("Someone else has asked for this token, and only they can get it.")
        if state.permits(wanted):
            grant = tokens.Grant(request.name, role, trial.id, request.site, expiry)
            issued = tokens.issue(trial.db, caller, grant, request.reason)
            if safeguards.reveals_arms(trial, role):
                trial.notify(wording.token_issued(trial, caller, issued))
            return issued
        if expiry and expiry <= datetime.now(UTC):
            raise invalid("expires_at", "must be in the future")
        number = safeguards.ask(trial, caller, wanted, request.reason)
    raise ApprovalNeeded(
        worded(
            "This token needs a second admin's approval, and is waiting as request {number}. "
            "Once that is approved, <send the same request again|collect it under Safeguards>.",
            number=number,
        )
    )


def collect_token(store: Store, caller: Caller, trial_id: str, number: int) -> tokens.IssuedToken:
    """The token that a request asked for."""
    with reading(store, trial_id) as trial:
        request = safeguards.waiting(safeguards.state_of(trial), number)
    if not isinstance(request.wanted, TokenIssued):
        raise invalid("request", "is not for a token")
    wanted = TokenRequest(**request.wanted.data(), reason=f"Approved as request {number}")
    return issue_token(store, caller, trial_id, wanted)


def add_person(
    trial: LockedTrial, caller: Caller, request: PersonGrant
) -> tuple[Person, str] | None:
    """Grant the role, or ask for it if it needs approval.

    Someone who cannot sign in yet is returned with the path of their link, to pass on.
    """
    role, db = Role(request.role), trial.db
    safeguards.check_role(trial, role, request.site)
    chain.lock(db, chain.SERVICE)
    is_new = people.find(db, request.login) is None
    person = people.find_or_create(db, caller.actor, request.login, request.name)
    safeguards.refuse_conflict(trial, person, role)
    people.refuse_if_confined(caller.actor, person, trial.id)
    # A new link would hand over the roles that they have. Their first link stays as it is.
    needs_link = not person.can_sign_in and not trials_at_stake(db, person)
    if not any((h.role, h.site) == (role, request.site) for h in person.roles_in(trial.id)):
        _grant(trial, caller, person, request)
    if needs_link and not is_for_email_only(trial.store, db, caller, person):
        if caller.role == Role.MANAGER and is_new:
            people.save(db, person, confined_to=trial.id)
        elif caller.role == Role.MANAGER and person.confined_to != trial.id:
            return None  # The account is not of this trial's making.
        if caller.role == Role.MANAGER and safeguards.reveals_arms(trial, role):
            trial.notify(wording.link_shown(trial, caller, person, role))
    return (person, invitations.invite(db, caller.actor, person)) if needs_link else None


def is_for_email_only(store: Store, db: Connection, caller: Caller, person: Person) -> bool:
    """A manager is not shown a link that can go straight to its owner."""
    can_mail = store.outbound.can_mail_links and notices.choices(db, person)[0] is not None
    return caller.role == Role.MANAGER and can_mail


def _grant(trial: LockedTrial, caller: Caller, person: Person, request: PersonGrant) -> None:
    role = Role(request.role)
    reveals_arms = safeguards.reveals_arms(trial, role)
    if reveals_arms and person.id == caller.id and not request.accept_unblinding:
        warning = (
            f"as {role} you would see arms yourself, and every admin and monitor would be told. "
            "To go ahead, confirm that under “Add a person”"
        )
        raise UnblindsOneself(Mistake("role", warning))
    wanted = people.role_event(RoleGranted, person, role, request.site)
    if role.is_unblinded and safeguards.state_of(trial).approvers:
        safeguards.ask(trial, caller, wanted, request.reason)
        return
    people.grant(trial.db, caller.actor, person, role, trial.id, request.site, request.reason)
    if reveals_arms:
        trial.notify(wording.granted(trial, caller.actor, person, role, request.site))


# Resetting someone's sign-in, which would let an admin take over their unblinded roles. So each
# such trial's admins and monitors are told. Where a second approval is required, the roles must be
# approved again, and an approver's own sign-in is left to the operator.


_AGAIN = "Their sign-in was reset, so the role must be approved again"


def new_link(store: Store, db: Connection, caller: Caller, person_id: str, reason: str) -> str:
    """The path of a link that sets their password."""
    if person_id == caller.id:
        raise invalid("", "Change your own password under your name, at the top.")
    person, trials = _locked(store, db, person_id)
    if not person.has_second_factor or person.confined_to:  # Otherwise a link is no way in.
        for trial in trials:
            _hand_over(trial, caller, person)
    invitations.end_confinement(db, caller.actor, person)
    return invitations.invite(db, caller.actor, person, reason)


def reset_second_factor(
    store: Store, db: Connection, caller: Caller, person_id: str, reason: str
) -> None:
    """By an admin, who may already have used a link to set the password."""
    person, trials = _locked(store, db, person_id)
    second_factors.reset(db, caller.actor, person, reason)
    for trial in trials:
        _hand_over(trial, caller, person)


def trials_at_stake(db: Connection, person: Person) -> set[str]:
    """Those in which the person holds or awaits a role that sees arms, or approves such roles."""
    held = {
        each.trial
        for each in person.roles
        if each.trial
        and each.role.is_unblinded
        and safeguards.reveals_arms(load(db, each.trial), each.role)
    }
    return held | {
        trial_id
        for trial_id, state in with_approvers(db).items()
        if person.id in state.approvers
        or any(person.id in request.people for request in state.requests.values())
    }


def _hand_over(trial: LockedTrial, caller: Caller, person: Person) -> None:
    """In one locked trial, because the caller is about to hold a way into the person's account."""
    state = safeguards.state_of(trial)
    if person.id in state.approvers:
        raise Conflict(
            worded(
                "{name} approves unblinded roles in {trial}, so only the operator can reset "
                "their sign-in<, with `equipoise admin-link` or `equipoise reset-second-factor`|>.",
                name=person.name,
                trial=trial.id,
            )
        )
    for request in state.requests.values():
        if person.id in request.people and request.requester != caller.id:
            trial.emit(caller, ApprovalDeclined(request=request.number), _AGAIN)
            safeguards.ask(trial, caller, request.wanted, _AGAIN)
    held = [each for each in person.roles_in(trial.id) if safeguards.reveals_arms(trial, each.role)]
    if held:
        trial.notify(wording.sign_in_reset(trial, caller, person, held[0].role))
    for each in held if state.approvers else ():
        people.revoke(trial.db, caller.actor, trial.id, each.id, _AGAIN)
        wanted = people.role_event(RoleGranted, person, each.role, each.site)
        safeguards.ask(trial, caller, wanted, _AGAIN)


def _locked(store: Store, db: Connection, person_id: str) -> tuple[Person, list[LockedTrial]]:
    """Trials before accounts, which is the order in which a grant takes its locks."""
    at_stake = trials_at_stake(db, people.get(db, person_id))
    trials = [lock(store, db, trial_id) for trial_id in sorted(at_stake)]
    chain.lock(db, chain.SERVICE)
    person = people.get(db, person_id)
    if not trials_at_stake(db, person) <= at_stake:
        raise Conflict(f"The roles of {person.name} have just changed. Try again.")
    return person, trials
