"""An emergency in Chromium, by keyboard: with the service, and with only a code-break file."""

from dataclasses import replace
from datetime import UTC, datetime

import pytest

from app.storage.settings import Outbound
from tests.support.browser import signed_in
from tests.support.client import ok
from tests.support.code_breaks import data_in
from tests.support.pages import PASSWORD, Visitor
from tests.web.test_sign_in_pages import by_keyboard, tab_to

pytestmark = pytest.mark.long
PATIENT = {"age": 70, "stage": "II"}


def test_from_naming_contacts_to_recording_a_break_made_offline(api, store, window, tmp_path):
    trial = api.trial(blinding="blinded", kits=True, arms=["verumab", "<b>shamol</script>"])
    kits = {**trial.stock_up(2), **trial.stock_up(2, "south")}
    made = [ok(trial.enrol("Müller 7", PATIENT, site), 201) for site in ("north", "south")]
    arms, base = [each["arm"] for each in trial.allocations()], f"/trials/{trial.id}"
    manager, safety, statistician = (
        signed_in(window, Visitor.in_role(store, trial, role))
        for role in ("manager", "safety", "statistician")
    )
    manager.page.goto(f"{base}/emergencies/contacts")
    by_keyboard(manager, {"Name": "Safety desk", "Phone": "555 0100"}, "Save")

    safety.page.goto(base)
    by_keyboard(safety, {"Patient id": made[1]["kit"].replace("-", "")}, "Find")
    safety.inspect("patient found")
    by_keyboard(safety, {}, "Unblind this patient")
    safety.inspect("unblind at any site")
    by_keyboard(safety, {"Reason": "Overdose", "Your password": PASSWORD}, "Show the arm")
    assert safety.page.locator("#allocation").inner_text() == arms[1]

    statistician.page.goto(f"{base}/emergencies/code-break-file")
    passphrase = statistician.page.get_by_label("Passphrase").input_value()
    statistician.fill({"Holder": "Night desk", "Reason": "For outages"})
    statistician.inspect("make a file")
    with statistician.page.expect_download() as download:
        statistician.page.get_by_role("button", name="Make and download").press("Enter")
    download.value.save_as(file := tmp_path / "file.html")

    holder = window(tmp_path.as_uri(), offline=True)
    holder.page.goto(file.as_uri())

    def find(typed, secret):
        asked = {"Kit code, allocation code or patient id": typed, "Your name": "On call"}
        holder.fill({"Passphrase": secret, **asked, "Who is asking, and why": "Overdose"})
        holder.page.keyboard.press("Enter")
        holder.page.locator("#matches button, #message:not(:empty)").first.wait_for()

    find("MÜLLER7", "a guess")
    assert "not this file's passphrase" in holder.reads()
    find("Müller", passphrase)
    assert "Nothing in this file" in holder.reads()
    unused = min(kits.keys() - {each["kit"] for each in made})
    for typed, subject, arm in (
        ("MÜLLER7", "patient Müller 7 at north", arms[0]),
        (made[1]["code"], "patient Müller 7 at south", arms[1]),
        (unused.lower().replace("-", ""), f"kit {unused}", kits[unused]),
    ):
        find(typed, passphrase.lower())
        assert arm not in holder.reads()
        tab_to(holder, f"Show the arm of {subject}")
        holder.page.keyboard.press("Enter")
        assert holder.page.locator("#arm").inner_text() == arm
    holder.inspect("code-break file")
    assert holder.page.locator("#breaks li").count() == 3

    safety.page.goto(f"{base}/emergencies/code-break")
    safety.fill({"Opened at, in UTC": f"{datetime.now(UTC):%Y-%m-%dT%H:%M}"})
    typed = {"File": data_in(file.read_text())["file"], "Kit code": made[0]["code"]}
    by_keyboard(safety, typed | {"Opened by": "On call", "Reason": "Overdose"}, "Record the break")
    assert "Müller 7 at north is recorded as unblinded" in safety.reads()
    safety.inspect("break recorded")
    for name in ("emergencies", "emergencies/contacts", "sites/north/outage-sheet"):
        manager.page.goto(f"{base}/{name}")
        manager.inspect(name)
    assert "held by Night desk" in manager.reads()


@pytest.fixture
def with_mail(api, application, store):
    """No worker runs, so nothing is sent."""
    outbound = Outbound("", "smtp://127.0.0.1:9", "trials@unit.test", public_url=api.address)
    application.state.store = replace(store, outbound=outbound)
    yield
    application.state.store = store


def test_appointing_a_manager_and_asking_for_a_reset(api, store, window, with_mail):
    admin = signed_in(window, Visitor.holding(api, store, ("admin",)))
    admin.page.goto("/new-trial/manager")
    admin.inspect("appoint a manager")
    typed = {"Title": "By keyboard", "Double-blind": " "}
    typed |= {"Manager's full": "Test manager", "Manager's user": "keyboard-manager"}
    by_keyboard(admin, typed, "Appoint the manager")
    assert "Link for Test manager" in admin.reads()
    stranger = window(api.address)
    stranger.page.goto("/sign-in")
    by_keyboard(stranger, {}, "Forgotten your password?")
    stranger.inspect("ask for a reset")
    by_keyboard(stranger, {"User name": "nobody"}, "Email me a link")
    assert "a link is on its way" in stranger.reads()
