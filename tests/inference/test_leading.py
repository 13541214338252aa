"""The leading tests, against statsmodels and SciPy, and in a batch against one at a time."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.contingency_tables import StratifiedTable

from app.engine.model import Model
from app.inference.leading import Objection, compare
from app.inference.mantel_haenszel import MantelHaenszel
from app.inference.trials import Trials
from app.protocol.design import Design
from tests.support import designs

FIGURES = ("estimate", "standard_error", "df", "p_value", "lower", "upper", "adjusted_p_value")


def synthetic(rng, n, response=designs.SCORE, shares=(0.5, 0.5), sites=3, count=1, **more):
    arms = list("ABCD"[: len(shares)])
    model = Model(Design(arms=arms, covariates=[designs.AGE, designs.STAGE], response=response))
    x = np.array([rng.normal(66, 9, (n, count)), rng.integers(3, size=(n, count))])
    arm = rng.choice(len(arms), (n, count), p=shares)
    y = 0.03 * (x[0] - 66) + 0.2 * arm + rng.normal(size=(model.visits.count, n, count)) * (1 + arm)
    y = 1.0 * (y > 0.3) if model.design.outcome.is_binary else y
    y[rng.random(y.shape) < 0.1] = np.nan
    return Trials.of(model, x, y, arm, site=rng.integers(sites, size=arm.shape), **more)


def test_one_response_has_hc2_errors_with_bell_and_mccaffreys_df_and_periods(rng):
    trial = synthetic(rng, 100, shares=(0.25, 0.75), adapts="pooled")
    factors = trial.site[:, 0], trial.x[1, :, 0], np.arange(100) // 10
    dummies = [factor == level for factor in factors for level in np.unique(factor)[1:]]
    seen = trial.has_response[:, 0]
    x = np.column_stack([trial.arm, np.ones(100), trial.x[0], *dummies])[seen]
    fit = sm.OLS(trial.responses[0, seen, 0], x).fit(cov_type="HC2")
    residual_maker = np.eye(len(x)) - x @ np.linalg.pinv(x)
    g = residual_maker * np.linalg.pinv(x)[0] / np.sqrt(np.diag(residual_maker))
    spread = np.linalg.eigvalsh(g.T @ g)
    df = spread.sum() ** 2 / np.square(spread).sum()
    found = compare(trial, 0)
    expected = fit.params[0], fit.bse[0], df, 2 * stats.t.sf(abs(fit.tvalues[0]), df)
    assert [getattr(found, name).item() for name in FIGURES[:4]] == pytest.approx(expected)


def test_an_arm_with_one_response_has_an_estimate_and_no_test(rng):
    trial = synthetic(rng, 30)
    arm = 1 * (np.arange(30) == trial.has_response.argmax())[:, None]
    found = compare(Trials.of(trial.model, trial.x, trial.responses, arm), 0)
    assert np.isfinite(found.estimate)
    assert np.isnan(found.p_value)


def test_mantel_haenszel_agrees_with_statsmodels_and_inverts_its_own_variance(rng):
    trial = synthetic(rng, 90, designs.DEATH, (0.3, 0.7), sites=6)
    y, arm, site = trial.responses[0], trial.arm, trial.site
    cells = [
        [[((site == s) & (arm == j) & (y == v)).sum() for v in (1, 0)] for j in (1, 0)]
        for s in range(6)
    ]
    outside, tables = StratifiedTable(cells), MantelHaenszel(trial, [(1, 0)])
    found, odds = compare(trial, 0), tables.odds_ratios(0.95)
    assert found.method == ["mantel_haenszel"]
    assert found.p_value.item() == pytest.approx(outside.test_null_odds().pvalue)
    assert tables.risk_ratios(0.95).estimate.item() == pytest.approx(outside.riskratio_pooled)
    assert np.ravel([odds.estimate, odds.lower, odds.upper]) == pytest.approx(
        [outside.oddsratio_pooled, *outside.oddsratio_pooled_confint()]
    )
    (x1, y1), (x0, y0) = np.transpose(cells, (1, 2, 0))
    n1, n0, size = x1 + y1, x0 + y0, x1 + y1 + x0 + y0
    p = ((n1**2 * x0 - n0**2 * x1 + n1 * n0 * (n0 - n1) / 2) / size**2).sum()
    q, weight = ((x1 * y0 + x0 * y1) / (2 * size)).sum(), (n1 * n0 / size).sum()
    for end in (found.lower.item(), found.upper.item()):
        z = (found.estimate.item() - end) * weight / np.sqrt(end * p + q)
        assert abs(z) == pytest.approx(stats.norm.ppf(0.975))


def test_dunnetts_adjustment_agrees_with_the_multivariate_t(rng):
    found = compare(synthetic(rng, 60, shares=(0.1, 0.4, 0.5)), 2)
    errors = found.standard_error[:, 0]
    correlation = found.covariance[0] / np.outer(errors, errors)
    for t, df, adjusted in zip(found.statistic, found.df, found.adjusted_p_value, strict=True):
        joint, bound = stats.multivariate_t(shape=correlation, df=df.item()), abs(t).repeat(2)
        inside = joint.cdf(bound, lower_limit=-bound, maxpts=100_000, random_state=1)
        assert adjusted.item() == pytest.approx(1 - inside, abs=1e-4)


def test_with_stages_the_family_is_every_arm_that_was_opened(rng):
    stage = (np.arange(80) // 40)[:, None]
    trial = synthetic(rng, 80, shares=(0.4, 0.3, 0.3, 0), stage=stage, open_arms=[range(4), (0, 1)])
    found = compare(trial, 0)
    np.testing.assert_allclose(found.adjusted_p_value, np.minimum(3 * found.p_value, 1))


@pytest.mark.parametrize(
    ("events", "on_arm", "objection"),
    [
        (100, 100, "NONE"),
        (99, 200, "FEW_EVENTS"),
        (301, 200, "FEW_EVENTS"),
        (100, 99, "FEW_EVENTS"),
    ],
)
def test_standardized_risks_need_enough_events_for_five_parameters(rng, events, on_arm, objection):
    trial = synthetic(rng, 400, designs.DEATH)
    y, arm = (rng.permutation(400)[:, None] < count for count in (events, on_arm))
    found = compare(Trials.of(trial.model, trial.x, 1.0 * y[None], arm), 0)
    assert found.objection == [Objection[objection]]


def test_standardized_risks_need_one_ratio_of_the_arms(rng):
    trial = synthetic(rng, 600, designs.DEATH)
    arm = rng.random((600, 1)) < 0.2 + 0.3 * trial.site
    uneven = Trials.of(trial.model, trial.x, trial.responses, arm, site=trial.site)
    assert compare(trial, 0).method == ["standardized"]
    assert compare(uneven, 0).objection == [Objection.UNEVEN_STRATA]


@pytest.mark.parametrize(
    ("n", "response", "adapts", "methods"),
    [
        (40, designs.VISITS, "pooled", 1),
        (8, designs.SCORE, None, 1),
        (60, designs.DEATH, "per_site", 1),
        (380, designs.DEATH, None, 2),
    ],
)
def test_a_batch_gives_what_each_trial_gives_alone(rng, n, response, adapts, methods):
    trials = synthetic(rng, n, response, (0.4, 0.3, 0.3), count=16, adapts=adapts)
    together = compare(trials, 1, every_pair=True)
    alone = [compare(trials.some([b]), 1, every_pair=True) for b in range(16)]
    assert len(set(together.method)) == methods
    for name in FIGURES:
        expected = np.hstack([getattr(each, name) for each in alone])
        np.testing.assert_allclose(getattr(together, name), expected, rtol=1e-6)
