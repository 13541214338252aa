"""A design study's power and shares are those of trials run and analysed by the service's code.

The live trials share nothing with the study's simulator: their patients, arrivals and responses are
drawn here, and each patient goes through a `Randomizer`, one at a time.
"""

from dataclasses import dataclass, field, replace
from types import SimpleNamespace

import numpy as np
import pytest

import equipoise
from app.analysis.estimates import analyse
from app.engine.model import Model
from app.engine.randomizer import Randomizer, Subject
from app.protocol.protocol import Protocol
from tests.support import client, designs
from tests.support.client import ok

LIVE_TRIALS, STUDY_TRIALS, OVER_HTTP = 600, 6000, 2
SITE = {"name": "site", "type": "categorical"}
RANKED = {"coin": {"type": "bayes", "gamma": 0.03}, "target": designs.targets(2)["ranked"]}
KEPT = {"type": "fixed", "ratio": [1, 2], "keep_ratio": True}
UNADJUSTED = {**designs.SCORE, "adjust_for": []}
SLOPE = 0.08  # Of the response, or of its log odds, on age
AGES = np.random.default_rng(1).normal(66, 9, 200).round(1)
PILOT = "\n".join(["age", *map(str, AGES)]).encode()


def sites(*sizes):
    return [{"id": f"s{i}", "capacity": size} for i, size in enumerate(sizes)]


@dataclass
class Case:
    fields: dict
    effects: list = field(default_factory=list)
    risks: list = field(default_factory=list)
    live_trials: int = LIVE_TRIALS

    @property
    def document(self):
        return client.protocol(**{"covariates": [designs.AGE], **self.fields})

    @property
    def truth(self):
        if self.risks:
            return {"risks": self.risks}
        return {"arm_effects": self.effects, "covariate_effects": {"age": SLOPE}}

    def response(self, age, arm, luck):
        """`luck` is a standard normal number and a uniform one."""
        if self.risks:
            return "dead" if luck[1] < self.risks[arm] else "alive"
        return self.effects[arm] + SLOPE * age + luck[0]


CASES = {
    "12 sites of 10, separate, ranked": Case(
        {"sites": sites(*[10] * 12), "rule": RANKED}, [0, -0.6]
    ),
    "12 sites of 10, pooled, ranked": Case(
        {"sites": sites(*[10] * 12), "rule": RANKED, "history": "pooled"}, [0, -0.6]
    ),
    "3 sites, separate, one with its own ranked rule": Case(
        {"sites": [*sites(12, 18), {"id": "own", "capacity": 40, "rule": RANKED}]}, [0, -0.6]
    ),
    "20 sites of 5, pooled by site, 1:2, yes/no": Case(
        {
            "sites": sites(*[5] * 20),
            "history": "pooled",
            "covariates": [designs.AGE, SITE],
            "response": designs.DEATH,
            "rule": {"coin": {"type": "minimization", "chance": 0.8}, "target": KEPT},
        },
        risks=[0.5, 0.25],
    ),
    "3 arms, 2 sites, separate, a plan with no covariate": Case(
        {"sites": sites(40, 20), "arms": ["A", "B", "C"], "response": UNADJUSTED},
        [0, -0.6, -1],
    ),
    "3 arms, pooled, thompson, one site without an arm": Case(
        {
            "sites": [*sites(40, 30), {"id": "small", "capacity": 50, "unavailable_arms": ["C"]}],
            "arms": ["A", "B", "C"],
            "optional_arms": ["C"],
            "history": "pooled",
            "rule": {"coin": {"type": "tracking"}, "target": {"type": "thompson", "floor": 0.15}},
        },
        [0, -0.6, -0.9],
        live_trials=1800,
    ),
}


def arrivals(rng, protocol):
    """Each patient's site, age and luck."""
    at = rng.permutation([site.id for site in protocol.sites for _ in range(site.capacity)])
    return [(site, rng.choice(AGES), (rng.normal(), rng.random())) for site in at.tolist()]


def run_here(case, protocol, patients, draws):
    """The arms given, and the leading p values against the control."""
    model, randomizers, members = Model(protocol), {}, []
    for (site, age, luck), draw in zip(patients, draws, strict=True):
        history = None if protocol.history == "pooled" else site
        if history not in randomizers:
            randomizers[history] = Randomizer(model, protocol.rule_at(site))
        randomizer = randomizers[history]
        covariates = protocol.read_covariates(site, {"age": float(age)})
        lacking = protocol.site(site).unavailable_arms
        decision = randomizer.decide(covariates, draw, lacking)
        made = {name: getattr(decision, name) for name in ("slot", "target", "basis")}
        subject = Subject(covariates, decision.arm, draw, unavailable_arms=lacking, **made)
        randomizer.add(subject)
        value = case.response(age, protocol.arms.index(decision.arm), luck)
        subject = replace(subject, responses={"": value})
        randomizer.add_response(subject, "", in_current_cohort=False)
        members.append(
            SimpleNamespace(
                site_id=site, subject=subject, allocated_at="", imported_stage=None, basis="rule"
            )
        )
    differences = analyse(protocol, model, members, 0.95, None).pooled.differences
    p_values = [each.p_value for each in differences if each.versus == protocol.control_arm]
    return [member.subject.arm for member in members], p_values


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_a_study_has_the_power_and_shares_of_live_trials(rng, name):
    case = CASES[name]
    protocol = Protocol(**case.document)
    settings = {"rules": {"random": {"coin": {"type": "random"}}}, "method": "resample"}
    result = equipoise.design(
        case.document,
        PILOT,
        truth=case.truth,
        replicates=10,
        power_replicates=STUDY_TRIALS,
        **settings,
    )
    (study,) = (each for each in result.power if each.is_drafted)

    rejected, shares = [], []
    for _ in range(case.live_trials):
        patients = arrivals(rng, protocol)
        arms, p_values = run_here(case, protocol, patients, rng.random(len(patients)).tolist())
        rejected.append([p is not None and p <= 0.05 for p in p_values])
        shares.append([arms.count(arm) / len(arms) for arm in protocol.arms])

    print(f"\n{name}: {STUDY_TRIALS:,} of the study's trials, and {case.live_trials:,} live ones")
    for measure, stated, live in (
        ("power", study.power, rejected),
        ("share", study.shares, shares),
    ):
        for (arm, estimate), values in zip(stated.items(), np.transpose(live), strict=True):
            error = np.hypot(estimate.se, values.std(ddof=1) / case.live_trials**0.5)
            print(
                f"  {measure} of {arm}: {estimate.mean:.2%}, {values.mean():.2%} (se {error:.2%})"
            )
            assert estimate.mean == pytest.approx(values.mean(), abs=3 * error + 1e-12)


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_those_live_trials_are_the_same_over_http(api, rng, name):
    case = CASES[name]
    for _ in range(OVER_HTTP):
        trial = api.trial(**case.document)
        protocol = Protocol(**trial.protocol)
        patients = arrivals(rng, protocol)
        for i, (site, age, luck) in enumerate(patients):
            arm = ok(trial.enrol(f"P{i}", {"age": age}, site), 201)["arm"]
            value = case.response(age, protocol.arms.index(arm), luck)
            ok(trial.respond(f"P{i}", value, site=site), 201)
        allocations = trial.allocations()
        differences = ok(trial.call("statistician", "GET", "/analysis"))["pooled"]["differences"]

        arms, p_values = run_here(case, protocol, patients, [a["draw"] for a in allocations])
        assert arms == [each["arm"] for each in allocations]
        assert p_values == pytest.approx([d["p_value"] for d in differences if d["versus"] == "A"])
