"""The leading test rejects about 5% of trials with no effect, and its interval covers a true one.

The engine allocates the trials and `compare` analyses them, a batch at a time. The first trial of
each batch also goes through the service's own `analyse`, and must come out the same.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from scipy.special import expit, logit

from app.analysis.estimates import analyse
from app.engine.allocator import Allocator, Basis
from app.engine.history import Aim
from app.engine.model import Model
from app.engine.randomizer import Subject
from app.inference.data import Data
from app.inference.leading import compare
from app.inference.trials import Trials
from app.protocol.protocol import Protocol
from app.protocol.stages import TrialStages
from tests.support import designs, offline
from tests.support.client import protocol

pytestmark = pytest.mark.long
TRIALS, AT_ONCE = 4000, 500
RANDOM = {"coin": {"type": "random"}}
THREE_TO_ONE = {**RANDOM, "target": {"type": "fixed", "ratio": [1, 3]}}
BAYES = {"type": "bayes", "gamma": 0.03}
THOMPSON = {"coin": {"type": "tracking"}, "target": {"type": "thompson", "floor": 0.05}}
RSIHR = {"coin": {"type": "doubly_adaptive", "nu": 2}, "target": {"type": "rsihr"}}


def ranked(arms):
    rule = {"coin": BAYES, "target": designs.targets(arms)["ranked"]}
    return {"arms": list("ABC"[:arms]), "rule": rule}


def yes_no(rule=RANDOM, **fields):
    return {"response": designs.DEATH, "rule": rule, **fields}


@dataclass
class Case:
    """B is compared with A. A mean is a log odds if the outcome is yes/no, and lower is better."""

    patients: int
    fields: dict
    mean: Callable = lambda time, arm, x: 0.0
    sites: int = 1
    errors: Callable = lambda rng, arm: rng.normal(size=(1, len(arm)))
    least: float = 0.035
    missing: float = 0.0
    stages: list = field(default_factory=list)  # Of an imported trial: the arms open in each
    imported: int = 0  # How many came first, at 1:1 and with no stage
    drops_out: bool = False  # After a high response, more often


def risk(share):
    return lambda time, arm, x: logit(share)


def rise(time, arm, x):
    return -time - 0.6 * (arm == 2)


def step(time, arm, x):
    return -1.0 * (time > 0.5) - 0.6 * (arm == 2)


def with_age(time, arm, x):
    return -0.85 + 0.04 * (x[0] - 66)


def correlated(*spreads):
    def errors(rng, arm):
        shared, own = rng.normal(size=len(arm)), rng.normal(size=(len(spreads), len(arm)))
        return np.array(spreads)[:, None] * (0.7**0.5 * shared + 0.3**0.5 * own)

    return errors


LAST_VISIT = {"response": {**designs.VISITS, "primary_visit": "m3"}, "rule": RANDOM}
CASES = {
    "yes/no, 60 sites": Case(300, yes_no(), risk(0.3), 60),
    "yes/no, 100 sites": Case(300, yes_no(), risk(0.3), 100),
    "yes/no, 4% at 3:1": Case(200, yes_no(THREE_TO_ONE), risk(0.04), least=0),
    "yes/no, atkinson": Case(600, yes_no({"coin": {"type": "atkinson"}}), with_age),
    "yes/no, all events at one level": Case(600, yes_no(), lambda t, arm, x: 40.0 * (x[1] == 0)),
    "yes/no, rsihr, rise": Case(200, yes_no(RSIHR), rise),
    "yes/no, ranked, step, 4 sites": Case(300, yes_no(**ranked(2)), step, 4),
    "unequal variances at 3:1": Case(
        100,
        {"rule": THREE_TO_ONE},
        errors=lambda rng, arm: rng.normal(size=(1, len(arm))) * np.where(arm, 1, 1.5),
    ),
    "37% missing": Case(200, {}, with_age, missing=0.37),
    "six exchangeable visits": Case(
        40,
        {"response": {**designs.VISITS, "visits": list("123456")}},
        errors=lambda rng, arm: rng.normal(size=len(arm)) + rng.normal(size=(6, len(arm))),
    ),
    "two ranked arms, step": Case(150, ranked(2), step),
    "three ranked arms, rise": Case(150, ranked(3), rise),
    "three ranked arms, step": Case(150, ranked(3), step),
    "four arms, thompson": Case(120, {"arms": list("ABCD"), "rule": THOMPSON}),
    "imported platform, rise": Case(200, {"arms": list("ABC")}, rise, stages=[(0, 2), (0, 1, 2)]),
    "imported, then 3:1, step": Case(200, {"rule": THREE_TO_ONE}, step, imported=100),
    "yes/no, imported, then 3:1, step": Case(200, yes_no(THREE_TO_ONE), step, imported=100),
    "last visit, dropout": Case(100, LAST_VISIT, errors=correlated(1, 1, 1), drops_out=True),
    "last visit, dropout, gaps, 10 sites": Case(
        100, LAST_VISIT, sites=10, errors=correlated(1, 1.5, 2), missing=0.1, drops_out=True
    ),
}


def simulate(rng, case, effect):
    """A batch of trials, and the true difference between B and A in each."""
    sites = [{"id": f"s{i}"} for i in range(case.sites)]
    parsed = Protocol(**protocol(**case.fields, sites=sites))
    model, outcome, shape = Model(parsed), parsed.outcome, (case.patients, AT_ONCE)
    x = np.array([rng.normal(66, 9, shape), rng.choice(3, shape, p=[0.5, 0.35, 0.15])])
    site, time = np.arange(case.patients) % case.sites, np.arange(case.patients) / case.patients
    stage, at_site = (
        (time * len(case.stages)).astype(int),
        rng.normal(0, 0.3, (case.sites, AT_ONCE)),
    )
    at_site *= case.sites > 1
    histories = defaultdict(lambda: Allocator(model, parsed.rule, AT_ONCE))
    arms, responses, truth = [], [], np.zeros(AT_ONCE)
    for i in range(case.patients):
        allocator, draw = histories[site[i]], rng.random(AT_ONCE)
        choice = allocator.choose(x[:, i], draw)
        aim = Aim(choice.target, choice.basis < Basis.regularized)
        allocator.history.add_patient(x[:, i], choice.slot, draw, aim)
        arm = rng.choice(case.stages[stage[i]], AT_ONCE) if case.stages else choice.arm
        arm = rng.integers(2, size=AT_ONCE) if i < case.imported else arm
        mean, on_a = (case.mean(time[i], j, x[:, i]) + at_site[site[i]] for j in (arm, 0))
        if outcome.is_binary:
            y = 1.0 * (rng.logistic(size=(1, AT_ONCE)) < mean + effect * (arm == 1))
            truth += (expit(on_a + effect) - expit(on_a)) / case.patients
        else:
            y, truth = mean + effect * (arm == 1) + case.errors(rng, arm), effect
        if allocator.needs_responses:
            allocator.history.add_response(x[:, i], choice.slot, outcome.scores(y), 0)
        if case.drops_out:
            leaves = np.cumsum(rng.logistic(size=y[1:].shape) < 1.5 * (y[:-1] - 1), axis=0) > 0
            y[1:][leaves] = np.nan
        arms.append(arm)
        responses.append(np.where(rng.random(y.shape) < case.missing, np.nan, y))
    design = {"site": site[:, None], "stage": stage[:, None], "open_arms": case.stages}
    design["imported"] = np.arange(case.patients)[:, None] < case.imported
    adapts = parsed.history if parsed.is_adaptive else None
    y = np.stack(responses, axis=1)
    return parsed, Trials.of(model, x, y, np.array(arms), **design, adapts=adapts), truth


def checked(parsed, trials):
    """The batch's comparisons, once its first trial has had the same from the service."""
    outcome, members = parsed.outcome, []
    found = compare(trials.at_visit(2) if outcome.primary_visit else trials, 0)
    for i, (age, level) in enumerate(trials.x[..., 0].T.tolist()):
        values = zip(trials.model.visit_names, trials.responses[:, i, 0].tolist(), strict=True)
        responses = {visit: y for visit, y in values if not np.isnan(y)}
        covariates = {"age": age, "stage": designs.STAGE["levels"][int(level)]}
        draw = None if trials.imported[i, 0] else 0.5
        subject = Subject(covariates, parsed.arms[trials.arm[i, 0]], draw, responses)
        stage = str(trials.stage[i, 0]) if len(trials.open_arms) > 1 else None
        members.append(offline.member(f"s{trials.site[i, 0]}", subject, "2020-01-01", stage))
    rho = outcome.correlation and outcome.correlation.rho
    pooled = analyse(parsed, trials.model, members, 0.95, rho).pooled
    for name in ("lower", "p_value", "adjusted_p_value"):
        served = np.array([getattr(d, name) for d in pooled.differences if d.versus == "A"], float)
        np.testing.assert_allclose(served, getattr(found, name)[:, 0], rtol=1e-6)
    return found


def batches(rng, case, effect):
    for _ in range(TRIALS // AT_ONCE):
        parsed, trials, truth = simulate(rng, case, effect)
        yield checked(parsed, trials), truth


@pytest.mark.parametrize("name", CASES)
def test_the_leading_test_holds_its_level_and_its_interval_covers(rng, name):
    case = CASES[name]
    null = [found for found, _ in batches(rng, case, 0.0)]
    rejected = np.mean([found.p_value[0] <= 0.05 for found in null])
    effect = 0.7 if case.fields.get("response") == designs.DEATH else -0.5
    covered = np.mean(
        [(f.lower[0] <= truth) & (truth <= f.upper[0]) for f, truth in batches(rng, case, effect)]
    )
    methods = ", ".join(np.unique([found.method for found in null]))
    print(f"\n{name}: {methods} rejects {rejected:.2%} and covers {covered:.2%}")
    assert case.least <= rejected <= 0.065
    assert covered >= 0.935


def test_dunnetts_adjustment_holds_the_familys_level(rng):
    found = batches(rng, Case(150, {"arms": list("ABCDE"), "rule": RANDOM}), 0.0)
    rejected = np.mean([(each.adjusted_p_value <= 0.05).any(axis=0) for each, _ in found])
    print(f"\nfour doses: Dunnett rejects any in {rejected:.2%}")
    assert 0.035 <= rejected <= 0.065


def test_an_arm_closed_before_the_import_meets_the_controls_of_its_own_time(rng):
    """B closes half-way through 120 dated patients, at a step, and they come with no stage."""
    fields = {"arms": list("ABC"), "covariates": []}
    before, after = (Protocol(**protocol(**fields, closed_arms=c)) for c in ([], ["B"]))
    stages, model = TrialStages().amended(before, after, 2, 2).whole, Model(after)
    days, is_late = np.arange(120).astype("datetime64[D]").astype(str), np.arange(120) >= 60

    def analysed(arm, y):
        rows = zip(arm.tolist(), y.tolist(), days.tolist(), strict=True)
        members = [
            offline.member("north", Subject({}, "ABC"[j], None, {"": value}, version=2), day)
            for j, value, day in rows
        ]
        return Data.of(after, model, stages, members).trial

    arms = np.where(
        is_late, 2 * rng.integers(2, size=(TRIALS, 120)), rng.integers(3, size=(TRIALS, 120))
    )
    each = [analysed(arm, rng.normal(size=120) - is_late) for arm in arms]
    names = "x", "responses", "arm", "stage", "imported"
    parts = {name: np.concatenate([getattr(one, name) for one in each], axis=-1) for name in names}
    null = Trials.of(model, **parts, open_arms=each[0].open_arms)
    rejected = np.mean(compare(null, 0).p_value[0] <= 0.05)
    found = compare(replace(null, responses=null.responses - 0.5 * (null.arm == 1)), 0)
    covered = np.mean((found.lower[0] <= -0.5) & (found.upper[0] >= -0.5))
    print(f"\nclosed before the import: rejects {rejected:.2%} and covers {covered:.2%}")
    assert 0.035 <= rejected <= 0.065
    assert covered >= 0.935


def best_of_four(rng, effects):
    """After 150 patients the best dose is kept, and 150 more get it or the control.

    The doses are then renumbered so that the one kept is B, as a batch shares its open arms.
    """
    parsed, trials, _ = simulate(rng, Case(300, {"arms": list("ABCDE"), "rule": RANDOM}), 0.0)
    first = replace(trials, responses=trials.responses + effects[trials.arm]).only(slice(150))
    kept = 1 + compare(first, 0).estimate.argmin(axis=0)
    dose = np.vstack([first.arm, kept * rng.integers(2, size=first.arm.shape)])
    arm = np.select([dose == kept, dose == 1], [1, kept], dose)
    stages = {"stage": np.arange(300)[:, None] // 150, "open_arms": [range(5), (0, 1)]}
    whole = Trials.of(trials.model, trials.x, trials.responses + effects[dose], arm, **stages)
    return checked(parsed, whole), effects[kept]


def test_the_best_of_four_doses_is_not_favoured_by_its_selection(rng):
    def repeated(*effects):
        return [best_of_four(rng, np.array(effects)) for _ in range(TRIALS // AT_ONCE)]

    def covered(results):
        return np.mean([(f.lower[0] <= truth) & (truth <= f.upper[0]) for f, truth in results])

    null = repeated(0, 0, 0, 0, 0.0)
    rejected = np.mean([(f.adjusted_p_value[0] <= 0.05) & (f.estimate[0] < 0) for f, _ in null])
    graded = covered(repeated(0, -0.125, -0.25, -0.375, -0.5))
    print(
        f"\nbest of four doses: rejects {rejected:.2%} one-sided, and covers {graded:.2%}, or "
        f"{covered(null):.2%} if all doses are alike"
    )
    assert rejected <= 0.033
    assert graded >= 0.935
