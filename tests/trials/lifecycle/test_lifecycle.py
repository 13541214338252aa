import hashlib

import pytest
from sqlalchemy import select

from app.storage.tables import trials
from tests.support.client import SEED, ok, protocol, refused

PATIENT = {"age": 70, "stage": "II"}


def test_a_new_trial_is_a_draft_that_can_be_listed_read_and_edited(api):
    trial = api.draft(title="First")
    listed = {t["id"]: t for t in ok(api.call("GET", "/v1/trials", api.admin))["items"]}
    assert (listed[trial.id]["status"], listed[trial.id]["seed_hash"]) == ("draft", None)

    as_read = ok(trial.as_admin("GET", ""))["protocol"]
    ok(trial.as_admin("PUT", "", {**as_read, "title": "Second", "sites": [{"id": "east"}]}))
    edited = ok(trial.as_admin("GET", ""))
    assert (edited["title"], [site["id"] for site in edited["sites"]]) == ("Second", ["east"])
    assert "id" in refused(trial.as_admin("PUT", "", {**as_read, "id": "other"}), 422)


def test_an_id_is_used_once(api):
    trial = api.draft(title="First")
    refused(api.create(protocol(id=trial.id, title="Second")), 409, "trial-exists")
    assert ok(trial.as_admin("GET", ""))["title"] == "First"


def test_a_draft_does_not_enrol(api):
    refused(api.draft().enrol("P1", PATIENT), 409, "not-enrolling")


def test_activation_freezes_the_protocol_and_commits_to_an_encrypted_seed(api, store):
    trial = api.draft()
    active = ok(trial.as_admin("POST", "/activate"))
    refused(trial.as_admin("PUT", "", trial.protocol), 409, "protocol-frozen")
    refused(trial.as_admin("POST", "/activate"), 409, "wrong-status")
    assert ok(trial.as_admin("GET", "")) == active

    with store.snapshot() as db:
        sealed = db.scalar(select(trials.c.sealed_seed).where(trials.c.id == trial.id))
    seed = store.vault.unseal(sealed, trial.id)
    assert (len(seed), hashlib.sha256(seed).hexdigest()) == (32, active["seed_hash"])
    assert seed not in sealed
    assert seed.hex() not in str(trial.events())
    assert ok(api.trial().as_admin("GET", ""))["seed_hash"] != active["seed_hash"]


def test_only_a_rehearsal_may_be_given_its_seed(api):
    live = api.draft()
    assert "rehearsal" in refused(live.as_admin("POST", "/activate", {"seed": SEED}), 422)["seed"]
    assert ok(live.as_admin("GET", ""))["status"] == "draft"

    rehearsal = api.trial(seed=SEED)
    assert ok(rehearsal.enrol("P1", PATIENT), 201)["rehearsal"] is True
    assert rehearsal.report()["rehearsal"] is True
    assert ok(api.trial().enrol("P1", PATIENT), 201)["rehearsal"] is False


@pytest.mark.parametrize("coin", [{"type": "deterministic"}, {"type": "minimization", "p": 1}])
def test_a_predictable_coin_goes_live_only_if_acknowledged(api, coin):
    trial = api.draft(sites=[{"id": "north", "rule": {"coin": coin}}])
    mistakes = refused(trial.as_admin("POST", "/activate"), 422)
    assert "acknowledge_predictable" in mistakes["sites[0].rule.coin"]
    ok(trial.as_admin("PUT", "", {**trial.protocol, "acknowledge_predictable": True}))
    assert ok(trial.as_admin("POST", "/activate"))["status"] == "active"
