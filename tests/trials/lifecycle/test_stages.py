"""Allocation stays fair through voids, corrections, amendments and closed arms."""

from datetime import UTC, datetime

import pytest

from app.audit.verification import verify_bundle
from tests.support import designs
from tests.support.client import SEED, ok, pdf_text, refused
from tests.support.pages import Visitor, fields_of, text

PATIENT, WHY = {"age": 50, "stage": "I"}, {"reason": "For the record"}
BLOCKS = {"coin": {"type": "blocks", "sizes": [4], "strata": ["stage"]}}


def enrol(trial, count, prefix="P", site=None):
    for i in range(count):
        ok(trial.enrol(f"{prefix}{i}", PATIENT, site), 201)
    return trial.allocations()[-count:]


def amend(trial, status=201, **changes):
    reply = trial.as_admin("POST", "/amendments", {**changes, **WHY})
    return ok(reply, status) if status < 400 else refused(reply, status)


def holds(trial):
    return ok(trial.call("monitor", "GET", "/verification"))["failure"] is None


@pytest.mark.parametrize("change", ["void", "corrections", "manual"])
def test_no_site_can_get_a_place_in_a_block_back(api, change):
    trial = api.trial(rule=BLOCKS)
    enrol(trial, 4)
    if change == "manual":
        by_hand = {"patient_id": "M", "covariates": PATIENT, "arm": "A", **WHY}
        ok(trial.at_site("POST", "/manual-allocations", by_hand), 201)
    else:
        moved = {"covariates": {"stage": "II"}} if change == "corrections" else {}
        assert trial.act("P0", change, **moved, **WHY).is_success
    assert enrol(trial, 1, "Q")[0]["probabilities"] == {"A": 0.5, "B": 0.5}
    assert holds(trial)


def test_a_new_ratio_opens_new_blocks_and_catches_nothing_up(api):
    trial = api.trial(rule=BLOCKS)
    enrol(trial, 10)
    coin = {**BLOCKS["coin"], "sizes": [3]}
    amend(trial, rule={"coin": coin, "target": {"type": "fixed", "ratio": [2, 1]}})
    arms = [each["arm"] for each in enrol(trial, 6, "Q")]
    assert sorted(arms[:3]) == sorted(arms[3:]) == ["A", "A", "B"]
    assert holds(trial)


def test_a_sites_first_patient_has_the_ratios_chances(api):
    coin = {"type": "minimization", "chance": 0.8}
    trial = api.trial(
        rule={"coin": coin, "target": {"type": "fixed", "ratio": [3, 1], "keep_ratio": True}}
    )
    (first,) = enrol(trial, 1)
    assert first["probabilities"] == pytest.approx({"A": 0.75, "B": 0.25})
    assert "p" not in ok(trial.as_admin("GET", ""))["protocol"]["rule"]["coin"]
    assert "slot" not in str(trial.everything("/events", "monitor"))


def test_a_manual_allocation_is_on_an_arm_that_was_open_at_its_time(api):
    trial = api.trial()
    before = datetime.now(UTC).isoformat()
    amend(trial, add_arms=["C"], close_arms=["B"])
    after = datetime.now(UTC).isoformat()

    def record(arm, at):
        body = {"patient_id": arm, "covariates": PATIENT, "arm": arm, "allocated_at": at, **WHY}
        return trial.at_site("POST", "/manual-allocations", body)

    assert "not yet been added" in refused(record("C", before), 422)["arm"]
    assert "had been closed" in refused(record("B", after), 422)["arm"]
    ok(record("B", before), 201)
    ok(record("C", after), 201)
    assert holds(trial)


def test_a_platform_trial_runs_verifies_and_is_described_truly(api, rng, tmp_path):
    trial = api.trial(SEED, history="pooled")

    def run(prefix):
        for i in range(12):
            site = ("north", "south")[i % 2]
            ok(trial.enrol(f"{prefix}{i}", designs.patient(rng), site), 201)
            ok(trial.respond(f"{prefix}{i}", round(rng.normal(30, 5), 1), site=site), 201)
        return trial.allocations()[-12:]

    run("P")
    amend(trial, add_arms=["C"], add_levels={"stage": ["IV"]})
    assert run("Q")[0]["probabilities"] == pytest.approx(dict.fromkeys("ABC", 1 / 3))
    kept = {"type": "fixed", "ratio": [2, 2, 1], "keep_ratio": True}
    amend(trial, rule={"coin": {"type": "atkinson"}, "target": kept})
    assert run("R")[0]["target"] == pytest.approx({"A": 0.4, "B": 0.4, "C": 0.2})
    assert amend(trial, close_arms=["B"])["protocol"]["rule"]["target"]["ratio"] == [2, 1]
    amend(trial, 200, close_arms=["B"])
    ok(trial.act("R0", "void", **WHY))
    assert {each["probabilities"]["B"] for each in run("S")} == {0}
    ok(trial.enrol("New level", {"age": 50, "stage": "IV"}), 201)
    by_hand = {"patient_id": "M", "covariates": PATIENT, "arm": "B", **WHY}
    assert "closed" in refused(trial.at_site("POST", "/manual-allocations", by_hand), 422)["arm"]

    overall = trial.report()["overall"]
    assert [(s["n"], "".join(s["counts"])) for s in overall["stages"]] == [
        (12, "AB"), (12, "ABC"), (11, "ABC"), (13, "AC"),
    ]  # fmt: skip
    assert [(p["arm"], p["versus"]) for p in overall["pair_loss"]] == [("C", "A")]
    test = ok(trial.call("statistician", "POST", "/analysis/rerandomization", {"replicates": 99}))
    assert 0 < test["p_value"] <= 1
    ok(trial.as_admin("POST", "/close"))
    assert holds(trial)
    (tmp_path / "audit.zip").write_bytes(trial.download("audit.zip"))
    assert verify_bundle(tmp_path / "audit.zip").failure is None
    words = pdf_text(trial.call("monitor", "GET", "/audit.pdf"))
    for sentence in (
        "A, B (closed), C",
        "IV added to the levels of stage",
        "(arm C added), after Equipoise had randomized 12 patients. That began a new stage",
        "(arm B closed), after Equipoise had randomized 36 patients.",
        "allocated to A or B in the ratio 1:1.",
        "allocated to A, B or C in the ratio 2:2:1. The ratio was kept",
        "allocated to A or C in the ratio 2:1.",
    ):
        assert sentence in words


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"close_arms": ["D"]}, "close_arms[0]"),
        ({"close_arms": ["A", "B"]}, "close_arms"),
        ({"add_arms": ["a"]}, "add_arms[0]"),
        ({"add_arms": ["D"]}, "rule.target.ratio"),
        ({"add_levels": {"age": ["old"]}}, "add_levels.age"),
        ({"add_levels": {"stage": ["ii"]}}, "add_levels"),
        ({"engine": 1}, "engine"),
        ({"engine": 4}, "engine"),
    ],
)
def test_an_amendment_that_cannot_work_names_its_field(api, changes, field):
    rule = {"coin": {"type": "random"}, "target": {"type": "fixed", "ratio": [2, 2, 1]}}
    assert list(amend(api.trial(arms=list("ABC"), rule=rule), 422, **changes)) == [field]


def test_a_floor_bounds_a_mistyped_response_and_monitoring_flags_one_without(api):
    def run(**floor):
        rule = {"coin": {"type": "random"}, "target": {"type": "link", "scale": 10, **floor}}
        trial = api.trial(covariates=[], rule={**rule, "run_in": 4, "regularize": "off"})
        for i in range(13):
            ok(trial.enrol(f"P{i}", {}), 201)
            if i < 4:
                ok(trial.respond(f"P{i}", 140 + i if i else 1400), 201)
        return min(trial.allocations()[-1]["probabilities"].values()), trial.report()["warnings"]

    assert run(floor=0.1) == (pytest.approx(0.1), [])
    assert "allocations in a row at north were all but certain" in run()[1][0]


def test_a_coin_that_is_certain_by_design_raises_no_warning(api, rng):
    trial = api.trial(SEED, rule={"coin": {"type": "deterministic"}}, acknowledge_predictable=True)
    trial.enrol_many(rng, 16)
    report = trial.report()
    assert report["overall"]["near_certain_run"] >= 8
    assert report["warnings"] == []


RANGED = {**designs.SCORE, "min": 0, "max": 60}
RANKED = {"type": "ranked", "proportions": [0.8, 0.2]}


@pytest.mark.parametrize(
    ("coin", "target", "response", "expected"),
    [
        ({"type": "atkinson"}, {"type": "fixed", "ratio": [2, 1]}, RANGED, ["not kept"]),
        ({"type": "atkinson"}, {"type": "fixed", "ratio": [2, 1], "keep_ratio": True}, RANGED, []),
        ({"type": "blocks", "sizes": [6]}, {"type": "fixed", "ratio": [2, 1]}, RANGED, []),
        ({"type": "blocks", "sizes": [4]}, {"type": "fixed"}, RANGED, []),
        ({"type": "big_stick", "limit": 3}, {"type": "fixed"}, RANGED, []),
        ({"type": "bayes", "gamma": 0.03}, RANKED, designs.SCORE, ["no floor", "no range"]),
        ({"type": "bayes", "gamma": 0.03}, {**RANKED, "floor": 0.1}, RANGED, []),
        ({"type": "bayes", "gamma": 1e-6}, {"type": "fixed"}, RANGED, ["all but certain"]),
        ({"type": "efron", "p": 0.999999}, {"type": "fixed"}, RANGED, ["all but certain"]),
        ({"type": "minimization", "p": 0.999999}, {"type": "fixed"}, RANGED, ["all but certain"]),
        (
            {"type": "random"},
            {**RANKED, "proportions": [1, 0]},
            RANGED,
            ["no floor", "all but certain"],
        ),
    ],
)
def test_warnings(api, coin, target, response, expected):
    trial = api.draft(rule={"coin": coin, "target": target}, response=response)
    found = ok(trial.as_admin("GET", ""))["warnings"]
    assert len(found) == len(expected), found
    assert all(words in warning for words, warning in zip(expected, found, strict=True))


def test_the_console_warns_before_activation_and_closes_an_arm(api, store):
    rule = {"coin": {"type": "atkinson"}, "target": {"type": "fixed", "ratio": [2, 2, 1]}}
    trial = api.draft(arms=list("ABC"), rule=rule)
    admin, page = Visitor.in_role(store, trial, "admin"), f"/trials/{trial.id}"
    assert "ratio that is not kept" in text(admin.get(f"{page}/activate"))
    admin.submit(f"{page}/activate", **WHY)
    form = fields_of(admin.get(f"{page}/amend")) | {
        "close.1": "on",
        "add_levels.stage": "IV",
        **WHY,
    }
    assert "arm B closed; IV added" in text(admin.submit(f"{page}/amend", form, confirmed=""))
    assert enrol(trial, 1)[0]["target"] == pytest.approx({"A": 2 / 3, "B": 0, "C": 1 / 3})


def test_the_forms_chance_is_the_chance_and_its_ratio_is_kept(api, store):
    trial = api.draft(arms=list("ABC"))
    admin, page = Visitor.in_role(store, trial, "admin"), f"/trials/{trial.id}/edit"
    form = fields_of(admin.get(page)) | {"rule.coin.type": "minimization"}
    text(admin.submit(page, {**form, "arms[0].share": "2", "arms[1].share": "2"}))
    rule = ok(trial.as_admin("GET", ""))["protocol"]["rule"]
    assert (rule["coin"]["chance"], rule["target"]["keep_ratio"]) == (0.8, True)
    text(admin.submit(page, form))
    ok(trial.as_admin("POST", "/activate"))
    first, second = enrol(trial, 2)
    assert second["probabilities"][first["arm"]] == pytest.approx(0.1)
