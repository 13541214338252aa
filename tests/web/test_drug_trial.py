"""A blinded trial with kits, from the supplier's list to its lock, by the console alone."""

import re

from tests.support import designs
from tests.support.client import ok
from tests.support.pages import PASSWORD, Visitor, fields_of, text

WHY = {"reason": "Checked against the source"}
PATIENT = {"age": 19, "stage": "II"}


def test_kits_eligibility_and_identity_in_the_console(api, store):
    sites = [
        {"id": "north", "name": "St Thomas' Hospital", "time_zone": "Asia/Tokyo"},
        {"id": "south"},
    ]
    trial = api.trial(
        arms=["verumab", "shamol"],
        blinding="blinded",
        kits=True,
        eligibility=[designs.CONSENT],
        sites=sites,
    )
    supplier, north, admin = (
        Visitor.in_role(store, trial, r) for r in ("supplier", "site", "admin")
    )
    base, both = f"/trials/{trial.id}", {"counts.verumab": "4", "counts.shamol": "4"}
    here = f"{base}/sites/north"

    text(supplier.submit(f"{base}/kits/generate", both, batch="B1", expires="2999-01-01"))
    listed = {"file": ("kits.csv", b"code,arm,batch\n001,shamol,B2\n")}
    assert "Added 1" in text(supplier.submit(f"{base}/kits/upload", files=listed))
    assert "1 in all" in text(supplier.submit(f"{base}/kits/withdraw", WHY, batch="B2"))
    one_arm = {"counts.verumab": "1", "site": "north"}
    assert "all of one arm" in text(supplier.submit(f"{base}/kits/send", one_arm), 422)
    ahead = supplier.submit(f"{base}/kits/generate", new_arm="combo", new_count="2")
    assert "Depot combo Not yet added 2" in text(ahead)
    assert "Shipment 1" in text(supplier.submit(f"{base}/kits/send", both, site="north"))
    assert "does not have the kits" in text(north.enrol(trial, "LDS-001", PATIENT), 409)
    assert "Has the kits" in text(north.submit(f"{here}/stock/1"))

    unanswered = {"patient_id": "LDS-001", "covariates.age": "19", "covariates.stage": "I"}
    assert "Needs a yes or a no" in text(north.submit(f"{here}/enrol", unanswered), 422)
    slip = text(north.submit(str(north.enrol(trial, "LDS-001", PATIENT).url)))
    kit = ok(trial.patient("LDS-001"))["kit"]
    assert f"is given kit {kit}" in slip
    assert re.search(r"St Thomas' Hospital.* JST, Asia/Tokyo \(.* UTC\)", slip)
    assert "may be a duplicate" in text(north.enrol(trial, "LDS001", PATIENT))
    assert "LDS-001" in text(north.get(here, q=kit.lower()))

    record = f"{here}/patients/1"
    form = fields_of(north.get(f"{record}/kit")) | WHY
    assert text(north.submit(f"{record}/kit", form)) == text(north.submit(f"{record}/kit", form))
    assert len(ok(trial.patient("LDS-001"))["kits"]) == 2
    assert "Asked for by Test user" in text(north.submit(f"{record}/kit", form))
    truth = {"covariates.age": "17", "covariates.stage": "II", "outside_range": "on", **WHY}
    text(north.submit(f"{record}/correct", truth))
    assert fields_of(north.get(f"{record}/eligibility"))["eligibility.consent"] == "yes"
    seen = text(north.submit(f"{record}/eligibility", {"eligibility.consent": "no", **WHY}))
    assert "found to be ineligible (age, Has consent been given?)" in seen
    assert "Patient LDS-010" in text(north.submit(f"{record}/id", WHY, patient_id="LDS-010"))
    text(north.submit(f"{record}/transfer", WHY, site="south", confirmed=""))
    south = Visitor.in_role(store, trial, "site", "south")
    offer = re.search(r'href="([^"]+)">Accept or', south.get(f"{base}/sites/south").text)[1]
    text(south.submit(offer, WHY, answer="accepted"))
    moved = re.search(r'href="([^"]+)">LDS-010', south.get(f"{base}/sites/south").text)[1]
    assert "is allocated to" in text(
        south.submit(f"{moved}/actions/unblind", WHY, password=PASSWORD)
    )

    question = {"eligibility[1].id": "pregnant", "eligibility[1].text": "Pregnant?"}
    form = fields_of(admin.get(f"{base}/amend")) | question | {"eligibility[1].expect": "no", **WHY}
    seen = text(admin.submit(f"{base}/amend", form, capacity="30", confirmed=""))
    assert "trial's capacity: none → 30; question added: Pregnant? (must be no) Checked" in seen
    text(admin.submit(f"{base}/status/close", WHY))
    assert "Unlock" in text(admin.submit(f"{base}/lock", WHY))
    assert "is locked" in text(south.submit(moved, value="3"), 409)
    assert trial.verdict()["holds"]


def test_a_supplier_cannot_also_see_who_has_each_kit(api, store):
    trial = api.trial(blinding="blinded", kits=True)
    person = Visitor.in_role(store, trial, "site").person
    grant = {"name": person.name, "login": person.login, "role": "supplier"}
    reply = Visitor.in_role(store, trial, "admin").submit(
        f"/trials/{trial.id}/access/person", grant
    )
    assert "knows each kit's arm" in text(reply, 422)
