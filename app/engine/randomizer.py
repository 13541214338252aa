"""One trial, in the protocol's own names: a batch of one, for live allocation and replay."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from app.engine import measures, targets
from app.engine.allocation import Basis, allocation_probabilities
from app.engine.arrays import Floats, Ints
from app.engine.draw import choose
from app.engine.effects import estimate
from app.engine.history import History
from app.engine.information import Information
from app.engine.model import Model
from app.protocol.rules import Rule, StratifiedCoin
from app.protocol.variables import Value

# A patient's responses by visit. A trial with one unnamed response keeps it under "".
Responses = Mapping[str, float]


@dataclass(frozen=True)
class Subject:
    """What a rule may know of an allocated patient. `draw` is None if the arm was not drawn."""

    covariates: Mapping[str, Value]
    arm: str
    draw: float | None = None
    responses: Responses = field(default_factory=dict)


@dataclass(frozen=True)
class Decision:
    arm: str
    target: dict[str, float]
    probabilities: dict[str, float]
    draw: float
    basis: str
    stratum: dict[str, str] | None


class Randomizer:
    """One history under one rule."""

    def __init__(
        self,
        model: Model,
        rule: Rule,
        *,
        fit_responses: bool = False,
        factor: type[Information] = Information,
    ) -> None:
        self.model = model
        self.history = History(model, rule, batch=1, fit_responses=fit_responses, factor=factor)
        self._arms = model.design.arms
        self._visits = model.design.response.visits or [""]

    @classmethod
    def after(
        cls, model: Model, rule: Rule, subjects: Sequence[Subject], *, fit_responses: bool = False
    ) -> Self:
        """The randomizer whose history is `subjects`, in order of allocation."""
        randomizer = cls(model, rule, fit_responses=fit_responses)
        randomizer.history.add_many(*randomizer.encode(subjects))
        return randomizer

    @classmethod
    def load(cls, model: Model, rule: Rule, saved: bytes) -> Self:
        """The inverse of `save`, bit for bit."""
        randomizer = cls(model, rule)
        numbers = np.frombuffer(saved, dtype="<f8")
        arrays = randomizer.history.arrays
        if len(numbers) != 1 + sum(array.size for array in arrays):
            raise ValueError("the saved statistics are not those of this design and rule")
        randomizer.history.n, start = int(numbers[0]), 1
        for array in arrays:
            array[...] = numbers[start : start + array.size].reshape(array.shape)
            start += array.size
        return randomizer

    def save(self) -> bytes:
        parts = [
            np.array([float(self.history.n)]),
            *(array.ravel() for array in self.history.arrays),
        ]
        return np.concatenate(parts, dtype="<f8").tobytes()

    def encode(self, subjects: Sequence[Subject]) -> tuple[Floats, Ints, Floats, Floats]:
        """Covariates (k, n), arms (n,), draws (n,) and scores (h, n)."""
        x, arms, draws = self._allocations(subjects)
        values = [[s.responses.get(visit, np.nan) for s in subjects] for visit in self._visits]
        return x, arms, draws, self.model.design.response.scores(np.array(values, dtype=np.float64))

    def decide(self, covariates: Mapping[str, Value], draw: float) -> Decision:
        """Allocate a new patient by `draw`. The history is left as it is until `add`."""
        x = self.model.encode([covariates])
        found = allocation_probabilities(self.history, x)
        if not np.isfinite(found.probabilities).all():
            raise FloatingPointError("the allocation probabilities are not finite")
        return Decision(
            arm=self._arms[choose(found.probabilities, np.array([draw]))[0]],
            target=self._by_arm(found.target.p),
            probabilities=self._by_arm(found.probabilities),
            draw=draw,
            basis=Basis(found.basis[0]).name,
            stratum=self._stratum(x),
        )

    def add(self, subject: Subject) -> None:
        """Add a newly allocated patient. Their responses follow through `add_response`."""
        self.history.add_patient(*self._allocations([subject]))

    def add_response(self, subject: Subject, visit: str, *, in_current_cohort: bool) -> None:
        """Add the response at `visit`; the subject's other responses must be in already."""
        x, arms, _, scores = self.encode([subject])
        index = self._visits.index(visit)
        self.history.add_response(x, arms, scores, index, in_current_cohort=in_current_cohort)

    def target(self) -> dict[str, float]:
        return self._by_arm(targets.current(self.history).p)

    def loss(self) -> float | None:
        """Loss against the current target; None while it is not estimable."""
        (lost,) = measures.loss(self.history, targets.current(self.history))
        return None if np.isnan(lost) else float(lost)

    def effects(self) -> dict[str, float] | None:
        """Each arm's adjusted difference from the first, in (transformed) response units."""
        if self.history.responses is None:
            return None
        found = estimate(self.history.responses)
        sign = -1.0 if self.model.design.response.better == "lower" else 1.0
        return self._by_arm(sign * found.values + 0.0) if found.estimable[0] else None

    def _allocations(self, subjects: Sequence[Subject]) -> tuple[Floats, Ints, Floats]:
        return (
            self.model.encode([subject.covariates for subject in subjects]),
            np.array([self._arms.index(subject.arm) for subject in subjects], dtype=np.intp),
            np.array([subject.draw or 0.0 for subject in subjects]),
        )

    def _by_arm(self, values: Floats) -> dict[str, float]:
        return dict(zip(self._arms, values[:, 0].tolist(), strict=True))

    def _stratum(self, x: Floats) -> dict[str, str] | None:
        coin, design = self.history.rule.coin, self.model.design
        if not isinstance(coin, StratifiedCoin):
            return None
        levels, known = self.model.levels(x)[:, 0], design.by_name
        return {
            name: known[name].levels[levels[self.model.position[name]]]
            for name in design.strata(coin)
        }
