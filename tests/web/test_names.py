"""Pages show names and not ids, a site's own time, and whether their reader can see arms."""

import re

import pytest

from tests.support.browser import PHONE, signed_in
from tests.support.client import ok
from tests.support.pages import Visitor, text

SITES = [
    {"id": "north", "name": "Kyoto General", "time_zone": "Asia/Tokyo"},
    {"id": "south", "name": "Lima Central", "time_zone": "America/Lima"},
]
QUESTION = {"id": "is-pregnant", "text": "Is the patient pregnant?", "expect": False}
DEATH = {"name": "Death by day 28", "type": "binary", "levels": ["No", "Yes"], "better": "lower"}
PATIENT, WHY = {"age": 46, "stage": "II"}, {"reason": "Checked"}


@pytest.fixture(scope="module")
def trial(api):
    title = "A synthetic trial, with a title that is too long for a phone"
    trial = api.trial(
        title=title, blinding="blinded", sites=SITES, eligibility=[QUESTION], response=DEATH
    )
    for name in ("P1", "P2", "P3"):
        body = {"patient_id": name, "covariates": PATIENT, "eligibility": {"is-pregnant": False}}
        ok(trial.call("site", "POST", "/sites/north/patients", body), 201)
    ok(trial.respond("P1", "No"), 201)
    ok(trial.act("P1", "corrections", eligibility={"is-pregnant": True}, **WHY), 201)
    moved = trial.at_site("POST", "/patients/P3/transfer", {"site": "south", **WHY})
    assert moved.is_success, moved.text
    # A history must still word a question that is no longer asked.
    ok(trial.as_admin("POST", "/amendments", {"eligibility": [], **WHY}), 201)
    return trial


@pytest.fixture(scope="module")
def nurse(api, store, trial):
    return Visitor.holding(api, store, *(("site", trial.id, site["id"]) for site in SITES))


def test_no_page_shows_the_id_of_a_site_or_a_question(store, trial, nurse):
    base, manager = f"/trials/{trial.id}", Visitor.in_role(store, trial, "manager")
    record = f"{base}/sites/north/patients/1"
    (moved,) = re.findall(r'href="([^"]+)">P3<', nurse.get(f"{base}/sites/south").text)
    pages = {
        nurse: ["/", base, record, f"{record}/allocation", moved, f"{moved}/allocation"],
        manager: [f"{base}/{p}" for p in ("trail", "patients", "access", "access/token", "design")],
    }
    for visitor, paths in pages.items():
        for path in paths:
            reply = visitor.get(path)
            assert reply.status_code == 200, path
            # The test client names each token by its role and its site.
            words = re.sub(r"<[^>]*>|site (north|south)", " ", reply.text)
            assert not re.findall(r".*\b(?:north|south|is-pregnant)\b.*", words), path
    assert "Patients: Lima Central" in nurse.get(base).text
    assert "Is the patient pregnant? yes" in text(nurse.get(record))
    assert "to Lima Central" in text(manager.get(f"{base}/trail"))


def test_a_site_reads_and_types_its_own_time(store, trial, nurse):
    site = f"/trials/{trial.id}/sites/north"
    listed = nurse.get(site)
    assert " JST" in text(listed)
    assert "UTC" not in listed.text
    typed = {"patient_id": "H1", "arm": "A", "covariates.age": 50, "covariates.stage": "I", **WHY}
    pharmacist = Visitor.in_role(store, trial, "pharmacist")
    asked = pharmacist.submit(f"{site}/by-hand", typed, allocated_at="2026-03-01T02:30")
    assert "2026-03-01 02:30 JST, Asia/Tokyo (2026-02-28 17:30 UTC)" in text(asked)
    assert pharmacist.submit(f"{site}/by-hand", typed, allocated_at="soon").status_code == 422


def test_an_outcome_of_no_is_told_from_none_and_none_is_called_due(store, trial, nurse):
    listed = Visitor.in_role(store, trial, "manager").get(f"/trials/{trial.id}/patients")
    assert 'data-label="Death by day 28">No<' in listed.text
    assert text(listed).count("Not recorded") == 2
    own = text(nurse.get(f"/trials/{trial.id}/sites/north"))
    assert "Not yet recorded" in own
    assert "Due" not in own


@pytest.mark.parametrize("role", ["site", "manager", "statistician", "pharmacist"])
def test_the_badge_says_blinded_only_to_those_who_are(store, trial, role):
    page = Visitor.in_role(store, trial, role).get(f"/trials/{trial.id}").text
    is_blinded = role in ("site", "manager")
    assert (">Blinded<" in page, ">You can see arms<" in page) == (is_blinded, not is_blinded)


def test_a_phones_header_is_short_and_its_help_can_be_read(store, window, trial):
    opened = signed_in(window, Visitor.in_role(store, trial, "manager"))
    opened.page.set_viewport_size(PHONE)
    opened.page.goto(f"/trials/{trial.id}/access")
    assert opened.page.locator("header").bounding_box()["height"] < PHONE["height"] / 5
    tab = opened.page.locator(".tabs [aria-current]").bounding_box()
    assert 0 <= tab["x"] <= PHONE["width"] - tab["width"]
    opened.inspect("short header")
    opened.page.goto(opened.page.get_by_role("link", name="Help").get_attribute("href"))
    assert opened.page.locator(":target").inner_text() == "Give people access"
    opened.inspect("manual")
