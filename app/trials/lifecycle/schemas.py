"""The bodies that change a trial's status or protocol, and trials as replies show them."""

import re
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    SkipValidation,
    model_validator,
)

from app.access.roles import Caller, Role
from app.http.schemas import example
from app.protocol import limits
from app.protocol.caps import MOST_CAPS, Cap, Capacity
from app.protocol.eligibility import MOST_QUESTIONS, Criterion, PatientIds
from app.protocol.fields import (
    Count,
    Document,
    Flag,
    Identifier,
    Label,
    Mistake,
    Text,
    invalid,
    optional,
    refuse,
    repeats,
    required,
    whole_number_as_text,
)
from app.protocol.messages import worded
from app.protocol.protocol import Protocol, Site
from app.protocol.rules import Rule
from app.protocol.status import Status
from app.protocol.supply import DosingStops, StockLevels, Supply
from app.protocol.time_zones import TimeZone
from app.protocol.variables import Covariate, Response
from app.simulation.warnings import warnings
from app.trials.lifecycle import setups
from app.trials.redcap.schedule import settings_of
from app.trials.trial import Trial


def _is_a_seed(text: str) -> str:
    if not re.fullmatch("[0-9a-fA-F]{64}", text):
        template = "must be <32 bytes written as 64 hex digits|64 characters, 0 to 9 and a to f>"
        raise invalid("", worded(template))
    return text


class StatusChange(Document):
    model_config = example(reason="On the advice of the data monitoring committee")

    reason: Text | None = None


class Activation(StatusChange):
    model_config = example(reason="Ethics approval received")

    seed: Annotated[str, AfterValidator(_is_a_seed)] | None = Field(
        default=None, description="64 hex digits; rehearsals only."
    )


class SiteChange(Document):
    """Only the fields that are sent change. Null removes what a field had."""

    id: Identifier
    name: Label | None = None
    number: Label | None = None
    time_zone: TimeZone | None = None
    capacity: Capacity | None = None
    rule: Rule | None = None
    resupply: StockLevels | None = None
    unavailable_arms: list[Label] | None = Field(default=None, max_length=limits.ARMS)


_INSTEAD = {
    "arms": "cannot be amended as a whole; use add_arms or close_arms",
    "closed_arms": "cannot be amended as a whole; use close_arms, or add_arms to reopen one",
    "covariates": "cannot be amended, except by add_levels",
}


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
    close_arms: list[Label] = Field(default=[], max_length=limits.ARMS)
    add_arms: list[Label] = Field(
        default=[], max_length=limits.ARMS, description="New arms, or closed ones to reopen."
    )
    add_levels: dict[Label, Annotated[list[Label], Field(min_length=1)]] = Field(
        default={}, max_length=limits.COVARIATES, description="By categorical covariate."
    )
    optional_arms: list[Label] | None = Field(
        default=None, max_length=limits.ARMS, description="The present ones, and any more."
    )
    engine: Annotated[Literal["1", "2", "3"], BeforeValidator(whole_number_as_text)] | None = Field(
        default=None, description="Adopts a later engine, for allocations from now on."
    )
    capacity: Capacity | None = Field(default=None, description="The trial's. Null removes it.")
    caps: list[Cap] | None = Field(
        default=None, max_length=MOST_CAPS, description="Replaces all the caps."
    )
    eligibility: list[Criterion] | None = Field(
        default=None, max_length=MOST_QUESTIONS, description="Replaces all the questions."
    )
    patient_ids: PatientIds | None = Field(default=None, description="For ids given from now on.")
    open_sites_one_by_one: Flag | None = Field(
        default=None, description="For sites added from now on."
    )
    low_stock: Count | None = None
    supply: Supply | None = Field(default=None, description="Replaces all of it.")
    stop_dosing: list[Label] = Field(
        default=[],
        max_length=limits.ARMS,
        description="Arms whose patients get no more kits, which unblinds them. The arms are "
        "closed too, if two others stay open.",
    )
    reason: Text

    @property
    def enrolment_settings(self) -> dict[str, Any]:
        """The changes that start no stage, as fields of the protocol."""
        names = "caps", "optional_arms", "eligibility", "patient_ids", "low_stock", "supply"
        sent = {
            name for name in (*names, "open_sites_one_by_one") if getattr(self, name) is not None
        }
        return self.model_dump(mode="json", include=sent | (self.model_fields_set & {"capacity"}))

    @model_validator(mode="before")
    @classmethod
    def _refuse_frozen_parts(cls, data: Any) -> Any:
        frozen = Protocol.model_fields.keys() - cls.model_fields.keys()
        sent = [name for name in data if name in frozen] if isinstance(data, dict) else []
        refuse(Mistake(name, _INSTEAD.get(name, "cannot be amended")) for name in sent)
        return data

    @model_validator(mode="after")
    def _check_content(self) -> Self:
        if not self.enrolment_settings and not any(
            value for name, value in self if name not in ("reason", "acknowledge_predictable")
        ):
            raise required("sites", "is required, unless something else is amended")
        refuse(repeats("add_arms", [*self.close_arms, *self.add_arms]))
        refuse(repeats("sites", [s.id for s in self.sites] + [s.id for s in self.add_sites]))
        return self


class TrialSummary(BaseModel):
    id: str
    title: str | None
    status: Status
    rehearsal: bool
    blinding: Literal["open", "blinded"]
    protocol_version: int
    seed_hash: str | None = Field(description="SHA-256 of the secret seed, from activation on.")
    created_at: datetime
    activated_at: datetime | None
    recovering_since: datetime | None = Field(
        default=None,
        description="After a restore, the backup's time, until an admin completes the recovery.",
    )
    locked_at: datetime | None = optional(description="Present while it is locked against change.")

    @classmethod
    def summarize(cls, trial: Trial) -> "TrialSummary":
        return TrialSummary.model_validate(vars(trial.protocol) | vars(trial))


class TrialList(BaseModel):
    items: list[TrialSummary]


class ProtocolVersion(BaseModel):
    version: int
    at: datetime
    engine: str
    by: str
    reason: str | None
    protocol: Protocol


class ProtocolVersions(BaseModel):
    items: list[ProtocolVersion]


class SiteProgress(BaseModel):
    id: str
    status: Status = Field(
        description="The site's own. It enrols only while the trial is active too. "
        "It is `draft` until the site is opened."
    )
    enrolled: int = Field(description="Patients who count toward capacity: all but the void.")
    voided: int
    capacity: int | None
    name: str | None = optional()
    number: str | None = optional()
    time_zone: str | None = optional()
    unavailable_arms: list[str] = optional([])


class ProtocolOutline(BaseModel):
    """What a site needs in order to enrol. The rule, which would help it to guess, is left out."""

    arms: list[str]
    closed_arms: list[str] = optional([])
    optional_arms: list[str] = optional([])
    covariates: list[Covariate]
    response: Response | None = optional()
    eligibility: list[Criterion] = optional([])
    patient_ids: PatientIds = optional(PatientIds())
    kits: bool = optional(False)
    supply: Supply = optional(Supply())

    @classmethod
    def of(cls, protocol: Protocol) -> Self:
        asked = [
            c for c in protocol.covariates if c.name != "site" or not protocol.site_is_covariate
        ]
        return cls.model_validate(vars(protocol) | {"covariates": asked})


class TrialView(TrialSummary):
    protocol: Protocol | ProtocolOutline
    sites: list[SiteProgress]
    engine: str = Field(description="The version of the allocation arithmetic that it runs on.")
    # Validation would keep only the API's wording of each.
    warnings: list[SkipValidation[str]] = Field(
        description="What is allowed, but may not be what was meant."
    )
    redcap: bool = optional(False, "Present while the trial is linked to a REDCap project.")
    dosing_stopped: DosingStops = optional(DosingStops(), "Present while any dosing is stopped.")
    placeholder: bool = optional(
        False, "Present while a draft awaits its set-up. Its arms and its site are then not real."
    )
    released_at: datetime | None = optional(description="Once the allocations are released.")
    changes: list[str] = optional([], "Only in the reply to an amendment: what it did, in words.")

    @property
    def asked(self) -> list[Covariate]:
        """The covariates that a site enters."""
        protocol = self.protocol
        return (
            ProtocolOutline.of(protocol) if isinstance(protocol, Protocol) else protocol
        ).covariates

    def arms_at(self, site_id: str) -> list[str]:
        """The open arms that the site can give."""
        lacking = next((site.unavailable_arms for site in self.sites if site.id == site_id), [])
        return [a for a in self.protocol.arms if a not in (*self.protocol.closed_arms, *lacking)]

    def arms_to_ask_about(self, site_id: str) -> list[str]:
        """Those of the site's that a patient may be unable to have."""
        return [arm for arm in self.arms_at(site_id) if arm in self.protocol.optional_arms]

    def site_name(self, site_id: str) -> str:
        return next((site.name for site in self.sites if site.id == site_id), None) or site_id

    def id_form(self, site_id: str) -> str | None:
        number = next((site.number for site in self.sites if site.id == site_id), None)
        return self.protocol.patient_ids.form_at(number or site_id)

    def time_zone(self, site_id: str) -> str | None:
        return next((site.time_zone for site in self.sites if site.id == site_id), None)

    @classmethod
    def of(cls, trial: Trial, caller: Caller) -> Self:
        protocol, states, is_local = trial.protocol, trial.site_states(), caller.role.is_local
        is_outlined = is_local or caller.role in (Role.SUPPLIER, Role.SAFETY, Role.COMMITTEE)
        stops, link = trial.dosing_stops, settings_of(trial.db, trial.id)
        cautions = [] if is_outlined else warnings(protocol, trial.stages.engine)
        cautions += [
            f"The link to REDCap has no field for whether a patient can have {arm}, so it takes "
            "every patient to be able to. Choose a field in the link's settings."
            for arm in protocol.optional_arms
            if link and not is_outlined and arm in protocol.open_arms
            if arm not in link.get("available_arms", {})
        ]
        own = [site_id for site_id in stops.sites if site_id == caller.site]
        return cls(
            **vars(cls.summarize(trial)),
            protocol=ProtocolOutline.of(protocol) if is_outlined else protocol,
            sites=[
                SiteProgress(**vars(site), **states[site.id].progress)
                for site in protocol.sites
                if caller.role != Role.SAFETY and (not is_local or site.id == caller.site)
            ],
            warnings=cautions,
            engine=str(trial.stages.engine),
            placeholder=setups.is_placeholder(trial),
            redcap=link is not None,
            released_at=release.time if (release := trial.release()) else None,
            dosing_stopped=stops.model_copy(update={"sites": own}) if is_local else stops,
        )
