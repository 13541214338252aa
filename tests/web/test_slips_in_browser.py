"""A transfer, a withdrawal, an amendment and a screening entry in Chromium, by keyboard."""

import pytest

from tests.support import designs
from tests.support.browser import signed_in
from tests.support.client import ok
from tests.support.pages import Visitor
from tests.web.test_sign_in_pages import by_keyboard, tab_to

pytestmark = pytest.mark.long
WHY = {"Reason": "Synthetic"}


def test_each_change_is_reviewed_or_taken_back(api, store, window):
    sites = [{"id": "north", "name": "North General"}, {"id": "south", "name": "South Royal"}]
    sites[1]["unavailable_arms"] = ["C"]
    options = {"arms": list("ABC"), "optional_arms": ["C"], "eligibility": [designs.CONSENT]}
    trial = api.trial(blinding="blinded", kits=True, sites=sites, **options)
    trial.stock_up(3)
    ok(trial.enrol("P1", {"age": 70, "stage": "II"}), 201)
    base = f"/trials/{trial.id}"
    north, south, manager = (
        signed_in(window, Visitor.in_role(store, trial, *held))
        for held in (("site", "north"), ("site", "south"), ("manager",))
    )

    north.page.goto(f"{base}/sites/north/patients/1/actions/withdraw")
    north.inspect("withdraw")
    by_keyboard(north, {"Treatment only": " ", **WHY}, "Withdraw")
    assert "withdrew from treatment on" in north.reads()
    north.page.goto(f"{base}/sites/north?due=on")
    assert "P1" in north.reads()
    north.page.goto(f"{base}/sites/north/patients/1/actions/reinstate")
    by_keyboard(north, WHY, "Reinstate")
    north.click("Transfer")
    by_keyboard(north, {"New site": "South", **WHY}, "Continue")
    north.inspect("review a transfer")
    assert "South Royal cannot give C" in north.reads()
    by_keyboard(north, {}, "Ask them to accept")
    south.page.goto(f"{base}/sites/south")
    by_keyboard(south, {}, "Accept or decline")
    south.inspect("answer a transfer")
    by_keyboard(south, {"Accept the patient": " ", **WHY}, "Send the answer")
    assert "now in your care" in south.reads()

    north.page.goto(f"{base}/sites/north/screening")
    by_keyboard(north, {"Not eligible": " "}, "Add to the log")
    north.inspect("screening log")
    manager.page.goto(f"{base}/sites/north/summary")
    manager.inspect("site")
    by_keyboard(manager, {}, "Compare the sites")
    manager.inspect("screening totals")
    by_keyboard(north, {}, "Take back")
    by_keyboard(north, WHY, "Take it back")
    assert "Taken back" in north.reads()

    manager.page.goto(f"{base}/amend")
    manager.inspect("amend")
    tab_to(manager, "Arms: close")
    manager.page.keyboard.press("Enter")
    by_keyboard(manager, {"Close C": " ", **WHY}, "Review the amendment")
    manager.inspect("review an amendment")
    assert not trial.events("protocol_amended")
    by_keyboard(manager, {}, "Go back and change it")
    by_keyboard(manager, {}, "Review the amendment")
    by_keyboard(manager, {}, "Amend the trial")
    assert "Version 2 of the protocol is in force" in manager.reads()
    assert "arm C closed" in manager.reads()
