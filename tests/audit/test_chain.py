import hashlib
import json
from datetime import UTC, datetime

import pytest
from sqlalchemy import text
from sqlalchemy.exc import IntegrityError

from tests.support.client import ok

PATIENT = {"age": 70, "stage": "II"}


def test_every_change_is_an_event_in_one_chain(api):
    trial = api.draft()
    ok(trial.as_admin("PUT", "", {**trial.protocol, "title": "Étude ψ"}))
    ok(trial.as_admin("POST", "/activate", {"reason": "Approved"}))
    receipt = ok(trial.enrol("P1", PATIENT), 201)["receipt"]
    ok(trial.respond("P1", 3), 201)

    events, previous = trial.events(), "0" * 64
    assert [event["type"] for event in events[:6]] == [
        "trial_created",
        "draft_edited",
        "trial_activated",
        "token_issued",
        "patient_allocated",
        "response_recorded",
    ]
    for number, event in enumerate(events, start=1):
        content = json.loads(event["body"])
        assert (content["number"], content["previous"]) == (number, previous)
        assert datetime.fromisoformat(content["at"]).tzinfo == UTC
        previous = hashlib.sha256(event["body"].encode("ascii")).hexdigest()
        assert event["hash"] == previous
    assert len({json.loads(event["body"])["nonce"] for event in events}) == len(events)
    assert (events[2]["actor"]["name"], events[2]["reason"]) == ("test admin", "Approved")
    assert events[4]["hash"] == receipt

    (item,) = trial.allocations()
    for field in ("site", "covariates", "target", "probabilities", "draw", "basis", "arm"):
        assert events[4]["data"][field] == item[field]


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE events SET body = ''",
        "DELETE FROM events",
        "TRUNCATE events",
        "UPDATE patients SET arm = 'B'",
        "DELETE FROM patients",
        "TRUNCATE trials CASCADE",
        "UPDATE trials SET sealed_seed = 'x'",
    ],
)
def test_the_database_refuses_to_rewrite_the_record(api, store, statement):
    ok(api.trial().enrol("P1", PATIENT), 201)
    with store.engine.connect() as db, pytest.raises(IntegrityError, match="cannot be changed"):
        db.execute(text(statement))
