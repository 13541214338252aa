"""Setting up a trial in Chromium."""

import csv
import uuid
from pathlib import Path

import pytest

from app.access import passwords, sessions
from tests.support.browser import PASSWORD, signed_in
from tests.support.client import Trial, ok
from tests.support.pages import Visitor

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("no_failed_sign_ins")]
TOWNS = "Leeds York Hull Bath Derby Exeter Luton Poole Truro Wigan Dover Ely".split()  # noqa: SIM905


def manager_with_password(api, store):
    manager = Visitor.holding(api, store, ("admin",), name="Trial manager")
    with store.transaction() as db:
        passwords.save(db, manager.person, PASSWORD["New password"])
    return manager


def sign_in(page, manager):
    page.get_by_label("User name").fill(manager.person.login)
    page.get_by_label("Password", exact=True).fill(PASSWORD["New password"])
    with page.expect_navigation():
        page.get_by_role("button", name="Sign in", exact=True).click()


def row(opened, name):
    return opened.page.get_by_role("group", name=name, exact=True)


def test_a_blinded_trial_at_twelve_hospitals_takes_at_most_twelve_submissions(
    api, store, window, tmp_path
):
    admin = window(api.address)
    page = admin.page
    page.goto("/")
    sign_in(page, manager_with_password(api, store))

    def go_on(name):
        admin.inspect(f"set-up {name}")
        admin.click("Save and continue")

    admin.click("New trial")
    admin.inspect("set-up kinds")
    admin.click("Double-blind drug trial")
    admin.fill({"Title": "Two doses in sepsis", "Number of patients": 600})
    page.get_by_role("button", name="Add an arm").click()
    for number, (arm, share) in enumerate([("Low dose", 2), ("High dose", 2), ("Placebo", 1)], 1):
        row(admin, f"Arm {number}").get_by_label("Name of the arm").fill(arm)
        row(admin, f"Arm {number}").get_by_label("Share").fill(str(share))
    row(admin, "Arm 3").get_by_label("Control").check()
    go_on("arms")

    assert page.get_by_label("Balance across sites").is_checked()
    page.get_by_label("Kind").select_option("continuous")
    admin.fill({"Name of the factor": "Age", "Lowest allowed": 18, "Highest allowed": 110})
    assert not page.get_by_label("Cut points").is_visible()
    assert not page.get_by_label("Centre").is_visible()
    page.get_by_role("button", name="Add a factor").click()
    row(admin, "Factor 2").get_by_label("Name of the factor").fill("Shock")
    row(admin, "Factor 2").get_by_label("Categories", exact=True).fill("Absent\nPresent")
    go_on("factors")

    assert page.get_by_label("Tracking coin Recommended").is_checked()
    assert not page.get_by_label("Regularization").is_visible()
    go_on("method")

    page.get_by_label("Yes or no").check()
    admin.fill({"Name of the outcome": "Death by day 28"})
    page.get_by_label("Bad for the patient").check()
    go_on("outcome")

    page.get_by_role("button", name="Add a question").click()
    row(admin, "Question 2").get_by_label("Question").fill("Is the patient pregnant?")
    row(admin, "Question 2").get_by_label("Eligible if").select_option("no")
    go_on("eligibility")

    admin.fill({"Paste a list of sites": "\n".join(f"{town} Hospital" for town in TOWNS)})
    admin.fill({"Time zone of sites that have none": "Europe/London"})
    go_on("sites")

    staff = [f"{t} nurse,{t}.nurse@example.org,Nurse,{t} Hospital" for t in TOWNS]
    central = [f"Trial {r},{r}@example.org,{r}," for r in ("supplier", "statistician", "monitor")]
    (tmp_path / "staff.csv").write_text("\n".join(["Name,Email,Role,Site", *staff, *central]))
    page.get_by_label("Or upload the table").set_input_files(tmp_path / "staff.csv")
    go_on("people")
    admin.inspect("set-up links")
    with page.expect_download() as download:
        page.get_by_role("link", name="Download all").click()
    lines = Path(download.value.path()).read_text("utf-8-sig").splitlines()
    links = {each["Name"]: each["Link"] for each in csv.DictReader(lines)}
    assert len(links) == 15
    admin.click("Continue to the review")
    assert "Too few kits to enrol at every site" in admin.reads()
    admin.inspect("set-up review")

    def accept(name):
        person = window(api.address)
        person.page.goto(links[name])
        person.fill(PASSWORD)
        person.click("Set password and sign in")
        return person

    supplier = accept("Trial supplier")
    for name in ("Two doses in sepsis", "Kits", "Stock several sites"):
        supplier.click(name)
    supplier.fill({"Kits of Low dose": 6, "Kits of High dose": 6, "Kits of Placebo": 3})
    supplier.page.get_by_label("Generate new kits, usable at once").check()
    supplier.inspect("set-up stock")
    supplier.click("Stock the sites")

    page.reload()
    assert not any(gap in admin.reads() for gap in ("Too few kits", "No staff", "Warnings"))
    admin.fill({"Reason": "Ethics approval received"})
    admin.click("Activate")
    # Signing in, seven steps, the supplier's invitation, the kits, and activation.
    assert len(admin.submissions + supplier.submissions) == 11

    made = ok(api.call("GET", "/v1/trials/two-doses-in-sepsis", api.admin))
    protocol, trial = made["protocol"], Trial(api, made["protocol"])
    assert (made["status"], made["blinding"], made["warnings"]) == ("active", "blinded", [])
    assert protocol["rule"]["target"] == {"type": "fixed", "ratio": [2, 2, 1], "keep_ratio": True}
    assert (protocol["control"], protocol["response"]["type"]) == ("Placebo", "binary")
    assert [each["expect"] for each in protocol["eligibility"]] == [True, False]
    assert [s["can_enrol"] for s in ok(trial.as_admin("GET", "/stock"))["sites"]] == [True] * 12

    nurse = accept("York nurse")
    nurse.page.goto(f"/trials/{trial.id}/sites/york-hospital/enrol")
    nurse.fill({"Patient id": "Y1", "Age": 61})
    nurse.page.get_by_label("Present").check()
    for question, answer in zip(protocol["eligibility"], ("yes", "no"), strict=True):
        row(nurse, question["text"]).get_by_label(answer).check()
    nurse.click("Continue")
    nurse.click("Randomize")
    assert trial.allocations()[0]["covariates"]["site"] == "york-hospital"
    assert trial.verdict()["holds"]


@pytest.mark.parametrize("has_scripts", [True, False])
def test_a_trial_is_set_up_by_keyboard_alone(api, store, window, has_scripts):
    admin = Visitor.holding(api, store, ("admin",))
    opened, name = signed_in(window, admin, java_script_enabled=has_scripts), uuid.uuid4().hex
    page, keys = opened.page, opened.page.keyboard

    def tab_to(target):
        for _ in range(60):
            keys.press("Tab")
            if target.and_(page.locator(":focus")).count():
                return
        pytest.fail(f"Tab never reached {target}")

    def enter():
        with page.expect_navigation():
            keys.press("Enter")

    def type_in(label, words):
        tab_to(page.get_by_label(label, exact=True))
        keys.type(words)

    def press(button):
        tab_to(page.get_by_role("button", name=button, exact=True))
        enter()

    page.goto("/new-trial")
    tab_to(page.get_by_role("link", name="Open-label trial"))
    enter()
    type_in("Short name", name)
    enter()
    opened.expect_refusal(422)
    page.locator("#mistakes:focus").wait_for()
    tab_to(page.get_by_role("link", name="Arms: name at least two"))
    keys.press("Enter")
    tab_to(row(opened, "Arm 2").get_by_label("Name of the arm"))
    keys.type("Surgery")
    enter()
    for _ in ("factors", "method"):
        press("Save and continue")
    tab_to(page.get_by_label("Yes or no"))
    keys.press("ArrowUp")
    press("Save and continue")
    press("Save and continue")
    type_in("Paste a list of sites", "Leeds\nYork")
    press("Save and continue")
    press("Save and continue")
    type_in("Reason", "Approved")
    press("Activate")
    made = ok(api.call("GET", f"/v1/trials/{name}", api.admin))
    assert (made["status"], made["protocol"]["arms"]) == ("active", ["Usual care", "Surgery"])


def test_neither_a_lapsed_sign_in_nor_a_mistake_loses_text_or_a_file(api, store, window, tmp_path):
    trial, manager = api.draft(), manager_with_password(api, store)
    admin = signed_in(window, manager)
    page = admin.page
    page.goto(f"/trials/{trial.id}/setup/method")
    page.get_by_text("Advanced").first.click()
    admin.inspect("set-up advanced")
    page.get_by_label("Simple randomization", exact=True).check()
    with page.expect_navigation():  # Leaving by the list of steps saves this one.
        page.get_by_role("link", name="Sites").click()
    row(admin, "Site 2").get_by_role("button", name="Remove").click()
    page.get_by_text("Add or update sites from a table").click()
    admin.fill({"Paste a list of sites": "Hull\t30"})
    (tmp_path / "sites.csv").write_text("Name,Capacity\nYork,40\n")
    page.get_by_label("Or upload the table").set_input_files(tmp_path / "sites.csv")

    sessions.sign_out(store, manager.secret)
    admin.click("Save and continue")
    admin.expect_refusal(403)
    admin.inspect("signed out")
    with admin.context.expect_page() as other:
        page.get_by_role("link", name="Sign in, in a new tab").click()
    sign_in(other.value, manager)
    admin.click("Send the form again")

    admin.expect_refusal(422)
    page.locator("#mistakes:focus").wait_for()
    assert "Still chosen: sites.csv" in admin.reads()
    admin.inspect("set-up mistake")
    page.locator("#mistakes").get_by_role("link").click()
    assert page.locator(":focus").input_value() == "Hull\t30"
    page.locator(":focus").fill("Name\tCapacity\nHull\t30")
    admin.click("Save and continue")
    protocol = ok(trial.as_admin("GET", ""))["protocol"]
    assert [(s["id"], s["capacity"]) for s in protocol["sites"]] == [
        ("north", None),
        ("hull", 30),
        ("york", 40),
    ]
    assert protocol["rule"]["coin"] == {"type": "random"}

    admin.fill({"Paste a table of people": "Name,Email,Role,Site\nA,a,Nurse,Hull\nB,b,Nurse,Bath"})
    admin.click("Save and continue")
    admin.expect_refusal(422)
    admin.inspect("set-up people with a mistake")
