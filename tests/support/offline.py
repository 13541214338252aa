"""Records of synthetic trials, made with the engine alone, for tests that need hundreds."""

from app.analysis.timeline import Timeline
from app.audit.events import Event, serialize
from app.audit.trial_state import TrialState
from tests.support import designs
from tests.support.client import protocol


def record(rng, patients, respond, delay=0, **fields):
    """`respond(number, covariates, arm)` gives a patient's responses, by visit."""
    trial_state, events, due = TrialState(), [], []

    def append(kind, data):
        content = {"type": kind, "number": len(events) + 1, "at": "", "engine": "2", "data": data}
        trial_state.apply(content, "")
        events.append(Event(len(events) + 1, "", serialize(content)))

    document = protocol(**fields)
    append("trial_activated", {"protocol": document, "protocol_version": 1, "seed_hash": ""})
    for i in range(patients):
        site, covariates = document["sites"][i % len(document["sites"])]["id"], designs.patient(rng)
        decision = trial_state.randomizer(site).decide(covariates, rng.random())
        who = {"site": site, "sequence": i}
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
