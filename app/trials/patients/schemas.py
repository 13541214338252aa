"""The bodies and replies of the patient routes. A role's view is what conceals the arm."""

from collections.abc import Collection
from datetime import date, datetime
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, Field, WithJsonSchema, model_validator
from pydantic.json_schema import SkipJsonSchema

from app.audit.views import Happening
from app.events.patients import IMPORTED, MANUAL, Scope
from app.http.schemas import Moment, example
from app.protocol import limits
from app.protocol.eligibility import grounds
from app.protocol.fields import Document, Flag, Identifier, Label, Text, fold, optional, required
from app.protocol.time_zones import local_time
from app.protocol.variables import Response, Value
from app.trials.kits.schemas import Day, NextVisit
from app.trials.patients.repository import Patient, PatientStatus, recovered_events
from app.trials.trial import Trial

# The protocol says what these may be, so they are read against it and not here.
AnyValue = Annotated[Any, WithJsonSchema({"type": ["number", "string"]})]
AnyVisit = Annotated[Any, WithJsonSchema({"type": ["string", "integer", "null"]})]

_UNAVAILABLE = "The arms that were ruled out, for the site or for the patient."


def _fits_a_url(patient_id: str) -> str:
    if {".", ".."} & set(patient_id.split("/")):
        raise ValueError("must not have '.' or '..' as a part, which URLs cannot carry")
    if len(fold(patient_id).encode()) > 1_000:
        raise ValueError("is too long")
    return patient_id


PatientIdText = Annotated[Label, AfterValidator(_fits_a_url)]
AnyAnswer = Annotated[Any, WithJsonSchema({"type": ["boolean", "string"]})]


class Enrolment(Document):
    model_config = example(patient_id="P001", covariates={"bdi": 12, "hoehn_yahr": 2.5})

    patient_id: PatientIdText = Field(
        description="The site's own pseudonym. Case and surrounding space do not count."
    )
    covariates: dict[str, AnyValue] = {}
    eligibility: dict[str, AnyAnswer] = Field(
        default={}, description="True or false for each of the protocol's questions, by its id."
    )
    unavailable_arms: list[AnyValue] = optional(
        [], "Optional arms that this patient cannot have.", max_length=limits.ARMS
    )


_EVENT = "Only for a time to event: whether the event happened then, or had not yet."


class ResponseRequest(Document):
    model_config = example(value=31.25)

    value: AnyValue
    visit: AnyVisit = Field(default=None, description="Only if the protocol names visits.")
    event: Flag | None = optional(None, _EVENT)


class ManualAllocation(Enrolment):
    model_config = example(
        patient_id="P002",
        covariates={"bdi": 20, "hoehn_yahr": 3},
        arm="standard_care",
        reason="Network down; emergency envelope 4 opened",
    )

    arm: AnyValue = Field(default=None, description="May be left out if `kit` is given.")
    allocated_at: Moment | None = Field(default=None, description="When it was made; default now.")
    kit: Label | None = Field(
        default=None, description="The kit that was handed out. Without it, one is chosen now."
    )
    reason: Text

    @model_validator(mode="after")
    def _check_content(self) -> Self:
        if self.arm is None and self.kit is None:
            raise required("arm", "is required, unless a kit is named")
        return self


class CorrectedResponse(Document):
    value: Annotated[Any, WithJsonSchema({"type": ["number", "string", "null"]})] = Field(
        description="Null takes back a response that should not have been recorded."
    )
    visit: AnyVisit = None
    event: Flag | None = optional(None, _EVENT)


class Correction(Document):
    model_config = example(covariates={"bdi": 21}, reason="Digits swapped; checked against source")

    covariates: dict[str, AnyValue] = Field(default={}, description="Only those that change.")
    response: CorrectedResponse | None = None
    eligibility: dict[str, AnyAnswer] = Field(
        default={}, description="The true answers. One that fails flags the patient as ineligible."
    )
    patient_id: PatientIdText | None = Field(
        default=None, description="The true id. The earlier one stays reserved."
    )
    outside_range: Flag = Field(
        default=False,
        description="Accept a true value that the protocol's limits refuse. Such a covariate flags "
        "the patient as ineligible.",
    )
    reason: Text

    @model_validator(mode="after")
    def _check_content(self) -> Self:
        if not (self.covariates or self.response or self.eligibility or self.patient_id):
            raise required(
                "covariates", "is required, unless a response, answer or id is corrected"
            )
        return self


class Transfer(Document):
    model_config = example(site="centre-1", reason="Moved house")

    site: Identifier = Field(description="The site that takes over the patient's care.")
    patient_id: PatientIdText | None = Field(
        default=None, description="A new id, if theirs is another patient's at that site."
    )
    reason: Text


class WithdrawalRequest(Document):
    model_config = example(scope="treatment", reason="Side effects; agrees to be followed up")

    scope: Scope | None = Field(
        default=None,
        description="What the patient has withdrawn from; each includes those before it. Without "
        "one, they get no more kits, and responses are accepted but not due.",
    )
    date: Day | None = Field(default=None, description="At the site. With a scope, default today.")
    reason: Text


class WithdrawalView(BaseModel):
    scope: Scope | None
    date: date | None


def shown_fields(trial: Trial, patient: Patient) -> dict[str, Any]:
    """All that the patient's own site may know. Each view takes the fields that it declares."""
    why = grounds(trial.protocol.covariates, patient.covariates, patient.unmet or ())
    zone = trial.site(patient.site_id).time_zone
    return {
        "site": patient.current_site,
        "patient_id": patient.current_id,
        "kit": patient.kits[0] if patient.kits else None,
        "more_kits": patient.more_kits or [],
        "dosing_stopped": patient.status == PatientStatus.ENROLLED
        and trial.dosing_stops.covers(patient.current_site, patient.arm),
        "sequence": patient.sequence,
        "place": patient.place,
        "arm": None if trial.is_blinded else patient.arm,
        "code": patient.code,
        "receipt": patient.receipt,
        "allocated_at": patient.allocated_at,
        "manual": patient.basis == MANUAL,
        "imported": patient.basis == IMPORTED,
        "rehearsal": trial.protocol.rehearsal,
        "allocated_at_local": zone and local_time(patient.allocated_at, zone).isoformat(),
        "eligibility": patient.eligibility or {},
        "unavailable_arms": patient.unavailable_arms or [],
        "ineligible": bool(why),
        "ineligible_for": why,
        "kits": patient.kits or [],
        "id_at_allocation": patient.patient_id if patient.corrected_id else None,
        "randomized_at_site": patient.site_id if patient.moved_to else None,
        "status": patient.status,
        "withdrawal": patient.withdrawal if patient.status == PatientStatus.WITHDRAWN else None,
        "offered_to": patient.transfer_offer and patient.transfer_offer["to_site"],
        "covariates": patient.randomized_covariates,
        "current_covariates": patient.covariates,
        "responses": [
            VisitValue.fields(trial.protocol.outcome, *each) for each in patient.responses.items()
        ],
        "unblinded": patient.unblinded,
        "protocol_version": patient.protocol_version,
    }


class Allocated(BaseModel):
    """What a site is told. A repeated enrolment gets the same, apart from any `kit_warning`."""

    site: str = Field(examples=["centre-2"])
    patient_id: str = Field(examples=["P001"])
    sequence: int = Field(description="Counts the site's allocations, from 1.", examples=[1])
    arm: str | None = optional(None, "In an open trial.", examples=["complex_care"])
    code: str | None = optional(
        None, "In a blinded trial, for the pharmacist.", examples=["K7M2-9QXD"]
    )
    kit: str | None = optional(None, "In a trial with kits, the one to give.", examples=["7Q4-M9X"])
    more_kits: list[str] = optional([], "To give with `kit`, if the first visit has several.")
    unavailable_arms: list[str] = optional([], _UNAVAILABLE)
    was_named_for: str | None = optional(
        description="Another patient, who now lacks the kit that has been recorded by hand."
    )
    dosing_stopped: bool = optional(False, "Present while they are to have no treatment.")
    kit_warning: str | None = optional(
        description="If `kit` must not be given now. Show it. Lists and corrections leave it out."
    )
    receipt: str = Field(description="The hash of the allocation's event. Keep it.")
    allocated_at: datetime
    manual: bool = Field(description="If true, a person gave the arm, and nothing was drawn.")
    imported: bool = Field(description="If true, it was made before the trial moved here.")
    rehearsal: bool = Field(description="If true, this is practice: do not treat a patient by it.")
    place: SkipJsonSchema[int] = Field(default=0, exclude=True)  # Their number in the site's list

    @classmethod
    def of(cls, trial: Trial, patient: Patient) -> "Allocated":
        return Allocated(**shown_fields(trial, patient))


class Checked(BaseModel):
    """An enrolment as it would be understood. Nothing here depends on any arm."""

    patient_id: str
    covariates: dict[str, Value]
    already_enrolled: bool = Field(description="If true, enrolling gives the earlier answer.")
    rehearsal: bool
    eligibility: dict[str, bool] = optional({})
    unavailable_arms: list[str] = optional([], _UNAVAILABLE)
    warnings: list[str] = optional([], description="Of a likely duplicate. They refuse nothing.")


class Transferred(BaseModel):
    site: str = Field(description="The patient's site now.")
    patient_id: str
    randomized_at_site: str
    warning: str | None = optional(description="If the site lacks an arm that they could have had.")

    @classmethod
    def of(cls, patient: Patient, warning: str | None) -> Self:
        return cls(
            warning=warning,
            site=patient.current_site,
            patient_id=patient.current_id,
            randomized_at_site=patient.site_id,
        )


class OptionalDetails(BaseModel):
    """What a patient's record has only if it applies."""

    allocated_at_local: str | None = optional(description="In the randomizing site's time zone.")
    eligibility: dict[str, bool] = optional({}, description="As answered at enrolment.")
    ineligible: bool = optional(False, description="Found so afterwards. They stay in the trial.")
    ineligible_for: list[str] = optional([], examples=[["covariates.age", "eligibility.consent"]])
    kits: list[str] = optional([], description="Every kit that they were given, in order.")
    id_at_allocation: str | None = optional(description="If the id has been corrected.")
    withdrawal: WithdrawalView | None = optional(description="If it has a scope or a date.")


class Revealed(BaseModel):
    """One patient's arm. Each showing is an event in the record."""

    site: str
    patient_id: str
    code: str | None
    arm: str
    status: PatientStatus = Field(description="Check it before dispensing.")
    rehearsal: bool
    dosing_stopped: bool = optional(False)
    taken: dict[str, str] | None = optional(
        description="If they were not handed just the kits that were named: each kit that they "
        "really had, with its arm."
    )

    @classmethod
    def of(cls, trial: Trial, patient: Patient, taken: dict[str, str] | None = None) -> Self:
        shown = shown_fields(trial, patient)
        return cls.model_validate(shown | {"arm": patient.arm, "taken": taken})


class VisitValue(BaseModel):
    visit: str | None
    value: Value = Field(description="A number or, for a binary response, a level.")
    event: bool | None = optional(None, _EVENT)

    @staticmethod
    def fields(response: Response, visit: str, held: Value) -> dict[str, Any]:
        value, event = response.as_sent(held)
        return {"visit": visit or None, "value": value, "event": event}


class RecordedResponse(VisitValue):
    patient_id: str


class PatientView(OptionalDetails, Allocated):
    randomized_at_site: str | None = optional(
        description="If they were transferred here. `sequence` is their number at that site."
    )
    offered_to: str | None = optional(description="A site that has yet to answer a transfer.")
    status: PatientStatus
    covariates: dict[str, Value] = Field(description="As randomized.")
    current_covariates: dict[str, Value] = Field(description="After any corrections.")
    responses: list[VisitValue]
    unblinded: bool
    recovered: bool = optional(
        False, "Present on a manual allocation that was entered again after a restore."
    )

    @classmethod
    def of(
        cls, trial: Trial, patient: Patient, recovered: Collection[int] | None = None
    ) -> "PatientView":
        """`recovered`, from `recovered_events`, saves looking them up for each of a list."""
        if recovered is None:
            recovered = recovered_events(trial, [patient.basis])
        return PatientView(**shown_fields(trial, patient), recovered=patient.event in recovered)


class PatientRecord(PatientView):
    next_visit: NextVisit | None = optional(description="If the trial has a dispensing schedule.")
    history: list[Happening] = Field(description="Every event about the patient, blinded.")
    kit_warnings: dict[str, str] = optional({}, "By code, for `kits` that must not be given now.")
    kits_to_take_back: list[str] = optional([], "Handed over by mistake, and of a stopped arm.")


class Allocation(OptionalDetails):
    """All that is known of an allocation. For statisticians alone."""

    site: str
    patient_id: str
    sequence: int
    covariates: dict[str, Value] = Field(description="As randomized.")
    current_covariates: dict[str, Value] = Field(description="After any corrections.")
    arm: str
    target: dict[str, float] | None
    probabilities: dict[str, float] | None
    draw: float | None
    basis: str = Field(
        description="`coin`, `run_in`, `regularized`, `not_estimable`, `manual` or `imported`."
    )
    stratum: dict[str, str] | None
    unavailable_arms: list[str] = optional([], _UNAVAILABLE)
    slot: int | None = optional(None, "Under keep_ratio, the slot that was drawn, from 0.")
    code: str | None
    receipt: str
    allocated_at: datetime
    protocol_version: int
    status: PatientStatus
    unblinded: bool
    responses: list[VisitValue]
    kit: str | None = optional(description="The one given at allocation.")
    transferred_to: str | None = optional(description="Their site now, if it is another.")

    @classmethod
    def of(cls, trial: Trial, patient: Patient) -> Self:
        as_made = {"site": patient.site_id, "arm": patient.arm, "transferred_to": patient.moved_to}
        return cls.model_validate(vars(patient) | shown_fields(trial, patient) | as_made)
