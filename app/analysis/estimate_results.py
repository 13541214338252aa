"""The analysis, as replies show it."""

from datetime import datetime
from typing import Literal, Self

from pydantic import BaseModel, Field

from app.analysis.survival_curves import Curve, LogRank
from app.events.looks import LookMade
from app.inference.looks import LookFigures
from app.protocol.fields import optional

Covariates = Literal["corrected", "randomized"]
Method = Literal["least_squares", "standardized", "mantel_haenszel", "cox"]


class ModelBased(BaseModel):
    """What the model gives with no periods, and with errors that rely on its assumptions."""

    estimate: float
    standard_error: float
    lower: float
    upper: float
    p_value: float


class Difference(BaseModel):
    """`arm` minus `versus`. All is null if the responses so far cannot estimate it."""

    arm: str
    versus: str
    analysed: dict[str, int] = Field(
        description="Patients with a response on each of the two arms, who could have had either."
    )
    estimate: float | None = None
    standard_error: float | None = None
    lower: float | None = None
    upper: float | None = None
    t: float | None = None
    p_value: float | None = Field(default=None, description="Two-sided; not adjusted for others.")
    adjusted_p_value: float | None = Field(
        default=None, description="Against the control only: adjusted for all such comparisons."
    )
    df: float | None = optional(None, "Of t, for a continuous response.")
    model_based: ModelBased | None = optional(
        None, "Classical least squares, or the standardized risks where they do not lead."
    )
    stages: list[int] = optional([], "Those in which both arms were open, if there are stages.")
    imported_stages: list[str] = optional([], "Those in which both arms had imported patients.")


class ModelBasedRatio(BaseModel):
    """Of the standardized risks."""

    estimate: float
    lower: float | None
    upper: float | None
    p_value: float | None


class Ratio(BaseModel):
    """`arm` over `versus`. All is null if an arm's risk leaves it undefined."""

    arm: str
    versus: str
    estimate: float | None = None
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None
    model_based: ModelBasedRatio | None = optional(None, "Where Mantel-Haenszel leads.")


class Estimates(BaseModel):
    method: Method = Field(description="Of the leading figures.")
    randomized: dict[str, int] = Field(description="Patients who are not void, by arm.")
    analysed: dict[str, int] = Field(description="Those with a response, by arm.")
    missing: dict[str, int] = Field(description="Those with none, by arm.")
    patients: int = Field(description="With at least one response.")
    responses: int
    df: int = Field(description="Of the model with no periods, as is sigma.")
    sigma: float | None = Field(description="The residual standard deviation.")
    differences: list[Difference] = Field(description="Those against the control come first.")
    counts: dict[str, int] = optional({}, "Binary: patients with a response, by arm.")
    events: dict[str, int] = optional({}, "Those with the event, or the second level, by arm.")
    risks: dict[str, float | None] = optional({}, "Binary: adjusted, by arm.")
    risk_ratios: list[Ratio] = optional([])
    odds_ratios: list[Ratio] = optional(
        [], "Marginal if standardized, and otherwise within strata."
    )
    notes: list[str] = optional([], "What the data did not allow, and what was done instead.")
    hazard_ratios: list[Difference] = optional(
        [],
        "For a time to event, in place of `differences`: `arm` over `versus`. The standard error "
        "is that of the logarithm.",
    )
    log_rank: LogRank | None = optional(None)
    survival: dict[str, Curve] = optional({}, "Kaplan–Meier curves, by arm. Only in `pooled`.")
    risk_times: list[float] = optional([])

    @property
    def comparisons(self) -> list[Difference]:
        return self.hazard_ratios or self.differences

    @property
    def has_comparison(self) -> bool:
        return any((each.estimate, each.p_value) != (None, None) for each in self.comparisons)


class Look(LookFigures):
    number: int
    made_at: datetime
    event: int = Field(description="Its figures are of the record before this event.")

    @classmethod
    def of(cls, made: LookMade) -> Self:
        stamp = made.stamp
        return cls(**vars(made.found), number=made.look, made_at=stamp.time, event=stamp.number)


class QQ(BaseModel):
    """The pooled fit's whitened residuals over sigma, against normal quantiles."""

    normal: list[float]
    observed: list[float]


class Analysis(BaseModel):
    trial: str
    rehearsal: bool
    response: str
    better: str
    transform: str | None
    level: float
    rho: float | None = Field(description="The AR(1) correlation used, if there is one.")
    rho_is_estimated: bool
    control: str
    covariates: Covariates
    event: str | None = optional(None, "Binary: the level whose risk is estimated.")
    unit: str | None = optional(None, "Of a time to event.")
    final_look: Look | None = optional(None, "Once it is made, it decides, and not a p value here.")
    primary_visit: str | None = optional(None, "The visit of `pooled` and `sites`, by the plan.")
    adaptive: bool = optional(False, "Responses steered the target, so there are periods.")
    primary_test: Literal["model", "rerandomization"] = Field(
        description="The one to rely on, which is always the model's."
    )
    methods: list[str] = Field(description="The method of `pooled`, and why it was chosen.")
    notes: list[str]
    pooled: Estimates
    visits: dict[str, Estimates] = optional({}, "With several visits: the effects at each.")
    across_visits: Estimates | None = optional(None, "Where `pooled` is of a primary visit.")
    sites: dict[str, Estimates]
    qq: QQ
