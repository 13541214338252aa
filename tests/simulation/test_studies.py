"""Study documents and files: what they mean, and how their mistakes are explained."""

import json
import re

import pytest

from app.simulation import InvalidInput, Study, load_study, parse_study, simulate
from tests.support import designs
from tests.support.processes import ROOT
from tests.support.studies import ATKINSON, RANDOM, X, assert_near, study

PARKINSON = json.loads((ROOT / "examples/parkinson.json").read_text())


def normal(**fields):
    return {"population": {"type": "normal", **fields}}


def marginal(**fields):
    return normal(marginals={"x": fields})


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"patient": 3}, "patient: is not a known field"),
        ({"patients": 10**6}, "patients: must be less than or equal to 100000"),
        ({"replicates": 0}, "replicates: must be greater"),
        ({"seed": -1}, "seed: must be greater"),
        ({"checkpoints": [10, 41]}, "checkpoints[1]: must be at most the study's 40"),
        ({"rules": {}}, "rules: must have at least 1"),
        ({"rules": {"a": ATKINSON, "a ": ATKINSON}}, "rules: duplicate"),
        ({"rules": {"a": {"coin": {"type": "bayes"}}}}, "rules.a.coin.gamma: is required"),
        ({"rules": {"a": {"coin": {"type": "minimization"}}}}, "rules.a.coin: minimization needs"),
        ({"other_covariates": [X]}, "other_covariates: duplicate 'x'"),
        ({"analysis": {"covariates": ["y"]}}, "analysis.covariates: 'y' is not a covariate"),
        ({"analysis": {"terms": [["x", "y"]]}}, "analysis.terms[0]: 'y' is not a covariate"),
        ({"population": {"type": "gamma"}}, "population.type: must be one of"),
        (normal(marginals={"y": {}}), "population.marginals: 'y' is not a covariate"),
        (marginal(sd=0), "population.marginals.x.sd: must be greater than 0"),
        (marginal(probabilities=[1]), "population.marginals.x.values: is required"),
        (marginal(values=[1, 2], mean=1), "population.marginals.x: is discrete"),
        (marginal(values=[1, 2], probabilities=[1]), "x.probabilities: must have one number"),
        (marginal(values=[1, 2], probabilities=[1, 1]), "x.probabilities: must sum to 1"),
        (normal(correlation=[[2]]), "population.correlation: must have ones"),
        (normal(correlation=[[1, 2], [2, 1]]), "population.correlation: must be positive definite"),
        (normal(correlation=[[1, 0], [0, 1]]), "population.correlation: must have a row for each"),
        (
            {"population": {"type": "sequence", "patients": [{"x": 1}]}},
            "has 1, but the study needs",
        ),
        ({"population": {"type": "sequence", "patients": [{}]}}, "patients[0].x: is missing"),
        ({"truth": {"arm_effects": [1]}}, "truth.arm_effects: must have one number for each"),
        ({"truth": {"period_effects": [1, 2]}}, "truth.period_effects: must have one number"),
        (
            {"truth": {"covariate_effects": {"x": [1, 2]}}},
            "covariate_effects.x: must be one number",
        ),
        ({"truth": {"covariate_effects": {"y": 1}}}, "'y' is not a covariate"),
        ({"truth": {"delay": [1, 2]}}, "truth.delay: must be one number"),
        ({"truth": {"dropout": 1}}, "truth.dropout: must be less than 1"),
        ({"truth": {"arm_effects": [0, float("nan")]}}, "arm_effects[1]: must be a finite"),
        ({"truth": {"correlation": {"type": "ar1", "rho": 0}}}, "truth.correlation: needs"),
        (
            {
                "response": designs.VISITS,
                "truth": {"correlation": {"type": "matrix", "matrix": [[1]]}},
            },
            "truth.correlation.matrix: must have a row for each of the 3 visits",
        ),
        ({"protocol": PARKINSON}, "arms: must be left out: the protocol gives it"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_named(fields, message):
    with pytest.raises(InvalidInput, match=re.escape(message)):
        study(**fields)


def test_whole_numbers_may_be_written_as_r_writes_them():
    assert study(patients=40.0, replicates=1e5, seed=2.0) == study(replicates=100_000, seed=2)
    with pytest.raises(InvalidInput, match="patients: must be a valid integer"):
        study(patients=40.5)


def test_a_protocol_gives_the_design_and_its_rules():
    found = parse_study({"protocol": PARKINSON, "patients": 20})
    assert (found.arms, found.response.name) == (PARKINSON["arms"], "pdq8")
    coins = {name: rule.coin.type for name, rule in found.rules.items()}
    assert coins == {"protocol": "atkinson", "site centre-1": "random"}
    assert "'bdi' is simulated as standard normal" in found.notes()[0]
    with pytest.raises(InvalidInput, match=re.escape("protocol.sites[0].id: is required")):
        parse_study({"protocol": {**PARKINSON, "sites": [{}]}, "patients": 20})


@pytest.mark.parametrize("sites", [1, 3])
def test_a_pooled_protocol_spreads_patients_over_its_sites(sites):
    pooled = {
        **PARKINSON,
        "history": "pooled",
        "covariates": [{"name": "site", "type": "categorical"}],
        "sites": [{"id": f"s{i}"} for i in range(sites)],
        "rule": RANDOM,
    }
    (found,) = simulate({"protocol": pooled, "patients": 60, "replicates": 2000}).results
    assert_near(found.loss, sites)


def test_only_a_file_may_name_another_file():
    with pytest.raises(InvalidInput, match="protocol: must be an object"):
        parse_study({"protocol": "examples/parkinson.json", "patients": 20})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_files_are_read_as_editors_save_them(tmp_path, encoding):
    (tmp_path / "p.json").write_text(json.dumps(PARKINSON), encoding)
    text = '{"title": "Müller",\r\n "protocol": "p.json", "patients": 20}'
    (tmp_path / "s.json").write_text(text, encoding)
    found = load_study(tmp_path / "s.json", seed=9)
    assert (found.title, found.arms, found.seed) == ("Müller", PARKINSON["arms"], 9)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"seed": 1,\n "seed": 2}', "gives 'seed' twice"),
        (b'{"seed": 1\n "patients": 2}', "is not valid JSON at line 2, column 2"),
        (b'{\n"title": "caf\xe9"}', "line 2; save it as UTF-8"),
        (b"", "is not valid JSON at line 1"),
        (b"[]", "must hold one JSON object"),
        (b"[" * 100_000, "nested too deeply"),
        (b'{"protocol": "gone.json"}', "protocol: .*gone.json' cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_file_is_explained(tmp_path, content, message):
    (tmp_path / "s.json").write_bytes(content)
    with pytest.raises(InvalidInput, match=message):
        load_study(tmp_path / "s.json")


@pytest.mark.parametrize("name", ["parkinson", "fluoxetine", "three-arm", "longitudinal"])
def test_the_examples_run_and_survive_being_stored(name):
    example = load_study(ROOT / f"examples/{name}-study.json", replicates=5, checkpoints=[20])
    assert Study.model_validate_json(example.model_dump_json()) == example
    results = simulate(example)
    assert results.notes == []
    assert [result.rule for result in results.results] == list(example.rules)
    assert all(result.loss.mean > 0 for result in results.results)
