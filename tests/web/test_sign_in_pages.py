"""The steps of signing in and of the safeguards, in Chromium: axe, a phone, and the keyboard."""

import pytest

from tests.support.client import ok
from tests.support.pages import PASSWORD, Visitor, text
from tests.support.sign_in import App, configured, opened_by

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("no_failed_sign_ins")]


def tab_to(opened, name):
    """A field by its label, or a link or button by its text."""
    words = "() => (document.activeElement.labels?.[0] ?? document.activeElement).innerText"
    for _ in range(200):
        if opened.page.evaluate(words).startswith(name):
            return
        opened.page.keyboard.press("Tab")
    pytest.fail(f"Tab never reached {name}")


def by_keyboard(opened, typed, button):
    for label, value in typed.items():
        tab_to(opened, label)
        opened.page.keyboard.type(value)
    tab_to(opened, button)
    with opened.page.expect_navigation():
        opened.page.keyboard.press("Enter")


def test_a_required_second_factor_and_an_unblinding_by_keyboard(api, application, store, window):
    trial = api.trial(blinding="blinded")
    ok(trial.enrol("P1", {"age": 70, "stage": "II"}), 201)
    login, opened = Visitor.in_role(store, trial, "site").person.login, window(api.address)
    with configured(application, require_second_factor="yes"):
        opened.page.goto("/account")
        by_keyboard(opened, {"User name": login, "Password": PASSWORD}, "Sign in")
        opened.inspect("scan the code")
        app = App(opened.page.locator("#secret").inner_text())
        by_keyboard(opened, {"Code": app.code()}, "Turn on")
        opened.inspect("recovery codes")
        by_keyboard(opened, {}, "I have kept them")
        opened.inspect("account with a second factor")
        by_keyboard(opened, {}, "Change the second factor")
        opened.inspect("change the second factor")
        opened.click("Sign out")

        opened.page.goto(f"/trials/{trial.id}/sites/north/patients/1/actions/unblind")
        by_keyboard(opened, {"User name": login, "Password": PASSWORD}, "Sign in")
        opened.inspect("give a code")
        by_keyboard(opened, {"Code": app.code()}, "Sign in")
        opened.inspect("unblind")
        by_keyboard(opened, {"Reason": "Overdose", "Your password": PASSWORD}, "Show the arm")
    assert opened.page.locator("#allocation").inner_text() == trial.allocations()[0]["arm"]


def test_naming_investigators_and_approving_a_grant_by_keyboard(api, store, window):
    trial = api.trial(blinding="blinded", title="A synthetic blinded trial")
    ok(trial.enrol("P1", {"age": 70, "stage": "II"}), 201)
    admin, deputy = (
        Visitor.holding(api, store, ("admin",), name=name) for name in ("A manager", "A deputy")
    )
    Visitor.in_role(store, trial, "site", name="North investigator")
    nurse = opened_by(window, Visitor.in_role(store, trial, "site", name="North nurse"))
    opened, access = opened_by(window, admin), f"/trials/{trial.id}/access"
    opened.page.goto(f"{access}/safeguards")
    by_keyboard(opened, {}, "Name investigators")
    opened.inspect("name investigators")
    by_keyboard(opened, {"North investigator": " ", "Reason": "Delegation log"}, "Save")
    by_keyboard(opened, {}, "Require a second approval")
    opened.inspect("name approvers")
    by_keyboard(opened, {"A deputy": " ", "A manager": " ", "Reason": "Policy"}, "Save")
    nurse.page.goto(f"/trials/{trial.id}/sites/north/patients/1/actions/unblind")
    assert "ask North investigator" in nurse.reads()
    nurse.inspect("not an investigator")

    opened.page.goto(f"{access}/person")
    opened.page.get_by_label("Role").select_option("statistician")
    opened.fill({"Full name": "A manager", "User name": admin.person.login})
    opened.click("Add")
    opened.inspect("warning before a grant to oneself")
    by_keyboard(opened, {}, "Give myself the role")
    opened.inspect("people with a request waiting")
    text(admin.submit(f"{access}/token", name="Depot", role="supplier", reason="For packing"))

    other = opened_by(window, deputy)
    other.page.goto(f"{access}/safeguards")
    other.inspect("requests waiting")
    by_keyboard(other, {"A manager asks for the role": " ", "Reason": "Agreed"}, "Approve")
    by_keyboard(other, {"Reason": "Agreed"}, "Approve")
    opened.page.goto(f"{access}/safeguards")
    opened.inspect("token approved")
    by_keyboard(opened, {}, "Collect the token")
    assert opened.page.locator("#secret").inner_text().startswith("eq_")
    assert opened.page.get_by_role("link", name="Monitoring").is_visible()
