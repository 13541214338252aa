"""Loss, bias, counts and balance of a trial, by site and overall, with their course over n."""

import typing
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from app.analysis.balance import balance, standardized_differences
from app.analysis.monitoring_results import (
    NEAR_CERTAIN,
    PairLoss,
    Point,
    Report,
    StageSummary,
    Summary,
)
from app.engine import measures, targets
from app.engine.arrays import Bools, Floats, Ints
from app.engine.effects import Effects, estimate
from app.engine.history import History
from app.engine.model import Model
from app.engine.randomizer import Subject, encode
from app.engine.targets import Shares
from app.protocol.protocol import Protocol
from app.protocol.rules import RandomCoin, Rule
from app.protocol.stages import Stage, Stages, TrialStages
from app.protocol.status import Status

_LONG_RUN = 8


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


@dataclass(frozen=True)
class StagePart:
    """One stage of a group: its open arms, by their places among all, and its target now."""

    first_version: int
    arms: list[int]
    target: Shares

    def among_open(self, arm: Ints) -> Ints:
        return np.searchsorted(self.arms, arm)


class Group:
    """Some patients, in order of allocation. Each stage is judged against its current target."""

    def __init__(
        self,
        model: Model,
        rule: Rule,
        stages: Stages,
        members: Sequence[Member],
        parts: list[StagePart] | None = None,
    ) -> None:
        self._model, self.members = model, members
        # Loss depends on the target and the period centre. The coin's own tallies are not needed.
        self._plain_rule = Rule(coin=RandomCoin(type="random"), period_centre=rule.period_centre)
        self.patients = patients = encode(model, [member.subject for member in members], stages)
        self._fitted = History(
            model.with_stages(stages.count), self._plain_rule, 1, fit_responses=True
        )
        self._fitted.add_many(
            np.vstack([patients.x, patients.stage]), patients.arm, patients.scores
        )
        latest = stages.stages[-1].first_version if stages.stages else 1
        now = Stage(first_version=latest, arms=model.design.open_arms, target=rule.target)
        self.parts = parts or [self._part(stage) for stage in (*stages.stages[:-1], now)]
        self.aims = self._by_arm([member.target for member in members])
        self._probabilities = self._by_arm([member.probabilities for member in members])
        self._is_drawn = ~np.isnan(patients.draw)

    @property
    def effects(self) -> Effects:
        """α̂ − α̂₁ on the scale of the scores; zeros until estimable."""
        assert self._fitted.responses is not None
        return estimate(self._fitted.responses)

    def empty_histories(self, batch: int) -> list[History]:
        """One for each stage."""
        models = (self._model.with_arms(len(part.arms)) for part in self.parts)
        return [History(model, self._plain_rule, batch) for model in models]

    def checkpoints(self, points: int) -> list[int]:
        """At most `points` evenly spread values of n, ending with the last."""
        total = len(self.members)
        return sorted({-(-total * step // points) for step in range(1, points + 1)} - {0})

    def summary(self, points: int) -> Summary:
        patients, arms, probabilities = self.patients, self._model.design.arms, self._probabilities
        bias, histories = measures.bias(probabilities), self.empty_histories(1)
        course = list(self._course(histories, points, bias))
        stages = [self._stage(i, history) for i, history in enumerate(histories)]
        now, q = stages[-1], measures.nuisance_parameters(histories[-1], self.parts[-1].target)
        return Summary(
            n=len(patients.arm),
            responses=int((~np.isnan(patients.scores)).sum()),
            counts=self._counts(patients.arm),
            target=dict.fromkeys(arms, 0.0) | now.target,
            loss=now.loss,
            normalized_loss=None if now.loss is None else now.loss / q,
            pair_loss=now.pair_loss,
            bias=self._mean(bias),
            predictability=self._mean(measures.predictability(probabilities, self.aims)),
            realized_bias=self._mean(measures.guess_score(probabilities, patients.arm)),
            random_bias=self._mean(measures.bias(self.aims)),
            near_certain_run=_longest_run(
                probabilities[:, self._is_drawn].max(axis=0) >= NEAR_CERTAIN
            ),
            effects=self._named_effects(),
            balance=balance(self._model, patients.x, patients.arm),
            course=course,
            stages=stages if len(stages) > 1 else [],
        )

    def _part(self, stage: Stage) -> StagePart:
        among = [self._model.design.arms.index(arm) for arm in stage.arms]
        return StagePart(
            stage.first_version, among, targets.current(self._fitted, among, stage.target)
        )

    def _course(self, histories: list[History], points: int, bias: Floats) -> Iterator[Point]:
        """It fills the histories as it goes."""
        patients, done = self.patients, 0
        for n in self.checkpoints(points):
            for stage in np.unique(patients.stage[done:n]):
                new = done + np.flatnonzero(patients.stage[done:n] == stage)
                arm = self.parts[stage].among_open(patients.arm[new])
                histories[stage].add_many(patients.x[:, new], arm, patients.scores[:, new])
            x, arm, latest, done = patients.x[:, :n], patients.arm[:n], patients.stage[:n].max(), n
            yield Point(
                n=n,
                counts=self._counts(arm),
                loss=_known(measures.loss(histories[latest], self.parts[latest].target)),
                bias=self._mean(bias[:n]),
                standardized_differences=standardized_differences(self._model, x, arm),
            )

    def _stage(self, index: int, history: History) -> StageSummary:
        part = self.parts[index]
        arms = [self._model.design.arms[j] for j in part.arms]
        return StageSummary(
            stage=index + 1,
            first_version=part.first_version,
            n=history.n,
            counts=dict(zip(arms, map(round, history.counts[:, 0]), strict=True)),
            target=dict(zip(arms, part.target.p[:, 0].tolist(), strict=True)),
            loss=_known(measures.loss(history, part.target)),
            pair_loss=[
                PairLoss(arm=arms[j], versus=arms[k], loss=_known(loss))
                for (j, k), loss in measures.pair_losses(history).items()
            ],
        )

    def _named_effects(self) -> dict[str, float] | None:
        found, design = self.effects, self._model.design
        values = design.outcome.sign * found.values[:, 0] + 0.0
        return dict(zip(design.arms, values.tolist(), strict=True)) if found.estimable[0] else None

    def _by_arm(self, values: list[Mapping[str, float] | None]) -> Floats:
        """(t, n). An arm that was not drawn has no probabilities, and `_mean` skips it."""
        arms = self._model.design.arms
        return np.array([[each.get(arm, 0.0) if each else 0.0 for each in values] for arm in arms])

    def _mean(self, values: Floats) -> float | None:
        drawn = values[self._is_drawn[: len(values)]]
        return float(drawn.mean()) if len(drawn) else None

    def _counts(self, arm: Ints) -> dict[str, int]:
        counts = np.bincount(arm, minlength=self._model.arms).tolist()
        return dict(zip(self._model.design.arms, counts, strict=True))


def _known(values: Floats) -> float | None:
    return None if np.isnan(values[0]) else float(values[0])


def _longest_run(flags: Bools) -> int:
    breaks = np.flatnonzero(np.r_[True, ~flags, True])
    return int(np.diff(breaks).max()) - 1


class Groups:
    """A trial's patients, all together and site by site."""

    def __init__(
        self, protocol: Protocol, model: Model, stages: TrialStages, members: Sequence[Member]
    ) -> None:
        self._protocol = protocol
        by_site = defaultdict(list)
        for member in members:
            by_site[member.site_id].append(member)
        self.overall = Group(model, protocol.rule, stages.whole, members)
        shared = self.overall.parts if protocol.history == "pooled" else None
        self.sites = {
            site.id: Group(
                model, site.rule or protocol.rule, stages.at(site.id), by_site[site.id], shared
            )
            for site in protocol.sites
        }

    def report(self, status: str, points: int) -> Report:
        overall = self.overall.summary(points)
        sites = {site: group.summary(points) for site, group in self.sites.items()}
        histories = {f" at {site}": summary for site, summary in sites.items()}
        return Report(
            trial=self._protocol.id,
            status=Status(status),
            rehearsal=self._protocol.rehearsal,
            overall=overall,
            sites=sites,
            warnings=[
                f"{summary.near_certain_run:,} allocations in a row{where} were all but certain. "
                "Look for a mistyped response or covariate, and consider a floor or a gentler coin."
                for where, summary in (
                    {"": overall} if self._protocol.history == "pooled" else histories
                ).items()
                if summary.near_certain_run >= _LONG_RUN
            ],
        )
