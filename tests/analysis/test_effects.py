"""The live service's effect estimates agree with statsmodels, on synthetic longitudinal trials."""

import pytest

from tests.support import designs, gls


def fields(arms, visits):
    return {
        "arms": list("ABC"[:arms]),
        "response": {**designs.VISITS, "visits": visits},
        "rule": {
            "coin": {"type": "bayes", "gamma": 0.03},
            "target": designs.targets(arms)["ranked"],
        },
    }


def responses(rng, visits):
    level = rng.normal(30, 5)
    return {visit: level - i + rng.normal(0, 3) for i, visit in enumerate(visits)}


def check(trial, patients):
    data = gls.run_trial(trial, patients, effects={"B": -8})
    overall = trial.report()["overall"]
    assert overall["effects"] == pytest.approx(gls.arm_effects(trial.protocol, data), abs=1e-8)
    assert max(overall["counts"], key=overall["counts"].get) == "B"


def test_two_arms_and_four_visits_with_dropouts(api, rng):
    visits = ["2m", "4m", "6m", "8m"]
    trial = api.trial(**fields(2, visits), id="dropouts", seed="01" * 32)
    attended = [visits[: rng.integers(5)] for _ in range(50)]
    check(trial, [("north", designs.patient(rng), responses(rng, each)) for each in attended])


def test_three_arms_at_nine_sites_with_missed_visits(api, rng):
    visits, sites = ["2", "4", "8", "12", "16"], [f"s{i}" for i in range(9)]
    trial = api.trial(
        **fields(3, visits),
        id="nine-sites",
        seed="01" * 32,
        history="pooled",
        sites=[{"id": site} for site in sites],
        covariates=[designs.AGE, designs.STAGE, {"name": "site", "type": "categorical"}],
    )
    attended = [[visit for visit in visits if rng.random() > 0.25] for _ in range(45)]
    check(
        trial,
        [
            (sites[i % 9], designs.patient(rng), responses(rng, each))
            for i, each in enumerate(attended)
        ],
    )
