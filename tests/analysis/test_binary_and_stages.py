"""Binary responses, clustered errors and stages, against direct readings of their formulas."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.linalg import block_diag, fractional_matrix_power

from app.analysis.estimates import analyse
from app.analysis.expected_ranges import expected
from app.engine.model import Model
from app.engine.randomizer import Subject
from app.protocol.protocol import Protocol
from app.protocol.stages import UNAMENDED, TrialStages
from tests.support import designs, offline
from tests.support.client import protocol


def member(site, age, arm, responses, version=1, randomized_age=None):
    then = None if randomized_age is None else {"age": randomized_age}
    subject = Subject({"age": age}, arm, 0.5, responses, None, version, then)
    return offline.member(site, subject)


def analysed(members, stages=UNAMENDED, covariates="corrected", rho=None, **fields):
    parsed = Protocol(**protocol(covariates=[designs.AGE], **fields))
    return analyse(parsed, Model(parsed), members, 0.95, rho, stages, covariates)


def binary(rows, **fields):
    members = [member(s, age, arm, {"": "dead" if y else "alive"}) for s, age, arm, y in rows]
    return analysed(members, response=designs.DEATH, **fields)


def random_rows(rng, n=120):
    age, arm, site = rng.normal(66, 9, n), rng.integers(2, size=n), rng.integers(2, size=n)
    y = rng.logistic(size=n) < 0.06 * (age - 66) - 0.8 * arm + 0.4 * site
    return [
        (("north", "south")[s], a, "AB"[j], d) for s, a, j, d in zip(site, age, arm, y, strict=True)
    ]


@pytest.mark.parametrize("n", [120, 300])
def test_risks_and_their_contrasts_follow_the_formula(rng, n):
    rows = random_rows(rng, n)
    x = np.array([[1, arm == "B", age, site == "south"] for site, age, arm, _ in rows], float)
    y, arm = np.array([row[3] for row in rows], float), x[:, 1].copy()
    fit = sm.Logit(y, x).fit(disp=False)
    mu = [fit.predict(np.column_stack([x[:, 0], np.full(n, a), x[:, 2:]])) for a in (0, 1)]

    def cov(u, v, within=None):
        chosen = slice(None) if within is None else arm == within
        return np.cov(u[chosen], v[chosen])[0, 1]

    v = np.array(
        [[cov(y, mu[b], a) + cov(y, mu[a], b) - cov(mu[a], mu[b]) for b in (0, 1)] for a in (0, 1)]
    )
    for a in (0, 1):
        v[a, a] += (cov(y, y, a) + cov(mu[a], mu[a]) - 2 * cov(y, mu[a], a)) / np.mean(arm == a)
    risks, pooled = np.mean(mu, axis=1), binary(rows).pooled
    assert list(pooled.risks.values()) == pytest.approx(risks, abs=1e-8)
    assert pooled.events == {"A": y[arm == 0].sum(), "B": y[arm == 1].sum()}
    (difference,) = pooled.differences
    is_leading = pooled.method == "standardized"
    assert is_leading == (n > 120)
    modelled = difference if is_leading else difference.model_based
    assert modelled.standard_error**2 == pytest.approx([-1, 1] @ v @ [-1, 1] / n, abs=1e-9)
    for (ratio,), scale in ((pooled.risk_ratios, risks), (pooled.odds_ratios, risks / (1 - risks))):
        slope = np.array([-1, 1]) / (risks if scale is risks else risks * (1 - risks))
        reach = 1.959964 * np.sqrt(slope @ v @ slope / n)
        expected = scale[1] / scale[0] * np.exp([0, -reach, reach])
        found = ratio if is_leading else ratio.model_based
        assert [found.estimate, found.lower, found.upper] == pytest.approx(expected, rel=1e-6)
    (turned,) = binary(rows, control="B").pooled.differences
    assert (turned.versus, turned.estimate) == ("B", pytest.approx(-difference.estimate))


def test_a_site_with_no_events_counts_with_a_risk_of_zero(rng):
    rows = random_rows(rng)
    quiet = [("east", 60 + i, "AB"[i % 2], False) for i in range(5)]
    found = binary(rows + quiet, sites=[{"id": s} for s in ("north", "south", "east")])
    expected = {arm: risk * 120 / 125 for arm, risk in binary(rows).pooled.risks.items()}
    assert (found.pooled.risks, found.pooled.notes) == (pytest.approx(expected, abs=1e-8), [])
    assert found.sites["east"].differences[0].p_value is None
    assert "no patient had the event" in found.sites["east"].notes[0]


def test_other_separation_gets_a_smaller_model_or_a_reason(rng):
    rows = random_rows(rng)
    by_age = binary([(site, age, arm, age > 70) for site, age, arm, _ in rows]).pooled
    assert "the covariates were left out" in by_age.notes[0]
    assert 0.05 < by_age.differences[0].standard_error < 0.12
    one_arm = binary([(site, age, arm, y and arm == "A") for site, age, arm, y in rows]).pooled
    assert (one_arm.risks["B"], one_arm.risk_ratios[0].estimate) == (0, None)
    assert -1 < one_arm.differences[0].lower < one_arm.differences[0].upper < 0
    confounded = binary(
        [("north" if arm == "A" else "south", age, arm, y) for _, age, arm, y in rows]
    )
    assert confounded.pooled.differences[0].estimate is None


@pytest.mark.parametrize("count", range(6))
def test_the_first_few_binary_responses_break_nothing(rng, count):
    found = binary(random_rows(rng, count))
    assert found.pooled.patients == count
    assert "NaN" not in str(found.model_dump()).replace("nan", "NaN")


def test_clustered_errors_are_bell_and_mccaffreys(rng):
    members, rows, ys, roots = [], [], [], []
    ar1 = 0.4 ** np.abs(np.subtract.outer(range(3), range(3)))
    for i in range(24):
        site, age, arm = i % 2, rng.normal(66, 9), int(i % 3 == 0)
        seen, y = np.flatnonzero(rng.random(3) < 0.8), rng.normal() + rng.normal(size=3)
        members.append(
            member(("north", "south")[site], age, "AB"[arm], {f"m{v + 1}": y[v] for v in seen})
        )
        if len(seen):
            rows += [[arm, 1, site, age, v == 1, v == 2] for v in seen]
            ys += list(y[seen])
            roots.append(np.linalg.inv(np.linalg.cholesky(ar1[np.ix_(seen, seen)])))
    x, y = (block_diag(*roots) @ np.array(part, float) for part in (rows, ys))
    residual_maker, weights = np.eye(len(y)) - x @ np.linalg.pinv(x), np.linalg.pinv(x)[0]
    clusters = np.split(np.arange(len(y)), np.cumsum([len(root) for root in roots])[:-1])
    g = np.column_stack(
        [
            residual_maker[:, c]
            @ fractional_matrix_power(residual_maker[np.ix_(c, c)], -0.5).real
            @ weights[c]
            for c in clusters
        ]
    )
    spread = np.linalg.eigvalsh(g.T @ g)
    (found,) = analysed(members, rho=0.4, response=designs.VISITS).pooled.differences
    assert found.standard_error == pytest.approx(np.linalg.norm(g.T @ y), rel=1e-8)
    assert found.df == pytest.approx(spread.sum() ** 2 / np.square(spread).sum(), rel=1e-8)


def test_two_arms_are_compared_only_over_the_stages_in_which_both_were_open(rng):
    before, after = (Protocol(**protocol(arms=list(arms))) for arms in ("AB", "ABC"))
    stages = TrialStages().amended(before, after, 2, 2).whole
    rows = [(1, "AB"[i % 2]) for i in range(20)] + [(2, "ABC"[i % 3]) for i in range(30)]
    members = [
        member("north", rng.normal(66, 9), arm, {"": rng.normal(9 * v)}, v) for v, arm in rows
    ]
    b_a, c_a, _ = analysed(members, stages, arms=list("ABC")).pooled.differences
    assert (b_a.stages, c_a.stages) == ([1, 2], [2])
    late = analysed(members[20:], arms=list("ABC")).pooled.differences[1]
    assert (c_a.estimate, c_a.p_value) == pytest.approx((late.estimate, late.p_value))
    subjects = [each.subject for each in members]
    x = [[s.arm == "B", s.arm == "C", 1, s.version, s.covariates["age"]] for s in subjects]
    fit = sm.OLS([s.responses[""] for s in subjects], np.array(x, float)).fit()
    assert (b_a.estimate, b_a.model_based.p_value) == pytest.approx((fit.params[0], fit.pvalues[0]))


def test_the_covariates_can_be_taken_as_randomized(rng):
    rows = [(rng.normal(66, 9), "AB"[i % 2], {"": rng.normal()}) for i in range(20)]
    corrected = [
        member("north", 50 + i, arm, y, randomized_age=age) for i, (age, arm, y) in enumerate(rows)
    ]
    expected = analysed([member("north", *row) for row in rows]).pooled
    assert analysed(corrected, covariates="randomized").pooled == expected
    assert analysed(corrected).pooled != expected


def test_a_note_on_some_stages_names_them(rng):
    before, after = (Protocol(**protocol(arms=list(arms))) for arms in ("AB", "ABC"))
    stages = TrialStages().amended(before, after, 2, 2).whole
    rows = [(1, "AB"[i % 2], i % 3 == 0) for i in range(20)]
    rows += [(2, "ABC"[i % 3], i % 3 > 0 and i % 2 == 0) for i in range(30)]
    members = [
        member("north", rng.normal(66, 9), arm, {"": designs.DEATH["levels"][died]}, version)
        for version, arm, died in rows
    ]
    notes = analysed(members, stages, arms=list("ABC"), response=designs.DEATH).pooled.notes
    (note,) = [each for each in notes if "no patient had the event" in each]
    assert note.startswith("For comparisons within stage 2: on A, no patient")


def test_rsihr_has_an_expected_range_of_bias_when_successes_are_rare():
    """The reruns move each response by an arm effect, so that a failure can count below zero."""
    rng, risks = np.random.default_rng(2), {"A": 0.9, "B": 0.6}
    timeline = offline.record(
        rng,
        100,
        lambda number, covariates, arm: {None: "dead" if rng.random() < risks[arm] else "alive"},
        rule={"coin": {"type": "doubly_adaptive", "nu": 2}, "target": {"type": "rsihr"}},
        response=designs.DEATH,
        sites=[{"id": "a"}],
    )
    assert expected(timeline, points=1).overall[-1].bias is not None
