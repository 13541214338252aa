"""Writes what a user of this release would have stored, for later releases to open.

The trials are synthetic, and the key, tokens and password protect nothing.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from app.storage.settings import Settings
from app.storage.store import open_store
from tests.support import designs, jobs
from tests.support.client import ok
from tests.support.histories import eventful
from tests.support.pages import Visitor
from tests.support.processes import ROOT, Installation

SAMPLES = ROOT / "tests/data/releases"
PASSWORD = "a synthetic sample's password"
_ADAPTIVE = {
    "coin": {"type": "bayes", "gamma": 0.1},
    "target": {"type": "ranked", "proportions": [0.8, 0.2]},
}


def make(installation, folder):
    service = installation.serve()
    api, rng = installation.api(service), np.random.default_rng(1)
    link = service.expect(r"(/invitations?/\S+)")[1]
    account = {"login": "admin", "name": "Sample admin", "password": PASSWORD, "again": PASSWORD}
    assert Visitor(api.address).submit(link, account).url.path == "/"

    running = api.trial(id="running", response=designs.VISITS, rule=_ADAPTIVE, blinding="blinded")
    closed = api.trial(id="closed", rule={"coin": {"type": "blocks", "sizes": [4, 6]}})
    eventful(running, rng)
    eventful(closed, rng, amended_rule={"coin": {"type": "atkinson"}})
    ok(closed.as_admin("POST", "/close"))
    with open_store(Settings(installation.data_dir)) as store:
        job = jobs.finished_study(store, api.draft(id="draft"))

    folder.mkdir(parents=True)
    facts = {"admin": api.admin, "password": PASSWORD, "job": job, "trials": {}}
    for trial in (running, closed):
        (folder / f"{trial.id}-audit.zip").write_bytes(trial.download("audit.zip"))
        made = [[a["patient_id"], a["arm"], a["receipt"]] for a in trial.allocations()]
        facts["trials"][trial.id] = {"site_token": trial.token("site"), "allocations": made}
    assert installation.run("backup", folder / "backup.zip").returncode == 0
    (folder / "facts.json").write_text(json.dumps(facts, indent=1) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        installation = Installation(Path(scratch))
        try:
            make(installation, SAMPLES / sys.argv[1])
        finally:
            installation.close()
