"""Loss, bias, counts and balance of a trial, by site and overall, with their course over n."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field

from app.analysis.loss_course import LossCourse, running
from app.engine import measures, targets
from app.engine.allocator import Evidence, Patients, chosen
from app.engine.arrays import Bools, Floats, Ints, divide, indicators
from app.engine.history import History
from app.engine.model import Model
from app.engine.randomizer import encode
from app.engine.targets import Shares
from app.inference.data import Adjustment, Member
from app.inference.regression import Regression
from app.inference.trials import level_columns
from app.protocol.fields import optional
from app.protocol.limits import ARMS
from app.protocol.protocol import SITE, Protocol
from app.protocol.rules import BayesCoin, FixedTarget, RandomCoin, Rule, ThompsonTarget
from app.protocol.stages import Stage, Stages, TrialStages
from app.protocol.status import Status
from app.protocol.variables import Continuous
from app.protocol.wording import listed

NEAR_CERTAIN = 0.99
_LONG_RUN = 8
CHANCE_BEST_NOTE = (
    "Each point uses the responses now known of the first n patients, and of those only the ones "
    "who could have had every arm then open. So the chances start again when an arm is added. "
    "They steer the allocation, and are not a test: they do not allow for a drift over time."
)


class Balance(BaseModel):
    """How alike the arms are in one covariate."""

    standardized_difference: float | None = Field(
        description="The range of the arms' means, over the standard deviation of all patients. "
        "For a categorical covariate, the largest over its levels."
    )
    means: dict[str, float | None] | None = Field(description="By arm; continuous only.")
    standard_deviations: dict[str, float | None] | None
    levels: dict[str, dict[str, int]] = Field(
        description="Patients by level, then by arm. A continuous covariate's levels are the bands "
        "that its cuts make. Within a site, the factor `site` has that site alone."
    )
    band_difference: float | None = optional(
        None, "For a continuous covariate with cuts: the standardized difference of its bands."
    )


class Point(BaseModel):
    """The first n patients."""

    n: int
    counts: dict[str, int]
    loss: float | None
    bias: float | None
    standardized_differences: dict[str, float | None]
    chance_best: dict[str, float] = optional({}, "Under `thompson`, from their responses to date.")


class PairLoss(BaseModel):
    """What covariate imbalance costs the comparison of two arms, in patients."""

    arm: str
    versus: str
    loss: float | None


class StageSummary(BaseModel):
    """The patients between two amendments that changed the open arms or the target.

    If some lacked an arm, there is one of these for each set of arms, the largest first.
    """

    stage: int
    first_version: int = Field(description="Of the protocol.")
    unavailable_arms: list[str] = optional([], "The open arms that these patients lacked.")
    n: int
    counts: dict[str, int] = Field(description="By open arm.")
    target: dict[str, float]
    loss: float | None
    pair_loss: list[PairLoss]

    @property
    def name(self) -> str:
        lacking = f", without {listed(self.unavailable_arms)}" if self.unavailable_arms else ""
        return f"{self.stage}, from version {self.first_version}{lacking}"


class Summary(BaseModel):
    n: int = Field(description="Patients in the design.", examples=[108])
    responses: int = Field(description="Responses recorded.")
    counts: dict[str, int] = Field(examples=[{"standard_care": 55, "complex_care": 53}])
    target: dict[str, float] = Field(
        description="The shares now aimed at; with `update_every`, those of the next update."
    )
    chance_best: dict[str, float] = optional({}, "Under `thompson`: of each open arm.")
    loss: float | None = Field(
        description="Patients' worth of information lost to imbalance, "
        "in the present stage and its largest set of arms; null until estimable.",
        examples=[0.61],
    )
    normalized_loss: float | None = Field(description="Loss over q, the loss of `random`.")
    bias: float | None = Field(description="Mean of 2·max π − 1.", examples=[0.21])
    predictability: float | None = Field(description="0 for `random`, about 1 if deterministic.")
    pair_loss: list[PairLoss] = Field(description="In the present stage.")
    near_certain_run: int = Field(
        description=f"The most allocations in a row with a probability of {NEAR_CERTAIN} or more."
    )
    stages: list[StageSummary] = optional(
        [], "Present once there is a second stage, or any arm was lacking."
    )
    realized_bias: float | None = Field(description="Right minus wrong best guesses, over n.")
    random_bias: float | None = Field(description="The bias of `random` with the same targets.")
    effects: dict[str, float] | None = Field(
        description="Each arm's adjusted mean response minus the first arm's, after any transform. "
        "The sign is the response's own, whichever way is better. Null until estimable."
    )
    balance: dict[str, Balance]
    course: list[Point] = Field(description="Against n. Loss is against today's target throughout.")


class Report(BaseModel):
    trial: str
    status: Status
    rehearsal: bool
    overall: Summary
    sites: dict[str, Summary]
    warnings: list[str]


def _balance(
    model: Model,
    x: Floats,
    arm: Ints,
    differences: dict[str, float | None],
    only_levels: dict[str, list[str]],
) -> dict[str, Balance]:
    """For patients x, (k, n), on arms (n,). A factor in `only_levels` has no patient at others."""
    arms, levels, found = model.design.arms, model.levels(x).astype(np.intp), {}
    on_arm, counts = indicators(arm, model.arms), np.bincount(arm, minlength=model.arms)
    means = divide(x @ on_arm.T, counts.astype(np.float64))
    deviations = np.sqrt((x - means[:, arm]) ** 2 @ on_arm.T / np.maximum(counts - 1, 1))

    def by_arm(values: Floats, fewest: int) -> dict[str, float | None]:
        each = zip(arms, values.tolist(), counts.tolist(), strict=True)
        return {name: value if count >= fewest else None for name, value, count in each}

    for i, covariate in enumerate(model.design.covariates):
        labels = only_levels.get(covariate.name) or covariate.levels
        cells = levels[i] * (len(labels) > 1) * model.arms + arm
        table = np.bincount(cells, minlength=len(labels) * model.arms).reshape(len(labels), -1)
        is_continuous = isinstance(covariate, Continuous)
        has_bands = is_continuous and len(labels) > 1 and counts.all()
        found[covariate.name] = Balance(
            standardized_difference=differences[covariate.name],
            means=by_arm(means[i], 1) if is_continuous else None,
            standard_deviations=by_arm(deviations[i], 2) if is_continuous else None,
            levels={
                level: dict(zip(arms, row, strict=True))
                for level, row in zip(labels, table.tolist(), strict=True)
            },
            band_difference=float(_of_levels(table[..., None])[0]) if has_bands else None,
        )
    return found


def _standardized_differences(
    model: Model, x: Floats, arm: Ints, sizes: Ints
) -> list[dict[str, float | None]]:
    """After each of `sizes` patients, the range of the arms' means over the standard deviation.

    It is None while an arm is empty.
    """
    on_arm = indicators(arm, model.arms)
    counts = running(on_arm)[:, sizes]
    found = np.zeros((len(x), len(sizes)))
    if counts[:, -1].all():
        shifted = x - x[:, :1]  # A constant is then exactly zero.
        sums = running(shifted[:, None] * on_arm)[..., sizes]
        squares = running(shifted**2)[:, sizes] - sums.sum(axis=1) ** 2 / sizes
        deviations = np.sqrt(np.maximum(squares, 0) / np.maximum(sizes - 1, 1))
        found = divide(np.ptp(divide(sums, counts), axis=1), deviations)
        first_size = np.searchsorted(sizes, np.arange(len(arm)), side="right")
        for i, covariate in enumerate(model.design.covariates):
            if not isinstance(covariate, Continuous):
                present, level = np.unique(x[i], return_inverse=True)
                shape = len(present), model.arms, len(sizes)
                cells = np.ravel_multi_index((level, arm, first_size), shape)
                table = np.bincount(cells, minlength=np.prod(shape)).reshape(shape)
                found[i] = _of_levels(table.cumsum(axis=2))
    return [
        dict(zip(model.position, values, strict=True)) if fewest else dict.fromkeys(model.position)
        for values, fewest in zip(found.T.tolist(), counts.min(axis=0).tolist(), strict=True)
    ]


def _of_levels(table: Ints) -> Floats:
    """The largest over the levels, (m,), from patients by level and arm, (levels, t, m)."""
    counts = table.sum(axis=0)
    n = counts.sum(axis=0)
    share = table.sum(axis=1) / n
    deviations = np.sqrt(share * (1 - share) * n / np.maximum(n - 1, 1))
    largest: Floats = divide(np.ptp(table / np.maximum(counts, 1), axis=1), deviations).max(axis=0)
    return largest


@dataclass(frozen=True)
class StagePart:
    """One stage of a group: its open arms, by their places among all, and its target now."""

    first_version: int
    arms: list[int]
    target: Shares
    is_fixed: bool
    chance_best: dict[str, float]  # Empty, except under `thompson`

    def without(self, unavailable: int) -> "StagePart":
        """For those of its patients who lacked these arms."""
        places = [i for i, arm in enumerate(self.arms) if not unavailable >> arm & 1]
        if len(places) == len(self.arms):
            return self
        target = targets.scaled(self.target, places)
        if self.is_fixed and not np.ptp(target.p):
            target = Shares(target.p, None)
        return replace(self, arms=[self.arms[i] for i in places], target=target)

    def among_open(self, arm: NDArray[Any]) -> NDArray[Any]:
        if self.arms[-1] == len(self.arms) - 1:  # No arm before the last has closed.
            return arm
        return np.searchsorted(self.arms, np.arange(ARMS)).astype(np.int8).take(arm)


class Group:
    """Some patients, in order of allocation. Each stage is judged against its current target.

    `site_id` is given for one site of a trial that has the site as a factor.
    """

    def __init__(
        self,
        adjustment: Adjustment,
        rule: Rule,
        stages: Stages,
        members: Sequence[Member],
        parts: list[StagePart] | None = None,
        site_id: str | None = None,
        *,
        is_pooled: bool = True,
    ) -> None:
        self._adjustment, self._model, self.members = adjustment, adjustment.whole, members
        self._rule, self._stages, self._parts, self._site_id = rule, stages, parts, site_id
        self._is_pooled = is_pooled

    @cached_property
    def patients(self) -> Patients:
        return encode(self._model, [member.subject for member in self.members], self._stages)

    @cached_property
    def parts(self) -> list[StagePart]:
        return self._parts or [self._part(stage) for stage in self._each_stage]

    @cached_property
    def aims(self) -> Floats:
        return self._by_arm([member.target for member in self.members])

    @cached_property
    def is_drawn(self) -> Bools:
        return np.array([bool(member.target) for member in self.members], dtype=np.bool_)

    @cached_property
    def bias(self) -> Floats:
        """Of each allocation, (n,). It means nothing for one that was not drawn."""
        return measures.bias(self._probabilities)

    @cached_property
    def effects(self) -> Floats | None:
        """α̂ − α̂₁ on the scale of the scores, (t,); None until estimable."""
        patients, arms = self.patients, self._model.arms
        answered = np.unique(patients.arm[~np.isnan(patients.scores).all(axis=0)])
        if len(answered) < arms or self._model.design.outcome.is_time_to_event:
            return None
        z, site = self._adjustment.columns(patients.x)
        z = np.vstack([z, level_columns(patients.stage << ARMS | patients.unavailable)[1:, 0]])
        regression = Regression(z, patients.scores, site - site.min(), self._model.visits)
        fit = regression.fit(patients.arm[:, None], arms)
        return fit.effects[0] - fit.effects[0, 0] if fit.rank[0] == arms - 1 else None

    @property
    def near_certain_run(self) -> int:
        return self._longest_run(self._probabilities)

    @property
    def suspect_run(self) -> int:
        """Some coins are often certain by design, and then only a certain target is suspect."""
        rule = self._rule
        is_firm = rule.is_cyclic or rule.is_predictable or isinstance(rule.coin, BayesCoin)
        return self._longest_run(self.aims) if is_firm else self.near_certain_run

    def _longest_run(self, chances: Floats) -> int:
        is_near = chances[:, self.is_drawn].max(axis=0) >= NEAR_CERTAIN
        breaks = np.flatnonzero(np.r_[True, ~is_near, True])
        return int(np.diff(breaks).max()) - 1

    def checkpoints(self, points: int) -> Ints:
        """At most `points` evenly spread values of n, ending with the last. With no patient, 0."""
        return np.unique(-(-len(self.members) * np.arange(1, points + 1) // points))

    def losses(self, batches: Sequence[NDArray[np.int8]], sizes: Ints) -> Floats:
        """(B, m): the latest stage's after each of m sizes. Each batch has allocations (n, ·)."""
        by_stage = [
            np.vstack([course.losses(part.among_open(each[own]), part.target) for each in batches])
            for part, own, course in (self._courses(i, sizes)[0] for i in range(len(self.parts)))
        ]
        return self._of_latest_stage(sizes, by_stage)

    def mean_so_far(self, values: Floats, sizes: Ints) -> Floats:
        """Of values (n,), over those whose arm was drawn; NaN before the first."""
        sums = running(np.array([np.where(self.is_drawn, values, 0.0), self.is_drawn]))[:, sizes]
        return divide(sums[0], sums[1], otherwise=np.nan)

    def summary(self, points: int) -> Summary:
        patients, design, probabilities = self.patients, self._model.design, self._probabilities
        sizes, bias = self.checkpoints(points), self.bias
        stages, losses = list[StageSummary](), list[Floats]()
        for index in range(len(self.parts)):
            for place, (part, own, course) in enumerate(self._courses(index, sizes)):
                information = course.information(part.among_open(patients.arm[own, None]))
                lost, history = course.loss(information, part.target), course.last(information)
                stages.append(self._stage(index, part, history, lost[0, -1]))
                if place == 0:
                    now, q = stages[-1], measures.nuisance_parameters(history, part.target)
                    losses.append(lost)
        q += self._adjustment.model.width + (0 if self._site_id else self._adjustment.site_columns)
        differences = _standardized_differences(self._model, patients.x, patients.arm, sizes)
        counts = running(indicators(patients.arm, self._model.arms))[:, sizes].astype(np.intp)
        latest, mean_bias = self._of_latest_stage(sizes, losses)[0], self.mean_so_far(bias, sizes)
        chances = {} if self._parts else dict(self._chances_of_best(sizes))
        course_so_far = [
            Point(
                n=n,
                counts=dict(zip(design.arms, counts[:, i].tolist(), strict=True)),
                loss=_known(latest[i]),
                bias=_known(mean_bias[i]),
                standardized_differences=differences[i],
                chance_best=chances.get(n, {}),
            )
            for i, n in enumerate(sizes.tolist())
        ]
        own_level = {SITE: [self._site_id]} if self._site_id else {}
        return Summary(
            n=len(patients.arm),
            responses=int((~np.isnan(patients.scores)).sum()),
            counts=course_so_far[-1].counts,
            target=dict.fromkeys(design.arms, 0.0) | now.target,
            chance_best={} if self._parts else self.parts[-1].chance_best,
            loss=now.loss,
            normalized_loss=None if now.loss is None else now.loss / q,
            pair_loss=now.pair_loss,
            bias=self._mean(bias),
            predictability=self._mean(measures.predictability(probabilities, self.aims)),
            realized_bias=self._mean(measures.guess_score(probabilities, patients.arm)),
            random_bias=self._mean(measures.bias(self.aims)),
            near_certain_run=self.near_certain_run,
            effects=self._named_effects(),
            balance=_balance(self._model, patients.x, patients.arm, differences[-1], own_level),
            course=course_so_far if self.members else [],
            stages=stages if len(stages) > 1 or now.unavailable_arms else [],
        )

    @cached_property
    def _probabilities(self) -> Floats:
        return self._by_arm([member.probabilities for member in self.members])

    @cached_property
    def _plain_rule(self) -> Rule:
        """Loss depends on the target and the period centre, and not on the coin."""
        return Rule(coin=RandomCoin(type="random"), period_centre=self._rule.period_centre)

    @property
    def _each_stage(self) -> list[Stage]:
        stages, design = self._stages.stages, self._model.design
        latest = stages[-1].first_version if stages else 1
        now = Stage(first_version=latest, arms=design.open_arms, target=self._rule.target)
        return [*stages[:-1], now]

    def _part(self, stage: Stage) -> StagePart:
        first, arms = stage.first_version, [self._model.design.arms.index(a) for a in stage.arms]
        if isinstance(stage.target, FixedTarget):
            return StagePart(first, arms, targets.fixed(stage.target, len(arms)), True, {})
        evidence = Evidence(self._model, stage.target, self._stages, stage.arms)
        evidence.add_many(self.patients)
        return StagePart(first, arms, evidence.target(), False, _chance_best(stage, evidence))

    def _chances_of_best(self, sizes: Ints) -> Iterator[tuple[int, dict[str, float]]]:
        """After each number of patients, among the arms that were open then."""
        latest, places = self._latest_stage(sizes), np.arange(len(self.members))
        for index, stage in enumerate(self._each_stage):
            if isinstance(stage.target, ThompsonTarget):
                evidence = Evidence(self._model, stage.target, self._stages, stage.arms)
                for done, n in pairwise([0, *sizes[latest == index].tolist()]):
                    evidence.add_many(chosen(self.patients, (done <= places) & (places < n)))
                    yield n, _chance_best(stage, evidence)

    def _courses(self, stage: int, sizes: Ints) -> list[tuple[StagePart, Ints, LossCourse]]:
        """A stage's sets of arms, the largest first, with their patients' places and loss."""
        whole, is_in_stage, found = self.parts[stage], self.patients.stage == stage, []
        lacking = self.patients.unavailable & sum(1 << arm for arm in whole.arms)
        for unavailable, _ in Counter(lacking[is_in_stage].tolist()).most_common() or [(0, 0)]:
            part = whole.without(unavailable)
            own = np.flatnonzero(is_in_stage & (lacking == unavailable))
            drawn = own[self.is_drawn[own]]
            if part is not whole and not (part.is_fixed or self._is_pooled) and len(drawn):
                # Their sites may never have learned what the others did: take their latest target.
                part = replace(part, target=targets.by_size(self.aims[part.arms][:, drawn[-1:]]))
            x, own_sizes = self.patients.x[:, own], np.searchsorted(own, sizes)
            course = LossCourse(self._adjustment, self._plain_rule, len(part.arms), x, own_sizes)
            found.append((part, own, course))
        return found

    def _latest_stage(self, sizes: Ints) -> Ints:
        latest: Ints = np.maximum.accumulate(np.r_[0, self.patients.stage])[sizes]
        return latest

    def _of_latest_stage(self, sizes: Ints, by_stage: list[Floats]) -> Floats:
        return np.stack(by_stage, axis=1)[:, self._latest_stage(sizes), np.arange(len(sizes))]

    def _stage(self, index: int, part: StagePart, history: History, loss: float) -> StageSummary:
        names = self._model.design.arms
        arms = [names[j] for j in part.arms]
        return StageSummary(
            stage=index + 1,
            first_version=part.first_version,
            unavailable_arms=[names[j] for j in self.parts[index].arms if j not in part.arms],
            n=history.n,
            counts=dict(zip(arms, map(round, history.counts[:, 0]), strict=True)),
            target=dict(zip(arms, part.target.p[:, 0].tolist(), strict=True)),
            loss=_known(loss),
            pair_loss=[
                PairLoss(arm=arms[j], versus=arms[k], loss=_known(lost[0]))
                for (j, k), lost in measures.pair_losses(history).items()
            ],
        )

    def _named_effects(self) -> dict[str, float] | None:
        if self.effects is None:
            return None
        design = self._model.design
        values = design.outcome.sign * self.effects + 0.0
        return dict(zip(design.arms, values.tolist(), strict=True))

    def _by_arm(self, values: list[Mapping[str, float] | None]) -> Floats:
        """(t, n). An arm that was not drawn has no probabilities, and `_mean` skips it."""
        arms = self._model.design.arms
        return np.array([[each.get(arm, 0.0) if each else 0.0 for each in values] for arm in arms])

    def _mean(self, values: Floats) -> float | None:
        drawn = values[self.is_drawn]
        return float(drawn.mean()) if len(drawn) else None


def _chance_best(stage: Stage, evidence: Evidence) -> dict[str, float]:
    """None before any patient could inform it, as at a site that lacks an arm."""
    if not (isinstance(stage.target, ThompsonTarget) and evidence.history.n):
        return {}
    return dict(zip(stage.arms, evidence.chances_of_best()[:, 0].tolist(), strict=True))


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


class SiteGroups:
    """A trial's patients, all together and site by site."""

    def __init__(
        self, protocol: Protocol, model: Model, stages: TrialStages, members: Sequence[Member]
    ) -> None:
        self._protocol, self.adjustment = protocol, Adjustment(protocol, model)
        # The places, among all, of each site's patients.
        self.places: dict[str, list[int]] = {site.id: [] for site in protocol.sites}
        for place, member in enumerate(members):
            self.places[member.site_id].append(place)
        is_pooled = protocol.history == "pooled" or len(protocol.sites) == 1
        self.overall = Group(
            self.adjustment, protocol.rule, stages.whole, members, is_pooled=is_pooled
        )
        shared = self.overall.parts if protocol.history == "pooled" else None
        is_factor = protocol.site_is_covariate
        self.sites: dict[str, Group] = {}
        for site in protocol.sites:
            own = [members[place] for place in self.places[site.id]]
            setting = site.rule or protocol.rule, stages.at(site.id)
            is_whole = len(own) == len(members) and setting == (protocol.rule, stages.whole)
            self.sites[site.id] = (
                self.overall
                if is_whole and not is_factor
                else Group(self.adjustment, *setting, own, shared, site.id if is_factor else None)
            )

    def at(self, site_id: str | None) -> Group:
        """One site's patients, or with None the whole trial's."""
        return self.overall if site_id is None else self.sites[site_id]

    @property
    def warnings(self) -> list[str]:
        names = {site.id: site.name or site.id for site in self._protocol.sites}
        histories = {f" at {names[site]}": group for site, group in self.sites.items()}
        if self._protocol.history == "pooled":
            histories = {"": self.overall}
        return [
            f"{group.suspect_run:,} allocations in a row{where} were all but certain. "
            "Look for a mistyped response or covariate, and consider a floor or a gentler coin."
            for where, group in histories.items()
            if len(group.members) >= _LONG_RUN and group.suspect_run >= _LONG_RUN
        ]

    def report(self, status: str, points: int) -> Report:
        overall = self.overall.summary(points)
        return Report(
            trial=self._protocol.id,
            status=Status(status),
            rehearsal=self._protocol.rehearsal,
            overall=overall,
            sites={
                site: overall if group is self.overall else group.summary(points)
                for site, group in self.sites.items()
            },
            warnings=self.warnings,
        )
