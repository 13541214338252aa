"""A site's pages."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import designs
from tests.support.client import ok
from tests.support.pages import Visitor, fields_of, text

PATIENT = {"age": 46, "stage": "II"}


@pytest.fixture
def site(api, store):
    trial = api.trial(response=designs.VISITS, arms=["verumab", "placebo"])
    visitor = Visitor.in_role(store, trial, "site")
    visitor.trial, visitor.home = trial, f"/trials/{trial.id}/sites/north"
    return visitor


def test_only_the_confirmation_randomizes_and_only_once(site):
    confirm = site.enrol(site.trial, "01/023", {"age": "46,5", "stage": "II"})
    assert "Patient id 01/023 Site north age 46.5 stage II" in text(confirm)
    assert site.trial.allocations() == []

    with ThreadPoolExecutor(4) as pool:
        pages = set(pool.map(lambda _: text(site.submit(confirm.url)), range(4)))
    (item,) = site.trial.allocations()
    (page,) = pages
    assert f"is allocated to {item['arm']}" in page
    assert item["receipt"] in page
    assert "Already randomized" in text(site.get(confirm.url))


def test_every_mistake_in_the_form_is_shown_at_once(site):
    page = text(site.enrol(site.trial, "", {"age": "1,050"}), 422)
    for words in ("Patient id: is required", "age: must be a finite number", "stage: is missing"):
        assert words in page


def test_a_confirmation_belongs_to_whoever_made_it_and_is_checked_again(store, site):
    confirm = site.enrol(site.trial, "P1", PATIENT)
    assert Visitor.in_role(store, site.trial, "site").get(confirm.url).status_code == 404
    assert site.get(f"{site.home}/confirm", values="é").status_code == 404
    ok(site.trial.as_admin("POST", "/pause"))
    assert "status is paused" in text(site.submit(confirm.url), 409)


def test_search_responses_due_and_pages(site, rng):
    site.trial.enrol_many(rng, 52)
    for visit in designs.VISITS["visits"]:
        ok(site.trial.respond("P51", 1, visit), 201)
    ok(site.trial.respond("P50", 1, "m1"), 201)
    ok(site.trial.act("P49", "withdraw", reason="Left"))

    def listed(**query):
        return [
            word
            for word in text(site.get(site.home, **query)).split()
            if word[0] + word[1:].strip("0123456789") == "P"
        ]

    assert listed() == [f"P{i}" for i in range(51, 1, -1)]
    assert listed(before=3) == ["P1", "P0"]
    assert listed(q=" p5") == ["P51", "P50", "P5"]
    assert listed(q="%") == listed(q="x\0") == []
    assert listed(due="on")[:2] == ["P50", "P48"]
    assert "Not yet recorded: m2" in text(site.get(site.home, q="P50"))


def test_responses_corrections_and_voiding(site):
    ok(site.trial.enrol("P1", {"age": 46.123456789012345, "stage": "II"}), 201)
    record = f"{site.home}/patients/1"
    assert "must be a finite number" in text(site.submit(record, visit="m2", value="high"), 422)
    assert "m2 12.5" in text(site.submit(record, visit="m2", value="12,5"))
    text(site.submit(f"{record}/correct?visit=m2", {"response.value": "21"}, reason="Swapped"))
    both = {"response.value": "4", "retract": "on", "reason": "Unsure"}
    assert (
        "must be left empty" in text(site.submit(f"{record}/correct?visit=m2", both), 422).lower()
    )
    assert "m2 21 → none" in text(
        site.submit(f"{record}/correct?visit=m2", retract="on", reason="Not theirs")
    )

    form = fields_of(site.get(f"{record}/correct"))
    assert "nothing was changed" in text(site.submit(f"{record}/correct", form, reason="None"), 409)
    fixed = site.submit(f"{record}/correct", {**form, "covariates.stage": "III"}, reason="Restaged")
    assert "III (randomized as II)" in text(fixed)
    assert site.trial.events("covariates_corrected")[0]["data"]["after"] == {"stage": "III"}

    text(site.submit(f"{record}/actions/void", reason="Not eligible"))
    assert "Do not start treatment" in text(site.get(f"{record}/allocation"))
    assert site.trial.events("patient_voided")[0]["actor"]["name"] == "Test user"


def test_an_allocation_by_hand_is_confirmed_before_it_is_recorded(site):
    form = {"patient_id": "M", "covariates.age": 50, "covariates.stage": "I", "arm": "placebo"}
    shown = site.submit(f"{site.home}/by-hand", form, reason="Outage")
    assert site.trial.allocations() == []
    again = site.submit(f"{site.home}/by-hand", fields_of(shown), change="")
    assert fields_of(again)["arm"] == "placebo"
    text(site.submit(f"{site.home}/by-hand", fields_of(shown), confirmed=""))
    assert [(item["arm"], item["basis"]) for item in site.trial.allocations()] == [
        ("placebo", "manual")
    ]


def test_the_trail_filters_by_event_site_and_patient(store, site):
    for where in ("north", "south"):
        ok(site.trial.enrol("P1", PATIENT, where), 201)
    ok(site.trial.respond("P1", 7, "m1"), 201)
    monitor = Visitor.in_role(store, site.trial, "monitor")

    def rows(**query):
        return monitor.get(f"/trials/{site.trial.id}/trail", **query).text.count(
            "<strong>P1</strong>"
        )

    assert [rows(), rows(patient="p1"), rows(patient="P1", at="south"), rows(patient="P2")] == [
        3,
        3,
        1,
        0,
    ]
    assert [rows(kind="response_recorded"), rows(kind="patient_allocated", at="north")] == [1, 1]


def test_a_files_mistakes_are_all_listed_and_nothing_is_saved(site):
    ok(site.trial.enrol("P1", PATIENT), 201)
    file = b"patient_id,visit,value\nP1,m1,3\nP2,m1,4\nP1,m9,5\n"
    page = text(site.submit(f"{site.home}/import-responses", files={"file": ("r.csv", file)}), 422)
    assert re.search("row 3.*row 4", page, re.IGNORECASE)
    assert "choose a file" in text(site.submit(f"{site.home}/import-responses"), 422)
    assert site.trial.events("response_recorded") == []


def test_earlier_allocations_are_previewed_then_imported(site):
    file, path = b"patient_id,arm,age,stage\n007,Placebo,50,ii\n", f"{site.home}/import-allocations"
    preview = site.submit(path, files={"file": ("a.csv", file)})
    assert "1 new, not saved yet" in text(preview)
    assert "1 new, now saved" in text(site.submit(path, fields_of(preview)))
    assert "Imported" in text(site.get(site.home)).partition("007")[2]


def test_a_site_that_was_renamed_in_the_draft_is_not_found(api, store):
    trial = api.draft()
    nurse = Visitor.in_role(store, trial, "site")
    ok(trial.as_admin("PUT", "", {**trial.protocol, "sites": [{"id": "leeds"}]}))
    ok(trial.as_admin("POST", "/activate"))
    assert "No such site" in text(nurse.get(f"/trials/{trial.id}/sites/north/enrol"), 404)


def test_a_slip_says_who_randomized_and_what_has_changed_since(api, store):
    trial = api.trial(blinding="blinded")
    nurse = Visitor.in_role(store, trial, "site", name="Leeds nurse")
    slip = nurse.submit(nurse.enrol(trial, "P1", PATIENT).url)
    for words in ("Give this code", "Randomized by Leeds nurse", "None since the allocation"):
        assert words in text(slip)

    ok(trial.act("P1", "corrections", covariates={"age": 64}, reason="Swapped"), 201)
    page = text(nurse.get(slip.url))
    assert "Randomized by Leeds nurse age 46 (since corrected to 64) stage II" in page
    assert re.search(r"Corrections Covariates corrected: age 46 → 64 \(.* by site north\)", page)

    ok(trial.act("P1", "void", reason="Not eligible"))
    page = text(nurse.get(slip.url))
    assert "This patient is void. Do not start treatment. Recorded" in page
    assert not re.search("pharmacy|hand it over|has the code", page)


def test_a_mistyped_receipt_is_told_from_one_that_the_record_lacks(store, site):
    receipt = ok(site.trial.enrol("P1", PATIENT), 201)["receipt"]
    monitor = Visitor.in_role(store, site.trial, "monitor")

    def verify(*lines, status=422):
        address = f"/trials/{site.trial.id}/audit"
        page = text(monitor.submit(address, receipts="\r\n".join(lines)), status)
        assert "does not verify" not in page
        return page

    other = "0" if receipt[9] != "0" else "1"
    assert "differs at character 10" in verify(receipt[:9] + other + receipt[10:])
    assert "line 2 looks mistyped" in verify(
        receipt, receipt[:3] + receipt[4:40] + "0" + receipt[40:]
    )
    assert "line 1 has 63 characters" in verify(receipt[1:])
    assert "line 1 has 'o'" in verify("O" + receipt[1:])

    page = verify(f" {receipt[:32]} {receipt[32:].upper()}", "", status=200)
    assert re.search("The record holds.*allocation of patient P1", page)
    # Sharing a few characters with a real receipt does not excuse one.
    page = verify(receipt, receipt[:8] + "0" * 56, status=200)
    assert re.search("1 receipt was not found.*has been rewritten.*allocation of patient P1", page)
    assert "The record holds" not in page
