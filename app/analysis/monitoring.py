"""Loss, bias, counts and balance of a trial, by site and overall, with their course over n."""

import typing
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from app.analysis.balance import balance, standardized_differences
from app.analysis.monitoring_results import Point, Report, Summary
from app.engine import measures, targets
from app.engine.arrays import Floats
from app.engine.effects import estimate
from app.engine.history import History
from app.engine.model import Model
from app.engine.randomizer import Randomizer, Subject
from app.engine.targets import Shares
from app.protocol.protocol import Protocol
from app.protocol.rules import RandomCoin, Rule
from app.protocol.status import Status


class Member(typing.Protocol):
    """A patient in the design, from the current tables or from the log."""

    @property
    def site_id(self) -> str: ...
    @property
    def subject(self) -> Subject: ...
    @property
    def target(self) -> Mapping[str, float] | None: ...
    @property
    def probabilities(self) -> Mapping[str, float] | None: ...


class Group:
    """Some patients, in order of allocation, judged against the current target of their rule."""

    def __init__(
        self, model: Model, rule: Rule, members: Sequence[Member], target: Shares | None = None
    ) -> None:
        self._model, self.members = model, members
        # Loss depends on the target and the period centre. The coin's own tallies are not needed.
        self.plain_rule = Rule(coin=RandomCoin(type="random"), period_centre=rule.period_centre)
        aimed = self.plain_rule.model_copy(update={"target": rule.target})
        self._fitted = Randomizer(model, aimed, fit_responses=True)
        columns = self._fitted.encode([member.subject for member in members])
        self.x, self.arm, self._draws, self._scores = columns
        self._fitted.history.add_many(*columns)
        self.target = target or targets.current(self._fitted.history)
        self.aims = self._by_arm([member.target for member in members])
        self._is_drawn = np.array([m.probabilities is not None for m in members], dtype=np.bool_)

    @property
    def effects(self) -> Floats:
        """α̂ − α̂₁ on the scale of the scores, (t,); zeros until estimable."""
        assert self._fitted.history.responses is not None
        return estimate(self._fitted.history.responses).values[:, 0]

    def checkpoints(self, points: int) -> list[int]:
        """At most `points` evenly spread values of n, ending with the last."""
        total = len(self.members)
        return sorted({-(-total * step // points) for step in range(1, points + 1)} - {0})

    def summary(self, points: int) -> Summary:
        history, arms = self._fitted.history, self._model.design.arms
        probabilities = self._by_arm([member.probabilities for member in self.members])
        bias = measures.bias(probabilities)
        loss = self._loss(history)
        q = measures.nuisance_parameters(history, self.target)
        return Summary(
            n=len(self.arm),
            responses=int((~np.isnan(self._scores)).sum()),
            counts=self._counts(history),
            target=dict(zip(arms, self.target.p[:, 0].tolist(), strict=True)),
            loss=loss,
            normalized_loss=None if loss is None else loss / q,
            bias=self._mean(bias),
            realized_bias=self._mean(measures.guess_score(probabilities, self.arm)),
            random_bias=self._mean(measures.bias(self.aims)),
            effects=self._fitted.effects(),
            balance=balance(self._model, self.x, self.arm),
            course=list(self._course(points, bias)),
        )

    def _course(self, points: int, bias: Floats) -> Iterator[Point]:
        history, x, arm = History(self._model, self.plain_rule, batch=1), self.x, self.arm
        for n in self.checkpoints(points):
            new = slice(history.n, n)
            history.add_many(x[:, new], arm[new], self._draws[new], self._scores[:, new])
            yield Point(
                n=n,
                counts=self._counts(history),
                loss=self._loss(history),
                bias=self._mean(bias[:n]),
                standardized_differences=standardized_differences(self._model, x[:, :n], arm[:n]),
            )

    def _by_arm(self, values: list[Mapping[str, float] | None]) -> Floats:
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


class Groups:
    """A trial's patients, all together and site by site."""

    def __init__(self, protocol: Protocol, model: Model, members: Sequence[Member]) -> None:
        self._protocol = protocol
        by_site = defaultdict(list)
        for member in members:
            by_site[member.site_id].append(member)
        self.overall = Group(model, protocol.rule, members)
        shared = self.overall.target if protocol.history == "pooled" else None
        self.sites = {
            site.id: Group(model, site.rule or protocol.rule, by_site[site.id], shared)
            for site in protocol.sites
        }

    def report(self, status: str, points: int) -> Report:
        return Report(
            trial=self._protocol.id,
            status=Status(status),
            rehearsal=self._protocol.rehearsal,
            overall=self.overall.summary(points),
            sites={site: group.summary(points) for site, group in self.sites.items()},
        )
