"""Patients, responses and summaries have the distributions that were asked for."""

from functools import reduce
from operator import add

import numpy as np
import pytest
from scipy import stats

from app.engine.model import Model
from app.simulation.results import Histogram, Moments
from app.simulation.truth import ResponseSampler, Truth
from tests.support import designs
from tests.support.studies import X, result, study

MANY = 100_000


def test_marginals_and_correlation(rng):
    correlation = np.eye(4)
    correlation[0, 1] = correlation[1, 0] = -0.6
    marginals = {
        "age": {"mean": 66, "sd": 9},
        "stage": {"probabilities": [0.7, 0, 0.3]},
        "sign": {"values": [-1, 1]},
    }
    spec = study(
        covariates=[X, designs.AGE, designs.STAGE, {**X, "name": "sign"}],
        population={"type": "normal", "marginals": marginals, "correlation": correlation.tolist()},
    )
    x, age, stage, sign = next(spec.population.stream(Model(spec), rng, MANY))
    assert [x.mean(), x.std(), np.corrcoef(x, age)[0, 1]] == pytest.approx([0, 1, -0.6], abs=0.01)
    assert [age.mean(), age.std()] == pytest.approx([66, 9], abs=0.1)
    assert np.bincount(stage.astype(int)) / MANY == pytest.approx([0.7, 0, 0.3], abs=0.005)
    assert set(sign) == {-1, 1}
    assert sign.mean() == pytest.approx(0, abs=0.01)


def test_a_sequence_gives_every_trial_the_same_patients():
    stages = ["I", "II", "ii", "III", "I", "III"]
    found = result(
        {"coin": {"type": "blocks", "sizes": [2]}},
        covariates=[designs.STAGE],
        population={"type": "sequence", "patients": [{"stage": stage} for stage in stages]},
        patients=6,
    )
    assert (found.loss.mean, found.shares["A"].sd, found.bias.mean) == (0, 0, 1)


def test_responses_follow_the_truth(rng):
    spec = study(covariates=[X, designs.STAGE], response=designs.VISITS)
    truth = Truth(
        arm_effects=[0, 10],
        covariate_effects={"x": 3, "stage": [0, 0, 100]},
        period_effects=[0, 1, 2],
        sd=2,
        dropout=0.2,
    )
    x = np.repeat([[2.0], [2.0]], MANY, axis=1)
    respond = ResponseSampler(truth, spec, rng, lambda: x).of(x, progress=0)
    y = -respond(np.ones(MANY, dtype=np.intp))  # Lower is better.
    seen = ~np.isnan(y)
    assert seen.mean(axis=1) == pytest.approx([0.8, 0.64, 0.512], abs=0.005)
    assert (seen[:-1] >= seen[1:]).all()
    assert np.nanmean(y, axis=1) == pytest.approx([116, 117, 118], abs=0.03)
    assert np.cov(y[:, seen[-1]]) == pytest.approx(4 * spec.response.covariance(), abs=0.08)


def test_when_responses_become_known():
    assert Truth().known_after(4, 2) == [5, 5]
    in_cohorts = Truth(cohort_size=3, delay=[1, 2])
    assert [in_cohorts.known_after(i, 2) for i in (0, 2, 3)] == [[6, 9], [6, 9], [9, 12]]


def test_merged_moments_are_those_of_the_whole(rng):
    values = 1e6 + np.sort(rng.exponential(size=1000))
    parts = [np.array([np.nan]), *np.split(values, [1, 300, 700])]
    merged = reduce(add, map(Moments.of, parts))
    assert (merged.count, merged.mean) == (1000, pytest.approx(values.mean(), abs=1e-8))
    assert merged.sums == pytest.approx(1000 * stats.moment(values, [2, 3, 4]), rel=1e-7)
    assert merged.se == pytest.approx(stats.sem(values))


def test_quantiles_are_within_half_a_percent(rng):
    values = np.append(rng.lognormal(0, 3, 9000), np.zeros(1000))
    merged = reduce(add, map(Histogram.of, [np.array([np.nan]), *np.split(values, 4)]))
    for p in (0.05, 0.2, 0.5, 0.99):
        exact = np.quantile(values, p, method="inverted_cdf")
        assert merged.quantile(p) == pytest.approx(exact, rel=0.005)
