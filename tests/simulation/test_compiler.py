"""Compiled kernels give what the same functions give in NumPy, and refuse what they cannot do."""

import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest

from app.engine.allocator import Allocator
from app.engine.arrays import divide, dot, largest
from app.engine.kernels import kernel, runner
from app.engine.model import Model
from app.protocol.design import Design
from app.protocol.rules import Rule
from app.simulation import chunks, simulate, to_json
from app.simulation.compiler import calls, compiled_kernels, machine_code
from app.simulation.trial_loop import Arrival, allocate
from tests.support import designs

ODD = [0.0, -0.0, 1.0, -1.0, 0.1, 2.5, -2.5, 1e-310, 1e300, np.inf, -np.inf, np.nan]
RULES = designs.every_rule(3) | designs.later_rules(3)
QUICK = ["atkinson-equal", "bayes-ranked", "minimization-link"]


@pytest.fixture(autouse=True)
def loops(monkeypatch):
    """A list that grows with each run of machine code."""
    runs, compile_loop = [], machine_code.compile_loop

    def counting(*arguments):
        loop = compile_loop(*arguments)
        return lambda *arrays: (runs.append(loop), loop(*arrays))

    monkeypatch.setattr(machine_code, "compile_loop", counting)
    monkeypatch.setattr(calls, "_compiled", {})
    return runs


def compiled(function, *arguments):
    with compiled_kernels():
        return kernel(function)(*arguments)


@pytest.mark.parametrize("is_generic", [False, True], ids=["this processor", "its oldest kin"])
def test_each_operation_is_exactly_that_of_numpy(monkeypatch, loops, is_generic):
    if is_generic:
        monkeypatch.setattr(machine_code, "_processor", lambda: ("", ""))

    def operations(a, b):
        whole, flag = (a > 0).view(np.int8) + 2 * (b > 0), a < b
        return (
            *(a + b, a - b, a * b, a / b, -a, abs(a), a**2, np.reciprocal(a), np.sqrt(a)),
            *(np.floor(a), np.maximum(a, b), np.minimum(a, b), np.fmax(a, b), np.fmin(a, b)),
            *(a < b, a <= b, a > b, a >= b, a == b, a != b, np.isnan(a), a.astype(np.bool_)),
            *(~flag, flag & (a > 0), flag | (a > 0), np.where(a > 0, flag, ~flag), flag * a),
            flag * (a > 0),
            *(whole, whole & 1, whole / 2, whole.astype(np.float64), np.where(flag, a, 3)),
            np.where(abs(a) < 9, a, 0).astype(np.intp),
        )

    a, b = (each.ravel() for each in np.meshgrid(ODD, ODD))
    with np.errstate(all="ignore"):
        expected = operations(a, b)
    for found, wanted in zip(compiled(operations, a, b), expected, strict=True):
        np.testing.assert_array_equal(found, wanted, strict=True)
    assert len(loops) == 1


@pytest.mark.parametrize("batch", [1, 7, 8, 21])
def test_a_kernel_changes_its_own_entries_and_no_others(rng, loops, batch):
    @dataclass
    class State:
        sums: np.ndarray

    def update(state, rows, shared, scale, is_doubled):
        state.sums[1] += scale * dot(shared, rows[0]) * (2 if is_doubled else 1)
        return largest(divide(rows[0], rows[1], otherwise=5.0))

    whole = rng.normal(size=(5, batch + 6))
    rows, shared = [rng.normal(size=(3, batch)), rng.integers(2, size=batch)], rng.random((3, 1))
    for scale, is_doubled in [(0.5, False), (3.0, False), (3.0, True)]:
        expected = whole.copy()
        best = update(State(expected[1::2, 3:-3]), rows, shared, scale, is_doubled)
        found = compiled(update, State(whole[1::2, 3:-3]), rows, shared, scale, is_doubled)
        np.testing.assert_array_equal(found, best, strict=True)
        np.testing.assert_allclose(whole, expected, rtol=1e-13)
    assert (len(loops), len(set(map(id, loops)))) == (3, 2), "a float needs no new code"


@pytest.mark.parametrize(
    "array",
    [
        np.arange(12.0).reshape(4, 3).T,
        np.arange(8, dtype=np.float32)[None],
        np.arange(8, dtype=">f8")[None],
        np.ones((1_001, 2)),
    ],
    ids=["transposed", "float32", "big-endian", "too many rows"],
)
def test_numpy_takes_the_arrays_that_machine_code_does_not(loops, array):
    np.testing.assert_array_equal(compiled(lambda a: a + 1, array), array + 1, strict=True)
    assert not loops


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a, b: a.sum(), "combine trials"),
        (lambda a, b: a.max(axis=1), "combine trials"),
        (lambda a, b: a if a[0, 0] else b, "branch"),
        (lambda a, b: np.exp(a), "np.exp"),
        (lambda a, b: np.sort(a), "np.sort"),
        (lambda a, b: b.__iadd__(a), "its trials share"),
    ],
)
def test_a_function_that_breaks_the_rules_is_refused(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compiled(function, np.ones((2, 9)), np.ones((2, 1)))


def test_arrays_with_different_numbers_of_trials_are_refused():
    with pytest.raises(ValueError, match="numbers of trials"):
        compiled(lambda a, b: a + b, np.ones(9), np.ones(8))


def assert_same_allocations(loops, spec, rule, batch=16):
    """From the singular start, with missed visits, and with an age that repeats a stage."""

    def trial():
        rng, model = np.random.default_rng(3), Model(Design(**spec))
        visits, arrivals = model.visits.count, []
        for i in range(30):
            x = model.encode([designs.patient(rng) for _ in range(batch)])
            x[0, ::4] = 60.1 + 0.7 * x[1, ::4]
            scores = rng.normal(30, 4, (visits, batch))
            scores[rng.random(scores.shape) < 0.2] = np.nan
            due = [i + 1 + visit for visit in range(visits)]
            arrivals.append(Arrival(x, rng.random(batch), lambda arm, y=scores: y + arm, due))
        return [step.choice for step in allocate(Allocator(model, Rule(**rule), batch), arrivals)]

    expected = trial()
    assert not loops
    with compiled_kernels():
        found = trial()
    assert loops
    assert None not in calls._compiled.values(), "a kernel was left to NumPy"
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one.probabilities, other.probabilities, rtol=0, atol=1e-10)
        np.testing.assert_allclose(one.target, other.target, rtol=0, atol=1e-10)
        np.testing.assert_array_equal([one.arm, one.basis], [other.arm, other.basis])


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name in QUICK else pytest.mark.long) for name in RULES],
)
def test_every_rule_allocates_as_it_does_in_numpy(loops, name):
    assert_same_allocations(loops, designs.design(3), RULES[name])


@pytest.mark.parametrize(
    "settings",
    [
        {"information": "observed", "cohort_size": 3},
        pytest.param({"period_centre": "unweighted"}, marks=pytest.mark.long),
    ],
)
def test_so_do_rules_with_terms_and_visits(loops, settings):
    spec = designs.design(response=designs.VISITS, terms=[["age", "stage"]])
    assert_same_allocations(loops, spec, designs.every_rule(2)["bayes-ranked"] | settings)


STUDY = {
    "arms": ["A", "B"],
    "rules": {name: designs.every_rule(2)[name] for name in ("efron-equal", "bayes-link")},
    "truth": {"arm_effects": [0, 1]},
    "patients": 20,
    "replicates": 48,
}


@pytest.mark.parametrize("covariates", [[], [designs.STAGE]], ids=["none", "stage"])
def test_only_a_large_study_is_compiled_and_its_results_are_the_same(
    monkeypatch, loops, covariates
):
    study = {**STUDY, "covariates": covariates}
    expected = simulate(study).results
    assert not loops
    monkeypatch.setattr(chunks, "_WORTH_COMPILING", 2 * 48 * 20)
    for one, other in zip(simulate(study).results, expected, strict=True):
        assert one.shares == other.shares
        assert one.loss.mean == pytest.approx(other.loss.mean, rel=1e-10)
        assert one.comparisons["B"].t.mean == pytest.approx(other.comparisons["B"].t.mean, 1e-10)
    assert loops
    assert runner.get() is None


def test_a_machine_that_forbids_new_code_simulates_in_numpy(monkeypatch, loops):
    def forbid():
        raise PermissionError("cannot allocate executable memory")

    expected = to_json(simulate(STUDY))
    monkeypatch.setattr(chunks, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(machine_code, "check_machine", forbid)
    assert to_json(simulate(STUDY)) == expected
    assert not loops


def test_llvm_is_not_loaded_until_it_is_needed_and_may_be_missing():
    script = f"""
import sys
from app.simulation import chunks, simulate
expected = simulate({STUDY!r})
assert "llvmlite" not in sys.modules
sys.modules["llvmlite"], chunks._WORTH_COMPILING = None, 0
assert simulate({STUDY!r}) == expected
"""
    subprocess.run([sys.executable, "-c", script], check=True)
