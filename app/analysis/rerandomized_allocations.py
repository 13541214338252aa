"""Runs a trial's own rules again on its own patients, in their order, with new draws."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.audit.events import EventType
from app.audit.trial_state import LoggedPatient, TrialState
from app.engine import measures
from app.engine.allocation import allocation_probabilities
from app.engine.arrays import Floats, Ints
from app.engine.draw import choose
from app.engine.history import History
from app.engine.model import Model
from app.engine.randomizer import Randomizer, Subject
from app.protocol.protocol import Protocol
from app.protocol.rules import BlocksCoin, Rule

Key = tuple[str, int]


class Step(NamedTuple):
    """An event that a rule can feel."""

    kind: str
    entry: LoggedPatient | None
    visit: str = ""
    value: Any = None  # covariates, a response, or a protocol


@dataclass(frozen=True)
class RerandomizedAllocations:
    """For each patient who is in the design at the end, in order: (n, B)."""

    arms: NDArray[np.int8]
    bias: NDArray[np.float32]


def step_for(trial_state: TrialState, event: Mapping[str, Any]) -> Step | None:
    """The step for an event that the ledger has just applied."""
    kind, data = EventType(event["type"]), event["data"]
    if kind in (EventType.TRIAL_ACTIVATED, EventType.PROTOCOL_AMENDED):
        return Step(EventType.PROTOCOL_AMENDED, None, value=trial_state.protocol)
    fields = {
        EventType.PATIENT_ALLOCATED: "covariates",
        EventType.RESPONSE_RECORDED: "value",
        EventType.RESPONSE_CORRECTED: "after",
        EventType.COVARIATES_CORRECTED: "after",
        EventType.PATIENT_VOIDED: "",
    }
    if kind not in fields:
        return None
    entry = trial_state.patients[data["site"], data["sequence"]]
    return Step(kind, entry, data.get("visit") or "", data.get(fields[kind]))


def as_corrected(steps: Iterable[Step]) -> Iterator[Step]:
    """The steps as if no mistake had been made. They need no history to be rebuilt."""
    arrived = set()
    for step in steps:
        entry = step.entry
        if entry is None:
            yield step
        elif entry.status == "void":
            continue
        elif step.kind == EventType.PATIENT_ALLOCATED:
            yield step._replace(value=entry.covariates)
        elif step.kind == EventType.RESPONSE_RECORDED and step.visit in entry.responses:
            if (entry.key, step.visit) not in arrived:
                yield step._replace(value=entry.responses[step.visit])
            arrived.add((entry.key, step.visit))


def rerandomize_allocations(
    trial_state: TrialState,
    steps: Sequence[Step],
    batch: int,
    rng: np.random.Generator,
    effects: Floats | None = None,
) -> RerandomizedAllocations:
    """B reruns. A patient's responses arrive when they did, and an arm that was not drawn stays.

    With no `effects`, a response is the same whatever the arm. With them, (t,) on the scale of the
    scores, it moves by the difference between the new arm's and the real one's.
    """
    row = {entry.key: i for i, entry in enumerate(trial_state.counted)}
    found = RerandomizedAllocations(
        np.zeros((len(row), batch), np.int8), np.zeros((len(row), batch), np.float32)
    )
    for site_id, own in _by_history(trial_state, steps).items():
        history = _RerandomizedHistory(site_id, own, batch, effects)
        for step in own:
            if step.kind != EventType.PATIENT_ALLOCATED:
                history.apply(step)
                continue
            arm, bias = history.allocate(step, rng.random(batch))
            if step.entry and (i := row.get(step.entry.key)) is not None:
                found.arms[i], found.bias[i] = arm, bias
    return found


def work(trial_state: TrialState, steps: Sequence[Step]) -> int:
    """At most how many patients and responses a rerun adds to a history, rebuilds included."""
    total = 0
    for own in _by_history(trial_state, steps).values():
        size, is_stale = 0, False
        for step in own:
            if step.kind == EventType.PATIENT_ALLOCATED:
                total, is_stale = total + size * is_stale, False
            if step.kind in (EventType.PATIENT_ALLOCATED, EventType.RESPONSE_RECORDED):
                size, total = size + 1, total + 1
            else:
                is_stale = True
    return total


def _by_history(trial_state: TrialState, steps: Sequence[Step]) -> dict[str, list[Step]]:
    """Each history's steps, under the id of one of its sites."""
    protocols: list[Step] = []
    grouped: dict[str, list[Step]] = defaultdict(lambda: protocols[-1:])
    for step in steps:
        if step.entry:
            grouped[trial_state.scope(step.entry.site_id)].append(step)
            continue
        protocols.append(step)
        for own in grouped.values():
            own.append(step)
    return {scope or trial_state.protocol.sites[0].id: own for scope, own in grouped.items()}


class _RerandomizedHistory:
    """One history, B times over."""

    def __init__(self, site_id: str, steps: Sequence[Step], batch: int, effects: Floats | None):
        self._site_id, self._batch, self._effects = site_id, batch, effects
        self._subjects: dict[Key, Subject] = {}
        self._arms: dict[Key, NDArray[np.int8]] = {}
        self._draws: dict[Key, Floats] = {}
        rules = [step.value.rule_at(site_id) for step in steps if step.entry is None]
        self._needs_draws = any(isinstance(rule.coin, BlocksCoin) for rule in rules)
        self._history: History | None = None
        self._rule: Rule | None = None

    def allocate(self, step: Step, u: Floats) -> tuple[Ints, Floats]:
        assert step.entry is not None
        key, real = step.entry.key, step.entry.subject
        history, subject = self._current(), Subject(step.value, real.arm)
        x, real_arm, _ = self._encode(subject)
        if real.draw is None:
            arm, bias, u = np.full(self._batch, real_arm), u * np.nan, u * 0
        else:
            probabilities = allocation_probabilities(history, x).probabilities
            arm, bias = choose(probabilities, u), measures.bias(probabilities)
        history.add_patient(x, arm, u)
        self._subjects[key], self._arms[key] = subject, arm.astype(np.int8)
        if self._needs_draws:
            self._draws[key] = u
        return arm, bias

    def apply(self, step: Step) -> None:
        if step.entry is None:
            self._amend(step.value)
            return
        key = step.entry.key
        subject = self._subjects[key]
        if step.kind == EventType.PATIENT_VOIDED:
            del self._subjects[key]
        elif step.kind == EventType.COVARIATES_CORRECTED:
            self._subjects[key] = replace(subject, covariates={**subject.covariates, **step.value})
        else:
            responses = {**subject.responses, step.visit: step.value}
            known = {visit: value for visit, value in responses.items() if value is not None}
            self._subjects[key] = replace(subject, responses=known)
            if self._history and self._history.responses is None:
                return  # This rule does not look at responses.
        if step.kind == EventType.RESPONSE_RECORDED and self._history:
            self._add_response(self._history, key, self._subjects[key], step.visit)
        else:
            self._history = None

    def _amend(self, protocol: Protocol) -> None:
        rule = protocol.rule_at(self._site_id)
        if rule != self._rule or protocol.site_is_covariate:
            self._rule, self._history = rule, None
            self._encoder = Randomizer(Model(protocol), rule)

    def _current(self) -> History:
        if self._history is None:
            assert self._rule is not None
            history = self._history = History(self._encoder.model, self._rule, self._batch)
            no_draw = np.zeros(self._batch)
            for key, subject in self._subjects.items():
                arm = self._arms[key].astype(np.intp)
                history.add_patient(self._encode(subject)[0], arm, self._draws.get(key, no_draw))
            for key, subject in self._subjects.items() if history.responses else ():
                known = {}
                for visit, value in subject.responses.items():
                    known[visit] = value
                    self._add_response(history, key, replace(subject, responses=known), visit)
        return self._history

    def _add_response(self, history: History, key: Key, subject: Subject, visit: str) -> None:
        x, real_arm, scores = self._encode(subject)
        arm = self._arms[key].astype(np.intp)
        if self._effects is not None:
            scores = scores + self._effects[arm] - self._effects[real_arm]
        cohort = zip(reversed(self._subjects), range(history.cohort_so_far), strict=False)
        is_current = any(key == member for member, _ in cohort)
        index = (history.model.design.response.visits or [""]).index(visit)
        history.add_response(x, arm, scores, index, in_current_cohort=is_current)

    def _encode(self, subject: Subject) -> tuple[Floats, int, Floats]:
        x, arm, _, scores = self._encoder.encode([subject])
        return x.repeat(self._batch, axis=1), int(arm[0]), scores.repeat(self._batch, axis=1)
