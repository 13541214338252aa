"""A time and whether the event happened, by each way in, and in each way out."""

import csv
import io
import zipfile

import pytest

import equipoise
from tests.support import designs
from tests.support.client import ok, pdf_text, protocol, refused
from tests.support.pages import Visitor, text

WHY = {"reason": "For the record"}


@pytest.fixture
def trial(api, rng):
    made = api.trial(response=designs.SURVIVAL)
    made.enrol_many(rng, 3)
    return made


def held(trial, name="P0"):
    return [(each["value"], each["event"]) for each in ok(trial.patient(name))["responses"]]


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        ({"rule": {"coin": {"type": "tracking"}, "target": {"type": "thompson"}}}, "rule.target"),
        ({"response": designs.SURVIVAL | {"visits": ["m1"]}}, "response.visits"),
        ({"response": designs.DEATH | {"unit": "weeks"}}, "response.unit"),
        ({"response": None, "interim": {"total": 9}}, "interim.total"),
    ],
)
def test_a_protocol_that_cannot_work_is_refused(api, fields, field):
    assert [*refused(api.create(protocol(**{"response": designs.SURVIVAL} | fields)), 422)] == [
        field
    ]


def test_a_censored_time_moves_on_freely_and_anything_else_needs_a_correction(api, trial):
    assert "whether the event" in refused(trial.respond("P0", 5), 422)["event"]
    assert [*refused(trial.act("P0", "responses", value=-1, event=True), 422)] == ["value"]
    for value, event, status in [
        *((0, False, 201), (30, False, 201), (30, False, 200), (29, False, 409), (29, True, 409)),
        *((30, True, 201), (30, False, 409), (31, True, 409), (99, False, 409)),
    ]:
        ok(trial.act("P0", "responses", value=value, event=event), status)
    with equipoise.Client(api.address, trial.token("site"), trial.id, "north") as site:
        site.correct_response("P0", 28.5, event=False, **WHY)
        assert site.record_response("P1", 0, event=True).event is True
    assert "A correction replaced" in trial.act("P0", "responses", value=30, event=True).text
    assert held(trial) == [(28.5, False)]
    with zipfile.ZipFile(io.BytesIO(trial.download("audit.zip"))) as bundle:
        for name in ("data.csv", "audit.csv"):
            rows = csv.DictReader(io.StringIO(bundle.read(name).decode("utf-8-sig")))
            found = [(row["response"], row["response_event"].lower()) for row in rows]
            assert found == [("28.5", "false"), ("0", "true"), ("", "")]
    assert "28.5,false" in trial.download("patients.csv").decode().lower()
    assert trial.report()["overall"]["effects"] is None
    assert trial.verdict()["holds"]


def test_another_kind_of_response_takes_no_event(api, rng):
    trial = api.trial()
    trial.enrol_many(rng, 1)
    assert [*refused(trial.act("P0", "responses", value=3, event=True), 422)] == ["event"]
    assert "event" not in ok(trial.respond("P0", 3), 201)


def test_files_bring_times_up_to_date_and_an_old_one_changes_nothing(trial):
    first, second = "P0,10,0\nP1,4,yes\nP2,,", "P0,25,TRUE\nP1,4,1\nP2,7,no"

    def upload(rows):
        return trial.upload("responses", f"patient_id,value,event\n{rows}")

    assert [ok(upload(rows))["imported"] for rows in (first, second)] == [2, 2]
    assert "later news than row 2" in ok(upload(first))["notes"][-1]
    ok(trial.act("P2", "corrections", response={"value": 6, "event": False}, **WHY), 201)
    for rows, cause in [
        ("P1,5,1", "differs from the recorded event at 4 days"),
        ("P1,4,0", "differs from the recorded event at 4 days"),
        ("P2,7,0", "taken back"),
        ("P2,9,2", "must be 1 or yes"),
        ("P2,9,", "must be 1 or yes"),
        ("P2,,1", "is missing"),
    ]:
        assert cause in str(refused(upload(rows), 422))
    for file, mapping, cause in [
        (
            "id,value,CNSR\nP2,9,1",
            {"column": ["patient_id=id", "event=CNSR"]},
            "which of its codes",
        ),
        ("patient_id,value,event\nP2,9,1\nP1,4,2", {"level": "event=2=yes"}, "all read alike"),
        (
            "patient_id,value,cnsr\nP2,9,1\nP1,4,0",
            {"column": "event=cnsr", "level": "event=0=yes"},
            "which of",
        ),
        ("patient_id,value,event\nP2,9,1", {"column": "patient_id=#row"}, "the file's own ids"),
    ]:
        assert cause in str(refused(trial.upload("responses", file, **mapping), 422))
    assert (
        ok(trial.upload("responses", trial.download("patients.csv"), column="value=response"))[
            "unchanged"
        ]
        == 3
    )
    assert [held(trial, f"P{i}") for i in range(3)] == [[(25, True)], [(4, True)], [(6, False)]]
    assert trial.verdict()["holds"]


def test_a_data_set_with_no_ids_and_another_coding_is_read_as_it_is(api):
    trial = api.trial(response=designs.SURVIVAL, covariates=[])
    file = "trt,time,status\n" + "\n".join(
        f"{'AB'[i % 2]},{i},{1 + (i % 3 > 0)}" for i in range(12)
    )
    ok(trial.upload("allocations", file, column=["patient_id=#row", "arm=trt"]))
    columns, levels = (
        ["patient_id=#row", "value=time", "event=status"],
        ["event=1=no", "event=2=yes"],
    )
    ok(trial.upload("responses", file, column=columns, level=levels))
    pooled = ok(trial.call("statistician", "GET", "/analysis", params={"at": 5}))["pooled"]
    assert (pooled["method"], pooled["events"], pooled["differences"]) == (
        "cox",
        {"A": 4, "B": 4},
        [],
    )
    assert pooled["survival"]["A"]["at"]["survival"] == pytest.approx(4 / 5 * 3 / 4)
    assert {"arm", "versus", "estimate", "lower", "upper", "p_value"} <= {
        *pooled["hazard_ratios"][0]
    }


def test_a_site_records_updates_and_corrects_a_time_in_the_console(store, trial):
    nurse, path = (
        Visitor.in_role(store, trial, "site"),
        f"/trials/{trial.id}/sites/north/patients/1",
    )
    assert "whether the event" in text(nurse.submit(path, value="9"), 422)
    assert "No event by 9.5 days" in text(nurse.submit(path, value="9,5", event="no"))
    page = text(nurse.submit(path, value="20", event="yes"))
    assert "Event at 20 days" in page
    assert "Bring it up to date" not in page
    text(
        nurse.submit(
            f"{path}/correct?visit=", {"response.value": "21", "response.event": "no"}, **WHY
        )
    )
    assert held(trial) == [(21, False)]
    analysis = Visitor.in_role(store, trial, "statistician").get(f"/trials/{trial.id}/analysis")
    assert "too few responses" in text(analysis)


def test_old_follow_up_is_counted_and_none_is_added_after_a_withdrawal(api):
    trial = api.trial(response=designs.SURVIVAL, covariates=[], interim={"total": 9})
    file = "patient_id,arm,allocated_at,value,event\nE1,A,2020-01-01,30,0\nE2,B,2020-01-01,99999,1"
    file += "\nE3,A,2020-01-01,5,1\nE4,B,2020-01-01,3,1"
    for what in ("allocations", "responses"):
        ok(trial.upload(what, file))
    items = {each["name"]: each for each in ok(trial.as_admin("GET", "/close-out"))["items"]}
    assert items["follow_up"]["sites"] == {"north": 1}
    report = pdf_text(trial.call("monitor", "GET", "/open-report.pdf"))
    assert "over 90 days before 1 (25%) Time longer than that since randomization 1" in report
    assert "1 of the 4 patients" in trial.call("statistician", "POST", "/looks", WHY).text
    ok(trial.act("E1", "withdraw", scope="follow_up", date="2020-11-01", **WHY))
    for time, status in ((400, 409), (100, 201), (400, 409), (20, 201)):
        ok(trial.act("E1", "corrections", response={"value": time, "event": True}, **WHY), status)
