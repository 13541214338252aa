"""What a statistician would find on analysing each trial's first n patients."""

from dataclasses import dataclass

import numpy as np
import scipy

from app.engine import measures
from app.engine.allocator import Allocator
from app.engine.arrays import Floats
from app.engine.effects import difference, estimate
from app.engine.history import History
from app.engine.model import Model
from app.protocol.rules import RandomCoin, Rule
from app.simulation.study import Study
from app.simulation.trial_loop import Step
from app.simulation.truth import Truth


@dataclass(frozen=True)
class Tests:
    """Each other arm against the control, (t − 1, B); NaN where there is no test."""

    t: Floats
    rejected: Floats


class Analyst:
    """Fits the analysis model, with every response that the patients so far will ever give.

    Where that is just what the rule knows, it reads the rule's history and keeps none of its own.
    """

    def __init__(self, study: Study, rule: Rule, batch: int) -> None:
        design, truth = study.analysed, study.truth
        is_shared = (
            (design.covariates, design.terms) == (study.covariates, study.terms)
            and not (truth and truth.longest_wait)
            and len(rule.slots(len(study.arms))) == len(study.arms)
        )
        self._is_testing = truth is not None
        self.allocator = Allocator(
            Model(study), rule, batch, fit_responses=self._is_testing and is_shared
        )
        self._history = self.allocator.history
        if not is_shared:
            plain = Rule(coin=RandomCoin(type="random"), period_centre=rule.period_centre)
            self._history = History(Model(design), plain, batch, fit_responses=self._is_testing)
        world = list(study.world.by_name)
        self._rows = [world.index(name) for name in design.by_name]
        self._target, self._truth, self._design = rule.target, truth or Truth(), design
        self._control = study.arms.index(study.control_arm)
        self._failures = np.zeros(batch) if truth and design.outcome.is_binary else None
        self._alpha = study.analysis.alpha
        self._sign = design.outcome.sign
        self._observations = np.zeros(batch, dtype=np.intp)

    def add(self, step: Step) -> None:
        scores = step.scores if self._is_testing else None
        if scores is not None:
            self._observations += (~np.isnan(scores)).sum(axis=0, dtype=np.uint8)
            if self._failures is not None:
                self._failures += scores[0] == min(self._sign, 0)
        if self._history is self.allocator.history:
            return
        x = step.x[self._rows]
        self._history.add_patient(x, step.choice.arm)
        if scores is not None:
            known = np.full_like(scores, np.nan)
            for visit, score in enumerate(scores):
                known[visit] = score
                self._history.add_response(x, step.choice.arm, known, visit)

    @property
    def counts(self) -> Floats:
        """Patients on each arm, (t, B)."""
        return self._history.counts

    def failures(self) -> list[Floats]:
        """Each trial's bad outcomes so far, if the response is binary."""
        return [] if self._failures is None else [self._failures]

    def pair_losses(self) -> dict[tuple[int, int], Floats]:
        return measures.pair_losses(self._history)

    def loss(self) -> tuple[Floats, int]:
        """Each trial's loss against the target under the true effects, and q."""
        shares = self._truth.target(self._target, self._design, self._history.n)
        q = measures.nuisance_parameters(self._history, shares)
        return measures.loss(self._history, shares), q

    def tests(self) -> Tests | None:
        """t = (α̂_j − α̂_control)/se by generalized least squares, with σ² from the residuals."""
        fit = self._history.responses
        if fit is None or not self._is_testing:
            return None
        fit = fit.without_collinear()
        arms, control = len(fit.counts), self._control
        others = [j for j in range(arms) if j != control]
        effects, design = estimate(fit, [control, *others]), fit.leading(len(fit.pivots) - 1)
        rank = (design.counts > 0).sum(axis=0) + (design.pivots > 0).sum(axis=0)
        freedom, residual = self._observations - rank, fit.pivots[-1]
        has_test = effects.estimable & (freedom > 0) & (residual > 0)
        distinct, which = np.unique(np.maximum(freedom, 1), return_inverse=True)
        variances = np.array(
            [a.dot(design.solve(a)) for a in (difference(arms, j, control) for j in others)]
        )
        squared_errors = np.where(has_test, variances * residual / distinct[which], np.nan)
        t = self._sign * effects.values[1:] / np.sqrt(squared_errors)
        critical = -scipy.special.stdtrit(distinct, self._alpha / 2)[which]
        return Tests(t, np.where(has_test, np.abs(t) > critical, np.nan))
