"""Drug supply by the console alone, from the set-up's proposals to a stop on dosing."""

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
    late = admin.submit(step, fields_of(admin.get(step)) | SUPPLY | {"supply.schedule[0].day": "2"})
    assert "the first visit is the allocation" in text(late, 422)
    text(admin.submit(step, fields_of(late) | {"supply.schedule[0].day": "0"}))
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
