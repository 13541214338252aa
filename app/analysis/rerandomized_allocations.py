"""Runs a trial's own rules again on its own patients, in their order, with new draws."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.analysis.shared_columns import SharedColumns
from app.engine import measures
from app.engine.allocator import NO_SLOT, Patients
from app.engine.arrays import Floats, Ints
from app.engine.model import Model
from app.engine.randomizer import Randomizer, Subject, encode, one_by_one
from app.events.event import Event
from app.events.lifecycle import ProtocolVersioned
from app.events.patients import (
    CovariatesCorrected,
    LoggedPatient,
    PatientAllocated,
    PatientKey,
    PatientVoided,
    ResponseRecorded,
)
from app.events.state import TrialState
from app.protocol.protocol import Protocol
from app.protocol.rules import BlocksCoin
from app.protocol.stages import TrialStages


class PatientChange(NamedTuple):
    """An event about a patient that a rule can feel."""

    kind: type[Event]
    patient: LoggedPatient
    subject: Subject  # As the event left the patient
    visit: str = ""  # That of a new response


class ProtocolChange(NamedTuple):
    protocol: Protocol
    stages: TrialStages
    kind: type[Event] = ProtocolVersioned


Change = PatientChange | ProtocolChange


class RerandomizedAllocations(NamedTuple):
    """For each patient who is in the design at the end, in order: (n, B)."""

    arms: NDArray[np.int8]
    bias: NDArray[np.float32]


def rerandomize_allocations(
    trial_state: TrialState,
    changes: Sequence[Change],
    batch: int,
    rng: np.random.Generator,
    effects: Floats | None = None,
    progress: Callable[[float], None] | None = None,
    *,
    shares_columns: bool = False,
) -> RerandomizedAllocations:
    """B reruns. A patient's responses arrive when they did, and an arm that was not drawn stays.

    With no `effects`, a response is the same whatever the arm. With them, (t,) on the scale of the
    scores, it moves by the difference between the new arm's and the real one's. `shares_columns`
    is quicker, and less exact if the covariates are nearly collinear.
    """
    row = {entry.key: i for i, entry in enumerate(trial_state.counted)}
    found = RerandomizedAllocations(
        np.zeros((len(row), batch), np.int8), np.zeros((len(row), batch), np.float32)
    )
    done = 0
    for site_id, own in _by_history(trial_state, changes).items():
        history = _RerandomizedHistory(site_id, own, batch, effects, shares_columns)
        for key, arm, bias in history.run(rng):
            if (i := row.get(key)) is not None:
                found.arms[i], found.bias[i], done = arm, bias, done + 1
                if progress and done % 256 == 0:
                    progress(done / len(row))
    return found


def work(trial_state: TrialState, changes: Sequence[Change]) -> int:
    """At most how many patients and responses a rerun adds to a history, rebuilds included."""
    total = 0
    for own in _by_history(trial_state, changes).values():
        size, is_stale = 0, False
        for change in own:
            if change.kind is PatientAllocated:
                total, is_stale = total + size * is_stale, False
            if change.kind in (PatientAllocated, ResponseRecorded):
                size, total = size + 1, total + 1
            else:
                is_stale = True
    return total


def _by_history(trial_state: TrialState, changes: Sequence[Change]) -> dict[str, list[Change]]:
    """Each history's changes, under the id of one of its sites."""
    protocols: list[Change] = []
    grouped: dict[str, list[Change]] = defaultdict(lambda: protocols[-1:])
    for change in changes:
        if isinstance(change, PatientChange):
            grouped[trial_state.scope(change.patient.site_id)].append(change)
            continue
        protocols.append(change)
        for own in grouped.values():
            own.append(change)
    return {scope or trial_state.protocol.sites[0].id: own for scope, own in grouped.items()}


@dataclass(slots=True)
class _Member:
    """A patient as now known, and what each of the B reruns gave them."""

    subject: Subject
    arm: NDArray[np.int8]
    slot: NDArray[np.int8] | None
    draw: Floats | None  # Kept only where blocks need it
    aim: tuple[Floats, NDArray[np.int8]] | None  # The target and basis, where a rule needs those

    def in_place_of(self, real: Patients) -> Patients:
        target, basis = self.aim or (real.target, real.basis)
        return real._replace(
            target=target,
            basis=basis,
            arm=self.arm.astype(np.intp),
            slot=np.array([NO_SLOT]) if self.slot is None else self.slot.astype(np.intp),
            draw=real.draw if self.draw is None else self.draw,
        )


class _RerandomizedHistory:
    """One history, B times over."""

    def __init__(
        self,
        site_id: str,
        changes: Sequence[Change],
        batch: int,
        effects: Floats | None,
        shares_columns: bool,
    ) -> None:
        self._shares_columns = shares_columns
        self._site_id, self._batch, self._effects = site_id, batch, effects
        self._members: dict[PatientKey, _Member] = {}
        self._randomizer: Randomizer | None = None
        self._setting: object = None
        rules = [c.protocol.rule_at(site_id) for c in changes if isinstance(c, ProtocolChange)]
        # Engine 1 charges even the patients of an earlier rule to its blocks, by their draws.
        self._keeps_draws = any(isinstance(rule.coin, BlocksCoin) for rule in rules)
        self._keeps_aims = any(rule.remembers_targets for rule in rules)
        if not any(rule.is_adaptive or rule.cohort_size for rule in rules):
            changes = [change for change in changes if change.kind is not ResponseRecorded]
        self._changes = changes
        # Nothing has to be kept of a patient unless a later change can refer to them.
        self._keeps_members = any(change.kind is not PatientAllocated for change in changes[1:])

    def run(self, rng: np.random.Generator) -> Iterator[tuple[PatientKey, Ints, Floats]]:
        """Each patient in turn, with the arm and the bias in each rerun."""
        for _, alike in groupby(self._changes, type):
            of_patients = []
            for change in alike:
                if isinstance(change, ProtocolChange):
                    self._amend(change.protocol, change.stages)
                else:
                    of_patients.append(change)
            encoded = self._encode([change.subject for change in of_patients])
            for change, real in zip(of_patients, encoded, strict=True):
                if change.kind is PatientAllocated:
                    yield change.patient.key, *self._allocate(change, real, rng.random(self._batch))
                else:
                    self._update(change, real)

    def _amend(self, protocol: Protocol, stages: TrialStages) -> None:
        self._rule, self._stages = protocol.rule_at(self._site_id), stages.at(self._site_id)
        design = protocol.arms, protocol.optional_arms, protocol.covariates
        setting = self._rule, self._stages, design
        if setting != self._setting:
            self._setting, self._model, self._randomizer = setting, Model(protocol), None

    def _allocate(self, change: PatientChange, real: Patients, u: Floats) -> tuple[Ints, Floats]:
        allocator, slot, draw, aim = self._current().allocator, None, None, None
        if change.subject.draw is None:
            arm, bias = real.arm.repeat(self._batch), u * np.nan
        else:
            choice = allocator.choose(real.x, u, unavailable := real.unavailable[0])
            arm, bias = choice.arm, measures.bias(choice.probabilities)
            slot = choice.slot.astype(np.int8) if allocator.without(unavailable).has_slots else None
            draw = u if self._keeps_draws else None
            aim = (choice.target, choice.basis) if self._keeps_aims else None
        member = _Member(change.subject, arm.astype(np.int8), slot, draw, aim)
        if self._keeps_members:
            self._members[change.patient.key] = member
        allocator.add_patient(member.in_place_of(real))
        return arm, bias

    def _update(self, change: PatientChange, real: Patients) -> None:
        member, randomizer = self._members[change.patient.key], self._randomizer
        member.subject = change.subject
        if randomizer is None:
            return
        if change.kind in (CovariatesCorrected, PatientVoided):
            self._randomizer = None
        elif randomizer.allocator.needs_responses:
            if change.kind is ResponseRecorded:
                self._add_response(randomizer, member, real, change.visit)
            else:
                self._randomizer = None

    def _current(self) -> Randomizer:
        """A rebuild goes step by step, since each rerun has arms of its own."""
        if self._randomizer:
            return self._randomizer
        randomizer = Randomizer(self._model, self._rule, self._stages, batch=self._batch)
        history, members = randomizer.history, self._members.values()
        if self._shares_columns and history.model.width:
            history.design = SharedColumns(history.model.arms, history.model.width, self._batch)
        for member, real in zip(members, self._encode([m.subject for m in members]), strict=True):
            randomizer.allocator.add_patient(member.in_place_of(real))
        for member in members if randomizer.allocator.needs_responses else ():
            known = {}
            for visit, value in () if member.subject.is_void else member.subject.responses.items():
                known[visit] = value
                (real,) = self._encode([replace(member.subject, responses=known)])
                self._add_response(randomizer, member, real, visit)
        self._randomizer = randomizer
        return randomizer

    def _add_response(
        self, randomizer: Randomizer, member: _Member, real: Patients, visit: str
    ) -> None:
        arm, scores = member.arm.astype(np.intp), real.scores.repeat(self._batch, -1)
        if self._effects is not None:
            scores = scores + self._effects[arm] - self._effects[real.arm]
        latest = (each for each in reversed(self._members.values()) if not each.subject.is_void)
        cohort = islice(latest, randomizer.history.cohort_so_far)
        is_current = any(each is member for each in cohort)
        randomizer.allocator.add_response(real._replace(arm=arm, scores=scores), visit, is_current)

    def _encode(self, subjects: Sequence[Subject]) -> Iterator[Patients]:
        """Each real patient, with the covariates once for each rerun."""
        for one in one_by_one(encode(self._model, subjects, self._stages)):
            x, randomized_x = (part.repeat(self._batch, -1) for part in (one.x, one.randomized_x))
            yield one._replace(x=x, randomized_x=randomized_x)
