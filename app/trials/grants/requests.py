"""The bodies that grant a role."""

from typing import Literal

from pydantic import Field

from app.api.requests import Moment, example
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
