"""What a statistician may choose in a design study. Every field has a default."""

from typing import Annotated, Self

from pydantic import Field, StrictFloat, model_validator

from app.formats.tables.mapping import TableMapping
from app.protocol import limits as protocol_limits
from app.protocol.fields import Document, Identifier, Label, Number, Text, invalid, optional
from app.protocol.rules import Rule
from app.simulation import limits
from app.simulation.populations import Method
from app.simulation.truth import Truth


class GammaSearch(Document):
    """Find the γ at which the bayes coin has this loss, or this bias, at each site's size."""

    loss: Annotated[StrictFloat, Field(gt=0, le=limits.PATIENTS)] | None = Field(
        default=None, description="In patients."
    )
    bias: Annotated[StrictFloat, Field(gt=0, lt=1)] | None = Field(
        default=None, description="As predictability, which for two equal arms is the same."
    )

    @model_validator(mode="after")
    def _check_one(self) -> Self:
        if (self.loss is None) == (self.bias is None):
            raise invalid("", "must state a loss or a bias, but not both")
        return self


Duration = Annotated[StrictFloat, Field(gt=0, le=1e9)]


class Survival(Document):
    """What power is for, with a time to event. Times are exponential, in the response's unit."""

    hazard_ratio: Annotated[StrictFloat, Field(ge=0.01, le=100)] = Field(
        description="Of each other arm against the control."
    )
    median: Duration = Field(description="The control's median time to the event.")
    recruitment: Duration = Field(description="How long patients arrive for, at an even pace.")
    follow_up: Annotated[StrictFloat, Field(ge=0, le=1e9)] = Field(
        description="From the last patient's arrival to the end."
    )


class DesignSettings(TableMapping):
    title: Text | None = Field(default=None, description="Default the protocol's.")
    other_columns: list[Label] = Field(
        default=[],
        max_length=20,
        description="Candidate covariates: summarized and regressed on, but not simulated.",
    )
    method: Method = "two_stage"
    sizes: dict[Identifier, limits.PatientCount] = Field(
        default={},
        max_length=protocol_limits.SITES,
        description="Patients by site. Default its capacity, or its part of the trial's, or else "
        "the size of the pilot.",
    )
    rules: dict[Label, Rule] | None = Field(
        default=None,
        min_length=1,
        max_length=limits.RULES,
        description="By name. Default the usual coins and the protocol's, with its target.",
    )
    loss_budget_percent: Annotated[StrictFloat, Field(gt=0, le=100)] | None = Field(
        default=None,
        description="Recommend the least predictability with a loss of at most this share of "
        "a site's patients. Without it, the least BL is recommended.",
    )
    gamma_search: GammaSearch | None = None
    truth: Truth | None = Field(
        default=None, description="For power, or a target that responses steer."
    )
    effect: Number | None = optional(
        None,
        "For power: each other arm's mean (transformed) response, or risk, minus the control's. "
        "The pilot gives the standard deviation, or the control's risk.",
    )
    survival: Survival | None = optional(None, "In place of `effect`, for a time to event.")
    looks: list[Annotated[StrictFloat, Field(ge=0.01, le=0.99)]] = optional(
        [0.5],
        "If the protocol plans looks: the information at each but the final one.",
        max_length=10,
    )
    power: Annotated[StrictFloat, Field(ge=0.5, le=0.99)] | None = optional(
        None, "Find the number of patients that gives the protocol's trial this power, such as 0.9."
    )
    power_replicates: limits.Replicates | None = optional(
        None, "Whole trials analysed for each figure of power. Default `replicates`, up to 2,000."
    )
    replicates: limits.Replicates = 20_000
    seed: limits.Seed = 1
