"""Loss, bias, counts and balance of a live trial, by site and overall, with their course over n."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from app.access.roles import Caller
from app.engine import measures, targets
from app.engine.arrays import Floats
from app.engine.history import History
from app.engine.model import Model
from app.engine.rules import RandomCoin, Rule
from app.engine.single import Randomizer
from app.engine.targets import Shares
from app.reports.balance import balance, standardized_differences
from app.reports.schemas import Point, Report, Summary
from app.storage.store import Store
from app.trials import patients
from app.trials.patients import Patient
from app.trials.unblinding import reading_unblinded


def report(store: Store, caller: Caller, trial_id: str, points: int) -> Report:
    with reading_unblinded(store, caller, trial_id, "report") as trial:
        everyone = patients.counted(trial)
    protocol = trial.protocol
    by_site = defaultdict(list)
    for patient in everyone:
        by_site[patient.site_id].append(patient)
    overall = _Group(trial.model, protocol.rule, everyone)
    pooled_target = overall.target if protocol.history == "pooled" else None
    return Report(
        trial=trial.id,
        status=trial.status,
        rehearsal=protocol.rehearsal,
        overall=overall.summary(points),
        sites={
            site.id: _Group(
                trial.model, site.rule or protocol.rule, by_site[site.id], pooled_target
            ).summary(points)
            for site in protocol.sites
        },
    )


class _Group:
    """Some patients, in order of allocation, judged against the current target of their rule."""

    def __init__(
        self, model: Model, rule: Rule, members: Sequence[Patient], target: Shares | None = None
    ) -> None:
        self._model, self._members = model, members
        # Loss depends on the target and the period centre. The coin's own tallies are not needed.
        self._plain = Rule(coin=RandomCoin(type="random"), period_centre=rule.period_centre)
        aimed = self._plain.model_copy(update={"target": rule.target})
        self._fitted = Randomizer(model, aimed, fit_responses=True)
        self._columns = self._fitted.encode([patient.subject for patient in members])
        self._fitted.history.add_many(*self._columns)
        self.target = target or targets.current(self._fitted.history)
        self._is_drawn = np.array([p.probabilities is not None for p in members], dtype=np.bool_)

    def summary(self, points: int) -> Summary:
        history, arms = self._fitted.history, self._model.design.arms
        x, arm, _, scores = self._columns
        probabilities = self._by_arm([patient.probabilities for patient in self._members])
        aims = self._by_arm([patient.target for patient in self._members])
        bias = measures.bias(probabilities)
        loss = self._loss(history)
        q = measures.nuisance_parameters(history, self.target)
        return Summary(
            n=len(arm),
            responses=int((~np.isnan(scores)).sum()),
            counts=self._counts(history),
            target=dict(zip(arms, self.target.p[:, 0].tolist(), strict=True)),
            loss=loss,
            normalized_loss=None if loss is None else loss / q,
            bias=self._mean(bias),
            realized_bias=self._mean(measures.guess_score(probabilities, arm)),
            random_bias=self._mean(measures.bias(aims)),
            effects=self._fitted.effects(),
            balance=balance(self._model, x, arm),
            course=list(self._course(points, bias)),
        )

    def _course(self, points: int, bias: Floats) -> Iterator[Point]:
        history, total = History(self._model, self._plain, batch=1), len(self._members)
        x, arm, draws, scores = self._columns
        for n in sorted({-(-total * step // points) for step in range(1, points + 1)} - {0}):
            new = slice(history.n, n)
            history.add_many(x[:, new], arm[new], draws[new], scores[:, new])
            yield Point(
                n=n,
                counts=self._counts(history),
                loss=self._loss(history),
                bias=self._mean(bias[:n]),
                standardized_differences=standardized_differences(self._model, x[:, :n], arm[:n]),
            )

    def _by_arm(self, values: list[dict[str, float] | None]) -> Floats:
        """(t, n). An arm that was not drawn has no probabilities, and `_mean` skips it."""
        arms = self._model.design.arms
        return np.array([[each[arm] if each else 0.0 for each in values] for arm in arms])

    def _mean(self, values: Floats) -> float | None:
        drawn = values[self._is_drawn[: len(values)]]
        return float(drawn.mean()) if len(drawn) else None

    def _counts(self, history: History) -> dict[str, int]:
        return dict(zip(self._model.design.arms, map(round, history.counts[:, 0]), strict=True))

    def _loss(self, history: History) -> float | None:
        (loss,) = measures.loss(history, self.target)
        return None if np.isnan(loss) else float(loss)
