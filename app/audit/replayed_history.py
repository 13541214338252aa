"""One history, followed through a log in which the past can be corrected."""

from collections.abc import Hashable, Mapping
from typing import TypeVar

import numpy as np

from app.engine.allocator import Patients
from app.engine.information import Information
from app.engine.model import Model
from app.engine.randomizer import Randomizer, Subject, encode
from app.protocol.rules import Rule
from app.protocol.stages import Stages

Key = TypeVar("Key", bound=Hashable)


class ReplayedHistory:
    """Keeps each patient's numbers in arrays, so that a correction costs one QR decomposition."""

    def __init__(
        self, model: Model, rule: Rule, stages: Stages, members: Mapping[Key, Subject]
    ) -> None:
        self._model, self._rule, self._stages = model, rule, stages
        self._place: dict[Hashable, int] = {key: i for i, key in enumerate(members)}
        self._patients = encode(model, list(members.values()), stages)
        self._changed: dict[int, Subject] = {}  # By place; not yet in the arrays
        self._is_counted = [not subject.is_void for subject in members.values()]
        self._current: Randomizer | None = None

    def randomizer(self, factor: type[Information]) -> Randomizer:
        if self._current is None or type(self._current.history.design) is not factor:
            self._current = Randomizer(self._model, self._rule, self._stages, factor=factor)
            self._current.allocator.add_many(self._up_to_date())
        return self._current

    def discard_statistics(self) -> None:
        """They are built afresh when next needed."""
        self._current = None

    def add(self, key: Hashable, subject: Subject) -> None:
        place = self._place[key] = len(self._place)
        self._changed[place] = subject
        self._is_counted.append(True)
        if self._current:
            self._current.add(subject)

    def add_response(self, key: Hashable, subject: Subject, visit: str) -> None:
        place = self._place[key]
        self._changed[place] = subject
        if self._current:
            size = self._current.history.cohort_so_far
            is_current = size > 0 and sum(self._is_counted[place:]) <= size
            self._current.add_response(subject, visit, in_current_cohort=is_current)

    def replace(self, key: Hashable, subject: Subject) -> None:
        """Correct or void a patient."""
        place = self._place[key]
        self._changed[place], self._is_counted[place] = subject, not subject.is_void
        self.discard_statistics()

    def _up_to_date(self) -> Patients:
        changes = encode(self._model, list(self._changed.values()), self._stages)
        added = len(self._place) - len(self._patients.arm)
        self._patients = Patients._make(
            np.pad(part, [(0, 0)] * (part.ndim - 1) + [(0, added)]) for part in self._patients
        )
        for part, changed in zip(self._patients, changes, strict=True):
            part[..., list(self._changed)] = changed
        self._changed.clear()
        return self._patients
