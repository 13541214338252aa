"""Accounts, tokens and roles, and the safeguards on those that see arms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Self, TypedDict

from app.events.checks import require
from app.events.event import OPERATOR, Event, Shown

if TYPE_CHECKING:
    from app.events.state import TrialState

UNBLINDED_ROLES = ("pharmacist", "statistician", "supplier", "safety", "committee")
APPROVALS_NEEDED = 2

RequestKind = Literal["role", "token", "approvers"]


@dataclass
class LoggedToken:
    name: str
    role: str
    site: str | None
    expires_at: str | None
    seal: str | None
    is_revoked: bool = False


@dataclass
class ApprovalRequest:
    """For a person's role, a token, or other approvers. Its number is that of its event."""

    event: ApprovalRequested
    agreed: dict[str, str]  # Approvers' names by id. An approver agrees to their own request.

    @property
    def number(self) -> int:
        return self.event.stamp.number

    @property
    def wanted(self) -> Approvable:
        return self.event.wanted

    @property
    def kind(self) -> RequestKind:
        if isinstance(self.wanted, ApproversNamed):
            return "approvers"
        return "role" if isinstance(self.wanted, RoleGranted) else "token"

    @property
    def requester(self) -> str:
        return self.event.stamp.actor.id

    @property
    def people(self) -> set[str]:
        """The ids of those who would gain by it."""
        if isinstance(self.wanted, ApproversNamed):
            return set(self.wanted.names)
        return {self.wanted.person_id} if isinstance(self.wanted, RoleGranted) else set()

    @property
    def is_approved(self) -> bool:
        return len(self.agreed) >= APPROVALS_NEEDED


class SafeguardState:
    """Who may unblind, who approves unblinded roles, and what awaits approval.

    No table holds these. The service and a replay both read them from the events, so they agree.
    """

    def __init__(self) -> None:
        # Names by the id of a person or token. An empty one means that the trial has no such limit.
        self.investigators: dict[str, str] = {}
        self.approvers: dict[str, str] = {}
        self.requests: dict[int, ApprovalRequest] = {}  # Neither carried out nor declined

    def request_for(self, change: Approvable) -> ApprovalRequest | None:
        return next((r for r in self.requests.values() if r.wanted.essence == change.essence), None)

    def needs_approval(self, change: Approvable) -> bool:
        is_guarded = isinstance(change, ApproversNamed) or change.role in UNBLINDED_ROLES
        return is_guarded and bool(self.approvers)

    def permits(self, change: Approvable) -> bool:
        request = self.request_for(change)
        return not self.needs_approval(change) or (request is not None and request.is_approved)

    def check_approved(self, change: Approvable) -> None:
        require(self.permits(change), "two approvers had not agreed to it")

    def note_carried_out(self, change: Approvable) -> None:
        if request := self.request_for(change):
            del self.requests[request.number]


class AccountChanged(Event, type="account_changed", format=1, title="Account changed"):
    is_for_trials = False

    person_id: Shown[str]
    login: Shown[str]
    name: Shown[str]
    what: Shown[str]
    issuer: str | None = None  # Of a sign-on that is connected
    subject: str | None = None


class SignedIn(Event, type="signed_in", format=1, title="Signed in"):
    is_for_trials = False

    login: Shown[str]
    by_provider: bool = False
    gave_code: bool = False


class AccessEvent(Event):
    """An emergency needs someone with access, so all of these can happen in a locked trial."""

    is_allowed_when_locked = True


class TokenEvent(AccessEvent):
    token_id: Shown[str] = ""  # A token that awaits approval has none yet.
    name: Shown[str]
    role: Shown[str]
    site: Shown[str | None]
    expires_at: Shown[str | None]

    @property
    def until(self) -> str:
        return f", until {self.expires_at[:10]}" if self.expires_at else ""

    def words(self) -> str:
        return f"{self.name} ({self.role}{self.until})"


class TokenIssued(TokenEvent, type="token_issued", format=1, title="Token issued"):
    seal: str | None = None  # The hash of the token's stored hash, from release 0.4.0

    @property
    def essence(self) -> tuple[object, ...]:
        """What an approval is for, and so what may not differ when it is carried out."""
        return "token", self.name, self.role, self.site, self.expires_at

    def check(self, state: TrialState) -> None:
        require(self.token_id not in state.tokens, "its token had been issued before")
        state.safeguards.check_approved(self)

    def apply(self, state: TrialState) -> None:
        token = LoggedToken(self.name, self.role, self.site, self.expires_at, self.seal)
        state.tokens[self.token_id] = token
        state.safeguards.note_carried_out(self)

    def as_request(self) -> str:
        return f"a token with the role {role_at(self.role, self.site)} for {self.name}{self.until}"


class TokenExpirySet(TokenEvent, type="token_expiry_set", format=1, title="Token expiry set"):
    def apply(self, state: TrialState) -> None:
        state.tokens[self.token_id].expires_at = self.expires_at


class TokenRevoked(TokenEvent, type="token_revoked", format=1, title="Token revoked"):
    def apply(self, state: TrialState) -> None:
        state.tokens[self.token_id].is_revoked = True


class RoleEvent(AccessEvent):
    person_id: Shown[str]
    login: Shown[str]
    name: Shown[str]
    role: Shown[str]
    site: Shown[str | None]

    def words(self) -> str:
        return f"{self.name} ({self.role})"


class RoleGranted(RoleEvent, type="role_granted", format=1, title="Role granted"):
    @property
    def essence(self) -> tuple[object, ...]:
        return "role", self.person_id, self.role, self.site

    def check(self, state: TrialState) -> None:
        state.safeguards.check_approved(self)

    def apply(self, state: TrialState) -> None:
        state.roles.add((self.person_id, self.role, self.site))
        state.safeguards.note_carried_out(self)

    def as_request(self) -> str:
        return f"the role {role_at(self.role, self.site)} for {self.name} ({self.login})"


class RoleRevoked(RoleEvent, type="role_revoked", format=1, title="Role removed"):
    def apply(self, state: TrialState) -> None:
        state.roles.discard((self.person_id, self.role, self.site))


def role_at(role: str, site_id: str | None) -> str:
    return f"{role} at {site_id}" if site_id else role


class NamedHolder(TypedDict):
    """A person or a token."""

    id: str
    name: str


class SafeguardEvent(AccessEvent):
    """The index `events_on_safeguards` holds these, with `role_granted` and `token_issued`."""


class InvestigatorsNamed(
    SafeguardEvent, type="investigators_named", format=2, title="Investigators named"
):
    investigators: Shown[list[NamedHolder]]  # The whole new list

    def apply(self, state: TrialState) -> None:
        state.safeguards.investigators = {each["id"]: each["name"] for each in self.investigators}

    def words(self) -> str:
        names = ", ".join(each["name"] for each in self.investigators)
        return names or "none, so all site staff may unblind"


class ApproversNamed(SafeguardEvent, type="approvers_named", format=2, title="Approvers named"):
    approvers: Shown[list[NamedHolder]]  # The whole new list

    @property
    def names(self) -> dict[str, str]:
        return {each["id"]: each["name"] for each in self.approvers}

    @property
    def essence(self) -> tuple[object, ...]:
        return "approvers", set(self.names)

    def check(self, state: TrialState) -> None:
        require(not 0 < len(self.names) < APPROVALS_NEEDED, "it names too few approvers")
        if self.stamp.actor.id != OPERATOR:
            state.safeguards.check_approved(self)

    def apply(self, state: TrialState) -> None:
        state.safeguards.approvers = self.names
        state.safeguards.requests.clear()

    def words(self) -> str:
        return ", ".join(self.names.values()) or "none, so no grant needs approval"

    def as_request(self) -> str:
        return f"{self.words()} as the approvers" if self.names else "an end to second approval"


# The changes that may need a second approval.
Approvable = RoleGranted | TokenIssued | ApproversNamed


class ApprovalRequested(
    SafeguardEvent, type="approval_requested", format=2, title="Approval requested"
):
    """Its data are those of the event that is asked for."""

    wanted: Shown[Approvable]

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        if "approvers" in data:
            return cls(wanted=ApproversNamed.from_data(data))
        return cls(wanted=(RoleGranted if "person_id" in data else TokenIssued).from_data(data))

    def data(self) -> dict[str, Any]:
        return self.wanted.data()

    def blinded_data(self) -> dict[str, Any]:
        return self.wanted.blinded_data()

    def check(self, state: TrialState) -> None:
        is_needed = state.safeguards.needs_approval(self.wanted)
        require(is_needed, "it asks for an approval that was not needed")
        is_waiting = state.safeguards.request_for(self.wanted) is not None
        require(not is_waiting, "the same request was already waiting")

    def apply(self, state: TrialState) -> None:
        actor = self.stamp.actor
        agreed = {actor.id: actor.name} if actor.id in state.safeguards.approvers else {}
        state.safeguards.requests[self.stamp.number] = ApprovalRequest(self, agreed)

    def words(self) -> str:
        return self.wanted.as_request()


class ApprovalDecision(SafeguardEvent):
    request: Shown[int]  # The number of the request's event

    def check(self, state: TrialState) -> None:
        require(self.request in state.safeguards.requests, "no such request was waiting")

    def words(self) -> str:
        return f"the request in event {self.request}"


class ApprovalGiven(ApprovalDecision, type="approval_given", format=2, title="Approval given"):
    def check(self, state: TrialState) -> None:
        super().check(state)
        actor, safeguards = self.stamp.actor.id, state.safeguards
        require(actor in safeguards.approvers, "its actor was not an approver")
        has_agreed = actor in safeguards.requests[self.request].agreed
        require(not has_agreed, "its actor had already agreed")

    def apply(self, state: TrialState) -> None:
        actor = self.stamp.actor
        state.safeguards.requests[self.request].agreed[actor.id] = actor.name


class ApprovalDeclined(
    ApprovalDecision, type="approval_declined", format=2, title="Approval declined"
):
    def apply(self, state: TrialState) -> None:
        del state.safeguards.requests[self.request]
