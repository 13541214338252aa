"""The settings of a rule: a target, a coin, and what comes before the coin.

The formulas are in `targets` and `coins`.
"""

import math
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, StrictFloat, StrictInt, model_validator

from app.protocol import limits
from app.protocol.fields import Count, Document, Label, Number, invalid

Share = Annotated[StrictFloat, Field(ge=0, le=1)]
Weight = Annotated[StrictFloat, Field(ge=0, le=1e6)]
CoinBias = Annotated[StrictFloat, Field(ge=0.5, le=1)]


class FixedTarget(Document):
    type: Literal["fixed"]
    ratio: list[Annotated[StrictFloat, Field(ge=1e-6, le=1e6)]] | None = Field(
        default=None, max_length=limits.ARMS, description="In the order of the arms; default equal."
    )

    def shares(self, arms: int) -> list[float]:
        ratio = [1.0] * arms if self.ratio is None else self.ratio
        return [part / math.fsum(ratio) for part in ratio]


class RankedTarget(Document):
    type: Literal["ranked"]
    proportions: list[Share] = Field(
        max_length=limits.ARMS, description="For the best arm, the second best, and so on."
    )
    tolerance: Number = Field(
        default=0.0, ge=0, description="Arms whose effects are within tolerance/√n count as tied."
    )

    @model_validator(mode="after")
    def _check_proportions(self) -> Self:
        total = math.fsum(self.proportions)
        if abs(total - 1) > 1e-9:
            raise invalid("proportions", f"must sum to 1, not {total:.12g}")
        if any(better < worse for better, worse in pairwise(self.proportions)):
            raise invalid("proportions", "must not increase: the first is for the best arm")
        return self


class LinkTarget(Document):
    type: Literal["link"]
    scale: Number = Field(ge=1e-12, description="T, in the units of the (transformed) response.")


class RandomCoin(Document):
    type: Literal["random"]


class StratifiedCoin(Document):
    strata: list[Label] | None = Field(
        default=None,
        max_length=limits.COVARIATES,
        description="Covariates that form the strata; default all that have levels or cuts.",
    )


class StratifiedRandomCoin(StratifiedCoin):
    type: Literal["stratified_random"]


class BlocksCoin(StratifiedCoin):
    type: Literal["blocks"]
    sizes: list[Annotated[StrictInt, Field(ge=2, le=limits.BLOCK_SIZE)]] = Field(
        min_length=1, max_length=20, description="Each new block takes one of these at random."
    )


class DeterministicCoin(Document):
    type: Literal["deterministic"]


class AtkinsonCoin(Document):
    type: Literal["atkinson"]


class BayesCoin(Document):
    type: Literal["bayes"]
    gamma: Number = Field(ge=1e-9, description="Small forces balance; large is close to random.")


class EfronCoin(Document):
    type: Literal["efron"]
    p: CoinBias = 2 / 3


class MinimizationCoin(Document):
    type: Literal["minimization"]
    p: CoinBias = 2 / 3
    weights: dict[Label, Weight] = Field(
        default={},
        max_length=limits.COVARIATES,
        description="By covariate; default 1. A weight of 0 leaves the covariate out.",
    )


class DoublyAdaptiveCoin(Document):
    type: Literal["doubly_adaptive"]
    nu: Number = Field(default=1.0, ge=0, le=1e6)


Target = Annotated[FixedTarget | RankedTarget | LinkTarget, Field(discriminator="type")]
SensitivityCoin = DeterministicCoin | AtkinsonCoin | BayesCoin | EfronCoin
Coin = Annotated[
    SensitivityCoin
    | MinimizationCoin
    | RandomCoin
    | StratifiedRandomCoin
    | DoublyAdaptiveCoin
    | BlocksCoin,
    Field(discriminator="type"),
]


class Rule(Document):
    coin: Coin
    target: Target = FixedTarget(type="fixed")
    run_in: Count | None = Field(
        default=None,
        description="Patients first allocated in equal numbers. Default 0 for a fixed target, "
        "else the first multiple of the number of arms from 9.",
    )
    regularize: Literal["squares", "always", "off"] | None = Field(
        default=None, description="Default `off` for a fixed target, else `squares`."
    )
    information: Literal["planned", "observed"] = Field(
        default="planned", description="Whether earlier cohorts count with recorded visits only."
    )
    cohort_size: Annotated[StrictInt, Field(ge=1, le=1_000)] | None = None
    period_centre: Literal["weighted", "unweighted"] = "weighted"

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        if isinstance(self.coin, BlocksCoin) and self.is_adaptive:
            raise invalid("target", "must be fixed for the blocks coin")
        if self.information == "observed" and self.cohort_size is None:
            raise invalid("cohort_size", "is required with information 'observed'")
        if self.information == "planned" and self.cohort_size is not None:
            raise invalid("cohort_size", "has no effect unless information is 'observed'")
        return self

    @property
    def is_adaptive(self) -> bool:
        """Whether responses steer the target."""
        return not isinstance(self.target, FixedTarget)

    @property
    def is_predictable(self) -> bool:
        """Whether whoever knows the history can, ties apart, tell each next allocation."""
        if isinstance(self.coin, EfronCoin | MinimizationCoin):
            return self.coin.p == 1
        return isinstance(self.coin, DeterministicCoin)

    @property
    def regularization(self) -> str:
        return self.regularize or ("squares" if self.is_adaptive else "off")

    def run_in_length(self, arms: int) -> int:
        if self.run_in is not None:
            return self.run_in
        return arms * math.ceil(9 / arms) if self.is_adaptive else 0
