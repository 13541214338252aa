"""Caps on a level, and the side of a cut to which a value belongs."""

import pytest

from tests.support import designs
from tests.support.client import ok, protocol, refused

WHY = {"reason": "For the record"}
COVARIATES = [{**designs.AGE, "cut_side": "upper"}, designs.STAGE]
THIRD, OLD = {"covariate": "stage", "level": "III"}, {"covariate": "age", "level": ">= 65"}


def enrol(trial, name, age=50, stage="III", site="north"):
    return trial.enrol(name, {"age": age, "stage": stage}, site)


def counted(trial):
    return [each["enrolled"] for each in ok(trial.call("monitor", "GET", "/recruitment"))["caps"]]


@pytest.mark.parametrize(
    ("caps", "field", "cause"),
    [
        ([{**THIRD, "covariate": "sex"}], "caps[0].covariate", "not a covariate"),
        ([{**THIRD, "level": "IV"}], "caps[0].level", "'I', 'II', 'III'"),
        ([{**OLD, "level": "> 65"}], "caps[0].level", "'< 65', '>= 65'"),
        ([THIRD, THIRD], "caps[1].level", "already"),
        ([{**THIRD, "most": 0}], "caps[0].most", "greater than or equal to 1"),
    ],
)
def test_a_bad_cap_is_refused(api, caps, field, cause):
    document = protocol(covariates=COVARIATES, caps=[{"most": 5, **cap} for cap in caps])
    assert cause in refused(api.create(document), 422)[field]


def test_a_cap_counts_every_site_as_corrected_and_refuses_before_the_draw(api):
    trial = api.trial(covariates=COVARIATES, caps=[{**THIRD, "most": 2}, {**OLD, "most": 1}])
    first = ok(enrol(trial, "P1", 64.5), 201)
    ok(enrol(trial, "P2", 65, site="south"), 201)
    assert "covariates.stage" in refused(enrol(trial, "P3"), 409, "cap-reached")
    assert "covariates.age" in refused(enrol(trial, "P3", 80, "I"), 409, "cap-reached")
    body = {"patient_id": "P3", "covariates": {"age": 50, "stage": "III"}}
    refused(trial.at_site("POST", "/patients/check", body), 409, "cap-reached")
    refused(trial.at_site("POST", "/manual-allocations", {**body, "arm": "A", **WHY}), 409)
    assert ok(enrol(trial, "P1", 64.5)) == first
    assert ok(enrol(trial, "P3", stage="I"), 201)["sequence"] == 2

    ok(trial.act("P1", "withdraw", **WHY))
    ok(trial.act("P3", "corrections", covariates={"stage": "III"}, **WHY), 201)
    assert counted(trial) == [3, 1]
    ok(trial.act("P1", "void", **WHY))
    ok(trial.act("P2", "corrections", "south", covariates={"stage": "II", "age": 64}, **WHY), 201)
    assert counted(trial) == [1, 0]
    ok(enrol(trial, "P4", 65), 201)
    assert trial.verdict()["holds"]


def test_an_amendment_adds_raises_and_removes_caps(api):
    def amend(*most):
        return trial.as_admin(
            "POST", "/amendments", {"caps": [{**THIRD, "most": n} for n in most], **WHY}
        )

    trial = api.trial()
    assert "caps" not in ok(trial.call("monitor", "GET", "/recruitment"))
    for name in ("P1", "P2"):
        ok(enrol(trial, name), 201)
    assert refused(amend(1), 422) == {"caps[0].most": "must be at least the 2 enrolled"}
    ok(amend(2), 201)
    refused(enrol(trial, "P3"), 409, "cap-reached")
    ok(amend(4), 201)
    rows = "patient_id,age,stage,arm\nE1,50,III,A\nE2,50,I,A\nE3,50,III,B\nE4,50,III,B"
    (error,) = ok(trial.upload("allocations", rows, site="south"), 422)["errors"]
    assert error["field"].startswith("row 5")
    assert "cap of 4" in error["message"]
    ok(amend(), 201)
    ok(trial.upload("allocations", rows, site="south"))
    assert trial.verdict()["holds"]


@pytest.mark.parametrize(
    ("side", "bands"),
    [
        ("lower", ["<= 50", "> 50 and <= 65", "> 50 and <= 65", "> 65"]),
        ("upper", [">= 50 and < 65", ">= 50 and < 65", ">= 65", ">= 65"]),
    ],
)
def test_a_cut_belongs_to_either_side(api, side, bands):
    age = {**designs.AGE, "cuts": [50, 65], "cut_side": side}
    trial = api.trial(covariates=[age], rule={"coin": {"type": "blocks", "sizes": [4]}})
    for value in (50, 64.5, 65, 65.01):
        ok(trial.enrol(f"P{value}", {"age": value}), 201)
    assert [each["stratum"]["age"] for each in trial.allocations()] == bands
    table = trial.report()["overall"]["balance"]["age"]["levels"]
    assert {band: sum(table[band].values()) for band in bands} == {b: bands.count(b) for b in bands}
    assert trial.verdict()["holds"]


@pytest.mark.parametrize(("side", "cut"), [("upper", 18), ("lower", 110)])
def test_no_band_may_be_empty(api, side, cut):
    document = protocol(covariates=[{**designs.AGE, "cuts": [cut], "cut_side": side}])
    assert "a level is empty" in refused(api.create(document), 422)["covariates[0].cuts"]
    ok(
        api.create(protocol(covariates=[{**designs.AGE, "cuts": [128 - cut], "cut_side": side}])),
        201,
    )
