import csv
import io
import re
import zipfile

import numpy as np
import pytest

from app.formats.tables.limits import LARGEST_FILE
from tests.support import designs
from tests.support.client import SEED, ok, pdf_text, refused
from tests.support.tables import forms, text

ARMS = ["verumab", "placebo"]
HEADER = ["patient_id", "arm", "age", "stage"]
PATIENT = {"age": 70, "stage": "II"}
RANKED = {"coin": {"type": "bayes", "gamma": 0.1}, "target": designs.targets(2)["ranked"]}


def earlier(count, arms="AB"):
    rng = np.random.default_rng(4)
    people = [designs.patient(rng) for _ in range(count)]
    rows = [
        [f"{i:03}", arms[i % len(arms)], str(p["age"]), p["stage"]] for i, p in enumerate(people)
    ]
    return [HEADER, *rows]


def holds(trial):
    verdict = ok(trial.call("statistician", "GET", "/verification"))
    assert verdict["holds"], verdict
    return verdict


def test_every_form_of_a_file_imports_as_the_clean_one(api):
    trial = api.trial(response=designs.VISITS)
    responses = [
        ["patient_id", "visit", "value"],
        ["001", "m1", "3.5"],
        ["001", "m2", ""],
        ["002", "m3", "-1"],
    ]
    for what, rows, count in (("allocations", earlier(3), 3), ("responses", responses, 2)):
        files = forms(rows, ["arm", "stage", "visit"])
        previews = [ok(trial.upload(what, content, preview=True)) for content in files.values()]
        read = [[(r["patient_id"], r["values"]) for r in each["sample"]] for each in previews]
        assert read == [read[0]] * len(files)
        imported = [ok(trial.upload(what, content))["imported"] for content in files.values()]
        assert imported == [count] + [0] * (len(files) - 1)
    assert ok(trial.patient("001"))["responses"] == [{"visit": "m1", "value": 3.5}]
    refused(trial.patient("1"), 404)


@pytest.mark.parametrize("rule", [RANKED, {**RANKED, "information": "observed", "cohort_size": 5}])
def test_imported_responses_steer_as_if_sent_one_by_one(api, rule):
    trials = [api.trial(rule=rule, response=designs.VISITS) for _ in range(2)]
    rng = np.random.default_rng(1)
    rows = [[f"{i:03}", visit, rng.normal(30, 4)] for i in range(13) for visit in ("m2", "m1")]
    for trial in trials:
        ok(trial.upload("allocations", text(earlier(13))))
    assert (
        ok(trials[0].upload("responses", text([["patient_id", "visit", "value"], *rows])))[
            "imported"
        ]
        == 26
    )
    for patient_id, visit, value in rows:
        ok(trials[1].respond(patient_id, value, visit), 201)
    for trial in trials:
        ok(trial.enrol("new", PATIENT), 201)
        holds(trial)
    bulk, single = (trial.allocations()[-1] for trial in trials)
    assert bulk["basis"] == "coin"
    assert bulk["probabilities"] == pytest.approx(single["probabilities"], abs=1e-9)


def test_a_bad_file_lists_every_error_and_saves_nothing(api):
    trial = api.trial()
    ok(trial.upload("allocations", text(earlier(6))))
    ok(trial.act("001", "void", reason="In error"))
    ok(trial.respond("002", 5), 201)
    ok(trial.respond("003", 5), 201)
    ok(trial.act("003", "corrections", response={"value": None}, reason="Another's"), 201)
    lines = ["000,1,", "001,1,", "002,6,", "003,5,", "004,x,", "000,2,", "005,1,south"]
    content = "\n".join(["patient_id,value,site", *lines, *(f"Q{i},1," for i in range(150))])
    for preview in (True, False):
        errors = refused(trial.upload("responses", content, preview=preview), 422, "unusable-file")
        assert len(errors) == 156
        assert "was voided" in errors["row 3, column patient_id"]
        assert "differs from the recorded 5" in errors["row 4, column value"]
        assert "taken back" in errors["row 5, column value"]
        assert "finite number" in errors["row 6, column value"]
        assert "differs from row 2" in errors["row 7, column value"]
        assert "must be 'north'" in errors["row 8, column site"]
        assert errors["row 158, column patient_id"] == "'Q149' is not a patient of this site"
    assert len(trial.events("response_recorded")) == 2
    refused(trial.upload("responses", bytes(LARGEST_FILE + 1)), 413)


def test_earlier_allocations_must_fit_the_trial_and_come_first(api):
    refused(api.draft().upload("allocations", text(earlier(1))), 409, "not-enrolling")
    trial = api.trial(sites=[{"id": "north", "capacity": 4}])
    assert list(refused(trial.upload("allocations", text(earlier(5))), 422)) == [
        "row 6, column patient_id"
    ]
    rows = ["X,C,70,II,", "Y,A,,IV,01/02/2026", "Z,A,70,I,2999-01-01", "z,B,70,I,"]
    errors = refused(
        trial.upload("allocations", "\n".join([",".join([*HEADER, "allocated_at"]), *rows])), 422
    )
    assert [field.replace(", column", "") for field in errors] == [
        *(
            "row 2 arm",
            "row 3 age",
            "row 3 stage",
            "row 3 allocated_at",
            "row 4 allocated_at",
            "row 5 arm",
        )
    ]
    dated = [
        [*HEADER, "allocated_at"],
        ["L", "A", 70, "I", "2020-03-02"],
        ["E", "B", 70, "I", "2020-03-01T09:30+01:00"],
    ]
    ok(trial.upload("allocations", text(dated)))
    assert [(a["patient_id"], a["allocated_at"]) for a in trial.allocations()] == [
        ("E", "2020-03-01T08:30:00Z"),
        ("L", "2020-03-02T00:00:00Z"),
    ]
    assert ok(trial.enrol("new", PATIENT), 201)["sequence"] == 3
    assert ok(trial.upload("allocations", text(dated)))["unchanged"] == 2
    assert (
        "too late"
        in refused(trial.upload("allocations", text(earlier(1))), 422)["row 2, column patient_id"]
    )


@pytest.mark.parametrize("rule", ["blocks-equal", "minimization-ranked", "doubly_adaptive-ratio"])
def test_a_rule_goes_on_from_a_lopsided_history(api, rng, rule):
    trial = api.trial(SEED, rule=designs.every_rule(2)[rule])
    ok(trial.upload("allocations", text(earlier(7, "A"))))
    trial.enrol_many(rng, 6)
    assert holds(trial)["allocations"] == 13


def test_imported_allocations_are_marked_everywhere_and_stay_concealed(api, rng):
    trial = api.trial(SEED, arms=ARMS, blinding="blinded")
    content = text(earlier(10, ARMS))
    for preview in (True, False):
        refused(trial.upload("allocations", content, preview=preview), 403)
    ok(trial.upload("allocations", content, "pharmacist"))
    trial.enrol_many(rng, 8)
    made = trial.allocations()
    assert [(a["basis"], a["draw"]) for a in made[:10]] == [("imported", None)] * 10
    assert len({a["code"] for a in made}) == 18
    values = [["patient_id", "value"], *([a["patient_id"], rng.normal()] for a in made)]
    seen = [ok(trial.upload("responses", text(values))), ok(trial.patient("001"))]
    assert (seen[1]["imported"], seen[1]["manual"]) == (True, False)
    seen += [e for e in trial.everything("/events", "monitor") if e["type"] == "patient_allocated"]
    assert seen[2]["data"]["basis"] == "imported"
    assert not re.search("|".join(ARMS), str(seen))
    guesses = [text([HEADER, ["P1", arm, *made[11]["covariates"].values()]]) for arm in ARMS]
    assert (
        len({trial.upload("allocations", g, "pharmacist", preview=True).text for g in guesses}) == 1
    )

    assert "10 allocations imported" in " ".join(holds(trial)["not_checked"])
    bundle = zipfile.ZipFile(io.BytesIO(trial.download("audit.zip")))
    table = csv.DictReader(io.StringIO(bundle.read("audit.csv").decode("utf-8-sig")))
    assert [row["basis"] for row in table].count("imported") == 10
    blinded = pdf_text(trial.call("monitor", "GET", "/audit.pdf"))
    assert "10 allocations were made by another method and imported" in blinded
    assert "Made by hand 0 Imported 10" in blinded
    assert not re.search("|".join(ARMS), blinded.partition("5. Enrolment")[2])


def test_a_rerun_keeps_imported_arms(api, rng):
    trial = api.trial()
    ok(trial.upload("allocations", text(earlier(12))))
    values = [[f"{i:03}", 50 * (i % 2) + rng.normal()] for i in range(12)]
    ok(trial.upload("responses", text([["patient_id", "value"], *values])))
    refused(trial.call("statistician", "POST", "/analysis/rerandomization"), 409, "nothing-to-test")
    refused(trial.call("statistician", "GET", "/analysis/rerandomized.csv"), 409, "nothing-to-test")
    for made in trial.enrol_many(rng, 5):
        ok(trial.respond(made["patient_id"], rng.normal()), 201)
    test = ok(trial.call("statistician", "POST", "/analysis/rerandomization", {"replicates": 19}))
    assert (test["rerandomized"], test["patients"]) == (5, 17)
