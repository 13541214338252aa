"""A token that the enrolment route has come to know is still checked at every request."""

import pytest
from sqlalchemy import text

from tests.support.client import ok, refused

PATIENT = {"age": 70, "stage": "II"}
ENDINGS = {
    "revoked": "UPDATE tokens SET revoked_at = now() WHERE trial_id = :trial",
    "expired": "UPDATE tokens SET expires_at = now() WHERE trial_id = :trial",
    "not known": "DELETE FROM tokens WHERE trial_id = :trial",  # As a restore may do
}


@pytest.mark.usefixtures("no_failed_sign_ins")
@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize(
    ("patient_id", "covariates"),
    [("P3", PATIENT), ("P1", PATIENT), ("P1", {**PATIENT, "age": 71}), ("P3", {}), ("", 5)],
    ids=["new", "repeat", "differs", "mistaken", "malformed"],
)
def test_a_token_ended_elsewhere_gets_nothing(api, store, ending, patient_id, covariates):
    trial = api.trial()
    for earlier in ("P1", "P2"):
        ok(trial.enrol(earlier, PATIENT), 201)
    with store.transaction() as db:
        db.execute(text(ENDINGS[ending]), {"trial": trial.id})
    reply = trial.enrol(patient_id, covariates)
    refused(reply, 401)
    assert reply.json()["detail"] == f"The token is {ending}."
    assert len(trial.events("patient_allocated")) == 2
