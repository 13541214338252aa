"""A protocol's plan for looking at the results before the end."""

from typing import Annotated, Literal

from pydantic import Field, StrictFloat

from app.protocol.caps import Capacity
from app.protocol.fields import Document

SPENDING_IN_WORDS = {"obrien_fleming": "O'Brien–Fleming", "pocock": "Pocock"}


class Interim(Document):
    spending: Literal["obrien_fleming", "pocock"] = Field(
        default="obrien_fleming", description="The first keeps most of the level for the end."
    )
    alpha: Annotated[StrictFloat, Field(ge=1e-5, le=0.25)] = Field(
        default=0.025, description="One-sided, and shared equally by the comparisons with control."
    )
    total: Capacity = Field(
        description="Patients with a response at the end or, for a time to event, events."
    )
