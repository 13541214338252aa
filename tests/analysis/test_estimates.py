"""The analysis agrees with statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.linalg import block_diag

from app.analysis.estimates import analyse
from app.engine.model import Model
from app.inference.leading import compare
from app.inference.trials import Trials
from app.protocol.protocol import Protocol
from tests.support import designs, offline
from tests.support.client import ok, refused
from tests.support.client import protocol as document
from tests.support.histories import eventful

pytestmark = pytest.mark.filterwarnings("ignore:.*(rank|singular)")
SITES = [{"id": "north"}, {"id": "south"}, {"id": "east"}]
MATRIX = [[4, 1.5, -0.4], [1.5, 1, 0.1], [-0.4, 0.1, 2]]


def ar1(rho):
    return rho ** np.abs(np.subtract.outer(range(3), range(3)))


def reference(protocol, members, covariance, transform=lambda y: y):
    """statsmodels' GLS, with the first arm as the baseline."""
    visits, rows, ys, blocks = protocol.response.visits or [""], [], [], []
    sites = sorted({member.site_id for member in members})
    for member in members:
        subject = member.subject
        seen = [i for i, visit in enumerate(visits) if visit in subject.responses]
        age, stage = subject.covariates["age"] / 10 - 6, subject.covariates["stage"]
        shared = [subject.arm == arm for arm in protocol.arms[1:]] + [
            member.site_id == s for s in sites
        ]
        shared += [age, stage == "II", stage == "III"] + [age * age] * len(protocol.terms)
        rows += [shared + [i == k for k in range(1, len(visits))] for i in seen]
        ys += [transform(subject.responses[visits[i]]) for i in seen]
        blocks += [np.asarray(covariance)[np.ix_(seen, seen)]] if seen else []
    return sm.GLS(np.array(ys), np.array(rows, float), sigma=block_diag(*blocks)).fit()


def assert_agrees(found, fit, arms, level=0.95):
    assert (found.df, found.responses) == (fit.df_resid, fit.nobs)
    assert found.sigma == pytest.approx(fit.scale**0.5, abs=1e-8)
    for difference in found.differences:
        contrast = np.zeros(len(fit.params) + 1)
        contrast[arms.index(difference.arm)], contrast[arms.index(difference.versus)] = 1, -1
        test = fit.t_test(contrast[1:])
        expected = [test.effect, test.sd, test.pvalue, *test.conf_int(1 - level)[0]]
        names = ["estimate", "standard_error", "p_value", "lower", "upper"]
        actual = [getattr(difference.model_based, name) for name in names]
        assert actual == pytest.approx([np.asarray(e).item() for e in expected], abs=1e-8)
        assert difference.estimate == difference.model_based.estimate


def simulated(rng, covariance, patients=90, **fields):
    visits = fields.get("response", {}).get("visits") or [None]

    def respond(number, covariates, arm):
        mean = 20 + 0.2 * covariates["age"] + 2 * (arm == "B") + number % 3 + np.arange(len(visits))
        values = rng.multivariate_normal(mean, covariance)
        return {v: y for v, y in zip(visits, values.tolist(), strict=True) if rng.random() > 0.2}

    return offline.record(
        rng, patients, respond, arms=list("ABC"), sites=SITES, **fields
    ).trial_state


@pytest.mark.parametrize(
    ("fields", "covariance", "transform"),
    [
        ({"terms": [["age", "age"]]}, [[1]], float),
        ({"response": {**designs.SCORE, "transform": "log"}}, [[1]], np.log),
        ({"response": designs.VISITS}, ar1(0.7), float),
        (
            {"response": {**designs.VISITS, "correlation": {"type": "matrix", "matrix": MATRIX}}},
            MATRIX,
            float,
        ),
    ],
    ids=["terms", "log", "ar1", "matrix"],
)
def test_pooled_and_by_site(rng, fields, covariance, transform):
    trial_state = simulated(rng, covariance, **fields)
    protocol = trial_state.protocol
    found = analyse(protocol, trial_state.model, trial_state.counted, 0.9, None)
    used = covariance if found.rho is None else ar1(found.rho)
    fit = reference(protocol, trial_state.counted, used, transform)
    assert_agrees(found.pooled, fit, protocol.arms, 0.9)
    assert found.qq.observed == pytest.approx(np.sort(fit.wresid) / fit.scale**0.5, abs=1e-8)
    for site, estimates in found.sites.items():
        members = [member for member in trial_state.counted if member.site_id == site]
        assert_agrees(estimates, reference(protocol, members, used, transform), protocol.arms, 0.9)


def test_rho_maximizes_the_restricted_likelihood(rng):
    trial_state = simulated(rng, ar1(0.7), patients=200, response=designs.VISITS)

    def restricted(rho):
        fit = reference(trial_state.protocol, trial_state.counted, ar1(rho))
        logs = [
            np.linalg.slogdet(m)[1] for m in (fit.model.sigma, fit.model.wexog.T @ fit.model.wexog)
        ]
        return -fit.df_resid * np.log(fit.ssr) - sum(logs)

    found = analyse(trial_state.protocol, trial_state.model, trial_state.counted, 0.95, None)
    assert found.rho_is_estimated
    assert found.rho == pytest.approx(0.7, abs=0.1)
    assert restricted(found.rho) > max(restricted(found.rho + step) for step in (-1e-4, 1e-4))


def test_the_effect_at_a_visit_is_the_maximum_likelihood_one_after_dropout(rng):
    """The reference is Dempster, Laird and Rubin's EM algorithm for a multivariate regression."""
    arm, age = np.arange(80) % 2, rng.normal(66, 9, 80)
    y = rng.multivariate_normal([0, 0, 0], MATRIX, 80) + np.outer(arm, [0, 1, 2])
    seen = np.select([y[:, 0] > 2, y[:, 1] > 1.5], [1, 2], 3)
    y[np.arange(3) >= seen[:, None]] = np.nan
    x, filled, unknown = np.column_stack([arm, np.ones(80), age]), np.nan_to_num(y), np.eye(3)
    for _ in range(1500):
        effects = np.linalg.lstsq(x, filled)[0]
        mean = x @ effects
        v, unknown = (filled - mean).T @ (filled - mean) + unknown, np.zeros((3, 3))
        for k in (1, 2):
            slopes, left = np.linalg.solve(v[:k, :k], v[:k, k:]), seen == k
            filled[left, k:] = mean[left, k:] + (y - mean)[left, :k] @ slopes
            unknown[k:, k:] += left.mean() * (v[k:, k:] - v[k:, :k] @ slopes)
    model = Model(Protocol(**document(covariates=[designs.AGE], response=designs.VISITS)))
    trial = Trials.of(model, age[None, :, None], y.T[..., None], arm[:, None])
    found = [compare(trial.at_visit(visit), 0).estimate.item() for visit in range(3)]
    assert found == pytest.approx(effects[0], abs=1e-8)


def test_what_cannot_be_estimated_is_null(rng):
    def respond(number, covariates, arm):
        return {} if arm == "C" or number % 3 == 2 else {None: rng.normal()}

    trial_state = offline.record(rng, 90, respond, arms=list("ABC"), sites=SITES).trial_state
    found = analyse(trial_state.protocol, trial_state.model, trial_state.counted, 0.95, None)
    assert [d.p_value is not None for d in found.pooled.differences] == [True, False, False]
    assert (found.sites["east"].responses, found.sites["east"].sigma) == (0, None)


def test_identical_responses_give_no_test(rng):
    trial_state = offline.record(rng, 30, lambda *_: {None: 0.1}).trial_state
    (difference,) = analyse(
        trial_state.protocol, trial_state.model, trial_state.counted, 0.95, None
    ).pooled.differences
    assert (difference.estimate, difference.p_value) == (pytest.approx(0, abs=1e-12), None)


def test_over_http_corrections_count_and_the_void_do_not(api, rng):
    trial = eventful(api.trial(response=designs.VISITS), rng)
    found = ok(trial.call("statistician", "GET", "/analysis?rho=0.3"))
    kept = [item for item in trial.allocations() if item["status"] != "void"]
    assert found["pooled"]["responses"] == sum(len(item["responses"]) for item in kept)
    assert (found["rho"], found["rho_is_estimated"]) == (0.3, False)
    assert max(found["qq"]["observed"]) > 3  # The response that was corrected to 99.
    assert "rho" in refused(api.trial().call("statistician", "GET", "/analysis?rho=0.3"), 422)
