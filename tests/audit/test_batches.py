"""A chain that is replayed in batches gets the verdict that it gets step by step."""

import copy
import json

import numpy as np
import pytest

from app.audit.replay import Replay, ReplayedTrial
from app.events.checks import VerificationError
from app.events.event import parse, read_event
from tests.support import designs
from tests.support.client import protocol
from tests.support.histories import chained, sketch
from tests.support.ill_conditioned import COVARIATES, weights

PATIENTS = 90
RULES = designs.every_rule(3) | designs.later_rules(3)
RULES["tolerant"] = {
    "coin": {"type": "efron"},
    "target": {**designs.targets(3)["ranked"], "tolerance": 12},
}
RULES["regularized"] = {
    "coin": {"type": "atkinson"},
    "target": {"type": "fixed", "ratio": [1, 20, 20]},
    "regularize": "squares",
}
RULES["mildly-ranked"] = {
    "coin": {"type": "efron"},
    "target": {"type": "ranked", "proportions": [0.4, 0.33, 0.27]},
}
RULES["link-in-cohorts"] = {**RULES["bayes-link"], "information": "observed", "cohort_size": 4}
RULES["link-unweighted"] = {**RULES["bayes-link"], "period_centre": "unweighted"}
QUICK = ["atkinson-ratio", "mildly-ranked", "bayes-link", "blocks-ratio", "chance-kept"]
QUICK += ["big_stick-kept", "tolerant", "regularized", "link-in-cohorts", "link-unweighted"]


def made_singly(rule, patient=designs.patient, **fields):
    """Events with late responses, a correction and an allocation by hand."""
    rng, state, events, due = np.random.default_rng(3), ReplayedTrial(), [], []
    document = protocol(**{"id": "batched", "arms": list("ABC"), "rule": rule, **fields})

    def append(kind, data, reason=None):
        event = sketch(kind, data, len(events) + 1, chain="batched", reason=reason)
        read_event(event, "").apply(state)
        events.append(event)

    append("trial_created", {"protocol": document})
    append("trial_activated", {"protocol": document, "protocol_version": 1, "seed_hash": ""})
    for i in range(PATIENTS):
        who, values = {"site": "north", "patient_id": f"P{i}", "sequence": i + 1}, patient(rng)
        made = state.randomizer("north").decide(values, rng.random()).recorded
        if i == 20:
            made = dict.fromkeys(["target", "probabilities", "draw", "stratum"])
            made |= {"arm": "B", "basis": "manual"}
        data = {**who, "covariates": values, "protocol_version": 1, **made}
        append("patient_allocated", data, "Outage" if i == 20 else None)
        due += [{**who, "visit": visit} for visit in document["response"].get("visits", [None])]
        while len(due) > 5:
            value = round(rng.normal(30, 5), 1)
            append("response_recorded", {**due.pop(rng.integers(len(due))), "value": value})
        if i == 40:
            append("covariates_corrected", {**who, "before": values, "after": patient(rng)}, "Typo")
    return events


def failure(events, *, in_batches):
    bodies, found = [event.body for event in chained(events)], Replay()
    try:
        if in_batches:
            found.feed_all(lambda: bodies)
        else:
            for body in bodies:
                found.feed(body)
    except VerificationError as broken:
        return found.verdict(broken.failure).model_dump(exclude={"largest_difference"})
    return None


@pytest.fixture
def judged_singly(monkeypatch):
    judged, check = [], Replay._check_singly

    def counting(replay, made):
        judged.append(made.sequence)
        check(replay, made)

    monkeypatch.setattr(Replay, "_check_singly", counting)
    return judged


def changed(events, sequence, change):
    events = copy.deepcopy(events)
    (event,) = (
        e for e in events if e["type"] == "patient_allocated" and e["data"]["sequence"] == sequence
    )
    change(event["data"])
    return events, event["number"]


def nudge(data, by=2e-7):
    data["probabilities"]["A"] += by


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.long) for n in RULES]
)
def test_a_batch_passes_every_honest_allocation_and_no_nudged_one(name, judged_singly):
    shape = {"response": designs.VISITS} if "link" in name else {}
    events = made_singly(RULES[name], **shape)
    assert failure(events, in_batches=True) is None
    assert not judged_singly
    forged, number = changed(events, 70, nudge)
    assert failure(forged, in_batches=True)["failure"]["event"] == number


@pytest.fixture(scope="module")
def kept():
    return made_singly(RULES["big_stick-kept"])


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data["target"].update(B=data["target"]["B"] - 2e-7),
        lambda data: data["target"].update(D=0.0),
        lambda data: data["probabilities"].update(A=str(data["probabilities"]["A"])),
        lambda data: data["probabilities"].update(A=[data["probabilities"]["A"]]),
        lambda data: data["probabilities"].pop("C"),
        lambda data: data.update(probabilities=None),
        lambda data: data.update(arm="A" if data["arm"] != "A" else "B"),
        lambda data: data.update(basis="run_in"),
        lambda data: data.update(basis=["coin"]),
        lambda data: data.update(stratum=None),
        lambda data: data.update(stratum={"stage": "IV"}),
        lambda data: data.update(slot=(data["slot"] + 1) % 6),
        lambda data: data.update(slot=str(data["slot"])),
        lambda data: data.update(slot=data["slot"] + 0.5),
        lambda data: data.update(slot=99),
        lambda data: data.pop("slot"),
        lambda data: data["covariates"].update(age=111.0),
        lambda data: data["covariates"].update(age=True),
        lambda data: data["covariates"].update(stage="ii"),
        lambda data: data["covariates"].update(height=1.0),
    ],
)
def test_each_tampering_gets_the_same_verdict_either_way(kept, change):
    forged, number = changed(kept, 60, change)
    verdict = failure(forged, in_batches=True)
    assert verdict["failure"]["event"] == number
    assert verdict == failure(forged, in_batches=False)


def test_the_first_of_two_faults_is_named_though_a_batch_meets_the_second_first(kept):
    forged, number = changed(kept, 60, nudge)
    forged, _ = changed(forged, 70, lambda data: data.update(site="nowhere"))
    assert failure(forged, in_batches=True)["failure"]["event"] == number


def test_a_difference_within_the_tolerance_is_judged_singly_and_passes(kept, judged_singly):
    forged, _ = changed(kept, 60, lambda data: nudge(data, 5e-8))
    assert failure(forged, in_batches=True) is None
    assert judged_singly.count(60) == 1


def test_nearly_collinear_covariates_get_the_same_verdict_either_way():
    rule = {"coin": {"type": "bayes", "gamma": 0.001}}
    events = made_singly(rule, weights, covariates=COVARIATES[:2])
    assert failure(events, in_batches=True) is None
    forged, number = changed(events, 70, nudge)
    verdict = failure(forged, in_batches=True)
    assert verdict["failure"]["event"] == number
    assert verdict == failure(forged, in_batches=False)


def test_a_regularization_that_was_skipped_is_found():
    """Whether one is due turns on each patient's own number, and not on the batch's."""
    rule = RULES["regularized"]
    events = made_singly({**rule, "regularize": "off"})
    for event in events[:2]:
        event["data"]["protocol"]["rule"] = rule
    verdict = failure(events, in_batches=True)
    assert "its probabilities" in verdict["failure"]["message"]
    assert verdict == failure(events, in_batches=False)


@pytest.mark.parametrize(
    "text",
    ['{"a":"\\ud800"}', '{"a":1,"a":2}', '{"a":1e400}', f'{{"a":{"9" * 40}}}', '{"a":0.1e-320}'],
)
def test_events_are_parsed_as_the_standard_library_would(text):
    assert parse(text) == json.loads(text)
