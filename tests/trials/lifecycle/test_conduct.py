"""A trial's capacity, its sites' names and time zones, and its lock."""

from datetime import datetime, timedelta

from tests.support.bundles import tables_of
from tests.support.client import ok, refused

PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "Checked against the source"}
SITES = [
    {"id": "north", "name": "St Thomas' Hospital", "time_zone": "asia/kolkata"},
    {"id": "south", "name": "Guy's Hospital"},
]


def test_the_trials_capacity_counts_every_site(api):
    trial = api.trial(capacity=2)
    for site in ("north", "south"):
        ok(trial.enrol("P1", PATIENT, site), 201)
    refused(trial.enrol("P2", PATIENT), 409, "trial-full")
    assert "capacity" in refused(trial.as_admin("POST", "/amendments", {"capacity": 1, **WHY}), 422)
    ok(trial.act("P1", "void", "south", **WHY))
    ok(trial.enrol("P2", PATIENT), 201)
    ok(trial.as_admin("POST", "/amendments", {"capacity": None, **WHY}), 201)
    ok(trial.enrol("P3", PATIENT), 201)
    assert trial.verdict()["holds"]

    rows = "".join(f"E{i},{trial.protocol['arms'][0]},50,I\n" for i in range(2))
    reply = api.trial(capacity=1).upload("allocations", "patient_id,arm,age,stage\n" + rows)
    assert "trial's capacity" in refused(reply, 422)["row 3, column patient_id"]


def test_names_and_local_times_are_shown_beside_ids_and_utc(api, tmp_path):
    trial = api.trial(sites=SITES)
    made = ok(trial.enrol("P1", PATIENT), 201)
    row = tables_of(trial, tmp_path)["audit.csv"][0]
    local = datetime.fromisoformat(row["allocated_at_local"])
    assert (row["site_name"], row["time_zone"]) == ("St Thomas' Hospital", "Asia/Kolkata")
    assert local == datetime.fromisoformat(made["allocated_at"])
    assert local.utcoffset() == timedelta(hours=5.5)
    change = {"sites": [{"id": "north", "name": "Renamed", "time_zone": None}], **WHY}
    site = ok(trial.as_admin("POST", "/amendments", change), 201)["sites"][0]
    assert (site["name"], "time_zone" in site) == ("Renamed", False)


def test_a_files_site_column_may_hold_the_sites_name(api):
    trial = api.trial(sites=SITES)
    ok(trial.enrol("P1", PATIENT), 201)
    for name in ("Guy's Hospital", "GUYS HOSPITAL", "Guy's"):
        reply = trial.upload("responses", f"patient_id,value,site\nP1,3,{name}\n")
        assert "must be 'north'" in refused(reply, 422)["row 2, column site"]
    rows = "patient_id,value,site\nP1,3,St Thomas’ Hospital\nP1,3,north\n"
    assert ok(trial.upload("responses", rows))["notes"] == []


def test_a_locked_trial_takes_no_change_but_can_still_unblind(api):
    trial = api.trial(blinding="blinded", kits=True)
    kits = trial.stock_up(2)
    ok(trial.enrol("P1", PATIENT), 201)
    refused(trial.as_admin("POST", "/lock"), 409, "wrong-status")
    ok(trial.as_admin("POST", "/close"))
    assert ok(trial.as_admin("POST", "/lock")) == ok(trial.as_admin("POST", "/lock"))
    for reply in (
        trial.respond("P1", 3),
        trial.upload("responses", "patient_id,value\nP1,3\n"),
        trial.act("P1", "corrections", covariates={"age": 30}, **WHY),
        *(trial.act("P1", action, **WHY) for action in ("void", "withdraw", "kits")),
        trial.at_site("POST", "/patients/P1/transfer", {"site": "south", **WHY}),
        trial.at_site("POST", "/damaged-kits", {"kit": min(kits), **WHY}),
        trial.supply("/kits/generate", {"per_arm": 1}),
    ):
        refused(reply, 409, "trial-locked")
    assert ok(trial.act("P1", "unblind", **WHY))["arm"] == trial.allocations()[0]["arm"]
    assert "reason" in refused(trial.as_admin("POST", "/unlock", {}), 422)
    assert "locked_at" not in ok(trial.as_admin("POST", "/unlock", WHY))
    ok(trial.respond("P1", 3), 201)
    assert trial.verdict()["holds"]
