"""Opening sites, telling them of changes, reviewing an amendment, and the screening log."""

import pytest

from app.access.roles import COMMAND_LINE
from app.protocol.eligibility import PatientIds
from app.web.setup.draft import add_placeholder
from tests.support import designs
from tests.support.client import Trial, ok, protocol, refused
from tests.support.pages import Visitor, text

PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "Synthetic"}


def test_sites_open_one_by_one_and_hear_of_each_change(api, store):
    trial = api.trial(open_sites_one_by_one=True, arms=list("ABC"))
    nurse, here = Visitor.in_role(store, trial, "site"), f"/trials/{trial.id}/sites/north"

    def is_offered():
        pages = [nurse.get(path).text for path in ("/", f"/trials/{trial.id}", here)]
        found = {"/enrol" in page for page in pages}
        (answer,) = found | {'name="patient_id"' in nurse.get(f"{here}/enrol").text}
        return answer

    refused(trial.enrol("P1", PATIENT), 409, "not-enrolling")
    refused(trial.upload("allocations", "patient_id,arm,age,stage\nE1,A,50,I\n"), 409)
    refused(trial.as_admin("POST", "/sites/north/resume", WHY), 409)
    assert not is_offered()
    ok(trial.as_admin("POST", "/sites/north/open", WHY))
    ok(trial.enrol("P1", PATIENT), 201)
    change = {"close_arms": ["C"], "add_sites": [{"id": "east"}], **WHY}
    ok(trial.as_admin("POST", "/amendments", change), 201)
    assert ok(trial.as_admin("GET", "/attention"))["unopened_sites"] == ["south", "east"]
    for change in ("sites/north/pause", "sites/north/resume", "pause", "resume", "close", "lock"):
        ok(trial.as_admin("POST", f"/{change}", WHY))
        assert is_offered() == change.endswith("resume")

    def heard(role, site=None):
        notices = ok(trial.call(role, "GET", "/notices", site=site))["items"]
        kinds = ("site.status", "trial.status", "trial.arms")
        return [each["subject"].partition("] ")[2] for each in notices if each["type"] in kinds]

    assert (
        heard("site")
        == heard("supplier")
        == [
            *("north is open", "An amendment has closed 1 arm", "north is paused"),
            *("north has been resumed", "The trial is paused", "The trial has been resumed"),
            *("Enrolment has ended", "The trial is locked"),
        ]
    )
    assert heard("site", "south") == [each for each in heard("site") if "north" not in each]
    assert trial.verdict()["holds"]


def test_a_preview_says_what_an_amendment_would_do_and_saves_nothing(api, rng):
    trial = api.trial(arms=list("ABC"), sites=[{"id": "north"}, {"id": "s", "name": "South"}])
    trial.enrol_many(rng, 2)
    trial.token("monitor")
    before = [trial.everything(path, "monitor") for path in ("/events", "/notices")]

    def preview(**change):
        return trial.as_admin("POST", "/amendments/preview", change | WHY)

    closing, raising = (
        ok(preview(close_arms=["C"])),
        ok(preview(sites=[{"id": "s", "capacity": 9}])),
    )
    assert [(s["name"], s["enrolled"]) for s in closing["sites"]] == [("north", 2), ("South", 0)]
    assert "No new patient will be given C" in closing["consequences"][0]
    assert (raising["changes"], len(raising["sites"])) == (["South capacity: none → 9"], 1)
    assert "close_arms" in refused(preview(close_arms=["B", "C"]), 422)
    assert [trial.everything(path, "monitor") for path in ("/events", "/notices")] == before
    done = ok(trial.as_admin("POST", "/amendments", {"close_arms": ["C"], **WHY}), 201)
    assert done["changes"] == closing["changes"] == ["arm C closed"]
    assert ok(preview(close_arms=["C"]))["changes"] == []


def test_an_id_holds_its_own_sites_number(api):
    sites = [{"id": "north", "number": "01"}, {"id": "08"}]
    trial = api.trial(patient_ids={"site_format": "#-999"}, sites=sites)
    assert "number, 01" in refused(trial.enrol("08-005", PATIENT), 422)["patient_id"]
    ok(trial.enrol("08-005", PATIENT, "08"), 201)
    ok(trial.enrol("01-005", PATIENT), 201)
    ok(trial.at_site("POST", "/patients/01-005/transfer", {"site": "08", **WHY}))
    for old, new, status in (("01-005", "01-006", 201), ("01-006", "02-006", 422)):
        body = {"patient_id": new, **WHY}
        assert (
            trial.at_site("POST", f"/patients/{old}/corrections", body, "08").status_code == status
        )
    assert trial.verdict()["holds"]
    assert PatientIds(format="#-9").misfit("#-1", "01") is None
    twice = [{"id": "north", "number": "08"}, {"id": "08"}]
    assert "sites" in refused(
        api.create(protocol(patient_ids={"site_format": "#9"}, sites=twice)), 422
    )


@pytest.mark.parametrize("ids", [{"site_format": "999"}, {"site_format": "#9", "format": "9"}])
def test_a_format_with_the_sites_number_must_have_it_and_stand_alone(api, ids):
    assert "patient_ids.site_format" in refused(api.create(protocol(patient_ids=ids)), 422)


def test_the_screening_log_counts_what_stands(api):
    trial = api.trial(eligibility=[designs.CONSENT])
    ok(trial.enrol("P1", PATIENT), 201)

    def log(site="north", **body):
        return trial.at_site("POST", "/screening", body, site)

    failed = {"reason": "not_eligible", "question": "consent", "request_id": "r1"}
    assert ok(log(**failed), 201) == ok(log(**failed))
    refused(log(reason="other", request_id="r1"), 409)
    for site in ("north", "south"):
        ok(log(site, reason="declined", date="2020-01-01"), 201)
    for field, value in {"reason": "A name", "question": "consent", "date": "2999-01-01"}.items():
        assert field in refused(log(**{"reason": "declined", field: value}), 422)
    for _ in range(2):
        assert ok(trial.at_site("POST", "/screening/2/retract", WHY))["retracted"]
    refused(trial.at_site("POST", "/screening/3/retract", WHY), 404)
    totals = ok(trial.call("monitor", "GET", "/screening"))
    assert (totals["assessed"], totals["excluded"], totals["by_question"]) == (3, 2, {"consent": 1})
    assert [each["by_reason"]["declined"] for each in totals["sites"].values()] == [0, 1]
    assert trial.verdict()["holds"]


def test_missing_people_need_attention(api, store):
    trial = api.trial(blinding="blinded")
    manager, page = Visitor.in_role(store, trial, "manager"), f"/trials/{trial.id}"
    seen = text(manager.get(page))
    for concern in ("2 sites have no staff", "no statistician", "no emergency contacts"):
        assert concern in seen
    assert "no pharmacist" in text(manager.get(f"{page}/sites/north/summary"))
    for role, site in (("site", "north"), ("site", "south"), ("statistician", None)):
        trial.token(role, site)
    ok(trial.as_admin("PUT", "/contacts", {"contacts": [{"name": "Desk", "phone": "555 0100"}]}))
    assert "Nothing needs attention" in text(manager.get(page))


def test_a_placeholder_is_neither_activated_nor_shown_as_a_trial(api, store):
    with store.transaction() as db:
        made = add_placeholder(store, db, COMMAND_LINE, "Held", "open").id
    trial = Trial(api, protocol(id=made))
    refused(trial.as_admin("POST", "/activate"), 409, "wrong-status")
    manager = Visitor.in_role(store, trial, "manager")
    assert "First arm" not in text(manager.get(f"/trials/{made}"))
    assert "not been set up" in text(manager.submit(f"/trials/{made}/rehearse"), 409)
    assert "placeholder" not in ok(trial.as_admin("PUT", "", trial.protocol))
    ok(trial.as_admin("POST", "/activate"))
