"""The bodies and replies of the kit routes: whole for the supplier, and totals for others."""

import re
from datetime import date
from typing import Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, Field, StrictInt, model_validator

from app.events.kits import Kit, KitStatus
from app.http.schemas import example
from app.protocol.fields import Document, Identifier, Label, Text, invalid, optional, required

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


class Packing(Document):
    batch: Label | None = None
    expires: Day | None = Field(default=None, description="The last day on which it may be given.")
    site: Identifier | None = Field(
        default=None, description="It is there already, and usable at once. Default the depot."
    )


class NewKit(Packing):
    code: Label = Field(description="As on its label. It must say nothing of the arm.")
    arm: Label


class KitUpload(Document):
    model_config = example(
        kits=[{"code": "48213", "arm": "placebo", "batch": "B7", "expires": "2030-06-30"}]
    )

    kits: list[NewKit] = Field(min_length=1, max_length=MOST_KITS)
    new_arm: NewArm = None
    reason: Text | None = None


class Quantities(Document):
    per_arm: HowMany = Field(default=0, description="Of each open arm that `counts` leaves out.")
    counts: dict[str, HowMany] = Field(default={}, description="By arm.")


class KitOrder(Packing, Quantities):
    model_config = example(per_arm=50, batch="B7", expires="2030-06-30")

    new_arm: NewArm = None
    reason: Text | None = None


class NewShipment(Quantities):
    """Name the kits, or give numbers to have them picked from the depot."""

    model_config = example(site="centre-2", per_arm=6)

    site: Identifier
    codes: Codes = []
    batch: Label | None = Field(default=None, description="Pick only from this one.")
    reason: Text | None = None

    @model_validator(mode="after")
    def _check_content(self) -> Self:
        if self.codes and (self.per_arm or self.counts or self.batch):
            raise invalid("codes", "must be left out if numbers or a batch are given")
        return self


class StockOrder(Document):
    """Stocks several sites alike, in one step."""

    sites: list[Identifier]
    counts: dict[str, HowMany] = Field(description="By arm, for each site.")
    # New codes that are shipped, new codes that are usable at once, or kits in the depot.
    source: Literal["new", "on_shelf", "depot"]
    batch: Label | None = None
    expires: Day | None = None

    @model_validator(mode="after")
    def _check_content(self) -> Self:
        if not self.sites:
            raise invalid("sites", "tick at least one")
        if not 0 < len(self.sites) * sum(self.counts.values()) <= MOST_KITS:
            raise invalid("per_arm", f"must come to between 1 and {MOST_KITS:,} kits in all")
        return self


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


class FurtherKit(Document):
    model_config = example(reason="Month 3 supply", request_id="month-3")

    reason: Text
    replaces: Label | None = Field(default=None, description="One of the patient's kits.")
    request_id: Label | None = Field(
        default=None, description="Your own name for this request. A repeat gets the same kit."
    )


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

    @classmethod
    def of(cls, kit: Kit) -> "KitView":
        return cls.model_validate({**vars(kit), "site": kit.site_id})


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


class SiteStock(BaseModel):
    """Totals that are the same whichever arms the patients got, apart from `can_enrol`."""

    site: str
    received: int
    given: int
    damaged: int = Field(description="Reported as damaged or lost, whether given or not.")
    damaged_after_giving: int = Field(default=0, description="These count as given too.")
    remaining: int = Field(
        description="It includes the expired and withdrawn, whose number could tell of arms."
    )
    can_enrol: bool = Field(description="Whether it has a usable kit of every open arm.")
    on_their_way: list[Shipment]


class Stock(BaseModel):
    sites: list[SiteStock]


class ArmStock(BaseModel):
    site: str | None = Field(description="Null is the depot.")
    arm: str
    usable: int = 0
    in_transit: int = 0
    given: int = 0
    unusable: int = Field(default=0, description="Expired, withdrawn or damaged.")
    next_expiry: date | None = Field(default=None, description="Of the usable.")
    no_expiry: int = Field(default=0, description="Usable or in transit, with no expiry listed.")


class Inventory(BaseModel):
    items: list[ArmStock]
