"""The survival example in Chromium, by keyboard: from its second look to its final one."""

import runpy

import pytest

from app.trials.lifecycle.examples import SURVIVAL
from tests.support.browser import signed_in
from tests.support.client import Trial
from tests.support.pages import Visitor
from tests.support.processes import ROOT
from tests.web.test_sign_in_pages import by_keyboard

pytestmark = pytest.mark.long


def test_the_committee_reads_two_looks_and_the_statistician_makes_the_last(api, store, window):
    trial = Trial(api, SURVIVAL | {"id": "survival-in-browser"})
    runpy.run_path(str(ROOT / "examples/survival_trial.py"))["run"](
        api.address, api.admin, trial.id
    )
    member, statistician, nurse = (
        signed_in(window, Visitor.in_role(store, trial, role))
        for role in ("committee", "statistician", "site")
    )
    base = f"/trials/{trial.id}"
    member.page.goto(base)
    member.inspect("committee")
    by_keyboard(member, {}, "Closed report")
    member.inspect("closed report")
    assert "At look 2" in member.reads()
    assert "placebo" not in member.reads()
    by_keyboard(member, {}, "Key to the letters")
    by_keyboard(member, {"Record that I have read": " "}, "Show the key")
    assert "placebo" in member.page.locator("#key").inner_text()
    member.page.goto(f"{base}/committee")
    member.click("Open report")
    assert "The arms are pooled throughout" in member.reads()
    member.inspect("open report")

    patients = trial.everything("/sites/north/patients", "site")
    alive = next(each for each in patients if not each["responses"][0]["event"])
    nurse.page.goto(f"{base}/sites/north/patients/{alive['sequence']}")
    nurse.page.get_by_label("yes", exact=True).check()
    nurse.inspect("censored time")
    by_keyboard(nurse, {"Months from randomization": "30"}, "Bring it up to date")
    assert "Event at 30 months" in nurse.reads()

    statistician.page.goto(f"{base}/committee/looks")
    statistician.inspect("looks")
    statistician.page.get_by_label("This is the final look").check()
    by_keyboard(statistician, {"Reason": "Stopped on the committee's advice"}, "Go on")
    by_keyboard(statistician, {}, "Make the final look")
    statistician.page.goto(f"{base}/analysis")
    assert "At look 3, the final one" in statistician.page.locator("#final-look").inner_text()
    statistician.inspect("survival analysis")
