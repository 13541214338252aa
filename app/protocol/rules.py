"""The settings of a rule: a target, a coin, and what comes before the coin.

The formulas are in `app.engine.targets` and `app.engine.coins`.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    StrictFloat,
    StrictInt,
    model_serializer,
    model_validator,
)

from app.protocol import limits
from app.protocol.fields import Count, Document, Flag, Label, Number, invalid, optional, required
from app.protocol.messages import worded

Share = Annotated[StrictFloat, Field(ge=0, le=1)]
Weight = Annotated[StrictFloat, Field(ge=0, le=1e6)]
CoinBias = Annotated[StrictFloat, Field(ge=0.5, le=1)]

# The settings that a design study compares, and that the set-up's fields.yaml offers.
USUAL_CHANCE, USUAL_LIMIT, USUAL_GAMMA = 0.8, 3, 0.03


class FixedTarget(Document):
    type: Literal["fixed"]
    ratio: list[Annotated[StrictFloat, Field(ge=1e-6, le=1e6)]] | None = Field(
        default=None, max_length=limits.ARMS, description="In the order of the arms; default equal."
    )
    keep_ratio: Flag = optional(False, "Give every patient the ratio's chances on average.")

    def shares(self, arms: int) -> list[float]:
        ratio = [1.0] * arms if self.ratio is None else self.ratio
        return [part / math.fsum(ratio) for part in ratio]

    @property
    def is_equal(self) -> bool:
        return len(set(self.ratio or [1])) == 1

    def whole_ratio(self, arms: int) -> list[int] | None:
        """The ratio in its smallest whole numbers; None if they would sum to too many slots."""
        shares = self.shares(arms)
        parts = [Fraction(share).limit_denominator(limits.SLOTS) for share in shares]
        total = math.lcm(*(part.denominator for part in parts))
        is_exact = all(math.isclose(a, b) for a, b in zip(parts, shares, strict=True))
        return [int(part * total) for part in parts] if is_exact and total <= limits.SLOTS else None

    def usual_block_sizes(self, arms: int) -> list[int]:
        """Two small multiples of the ratio's sum, or of the arms if the ratio is not whole."""
        unit = sum(self.whole_ratio(arms) or [arms])
        return [2 * unit, 3 * unit] if unit < 4 else [unit, 2 * unit]


class AdaptiveTarget(Document):
    floor: Annotated[StrictFloat, Field(gt=0, le=0.5)] | None = optional(
        None, "The least share that any arm is given."
    )
    update_every: Annotated[StrictInt, Field(ge=1, le=limits.COUNT)] | None = optional(
        None, "The target is worked out once for so many patients; by default, for each."
    )


class RankedTarget(AdaptiveTarget):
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


class LinkTarget(AdaptiveTarget):
    type: Literal["link"]
    scale: Number = Field(ge=1e-12, description="T, in the units of the (transformed) response.")


class RsihrTarget(AdaptiveTarget):
    """For a binary response: the fewest failures for the precision."""

    type: Literal["rsihr"]


class ThompsonTarget(AdaptiveTarget):
    """By each arm's posterior chance of being best."""

    type: Literal["thompson"]
    power: Annotated[StrictFloat, Field(ge=0, le=10)] = Field(
        default=0.5, description="Of that chance. 0 gives equal shares, and more is bolder."
    )
    control_share: Annotated[StrictFloat, Field(gt=0, lt=1)] | None = optional(
        None, "The control's fixed share. The other arms share the rest, with any floor."
    )


class NeymanTarget(AdaptiveTarget):
    """By each arm's standard deviation: the most precision for the patients."""

    type: Literal["neyman"]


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


class BigStickCoin(StratifiedCoin):
    type: Literal["big_stick"]
    limit: StrictInt = Field(ge=1, le=1_000, description="The most that one arm may lead by.")


class DeterministicCoin(Document):
    type: Literal["deterministic"]


class AtkinsonCoin(Document):
    type: Literal["atkinson"]
    power: Annotated[StrictFloat, Field(ge=0, le=100)] | None = optional(
        None, "More balances harder. Default 1 or, with keep_ratio, (slots − 1)/(arms − 1)."
    )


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
    chance: Annotated[StrictFloat, Field(gt=0, le=1)] | None = optional(
        None, "In place of p: the probability of one arm that leaves the least imbalance."
    )

    @model_validator(mode="after")
    def _check_one_strength(self) -> Self:
        if self.chance is not None and "p" in self.model_fields_set:
            raise invalid("chance", "takes the place of p; give only one of them")
        return self

    @model_serializer(mode="wrap")
    def _without_unused_p(self, serialize: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        # A return type would replace the fields in the schema.
        fields: dict[str, Any] = serialize(self)
        return {name: value for name, value in fields.items() if name != "p" or not self.chance}


class DoublyAdaptiveCoin(Document):
    type: Literal["doubly_adaptive"]
    nu: Number = Field(default=1.0, ge=0, le=1e6)


class TrackingCoin(Document):
    type: Literal["tracking"]
    strength: Annotated[StrictFloat, Field(gt=0, le=100)] = Field(
        default=2.0, description="Each pair's loss tends to that of random over 1 + 2·strength."
    )


Target = Annotated[
    FixedTarget | RankedTarget | LinkTarget | RsihrTarget | ThompsonTarget | NeymanTarget,
    Field(discriminator="type"),
]
SensitivityCoin = DeterministicCoin | AtkinsonCoin | BayesCoin | EfronCoin
Coin = Annotated[
    SensitivityCoin
    | MinimizationCoin
    | RandomCoin
    | StratifiedRandomCoin
    | DoublyAdaptiveCoin
    | BlocksCoin
    | BigStickCoin
    | TrackingCoin,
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
        default=None,
        description="Default `off` for a fixed target or the tracking coin, else `squares`.",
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
        if self.information == "observed" and isinstance(self.coin, TrackingCoin):
            raise invalid("information", "must be planned for the tracking coin")
        if self.information == "observed" and self.cohort_size is None:
            raise required("cohort_size", "is required with information 'observed'")
        if self.information == "planned" and self.cohort_size is not None:
            raise invalid("cohort_size", "has no effect unless information is 'observed'")
        if self.keeps_ratio and self.regularization != "off":
            raise invalid("regularize", worded("must be off <with keep_ratio|to keep the ratio>"))
        if self.keeps_ratio and self.cohort_size:
            message = worded("must be <'planned' with keep_ratio|planned to keep the ratio>")
            raise invalid("information", message)
        needs_equal = isinstance(self.coin, BigStickCoin) or getattr(self.coin, "chance", None)
        if needs_equal and not (self.is_equal or self.keeps_ratio):
            is_big_stick = isinstance(self.coin, BigStickCoin)
            what = worded("<big_stick|the big stick>") if is_big_stick else "a chance"
            template = (
                "must be a fixed, equal ratio, or <have keep_ratio|one that is kept>, for {what}"
            )
            raise invalid("target", worded(template, what=what))
        return self

    @property
    def is_equal(self) -> bool:
        return isinstance(self.target, FixedTarget) and self.target.is_equal

    @property
    def keeps_ratio(self) -> bool:
        return isinstance(self.target, FixedTarget) and self.target.keep_ratio

    @property
    def needs_only_counts(self) -> bool:
        """Whether it allocates without the linear model of the covariates."""
        has_model = isinstance(self.coin, SensitivityCoin | TrackingCoin)
        return not (has_model or self.is_adaptive or self.cohort_size)

    @property
    def update_every(self) -> int | None:
        return None if isinstance(self.target, FixedTarget) else self.target.update_every

    @property
    def remembers_targets(self) -> bool:
        """Whether it looks back at the targets under which earlier patients were drawn."""
        return self.is_adaptive and bool(self.update_every or isinstance(self.coin, TrackingCoin))

    @property
    def is_cyclic(self) -> bool:
        """Whether how easily a patient's arm is guessed swings with their place in the order."""
        return isinstance(self.coin, BlocksCoin | BigStickCoin)

    @property
    def is_ratio_kept_by_coin(self) -> bool:
        """Whether the coin gives each patient the target's chances on average, by itself."""
        return isinstance(self.coin, RandomCoin | StratifiedRandomCoin | BlocksCoin | TrackingCoin)

    def slots(self, arms: int) -> list[int]:
        """The arm that owns each slot. The run-in and the coin treat slots as equal arms."""
        if (
            not isinstance(self.target, FixedTarget)
            or not self.keeps_ratio
            or self.is_ratio_kept_by_coin
        ):
            return list(range(arms))
        ratio = self.target.whole_ratio(arms)
        assert ratio is not None
        return [arm for arm, count in enumerate(ratio) for _ in range(count)]

    def among(self, places: Sequence[int], arms: int) -> Self:
        """For some of the arms. Each keeps its part of the ratio, of a block and of the run-in."""
        target, coin, run_in = self.target, self.coin, self.run_in
        owners = self.slots(arms)
        left = sum(arm in places for arm in owners)
        if run_in:
            run_in = run_in // len(owners) * left
        if isinstance(coin, MinimizationCoin) and coin.chance:  # The same odds against any other
            others = (1 - coin.chance) * (left - 1) / (len(owners) - 1)
            coin = coin.model_copy(update={"chance": coin.chance / (coin.chance + others)})
        if isinstance(target, FixedTarget) and isinstance(coin, BlocksCoin):
            share = math.fsum(target.shares(arms)[j] for j in places)
            coin = coin.model_copy(update={"sizes": [round(size * share) for size in coin.sizes]})
        if isinstance(target, FixedTarget) and target.ratio:
            target = target.model_copy(update={"ratio": [target.ratio[j] for j in places]})
        return self.model_copy(update={"target": target, "coin": coin, "run_in": run_in})

    @property
    def needs_event_format_3(self) -> bool:
        is_later = isinstance(self.target, ThompsonTarget | NeymanTarget) or self.update_every
        return bool(is_later or isinstance(self.coin, TrackingCoin))

    @property
    def needs_engine_2(self) -> bool:
        later = [(self.target, "keep_ratio"), (self.target, "floor"), (self.coin, "chance")]
        return (
            any(getattr(part, name, None) for part, name in later)
            or getattr(self.coin, "power", None) is not None
            or isinstance(self.coin, BigStickCoin)
            or isinstance(self.target, RsihrTarget)
            or self.needs_event_format_3
        )

    @property
    def is_adaptive(self) -> bool:
        """Whether responses steer the target."""
        return not isinstance(self.target, FixedTarget)

    @property
    def is_predictable(self) -> bool:
        """Whether whoever knows the history can, ties apart, tell each next allocation."""
        if isinstance(self.coin, EfronCoin | MinimizationCoin):
            return self.coin.p == 1 or getattr(self.coin, "chance", None) == 1
        return isinstance(self.coin, DeterministicCoin)

    @property
    def regularization(self) -> str:
        can_starve = self.is_adaptive and not isinstance(self.coin, TrackingCoin)
        return self.regularize or ("squares" if can_starve else "off")

    def run_in_length(self, arms: int) -> int:
        if self.run_in is not None:
            return self.run_in
        return arms * math.ceil(9 / arms) if self.is_adaptive else 0
