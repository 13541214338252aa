"""The model that simulated responses come from, and when a rule gets to see them.

    y = arm effect + covariate effects + period effect + error,    errors ~ N(0, sd² V)

y is the response after the design's transform, in its own direction: where lower is better, the
best arm has the lowest effect. A binary response has the same sum, with no error, as its log odds.
"""

from collections.abc import Callable, Iterator
from typing import Annotated

import numpy as np
import scipy
from pydantic import BeforeValidator, Field, StrictFloat

from app.engine import best_arm, targets
from app.engine.arrays import Floats, Ints
from app.engine.targets import Effects, Shares
from app.protocol import limits as protocol_limits
from app.protocol import rules
from app.protocol.design import Design
from app.protocol.fields import Document, InvalidInput, Label, Mistake, Number, optional
from app.protocol.rules import Target
from app.protocol.variables import Categorical, Correlation, Response
from app.simulation import limits

# The scores, (h, B), that a patient would have on the arms given, (B,); NaN for a missed visit.
Respond = Callable[[Ints], Floats]

_ONE_OR_MANY = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])


class Truth(Document):
    arm_effects: list[Number] | None = Field(
        default=None, max_length=protocol_limits.ARMS, description="In the order of the arms."
    )
    risks: list[Annotated[StrictFloat, Field(gt=0, lt=1)]] | None = optional(
        None,
        "For a binary response: each arm's chance of the second level.",
        max_length=protocol_limits.ARMS,
    )
    drift: Number = optional(0.0, "How far responses rise from the first patient to the last.")
    covariate_effects: dict[Label, Annotated[list[Number], _ONE_OR_MANY]] = Field(
        default={},
        max_length=protocol_limits.COVARIATES,
        description="By name: a slope, or an effect for each level.",
    )
    period_effects: list[Number] | None = Field(
        default=None, max_length=protocol_limits.VISITS, description="In the order of the visits."
    )
    sd: Number = Field(default=1.0, ge=1e-12, description="Of the error at each visit.")
    arm_sds: list[Annotated[Number, Field(ge=1e-12)]] | None = optional(
        None, "In place of `sd`, if the arms differ in it.", max_length=protocol_limits.ARMS
    )
    correlation: Correlation | None = Field(
        default=None, description="Of a patient's errors; default what the design assumes."
    )
    cohort_size: limits.CohortSize = 1
    delay: Annotated[list[limits.Delay], _ONE_OR_MANY] = Field(
        default=[0],
        max_length=protocol_limits.VISITS,
        description="How many later cohorts are allocated without the response; one, or by visit.",
    )
    dropout: Annotated[StrictFloat, Field(ge=0, lt=1)] = Field(
        default=0.0, description="The chance, before each visit, of leaving for good."
    )

    def mistakes(self, design: Design) -> Iterator[Mistake]:
        arms, visits = len(design.arms), len(design.outcome.visits) or 1
        each_visit = f"one number for each of the response's {visits} visits"
        if self.arm_effects is not None and len(self.arm_effects) != arms:
            yield Mistake("arm_effects", f"must have one number for each of the {arms} arms")
        if self.arm_sds is not None and len(self.arm_sds) != arms:
            yield Mistake("arm_sds", f"must have one number for each of the {arms} arms")
        if self.arm_sds is not None and (design.outcome.is_binary or self.sd != 1):
            yield Mistake("arm_sds", "takes the place of sd, for a continuous response")
        if design.outcome.is_binary:
            if len(self.risks or [0.5] * arms) != arms:
                yield Mistake("risks", f"must have one number for each of the {arms} arms")
            if self.arm_effects is not None:
                yield Mistake("arm_effects", "must be left out of a binary response; give risks")
        elif self.risks is not None:
            yield Mistake("risks", "needs a binary response; give arm_effects")
        if self.period_effects is not None and len(self.period_effects) != visits:
            yield Mistake("period_effects", f"must have {each_visit}")
        if len(self.delay) not in (1, visits):
            yield Mistake("delay", f"must be one number, or have {each_visit}")
        for name, effects in self.covariate_effects.items():
            covariate, field = design.by_name.get(name), f"covariate_effects.{name}"
            if covariate is None:
                yield Mistake("covariate_effects", f"'{name}' is not a covariate")
            elif isinstance(covariate, Categorical):
                if len(effects) != (levels := len(covariate.levels)):
                    yield Mistake(field, f"must have one number for each of the {levels} levels")
            elif len(effects) != 1:
                yield Mistake(field, "must be one number, the slope")
        if self.correlation and visits < 2:
            yield Mistake("correlation", "needs a response with two or more visits")
        elif self.correlation:
            try:
                self.correlation.covariance(visits)
            except InvalidInput as error:
                yield from error.mistakes

    @property
    def longest_wait(self) -> int:
        """The most patients who can be allocated while a response is outstanding."""
        return (max(self.delay) + 1) * self.cohort_size - 1

    def known_after(self, patient: int, visits: int) -> list[int]:
        """How many patients are allocated before each visit of `patient`, from 0, is known."""
        waits = self.delay * visits if len(self.delay) == 1 else self.delay
        return [(patient // self.cohort_size + 1 + wait) * self.cohort_size for wait in waits]

    def effects(self, design: Design) -> Effects:
        """The true arm effects, as a target would get them from perfect estimates."""
        means = self.risks or self.arm_effects or [0.0] * len(design.arms)
        scores = design.outcome.sign * np.array(means)[:, None]
        return Effects(scores - scores[0], np.ones(1, dtype=np.bool_), np.abs(scores).max(axis=0))

    def error_sd(self, response: Response) -> float:
        """At the primary visit, or else the last. It is `sd` unless V holds covariances."""
        sd = float(np.sqrt(np.mean(np.square(self.arm_sds or self.sd))))
        if not (correlation := self.correlation or response.correlation):
            return sd
        visits = response.visits
        j = visits.index(response.primary_visit or visits[-1])
        return sd * float(np.sqrt(correlation.covariance(len(visits))[j, j]))

    def arm_risks(self, design: Design) -> Floats:
        return np.array(self.risks or [0.5] * len(design.arms))

    def target(self, target: Target, design: Design, n: int) -> Shares:
        """What the target would be after n patients, given perfect estimates from equal arms."""
        arms, is_binary = len(design.arms), design.outcome.is_binary
        risks = self.arm_risks(design)[:, None]
        rates = 1 - risks if design.outcome.better == "lower" else risks  # Of success
        match target:
            case rules.FixedTarget():
                return targets.fixed(target, arms)
            case rules.RankedTarget():
                return targets.ranked(target, self.effects(design), n)
            case rules.LinkTarget():
                return targets.link(target, self.effects(design))
            case rules.RsihrTarget():
                return targets.rsihr(target, rates)
            case rules.NeymanTarget():
                sds = np.array(self.arm_sds or [self.sd] * arms)[:, None]
                return targets.neyman(target, np.sqrt(risks * (1 - risks)) if is_binary else sds)
            case rules.ThompsonTarget():
                if is_binary:
                    chances = best_arm.of_rates(rates * n / arms, (1 - rates) * n / arms)
                else:
                    error = self.error_sd(design.outcome) * np.sqrt(arms / n)
                    means = self.effects(design).values
                    chances = best_arm.of_means(means, np.full_like(means, error))
                is_control = np.array(design.arms) == design.control_arm
                return targets.thompson(target, chances, is_control)


class ResponseSampler:
    """Draws responses. The errors do not depend on the arm, so all rules can share them."""

    def __init__(
        self, truth: Truth, design: Design, rng: np.random.Generator, sample: Callable[[], Floats]
    ) -> None:
        """`sample` gives many patients, (k, m), like those to come."""
        sign, covariance = design.outcome.sign, design.outcome.covariance()
        if truth.correlation:
            covariance = truth.correlation.covariance(len(covariance))
        self._rng, self._dropout = rng, truth.dropout
        self._root = truth.sd * np.linalg.cholesky(covariance)
        self._sds = None if truth.arm_sds is None else np.array(truth.arm_sds)
        self._arms = truth.effects(design).values[:, 0]
        self._periods = sign * np.array(truth.period_effects or [0.0] * len(covariance))[:, None]
        self._covariates = [
            (i, sign * np.array(truth.covariate_effects[covariate.name]))
            for i, covariate in enumerate(design.covariates)
            if covariate.name in truth.covariate_effects
        ]
        self._sign, self._drift = sign, sign * truth.drift
        self._log_odds: Floats | None = None
        if design.outcome.is_binary:
            offsets = sign * self._explained(sample()) if self._covariates else np.zeros(1)
            self._log_odds = np.array([_intercept(r, offsets) for r in truth.arm_risks(design)])

    def of(self, x: Floats, progress: float | Floats) -> Respond:
        """How the patients x, (k, B), will respond. `progress` runs from −½ to ½ over the trial."""
        if self._log_odds is not None:
            return self._binary(x, progress, self._log_odds)
        scores = self._rng.standard_normal((len(self._root), x.shape[1]))
        scores = self._root * scores if len(scores) == 1 else self._root @ scores
        errors, sds = scores.copy() if self._sds is not None else scores, self._sds
        scores += self._periods + self._drift * progress
        if self._covariates:
            scores += self._explained(x)
        self._drop_out(scores)
        if sds is not None:
            return lambda arm: scores + self._arms.take(arm) + errors * (sds.take(arm) - 1)
        return lambda arm: scores + self._arms.take(arm)

    def _binary(self, x: Floats, progress: float | Floats, log_odds: Floats) -> Respond:
        """The second level comes if a logistic error falls below the patient's log odds."""
        errors = self._rng.logistic(size=(1, x.shape[1]))
        errors -= self._sign * (self._explained(x) + self._drift * progress)
        unit = np.full_like(errors, self._sign)
        self._drop_out(unit)
        return lambda arm: unit * (errors < log_odds.take(arm))

    def _explained(self, x: Floats) -> Floats:
        total = np.zeros(x.shape[1])
        for i, effects in self._covariates:
            total += effects * x[i] if len(effects) == 1 else effects[x[i].astype(np.intp)]
        return total

    def _drop_out(self, scores: Floats) -> None:
        if self._dropout:
            staying = (1 - self._dropout) ** np.arange(1, len(scores) + 1)[:, None]
            scores[self._rng.random(scores.shape[1]) >= staying] = np.nan


def _intercept(risk: float, offsets: Floats) -> float:
    """The log odds at which the mean risk of patients with these offsets is `risk`."""
    from scipy.optimize import brentq  # Slow to load, and seldom needed.

    def excess(log_odds: float) -> float:
        return float(scipy.special.expit(log_odds + offsets).mean() - risk)

    centre = scipy.special.logit(risk)
    return float(brentq(excess, centre - offsets.max() - 1, centre - offsets.min() + 1))
