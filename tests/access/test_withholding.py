"""Blinded readers get no words from someone who knew the arm, and no figure made from it."""

from dataclasses import replace

import pytest

from app.access import tokens
from app.access.roles import COMMAND_LINE, Caller, Role
from app.engine.randomizer import Randomizer
from app.protocol.status import Status
from app.trials.lifecycle import service
from app.trials.patients import corrections, listings, unblinding, withdrawals
from app.trials.patients.schemas import WithdrawalRequest
from app.trials.trial import changing
from tests.support.client import ok, pdf_text
from tests.support.pages import Visitor, text

ARMS = ["verumab", "placebo"]
PATIENT = {"age": 70, "stage": "II"}
WITHHELD = "[withheld: written by someone who had seen an arm]"


def reasons(trial, role="monitor", limit=1000):
    return [
        event["reason"] for event in trial.everything("/events", role, limit) if event["reason"]
    ]


def test_words_are_withheld_from_the_moment_their_writer_knows_the_arm(api, store, rng):
    trial = api.trial(arms=ARMS, blinding="blinded")
    trial.enrol_many(rng, 2)
    ok(trial.act("P0", "corrections", covariates={"age": 19}, reason="Before"), 201)
    ok(trial.act("P0", "unblind", reason="Anaphylaxis"))
    ok(trial.act("P0", "unblind", reason="Secret: asked again"))
    ok(trial.act("P0", "withdraw", reason="Secret: it was the dummy"))
    ok(trial.act("P1", "withdraw", reason="Another patient"))
    colleague = Caller("colleague", "Colleague", Role.SITE, trial.id, "north")
    corrections.void(store, colleague, trial.id, "north", "P0", "Not on placebo")
    manual = {"patient_id": "M", "covariates": PATIENT, "arm": "placebo", "reason": "Secret: blue"}
    ok(trial.at_site("POST", "/manual-allocations", manual, role="pharmacist"), 201)

    shown = ["Before", "Anaphylaxis", WITHHELD, WITHHELD, "Another patient", "Not on [arm]"]
    assert reasons(trial) == reasons(trial, limit=1) == [*shown, WITHHELD]
    history = ok(trial.patient("P0"))["history"]
    assert [event["reason"] for event in history[1:]] == [*shown[:4], shown[5]]
    monitor = Visitor.in_role(store, trial, "monitor")
    for seen in (
        text(monitor.get(f"/trials/{trial.id}/trail", kind="patient_withdrawn")),
        pdf_text(trial.call("monitor", "GET", "/audit.pdf")),
    ):
        assert "Secret" not in seen
        assert WITHHELD in seen
    assert sum("Secret" in reason for reason in reasons(trial, "statistician")) == 3


@pytest.mark.parametrize("earlier_role", [Role.STATISTICIAN, Role.PHARMACIST])
def test_an_arm_seen_in_one_role_counts_in_another(api, store, earlier_role):
    trial = api.trial(arms=ARMS, blinding="blinded")
    code = ok(trial.enrol("P0", PATIENT), 201)["code"]
    admin, site, seer = (Caller("one", "One", r) for r in (Role.ADMIN, Role.SITE, earlier_role))
    with changing(store, trial.id) as locked:
        service.set_for_trial(locked, admin, Status.PAUSED, "Before")
    if earlier_role == Role.STATISTICIAN:
        listings.allocations(store, seer, trial.id, 0, 10)
    else:
        with changing(store, trial.id) as locked:
            unblinding.resolve_code(locked, seer, "north", code)
    with changing(store, trial.id) as locked:
        service.set_for_trial(locked, admin, Status.ACTIVE, "P0 had the dummy")
    with changing(store, trial.id) as locked:
        withdrawals.withdraw(locked, site, "north", "P0", WithdrawalRequest(reason="Had the dummy"))
    assert reasons(trial) == ["Before", WITHHELD, WITHHELD]


def test_an_open_trial_withholds_nothing(api):
    trial = api.trial(arms=ARMS)
    manual = {"patient_id": "M", "covariates": PATIENT, "arm": "placebo", "reason": "Gave placebo"}
    ok(trial.at_site("POST", "/manual-allocations", manual, role="pharmacist"), 201)
    assert reasons(trial) == ["Gave [arm]"]
    assert ok(trial.patient("M"))["history"][0]["reason"] == "Gave placebo"


def test_an_amendments_reason_is_masked_for_all_but_a_statistician(api):
    trial = api.trial(arms=ARMS, blinding="blinded")
    change = {"add_sites": [{"id": "east"}], "reason": "P1 fell ill on verumab"}
    ok(trial.as_admin("POST", "/amendments", change), 201)
    for role, arm in (("admin", "[arm]"), ("monitor", "[arm]"), ("statistician", "verumab")):
        versions = ok(trial.call(role, "GET", "/protocols"))["items"]
        assert versions[1]["reason"] == f"P1 fell ill on {arm}"
    assert "ill on verumab" not in pdf_text(trial.call("monitor", "GET", "/audit.pdf"))


def test_the_services_own_record_masks_the_arms_of_blinded_trials(api, store):
    api.draft(arms=ARMS, blinding="blinded")
    with store.transaction() as db:
        spare = tokens.issue(db, COMMAND_LINE, tokens.Grant("spare", Role.ADMIN))
    why = {"reason": "Knew P1 got verumab"}
    ok(api.call("POST", f"/v1/tokens/{spare.id}/revoke", api.admin, why))
    events, after = [], 0
    while after is not None:
        page = ok(api.call("GET", f"/v1/events?after={after}", api.admin))
        events, after = events + page["items"], page["next"]
    issued, revoked = (e for e in events if e["data"].get("token_id") == spare.id)
    assert (revoked["reason"], revoked["body"]) == ("Knew P1 got [arm]", None)
    assert spare.id in issued["body"]


def test_only_a_statistician_is_told_the_rounding_error(api, rng, monkeypatch):
    decide = Randomizer.decide

    def as_another_machine_rounds(*arguments):
        made = decide(*arguments)
        return replace(made, probabilities={a: p + 3e-12 for a, p in made.probabilities.items()})

    trial = api.trial(blinding="blinded")
    with monkeypatch.context() as patch:
        patch.setattr(Randomizer, "decide", as_another_machine_rounds)
        trial.enrol_many(rng, 1)
    whole, blinded = (
        ok(trial.call(r, "GET", "/verification")) for r in ("statistician", "monitor")
    )
    assert whole["largest_difference"] > 0 == blinded["largest_difference"]
    assert f"{whole['largest_difference']:.1g}" not in str(blinded)
    assert "largest difference" not in pdf_text(trial.call("monitor", "GET", "/audit.pdf"))
