"""What must hold for any history, under every rule."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.engine.randomizer import Randomizer
from tests.support import designs
from tests.support.designs import AGE, STAGE, after, design, every_rule, probabilities, stepwise


@st.composite
def cases(draw):
    arms = draw(st.integers(2, 3))
    rule = draw(st.sampled_from(list(every_rule(arms).values())))
    spec = design(
        arms,
        terms=draw(st.sampled_from([[], [["age", "age"]], [["age", "stage"]]])),
        response=draw(st.sampled_from([designs.SCORE, designs.VISITS])),
    )
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    return spec, rule, designs.subjects(rng, spec, draw(st.integers(0, 40))), designs.patient(rng)


def assert_same(case, other_spec, convert):
    spec, rule, history, patient = case
    converted = [replace(s, covariates=convert(s.covariates)) for s in history]
    original, other = stepwise(spec, rule, history), stepwise(other_spec, rule, converted)
    expected = pytest.approx(probabilities(original, patient), abs=1e-8)
    assert probabilities(other, convert(patient)) == expected
    if original.history.rule.needs_only_counts:
        original = stepwise(spec, rule, history, measured=True)
        other = stepwise(other_spec, rule, converted, measured=True)
    assert other.loss() == pytest.approx(original.loss(), abs=1e-8)


@given(cases())
@settings(max_examples=200)
def test_probabilities_sum_to_one(case):
    spec, rule, history, patient = case
    chances = probabilities(after(spec, rule, history), patient)
    assert min(chances) >= 0
    assert sum(chances) == pytest.approx(1, abs=1e-12)


@given(cases(), st.sampled_from([1e-9, 1 / 12, 1, 365.25, 250_000]), st.integers(-10_000, 10_000))
@settings(max_examples=200)
def test_origin_and_unit_do_not_matter(case, unit, origin):
    def convert(age):
        return (age + origin) * unit

    age = {"name": "age", "type": "continuous", "cuts": [convert(65)]}
    other = {**case[0], "covariates": [age, STAGE]}
    assert_same(case, other, lambda values: {**values, "age": convert(values["age"])})


@given(cases(), st.permutations(STAGE["levels"]), st.booleans())
@settings(max_examples=200)
def test_the_order_of_levels_covariates_and_keys_does_not_matter(case, levels, swap):
    covariates = [AGE, {**STAGE, "levels": levels}]
    other = {**case[0], "covariates": covariates[::-1] if swap else covariates}
    assert_same(case, other, lambda values: dict(reversed(values.items())))


@given(cases())
def test_saving_loses_nothing(case):
    spec, rule, history, patient = case
    original = stepwise(spec, rule, history)
    loaded = Randomizer.load(original.model, original.history.rule, original.save())
    assert loaded.decide(patient, 0.3) == original.decide(patient, 0.3)


@given(cases())
def test_a_rebuild_agrees_with_updating(case):
    spec, rule, history, patient = case
    expected = pytest.approx(probabilities(stepwise(spec, rule, history), patient), abs=1e-8)
    assert probabilities(after(spec, rule, history), patient) == expected
