"""Records of synthetic trials, made with the engine alone, for tests that need hundreds."""

import numpy as np

from app.analysis.timeline import Timeline
from app.audit.events import Event, serialize
from app.audit.trial_state import TrialState
from app.engine.allocator import Allocator
from app.engine.model import Model
from app.protocol.protocol import Protocol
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


def records(rng, trials, patients, respond, **fields):
    """Many one-site trials, allocated as a batch. Each response arrives before the next patient.

    `respond(number, age)` gives the values, (visits, trials), whatever the arm.
    """
    document = protocol(**fields, sites=[{"id": "a"}])
    model = Model(parsed := Protocol(**document))
    allocator, steps, response = Allocator(model, parsed.rule, trials), [], parsed.response
    for i in range(patients):
        age = rng.normal(66, 9, trials).clip(18, 110)
        x, draw = np.array([age, rng.choice(3, trials, p=[0.5, 0.35, 0.15])]), rng.random(trials)
        choice, values = allocator.choose(x, draw), respond(i, age)
        allocator.history.add_patient(x, choice.slot, draw)
        allocator.history.add_response(x, choice.slot, response.scores(values), 0)
        steps.append((x, draw, choice.arm, values))

    def events(b):
        yield "trial_activated", {"protocol": document, "protocol_version": 1, "seed_hash": ""}
        for i, (x, draw, arm, values) in enumerate(steps):
            who = {"site": "a", "patient_id": f"P{i}", "sequence": i}
            covariates = {"age": x[0, b], "stage": designs.STAGE["levels"][int(x[1, b])]}
            made = {"arm": parsed.arms[arm[b]], "draw": draw[b], "protocol_version": 1}
            yield "patient_allocated", {**who, "covariates": covariates, **made}
            for visit, value in zip(response.visits or [None], values[:, b], strict=True):
                value = response.levels[int(value)] if response.is_binary else value
                yield "response_recorded", {**who, "visit": visit, "value": value}

    for b in range(trials):
        yield Timeline(
            Event(n, "", serialize({"type": kind, "number": n, "engine": "2", "data": data}))
            for n, (kind, data) in enumerate(events(b), start=1)
        )
