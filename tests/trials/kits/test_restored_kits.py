import pytest

from app.storage import backups
from app.storage.database import reach_database
from app.storage.settings import Outbound, Settings
from app.storage.store import open_store
from app.trials.lifecycle import recovery
from tests.support.client import Trial, ok, refused
from tests.support.drug_trial import PATIENT, WHY, drug_trial
from tests.support.serving import serving


@pytest.mark.long
def test_a_drug_trial_goes_on_after_a_restore(new_database, tmp_path):
    first, second = (
        Settings(tmp_path / name, new_database(), outbound=Outbound("127.0.0.1")) for name in "ab"
    )
    with open_store(first) as store, serving(store) as api:
        trial = drug_trial(api)
        kits, notices = trial.kits(), trial.everything("/notices", "admin")
        backups.back_up(store.engine, first, tmp_path / "backup.zip", with_key=True)
        lost = ok(trial.enrol("Lost", PATIENT), 201)["kit"]

    with (
        backups.open_backup(tmp_path / "backup.zip") as (archive, manifest),
        reach_database(second) as engine,
        engine.begin() as db,
    ):
        backups.restore(db, second, archive, manifest)
        recovery.note_restore(db, manifest.made_at, pause=False)

    with open_store(second) as store, serving(store) as api:
        trial = Trial(api, trial.protocol)
        assert (trial.kits(), trial.everything("/notices", "admin")) == (kits, notices)
        assert len(ok(api.call("GET", "/v1/deliveries", api.admin))["items"]) >= len(notices)
        assert ok(trial.patient("P01", "south"))["ineligible"]
        refused(trial.enrol("P1", PATIENT), 409, "id-taken")

        body = {"patient_id": "Lost", "covariates": PATIENT, "eligibility": trial.answers, **WHY}
        body["arm"] = kits[lost]["arm"]
        unnamed = trial.at_site("POST", "/manual-allocations", body, role="pharmacist")
        assert "could be given a second time" in refused(unnamed, 422)["kit"]
        ok(
            trial.at_site("POST", "/manual-allocations", body | {"kit": lost}, role="pharmacist"),
            201,
        )
        assert ok(trial.enrol("New", PATIENT), 201)["kit"] != lost
        assert trial.verdict()["holds"]
