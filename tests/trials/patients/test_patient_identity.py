import pytest

from app.protocol.eligibility import PatientIds, are_alike
from tests.support import designs
from tests.support.bundles import tables_of
from tests.support.client import ok, refused

PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "Checked against the source"}


def rename(trial, old, new):
    return trial.at_site("POST", f"/patients/{old}/corrections", {"patient_id": new, **WHY})


def warnings(trial, patient_id, covariates, site="north"):
    body = {"patient_id": patient_id, "covariates": covariates}
    return ok(trial.at_site("POST", "/patients/check", body, site)).get("warnings", [])


@pytest.mark.parametrize(
    ("form", "good", "bad"),
    [("AAA-999", "lds-001", "LDS001"), (r"\A*.9", "ax.1", "bx.1"), ("P 99", "p  12", "P 123")],
)
def test_a_format(form, good, bad):
    assert PatientIds(format=form).misfit(good) is None
    assert form in PatientIds(format=form).misfit(bad)


def test_which_ids_are_alike():
    assert all(are_alike("LDS-001", other) for other in ("lds001", "LDS 1", "L.D.S.001"))
    assert not any(are_alike("LDS-001", other) for other in ("LDS-010", "LDS-002", "LD-001"))


def test_a_likely_duplicate_is_warned_of_without_a_word_of_another_sites_patient(api):
    trial = api.trial()
    ok(trial.enrol("LDS-001", PATIENT), 201)
    (here,) = warnings(trial, "LDS001", PATIENT)
    assert "'LDS-001' here has a like id and the same values" in here
    (there,) = warnings(trial, "LDS001", PATIENT, "south")
    assert "another site" in there
    assert not any(word in there for word in ("north", "LDS", "70"))
    assert warnings(trial, "LDS-001", {**PATIENT, "age": 30}, "south") == []
    assert warnings(trial, "LDS-002", PATIENT) == []


def test_ids_that_are_unique_in_the_trial_and_have_a_format(api):
    trial = api.trial(patient_ids={"unique": "trial", "format": "AAA-999"})
    assert "AAA-999" in refused(trial.enrol("LDS001", PATIENT), 422)["patient_id"]
    first = ok(trial.enrol("LDS-001", PATIENT), 201)
    reply = trial.enrol("lds-001", PATIENT, "south")
    refused(reply, 409, "id-taken")
    assert "north" not in reply.text
    assert ok(trial.enrol("LDS-001", PATIENT)) == first

    arm = trial.protocol["arms"][0]
    rows = f"patient_id,arm,age,stage\nLDS-001,{arm},50,I\nX1,{arm},50,I\n"
    assert len(refused(trial.upload("allocations", rows, site="south"), 422)) == 2
    ok(trial.enrol("LDS-002", PATIENT, "south"), 201)
    refused(rename(trial, "LDS-001", "LDS-002"), 409, "id-taken")


def test_ids_cannot_become_unique_once_they_are_shared(api):
    trial = api.trial()
    for site in ("north", "south"):
        ok(trial.enrol("P1", PATIENT, site), 201)
    change = {"patient_ids": {"unique": "trial"}, **WHY}
    assert "patient_ids.unique" in refused(trial.as_admin("POST", "/amendments", change), 422)


def test_a_corrected_id_leaves_the_old_one_reserved(api):
    trial = api.trial()
    first = ok(trial.enrol("P10", PATIENT), 201)
    ok(trial.enrol("P2", PATIENT), 201)
    fixed = ok(rename(trial, "P10", "P1"), 201)
    assert (fixed["patient_id"], fixed["id_at_allocation"]) == ("P1", "P10")
    assert ok(rename(trial, "P10", "P1")) == fixed
    assert ok(trial.enrol("P1", PATIENT))["receipt"] == first["receipt"]
    refused(trial.enrol("P10", PATIENT), 409, "id-taken")
    refused(trial.respond("P10", 3), 404)
    for taken in ("P10", "p1"):
        refused(rename(trial, "P2", taken), 409, "id-taken")
    assert ok(trial.upload("responses", "patient_id,value\nP1,4\n"))["imported"] == 1
    assert [each["patient_id"] for each in trial.allocations()] == ["P1", "P2"]
    assert trial.verdict()["holds"]


@pytest.mark.parametrize("history", ["per_site", "pooled"])
def test_a_transferred_patient_is_the_new_sites_and_counts_at_the_old(api, rng, history, tmp_path):
    by_site = [{"name": "site", "type": "categorical"}] * (history == "pooled")
    covariates = [designs.AGE, designs.STAGE, *by_site]
    rule = {"coin": {"type": "atkinson"}, "target": {"type": "link", "scale": 8}}
    trial = api.trial(blinding="blinded", history=history, covariates=covariates, rule=rule)
    made = trial.enrol_many(rng, 3)
    ok(trial.enrol("P1", PATIENT, "south"), 201)

    def move(patient_id, origin, **body):
        return trial.at_site("POST", f"/patients/{patient_id}/transfer", body | WHY, origin)

    assert "site" in refused(move("P0", "north", site="nowhere"), 422)
    assert ok(move("P0", "north", site="south")) == ok(move("P0", "north", site="south"))
    refused(move("P1", "north", site="south"), 409, "id-taken")
    ok(trial.at_site("POST", "/patients/P1/transfer", {"site": "south", "patient_id": "S1", **WHY}))

    for action in ("unblind", "void"):
        refused(trial.act("P0", action, **WHY), 404)
    refused(trial.enrol("P0", PATIENT), 409, "id-taken")
    refused(trial.enrol("P0", PATIENT, "south"), 409, "patient-differs")
    listed = trial.everything("/sites/north/patients", "site")
    assert [each["patient_id"] for each in listed] == ["P2"]
    paged, after = [], 0
    while after is not None:
        page = ok(
            trial.at_site("GET", "/patients", site="south", params={"after": after, "limit": 1})
        )
        paged, after = paged + [each["patient_id"] for each in page["items"]], page["next"]
    assert paged == ["P1", "P0", "S1"]

    assert ok(trial.act("P0", "unblind", "south", **WHY))["arm"] == trial.allocations()[0]["arm"]
    ok(trial.at_site("GET", f"/codes/{made[0]['code']}", site="south", role="pharmacist"))
    ok(trial.respond("P0", 5, site="south"), 201)
    ok(trial.upload("responses", "patient_id,value\nP1,3\nS1,4\n", site="south"))
    ok(trial.act("P0", "corrections", "south", covariates={"age": 44}, **WHY), 201)
    ok(trial.act("S1", "void", "south", **WHY))
    trial.enrol_many(rng, 2, prefix="Q")
    assert [site["enrolled"] for site in ok(trial.as_admin("GET", ""))["sites"]] == [4, 1]
    row = tables_of(trial, tmp_path)["data.csv"][0]
    assert (row["site"], row["transferred_to"], row["response"]) == ("north", "south", "5")

    ok(move("P0", "south", site="north"))
    assert "randomized_at_site" not in ok(trial.patient("P0"))
    assert trial.verdict()["holds"]
