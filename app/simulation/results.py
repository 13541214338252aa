"""What a simulation found: summaries that merge, and the results that are made of them.

A summary's size does not grow with the number of trials. In a result, every `se` is a Monte Carlo
standard error, and nothing is ever NaN.
"""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, Field

from app.engine.arrays import Floats, Ints
from app.protocol.fields import optional
from app.simulation.study import Study

# Bins are 0.5% wide. The first holds everything below _SMALLEST, and stands for zero.
_SMALLEST = 1e-6
_BIN = math.log(1.005)


def _known(values: Floats) -> Floats:
    is_missing = np.isnan(values)
    return values[~is_missing] if is_missing.any() else values


@dataclass(frozen=True)
class Moments:
    """The count, mean and central sums of some numbers. NaNs are left out."""

    count: int
    mean: float
    sums: tuple[float, float, float]  # Σ(x − mean)^k for k = 2, 3, 4

    @classmethod
    def of(cls, values: Floats, *, with_sd_se: bool = True) -> Self:
        """Only `sd_se` needs the third and fourth powers, which are otherwise left as NaN."""
        values = _known(values)
        if len(values) == 0:
            return cls(0, 0.0, (0.0, 0.0, 0.0))
        mean = float(values[0] + (values - values[0]).mean())  # Exact if all are the same.
        off = values - mean
        square = off * off
        third = fourth = math.nan
        if with_sd_se:
            third, fourth = float((square * off).sum()), float((square * square).sum())
        return cls(len(values), mean, (float(square.sum()), third, fourth))

    def __add__(self, other: "Moments") -> "Moments":
        if not (self.count and other.count):
            return self if self.count else other
        count = self.count + other.count
        mean = self.mean + (other.mean - self.mean) * other.count / count
        second, third, fourth = map(sum, zip(self._about(mean), other._about(mean), strict=True))
        return Moments(count, mean, (second, third, fourth))

    @property
    def sd(self) -> float | None:
        return math.sqrt(self.sums[0] / (self.count - 1)) if self.count > 1 else None

    @property
    def se(self) -> float | None:
        return None if self.sd is None else self.sd / math.sqrt(self.count)

    @property
    def sd_se(self) -> float | None:
        """The standard error of `sd` by the delta method, which assumes no normality."""
        if not self.sd:
            return self.sd
        second, fourth = self.sums[0] / self.count, self.sums[2] / self.count
        return math.sqrt(max(fourth - second**2, 0) / self.count) / (2 * self.sd)

    def _about(self, centre: float) -> tuple[float, float, float]:
        """Σ(x − centre)^k, by the binomial theorem."""
        (second, third, fourth), d, n = self.sums, self.mean - centre, self.count
        return (
            second + n * d**2,
            third + 3 * d * second + n * d**3,
            fourth + 4 * d * third + 6 * d**2 * second + n * d**4,
        )


@dataclass(frozen=True)
class Histogram:
    """Counts of numbers that are not negative, in fixed bins on a log scale. NaNs are left out."""

    bins: Ints  # Those that are not empty, in order
    counts: Ints

    @classmethod
    def of(cls, values: Floats) -> Self:
        scaled = np.maximum(_known(values) / _SMALLEST, 1.0)
        return cls._packed(np.bincount(np.ceil(np.log(scaled) / _BIN).astype(np.intp)))

    def __add__(self, other: "Histogram") -> "Histogram":
        counts = np.zeros(max(self.bins.max(initial=0), other.bins.max(initial=0)) + 1, np.intp)
        counts[self.bins] += self.counts
        counts[other.bins] += other.counts
        return self._packed(counts)

    def quantile(self, probability: float) -> float | None:
        if len(self.bins) == 0:
            return None
        upto = np.cumsum(self.counts)
        rank = min(max(probability, 0.0), 1.0) * upto[-1]
        i = int(np.searchsorted(upto, rank))
        if self.bins[i] == 0:
            return 0.0
        return _SMALLEST * math.exp(_BIN * (self.bins[i] - (upto[i] - rank) / self.counts[i]))

    def quantile_se(self, probability: float) -> float | None:
        """From the width of the quantile's distribution-free 95% interval."""
        count = int(self.counts.sum())
        margin = 1.96 * math.sqrt(probability * (1 - probability) / max(count, 1))
        low, high = self.quantile(probability - margin), self.quantile(probability + margin)
        return None if low is None or high is None or count < 2 else (high - low) / (2 * 1.96)

    @classmethod
    def _packed(cls, counts: Ints) -> Self:
        bins = np.flatnonzero(counts)
        return cls(bins, counts[bins])


@dataclass(frozen=True)
class Measurements:
    """Some trials under one rule, at one n."""

    q: int
    loss: Moments
    losses: Histogram
    bias: Moments
    predictability: Moments
    mean_predictability: Moments | None  # If the rule is cyclic
    failures: Moments | None  # For a binary response
    pair_losses: list[Moments]
    shares: list[Moments]  # By arm
    t: list[Moments]  # By arm, but for the control; empty if the study has no truth
    rejected: list[Moments]

    def __add__(self, other: "Measurements") -> "Measurements":
        def both(name: str) -> Any:
            mine, theirs = getattr(self, name), getattr(other, name)
            if isinstance(mine, list):
                return [a + b for a, b in zip(mine, theirs, strict=True)]
            return None if mine is None else mine + theirs

        return Measurements(q=self.q, **{name: both(name) for name in vars(self) if name != "q"})


class Estimate(BaseModel):
    mean: float | None = Field(description="Null if no trial had a value.")
    se: float | None = Field(description="Null if fewer than two had.")

    @classmethod
    def of(cls, moments: Moments, divisor: float = 1.0) -> Self:
        mean, se = moments.mean if moments.count else None, moments.se
        return cls(mean=mean and mean / divisor, se=se and se / divisor)


class Share(Estimate):
    sd: float | None = Field(description="The spread of the share over single trials.")
    sd_se: float | None


class MeanPairLoss(Estimate):
    """What covariate imbalance costs the comparison of two arms, in patients."""

    arm: str
    versus: str


class Quantile(BaseModel):
    probability: float
    value: float | None
    se: float | None


class Comparison(BaseModel):
    """An arm against the control. It has `power` if their true effects differ, else the other."""

    t: Estimate
    power: Estimate | None
    type_i_error: Estimate | None
    not_estimable: int = Field(description="Trials with no t statistic, which are left out.")


class Result(BaseModel):
    """One rule at one n.

    >>> result = results.at("atkinson", 184)  # doctest: +SKIP
    >>> result.bias.mean, result.bias.se, result.shares["complex_care"].sd  # doctest: +SKIP
    """

    rule: str
    n: int
    loss: Estimate
    bias: Estimate
    normalized_loss: Estimate
    predictability: Estimate = Field(description="At patient n.")
    mean_predictability: Estimate | None = optional(
        None, "Over the first n patients, for a coin under which it swings with n."
    )
    pair_loss: list[MeanPairLoss]
    failures: Estimate | None = optional(None, "Bad outcomes, for a binary response with a truth.")
    loss_quantiles: list[Quantile]
    not_estimable: int = Field(description="Trials with no loss yet, which are left out of it.")
    shares: dict[str, Share]
    comparisons: dict[str, Comparison] = Field(description="Empty if the study has no truth.")

    @classmethod
    def of(cls, study: Study, rule: str, n: int, measured: Measurements) -> Self:
        losses, overall = measured.losses, measured.mean_predictability
        return cls(
            rule=rule,
            n=n,
            loss=Estimate.of(measured.loss),
            bias=Estimate.of(measured.bias),
            normalized_loss=Estimate.of(measured.loss, measured.q),
            predictability=Estimate.of(measured.predictability),
            mean_predictability=Estimate.of(overall) if overall else None,
            failures=Estimate.of(measured.failures) if measured.failures else None,
            pair_loss=[
                MeanPairLoss(arm=arm, versus=versus, **dict(Estimate.of(loss)))
                for (versus, arm), loss in zip(
                    combinations(study.arms, 2), measured.pair_losses, strict=True
                )
            ],
            loss_quantiles=[
                Quantile(probability=p, value=losses.quantile(p), se=losses.quantile_se(p))
                for p in sorted(set(study.quantiles))
            ],
            not_estimable=study.replicates - measured.loss.count,
            shares={
                arm: Share(mean=share.mean, se=share.se, sd=share.sd, sd_se=share.sd_se)
                for arm, share in zip(study.arms, measured.shares, strict=True)
            },
            comparisons=_comparisons(study, measured),
        )


class Results(BaseModel):
    """What `simulate` found for every rule of a study.

    >>> results.at("atkinson", 184).loss.mean  # doctest: +SKIP
    >>> equipoise.save(results, "charts.png")  # doctest: +SKIP
    """

    results: list[Result] = Field(description="By rule, then by checkpoint.")
    course: list[Result] = Field(description="The same at more values of n, if any were asked for.")
    title: str | None
    replicates: int
    seed: int
    version: str
    notes: list[str]

    def at(self, rule: str, n: int) -> Result:
        for result in [*self.results, *self.course]:
            if (result.rule, result.n) == (rule, n):
                return result
        raise KeyError(f"there is no result for rule {rule!r} at n = {n}")


def _comparisons(study: Study, measured: Measurements) -> dict[str, Comparison]:
    if study.truth is None or not measured.t:
        return {}
    effects = dict(zip(study.arms, study.truth.effects(study).values[:, 0], strict=True))
    control = effects.pop(study.control_arm)
    return {
        arm: Comparison(
            t=Estimate.of(t),
            power=None if effects[arm] == control else Estimate.of(rejected),
            type_i_error=Estimate.of(rejected) if effects[arm] == control else None,
            not_estimable=study.replicates - t.count,
        )
        for arm, t, rejected in zip(effects, measured.t, measured.rejected, strict=True)
    }
