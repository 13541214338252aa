"""What each release stored still opens, verifies and goes on enrolling."""

import json

import pyotp
import pytest
from click.testing import CliRunner

from app.audit.verification import verify_bundle
from app.cli.main import main
from app.storage.settings import Settings
from app.storage.store import open_store
from tests.compatibility.make_sample import SAMPLES
from tests.support import designs
from tests.support.client import Api, Trial, ok
from tests.support.pages import Visitor, fields_of, text
from tests.support.serving import serving

pytestmark = pytest.mark.parametrize("sample", sorted(SAMPLES.iterdir()), ids=lambda s: s.name)


def test_its_bundles_verify(sample):
    for name in json.loads((sample / "facts.json").read_text())["trials"]:
        assert verify_bundle(sample / f"{name}-audit.zip").holds, name


@pytest.fixture
def restored(sample, new_database, tmp_path):
    """A service on the sample's backup, which the `restore` command has put in a new database."""
    settings = Settings(tmp_path, database_url=new_database())
    environment = {
        "EQUIPOISE_DATA_DIR": str(tmp_path),
        "EQUIPOISE_DATABASE_URL": settings.database_url,
    }
    done = CliRunner().invoke(main, ["restore", str(sample / "backup.zip")], env=environment)
    assert done.exit_code == 0, done.output
    with open_store(settings) as store, serving(store) as api:
        yield api


def test_its_backup_migrates_verifies_and_goes_on_enrolling(sample, restored, rng):
    facts = json.loads((sample / "facts.json").read_text())
    api = Api(restored.address, facts["admin"])

    for name, stored in facts["trials"].items():
        trial = Trial(api, {"id": name, "sites": [{"id": "north"}]})
        made = [[a["patient_id"], a["arm"], a["receipt"]] for a in trial.allocations()]
        assert made == stored["allocations"]
        patient = {
            "patient_id": "Later",
            "covariates": {} if name == "imported" else designs.patient(rng),
        }
        patient |= {"eligibility": stored["answers"]} if stored.get("answers") else {}
        path = f"{trial.path}/sites/north/patients"
        status = 409 if name.startswith("closed") else 201
        ok(api.call("POST", path, stored["site_token"], patient), status)
        assert ok(trial.call("statistician", "GET", "/verification"))["holds"]

    study = ok(api.call("GET", f"/v1/trials/draft/design-studies/{facts['job']}", api.admin))
    assert study["status"] == "succeeded"
    home = Visitor(api.address).submit("/sign-in", login="admin", password=facts["password"])
    assert "running" in text(home)
    if nurse := facts.get("nurse"):
        assert "An unfinished set-up" in text(home)
        assert ok(api.call("GET", "/v1/trials/linked/redcap", api.admin))["link"]
        visitor = Visitor(api.address)
        asked = visitor.submit("/sign-in", login=nurse["login"], password=nurse["password"])
        code = {**fields_of(asked), "code": pyotp.TOTP(nurse["key"]).now()}
        assert "linked" in text(visitor.http.post(asked.url.path, data=code))
