"""Simulates a protocol's whole trial as it would run, and tests it as its analysis would.

Each site enrols its stated number of patients, and the sites' patients arrive in random order.
Separate histories are each allocated under their site's rule, with a run-in of their own. A site
that lacks an arm randomizes among the others.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np

from app.design.settings import Survival
from app.engine.arrays import Floats, Ints
from app.engine.model import Model
from app.engine.randomizer import Randomizer
from app.inference.boundaries import LEAST_GROWTH, Passed, planned
from app.inference.leading import compare
from app.inference.looks import z_in_favour
from app.inference.trials import Trials
from app.protocol.protocol import SITE, Protocol
from app.protocol.rules import Rule
from app.simulation.results import Moments
from app.simulation.run import numbers_per_trial, sample_patients
from app.simulation.study import Study
from app.simulation.trial_loop import Arrival, TrialLoop
from app.simulation.truth import ResponseSampler, Truth

ALPHA = 0.05
# Changing either changes every seed's results. The second keeps a chunk to about 64 MB.
_MOST_TRIALS = 500
_MOST_NUMBERS = 8_000_000


@dataclass(frozen=True)
class Scenario:
    study: Study  # For its population and its seed
    protocol: Protocol  # With no closed arm
    sizes: Mapping[str, int]  # By site
    truth: Truth
    trials: int
    survival: Survival | None = None
    looks: Sequence[Passed] = ()  # The last is at the trial's end.

    @property
    def patients(self) -> int:
        return sum(self.sizes.values())

    @property
    def arrivals(self) -> Floats:
        """When each patient comes, (n, 1), for a time to event."""
        assert self.survival
        return (np.arange(self.patients)[:, None] + 0.5) * self.survival.recruitment / self.patients


def looks_at(scenario: Scenario, information: Sequence[float]) -> list[Passed]:
    """Those of these looks that the trial can be expected to reach, and then its final one."""
    plan, truth, survival = scenario.protocol.interim, scenario.truth, scenario.survival
    assert plan is not None
    at_end = scenario.patients * _answering(scenario)
    if survival:
        medians = survival.median * np.exp(truth.arm_effects or [0.0])
        followed = survival.recruitment + survival.follow_up - scenario.arrivals
        at_end *= float(1 - (0.5 ** (followed / medians)).mean())
    last = max(at_end, 1) / plan.total
    reached = [*sorted({each for each in information if each * LEAST_GROWTH < last}), last]
    return list(zip(reached, planned(plan, len(scenario.protocol.arms) - 1, reached), strict=True))


def _answering(scenario: Scenario) -> float:
    """The share of patients who give the response that counts as information."""
    response = scenario.protocol.outcome
    visits = (
        response.visits.index(last) + 1
        if (last := response.primary_visit)
        else len(response.visits) or 1
    )
    return (1 - scenario.truth.dropout) ** visits


@dataclass(frozen=True)
class Chunk:
    """Its patients, draws and errors depend on the seed and its index, and not on the rules."""

    scenario: Scenario
    index: int
    trials: int


class Stopping(NamedTuple):
    """Of trials that stop at their first crossing. Empty with no looks."""

    stops: Sequence[Moments] = ()  # By look, as is the next
    patients: Sequence[Moments] = ()
    ever: Sequence[Moments] = ()  # One, as is the next
    size: Sequence[Moments] = ()


@dataclass(frozen=True)
class Outcomes:
    """Of some trials. One in which the analysis has no p value counts as not rejecting."""

    rejected: dict[str, Moments]  # By arm, but for the control
    shares: dict[str, Moments]
    failures: Moments  # Of use only for a binary response
    methods: Counter[str]  # The trials that each method of analysis led
    stopping: Stopping

    def __add__(self, other: "Outcomes") -> "Outcomes":
        return Outcomes(
            {arm: each + other.rejected[arm] for arm, each in self.rejected.items()},
            {arm: each + other.shares[arm] for arm, each in self.shares.items()},
            self.failures + other.failures,
            self.methods + other.methods,
            Stopping._make(
                list(map(add, *both)) for both in zip(self.stopping, other.stopping, strict=True)
            ),
        )


def split(scenario: Scenario) -> Iterator[Chunk]:
    study, protocol = scenario.study, scenario.protocol
    histories = 1 if protocol.history == "pooled" else len(protocol.sites)
    each_patient = len(study.covariates) + (len(study.arms) + 2) * Model(study).visits.count + 5
    numbers = histories * numbers_per_trial(study) + scenario.patients * each_patient
    count = math.ceil(scenario.trials / min(_MOST_TRIALS, max(1, _MOST_NUMBERS // numbers)))
    each, extra = divmod(scenario.trials, count)
    return (Chunk(scenario, index, each + (index < extra)) for index in range(count))


def run_chunk(chunk: Chunk) -> Outcomes:
    protocol, model = chunk.scenario.protocol, Model(chunk.scenario.protocol)
    simulated = _run_trials(chunk, model)
    trials = _as_analysed(protocol, simulated)
    at_end = _followed_until(chunk.scenario, trials, np.inf)
    p_values, z, methods = _leading_tests(protocol, at_end)
    others = [name for name in protocol.arms if name != protocol.control_arm]
    is_failure = simulated.scores[0] == min(protocol.outcome.sign, 0)
    return Outcomes(
        rejected={
            name: Moments.of(1.0 * (p <= ALPHA)) for name, p in zip(others, p_values, strict=True)
        },
        shares={
            name: Moments.of((simulated.arm == j).mean(axis=0))
            for j, name in enumerate(protocol.arms)
        },
        failures=Moments.of(1.0 * is_failure.sum(axis=0)),
        methods=methods,
        stopping=_stopping(chunk.scenario, trials, z) if chunk.scenario.looks else Stopping(),
    )


def _stopping(scenario: Scenario, trials: Trials, z_at_end: Floats) -> Stopping:
    seen = [_at_look(scenario, trials, information) for information, _ in scenario.looks[:-1]]
    z = [*(_leading_tests(scenario.protocol, then)[1] for then, _ in seen), z_at_end]
    crossed = [
        (each >= edge).any(axis=0) for each, (_, edge) in zip(z, scenario.looks, strict=True)
    ]
    enrolled = np.array([*(count for _, count in seen), np.full(trials.count, scenario.patients)])
    by_then = np.logical_or.accumulate(crossed)
    first = np.diff(by_then, axis=0, prepend=False)
    size = np.where(by_then[-1], (enrolled * first).sum(axis=0), scenario.patients)
    parts = first, enrolled, by_then[-1:], size[None]
    return Stopping._make([Moments.of(1.0 * row) for row in part] for part in parts)


def _at_look(scenario: Scenario, trials: Trials, information: float) -> tuple[Trials, Ints]:
    """What is known once there is this much information, and the patients enrolled by then."""
    assert scenario.protocol.interim
    wanted, n = math.ceil(information * scenario.protocol.interim.total), scenario.patients
    if scenario.survival:
        happen = np.sort(scenario.arrivals + trials.responses[0], axis=0)
        when = np.nan_to_num(happen[min(wanted, n) - 1], nan=np.inf)
        return _followed_until(scenario, trials, when), (scenario.arrivals <= when).sum(axis=0)
    answered = min(round(wanted / _answering(scenario)), n)
    enrolled = min(answered + scenario.truth.longest_wait, n)
    return trials.only(slice(answered)), np.full(trials.count, enrolled)


def _followed_until(scenario: Scenario, trials: Trials, when: Floats | float) -> Trials:
    """Times to an event as they are known at that moment of each trial, or at its end."""
    if not (survival := scenario.survival):
        return trials
    # Rounding must not censor the very event that brings a look about.
    followed = np.minimum(when, survival.recruitment + survival.follow_up) * (1 + 1e-12)
    followed = np.where(followed > scenario.arrivals, followed - scenario.arrivals, np.nan)
    known = np.where(trials.responses <= followed, trials.responses, -followed)
    return replace(trials, responses=known + 0 * trials.responses)


class _Simulated(NamedTuple):
    """B trials of n patients, in order of arrival."""

    site: Ints  # (n, B)
    x: Floats  # (k, n, B)
    arm: Ints  # (n, B)
    scores: Floats  # (h, n, B)


def _as_analysed(protocol: Protocol, simulated: _Simulated) -> Trials:
    plan, response, names = protocol.as_analysed(), protocol.outcome, list(protocol.by_name)
    if plan.site_is_covariate and not any(SITE in term for term in plan.terms):
        others = [each for each in plan.covariates if each.name != SITE]
        plan = plan.model_copy(update={"covariates": others})  # Every fit has effects of sites.
    model = Model(plan)
    sets = np.unique(lacking := _lacking(protocol, model))
    trials = Trials.of(
        model,
        simulated.x[[names.index(name) for name in plan.by_name]],
        response.sign * simulated.scores,
        simulated.arm,
        site=simulated.site,
        stage=np.searchsorted(sets, lacking)[simulated.site],
        open_arms=[[j for j in range(model.arms) if not each >> j & 1] for each in sets.tolist()],
        adapts=protocol.history if protocol.is_adaptive else None,
    )
    if response.primary_visit:
        return trials.at_visit(response.visits.index(response.primary_visit))
    return trials


def _leading_tests(protocol: Protocol, trials: Trials) -> tuple[Floats, Floats, Counter[str]]:
    """Each other arm's p value and z against the control, (t − 1, B), and the methods used."""
    model, (visits, patients) = trials.model, trials.responses.shape[:2]
    columns = model.width + model.arms + visits + (math.isqrt(patients) if trials.adapts else 0)
    step = max(1, _MOST_NUMBERS // (10 * patients * visits * columns))
    control = protocol.arms.index(protocol.control_arm)
    parts = (trials.some(slice(i, i + step)) for i in range(0, trials.count, step))
    found = [compare(part, control) for part in parts]
    methods = Counter(method for each in found for method in each.method.tolist())
    z = np.hstack([z_in_favour(each, protocol.outcome) for each in found])
    return np.hstack([each.p_value for each in found]), z, methods


def _run_trials(chunk: Chunk, model: Model) -> _Simulated:
    scenario, protocol = chunk.scenario, chunk.scenario.protocol
    study, truth, n = scenario.study, scenario.truth, scenario.patients
    seeds = np.random.SeedSequence(study.seed, spawn_key=(chunk.index, n)).spawn(4)
    for_sites, for_patients, for_draws, for_responses = map(np.random.default_rng, seeds)
    sizes = [scenario.sizes[each.id] for each in protocol.sites]
    in_turn = np.repeat(np.arange(len(sizes)), sizes)
    site = for_sites.permuted(np.tile(in_turn[:, None], chunk.trials), axis=0)
    lacking = _lacking(protocol, model)
    if protocol.history == "pooled" and lacking.any():
        # A batch takes one set of arms at a time, so a chunk's trials meet the sets in one order.
        places = lacking[site].argsort(axis=0, kind="stable")
        site[places[:, 0]] = np.take_along_axis(site, places, axis=0)

    # From here on, the patients of all the trials lie along one axis.
    x = next(study.population.stream(model, for_patients, site.size))
    if protocol.site_is_covariate:
        levels = np.array([protocol.by_name[SITE].levels.index(s.id) for s in protocol.sites])
        x[model.position[SITE]] = levels[site.ravel()]
    draws, arm = for_draws.random(site.size), np.empty(site.size, dtype=np.intp)
    sampler = ResponseSampler(truth, study, for_responses, partial(sample_patients, study))
    respond = sampler.of(x, np.repeat(np.arange(n) / max(n - 1, 1) - 0.5, chunk.trials))
    on_each_arm = np.stack([respond(np.full(site.size, j)) for j in range(model.arms)], axis=1)
    if scenario.survival:
        sign, usual = protocol.outcome.sign, scenario.survival.median / math.log(2)
        moved = sign * on_each_arm  # The sampler's effects are measured from the first arm's.
        moved += (truth.arm_effects or [0.0])[0]
        on_each_arm = sign * usual * np.exp(moved) * for_responses.exponential(size=site.size)

    def scores(who: Ints, given: Ints) -> Floats:
        return on_each_arm[:, given, who]

    for rule, places in _histories(protocol, site, sizes):
        loop = TrialLoop(Randomizer(model, rule, batch=places.shape[1]).allocator)
        for i, who in enumerate(places):
            due = truth.known_after(i, model.visits.count)
            unavailable = lacking[site.flat[who[0]]]
            arrival = Arrival(x[:, who], draws[who], partial(scores, who), due, unavailable)
            choice, _ = loop.enrol(arrival)
            arm[who] = choice.arm
    given = scores(np.arange(site.size), arm)
    x, given = (each.reshape(len(each), *site.shape) for each in (x, given))
    return _Simulated(site, x, arm.reshape(site.shape), given)


def _lacking(protocol: Protocol, model: Model) -> Ints:
    """By site, the arms that it lacks."""
    return np.array([model.bits(site.unavailable_arms) for site in protocol.sites])


def _histories(protocol: Protocol, site: Ints, sizes: list[int]) -> Iterator[tuple[Rule, Ints]]:
    """Batches of histories that have one rule, set and size, with a column of patients for each."""
    places = np.arange(site.size).reshape(site.shape)
    if protocol.history == "pooled":
        yield protocol.rule, places
        return
    by_site = np.take_along_axis(places, site.argsort(axis=0, kind="stable"), axis=0)
    alike, rules = defaultdict(list), {}
    for each, own in zip(protocol.sites, np.split(by_site, np.cumsum(sizes[:-1])), strict=True):
        rule = protocol.rule_at(each.id)
        key = rule.model_dump_json(), frozenset(each.unavailable_arms), len(own)
        rules[key] = rule
        alike[key].append(own)
    for key, histories in alike.items():
        yield rules[key], np.hstack(histories)
