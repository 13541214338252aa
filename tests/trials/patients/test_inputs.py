"""Inputs that have broken other randomization systems."""

import unicodedata

import pytest

from tests.support import designs
from tests.support.client import SEED, ok, refused

PATIENT = {"age": 70, "stage": "II"}


def test_minimization_at_three_to_one_prefers_a_when_it_has_two_and_b_one(api):
    rule = {"coin": {"type": "minimization"}, "target": {"type": "fixed", "ratio": [3, 1]}}
    trial = api.trial(rule=rule)
    for i, arm in enumerate("AAB"):
        body = {"patient_id": i, "covariates": PATIENT, "arm": arm, "reason": "Outage"}
        ok(trial.at_site("POST", "/manual-allocations", body), 201)
    ok(trial.enrol("next", PATIENT), 201)
    assert trial.allocations()[-1]["probabilities"]["A"] == pytest.approx(6 / 7)


def test_one_sites_enrolments_leave_the_others_probabilities_alone(api, rng):
    trial = api.trial(SEED)
    history = []
    for i in range(15):
        trial.enrol_many(rng, i % 3, "south", prefix=f"S{i}-")
        history.append(designs.patient(rng))
        ok(trial.enrol(f"P{i}", history[-1]), 201)
    ok(trial.act("S1-0", "void", "south", reason="In error"))

    alone = designs.after(designs.design(), trial.protocol["rule"], [])
    for item in [item for item in trial.allocations() if item["site"] == "north"]:
        assert item["probabilities"] == alone.decide(item["covariates"], 0).probabilities
        alone.add(designs.Subject(item["covariates"], item["arm"]))
    report = trial.report()
    sites = report["sites"].values()
    assert report["overall"]["n"] == sum(site["n"] for site in sites) == 29
    assert report["overall"]["counts"] == {a: sum(s["counts"][a] for s in sites) for a in "AB"}


def test_an_enrolment_refused_for_a_blank_stage_then_sent_complete_gives_one_allocation(api):
    trial = api.trial()
    refused(trial.enrol("P1", {"age": 70, "stage": " "}), 422)
    ok(trial.enrol("P1", PATIENT), 201)
    assert [item["sequence"] for item in trial.allocations()] == [1]


@pytest.mark.parametrize(
    "name",
    [
        "007",
        "01/023",
        "Müller 7",
        "a/void",
        "x/responses",
        "check",
        "100%2F",
        "a?b#c",
        "/x//",
        "Ж-1",
        "'; --",
    ],
)
def test_awkward_ids_work_on_every_route(api, name):
    trial = api.trial(blinding="blinded")
    ok(trial.enrol("7", PATIENT), 201)
    body = {"patient_id": name, "covariates": PATIENT}
    replies = [
        ok(trial.at_site("POST", "/patients/check", body)),
        made := ok(trial.enrol(name, PATIENT), 201),
        ok(trial.respond(name, 3), 201),
        ok(trial.act(name, "corrections", covariates={"age": 64}, reason="Typo"), 201),
        ok(trial.act(name, "unblind", reason="Emergency")),
        ok(trial.at_site("GET", f"/codes/{made['code']}", role="pharmacist")),
        ok(trial.act(name, "withdraw", reason="Left")),
        ok(trial.act(name, "void", reason="In error")),
        ok(trial.patient(name)),
        trial.allocations()[-1],
    ]
    assert {reply["patient_id"] for reply in replies} == {name}
    assert ok(trial.patient("7"))["status"] == "enrolled"


def test_a_slash_may_be_left_unencoded(api):
    trial = api.trial()
    ok(trial.enrol("01/023", PATIENT), 201)
    ok(trial.at_site("POST", "/patients/01/023/responses", {"value": 3}), 201)


@pytest.mark.parametrize(
    ("first", "again"),
    [
        ("P001", " p001 "),
        ("Müller 7", unicodedata.normalize("NFD", "MÜLLER\u00a0 7")),
        ("P001", "\ufeffP001\u200b"),
        ("P001", "Ｐ００１"),
        ("12", 12),
    ],
)
def test_two_spellings_are_one_patient(api, first, again):
    trial = api.trial()
    made = ok(trial.enrol(first, PATIENT), 201)
    assert ok(trial.enrol(again, PATIENT)) == made
    assert ok(trial.respond(str(again), 3), 201)["patient_id"] == first


def test_two_sites_may_each_have_a_patient_1(api):
    trial = api.trial()
    ok(trial.enrol("1", PATIENT, "north"), 201)
    ok(trial.enrol("1", {**PATIENT, "age": 30}, "south"), 201)
    ok(trial.respond("1", 3, site="south"), 201)
    assert [len(item["responses"]) for item in trial.allocations()] == [0, 1]


@pytest.mark.parametrize(
    "name", ["", " ", "\u200b", "..", "a/../b", "a\nb", "a\0", "x" * 101, True, 1.5, None]
)
def test_an_id_that_could_not_be_used_later_is_refused(api, name):
    assert "patient_id" in refused(api.trial().enrol(name, PATIENT), 422)


@pytest.mark.parametrize(
    ("name", "sent", "understood"),
    [
        ("sex", "Male ", "male"),
        ("grade", 2, "2"),
        ("grade", 2.0, "2"),
        ("grade", 2.5, "2.5"),
        ("age", " 46.5", 46.5),
        ("smoker", True, "true"),
        ("age", True, None),
        ("grade", True, None),
        ("sex", "m", None),
    ],
)
def test_values_are_understood_or_refused_but_never_guessed(api, name, sent, understood):
    levels = {"sex": ["female", "male"], "grade": [1, "2", "2.5"], "smoker": ["false", "true"]}
    covariates = [{"name": n, "type": "categorical", "levels": each} for n, each in levels.items()]
    trial = api.trial(covariates=[{"name": "age", "type": "continuous"}, *covariates])
    reply = trial.enrol(
        "P1", {"age": 50, "sex": "female", "grade": "1", "smoker": "false", name: sent}
    )
    if understood is None:
        assert list(refused(reply, 422)) == [f"covariates.{name}"]
    else:
        assert trial.allocations()[0]["covariates"][name] == understood
