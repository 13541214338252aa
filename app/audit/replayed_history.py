"""One history, followed through a log in which the past can be corrected."""

from collections.abc import Hashable, Mapping
from typing import TypeVar

import numpy as np

from app.engine.arrays import Floats
from app.engine.information import Information
from app.engine.model import Model
from app.engine.randomizer import Randomizer, Subject
from app.protocol.rules import Rule

Key = TypeVar("Key", bound=Hashable)


class ReplayedHistory:
    """Keeps each patient's numbers in one array, so that a correction costs one QR decomposition.

    The array has a column for each patient: whether they count, arm, draw, covariates and scores.
    """

    def __init__(self, model: Model, rule: Rule, members: Mapping[Key, Subject]) -> None:
        self._model, self._rule = model, rule
        self._encoder = Randomizer(model, rule)
        self._place: dict[Hashable, int] = {key: i for i, key in enumerate(members)}
        self._table = self._encode(*members.values())
        self._current: Randomizer | None = None

    def randomizer(self, factor: type[Information]) -> Randomizer:
        if self._current is None or type(self._current.history.design) is not factor:
            table, k = self._table.compress(self._table[0] == 1, axis=1), len(self._model.position)
            self._current = Randomizer(self._model, self._rule, factor=factor)
            arms = table[1].astype(np.intp)
            self._current.history.add_many(table[3 : 3 + k], arms, table[2], table[3 + k :])
        return self._current

    def discard_statistics(self) -> None:
        """They are built afresh when next needed."""
        self._current = None

    def add(self, key: Hashable, subject: Subject) -> None:
        place = self._place[key] = len(self._place)
        if place == self._table.shape[1]:
            self._table = np.pad(self._table, ((0, 0), (0, place + 16)))
        self._table[:, place : place + 1] = self._encode(subject)
        if self._current:
            self._current.add(subject)

    def add_response(self, key: Hashable, subject: Subject, visit: str) -> None:
        place = self._place[key]
        self._table[:, place : place + 1] = self._encode(subject)
        if self._current:
            size = self._current.history.cohort_so_far
            is_current = size > 0 and self._table[0, place:].sum() <= size
            self._current.add_response(subject, visit, in_current_cohort=bool(is_current))

    def replace(self, key: Hashable, subject: Subject | None) -> None:
        """Correct a patient or, with None, void them."""
        place = self._place[key]
        self._table[:, place : place + 1] = self._encode(subject) if subject else 0
        self.discard_statistics()

    def _encode(self, *subjects: Subject) -> Floats:
        x, arms, draws, scores = self._encoder.encode(subjects)
        return np.vstack([np.ones(len(arms)), arms, draws, x, scores])
