"""A protocol that cannot work is refused, naming the field and the reason."""

import pytest

from tests.support.client import ok, protocol, refused
from tests.support.designs import AGE, SCORE, STAGE, VISITS

UNCUT = {"name": "age", "type": "continuous"}


def coin(**settings):
    return {"rule": {"coin": settings}}


def target(**settings):
    return {"rule": {"coin": {"type": "random"}, "target": settings}}


def correlated(**correlation):
    return {"response": {**VISITS, "correlation": correlation}}


@pytest.mark.parametrize(
    ("change", "field", "reason"),
    [
        ({"arms": ["A", "A"]}, "arms", "duplicate 'A'"),
        ({"arms": ["Drug", " drug"]}, "arms", "duplicate 'drug'"),
        ({"arms": ["A"]}, "arms", "at least 2"),
        ({"arms": ["A", " "]}, "arms[1]", "blank"),
        ({"id": "two words"}, "id", "letters, digits"),
        ({"id": "line\n"}, "id", "letters, digits"),
        ({"title": "nul\0"}, "title", "control characters"),
        ({"colour": "red"}, "colour", "not a known field"),
        ({"sites": []}, "sites", "at least 1"),
        ({"sites": [{"id": "a"}, {"id": "A"}]}, "sites", "duplicate"),
        (
            {"sites": [{"id": "a", "capacity": 0}]},
            "sites[0].capacity",
            "greater than or equal to 1",
        ),
        ({"sites": [{"id": "a", "capacity": True}]}, "sites[0].capacity", "integer"),
        ({"covariates": [AGE, AGE]}, "covariates", "duplicate 'age'"),
        ({"covariates": [{**AGE, "min": 200}]}, "covariates[0].min", "less than max"),
        ({"covariates": [{**AGE, "cuts": [70, 60]}]}, "covariates[0].cuts", "increasing"),
        ({"covariates": [{**AGE, "cuts": [650]}]}, "covariates[0].cuts", "less than max"),
        ({"covariates": [{**AGE, "type": "number"}]}, "covariates[0].type", "'continuous'"),
        ({"covariates": [{**STAGE, "levels": ["I"]}]}, "covariates[0].levels", "two levels"),
        ({"covariates": [{**STAGE, "levels": [2, "2"]}]}, "covariates[0].levels", "duplicate"),
        ({"response": {"name": "y"}}, "response.better", "required"),
        ({**coin(type="minimization"), "covariates": []}, "rule.coin", "at least one covariate"),
        ({**coin(type="minimization"), "covariates": [UNCUT]}, "rule.coin", "needs cuts"),
        (coin(type="minimization", weights={"sex": 1}), "rule.coin.weights", "'sex' is not"),
        ({**coin(type="stratified_random"), "covariates": [UNCUT]}, "rule.coin", "levels or cuts"),
        (coin(type="stratified_random", strata=["sex"]), "rule.coin.strata", "'sex' is not"),
        (coin(type="urn"), "rule.coin.type", "'atkinson'"),
        (coin(type="bayes"), "rule.coin.gamma", "required"),
        (coin(type="bayes", gamma=0), "rule.coin.gamma", "greater than"),
        (coin(type="atkinson", gamma=1), "rule.coin.gamma", "not a known field"),
        (coin(type="efron", p=0.4), "rule.coin.p", "0.5"),
        (coin(type="blocks", sizes=[4, 5]), "rule.coin.sizes", "a block of 5"),
        (target(type="ranked", proportions=[0.8, 0.3]), "rule.target.proportions", "sum to 1"),
        (target(type="ranked", proportions=[0.2, 0.8]), "rule.target.proportions", "not increase"),
        (target(type="ranked", proportions=[0.5, 0.3, 0.2]), "rule.target.proportions", "2 arms"),
        (target(type="fixed", ratio=[1, 1, 1]), "rule.target.ratio", "2 arms"),
        (target(type="fixed", ratio=[]), "rule.target.ratio", "2 arms"),
        (target(type="fixed", ratio=[1, 0]), "rule.target.ratio[1]", "greater than"),
        ({"rule": {"coin": {"type": "random"}, "run_in": 5}}, "rule.run_in", "multiple"),
        (
            {
                "rule": {
                    "coin": {"type": "blocks", "sizes": [4]},
                    "target": {"type": "link", "scale": 1},
                }
            },
            "rule.target",
            "must be fixed",
        ),
        (
            {"rule": {"coin": {"type": "random"}, "information": "observed"}},
            "rule.cohort_size",
            "required",
        ),
        (
            {"covariates": [], "sites": [{"id": "a", **coin(type="minimization")}]},
            "sites[0].rule.coin",
            "at least one covariate",
        ),
        (
            {"history": "pooled", "sites": [{"id": "a", **coin(type="random")}]},
            "sites[0].rule",
            "one rule",
        ),
        (
            {"history": "pooled", "covariates": [{**STAGE, "name": "site"}]},
            "covariates",
            "site ids",
        ),
        ({"terms": [["age", "sex"]]}, "terms[0]", "'sex' is not"),
        ({"terms": [["stage", "stage"]]}, "terms[0]", "no powers"),
        ({"terms": [["age", "age", "age"]]}, "terms[0]", "needs the term ['age', 'age']"),
        ({"response": {**SCORE, "visits": ["a", "b"]}}, "response.correlation", "required"),
        (
            {"response": {**SCORE, "min": 0, "transform": "log"}},
            "response.transform.shift",
            "positive",
        ),
        (correlated(type="ar1", rho=1), "response.correlation.rho", "less than"),
        (correlated(type="matrix", matrix=[[1]]), "response.correlation.matrix", "3 visits"),
        (
            correlated(type="matrix", matrix=[[1, 2, 0], [2, 1, 0], [0, 0, 1]]),
            "response.correlation.matrix",
            "positive definite",
        ),
    ],
)
def test_refused(api, change, field, reason):
    document = protocol(**change)
    assert reason in refused(api.create(document), 422, "invalid")[field]
    listed = ok(api.call("GET", "/v1/trials", api.admin))["items"]
    assert document["id"] not in [trial["id"] for trial in listed]


def test_a_site_rule_that_drops_the_trials_ratio_is_pointed_out(api):
    sites = [{"id": "a", **coin(type="random")}]
    assert ok(api.create(protocol(sites=sites)), 201)["warnings"] == []
    (warning,) = ok(api.create(protocol(sites=sites, **target(type="fixed", ratio=[2, 1]))), 201)[
        "warnings"
    ]
    assert warning.startswith("sites[0].rule has another target")
