"""The simulator against results that are known exactly, and its promises about seeds and memory."""

import math
import pickle
import tracemalloc

import pytest
from scipy import stats

from app.simulation import InvalidInput, simulate, to_json
from app.simulation import run as chunks
from app.simulation.truth import ResponseSampler
from tests.support import designs
from tests.support.studies import ATKINSON, RANDOM, RANKED, X, assert_near, result, study

Y = {"name": "y", "type": "continuous"}
PAIRS = {"coin": {"type": "blocks", "sizes": [2]}}


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "_MOST_TRIALS", 100)


def test_random_allocation_loses_q_and_has_binomial_shares():
    found = result(RANDOM, covariates=[X, Y], patients=200, quantiles=[0.5])
    assert_near(found.loss, 3)
    assert found.normalized_loss.mean == pytest.approx(found.loss.mean / 3)
    assert (found.bias.mean, found.bias.se) == (0, 0)
    share, (median,) = found.shares["A"], found.loss_quantiles
    assert_near(share, 0.5)
    assert abs(share.sd - math.sqrt(0.25 / 200)) < 4 * share.sd_se
    assert abs(median.value - 200 * stats.beta.median(3 / 2, 197 / 2)) < 4 * median.se


def test_bias_is_that_of_patient_n_alone():
    results = simulate(study(PAIRS, checkpoints=[40, 39, 40])).results
    assert [(each.n, each.bias.mean) for each in results] == [(39, 0), (40, 1)]


def test_standard_errors_match_the_spread_between_seeds():
    runs = [result(RANDOM, patients=12, replicates=400, seed=seed) for seed in range(80)]
    for pairs in (
        [(run.loss.mean, run.loss.se) for run in runs],
        [(run.shares["A"].sd, run.shares["A"].sd_se) for run in runs],
        [(run.loss_quantiles[1].value, run.loss_quantiles[1].se) for run in runs],
    ):
        values, errors = zip(*pairs, strict=True)
        assert stats.tstd(values) == pytest.approx(stats.tmean(errors), rel=0.25)


@pytest.mark.parametrize("better", ["higher", "lower"])
def test_power_and_mean_t_are_those_of_the_noncentral_t(better):
    found = result(
        PAIRS,
        covariates=[],
        patients=12,
        response={"name": "y", "better": better},
        truth={"arm_effects": [5, 8], "sd": 2},
        analysis={"alpha": 0.1},
    ).comparisons["B"]
    exact, critical = stats.nct(10, 3 / (2 * math.sqrt(4 / 12))), stats.t.isf(0.05, 10)
    assert_near(found.t, exact.mean())
    assert_near(found.power, exact.sf(critical) + exact.cdf(-critical))
    assert found.type_i_error is None


def test_the_level_holds_with_visits_dropout_and_other_effects_unless_rho_is_wrong():
    truth = {
        "arm_effects": [0, 0, 1],
        "covariate_effects": {"x": 3, "stage": [0, 5, -2]},
        "period_effects": [0, 4, 9],
        "dropout": 0.2,
        "delay": [1, 2, 3],
    }
    fields = designs.design(3, covariates=[X, designs.STAGE], response=designs.VISITS)
    found = result(**fields, patients=24, truth=truth).comparisons
    assert_near(found["B"].type_i_error, 0.05)
    assert found["B"].power is None
    assert found["C"].power.mean > 0.3
    closer = {**truth, "correlation": {"type": "ar1", "rho": 0.95}}
    assert result(**fields, patients=24, truth=closer).comparisons["B"].type_i_error.mean > 0.12


@pytest.mark.parametrize(("better", "share"), [("higher", 0.2), ("lower", 0.8)])
def test_an_adaptive_rule_favours_the_better_arm(better, share):
    rule = {**RANKED, "regularize": "off"}
    response = {"name": "y", "better": better}
    found = result(rule, response=response, truth={"arm_effects": [0, 100]})
    assert_near(found.shares["A"], (5 + 30 * share) / 40)


def test_a_delayed_response_reaches_the_analysis_but_not_the_rule():
    truth = {"arm_effects": [0, 100], "delay": 38}
    before, after = simulate(
        study(RANKED, covariates=[], truth=truth, patients=60, checkpoints=[40, 60])
    ).results
    assert_near(before.shares["A"], 0.5)
    assert before.comparisons["B"].power.mean == 1
    assert after.bias.mean == pytest.approx(0.6)


def test_loss_is_against_the_target_under_the_true_effects():
    rule = {**RANKED, "run_in": 40}
    assert result(rule, covariates=[], truth={}).loss.mean == 0
    skewed = result(rule, covariates=[], truth={"arm_effects": [0, 1e-3]}).loss
    assert skewed.mean == pytest.approx(40 - 20 / (0.8**2 + 0.2**2))


def test_without_a_truth_the_arms_are_equally_good():
    results = simulate(study(RANKED))
    assert "no truth" in results.notes[0]
    assert results.results[0].comparisons == {}
    assert results.results[0].shares == result(RANKED, truth={}).shares


def test_a_covariate_that_the_rule_does_not_see_costs_about_one_patient():
    def loss(*names):
        return result(other_covariates=[Y], patients=100, analysis={"covariates": names}).loss.mean

    assert loss() < loss("x") < 0.5
    assert loss("x", "y") - loss("x") == pytest.approx(1, abs=0.1)


def test_trials_that_are_not_estimable_are_counted_and_left_out():
    results = simulate(study(RANDOM, covariates=[], truth={}, checkpoints=[1, 3]))
    first, third = results.results
    assert (first.loss.mean, first.not_estimable) == (None, 4000)
    assert first.comparisons["B"].not_estimable == 4000
    assert third.not_estimable == pytest.approx(4000 / 4, abs=110)
    assert third.loss.mean == pytest.approx(1 / 3)
    assert "NaN" not in to_json(results)


def test_one_trial_has_no_standard_errors():
    found = result(replicates=1)
    assert found.loss.mean > 0
    assert {found.loss.se, found.shares["A"].sd, found.loss_quantiles[0].se} == {None}


@pytest.mark.parametrize("name", designs.every_rule(3))
def test_every_rule_runs_with_gaps_in_its_responses(name):
    found = result(
        designs.every_rule(3)[name],
        **designs.design(3, response=designs.VISITS),
        population={"type": "normal", "marginals": {"age": {"mean": 66, "sd": 9}}},
        truth={"arm_effects": [0, 1, 2], "dropout": 0.1},
        patients=18,
        replicates=30,
    )
    assert sum(share.mean for share in found.shares.values()) == pytest.approx(1)
    assert 0 < found.loss.mean < 18


def test_results_depend_on_the_seed_and_not_on_where_chunks_run(small_chunks):
    def backwards(work, tasks):
        done = [work(pickle.loads(pickle.dumps(task))) for task in reversed(list(tasks))]
        return pickle.loads(pickle.dumps(done[::-1]))

    fields = {"rules": {"a": ATKINSON, "b": RANKED}, "truth": {}, "replicates": 450}
    expected = simulate(study(**fields))
    assert simulate(study(**fields), jobs=2) == expected
    assert simulate(study(**fields), mapper=backwards) == expected
    assert simulate(study(**fields), points=7).results == expected.results
    assert simulate(study(**fields, seed=2)).results != expected.results


def test_rules_share_their_random_numbers(small_chunks):
    results = simulate(study(rules={"a": ATKINSON, "b": ATKINSON}, truth={}, replicates=250))
    assert results.at("a", 40).loss == results.at("b", 40).loss == result(replicates=250).loss


def test_rules_share_a_chunk_only_if_no_process_is_left_idle(monkeypatch):
    three = study(rules={"a": ATKINSON, "b": RANKED, "c": RANDOM})

    def groups(jobs):
        return ["".join(chunk.rules) for chunk in chunks.split(three, (40,), jobs=jobs)]

    assert groups(1) == ["abc"]
    assert groups(2) == ["ac", "b"]
    assert groups(3) == groups(None) == ["a", "b", "c"]
    for cores, jobs in (1, 1), (2, 3), (8, 3):
        monkeypatch.setattr(chunks, "usable_cores", lambda cores=cores: cores)
        assert chunks.default_jobs(three) == jobs


def test_chunks_differ_from_each_other(small_chunks):
    first, second = map(chunks.run_chunk, chunks.split(study(replicates=200), (40,)))
    assert [m.loss.mean for m in first.values()] != [m.loss.mean for m in second.values()]


def test_no_response_is_drawn_unless_something_needs_it(monkeypatch):
    monkeypatch.delattr(ResponseSampler, "of")
    assert result(replicates=10).comparisons == {}


def test_progress_counts_every_trial_and_can_stop_the_run(small_chunks):
    seen = []
    simulate(study(replicates=250), progress=lambda *counts: seen.append(counts))
    assert seen == [(84, 250), (167, 250), (250, 250)]
    with pytest.raises(ZeroDivisionError):
        simulate(study(replicates=10**8), progress=lambda done, _: 1 / (done - 200))


def test_memory_does_not_grow_with_the_replicates():
    def peak(replicates):
        tracemalloc.start()
        result(patients=8, replicates=replicates)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(200_000) < peak(20_000) + 100_000


def test_a_wide_model_gets_small_chunks():
    wide = {"name": "region", "type": "categorical", "levels": list(range(200))}
    assert next(chunks.split(study(covariates=[wide]), (40,))).trials < 50


@pytest.mark.parametrize("option", [{"jobs": 0}, {"points": -1}])
def test_options_are_checked(option):
    with pytest.raises(InvalidInput, match=next(iter(option))):
        simulate(study(), **option)


@pytest.mark.parametrize("delay", [0, 3])
def test_leaving_out_the_tests_changes_nothing_else(delay):
    truth = {"risks": [0.3, 0.6], "delay": delay}
    asked = study(RANKED, response=designs.DEATH, truth=truth, replicates=200)
    (full,), (quick,) = simulate(asked).results, simulate(asked, tests=False).results
    assert full.comparisons
    assert quick == full.model_copy(update={"comparisons": {}})
