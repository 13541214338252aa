"""A second admin's approval for unblinded roles.

The approvers are named, and two of them must agree. If any admin would do, one could invite a
second admin, open the link themselves, and approve their own request.
"""

from collections.abc import Mapping
from typing import Any

from app.access import people, safeguards, tokens
from app.access.roles import COMMAND_LINE, Caller, Role
from app.api.problems import Conflict, Forbidden, NotFound
from app.audit import chain
from app.audit.events import EventType
from app.audit.safeguard_state import APPROVALS_NEEDED, ApprovalRequest, SafeguardState
from app.integrations import notices
from app.protocol.fields import Mistake, invalid, refuse
from app.storage.store import Store
from app.trials.grants import roles
from app.trials.grants.requests import Approvers, Decision
from app.trials.grants.views import Candidate
from app.trials.notices import access_wording
from app.trials.trial import Trial, changing


def candidates(trial: Trial) -> list[Candidate]:
    """Every admin and admin's token that works now. An unopened link is in another's hands."""
    admins = (each for each in people.everyone(trial.db) if each.is_admin)
    found = [Candidate.of_person(person, []) for person in admins]
    found += map(Candidate.of_token, tokens.listed(trial.db, None).items)
    return [each for each in found if each.is_active]


def name_approvers(store: Store, caller: Caller, trial_id: str, request: Approvers) -> None:
    """At once if there are none yet. Otherwise two of the present ones must agree to the change."""
    with changing(store, trial_id) as trial:
        chain.lock(trial.db, chain.SERVICE)  # No account is reset while it is being named.
        possible = {each.id: each.name for each in candidates(trial)}
        refuse(
            Mistake(f"approvers[{place}]", "is not an active admin, or an admin's token")
            for place, given in enumerate(request.approvers)
            if given not in possible
        )
        named = {id_: name for id_, name in possible.items() if id_ in request.approvers}
        if 0 < len(named) < APPROVALS_NEEDED:
            raise invalid("approvers", "must be at least two admins, or none")
        state = safeguards.read(trial.db, trial.id)
        change = {"approvers": [{"id": id_, "name": name} for id_, name in named.items()]}
        if named == state.approvers:
            return
        if state.needs_approval(change):
            ask(store, trial, caller, change, request.reason)
        else:
            _record_approvers(store, trial, caller, change, request.reason)


def end_by_operator(store: Store, trial_id: str, reason: str) -> None:
    """The way out for a trial that is left with fewer than two approvers."""
    with changing(store, trial_id) as trial:
        if not safeguards.read(trial.db, trial.id).approvers:
            raise Conflict("The trial does not require a second approval.")
        _record_approvers(store, trial, COMMAND_LINE, {"approvers": []}, reason)


def ask(
    store: Store, trial: Trial, caller: Caller, change: Mapping[str, Any], reason: str | None
) -> int:
    """The request's number. Asking again for the same makes no second request."""
    if waiting := safeguards.read(trial.db, trial.id).request_for(change):
        return waiting.number
    event = trial.record(caller, EventType.APPROVAL_REQUESTED, change, reason)
    notice = access_wording.approval_requested(trial, caller, change, event.number)
    notices.post(trial.db, store.outbound, notice)
    return event.number


def approve(store: Store, caller: Caller, trial_id: str, decision: Decision) -> None:
    """The second agreement makes the change. A token then waits for whoever asked to collect it."""
    with changing(store, trial_id) as trial:
        state = safeguards.read(trial.db, trial.id)
        request = waiting(state, decision.request)
        if caller.id not in state.approvers:
            raise Forbidden(f"Only {' or '.join(state.approvers.values())} may approve.")
        if request.is_approved:
            raise Conflict("The request is approved already.")
        if caller.id in request.agreed:
            raise Conflict("You have agreed to this already. Another approver must agree too.")
        trial.record(caller, EventType.APPROVAL_GIVEN, {"request": request.number}, decision.reason)
        request.agreed[caller.id] = caller.name
        if request.is_approved:
            notice = access_wording.approval_decided(trial, caller, request, is_approved=True)
            notices.post(trial.db, store.outbound, notice)
            _carry_out(store, trial, caller, request, decision.reason)


def decline(store: Store, caller: Caller, trial_id: str, decision: Decision) -> None:
    """Any admin may, and so whoever asked can take a request back."""
    with changing(store, trial_id) as trial:
        request = waiting(safeguards.read(trial.db, trial.id), decision.request)
        drop(trial, caller, request, decision.reason)
        notice = access_wording.approval_decided(trial, caller, request, is_approved=False)
        notices.post(trial.db, store.outbound, notice)


def drop(trial: Trial, caller: Caller, request: ApprovalRequest, reason: str) -> None:
    trial.record(caller, EventType.APPROVAL_DECLINED, {"request": request.number}, reason)


def waiting(state: SafeguardState, number: int) -> ApprovalRequest:
    if number not in state.requests:
        raise NotFound("waiting request")
    return state.requests[number]


def _carry_out(
    store: Store, trial: Trial, caller: Caller, request: ApprovalRequest, reason: str
) -> None:
    wanted = request.wanted
    if "approvers" in wanted:
        chain.lock(trial.db, chain.SERVICE)
        if not {each["id"] for each in wanted["approvers"]} <= {c.id for c in candidates(trial)}:
            raise Conflict("Someone in this request is no longer an active admin. Decline it.")
        _record_approvers(store, trial, caller, wanted, reason)
    elif "person_id" in wanted:
        chain.lock(trial.db, chain.SERVICE)
        person, role = people.get(trial.db, wanted["person_id"]), Role(wanted["role"])
        roles.check(trial, role, wanted["site"])
        roles.refuse_conflict(trial, person, role)
        people.grant(trial.db, caller.actor, person, role, trial.id, wanted["site"], reason)
        by = person.actor if person.id == request.requester else caller.actor
        notice = access_wording.granted(trial, by, person, role, wanted["site"])
        notices.post(trial.db, store.outbound, notice)


def _record_approvers(
    store: Store, trial: Trial, caller: Caller, change: Mapping[str, Any], reason: str
) -> None:
    trial.record(caller, EventType.APPROVERS_NAMED, change, reason)
    names = [each["name"] for each in change["approvers"]]
    notices.post(trial.db, store.outbound, access_wording.approvers_named(trial, caller, names))
