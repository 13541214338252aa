"""Who may unblind, who approves unblinded roles, and what awaits approval, as the events tell it.

No table holds these. The service and a replay both read them from the events, so cannot disagree.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from app.audit.events import OPERATOR, UNBLINDED_ROLES, EventType
from app.audit.verdict import require

# The index `events_on_safeguards` holds the same types.
SAFEGUARD_EVENTS = (
    *(EventType.INVESTIGATORS_NAMED, EventType.APPROVERS_NAMED, EventType.APPROVAL_REQUESTED),
    *(EventType.APPROVAL_GIVEN, EventType.APPROVAL_DECLINED),
    *(EventType.ROLE_GRANTED, EventType.TOKEN_ISSUED),
)
APPROVALS_NEEDED = 2

Kind = Literal["role", "token", "approvers"]


@dataclass
class ApprovalRequest:
    """For a person's role, a token, or other approvers. Its number is that of its event."""

    event: Mapping[str, Any]
    agreed: dict[str, str]  # Approvers' names by id. An approver agrees to their own request.

    @property
    def number(self) -> int:
        return int(self.event["number"])

    @property
    def wanted(self) -> Mapping[str, Any]:
        data: Mapping[str, Any] = self.event["data"]
        return data

    @property
    def kind(self) -> Kind:
        return _kind(self.wanted)

    @property
    def requester(self) -> str:
        return str(self.event["actor"]["id"])

    @property
    def people(self) -> set[str]:
        """The ids of those who would gain by it."""
        if "person_id" in self.wanted:
            return {self.wanted["person_id"]}
        return {each["id"] for each in self.wanted.get("approvers", ())}

    @property
    def is_approved(self) -> bool:
        return len(self.agreed) >= APPROVALS_NEEDED


class SafeguardState:
    def __init__(self) -> None:
        # Names by the id of a person or token. An empty one means that the trial has no such limit.
        self.investigators: dict[str, str] = {}
        self.approvers: dict[str, str] = {}
        self.requests: dict[int, ApprovalRequest] = {}  # Neither carried out nor declined

    def apply(self, event: Mapping[str, Any]) -> None:
        if event["type"] not in SAFEGUARD_EVENTS:
            return
        data, actor = event["data"], event["actor"]
        match event["type"]:
            case EventType.INVESTIGATORS_NAMED:
                self.investigators = {each["id"]: each["name"] for each in data["investigators"]}
            case EventType.APPROVERS_NAMED:
                self.approvers = {each["id"]: each["name"] for each in data["approvers"]}
                self.requests.clear()
            case EventType.APPROVAL_REQUESTED:
                agreed = {actor["id"]: actor["name"]} if actor["id"] in self.approvers else {}
                self.requests[event["number"]] = ApprovalRequest(event, agreed)
            case EventType.APPROVAL_GIVEN:
                self.requests[data["request"]].agreed[actor["id"]] = actor["name"]
            case EventType.APPROVAL_DECLINED:
                del self.requests[data["request"]]
            case EventType.ROLE_GRANTED | EventType.TOKEN_ISSUED:
                if request := self.request_for(data):
                    del self.requests[request.number]

    def request_for(self, change: Mapping[str, Any]) -> ApprovalRequest | None:
        """`change` is the data of the event that would make it."""
        same = (r for r in self.requests.values() if _essence(r.wanted) == _essence(change))
        return next(same, None)

    def needs_approval(self, change: Mapping[str, Any]) -> bool:
        return bool(self.approvers) and ("approvers" in change or change["role"] in UNBLINDED_ROLES)

    def permits(self, change: Mapping[str, Any]) -> bool:
        request = self.request_for(change)
        return not self.needs_approval(change) or (request is not None and request.is_approved)

    def check(self, event: Mapping[str, Any]) -> None:
        """Whether a site had an investigator depends on accounts, which are in another chain."""
        data, actor = event["data"], event["actor"]["id"]
        match event["type"]:
            case EventType.PATIENT_UNBLINDED:
                is_unnamed = bool(self.investigators) and actor not in self.investigators
                is_flagged = data.get("no_investigator", False)
                require(is_flagged or not is_unnamed, "its actor was not a named investigator")
                require(is_unnamed or not is_flagged, "it needed no investigator, yet says so")
            case EventType.ROLE_GRANTED | EventType.TOKEN_ISSUED:
                require(self.permits(data), "two approvers had not agreed to it")
            case EventType.APPROVERS_NAMED:
                named = {each["id"] for each in data["approvers"]}
                require(not 0 < len(named) < APPROVALS_NEEDED, "it names too few approvers")
                require(
                    actor == OPERATOR or self.permits(data), "two approvers had not agreed to it"
                )
            case EventType.APPROVAL_REQUESTED:
                require(self.needs_approval(data), "it asks for an approval that was not needed")
                require(self.request_for(data) is None, "the same request was already waiting")
            case EventType.APPROVAL_GIVEN | EventType.APPROVAL_DECLINED:
                require(data["request"] in self.requests, "no such request was waiting")
                if event["type"] == EventType.APPROVAL_GIVEN:
                    require(actor in self.approvers, "its actor was not an approver")
                    agreed = self.requests[data["request"]].agreed
                    require(actor not in agreed, "its actor had already agreed")


def _kind(change: Mapping[str, Any]) -> Kind:
    return "approvers" if "approvers" in change else "role" if "person_id" in change else "token"


def _essence(change: Mapping[str, Any]) -> tuple[object, ...]:
    """What an approval is for, and so what may not differ when it is carried out."""
    if "approvers" in change:
        return "approvers", {each["id"] for each in change["approvers"]}
    if "person_id" in change:
        return "person", change["person_id"], change["role"], change["site"]
    return "token", change["name"], change["role"], change["site"], change["expires_at"]


def change_in_words(change: Mapping[str, Any]) -> str:
    if _kind(change) == "approvers":
        names = ", ".join(each["name"] for each in change["approvers"])
        return f"{names} as the approvers" if names else "an end to second approval"
    role = change["role"] + (f" at {change['site']}" if change["site"] else "")
    if _kind(change) == "role":
        return f"the role {role} for {change['name']} ({change['login']})"
    until = f", until {change['expires_at'][:10]}" if change["expires_at"] else ""
    return f"a token with the role {role} for {change['name']}{until}"
