"""The pages of a running trial in Chromium, with a synthetic trial of twelve hospitals."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from app.trials.kits import stock
from tests.support.client import ok
from tests.support.pages import Visitor
from tests.web.test_browser import signed_in

pytestmark = pytest.mark.long
TOWNS = "Leeds York Hull Derby Bath Exeter Oxford Durham Luton Poole Truro Wigan".split()  # noqa: SIM905
SITES = [{"id": town.lower(), "name": f"{town} General", "capacity": 40} for town in TOWNS]
PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "Synthetic"}


@pytest.fixture(scope="module")
def trial(api):
    trial = api.trial(title="A synthetic trial", blinding="blinded", sites=SITES)
    rng, now = np.random.default_rng(3), datetime.now(UTC)
    for site in SITES[:10]:
        days = sorted(rng.triangular(1, 40, 260, rng.integers(3, 30)), reverse=True)
        rows = [
            f"{site['id'][:3].upper()}-{i:03},{'AB'[i % 2]},{40 + i},II,"
            f"{now - timedelta(each):%Y-%m-%dT%H:%M:%SZ}"
            for i, each in enumerate(days)
        ]
        file = "\n".join(["patient_id,arm,age,stage,allocated_at", *rows])
        ok(trial.upload("allocations", file, "pharmacist", site["id"]))
    for i in range(4):
        ok(trial.enrol(f"LEE-10{i}", PATIENT), 201)
    ok(trial.act("LEE-100", "unblind", **WHY))
    ok(trial.act("LEE-101", "corrections", covariates={"age": 71}, **WHY), 201)
    ok(trial.act("LEE-101", "void", **WHY))
    plan = {"patients": 400, "last_day": f"{now + timedelta(200):%Y-%m-%d}", **WHY}
    ok(trial.as_admin("PUT", "/recruitment/plan", plan))
    return trial


@pytest.fixture
def as_role(store, window, trial):
    def open_as(role, path="", **options):
        visitor = Visitor.in_role(store, trial, role, "leeds", name=f"Test {role}")
        opened = signed_in(window, visitor, **options)
        opened.page.goto(f"/trials/{trial.id}{path}")
        return opened

    return open_as


def tab_to(page, name):
    for _ in range(200):  # It may have to go round the whole page.
        page.keyboard.press("Tab")
        labels = page.evaluate(
            "(document.activeElement.labels?.[0] ?? document.activeElement).textContent"
        )
        if labels.strip() == name:
            return
    pytest.fail(f"Tab never reached {name}")


def press(page, name=None):
    if name:
        tab_to(page, name)
    with page.expect_navigation():
        page.keyboard.press("Enter")


def test_the_managers_first_page(as_role, monkeypatch):
    later = datetime.now(UTC) + timedelta(20)
    monkeypatch.setattr(stock, "now", lambda trial: later)
    admin = as_role("admin")
    press(admin.page, "Change the target")
    admin.inspect("running target")
    tab_to(admin.page, "Days before a site counts as silent")
    admin.page.keyboard.type("19")
    tab_to(admin.page, "Reason")
    admin.page.keyboard.type("Weekly calls")
    press(admin.page, "Save the target")
    admin.inspect("running overview")
    admin.page.get_by_text("Figures by month").click()
    assert admin.page.get_by_role("group", name="Recruitment by month").is_visible()
    assert admin.page.locator("polyline.enrolled").bounding_box()["width"] > 200
    press(admin.page, "See the silent sites")
    assert "show=silent_sites" in admin.page.url
    tab_to(admin.page, "Find a site")
    admin.page.keyboard.type("york")
    press(admin.page)
    assert (
        admin.page.get_by_role("group", name="Enrolment by site").locator("tbody tr").count() == 1
    )


def test_the_worklist_the_patient_list_and_a_void_slip(as_role, trial):
    pharmacist = as_role("pharmacist", "/sites/leeds/pharmacy")
    pharmacist.inspect("running worklist")
    press(pharmacist.page, "Show the arm of patient LEE-102")
    made = {each["patient_id"]: each for each in trial.allocations()}
    assert pharmacist.page.locator("#allocation").inner_text() == made["LEE-102"]["arm"]
    press(pharmacist.page, "Hide it and go back to the worklist")
    tab_to(pharmacist.page, "Find a patient")
    pharmacist.page.keyboard.type("lee-10")
    press(pharmacist.page)
    assert "Looked up" in pharmacist.reads()
    pharmacist.inspect("running patients found")

    monitor = as_role("monitor", "/patients")
    tab_to(monitor.page, "Patient id or code")
    monitor.page.keyboard.type("lee-10")
    press(monitor.page)
    monitor.inspect("running patient list")
    press(monitor.page, "LEE-101")
    assert "Patient voided" in monitor.reads()
    monitor.click("Audit report")
    monitor.fill({"Receipts (optional)": "0" * 64})
    monitor.click("Verify the record")
    monitor.inspect("running receipt not found")

    site = as_role("site", f"/sites/leeds/patients/{made['LEE-101']['sequence']}/allocation")
    site.inspect("running void slip")


@pytest.mark.parametrize("has_scripts", [True, False])
def test_a_rehearsal_is_switched_by_keyboard(as_role, has_scripts):
    admin = as_role("admin", "/rehearse", java_script_enabled=has_scripts)
    admin.click("Make the rehearsal")
    page = admin.page
    tab_to(page, "Act as")
    page.keyboard.type("Site")
    page.keyboard.press("Tab")
    page.keyboard.type("York")
    press(page, "Switch")
    assert "Patients at York General" in admin.reads()
    tabs = page.get_by_role("navigation", name="This trial").get_by_role("link")
    assert tabs.all_inner_texts() == ["Overview", "Patients"]
    if has_scripts:
        admin.inspect("running rehearsal")


def test_the_same_pages_with_kits_and_long_names(window, busy):
    for role, path in (
        ("admin", ""),
        ("pharmacist", "/sites/north/pharmacy"),
        ("monitor", "/patients"),
    ):
        opened = signed_in(window, busy.visitors[role])
        opened.page.goto(f"/trials/{busy.trial.id}{path}")
        opened.inspect(f"running kits {role}")
