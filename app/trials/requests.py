"""The bodies that the trial routes take."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, WithJsonSchema, model_validator

from app.api.requests import Moment, example
from app.engine import limits
from app.engine.fields import (
    Document,
    Flag,
    Identifier,
    Label,
    Mistake,
    Text,
    fold,
    invalid,
    refuse,
    repeats,
)
from app.engine.protocol import Capacity, Protocol, Site
from app.engine.rules import Rule

# The protocol says what these may be, so they are read against it and not here.
AnyValue = Annotated[Any, WithJsonSchema({"type": ["number", "string"]})]
AnyVisit = Annotated[Any, WithJsonSchema({"type": ["string", "integer", "null"]})]


def _fits_a_url(patient_id: str) -> str:
    if {".", ".."} & set(patient_id.split("/")):
        raise ValueError("must not have '.' or '..' as a part, which URLs cannot carry")
    if len(fold(patient_id).encode()) > 1_000:
        raise ValueError("is too long")
    return patient_id


def _is_a_seed(text: str) -> str:
    if not re.fullmatch("[0-9a-fA-F]{64}", text):
        raise ValueError("must be 32 bytes written as 64 hex digits")
    return text


class StatusChange(Document):
    model_config = example(reason="On the advice of the data monitoring committee")

    reason: Text | None = None


class Activation(StatusChange):
    model_config = example(reason="Ethics approval received")

    seed: Annotated[str, AfterValidator(_is_a_seed)] | None = Field(
        default=None, description="64 hex digits; rehearsals only."
    )


class RoleGrant(Document):
    name: Label = Field(description="Who holds it. Each of their events carries this name.")
    role: Literal["site", "monitor", "pharmacist", "statistician"]
    site: Identifier | None = Field(default=None, description="For a site or a pharmacist.")
    reason: Text | None = None


class TokenRequest(RoleGrant):
    model_config = example(name="Centre 2 data system", role="site", site="centre-2")

    expires_at: Moment | None = None


class PersonGrant(RoleGrant):
    login: Label


class Enrolment(Document):
    model_config = example(patient_id="P001", covariates={"bdi": 12, "hoehn_yahr": 2.5})

    patient_id: Annotated[Label, AfterValidator(_fits_a_url)] = Field(
        description="The site's own pseudonym. Case and surrounding space do not count."
    )
    covariates: dict[str, AnyValue] = {}


class ResponseRequest(Document):
    model_config = example(value=31.25)

    value: AnyValue
    visit: AnyVisit = Field(default=None, description="Only if the protocol names visits.")


class ManualAllocation(Enrolment):
    model_config = example(
        patient_id="P002",
        covariates={"bdi": 20, "hoehn_yahr": 3},
        arm="standard_care",
        reason="Network down; emergency envelope 4 opened",
    )

    arm: AnyValue
    allocated_at: Moment | None = Field(default=None, description="When it was made; default now.")
    reason: Text


class CorrectedResponse(Document):
    value: Annotated[Any, WithJsonSchema({"type": ["number", "string", "null"]})] = Field(
        description="Null takes back a response that should not have been recorded."
    )
    visit: AnyVisit = None


class Correction(Document):
    model_config = example(covariates={"bdi": 21}, reason="Digits swapped; checked against source")

    covariates: dict[str, AnyValue] = Field(default={}, description="Only those that change.")
    response: CorrectedResponse | None = None
    reason: Text

    @model_validator(mode="after")
    def _check_content(self) -> Self:
        if not self.covariates and self.response is None:
            raise invalid("covariates", "is required, unless a response is corrected")
        return self


class SiteChange(Document):
    """Only the fields that are sent change. Null removes a capacity, or a site's own rule."""

    id: Identifier
    capacity: Capacity | None = None
    rule: Rule | None = None


class Amendment(Document):
    model_config = example(
        add_sites=[{"id": "centre-3", "capacity": 60}],
        sites=[{"id": "centre-2", "capacity": 120}],
        reason="Substantial amendment 1",
    )

    add_sites: list[Site] = Field(default=[], max_length=limits.SITES)
    sites: list[SiteChange] = Field(default=[], max_length=limits.SITES)
    rule: Rule | None = Field(default=None, description="Replaces the trial's whole rule.")
    acknowledge_predictable: Flag | None = None
    reason: Text

    @model_validator(mode="before")
    @classmethod
    def _refuse_frozen_parts(cls, data: Any) -> Any:
        frozen = Protocol.model_fields.keys() - cls.model_fields.keys()
        sent = [name for name in data if name in frozen] if isinstance(data, dict) else []
        refuse(
            Mistake(name, "cannot be amended; only sites, capacities and rules can")
            for name in sent
        )
        return data

    @model_validator(mode="after")
    def _check_content(self) -> Self:
        if not (self.add_sites or self.sites or self.rule):
            raise invalid("sites", "is required, unless add_sites or rule is given")
        refuse(repeats("sites", [s.id for s in self.sites] + [s.id for s in self.add_sites]))
        return self
