"""In a blinded trial, no blinded role can learn an arm, a probability or the seed."""

import logging
import re

import numpy as np
import pytest

from app.audit.concealment import WITHHELD
from tests.support import designs
from tests.support.client import SEED, ok, pdf_text, refused
from tests.support.routes import RULES

ARMS = ["verumab", "placebo"]
PATIENT = {"age": 70, "stage": "II"}
RULE = {"coin": {"type": "bayes", "gamma": 0.5}, "target": {"type": "link", "scale": 9}}
SECRET_FIELDS = {"arm", "probabilities", "draw", "target", "counts", "effects", "nonce", "seed"}


@pytest.fixture(scope="module")
def trial(api):
    """A blinded trial in which everything has happened."""
    trial, rng = api.trial(SEED, arms=ARMS, blinding="blinded", rule=RULE), np.random.default_rng(3)
    for made in trial.enrol_many(rng, 24):
        ok(trial.respond(made["patient_id"], rng.normal(30, 5)), 201)
    trial.code = made["code"]
    by_hand = {"patient_id": "M", "covariates": PATIENT, "arm": "placebo", "reason": "Gave Placebo"}
    ok(trial.at_site("POST", "/manual-allocations", by_hand, role="pharmacist"), 201)
    arm = ok(trial.act("P1", "unblind", reason="Anaphylaxis"))["arm"]
    ok(trial.act("P1", "withdraw", reason=f"Reaction to {arm}"))
    ok(trial.act("P2", "void", reason="In error"))
    fix = {"covariates": {"age": 64}, "response": {"value": 1}, "reason": "Typo"}
    ok(trial.act("P3", "corrections", **fix), 201)
    ok(trial.at_site("GET", f"/codes/{trial.code}", role="pharmacist"))
    return trial


def without_protocols(node):
    """A protocol names every arm and its rule's target, and says nothing of any patient."""
    if isinstance(node, dict):
        assert not SECRET_FIELDS & set(node), node
        assert node.get("basis", "manual") == "manual"
        return [without_protocols(value) for key, value in node.items() if key != "protocol"]
    return [without_protocols(each) for each in node] if isinstance(node, list) else node


def test_the_blinded_pdf_has_every_patient_and_no_arm(trial):
    whole, blinded = (
        pdf_text(trial.call(r, "GET", "/audit.pdf")) for r in ("statistician", "monitor")
    )
    drawn = [item for item in trial.allocations() if item["draw"]]
    assert all(item["code"] in blinded for item in drawn)
    assert all(f"{item['draw']:.4f}" in whole for item in drawn)
    assert not any(f"{item['draw']:.4f}" in blinded for item in drawn)
    # The protocol and the method name the arms. Nothing about patients does.
    assert not re.search("|".join(ARMS), blinded.partition("5. Enrolment")[2], re.IGNORECASE)
    assert WITHHELD in blinded
    assert "Reaction to" not in blinded
    for section in ("Covariate balance", "Loss and selection bias", "By arm"):
        assert section in whole
        assert section not in blinded


@pytest.mark.parametrize("role", ["admin", "site", "monitor"])
def test_no_reply_error_or_log_line_gives_anything_away(api, trial, role, caplog):
    caplog.set_level(logging.DEBUG, "equipoise")
    items = trial.allocations()
    numbers = [x for a in items if a["draw"] for x in (a["draw"], *a["probabilities"].values())]
    secrets = [
        *ARMS,
        SEED,
        *(repr(x)[:11] for x in numbers if len(repr(x)) > 12 and x % (1 / 2520) > 1e-9),
    ]
    repeat = {"patient_id": "P5", "covariates": items[5]["covariates"]}
    bodies = [
        {},
        repeat,
        {**repeat, "covariates": PATIENT},
        {**repeat, "arm": items[5]["arm"], "reason": "A guess"},
        {"patient_id": f"new-{role}", "covariates": PATIENT},
        {"value": 99},
        {"covariates": {"age": 71}, "reason": "Typo"},
    ]
    replies = []
    for method, path in RULES:
        if method == "POST" and re.search("/(pause|close|resume|activate)$", path):
            continue  # They would change the trial, and give the same view as reading it.
        if path == "/v1/rules":
            continue  # Its targets are the papers'. tests/trials/test_rules.py holds it to that.
        for name in ("P1", "P5", "M") if "{patient_id}" in path else ["P1"]:
            fields = {"site": "north", "patient_id": name, "code": trial.code, "token_id": "x"}
            fields["job"] = "x"  # tests/jobs reads real ones.
            fields |= {
                "shipment": 1,
                "webhook_id": "x",
                "difference_id": 1,
                "transfer_id": "x",
                "entry": 1,
            }
            for body in bodies if method != "GET" else [None]:
                replies.append(
                    api.call(method, path.format(trial=trial.id, **fields), trial.token(role), body)
                )
    assert {200, 403} <= {reply.status_code for reply in replies}
    documents = [r.json() for r in replies if "json" in r.headers["content-type"]]
    # An admin lists other tests' trials too, whose titles may name any arm.
    (listing,) = (d for d in documents if any("seed_hash" in each for each in d.get("items", ())))
    listing["items"] = [each for each in listing["items"] if each["id"] == trial.id]
    seen = f"{without_protocols(documents)} {[r.headers for r in replies]} {caplog.text}".lower()
    assert [secret for secret in secrets if secret in seen] == []


def test_a_monitor_sees_every_event_and_link_but_no_arm_even_in_an_open_trial(api):
    trial = api.trial(arms=ARMS)
    ok(trial.enrol("P1", PATIENT), 201)
    trial.token("monitor")
    whole, blinded = trial.events(), trial.everything("/events", "monitor")
    assert [(e["hash"], e["previous"]) for e in blinded] == [
        (e["hash"], e["previous"]) for e in whole
    ]
    assert not re.search("|".join(ARMS), str(without_protocols(blinded)))
    found = ok(trial.call("monitor", "GET", "/events?type=patient_allocated&site=north"))["items"]
    assert [event["data"]["covariates"] for event in found] == [PATIENT]


def test_each_patient_has_a_code_of_their_own(trial):
    codes = [item["code"] for item in trial.allocations()]
    assert len(set(codes)) == len(codes)
    assert all(re.fullmatch(r"[2-9A-Z]{4}-[2-9A-Z]{4}", code) for code in codes)


def test_the_pharmacist_resolves_codes_of_their_own_site_only(api):
    trial = api.trial(blinding="blinded")
    here, there = (ok(trial.enrol("P1", PATIENT, site), 201)["code"] for site in ("north", "south"))

    def resolve(code):
        return trial.at_site("GET", f"/codes/{code}", role="pharmacist")

    found = ok(resolve(here.lower().replace("-", " ")))
    assert (found["patient_id"], found["arm"]) == ("P1", trial.allocations()[0]["arm"])
    refused(resolve(there), 404)
    assert resolve(there).text == resolve("2222-2222").text == resolve("%00").text
    (event,) = trial.events("code_resolved")
    assert (event["actor"]["role"], event["data"]["code"]) == ("pharmacist", here)


def test_an_emergency_unblinds_one_patient_and_each_showing_is_recorded(api, rng):
    trial = api.trial(blinding="blinded")
    trial.enrol_many(rng, 2)
    for reason in ("Overdose", "Asked again by intensive care"):
        assert ok(trial.act("P1", "unblind", reason=reason))["arm"] == trial.allocations()[1]["arm"]
        assert trial.events("patient_unblinded")[-1]["reason"] == reason
    own = trial.everything("/sites/north/patients", "site")
    assert [(patient["unblinded"], "arm" in patient) for patient in own] == [
        (False, False),
        (True, False),
    ]


def test_unblinded_reads_and_grants_are_recorded(api):
    trial = api.trial()
    ok(trial.enrol("P1", designs.patient(np.random.default_rng(1))), 201)
    trial.allocations()
    trial.report()
    one_at_a_time = trial.everything("/events", limit=1)
    seen = trial.everything("/events", "monitor")
    assert [e["data"]["what"] for e in seen if e["type"] == "unblinded_read"] == [
        "allocations",
        "report",
        "events",
    ]
    assert [e["data"]["role"] for e in seen if e["type"] == "token_issued"] == [
        "site",
        "statistician",
        "monitor",
    ]
    assert len(one_at_a_time) == len(seen) - 1


def test_a_site_is_not_told_the_id_of_a_patient_who_has_left_it(api):
    trial, why = api.trial(kits=True), {"reason": "Synthetic"}
    trial.stock_up(2)
    kit, _ = (ok(trial.enrol(name, PATIENT), 201)["kit"] for name in ("P1", "P2"))
    ok(
        trial.at_site(
            "POST", "/patients/P1/transfer", {"site": "south", "patient_id": "S-9", **why}
        )
    )
    assert "S-9" not in str(ok(trial.act("P2", "handed-over", kit=kit, **why), 201))
    told = trial.everything("/notices", "site")[-1]["text"]
    assert "on record for a patient who is now at south." in told
