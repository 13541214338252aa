"""Records of synthetic trials, made with the engine alone, for tests that need hundreds."""

from types import SimpleNamespace

from app.analysis.timeline import Timeline
from app.audit.replay import ReplayedTrial
from app.events.event import StoredEvent, read_event, serialize
from tests.support import designs
from tests.support.client import protocol
from tests.support.histories import sketch


def member(site, subject, allocated_at="", imported_stage=None):
    basis = "imported" if subject.draw is None or imported_stage else "rule"
    return SimpleNamespace(
        site_id=site,
        subject=subject,
        allocated_at=allocated_at,
        imported_stage=imported_stage,
        basis=basis,
    )


def record(rng, patients, respond, delay=0, **fields):
    """`respond(number, covariates, arm)` gives a patient's responses, by visit."""
    trial_state, events, due = ReplayedTrial(), [], []

    def append(kind, data):
        content = sketch(kind, data, len(events) + 1)
        read_event(content, "").apply(trial_state)
        events.append(StoredEvent(len(events) + 1, "", serialize(content)))

    document = protocol(**fields)
    append("trial_activated", {"protocol": document, "protocol_version": 1, "seed_hash": ""})
    for i in range(patients):
        site, covariates = document["sites"][i % len(document["sites"])]["id"], designs.patient(rng)
        decision = trial_state.randomizer(site).decide(covariates, rng.random())
        who = {"site": site, "patient_id": f"P{i}", "sequence": i}
        append(
            "patient_allocated",
            {**who, "covariates": covariates, "protocol_version": 1, **decision.recorded},
        )
        responses = respond(i, covariates, decision.arm).items()
        due.append([{**who, "visit": visit, "value": value} for visit, value in responses])
        while len(due) > (delay if i < patients - 1 else 0):
            for data in due.pop(0):
                append("response_recorded", data)
    return Timeline(events)
