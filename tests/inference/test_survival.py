"""Hazard ratios and curves, on Freireich's leukaemia trial and on data that defeat a fit."""

import numpy as np
import pytest
from statsmodels.duration.hazard_regression import PHReg

from app.analysis import survival_curves
from app.engine.model import Model
from app.inference.leading import compare
from app.inference.survival import FollowUp
from app.inference.trials import Trials
from app.protocol.protocol import Protocol
from tests.support import designs
from tests.support.client import protocol

# Weeks in remission (Freireich and others, 1963, Blood 21:699). A negative time is censored.
PLACEBO = [1, 1, 2, 2, 3, 4, 4, 5, 5, 8, 8, 8, 8, 11, 11, 12, 12, 15, 17, 22, 23]
TREATED = [6, 6, 6, -6, 7, -9, 10, -10, -11, 13, 16, -17, -19, -20, 22, 23, -25, -32, -32, -34, -35]


def trial(times, arm, x=None, site=0, arms="AB"):
    fields = {"covariates": []} if x is None else {}
    model = Model(Protocol(**protocol(response=designs.SURVIVAL, arms=list(arms), **fields)))
    x = np.zeros((0, len(arm))) if x is None else np.array(x, float)
    times, site = np.array(times, float)[None, :, None], np.reshape(site, (-1, 1))
    return Trials.of(model, x[..., None], times, np.array(arm)[:, None], site=site)


def test_the_leukaemia_trial_has_its_textbook_figures():
    whole = trial(PLACEBO + TREATED, [0] * 21 + [1] * 21)
    found, data = compare(whole, 0), FollowUp.of(whole)
    figures = found.estimate.item(), found.standard_error.item()
    assert figures == pytest.approx((-1.5721, 0.4124), abs=1e-4)
    assert survival_curves.log_rank_test(data).chi_square == pytest.approx(16.793, abs=1e-3)
    placebo, treated = (survival_curves.curve(data.on(j), [0, 10], 0.95, 12) for j in (0, 1))
    assert (placebo.median, treated.median, treated.at_risk) == (8, 23, [21, 15])
    assert (treated.at.survival, treated.at.standard_error) == pytest.approx(
        (0.753, 0.096), abs=1e-3
    )
    assert (treated.at.lower, treated.at.upper) == pytest.approx((0.503, 0.889), abs=1e-3)
    cut = np.minimum(PLACEBO, 12)
    assert placebo.at.restricted_mean == pytest.approx(cut.mean())
    assert placebo.at.restricted_mean_standard_error == pytest.approx(cut.std() / 21**0.5)


def patients(rng, n=90):
    x = np.array([rng.normal(60, 9, n), rng.integers(3, size=n)])
    times = np.ceil(rng.exponential(9 * np.exp(-x[0] / 30 + 2))) * rng.choice([1, 1, -1], n)
    return times, rng.integers(3, size=n), x, rng.integers(4, size=n)


def test_a_fit_within_sites_is_statsmodels_own_whatever_the_order_or_the_units(rng):
    times, arm, x, site = patients(rng)
    columns = np.array([arm == 1, arm == 2, x[0], x[1] == 1, x[1] == 2], float).T
    own = PHReg(abs(times), columns, status=times > 0, strata=site, ties="efron").fit()
    order, moved = rng.permutation(90), x * [[1e6], [-1]] + [[1e9], [2]]
    for data in ((times, arm, x, site), (times[order], arm[order], moved[:, order], site[order])):
        found = compare(trial(*data, arms="ABC"), 0)
        np.testing.assert_allclose(found.estimate[:, 0], own.params[:2], atol=1e-7)
        np.testing.assert_allclose(found.standard_error[:, 0], own.bse[:2], atol=1e-7)


def test_a_level_or_a_site_with_no_events_is_as_good_as_absent(rng):
    times, arm, x, site = patients(rng)
    is_quiet = (x[1] == 2) | (site == 0)
    times = np.where(is_quiet, -abs(times), times)
    whole = trial(times, arm, x, site, "ABC")
    found, without = compare(whole, 0), compare(whole.only(~is_quiet), 0)
    np.testing.assert_allclose(found.estimate, without.estimate, atol=1e-6)
    np.testing.assert_allclose(found.standard_error, without.standard_error, atol=1e-6)


def test_an_arm_with_no_events_has_no_ratio_but_is_tested_by_ranks(rng):
    times, arm, x, site = patients(rng)
    found = compare(trial(np.where(arm == 1, -abs(times), times), arm, x, site, "ABC"), 0)
    assert np.isnan(found.estimate[:, 0]).tolist() == [True, False]
    assert found.statistic[0, 0] < -3
    assert found.adjusted_p_value[0, 0] == pytest.approx(2 * found.p_value[0, 0])


@pytest.mark.parametrize(
    ("times", "arm", "site"),
    [
        ([-1, -2, -3, -4], [0, 1, 0, 1], 0),
        ([1, 2, 3, 4], [0, 0, 1, 1], [0, 0, 1, 1]),
        ([5, 6, -1, -1], [0, 0, 1, 1], 0),
        ([np.nan, np.nan, 3, np.nan], [0, 1, 0, 1], 0),
    ],
)
def test_arms_that_never_meet_at_an_event_have_no_test(times, arm, site):
    data = trial(times, arm, site=site)
    assert np.isnan([compare(data, 0).p_value, compare(data, 0).estimate]).all()
    assert survival_curves.log_rank_test(FollowUp.of(data)) is None
