"""Interim looks, and the committee's reports, on the survival example and on small trials."""

import io
import runpy
import zipfile
from datetime import UTC, datetime, timedelta

import pytest
from scipy.stats import norm

import equipoise
from app.analysis.estimate_results import Look
from app.protocol.protocol import Protocol
from app.reports.look_tables import LookTables, TwoLetters
from app.trials.lifecycle.examples import SURVIVAL
from tests.support import designs
from tests.support.client import Trial, ok, pdf_text, refused
from tests.support.pages import Visitor, text
from tests.support.processes import ROOT

WHY = {"reason": "For the record"}


def look(trial, **body):
    return trial.call("statistician", "POST", "/looks", WHY | body)


def report(trial, kind, role="committee", **params):
    return pdf_text(trial.call(role, "GET", f"/{kind}-report.pdf", params=params))


@pytest.fixture(scope="module")
def example(api):
    run = runpy.run_path(str(ROOT / "examples/survival_trial.py"))["run"]
    trial = Trial(api, SURVIVAL | {"id": "survival-by-api"})
    trial.looks = run(api.address, api.admin, trial.id)
    return trial


def test_a_look_has_the_analysis_of_its_moment_and_replays_after_later_changes(example, tmp_path):
    first, second = example.looks
    analysis = ok(example.call("statistician", "GET", "/analysis"))
    (ratio,), (found,) = analysis["pooled"]["hazard_ratios"], second["comparisons"]
    assert "not one of the protocol's interim looks" in analysis["notes"][0]
    assert second["information"] == sum(analysis["pooled"]["events"].values()) / 120
    assert (found["estimate"], found["z"]) == pytest.approx((ratio["estimate"], -ratio["t"]))
    assert found["crossed"] == (found["z"] >= second["boundary"]) == (found["upper"] <= 1)
    spent = 2 * norm.sf(norm.isf(0.0125) / first["information"] ** 0.5)
    assert first["boundary"] == pytest.approx(norm.isf(spent))

    before = report(example, "closed", look=1)
    ok(example.act("P001", "corrections", response={"value": 0.5, "event": True}, **WHY), 201)
    ok(example.act("P002", "void", **WHY))
    assert report(example, "closed", look=1) == before
    assert ok(example.call("statistician", "GET", "/looks"))["items"] == example.looks
    (tmp_path / "audit.zip").write_bytes(example.download("audit.zip"))
    assert equipoise.verify(tmp_path / "audit.zip").holds
    test = example.call("statistician", "POST", "/analysis/rerandomization", {"replicates": 199})
    assert ok(test)["p_value"] == pytest.approx(ratio["p_value"], abs=0.04)


def test_the_closed_report_names_no_arm_and_each_reading_is_recorded(example):
    closed, opened = report(example, "closed", look=2), report(example, "open", "monitor", look=2)
    for words in (closed, opened):
        assert "holds no adverse events" in words
        assert "placebo" not in words
    for words in ("Arm A against Arm B", "Number at risk", "Conditional power for Arm B"):
        assert words in closed
    assert not any(words in opened for words in ("Arm A", "Hazard", "Boundary", "Events"))
    key = ok(example.call("committee", "GET", "/closed-report/key"))["arms"]
    assert sorted(key.values()) == sorted(SURVIVAL["arms"])
    reads = [each["data"]["what"] for each in example.events("unblinded_read")]
    assert {"closed report of look 2", "key to the letters"} <= set(reads)
    assert not any("open" in each for each in reads)
    blinded = [e for e in example.everything("/events", "monitor") if e["type"] == "look_made"]
    assert [each["data"] for each in blinded] == [{"look": 1}, {"look": 2}]
    assert "month 18" not in str(blinded)


def test_two_letters_read_the_same_whichever_is_the_control(example):
    looks, names = (
        map(Look.model_validate, example.looks),
        {"placebo": "Arm A", "maintenance": "Arm B"},
    )
    looks, mirrored = list(looks), []
    for each in looks:
        (was,) = each.comparisons
        turned = {"arm": "placebo", "z": -was.z, "crossed": False, "conditional_power": 0.0}
        turned |= {"estimate": 1 / was.estimate, "lower": 1 / was.upper, "upper": 1 / was.lower}
        mirrored.append(each.model_copy(update={"comparisons": [was.model_copy(update=turned)]}))

    def shown(control, made):
        tables = TwoLetters(Protocol(**SURVIVAL, control=control), names)
        return tables.advice(made), tables.at_look(made[-1]), tables.history(made)

    assert shown("placebo", looks) == shown("maintenance", mirrored)


def test_looks_are_made_once_each_and_end_with_the_final_one(api, store, rng):
    trial = api.trial(interim={"total": 18}, arms=list("ABC"), covariates=[])

    def enrol(*numbers):
        for i in numbers:
            arm = ok(trial.enrol(f"P{i}", {}), 201)["arm"]
            ok(trial.respond(f"P{i}", 50 - 30 * (arm == "C") + rng.normal()), 201)

    assert "too few" in look(trial).text
    enrol(*range(12))
    made = ok(look(trial), 201)
    assert ok(look(trial)) == made
    assert "Wait for more" in ok(look(trial, reason="Again"), 409)["detail"]
    assert made["boundary"] == pytest.approx(norm.isf(2 * norm.sf(norm.isf(0.00625) * 1.5**0.5)))
    assert [(each["arm"], each["crossed"]) for each in made["comparisons"]] == [
        ("B", False),
        ("C", True),
    ]
    letters = ok(trial.call("committee", "GET", "/closed-report/key"))["arms"]

    ok(trial.as_admin("POST", "/amendments", {"close_arms": ["B"], "add_arms": ["D"], **WHY}), 201)
    enrol(*range(12, 24))
    assert "Make the final look" in ok(look(trial), 409)["detail"]
    assert ok(trial.call("committee", "GET", "/closed-report/key"))["arms"] == letters | {
        "Arm S": "D"
    }
    statistician, path = Visitor.in_role(store, trial, "statistician"), f"/trials/{trial.id}"
    form = {"final": "on", **WHY}
    assert "No look can follow" in text(statistician.submit(f"{path}/committee/looks", form))
    page = text(statistician.submit(f"{path}/committee/looks", form, confirmed="1"))
    assert "the boundary is reached in favour of C. A boundary had been reached at look 1" in page
    assert "The plan does not test D" in page
    assert ok(look(trial, final=True))["number"] == 2
    refused(look(trial, final=True, reason="Again"), 409, "no-look")
    assert "The final look At look 2" in text(statistician.get(f"{path}/analysis"))
    assert "At look 2" in pdf_text(trial.call("statistician", "GET", "/analysis.pdf"))
    closed = report(trial, "closed", look=2)
    for clue in ("has fewer patients", "has a later letter", "shows the control's letter"):
        assert clue in closed
    assert "Arm S opened; see the open report" in closed
    archive = zipfile.ZipFile(io.BytesIO(trial.download("archive.zip"))).namelist()
    assert {"closed-report-2.pdf", "key.csv"} <= {name.rpartition("/")[2] for name in archive}
    assert trial.verdict()["holds"]


def test_a_trial_with_no_plan_has_reports_to_a_cut_off_and_no_look(api, store, rng):
    rule = {"coin": {"type": "random"}, "target": {"type": "fixed", "ratio": [2, 1]}}
    trial, today = api.trial(response=designs.DEATH, rule=rule), datetime.now(UTC).date()
    trial.enrol_many(rng, 3)
    assert "no plan" in ok(look(trial), 409)["detail"]
    closed = report(trial, "closed", cut_off=str(today))
    assert "the ratio is unequal" in closed
    assert "is not of a look" in closed
    for params, status in [
        ({"cut_off": str(today + timedelta(2))}, 422),
        ({"cut_off": "2001-01-01"}, 409),
        ({"cut_off": str(today), "look": 1}, 422),
        ({"look": 1}, 404),
    ]:
        refused(trial.call("monitor", "GET", "/open-report.pdf", params=params), status)
    assert (
        "/committee" not in Visitor.in_role(store, trial, "monitor").get(f"/trials/{trial.id}").text
    )


@pytest.mark.parametrize("arms", [["Arm A", "Arm B"], ["A", "P"]])
def test_no_letter_is_an_arms_own(api, arms):
    trial = api.trial(arms=arms)
    ok(trial.as_admin("POST", "/amendments", {"add_arms": ["Arm C"], **WHY}), 201)
    key = ok(trial.call("committee", "GET", "/closed-report/key"))["arms"]
    assert {letter[-1] for letter in key}.isdisjoint(arm[-1] for arm in key.values())


def test_a_look_at_events_alone_is_refused_and_harm_is_named(api):
    trial = api.trial(interim={"total": 24}, response=designs.SURVIVAL, covariates=[])
    rows = [f"P{i},{'AB'[i % 2]},{(60 - i) if i % 2 == 0 else i},1" for i in range(40)]
    file = ["patient_id,arm,value,event", *rows]
    ok(trial.upload("allocations", "\n".join(file)))
    ok(trial.upload("responses", "\n".join(file[:25])))
    assert "16 of the 40 patients have no time" in ok(look(trial, final=True), 409)["detail"]
    made = Look(**ok(look(trial, final=True, accept_missing=True), 201))
    advice = LookTables(Protocol(**trial.protocol)).advice([made])
    assert "For B, z is as far the other way, which suggests harm" in advice
    assert "leaves out 16 of 40 patients" in advice


def test_of_several_visits_only_the_last_is_information(api, rng):
    trial = api.trial(interim={"total": 10}, response=designs.VISITS, covariates=[])
    first, *_, last = designs.VISITS["visits"]
    for i in range(10):
        ok(trial.enrol(f"P{i}", {}), 201)
        for visit in (first, last)[: 1 + (i < 4)]:
            ok(trial.respond(f"P{i}", round(rng.normal(30, 5), 1), visit), 201)
    made = ok(look(trial), 201)
    assert (made["information"], made["comparisons"][0]["conditional_power"]) == (0.4, None)
