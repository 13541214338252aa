"""The bodies that grant a role or set the safeguards on seeing arms, and their replies."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field, StrictInt

from app.events.access import RequestKind
from app.http.schemas import Moment, Reason, example
from app.protocol.fields import Document, Identifier, Label, Text


class RoleGrant(Document):
    name: Label = Field(description="Who holds it. Each of their events carries this name.")
    role: Literal[
        "site",
        "monitor",
        "pharmacist",
        "statistician",
        "supplier",
        "manager",
        "safety",
        "committee",
    ]
    site: Identifier | None = Field(default=None, description="For a site or a pharmacist.")
    reason: Text | None = None


class TokenRequest(RoleGrant):
    model_config = example(name="Centre 2 data system", role="site", site="centre-2")

    expires_at: Moment | None = None


class Expiry(Reason):
    model_config = example(expires_at="2030-01-31T00:00:00Z", reason="Replaced by a new token")

    expires_at: Moment | None = Field(default=None, description="Default now.")


class PersonGrant(RoleGrant):
    login: Label
    accept_unblinding: bool = False  # Needed to grant oneself a role that sees arms


class Investigators(Reason):
    model_config = example(investigators=["9d41e6f2a07b53c8"], reason="As in the delegation log")

    investigators: list[Identifier] = Field(
        max_length=5000, description="Ids from `site_staff`. With none, all site staff may unblind."
    )


class Approvers(Reason):
    model_config = example(
        approvers=["9d41e6f2a07b53c8", "5f0c2a9e4b7d1c38"], reason="As the sponsor requires"
    )

    approvers: list[Identifier] = Field(
        max_length=100, description="At least two ids from `admins`, or none to need no approval."
    )


class Decision(Reason):
    model_config = example(request=12, reason="Agreed at the management meeting")

    request: StrictInt = Field(ge=1, lt=2**53, description="The request's `number`.")


class Named(BaseModel):
    id: str = Field(description="A person's or a token's.")
    name: str
    is_active: bool = Field(description="Whether they still hold the role, and can sign in.")


class Candidate(Named):
    login: str | None = Field(description="Null for a token.")
    sites: list[str]


class WaitingRequest(BaseModel):
    number: int
    kind: RequestKind
    summary: str = Field(examples=["the role statistician for Trial statistician (stats)"])
    at: datetime
    requester_id: str
    requester: str
    reason: str | None = Field(description="Masked or withheld, as for any blinded reader.")
    agreed: list[Named]
    is_approved: bool = Field(description="True of a token that has yet to be collected.")


class Safeguards(BaseModel):
    investigators: list[Named] = Field(description="With none, all site staff may unblind.")
    sites_without_investigator: list[str] = Field(
        description="Where all site staff may unblind, although the trial names investigators."
    )
    approvers: list[Named] = Field(description="With none, no grant needs approval.")
    requests: list[WaitingRequest]
    site_staff: list[Candidate] = Field(description="Who can be named as an investigator.")
    admins: list[Candidate] = Field(
        description="Who can be named as an approver. Empty for a manager."
    )
