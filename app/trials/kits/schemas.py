"""The bodies and replies of the kit routes: whole for the supplier, and totals for others."""

import re
from datetime import date
from typing import Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, Field, StrictInt, model_validator
from pydantic.json_schema import SkipJsonSchema

from app.events.event import digest
from app.events.kits import Kit, KitStatus
from app.http.schemas import example
from app.protocol.fields import Document, Flag, Identifier, Label, Text, invalid, optional, required
from app.protocol.protocol import Protocol

MOST_KITS = 10_000  # In one request


def _day(value: object) -> object:
    if isinstance(value, date) or (isinstance(value, str) and re.fullmatch(r"[0-9-]{10}", value)):
        return value
    raise ValueError("must be a date such as 2027-06-30")


Day = Annotated[date, BeforeValidator(_day)]
HowMany = Annotated[StrictInt, Field(ge=0, le=MOST_KITS)]
Codes = Annotated[list[Label], Field(max_length=MOST_KITS)]
NewArm = Annotated[
    Label | None,
    Field(description="An arm that an amendment is going to add, so that sites can be stocked."),
]


class Repeatable(Document):
    request_id: Label | None = Field(
        default=None, description="Your own name for this request. A repeat does nothing more."
    )
    reason: Text | None = None

    @property
    def tag(self) -> dict[str, str] | None:
        """As its events hold it."""
        asked = self.model_dump_json(exclude={"reason"}, exclude_defaults=True)
        return {"id": self.request_id, "hash": digest(asked)} if self.request_id else None


class Packing(Document):
    batch: Label | None = None
    expires: Day | None = Field(default=None, description="The last day on which it may be given.")
    site: Identifier | None = Field(
        default=None, description="It is there already, and usable at once. Default the depot."
    )


class NewKit(Packing):
    code: Label = Field(description="As on its label. It must say nothing of the arm.")
    arm: Label
    kit_type: Label | None = Field(default=None, description="If the trial has several.")


class KitUpload(Document):
    model_config = example(
        kits=[{"code": "48213", "arm": "placebo", "batch": "B7", "expires": "2030-06-30"}]
    )

    kits: list[NewKit] = Field(min_length=1, max_length=MOST_KITS)
    new_arm: NewArm = None
    reason: Text | None = None


class Quantities(Repeatable):
    per_arm: HowMany = Field(default=0, description="Of each open arm that `counts` leaves out.")
    counts: dict[str, HowMany] = Field(default={}, description="By arm.")
    kit_type: Label | None = Field(default=None, description="Default so many of each type.")


class KitOrder(Packing, Quantities):
    model_config = example(per_arm=50, batch="B7", expires="2030-06-30")

    new_arm: NewArm = None


class NewShipment(Quantities):
    """Name the kits, or give numbers to have them picked from the depot."""

    model_config = example(site="centre-2", per_arm=6)

    site: Identifier
    origin: Identifier | None = Field(default=None, description="Another site, to move its kits.")
    about: HowMany = Field(
        default=0, description="So many in the trial's ratio and, if blinded, a random surplus."
    )
    codes: Codes = []
    batch: Label | None = Field(default=None, description="Pick only from this one.")

    @model_validator(mode="after")
    def _check_content(self) -> Self:
        if self.codes and (
            self.per_arm or self.counts or self.batch or self.about or self.kit_type
        ):
            raise invalid("codes", "must be left out if numbers or a batch are given")
        if self.about and (self.per_arm or self.counts):
            raise invalid("about", "must be left out if numbers are given by arm")
        return self


class Approval(Repeatable):
    model_config = example(request_id="2027-03-01")

    sites: list[Identifier] | None = Field(default=None, description="Default all that are short.")


class StockOrder(Repeatable):
    """Stocks several sites alike, in one step."""

    sites: list[Identifier]
    counts: dict[str, HowMany] = Field(description="By arm, for each site.")
    # New codes that are shipped, new codes that are usable at once, or kits in the depot.
    source: Literal["new", "on_shelf", "depot"]
    batch: Label | None = None
    expires: Day | None = None
    kit_type: Label | None = None

    @model_validator(mode="after")
    def _check_content(self) -> Self:
        if not self.sites:
            raise invalid("sites", "tick at least one")
        if not 0 < len(self.sites) * sum(self.counts.values()) <= MOST_KITS:
            raise invalid("per_arm", f"must come to between 1 and {MOST_KITS:,} kits in all")
        return self

    def counts_at(self, protocol: Protocol, site_id: str) -> dict[str, int]:
        lacking = protocol.lacking_at(site_id)
        return {arm: count for arm, count in self.counts.items() if arm not in lacking}


class KitChoice(Document):
    model_config = example(batch="B7")

    batch: Label | None = None
    codes: Codes = []

    @model_validator(mode="after")
    def _check_content(self) -> Self:
        if bool(self.batch) == bool(self.codes):
            template = "<or codes is required|give a batch or the kits' codes>, and not both"
            raise required("batch", template)
        return self


class Withdrawal(KitChoice):
    model_config = example(batch="B7", reason="Failed a stability test")

    reason: Text


class Extension(Withdrawal):
    model_config = example(batch="B7", expires="2030-12-31", reason="Stability data at 36 months")

    expires: Day


class Release(Withdrawal):
    model_config = example(batch="B7", reason="Passed its retest")

    site: Identifier | None = Field(default=None, description="All that this site has quarantined.")

    @model_validator(mode="after")
    def _check_content(self) -> Self:
        if sum(map(bool, [self.batch, self.codes, self.site])) != 1:
            template = "<or codes or site is required|give a batch, codes or a site>, and only one"
            raise required("batch", template)
        return self


class SomeKits(Document):
    model_config = example(codes=["K7Q4-M9X"], reason="Certificate 114")

    codes: Annotated[Codes, Field(min_length=1)]
    reason: Text


class SiteHold(Document):
    model_config = example(reason="The fridge reached 14 °C overnight")

    codes: Annotated[Codes, Field(description="Default the whole shelf.")] = []
    reason: Text


class Arrival(Document):
    model_config = example(reason="Checked against the packing list")

    missing: Annotated[Codes, Field(description="Not in the box. They stay on their way.")] = []
    quarantine: Flag = Field(default=False, description="As after an excursion in transit.")
    reason: Text | None = None


class FurtherKit(Document):
    model_config = example(reason="Month 3 supply", request_id="month-3")

    visit: Label | None = Field(default=None, description="Gives all of its kits, and only once.")
    replaces: Label | None = Field(default=None, description="One of the patient's kits.")
    kit_type: Label | None = Field(default=None, description="For a kit outside the schedule.")
    reason: Text | None = Field(default=None, description="Required, but for a visit that is due.")
    request_id: Label | None = Field(
        default=None, description="Your own name for this request. A repeat gets the same kit."
    )

    @model_validator(mode="after")
    def _check_content(self) -> Self:
        named = [name for name in ("visit", "replaces", "kit_type") if getattr(self, name)]
        if len(named) > 1:
            raise invalid(named[1], "must be left out: name a visit, a kit to replace or a type")
        if not (self.visit or self.reason):
            raise required("reason")
        return self


class HandOver(Document):
    model_config = example(kit="K7Q4-M9X", instead_of="K7Q4-M9K", reason="Misread the label")

    kit: Label = Field(description="The one that the patient was really handed.")
    instead_of: Label | None = Field(default=None, description="The one that was named, if any.")
    visit: Label | None = Field(default=None, description="If it was for a visit, in an outage.")
    reason: Text


class Return(Document):
    model_config = example(kit="K7Q4-M9X", units_left=3)

    kit: Label
    units_left: HowMany | None = Field(default=None, description="Such as unused tablets.")
    reason: Text | None = None


class DosingRequest(Document):
    """With neither arms nor a site, it is for the whole trial."""

    model_config = example(site="centre-2", reason="Urgent safety measure")

    arms: list[Label] = Field(default=[], max_length=100)
    site: Identifier | None = None
    reason: Text

    @model_validator(mode="after")
    def _check_content(self) -> Self:
        if self.arms and self.site:
            raise invalid("site", "must be left out: an arm is stopped at every site")
        return self


class Damage(Document):
    model_config = example(kit="7Q4-M9X", reason="Left out of the fridge")

    kit: Label
    reason: Text


class KitView(BaseModel):
    """With its arm, and nothing of any patient."""

    code: str
    arm: str
    batch: str | None
    expires: date | None
    status: KitStatus
    withdrawn: bool
    site: str | None
    shipment: int | None
    kit_type: str | None = optional()
    quarantined: bool = optional(False, "By the supplier, by its site, or since its return.")

    @classmethod
    def of(cls, kit: Kit) -> "KitView":
        is_held = kit.quarantined or kit.storage_in_doubt
        return cls.model_validate({**vars(kit), "site": kit.site_id, "quarantined": is_held})


class KitsAffected(BaseModel):
    count: int = Field(description="Without those for which it had been done already.")
    warnings: list[str] = []


class KitsAdded(BaseModel):
    added: int
    unchanged: int = Field(description="Listed before, with the same details.")
    completed: int = Field(
        default=0, description="Listed before with no expiry or no batch, which is now filled in."
    )
    kits: list[KitView] = Field(description="Those added, in order of code.")
    warnings: list[str]


class Shipment(BaseModel):
    shipment: int
    site: str
    count: int


class PackedShipment(Shipment):
    codes: list[str] = Field(description="In order of code.")
    warnings: list[str]


class Shipments(BaseModel):
    items: list[PackedShipment]


class ProposedKits(BaseModel):
    arm: str
    kit_type: str | None = optional()
    count: int


class Proposal(BaseModel):
    site: str
    count: int = Field(description="In a blinded trial, approval adds a random surplus.")
    kits: list[ProposedKits]
    warnings: list[str]


class Proposals(BaseModel):
    items: list[Proposal]


class RecalledKit(KitView):
    """A kit that a patient was given, whether or not it has since been replaced or damaged."""

    site: str | None = Field(description="Where the patient is cared for now.")
    given_at: str = Field(description="The site that gave it.")


class KitsWithdrawn(BaseModel):
    count: int
    already_given: list[RecalledKit] = Field(description="Each that a patient has ever had.")
    given_with_no_batch: list[RecalledKit] = Field(
        default=[], description="For a batch: kits that patients have had, and that may be of it."
    )
    warnings: list[str] = []


class GivenKit(BaseModel):
    kit: str
    patient_id: str
    replaces: str | None
    rehearsal: bool
    kit_warning: str | None = optional(description="On a repeat, if `kit` must not be given now.")
    kits: list[str] = optional([], "For a visit, all that are to be handed over, from `kit` on.")
    visit: str | None = optional()
    outside_schedule: bool = optional(False)
    warnings: list[str] = optional([])


class HandedOver(BaseModel):
    kit: str
    patient_id: str
    instead_of: str | None
    was_named_for: str | None = optional(description="Another patient, who now lacks that kit.")
    warnings: list[str] = optional([])


class NextVisit(BaseModel):
    patient_id: str
    visit: str
    opens: date
    closes: date
    state: Literal["upcoming", "due", "late"]
    dosing_stopped: bool = optional(False)
    place: SkipJsonSchema[int] = Field(default=0, exclude=True)  # Their number in the site's list


class NextVisits(BaseModel):
    items: list[NextVisit]


class ShelvedKit(BaseModel):
    """With nothing that could go with an arm, so neither its batch nor its expiry."""

    code: str
    kit_type: str | None = optional()
    status: KitStatus
    quarantined: bool = Field(description="By the site itself.")


class ShelfList(BaseModel):
    items: list[ShelvedKit]


class SiteStock(BaseModel):
    """Totals that are the same whichever arms the patients got, apart from `can_enrol`."""

    site: str
    received: int = Field(description="Without unused kits that have been sent away again.")
    given: int
    damaged: int = Field(description="Reported as damaged or lost, whether given or not.")
    damaged_after_giving: int = Field(default=0, description="These count as given too.")
    disposed: int = optional(0, "Set aside, collected or destroyed, and never given.")
    quarantined: int = optional(0, "Of those remaining, by the site itself.")
    remaining: int = Field(
        description="It includes the expired and withdrawn, whose number could tell of arms."
    )
    can_enrol: bool = Field(description="Whether it has a usable kit of each of its open arms.")
    on_their_way: list[Shipment]


class Stock(BaseModel):
    sites: list[SiteStock]


class ArmStock(BaseModel):
    site: str | None = Field(description="Null is the depot.")
    arm: str
    kit_type: str | None = optional()
    usable: int = 0
    in_transit: int = 0
    given: int = 0
    unusable: int = Field(default=0, description="Any other that is not in quarantine.")
    quarantined: int = optional(0)
    next_expiry: date | None = Field(default=None, description="Of the usable.")
    no_expiry: int = Field(default=0, description="Usable or in transit, with no expiry listed.")


class Inventory(BaseModel):
    items: list[ArmStock]
