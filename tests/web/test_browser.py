"""The console in Chromium."""

import re
from pathlib import Path

import pytest
from pypdf import PdfReader

from app.trials.lifecycle.examples import SEPSIS
from tests.support import jobs
from tests.support.browser import PASSWORD, signed_in
from tests.support.client import Trial, ok
from tests.support.pages import Visitor
from tests.support.processes import ROOT
from tests.support.routes import PAGES, ROLES


def invite(admin, window, role, site=None):
    admin.click("People and tokens")
    admin.click("Add a person")
    admin.fill({"Full name": f"Test {role}", "User name": role})
    admin.page.get_by_label("Role").select_option(role)
    if site:
        admin.page.get_by_label("Site", exact=True).select_option(site)
    admin.click("Add")
    person = window(admin.address)
    person.page.goto(admin.page.locator("#secret").inner_text())
    person.fill(PASSWORD)
    person.click("Set password and sign in")
    return person


@pytest.mark.long
def test_from_a_new_install_to_the_audit_report(installation, window, busy):
    service = installation.serve(jobs=True)
    admin = window(service.address)
    admin.page.goto(service.expect(r"(http://\S+/invitation/\S+)")[1])
    admin.inspect("first admin")
    admin.fill({"Full name": "Test manager", "User name": "manager", **PASSWORD})
    admin.click("Set password and sign in")
    admin.inspect("no trials")

    admin.click("New trial")
    admin.click("Complex care in Parkinson's disease")
    admin.click("Save and continue")
    admin.page.goto("/trials/parkinson/edit")
    second_arm = admin.page.get_by_label("Name of the arm").nth(1)
    second_arm.fill("")
    admin.click("Save the draft")
    admin.expect_refusal(422)
    admin.inspect("editor with a mistake")
    second_arm.fill("complex_care")
    assert not admin.page.get_by_label("Gamma").first.is_visible()
    admin.page.get_by_text("other methods, their settings").click()
    admin.page.get_by_role("radio", name="Bayesian biased coin").check()
    admin.page.get_by_label("Gamma").first.fill("0.5")
    admin.click("Check and explain")
    assert "Bayesian biased coin (γ = 0.5)" in admin.reads()
    admin.click("Save the draft")
    admin.inspect("draft")
    statistician = invite(admin, window, "statistician")
    admin.inspect("invitation link")
    site = invite(admin, window, "site", "centre-2")

    statistician.click("Complex care in Parkinson's disease")
    statistician.click("Design")
    statistician.page.get_by_label("Pilot data").set_input_files(
        ROOT / "examples/parkinson-pilot.csv"
    )
    statistician.page.get_by_text("Sizes, simulation and").click()
    statistician.fill({"Loss budget, %": 2, "Trials for each rule": 2000})
    statistician.click("Run the study")
    statistician.page.get_by_role("progressbar").wait_for()
    statistician.page.get_by_role("button", name="Use these rules").wait_for()
    statistician.inspect("design study of a draft")
    statistician.click("Use these rules")
    assert re.search("centre-1.*simple randomization.*centre-2.*Atkinson's", statistician.reads())

    admin.click("Overview")
    admin.click("Activate")
    admin.fill({"Reason": "Ethics approval received"})
    admin.click("Activate")

    site.page.reload()
    site.click("Enrol at centre-2")
    site.fill({"Patient id": busy.markup, "bdi": 12, "hoehn_yahr": 2.5})
    site.click("Continue")
    with site.page.expect_navigation():
        site.page.get_by_role("button", name="Randomize").dblclick()
    arm = site.page.locator("#allocation").inner_text()
    assert f"Patient {busy.markup} is allocated to {arm}" in site.reads()
    site.page.reload()
    site.page.go_back()
    assert "Already randomized" in site.reads()
    site.click("Show the allocation")
    assert site.page.locator("#allocation").inner_text() == arm

    site.click("Patient's record")
    site.fill({"pdq8": 31.25})
    site.click("Record the response")
    site.click("Correct covariates")
    site.fill({"bdi": 21, "Reason": busy.markup})
    site.click("Save the correction")
    assert f"bdi 12 → 21 Test site {busy.markup}" in site.reads()

    statistician.click("Audit report")
    statistician.click("Verify the record")
    assert "probabilities of 1 allocation," in statistician.reads()
    statistician.inspect("verified")
    with statistician.page.expect_download() as download:
        statistician.page.get_by_role("link", name="Audit report (PDF)").click()
    report = " ".join(page.extract_text() for page in PdfReader(Path(download.value.path())).pages)
    assert "bdi 12 → 21" in report
    assert "1 in all" in report

    site.click("Sign out")
    site.inspect("sign in")


@pytest.mark.long
def test_a_yes_no_trial_from_design_study_to_audit_report(api, store, worker, window, rng):
    admin = signed_in(window, Visitor.holding(api, store, ("admin",)))
    admin.page.goto("/new-trial")
    admin.click("Death by day 28 in sepsis")
    admin.click("Save and continue")
    admin.click("Overview")
    trial = Trial(api, SEPSIS)
    statistician, site = (
        signed_in(window, Visitor.in_role(store, trial, role)) for role in ("statistician", "site")
    )
    statistician.page.goto("/trials/sepsis/design")
    statistician.page.get_by_label("Pilot data").set_input_files(ROOT / "examples/sepsis-pilot.csv")
    statistician.page.get_by_text("Sizes, simulation and").click()
    statistician.fill({"Effect to detect (optional)": -0.12, "Trials for each rule": 100})
    statistician.fill({"Power wanted (optional)": 0.8})
    statistician.click("Run the study")
    statistician.page.get_by_role("heading", name="Power and error rates").wait_for()
    statistician.page.get_by_text("patients for 80% power").wait_for()
    statistician.inspect("design study with power")
    statistician.click("Use these rules")
    admin.click("Activate")
    admin.fill({"Reason": "Ethics approval received"})
    admin.click("Activate")

    for i in range(30):
        ok(trial.enrol(f"P{i}", {"age": 50 + i, "shock": rng.choice(["no", "yes"])}), 201)
        if i:
            ok(trial.respond(f"P{i}", rng.choice(["alive", "dead"])), 201)
    site.page.goto("/trials/sepsis/sites/north/patients/1")
    site.page.get_by_label("dead", exact=True).check()
    site.click("Record the response")
    statistician.click("Analysis")
    assert re.search("steroid against usual_care.*Events by arm", statistician.reads())
    assert "for 30 patients" in statistician.reads()
    statistician.inspect("analysis of a yes-no outcome")
    statistician.click("Audit report")
    with statistician.page.expect_download() as download:
        statistician.page.get_by_role("link", name="Audit report (PDF)").click()
    report = " ".join(page.extract_text() for page in PdfReader(Path(download.value.path())).pages)
    assert "death: alive or dead; alive is better" in report
    assert "it holds" in report


@pytest.mark.long
@pytest.mark.parametrize("role", ROLES)
def test_every_page_is_accessible_and_fits_a_phone(window, busy, role):
    opened = signed_in(window, busy.visitors[role])
    paths = [
        p
        for (method, p), roles in PAGES.items()
        if method == "GET" and "." not in p and roles[-1] == role
    ]
    assert paths or role == "monitor"
    for path in [*paths, *["/trials/{trial}"] * (role in ("admin", "site"))] or [
        "/trials/{trial}/audit"
    ]:
        opened.page.goto(busy.address(path))
        opened.inspect(f"{role} {path}")


def test_the_pages_between_two_steps(api, store, window, tmp_path):
    trial = api.trial()
    site = signed_in(window, Visitor.in_role(store, trial, "site"))
    site.page.goto(f"/trials/{trial.id}/sites/north")
    site.inspect("no patients")
    site.click("Record an allocation made by hand")
    site.fill({"Patient id": "007", "age": 50, "Reason": "Outage"})
    for choice in ("II", "B"):
        site.page.get_by_label(choice, exact=True).check()
    for button, name in (("Continue", "confirm by hand"), ("Record it", "recorded by hand")):
        site.click(button)
        site.inspect(name)

    (tmp_path / "responses.csv").write_text("Patient_ID;Value\n007;12,5\n", encoding="utf-16")
    site.click("Patients")
    site.click("Import responses")
    site.page.get_by_label("File").set_input_files(tmp_path / "responses.csv")
    site.click("Preview")
    site.inspect("import preview")
    assert trial.allocations()[0]["responses"] == []
    site.click("Import")
    assert trial.allocations()[0]["responses"] == [{"visit": None, "value": 12.5}]
    site.page.goto("/trials/nowhere")
    site.expect_refusal(404)
    site.inspect("not found")

    job = ok(jobs.start_study(trial), 202)["id"]
    statistician = signed_in(window, Visitor.in_role(store, trial, "statistician"))
    statistician.page.goto(f"/trials/{trial.id}/design/{job}")
    statistician.inspect("study waiting")
    statistician.click("Cancel the study")
    assert "Cancelled by Test user" in statistician.reads()


def test_a_code_is_looked_up_and_a_patient_unblinded(window, busy):
    arm = busy.trial.allocations()[0]["arm"]
    pharmacist, site = (signed_in(window, busy.visitors[role]) for role in ("pharmacist", "site"))
    pharmacist.page.goto(busy.address("/trials/{trial}/sites/{site}/pharmacy"))
    pharmacist.fill({"Allocation code": busy.code.lower()})
    pharmacist.click("Look up")
    site.page.goto(busy.address("/trials/{trial}/sites/{site}/patients/{sequence}"))
    site.click("Emergency unblinding")
    site.fill({"Reason": "Overdose", "Your password": PASSWORD["New password"]})
    site.click("Show the arm")
    for name, opened in (("code found", pharmacist), ("unblinded", site)):
        assert opened.page.locator("#allocation").inner_text() == arm
        opened.inspect(name)


@pytest.mark.parametrize("has_scripts", [True, False])
def test_enrolment_by_keyboard_alone(api, store, window, has_scripts):
    trial = api.trial()
    opened = signed_in(
        window, Visitor.in_role(store, trial, "site"), java_script_enabled=has_scripts
    )
    page, keys = opened.page, opened.page.keyboard

    def tab_to_and_press(name):
        for _ in range(20):
            keys.press("Tab")
            if page.locator(":focus").inner_text() == name:
                with page.expect_navigation():
                    keys.press("Enter")
                return
        pytest.fail(f"Tab never reached {name}")

    page.goto("/")
    tab_to_and_press("Enrol at north")
    page.locator("[name=patient_id]:focus").wait_for()
    keys.type("K1")
    for key in ("Tab", "6", "4", "Tab", "ArrowDown"):
        keys.press(key)
    tab_to_and_press("Continue")
    tab_to_and_press("Randomize")
    (item,) = trial.allocations()
    assert (item["patient_id"], item["covariates"]) == ("K1", {"age": 64, "stage": "II"})
    assert page.locator("#allocation").inner_text() == item["arm"]
