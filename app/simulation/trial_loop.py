"""The trial loop: a batch of trials takes patients one at a time, as the live service does.

`AnalysedTrials` adds what a statistician would find on analysing each trial's first n patients.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from app.engine import measures
from app.engine.allocator import Allocator, Choice, Patients
from app.engine.arrays import Floats, count_true
from app.engine.history import History
from app.engine.model import Model
from app.engine.targets import difference, estimate
from app.protocol.rules import RandomCoin, Rule, SensitivityCoin
from app.simulation.results import Histogram, Measurements, Moments
from app.simulation.study import Study
from app.simulation.truth import Respond, Truth

_mean = partial(Moments.of, with_sd_se=False)


@dataclass(frozen=True)
class Arrival:
    """The next patient of each trial."""

    x: Floats  # (k, B): the design's covariates, then any that the rule does not see
    draw: Floats  # (B,)
    respond: Respond | None = None
    # For each visit, how many patients are allocated before the rule knows it; None for never.
    known_after: Sequence[int | None] = ()
    unavailable: int = 0  # The arms that they cannot have, as `Model.bits`


class TrialLoop:
    def __init__(self, allocator: Allocator) -> None:
        self.allocator, self._enrolled = allocator, 0
        # By the number of patients after which they are known
        self._awaited: defaultdict[int, list[Callable[[], None]]] = defaultdict(list)

    def enrol(self, arrival: Arrival) -> tuple[Choice, Floats | None]:
        """Allocate the arrival, and add to the history the patient and the responses then due.

        Gives the choice, and all the scores that the patient will ever give, (h, B).
        """
        allocator, position = self.allocator, self._enrolled
        x = arrival.x[: len(allocator.model.position)]
        choice = allocator.choose(x, arrival.draw, arrival.unavailable)
        patient = Patients.drawn(x, arrival.draw, choice, arrival.unavailable)
        allocator.add_patient(patient)
        self._enrolled += 1
        scores = arrival.respond(choice.arm) if arrival.respond else None
        if scores is not None and allocator.needs_responses:
            patient = patient._replace(scores=np.full_like(scores, np.nan))

            def report(visit: int) -> None:
                patient.scores[visit] = scores[visit]
                is_current = position >= self._enrolled - allocator.history.cohort_so_far
                allocator.add_response(patient, allocator.model.visit_names[visit], is_current)

            for visit, after in enumerate(arrival.known_after):
                if after is not None:
                    self._awaited[max(after, self._enrolled)].append(partial(report, visit))
        for due in self._awaited.pop(self._enrolled, ()):
            due()
        return choice, scores


class AnalysedTrials(TrialLoop):
    """Also fits the analysis model, with every response that the patients so far will ever give.

    Where that is just what the rule knows, it reads the rule's history and keeps none of its own.
    """

    def __init__(self, study: Study, rule: Rule, batch: int, *, with_tests: bool) -> None:
        design, truth = study.analysed, study.truth
        if not isinstance(rule.coin, SensitivityCoin):  # No other reads the observed information.
            rule = rule.model_copy(update={"information": "planned", "cohort_size": None})
        is_alike = (design.covariates, design.terms) == (study.covariates, study.terms)
        is_alike &= len(rule.slots(len(study.arms))) == len(study.arms)
        self._is_testing = with_tests and truth is not None
        fits = self._is_testing and is_alike and not (truth and truth.longest_wait)
        super().__init__(
            Allocator(Model(study), rule, batch, fit_responses=fits, capacity=study.patients)
        )
        plain = Rule(coin=RandomCoin(type="random"), period_centre=rule.period_centre)
        own = partial(History, Model(design), plain, batch)
        # The first has the patients, for the loss, and the second the responses, for the tests.
        self._history = self._fitted = self.allocator.history if is_alike else own()
        if self._is_testing and not fits:
            self._fitted = own(fit_responses=True)
            self._fitted.origin = self._history.origin
        world = list(study.world.by_name)
        self._rows = [world.index(name) for name in design.by_name]
        self._target, self._truth, self._design = rule.target, truth or Truth(), design
        self._control = study.arms.index(study.control_arm)
        self._failures = np.zeros(batch) if truth and design.outcome.is_binary else None
        self._guessed = np.zeros(batch) if rule.is_cyclic else None  # Summed predictability
        self._alpha = study.analysis.alpha
        self._sign = design.outcome.sign
        self._observations = np.zeros(batch, dtype=np.intp)

    def enrol(self, arrival: Arrival) -> tuple[Choice, Floats | None]:
        choice, scores = super().enrol(arrival)
        if self._guessed is not None:
            self._guessed += measures.predictability(choice.probabilities, choice.target)
        if scores is not None:
            self._observations += count_true(~np.isnan(scores))
            if self._failures is not None:
                self._failures += scores[0] == min(self._sign, 0)
        if self._history is not self.allocator.history:
            self._history.add_patient(arrival.x[self._rows], choice.arm)
        if self._fitted is not self._history and scores is not None:
            x, known = arrival.x[self._rows], np.full_like(scores, np.nan)
            for visit, score in enumerate(scores):
                known[visit] = score
                self._fitted.add_response(x, choice.arm, known, visit)
        return choice, scores

    def measure(self, last: Choice) -> Measurements:
        """After the patient who got the `last` choice. Loss is against the true effects' target."""
        history, n, (t, rejected) = self._history, self._history.n, self._tests()
        shares = self._truth.target(self._target, self._design, n)
        loss = measures.loss(history, shares)
        return Measurements(
            q=measures.nuisance_parameters(history, shares),
            loss=_mean(loss),
            losses=Histogram.of(loss),
            bias=_mean(measures.bias(last.probabilities)),
            predictability=_mean(measures.predictability(last.probabilities, last.target)),
            mean_predictability=None if self._guessed is None else _mean(self._guessed / n),
            failures=None if self._failures is None else _mean(self._failures),
            pair_losses=[_mean(each) for each in measures.pair_losses(history).values()],
            shares=[Moments.of(counts / n) for counts in history.counts],
            t=[_mean(row) for row in t],
            rejected=[_mean(row) for row in rejected],
        )

    def _tests(self) -> tuple[Floats, Floats]:
        """Each other arm's t against the control, and whether it rejects, (t − 1, B); else NaN.

        t = (α̂_j − α̂_control)/se by generalized least squares, with σ² from the residuals.
        """
        fit = self._fitted.responses
        if fit is None or not self._is_testing:
            return np.empty(0), np.empty(0)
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
        return t, np.where(has_test, np.abs(t) > critical, np.nan)
