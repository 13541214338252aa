"""The bodies that grant a role, or set the safeguards on seeing arms."""

from typing import Literal

from pydantic import Field, StrictInt

from app.api.requests import Moment, Reason, example
from app.protocol.fields import Document, Identifier, Label, Text


class RoleGrant(Document):
    name: Label = Field(description="Who holds it. Each of their events carries this name.")
    role: Literal["site", "monitor", "pharmacist", "statistician", "supplier"]
    site: Identifier | None = Field(default=None, description="For a site or a pharmacist.")
    reason: Text | None = None


class TokenRequest(RoleGrant):
    model_config = example(name="Centre 2 data system", role="site", site="centre-2")

    expires_at: Moment | None = None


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
