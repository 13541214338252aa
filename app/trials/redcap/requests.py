"""What an admin says of a link."""

import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictInt, model_validator

from app.http.schemas import example
from app.protocol import limits
from app.protocol.fields import Document, Flag, Identifier, Label, Text, optional, required

Events = Annotated[list[Label], Field(max_length=100)]


class Source(Document):
    """Where REDCap holds a value."""

    field: Label = Field(description="For a checkbox, one choice's column, such as `meds___2`.")
    events: Events = optional([], "Unique names, at most one from each of the project's arms.")
    instance: StrictInt = optional(1, "Of a repeating form or event.", ge=1, le=10_000)
    values: dict[Label, Label] = optional(
        {}, "The level that each code stands for. By default, its label.", max_length=1_000
    )


def _whole(source: Any) -> Any:
    return {"field": source} if isinstance(source, str) else source


SourceOrField = Annotated[Source, BeforeValidator(_whole, json_schema_input_type=Source | str)]


class WriteBack(Document):
    """Fields of one form, which nobody should type in."""

    allocation: Label = Field(description="The arm or, in a blinded trial, the kit or the code.")
    time: Label
    receipt: Label
    kit: Label | None = optional(None, "Required in an open trial with kits.")


class LinkSettings(Document):
    url: Text = Field(description="Its host must be in `EQUIPOISE_OUTBOUND_HOSTS`.")
    form: Label = Field(description="A record is randomized when this form is complete.")
    events: Events = optional([], "In a longitudinal project, the form's event in each arm.")
    groups: dict[Label, Identifier] = optional(
        {}, "The site of each data access group.", max_length=limits.SITES
    )
    site: Identifier | None = optional(
        None, "The site of records in no group or, in a trial of one site with no `groups`, of all."
    )
    covariates: dict[Label, SourceOrField] = optional({}, "By default, fields of the same names.")
    eligibility: dict[Label, SourceOrField] = optional({}, "By default, fields of the same names.")
    available_arms: dict[Label, SourceOrField] = optional(
        {}, "By optional arm, a yes/no field for whether the patient can have it. Default yes."
    )
    responses: dict[Label, SourceOrField] = optional(
        {}, "By visit or, if there are no visits, by the response's name. Others are not collected."
    )
    write_back: WriteBack
    missing_codes: list[Label] = optional([], "Besides the project's own.", max_length=100)
    poll_seconds: StrictInt = optional(60, "An idle project is read less often.", ge=10, le=3_600)

    @model_validator(mode="after")
    def _check_sites(self) -> Self:
        if not self.groups and self.site is None:
            raise required("site", "is required, unless each access group is given its site")
        return self

    @property
    def document(self) -> dict[str, Any]:
        """As tables and events hold it, which is never with a token."""
        return self.model_dump(mode="json", include=set(LinkSettings.model_fields))


def _token(text: str) -> str:
    if not re.fullmatch("[0-9A-Za-z]{32}", text.strip()):
        raise ValueError("must be the project's API token, which has 32 letters and digits")
    return text.strip()


Token = Annotated[str, AfterValidator(_token)]


class Credentials(Document):
    url: Text
    token: Token | None = Field(default=None, repr=False)


class LinkRequest(LinkSettings):
    model_config = example(
        url="https://redcap.example.org/api/",
        token="0123456789ABCDEF0123456789ABCDEF",
        form="baseline",
        groups={"centre_1": "centre-1", "centre_2": "centre-2"},
        responses={"pdq8": "pdq8_total"},
        write_back={"allocation": "rand_arm", "time": "rand_time", "receipt": "rand_receipt"},
    )

    token: Token | None = Field(
        default=None,
        repr=False,
        description="May be left out of a change to `groups`, `site` or `poll_seconds`.",
    )
    confirm_existing: Flag = Field(
        default=False, description="Have each site confirm the records that are complete already."
    )
    reason: Text | None = None


class PollNow(Document):
    """It has no fields."""

    model_config = example()
