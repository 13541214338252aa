"""Writes what a user of this release would have stored, for later releases to open.

The trials are synthetic, and the key, tokens and password protect nothing.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from app.access.roles import Caller, Role
from app.formats.tables.mapping import DatedMapping
from app.storage.settings import Outbound, Settings
from app.storage.store import open_store
from app.trials.imports.remembered import remember
from tests.support import designs, jobs, pages, redcap
from tests.support.client import ok
from tests.support.drug_trial import WHY, drug_trial
from tests.support.histories import eventful
from tests.support.pages import Visitor
from tests.support.processes import ROOT, Installation
from tests.support.setups import unfinished
from tests.support.sign_in import set_up_app

SAMPLES = ROOT / "tests/data/releases"
PASSWORD = "a synthetic sample's password"
_ADAPTIVE = {
    "coin": {"type": "bayes", "gamma": 0.1},
    "target": {"type": "ranked", "proportions": [0.8, 0.2]},
}


def platform_trial(api, rng):
    """A yes/no response and a kept ratio, with an arm added and another closed."""
    kept = {"type": "fixed", "ratio": [2, 1], "keep_ratio": True}
    rule = {"coin": {"type": "minimization", "chance": 0.8}, "target": kept}
    trial = api.trial(id="platform", response=designs.DEATH, rule=rule, history="pooled")
    added = {"add_arms": ["C"], "rule": {**rule, "target": {**kept, "ratio": [2, 2, 1]}}}
    for stage, change in enumerate([None, added, {"close_arms": ["B"]}]):
        if change:
            ok(trial.as_admin("POST", "/amendments", {**change, **WHY}), 201)
        for i in range(8):
            ok(trial.enrol(f"P{stage}{i}", designs.patient(rng)), 201)
            ok(trial.respond(f"P{stage}{i}", str(rng.choice(designs.DEATH["levels"]))), 201)
    return trial


def recalled_trial(api, rng):
    """A batch that was recalled after the trial had been locked."""
    trial = api.trial(id="closed-and-locked", blinding="blinded", kits=True)
    trial.stock_up(2, batch="B7")
    ok(trial.enrol("P1", designs.patient(rng)), 201)
    ok(trial.as_admin("POST", "/close", WHY))
    ok(trial.as_admin("POST", "/lock", WHY))
    ok(trial.supply("/kits/withdraw", {"batch": "B7", **WHY}))
    return trial


def supplied_trial(api, rng):
    """Kit types and visits, and some kits that were lost, held, mixed up, returned or destroyed."""
    visits = [{"visit": "First", "day": 0}, {"visit": "Next", "day": 1, "window": 1, "kits": 2}]
    supply = {"reserve": 1, "kit_types": ["Tablets", "Syrup"], "schedule": visits}
    supply["resupply"] = {"trigger": 6, "target": 9}
    trial = api.trial(id="supplied", blinding="blinded", kits=True, supply=supply)
    ok(trial.supply("/kits/generate", {"per_arm": 40, "batch": "B1", "expires": "2998-01-01"}), 201)
    ok(trial.supply("/resupply", {"request_id": "first"}), 201)
    ok(trial.at_site("POST", "/shipments/1/receive"))
    ok(trial.supply("/shipments/2/lost", WHY))
    ok(trial.supply("/kits/extend", {"batch": "B1", "expires": "2999-01-01", **WHY}))
    first = ok(trial.enrol("P1", designs.patient(rng)), 201)["kit"]
    named = ok(trial.act("P1", "kits", visit="Next"), 201)["kit"]
    wrong, held = (kit["code"] for kit in ok(trial.at_site("GET", "/kits"))["items"][:2])
    ok(trial.act("P1", "handed-over", kit=wrong, instead_of=named, **WHY), 201)
    ok(trial.supply("/kits/quarantine", {"codes": [held], **WHY}))
    ok(trial.at_site("POST", "/returned-kits", {"kit": first, "units_left": 2}))
    ok(trial.at_site("POST", "/destroyed-kits", {"codes": [first], **WHY}))
    ok(trial.as_admin("POST", "/dosing/stop", {"site": "south", **WHY}))
    return trial


def bayesian_trial(api, rng):
    """Engine 3, with optional arms, a cap, and a patient who withdrew their data."""
    rule = {"coin": {"type": "tracking"}, "target": {"type": "thompson", "update_every": 3}}
    fields = {"arms": list("ABC"), "optional_arms": ["C"], "history": "pooled"}
    fields["sites"] = [{"id": "north"}, {"id": "south", "unavailable_arms": ["C"]}]
    fields["caps"] = [{"covariate": "stage", "level": "I", "most": 99}]
    trial = api.trial(id="bayesian", rule=rule, **fields)
    for i, site in enumerate(["north", "north", "south"] * 10):
        ok(trial.enrol(f"P{i}", designs.patient(rng), site), 201)
        ok(trial.respond(f"P{i}", round(rng.normal(30, 5), 1), site=site), 201)
    ok(trial.act("P0", "withdraw", scope="data", **WHY))
    return trial


def survival_trial(api, rng):
    """Times to an event with two looks, and allocations that were released after the lock."""
    fields = {"response": designs.SURVIVAL, "interim": {"total": 30}, "blinding": "blinded"}
    trial = api.trial(id="closed-and-released", **fields)
    trial.enrol_many(rng, 30)
    times = rng.integers(1, 400, 30).tolist()
    for end in (150, 300):
        rows = (f"P{i},{min(time, end)},{int(time <= end)}" for i, time in enumerate(times))
        ok(trial.upload("responses", "\n".join(["patient_id,value,event", *rows])))
        ok(trial.call("statistician", "POST", "/looks", {"final": end == 300, **WHY}), 201)
    for step in ("/close", "/lock", "/release-allocations"):
        ok(trial.as_admin("POST", step, WHY))
    return trial


def imported_trial(api):
    """Earlier allocations that name their stages, and a transfer, which needs bundle format 2."""
    trial = api.trial(id="imported", covariates=[])
    ok(trial.upload("allocations", "patient_id,arm,stage\nE1,A,1\nE2,B,2\n"))
    ok(trial.at_site("POST", "/patients/E1/transfer", {"site": "south", **WHY}))
    return trial


def linked_trial(api, store):
    """A link to REDCap, a target, an investigator, a second factor and a remembered mapping."""
    trial = api.trial(id="linked")
    ok(trial.enrol("P1", {"age": 72, "stage": "II"}), 201)
    redcap.with_differences(store, trial, "P1")
    ok(trial.as_admin("PUT", "/recruitment/plan", {"patients": 200, **WHY}))
    nurse = Visitor.in_role(store, trial, "site", name="Sample nurse")
    named = {"investigators": [nurse.person.id], **WHY}
    ok(trial.as_admin("POST", "/safeguards/investigators", named))
    caller = Caller(nurse.person.id, nurse.person.name, Role.SITE, trial.id, "north")
    remember(store, caller, trial.id, "responses", DatedMapping(missing=["-999"]))
    app, _ = set_up_app(nurse)
    return trial, {"login": nurse.person.login, "password": pages.PASSWORD, "key": app.key}


def make(installation, folder):
    installation.environment["EQUIPOISE_OUTBOUND_HOSTS"] = "127.0.0.1"
    service = installation.serve()
    api, rng = installation.api(service), np.random.default_rng(1)
    link = service.expect(r"(/invitations?/\S+)")[1]
    account = {"login": "admin", "name": "Sample admin", "password": PASSWORD, "again": PASSWORD}
    admin = Visitor(api.address)
    assert admin.submit(link, account).url.path == "/"
    unfinished(admin, "An unfinished set-up")

    running = api.trial(id="running", response=designs.VISITS, rule=_ADAPTIVE, blinding="blinded")
    closed = api.trial(id="closed", rule={"coin": {"type": "blocks", "sizes": [4, 6]}})
    eventful(running, rng)
    eventful(closed, rng, amended_rule={"coin": {"type": "atkinson"}})
    ok(closed.as_admin("POST", "/close"))
    with open_store(Settings(installation.data_dir, outbound=Outbound(hosts="127.0.0.1"))) as store:
        job = jobs.finished_study(store, api.draft(id="draft"))
        linked, nurse = linked_trial(api, store)

    folder.mkdir(parents=True)
    facts = {"admin": api.admin, "password": PASSWORD, "job": job, "nurse": nurse, "trials": {}}
    others = platform_trial(api, rng), drug_trial(api), recalled_trial(api, rng)
    others += bayesian_trial(api, rng), survival_trial(api, rng)
    for trial in (running, closed, *others, supplied_trial(api, rng), imported_trial(api), linked):
        (folder / f"{trial.id}-audit.zip").write_bytes(trial.download("audit.zip"))
        made = [[a["patient_id"], a["arm"], a["receipt"]] for a in trial.allocations()]
        stored = {"site_token": trial.token("site"), "allocations": made, "answers": trial.answers}
        facts["trials"][trial.id] = stored
    assert installation.run("backup", folder / "backup.zip").returncode == 0
    (folder / "facts.json").write_text(json.dumps(facts, indent=1) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        installation = Installation(Path(scratch))
        try:
            make(installation, SAMPLES / sys.argv[1])
        finally:
            installation.close()
