"""Kits as replies show them: whole for the supplier, and as totals for blinded roles."""

from datetime import date

from pydantic import BaseModel, Field

from app.audit.kit_state import Kit, KitStatus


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
    kits: list[KitView] = Field(description="Those added, in order of code.")
    warnings: list[str]


class Shipment(BaseModel):
    shipment: int
    site: str
    count: int


class PackedShipment(Shipment):
    codes: list[str] = Field(description="In order of code.")
    warnings: list[str]


class KitsWithdrawn(BaseModel):
    count: int
    already_given: list[KitView] = Field(description="Those that patients have, for a recall.")


class GivenKit(BaseModel):
    kit: str
    patient_id: str
    replaces: str | None
    rehearsal: bool


class SiteStock(BaseModel):
    """Totals that are the same whichever arms the patients got, apart from `can_enrol`."""

    site: str
    received: int
    given: int
    damaged: int = Field(description="Before they were given.")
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


class Inventory(BaseModel):
    items: list[ArmStock]
