"""Drug supply by the console alone, from the set-up's proposals to a stop on dosing."""

import pytest

from tests.support.browser import signed_in
from tests.support.client import ok
from tests.support.pages import PASSWORD, Visitor, fields_of, text

WHY = {"reason": "Checked against the source"}
PATIENT = {"age": 19, "stage": "II"}
SUPPLY = {
    "supply.kit_types": "Tablets\nSyrup",
    "supply.reserve": "1",
    "supply.resupply.trigger": "1",
    "supply.resupply.target": "3",
    "supply.schedule[0].visit": "Baseline",
    "supply.schedule[0].day": "0",
    "supply.schedule[2].visit": "Day 1",
    "supply.schedule[2].day": "1",
    "supply.schedule[2].window": "1",
    "supply.schedule[2].kits": "Tablets = 1\nSyrup = 1",
}


def confirmed(visitor, path, fields):
    """Sends a form and its review. Gives what the review said, and the page that followed."""
    review = visitor.submit(path, fields)
    assert "Nothing has been saved yet" in text(review)
    return text(review), text(visitor.submit(path, fields_of(review), confirmed=""))


def test_from_the_set_up_to_a_stop_on_dosing(api, store):
    trial = api.draft(arms=["verumab", "shamol"], blinding="blinded", kits=True)
    admin, supplier, nurse = (
        Visitor.in_role(store, trial, role) for role in ("admin", "supplier", "site")
    )
    base = f"/trials/{trial.id}"
    here, step = f"{base}/sites/north", f"{base}/setup/sites"
    assert "Set a reserve" in text(admin.get(f"{base}/activate"))
    late = admin.submit(step, fields_of(admin.get(step)) | SUPPLY | {"supply.schedule[0].day": "2"})
    assert "the first visit is the allocation" in text(late, 422)
    text(admin.submit(step, fields_of(late) | {"supply.schedule[0].day": "0"}))
    assert "Set a reserve" not in text(admin.get(f"{base}/activate"))
    assert "Put 31 practice kits" in text(admin.get(f"{base}/rehearse"))
    ok(trial.as_admin("POST", "/activate"))
    assert "Day 1, day 1 ± 1 (1 × Tablets, 1 × Syrup)" in text(admin.get(base))

    form = fields_of(supplier.get(f"{base}/kits/generate")) | {"batch": "B1"}
    form |= {"counts.verumab": "30", "counts.shamol": "30", "expires": "2998-01-01"}
    for _ in "12":
        text(supplier.submit(f"{base}/kits/generate", form))
    assert len(trial.kits()) == 120
    proposed = supplier.get(f"{base}/kits/resupply")
    assert "4 × shamol (Tablets), 4 × verumab (Tablets)" in text(proposed)
    assert "Shipment 2" in text(supplier.submit(f"{base}/kits/resupply", fields_of(proposed)))
    assert "Shipment 2" not in text(supplier.submit(f"{base}/kits/shipments/2/lost", WHY))
    assert "Unused, in quarantine" in text(nurse.submit(f"{here}/stock/1", quarantine="on"))
    assert "Has the kits" in text(nurse.submit(f"{here}/stock/release", WHY))
    review, _ = confirmed(
        supplier, f"{base}/kits/extend", {"batch": "B1", "expires": "2999-02-03", **WHY}
    )
    assert "Extend 120 kits to 3 February 2999" in review

    named = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    trial.stock_up(1, kit_type="Syrup")
    assert "P1 Day 1" in text(nurse.get(f"{here}/visits"))
    record = f"{here}/patients/1"
    assert "is given kits" in text(
        nurse.submit(f"{record}/kit", fields_of(nurse.get(f"{record}/kit")))
    )
    kits = trial.kits()
    other = next(
        code
        for code, kit in kits.items()
        if kit["status"] == "at_site" and kit["arm"] != kits[named]["arm"]
    )
    slip = {"kit": other, "instead_of": named, **WHY}
    text(nurse.submit(f"{record}/handed-over", slip))
    assert trial.events("kit_handed_over") == []
    confirmed(nurse, f"{record}/handed-over", slip)
    unblinded = text(nurse.submit(f"{record}/actions/unblind", WHY, password=PASSWORD))
    assert f"Kit {other} holds {kits[other]['arm']}" in unblinded

    text(nurse.submit(f"{here}/stock/return", kit=other, units_left="2"))
    spent = fields_of(supplier.get(f"{base}/kits/collect", at="north")) | WHY
    assert "2 kits were taken back" in confirmed(supplier, f"{base}/kits/collect", spent)[1]
    spent = fields_of(supplier.get(f"{base}/kits/destroy", finished="on")) | WHY
    assert "2 kits were recorded" in confirmed(supplier, f"{base}/kits/destroy", spent)[1]

    stop = {"scope": "arms", "arm.0": "on", "do": "stop", **WHY}
    review, after = confirmed(admin, f"{base}/dosing", stop)
    assert "recorded as an unblinding" in review
    assert "all the others are on shamol" in review
    assert "Dosing is stopped: for patients on verumab" in after
    assert trial.verdict()["holds"]


def test_a_blinded_site_records_an_outage_by_the_kits_code(api, store):
    trial = api.trial(arms=["verumab", "shamol"], blinding="blinded", kits=True)
    trial.stock_up(2)
    kit, nurse = ok(trial.enrol("P1", PATIENT), 201)["kit"], Visitor.in_role(store, trial, "site")
    path = f"/trials/{trial.id}/sites/north/by-hand"
    form = {"patient_id": "P0", "covariates.age": "50", "covariates.stage": "I", "kit": kit, **WHY}
    pages = [text(nurse.get(path)), text(nurse.submit(path, form))]
    pages.append(text(nurse.submit(path, form, confirmed="")))
    assert "on record for patient P1" in pages[1]
    assert "The allocation is recorded" in pages[2]
    assert not any(arm in page for arm in ("verumab", "shamol") for page in pages)


@pytest.mark.long
def test_a_pharmacists_day_in_chromium(api, store, window):
    """`inspect` also holds each page to a phone's width."""
    trial = api.draft(arms=["verumab", "shamol"], blinding="blinded", kits=True)
    admin, supplier, nurse = (
        signed_in(window, Visitor.in_role(store, trial, role))
        for role in ("admin", "supplier", "site")
    )
    base = f"/trials/{trial.id}"
    admin.page.goto(f"{base}/setup/sites")
    for i, (name, day) in enumerate([("Baseline", 0), ("Day 1", 1)]):
        admin.page.get_by_role("button", name="Add a visit").click()
        for part, value in {"visit": name, "day": day, "window": day, "kits": 2}.items():
            admin.page.locator(f'[name="supply.schedule[{i}].{part}"]').fill(str(value))
    admin.page.locator('[name="supply.resupply.trigger"]').fill("1")
    admin.page.locator('[name="supply.resupply.target"]').fill("3")
    admin.inspect("supply in the set-up")
    admin.click("Save and continue")
    ok(trial.as_admin("POST", "/activate"))
    ok(trial.supply("/kits/generate", {"per_arm": 40, "expires": "2999-01-01"}), 201)

    supplier.page.goto(f"{base}/kits")
    supplier.click("Resupply")
    supplier.inspect("proposed shipments")
    supplier.click("Approve and send")
    supplier.inspect("kits on their way")

    nurse.page.goto(f"{base}/sites/north/stock")
    nurse.page.get_by_text("tick any that is missing").click()
    nurse.page.get_by_label("is missing").first.check()
    nurse.inspect("a shipment with a kit missing")
    nurse.click("Shipment 1 has arrived")
    assert "on its way, with 1 kit" in nurse.reads()
    ok(trial.enrol("P1", PATIENT), 201)
    nurse.click("Visits")
    nurse.inspect("visits")
    nurse.click("Dispense to patient P1")
    nurse.inspect("a visit that is due")
    nurse.click("Get the kit")
    nurse.inspect("a visit's kits")
    nurse.click("Patient's record")
    nurse.inspect("a patient with visits")
    nurse.click("They were handed another kit")
    unused = ok(trial.at_site("GET", "/kits"))["items"][0]["code"]
    nurse.fill({"Kit that they were handed": unused, "Reason": "Misread the label"})
    nurse.page.get_by_label("Instead of").select_option(index=1)
    nurse.click("Continue")
    nurse.inspect("review of a hand-over")
    nurse.click("Record it")
    assert f"Kit handed over: {unused}" in nurse.reads()

    admin.page.goto(base)
    admin.click("Stop or resume dosing")
    admin.page.get_by_label("Some arms").check()
    admin.page.get_by_label("verumab").check()
    admin.fill({"Reason": "Advice of the safety committee"})
    admin.inspect("dosing")
    admin.click("Stop dosing…")
    admin.inspect("review of a stop on dosing")
    admin.click("Stop dosing")
    assert "Dosing is stopped" in admin.reads()
    assert trial.verdict()["holds"]


def test_the_worklist_sets_a_visits_kits_apart_from_earlier_ones(api, store):
    schedule = [{"visit": f"Day {day}", "day": day, "window": day, "kits": 2} for day in (0, 1)]
    trial = api.trial(kits=True, supply={"schedule": schedule})
    trial.stock_up(4)
    first = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    recalled, sound = ok(trial.act("P1", "kits", visit="Day 1"), 201)["kits"]
    ok(trial.supply("/kits/withdraw", {"codes": [recalled], **WHY}))
    pharmacist = Visitor.in_role(store, trial, "pharmacist")
    listed = text(pharmacist.get(f"/trials/{trial.id}/sites/north/pharmacy"))
    assert f"{recalled} (not to be handed over), {sound} Earlier: {first}" in listed
    assert "Do not hand over the marked kits" in listed


def test_a_slip_tells_of_a_stop_in_a_trial_without_kits(api, store):
    trial = api.trial(blinding="blinded")
    ok(trial.enrol("P1", PATIENT), 201)
    ok(trial.as_admin("POST", "/dosing/stop", WHY))
    nurse = Visitor.in_role(store, trial, "site")
    slip = text(nurse.get(f"/trials/{trial.id}/sites/north/patients/1/allocation"))
    assert "Dosing is stopped for this patient" in slip
    assert "Give this code" not in slip


def test_the_set_up_says_how_to_finish_giving_up_kits(api, store):
    trial = api.draft(kits=True, supply={"reserve": 1})
    admin, setup = Visitor.in_role(store, trial, "admin"), f"/trials/{trial.id}/setup"
    admin.submit(f"{setup}/arms", fields_of(admin.get(f"{setup}/arms")) | {"kits": ""})
    sites = admin.get(f"{setup}/sites")
    assert "Save this step to drop their settings" in text(sites)
    text(admin.submit(f"{setup}/sites", fields_of(sites)))
    assert not ok(trial.as_admin("GET", ""))["protocol"].get("kits")


def test_an_imported_patient_gets_a_first_kit(api, store):
    trial = api.trial(arms=["verumab", "shamol"], blinding="blinded", kits=True)
    trial.stock_up(2)
    rows = "patient_id,arm,age,stage,allocated_at\nI1,verumab,50,II,2024-01-02T10:00:00Z\n"
    ok(trial.upload("allocations", rows, role="pharmacist"))
    nurse = Visitor.in_role(store, trial, "site")
    path = f"/trials/{trial.id}/sites/north/patients/1/kit"
    assert "no earlier kit is on record" in text(nurse.get(path))
    assert "Patient I1 is given kit" in text(nurse.submit(path, WHY))


def test_the_worklist_keeps_a_visits_other_kit_beside_a_replacement(api, store):
    supply = {"schedule": [{"visit": "Baseline", "day": 0, "kits": 2}]}
    trial = api.trial(blinding="blinded", kits=True, supply=supply)
    trial.stock_up(3)
    made = ok(trial.enrol("P1", PATIENT), 201)
    new = ok(trial.act("P1", "kits", replaces=made["kit"], **WHY), 201)["kit"]
    page = Visitor.in_role(store, trial, "pharmacist").get(
        f"/trials/{trial.id}/sites/north/pharmacy"
    )
    due, _, earlier = text(page).partition("Earlier:")
    assert made["more_kits"][0] in due
    assert new in due
    assert made["kit"] in earlier
