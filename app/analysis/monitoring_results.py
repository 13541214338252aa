"""The monitoring report, as replies show it."""

from pydantic import BaseModel, Field

from app.protocol.fields import optional
from app.protocol.status import Status

NEAR_CERTAIN = 0.99


class Balance(BaseModel):
    """How alike the arms are in one covariate."""

    standardized_difference: float | None = Field(
        description="The range of the arms' means, over the standard deviation of all patients. "
        "For a categorical covariate, the largest over its levels."
    )
    means: dict[str, float | None] | None = Field(description="By arm; continuous only.")
    standard_deviations: dict[str, float | None] | None
    levels: dict[str, dict[str, int]] = Field(
        description="Patients by level, then by arm. A continuous covariate's levels are the bands "
        "that its cuts make. Within a site, the factor `site` has that site alone."
    )
    band_difference: float | None = optional(
        None, "For a continuous covariate with cuts: the standardized difference of its bands."
    )


class Point(BaseModel):
    """The first n patients."""

    n: int
    counts: dict[str, int]
    loss: float | None
    bias: float | None
    standardized_differences: dict[str, float | None]


class PairLoss(BaseModel):
    """What covariate imbalance costs the comparison of two arms, in patients."""

    arm: str
    versus: str
    loss: float | None


class StageSummary(BaseModel):
    """The patients between two amendments that changed the open arms or the target."""

    stage: int
    first_version: int = Field(description="Of the protocol.")
    n: int
    counts: dict[str, int] = Field(description="By open arm.")
    target: dict[str, float]
    loss: float | None
    pair_loss: list[PairLoss]


class Summary(BaseModel):
    n: int = Field(description="Patients in the design.", examples=[108])
    responses: int = Field(description="Responses recorded.")
    counts: dict[str, int] = Field(examples=[{"standard_care": 55, "complex_care": 53}])
    target: dict[str, float] = Field(description="The shares now aimed at.")
    loss: float | None = Field(
        description="Patients' worth of information lost to imbalance, "
        "in the present stage; null until estimable.",
        examples=[0.61],
    )
    normalized_loss: float | None = Field(description="Loss over q, the loss of `random`.")
    bias: float | None = Field(description="Mean of 2·max π − 1.", examples=[0.21])
    predictability: float | None = Field(description="0 for `random`, about 1 if deterministic.")
    pair_loss: list[PairLoss] = Field(description="In the present stage.")
    near_certain_run: int = Field(
        description=f"The most allocations in a row with a probability of {NEAR_CERTAIN} or more."
    )
    stages: list[StageSummary] = optional([], "Present once there is a second stage.")
    realized_bias: float | None = Field(description="Right minus wrong best guesses, over n.")
    random_bias: float | None = Field(description="The bias of `random` with the same targets.")
    effects: dict[str, float] | None = Field(
        description="Each arm's adjusted mean response minus the first arm's, after any transform. "
        "The sign is the response's own, whichever way is better. Null until estimable."
    )
    balance: dict[str, Balance]
    course: list[Point] = Field(description="Against n. Loss is against today's target throughout.")


class Report(BaseModel):
    trial: str
    status: Status
    rehearsal: bool
    overall: Summary
    sites: dict[str, Summary]
    warnings: list[str]
