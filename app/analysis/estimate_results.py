"""The analysis, as replies show it."""

from typing import Literal

from pydantic import BaseModel, Field

from app.protocol.fields import optional

Covariates = Literal["corrected", "randomized"]


class ModelBased(BaseModel):
    """What the assumed correlation between visits gives, if it is true."""

    standard_error: float
    p_value: float


class Difference(BaseModel):
    """`arm` minus `versus`. All is null if the responses so far cannot estimate it."""

    arm: str
    versus: str
    estimate: float | None = None
    standard_error: float | None = None
    lower: float | None = None
    upper: float | None = None
    t: float | None = None
    p_value: float | None = Field(default=None, description="Two-sided; not adjusted for others.")
    df: float | None = optional(None, "If not the fit's own: with visits, or with stages.")
    model_based: ModelBased | None = optional(
        None, "With several visits, when the figures above are clustered by patient."
    )
    stages: list[int] = optional([], "Those in which both arms were open, if there are stages.")


class Ratio(BaseModel):
    """`arm` over `versus`. All is null if an arm's risk leaves it undefined."""

    arm: str
    versus: str
    estimate: float | None = None
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None


class Estimates(BaseModel):
    patients: int = Field(description="With at least one response.")
    responses: int
    df: int
    sigma: float | None = Field(description="The residual standard deviation.")
    differences: list[Difference] = Field(description="Those against the control come first.")
    counts: dict[str, int] = optional({}, "Binary: patients with a response, by arm.")
    events: dict[str, int] = optional({}, "Binary: those with the second level, by arm.")
    risks: dict[str, float | None] = optional({}, "Binary: adjusted, by arm.")
    risk_ratios: list[Ratio] = optional([])
    odds_ratios: list[Ratio] = optional([], "Of the adjusted risks, so marginal.")
    notes: list[str] = optional([], "What the data did not allow, and what was done instead.")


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
    primary_test: Literal["model", "rerandomization"] = Field(description="The one to rely on.")
    notes: list[str]
    pooled: Estimates
    sites: dict[str, Estimates]
    qq: QQ
