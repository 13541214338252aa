"""One history, followed through a log in which the past can be corrected."""

import typing
from collections.abc import Hashable, Mapping
from typing import TypeVar

from app.audit.backlog import Backlog, Differences
from app.audit.batch_of_histories import can_batch
from app.engine.allocator import Patients
from app.engine.information import Information
from app.engine.model import Model
from app.engine.randomizer import Randomizer, Subject, encode, replaced
from app.protocol.rules import Rule
from app.protocol.stages import Stages

Key = TypeVar("Key", bound=Hashable)


class Member(typing.Protocol):
    @property
    def subject(self) -> Subject:
        """The patient as they are now. Later events leave it as it is."""


class ReplayedHistory:
    """Keeps each patient's numbers in arrays, so that a correction costs one QR decomposition."""

    def __init__(
        self, model: Model, rule: Rule, stages: Stages, members: Mapping[Key, Member]
    ) -> None:
        self._model, self._rule, self._stages = model, rule, stages
        self._place: dict[Hashable, int] = {key: i for i, key in enumerate(members)}
        self._patients = encode(model, [member.subject for member in members.values()], stages)
        self._changed: dict[int, Subject] = {}  # By place; not yet in the arrays
        self._is_counted: list[bool] = self._patients.is_counted.tolist()
        self._current: Randomizer | None = None
        self._backlog: Backlog | None = None  # While there is one, `_current` lags behind.
        self._needs_responses = True  # Until an allocator says otherwise

    def randomizer(self, factor: type[Information]) -> Randomizer:
        self.settle()
        if self._current is None or type(self._current.history.design) is not factor:
            self._current = Randomizer(self._model, self._rule, self._stages, factor=factor)
            self._current.allocator.add_many(self._up_to_date())
            self._needs_responses = self._current.allocator.needs_responses
        return self._current

    def backlog(self, differences: Differences) -> Backlog | None:
        """Where allocations can wait to be checked together, if the rule allows that."""
        if self._backlog is None:
            randomizer = self.randomizer(Information)
            if can_batch(randomizer.allocator):
                self._backlog = Backlog(randomizer, differences)
        return self._backlog

    def settle(self) -> None:
        """Check the allocations that wait."""
        if backlog := self._backlog:
            self._backlog, self._current = None, backlog.settle()

    def discard_statistics(self) -> None:
        """They are built afresh when next needed."""
        self.settle()
        self._current = None

    def add(self, key: Hashable, member: Member) -> None:
        place = self._place[key] = len(self._place)
        subject = self._changed[place] = member.subject
        self._is_counted.append(True)
        if taker := self._backlog or self._current:
            taker.add(subject)

    def add_response(self, key: Hashable, member: Member, visit: str) -> None:
        if not self._needs_responses:
            return
        place = self._place[key]
        subject = self._changed[place] = member.subject
        if self._backlog:
            self._backlog.add_response(subject, visit)
        elif self._current:
            size = self._current.history.cohort_so_far
            is_current = size > 0 and sum(self._is_counted[place:]) <= size
            self._current.add_response(subject, visit, in_current_cohort=is_current)

    def replace(self, key: Hashable, member: Member) -> None:
        """Correct or void a patient."""
        place, subject = self._place[key], member.subject
        self._changed[place], self._is_counted[place] = subject, not subject.is_void
        self.discard_statistics()

    def _up_to_date(self) -> Patients:
        if not self._changed:
            return self._patients
        subjects = list(self._changed.values())
        changes = encode(self._model, subjects, self._stages)
        self._patients = replaced(self._patients, list(self._changed), changes)
        self._changed.clear()
        return self._patients
