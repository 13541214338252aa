"""Small studies."""

from app.simulation import parse_study, simulate

X = {"name": "x", "type": "continuous"}
ATKINSON = {"coin": {"type": "atkinson"}}
RANDOM = {"coin": {"type": "random"}}
RANKED = {**RANDOM, "target": {"type": "ranked", "proportions": [0.8, 0.2]}}


def study(rule=ATKINSON, **fields):
    base = {"arms": ["A", "B"], "covariates": [X], "rules": {"rule": rule}}
    return parse_study({**base, "patients": 40, "replicates": 4000, **fields})


def result(rule=ATKINSON, **fields):
    (only,) = simulate(study(rule, **fields)).results
    return only


def assert_near(estimate, expected):
    """Within four of its own standard errors."""
    assert abs(estimate.mean - expected) <= 4 * estimate.se, (estimate, expected)
