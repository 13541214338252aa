"""Routes for a trial as a whole."""

from functools import partial
from typing import Annotated

from fastapi import Body, Query, Response

from app.access.guard import Admin, Anyone, Central, Managing, guarded_router
from app.http.parameters import (
    SITE,
    TRIAL,
    SiteId,
    TheStore,
    TrialId,
    created_if_new,
    repeatable,
)
from app.http.problems import documented
from app.http.schemas import Page, Reason
from app.protocol.named_rules import NAMED_RULES, NamedRule
from app.protocol.protocol import Protocol
from app.protocol.status import Status
from app.trials.errors import ProtocolFrozen, TrialExists, WrongStatus
from app.trials.lifecycle import amendments, recovery, service
from app.trials.lifecycle.amendment_review import AmendmentPreview
from app.trials.lifecycle.examples import PROTOCOLS
from app.trials.lifecycle.schemas import (
    Activation,
    Amendment,
    ProtocolVersions,
    StatusChange,
    TrialList,
    TrialView,
)
from app.trials.trial import changing

router = guarded_router("Trials")
ProtocolBody = Annotated[Protocol, Body(openapi_examples=PROTOCOLS)]


@router.post("/v1/trials", status_code=201, responses=documented(TrialExists))
def create_trial(protocol: ProtocolBody, caller: Admin, store: TheStore) -> TrialView:
    """Create a trial as a draft. A protocol that cannot work is refused with the reason."""
    return service.create(store, caller, protocol)


@router.get("/v1/trials")
def list_trials(caller: Anyone, store: TheStore) -> TrialList:
    """The trials in which the token has a role."""
    return service.visible(store, [caller.trial])


@router.get(TRIAL)
def read_trial(trial: TrialId, caller: Anyone, store: TheStore) -> TrialView:
    """Protocol and progress. Sites and pharmacists see no rule, and no other site."""
    return service.read(store, caller, trial)


@router.put(TRIAL, responses=documented(ProtocolFrozen))
def edit_draft(
    trial: TrialId,
    protocol: ProtocolBody,
    caller: Managing,
    store: TheStore,
    rename: Annotated[
        list[str] | None,
        Query(description="`OLD=NEW` for each site whose id changes, or `OLD=` if it is gone."),
    ] = None,
) -> TrialView:
    """Replace a draft's protocol. Roles, tokens and kits follow a renamed site."""
    with changing(store, trial) as locked:
        return service.edit_draft(locked, caller, protocol, service.parse_renames(rename or []))


@router.post(f"{TRIAL}/activate", responses=documented(WrongStatus))
def activate_trial(
    trial: TrialId, caller: Managing, store: TheStore, body: Activation | None = None
) -> TrialView:
    """Freeze the protocol, publish the hash of a new secret seed, and open for enrolment."""
    with changing(store, trial) as locked:
        return service.activate(locked, caller, body or Activation())


def _add_status_routes(verb: str, status: Status, for_trial: str, for_site: str) -> None:
    """One route that gives the trial this status, and one that gives it to a site."""
    post = partial(router.post, responses=documented(WrongStatus))

    @post(f"{TRIAL}/{verb}", name=f"{verb}_trial", description=for_trial)
    def change_trial(
        trial: TrialId, caller: Managing, store: TheStore, body: StatusChange | None = None
    ) -> TrialView:
        with changing(store, trial) as locked:
            changed = service.set_for_trial(locked, caller, status, body.reason if body else None)
            return TrialView.of(changed, caller)

    @post(f"{SITE}/{verb}", name=f"{verb}_site", description=for_site)
    def change_site(
        trial: TrialId, site: SiteId, body: Reason, caller: Managing, store: TheStore
    ) -> TrialView:
        with changing(store, trial) as locked:
            return service.set_for_site(locked, caller, site, status, body.reason)


_add_status_routes(
    "pause",
    Status.PAUSED,
    for_trial="Stop enrolment for now. Responses, corrections and unblinding go on.",
    for_site="Stop enrolment at one site for now.",
)
_add_status_routes(
    "resume",
    Status.ACTIVE,
    for_trial="Reopen a paused trial. A site that was paused by itself stays paused.",
    for_site="Reopen a paused site.",
)
_add_status_routes(
    "close",
    Status.CLOSED,
    for_trial="End enrolment for good, which releases the seed to statisticians. "
    "Follow-up goes on.",
    for_site="End enrolment at one site for good.",
)


@router.post(f"{SITE}/open", responses=documented(WrongStatus))
def open_site(
    trial: TrialId, site: SiteId, body: Reason, caller: Managing, store: TheStore
) -> TrialView:
    """Let a site begin to enrol, in a trial whose sites open one by one."""
    with changing(store, trial) as locked:
        return service.set_for_site(
            locked, caller, site, Status.ACTIVE, body.reason, is_opening=True
        )


@router.post(f"{TRIAL}/lock", responses=documented(WrongStatus))
def lock_trial(
    trial: TrialId, caller: Managing, store: TheStore, body: StatusChange | None = None
) -> TrialView:
    """Refuse every further change to a closed trial. Reading and emergency unblinding go on."""
    with changing(store, trial) as locked:
        return service.set_locked(locked, caller, True, body.reason if body else None)


@router.post(f"{TRIAL}/unlock")
def unlock_trial(trial: TrialId, body: Reason, caller: Managing, store: TheStore) -> TrialView:
    """Allow responses and corrections again. The trial stays closed."""
    with changing(store, trial) as locked:
        return service.set_locked(locked, caller, False, body.reason)


@router.post(f"{TRIAL}/recovery/complete")
def complete_recovery(trial: TrialId, body: Reason, caller: Managing, store: TheStore) -> TrialView:
    """After a restore, record that all it lost has been entered again. The warnings then end."""
    with changing(store, trial) as locked:
        return recovery.complete(locked, caller, body.reason)


@router.post(
    f"{TRIAL}/amendments", **repeatable(TrialView, "The protocol already says this.", WrongStatus)
)
def amend_trial(
    trial: TrialId, body: Amendment, caller: Managing, store: TheStore, reply: Response
) -> TrialView:
    """Change sites, rules, open arms, levels or the engine. It makes a new protocol version."""
    with changing(store, trial) as locked:
        return created_if_new(reply, *amendments.amend(locked, caller, body))


@router.post(f"{TRIAL}/amendments/preview", responses=documented(WrongStatus))
def preview_amendment(
    trial: TrialId, body: Amendment, caller: Managing, store: TheStore
) -> AmendmentPreview:
    """What it would change and whom it would affect, or its refusal. Nothing is saved."""
    with changing(store, trial) as locked:
        return amendments.preview(locked, caller, body)


@router.get(f"{TRIAL}/protocols")
def list_protocol_versions(trial: TrialId, caller: Central, store: TheStore) -> ProtocolVersions:
    """Each version of the protocol that has been in force."""
    return amendments.versions(store, caller, trial)


rules = guarded_router("Rules")


@rules.get("/v1/rules")
def list_rules(_: Anyone) -> Page[NamedRule]:
    """The source papers' rules, each ready to be a protocol's `rule`, and when to choose it."""
    return Page(items=NAMED_RULES, next=None)
