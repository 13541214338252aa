"""Records of synthetic trials, made with the engine alone, for tests that need hundreds."""

from types import SimpleNamespace

import numpy as np

from app.analysis.timeline import Timeline
from app.audit.replay import ReplayedTrial
from app.engine.allocator import Allocator
from app.engine.model import Model
from app.engine.randomizer import Subject
from app.events.event import StoredEvent, read_event, serialize
from app.protocol.protocol import Protocol
from tests.support import designs
from tests.support.client import protocol
from tests.support.histories import sketch


def member(site, subject, allocated_at="", imported_stage=None):
    return SimpleNamespace(
        site_id=site, subject=subject, allocated_at=allocated_at, imported_stage=imported_stage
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


class Batch:
    """Many one-site trials, allocated at once. Each response arrives before the next patient.

    `respond(number, age)` gives the values, (visits, trials), whatever the arm.
    """

    def __init__(self, rng, trials, patients, respond, **fields):
        self._document = protocol(**fields, sites=[{"id": "a"}])
        self.protocol = Protocol(**self._document)
        self.model = Model(self.protocol)
        age = rng.normal(66, 9, (patients, trials)).clip(18, 110)
        stage = rng.choice(3, age.shape, p=[0.5, 0.35, 0.15])
        self._x, self._draws = np.stack([age, stage], axis=1), rng.random(age.shape)
        self._values = np.array([respond(i, each) for i, each in enumerate(age)])
        self._arms = self._allocate(self._draws)

    def _allocate(self, draws):
        """(patients, trials × repeats): a trial's repeats stand side by side."""
        repeats, arms = draws.shape[1] // self._x.shape[2], []
        allocator = Allocator(self.model, self.protocol.rule, draws.shape[1])
        for x, values, draw in zip(self._x, self._values, draws, strict=True):
            x, scores = x.repeat(repeats, -1), self.protocol.response.scores(values)
            choice = allocator.choose(x, draw)
            allocator.history.add_patient(x, choice.slot, draw)
            if allocator.needs_responses:
                allocator.history.add_response(x, choice.slot, scores.repeat(repeats, -1), 0)
            arms.append(choice.arm)
        return np.array(arms, dtype=np.int8)

    def reruns(self, replicates, seeds):
        """For each trial, the sequences that the re-randomization test makes from its seed."""
        shape = len(self._x), replicates
        draws = np.hstack([np.random.default_rng(seed).random(shape) for seed in seeds])
        return np.hsplit(self._allocate(draws), len(seeds))

    def members(self, trial):
        response = self.protocol.response
        parts = (self._x, self._arms, self._draws, self._values)
        found = []
        for (age, stage), arm, draw, values in zip(
            *(part[..., trial].tolist() for part in parts), strict=True
        ):
            values = [response.levels[int(values[0])]] if response.is_binary else values
            subject = Subject(
                {"age": age, "stage": designs.STAGE["levels"][int(stage)]},
                self.protocol.arms[arm],
                draw,
                dict(zip(self.model.visit_names, values, strict=True)),
            )
            found.append(member("a", subject))
        return found

    def record(self, trial):
        """The same trial as a log of events."""
        first = {"protocol": self._document, "protocol_version": 1, "seed_hash": ""}
        events = [("trial_activated", first)]
        for i, subject in enumerate(member.subject for member in self.members(trial)):
            who = {"site": "a", "patient_id": f"P{i}", "sequence": i}
            made = {"covariates": subject.covariates, "arm": subject.arm, "draw": subject.draw}
            events.append(("patient_allocated", {**who, **made, "protocol_version": 1}))
            for visit, value in subject.responses.items():
                events.append(
                    ("response_recorded", {**who, "visit": visit or None, "value": value})
                )
        return Timeline(
            StoredEvent(n, "", serialize(sketch(kind, data, n)))
            for n, (kind, data) in enumerate(events, start=1)
        )
