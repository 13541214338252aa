"""The bodies that the trial routes take."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, ConfigDict, Field, WithJsonSchema

from app.engine.fields import Document, Identifier, Label, Text, fold

# The protocol says what these may be, so they are read against it and not here.
AnyValue = Annotated[Any, WithJsonSchema({"type": ["number", "string"]})]
AnyVisit = Annotated[Any, WithJsonSchema({"type": ["string", "integer", "null"]})]


def _fits_a_url(patient_id: str) -> str:
    if {".", ".."} & set(patient_id.split("/")):
        raise ValueError("must not have '.' or '..' as a part, which URLs cannot carry")
    if len(fold(patient_id).encode()) > 1_000:
        raise ValueError("is too long")
    return patient_id


def example(**body: Any) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [body]})


class Activation(Document):
    model_config = example(reason="Ethics approval received")

    reason: Text | None = None
    seed: str | None = Field(
        default=None, pattern="^[0-9a-fA-F]{64}$", description="32 bytes in hex; rehearsals only."
    )


class TokenRequest(Document):
    model_config = example(name="Centre 2 data system", role="site", site="centre-2")

    name: Label = Field(description="Who holds it. Each of their events carries this name.")
    role: Literal["site", "monitor", "pharmacist", "statistician"]
    site: Identifier | None = Field(default=None, description="For a site or a pharmacist.")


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
