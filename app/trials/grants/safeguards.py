"""The safeguards on seeing arms: roles kept apart, named investigators, and a second approval."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from app.access import people, safeguards, tokens
from app.access.people import Person
from app.access.roles import COMMAND_LINE, Caller, Role
from app.audit import chain
from app.audit.concealment import Concealment
from app.events.access import (
    APPROVALS_NEEDED,
    Approvable,
    ApprovalDeclined,
    ApprovalGiven,
    ApprovalRequest,
    ApprovalRequested,
    ApproversNamed,
    InvestigatorsNamed,
    RoleGranted,
    SafeguardState,
)
from app.http.problems import Conflict, Forbidden, NotFound
from app.protocol.fields import Mistake, invalid, refuse
from app.protocol.status import Status
from app.storage.store import Store
from app.trials.grants.schemas import (
    Approvers,
    Candidate,
    Decision,
    Investigators,
    Named,
    Safeguards,
    WaitingRequest,
)
from app.trials.notices import wording
from app.trials.trial import LockedTrial, Trial, reading

# Which roles fit a trial, and which must not be held together.


def check_role(trial: Trial, role: Role, site_id: str | None) -> None:
    if not role.is_local and site_id is not None:
        raise invalid("site", f"must be left out: a {role} works across the whole trial")
    if role.is_local and trial.protocol.site(site_id or "") is None:
        known = ", ".join(site.id for site in trial.protocol.sites[:20])
        raise invalid("site", f"the role {role} needs one of the trial's sites: {known}")


def reveals_arms(trial: Trial, role: Role) -> bool:
    """Real patients' arms. A draft that is marked as a rehearsal can still become a real trial."""
    return role.is_unblinded and (not trial.protocol.rehearsal or trial.status == Status.DRAFT)


def refuse_conflict(trial: Trial, person: Person, role: Role) -> None:
    roles = {role, *(held.role for held in person.roles_in(trial.id))}
    sees_kits_given = roles & {Role.SITE, Role.MONITOR, Role.MANAGER, Role.SAFETY}
    if (
        Role.SUPPLIER in roles
        and sees_kits_given
        and trial.is_blinded
        and not trial.protocol.rehearsal
    ):
        raise invalid(
            "role", "a supplier knows each kit's arm, so cannot also see who was given it"
        )
    if trial.protocol.rehearsal or Role.SITE not in roles:
        return
    if Role.STATISTICIAN in roles:
        raise invalid("role", "a statistician can predict allocations, so cannot also enrol")
    if Role.COMMITTEE in roles:
        raise invalid("role", "the committee sees the results so far, so cannot also enrol")
    if Role.PHARMACIST in roles and trial.is_blinded:
        raise invalid("role", "a pharmacist sees arms, so cannot also enrol in a blinded trial")


# Limits emergency unblinding to named investigators, without ever leaving a site with nobody.


class NotAnInvestigator(Forbidden):
    """Only a named investigator may unblind."""


@dataclass(frozen=True)
class Permission:
    """Of one caller at one site."""

    refusal: str | None = None
    is_stand_in: bool = False  # The trial names investigators, but none could act at the site.


def state_of(trial: Trial) -> SafeguardState:
    return safeguards.read(trial.db, trial.id)


def permission(trial: Trial, caller: Caller, site_id: str) -> Permission:
    named = state_of(trial).investigators
    if not named or caller.id in named or caller.role == Role.SAFETY:
        return Permission()
    staff = _holders(trial, Role.SITE)
    here = (c for c in staff if c.id in named and c.is_active and site_id in c.sites)
    if not (others := [each.name for each in here]):
        return Permission(is_stand_in=True)
    return Permission(
        refusal="In this trial, only a named investigator may unblind. At this site, ask "
        f"{' or '.join(others)}. " + " ".join(other_ways(trial, site_id))
    )


def other_ways(trial: Trial, site_id: str) -> list[str]:
    """Who else could give a patient's arm, as sentences. They name only people who can sign in."""

    def able(role: Role) -> str:
        found = (each for each in _holders(trial, role) if each.is_active and each.login)
        return " or ".join(each.name for each in found if site_id in each.sites or not each.sites)

    ways = []
    if safety := able(Role.SAFETY):
        ways.append(f"{safety} can unblind a patient at any site.")
    if pharmacists := able(Role.PHARMACIST):
        ways.append(f"In the site's pharmacy, {pharmacists} can look up the patient's code.")
    return [*ways, "The trial's manager or an admin can name another investigator at once."]


def _holders(trial: Trial, role: Role) -> list[Candidate]:
    """Every person and live token that holds the role."""
    scope = None if role == Role.ADMIN else trial.id
    found = [
        Candidate(
            id=person.id,
            name=person.name,
            is_active=person.status == "active",
            login=person.login,
            sites=[each.site for each in held if each.site],
        )
        for person in people.in_trial(trial.db, scope)
        if (held := [each for each in person.roles if each.role == role])
    ]
    for token in tokens.listed(trial.db, scope).items:
        if token.role == role and token.status == "active":
            sites = [token.site] if token.site else []
            found.append(
                Candidate(id=token.id, name=token.name, is_active=True, login=None, sites=sites)
            )
    return found


def _chosen(found: list[Candidate], field: str, ids: list[str], cause: str) -> dict[str, str]:
    """Their names by id. Refuses, for this cause, any id that is not a candidate's."""
    possible = {each.id: each.name for each in found}
    refuse(Mistake(f"{field}[{i}]", cause) for i, id_ in enumerate(ids) if id_ not in possible)
    return {id_: name for id_, name in possible.items() if id_ in ids}


def name_investigators(trial: LockedTrial, caller: Caller, request: Investigators) -> None:
    """It works in a locked trial too, since an emergency can outlast the lock."""
    cause = "is not a person or token with the role site here"
    named = _chosen(_holders(trial, Role.SITE), "investigators", request.investigators, cause)
    if named == state_of(trial).investigators:
        return
    event = InvestigatorsNamed(investigators=[{"id": id_, "name": named[id_]} for id_ in named])
    trial.emit(caller, event, request.reason)
    trial.notify(wording.investigators_named(trial, caller, list(named.values())))


def add_investigators(trial: LockedTrial, caller: Caller, ids: list[str], reason: str) -> None:
    """Those who are named already stay so, if they are still on a site's staff."""
    staff = {each.id for each in _holders(trial, Role.SITE)}
    kept = [id_ for id_ in state_of(trial).investigators if id_ in staff]
    name_investigators(trial, caller, Investigators(investigators=[*kept, *ids], reason=reason))


# A second admin's approval for unblinded roles. The approvers are named, and two of them must
# agree. If any admin would do, one could invite a second admin, open the link themselves, and
# approve their own request.


def active_admins(trial: Trial) -> list[Candidate]:
    """Every admin and admin's token that works now. An unopened link is in another's hands."""
    return [each for each in _holders(trial, Role.ADMIN) if each.is_active]


def name_approvers(trial: LockedTrial, caller: Caller, request: Approvers) -> None:
    """At once if there are none yet. Otherwise two of the present ones must agree to the change."""
    caller.authorize([Role.ADMIN], trial.id, None)
    chain.lock(trial.db, chain.SERVICE)  # No account is reset while it is being named.
    cause = "is not an active admin, or an admin's token"
    named = _chosen(active_admins(trial), "approvers", request.approvers, cause)
    if 0 < len(named) < APPROVALS_NEEDED:
        raise invalid("approvers", "must be at least two admins, or none")
    state = state_of(trial)
    change = ApproversNamed(approvers=[{"id": id_, "name": named[id_]} for id_ in named])
    if named == state.approvers:
        return
    if state.needs_approval(change):
        ask(trial, caller, change, request.reason)
    else:
        _record_approvers(trial, caller, change, request.reason)


def end_by_operator(trial: LockedTrial, reason: str) -> None:
    """The way out for a trial that is left with fewer than two approvers."""
    if not state_of(trial).approvers:
        raise Conflict("The trial does not require a second approval.")
    _record_approvers(trial, COMMAND_LINE, ApproversNamed(approvers=[]), reason)


def ask(trial: LockedTrial, caller: Caller, change: Approvable, reason: str | None) -> int:
    """The request's number. Asking again for the same makes no second request."""
    if waiting := state_of(trial).request_for(change):
        return waiting.number
    number = trial.emit(caller, ApprovalRequested(wanted=change), reason).stamp.number
    trial.notify(wording.approval_requested(trial, caller, change, number))
    return number


def approve(trial: LockedTrial, caller: Caller, decision: Decision) -> None:
    """The second agreement makes the change. A token then waits for whoever asked to collect it."""
    state = state_of(trial)
    request = waiting(state, decision.request)
    if caller.id not in state.approvers:
        raise Forbidden(f"Only {' or '.join(state.approvers.values())} may approve.")
    if request.is_approved:
        raise Conflict("The request is approved already.")
    if caller.id in request.agreed:
        raise Conflict("You have agreed to this already. Another approver must agree too.")
    trial.emit(caller, ApprovalGiven(request=request.number), decision.reason)
    request.agreed[caller.id] = caller.name
    if request.is_approved:
        trial.notify(wording.approval_decided(trial, caller, request, is_approved=True))
        _carry_out(trial, caller, request, decision.reason)


def decline(trial: LockedTrial, caller: Caller, decision: Decision) -> None:
    """Any admin may, and whoever asked can take a request back."""
    request = waiting(state_of(trial), decision.request)
    if caller.role != Role.ADMIN and request.requester != caller.id:
        raise Forbidden("A manager can take back only their own requests.")
    trial.emit(caller, ApprovalDeclined(request=request.number), decision.reason)
    trial.notify(wording.approval_decided(trial, caller, request, is_approved=False))


def waiting(state: SafeguardState, number: int) -> ApprovalRequest:
    if number not in state.requests:
        raise NotFound("waiting request")
    return state.requests[number]


def _carry_out(trial: LockedTrial, caller: Caller, request: ApprovalRequest, reason: str) -> None:
    wanted = request.wanted
    if isinstance(wanted, ApproversNamed):
        chain.lock(trial.db, chain.SERVICE)
        if not request.people <= {c.id for c in active_admins(trial)}:
            raise Conflict("Someone in this request is no longer an active admin. Decline it.")
        _record_approvers(trial, caller, wanted, reason)
    elif isinstance(wanted, RoleGranted):
        chain.lock(trial.db, chain.SERVICE)
        person, role = people.get(trial.db, wanted.person_id), Role(wanted.role)
        check_role(trial, role, wanted.site)
        refuse_conflict(trial, person, role)
        people.grant(trial.db, caller.actor, person, role, trial.id, wanted.site, reason)
        by = person.actor if person.id == request.requester else caller.actor
        trial.notify(wording.granted(trial, by, person, role, wanted.site))


def _record_approvers(
    trial: LockedTrial, caller: Caller, change: ApproversNamed, reason: str
) -> None:
    trial.emit(caller, change, reason)
    names = list(change.names.values())
    trial.notify(wording.approvers_named(trial, caller, names))


def read(store: Store, caller: Caller, trial_id: str) -> Safeguards:
    with reading(store, trial_id) as trial:
        state = state_of(trial)
        staff, admins = _holders(trial, Role.SITE), active_admins(trial)
        admin_ids = {each.id for each in admins}
        staff_ids = {each.id for each in staff if each.is_active}
        covered = {
            site
            for each in staff
            if each.is_active and each.id in state.investigators
            for site in each.sites
        }
        uncovered = [site.id for site in trial.protocol.sites if site.id not in covered]
        return Safeguards(
            investigators=_named(state.investigators, staff_ids),
            sites_without_investigator=uncovered if state.investigators else [],
            approvers=_named(state.approvers, admin_ids),
            requests=[_as_waiting(trial, each, admin_ids) for each in state.requests.values()],
            site_staff=staff,
            admins=admins if caller.role == Role.ADMIN else [],
        )


def _named(names: Mapping[str, str], active: Collection[str]) -> list[Named]:
    return [Named(id=id_, name=name, is_active=id_ in active) for id_, name in names.items()]


def _as_waiting(trial: Trial, request: ApprovalRequest, active: Collection[str]) -> WaitingRequest:
    event = request.event
    return WaitingRequest(
        number=request.number,
        kind=request.kind,
        summary=wording.request_in_words(trial, request.wanted),
        at=event.stamp.at,
        requester_id=request.requester,
        requester=event.stamp.actor.name,
        reason=Concealment.read(trial.db, trial.protocol, [event]).reason(event),
        agreed=_named(request.agreed, active),
        is_approved=request.is_approved,
    )
