"""A trial's Kaplan–Meier curves and log-rank test, as replies show them."""

import math

import numpy as np
import scipy
from pydantic import BaseModel, Field

from app.engine.arrays import Floats
from app.inference.survival import FollowUp, KaplanMeier, log_rank
from app.protocol.fields import optional


class Step(BaseModel):
    time: float
    at_risk: int = Field(description="Just before that time.")
    events: int = Field(description="By that time.")
    survival: float = Field(description="The share who are still without the event.")
    standard_error: float | None
    lower: float | None = Field(description="With `upper`, on the scale of log(−log).")
    upper: float | None


class Landmark(Step):
    restricted_mean: float = Field(description="The mean time without the event, up to `time`.")
    restricted_mean_standard_error: float


class Curve(BaseModel):
    median: float | None = Field(description="Null if the curve stays above a half.")
    median_lower: float | None
    median_upper: float | None
    longest: float = Field(description="The latest time of any patient, where the curve ends.")
    steps: list[Step] = Field(description="One for each time at which there was an event.")
    at_risk: list[int] = Field(description="At each of the analysis's `risk_times`.")
    at: Landmark | None = optional(None, "At the time asked for, if the curve reaches it.")


class LogRank(BaseModel):
    """Of all the arms at once, within sites and stages. It does not adjust for covariates."""

    chi_square: float
    df: int
    p_value: float


def log_rank_test(data: FollowUp) -> LogRank | None:
    if not (found := log_rank(data)):
        return None
    return LogRank(chi_square=found[0], df=found[1], p_value=scipy.special.chdtrc(*found[::-1]))


def risk_times(data: FollowUp) -> list[float]:
    """Up to eight round times, from 0."""
    if (longest := float(data.time.max(initial=0))) < 1e-9:
        return [0.0]
    unit = 10.0 ** math.floor(math.log10(longest / 7))
    step = next(each * unit for each in (1, 2, 5, 10) if longest / (each * unit) < 8)
    return [float(f"{i * step:.6g}") for i in range(int(longest / step) + 1)]


def curve(data: FollowUp, times: list[float], level: float, at: float | None) -> Curve:
    """Of one arm's patients, of whom there must be some."""
    fit, longest = KaplanMeier.of(data), float(data.time.max())
    lower, upper = fit.interval(level)
    columns = fit.times, fit.at_risk, np.cumsum(fit.events), fit.survival, fit.standard_error
    steps = [
        Step.model_validate(dict(zip(Step.model_fields, row, strict=True)))
        for row in zip(*map(_listed, (*columns, lower, upper)), strict=True)
    ]
    landmark = None
    if at is not None and at <= longest:
        start = dict.fromkeys(Step.model_fields) | {"events": 0, "survival": 1.0}
        then = next((vars(step) for step in reversed(steps) if step.time <= at), start)
        mean, error = fit.restricted_mean(at)
        area = {"restricted_mean": mean, "restricted_mean_standard_error": error}
        own = {"time": at, "at_risk": int((data.time >= at).sum())}
        landmark = Landmark.model_validate(then | own | area)
    return Curve(
        median=fit.median(fit.survival),
        median_lower=fit.median(lower),
        median_upper=fit.median(upper),
        longest=longest,
        steps=steps,
        at_risk=[int((data.time >= time).sum()) for time in times],
        at=landmark,
    )


def _listed(values: Floats) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
