"""A history under its rule, in the protocol's own names, and the two ways in which it is built.

A `Randomizer` takes patients and responses one at a time. After the past has changed, a `Roster`
makes a new one from all the patients at once. The service and the replay both go through these,
at the same moments, and so get the same bits.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle, repeat
from typing import Any, Self

import numpy as np

from app.engine.allocator import NO_BASIS, NO_SLOT, Allocator, Basis, Patients
from app.engine.arrays import Floats, integer_type
from app.engine.history import History
from app.engine.information import Information
from app.engine.model import Model
from app.protocol.rules import Rule, StratifiedCoin
from app.protocol.stages import UNAMENDED, Stages
from app.protocol.variables import Value

# A patient's responses by visit. A trial with one unnamed response keeps it under "".
Responses = Mapping[str, Value]

IMPORTED = "imported"  # The basis of an allocation that another system made
_BASES = {basis.value: basis.name for basis in Basis}
_BASIS_CODES = {name: code for code, name in _BASES.items()}


@dataclass(frozen=True, slots=True)
class Subject:
    """What a rule may know of an allocated patient. `draw` is None if the arm was not drawn."""

    covariates: Mapping[str, Value]
    arm: str
    draw: float | None = None
    responses: Responses = field(default_factory=dict)
    slot: int | None = None
    version: int = 1  # Of the protocol, at allocation
    randomized_covariates: Mapping[str, Value] | None = None
    is_void: bool = False
    unavailable_arms: Sequence[str] | None = None
    target: Mapping[str, float] | None = None  # As recorded, with its basis
    basis: str = ""
    imported_stage: str | None = None


@dataclass(frozen=True)
class Decision:
    arm: str
    target: dict[str, float]
    probabilities: dict[str, float]
    draw: float
    basis: str
    stratum: dict[str, str] | None
    slot: int | None  # Only under keep_ratio

    @property
    def recorded(self) -> dict[str, Any]:
        """As an event holds it."""
        return {k: value for k, value in vars(self).items() if k != "slot" or value is not None}


def encode(model: Model, subjects: Sequence[Subject], stages: Stages = UNAMENDED) -> Patients:
    arms, response = model.design.arms, model.design.outcome
    x = randomized_x = model.encode([subject.covariates for subject in subjects])
    as_randomized = [s.randomized_covariates or s.covariates for s in subjects]
    if any(values != s.covariates for values, s in zip(as_randomized, subjects, strict=True)):
        randomized_x = model.encode(as_randomized)
    values = [
        [response.number(s.responses.get(v, np.nan)) for s in subjects] for v in model.visit_names
    ]
    targets = [s.target or {} for s in subjects]
    return Patients(
        x=x,
        randomized_x=randomized_x,
        scores=response.scores(np.array(values, dtype=np.float64)),
        arm=np.array([arms.index(s.arm) for s in subjects], dtype=np.intp),
        slot=np.array([NO_SLOT if s.slot is None else s.slot for s in subjects], dtype=np.intp),
        draw=np.array([s.draw for s in subjects], dtype=np.float64),
        version=np.array([s.version for s in subjects], dtype=np.intp),
        stage=np.array([stages.index(s.version, s.arm) for s in subjects], dtype=np.intp),
        is_counted=np.array([not s.is_void for s in subjects], dtype=np.bool_),
        target=np.array([[each.get(arm, np.nan) for each in targets] for arm in arms], np.float64),
        basis=np.array([_BASIS_CODES.get(s.basis, NO_BASIS) for s in subjects], dtype=np.int8),
        unavailable=np.array([_unavailable(model, s) for s in subjects], dtype=np.intp),
        has_known_arms=np.array([not s.imported_stage for s in subjects], dtype=np.bool_),
    )


def _unavailable(model: Model, subject: Subject) -> int:
    """A kit that was handed over in an outage can hold an arm that had been ruled out."""
    if not subject.unavailable_arms:
        return 0
    return model.bits(arm for arm in subject.unavailable_arms if arm != subject.arm)


def one_by_one(patients: Patients) -> Iterator[Patients]:
    """Each patient alone. Encoding them together and parting them is much the quicker way."""
    parts = (np.moveaxis(part, -1, 0)[..., None].copy() for part in patients)
    return map(Patients._make, zip(*parts, strict=True))


class Roster:
    """Everyone in one history, void patients too, in order of allocation and each under a key."""

    def __init__(self, model: Model, rule: Rule, stages: Stages) -> None:
        self._model, self._rule, self._stages = model, rule, stages
        self.places: dict[Hashable, int] = {}
        self._arrays = self.encode([])  # With room to spare at the end

    @property
    def patients(self) -> Patients:
        return Patients._make(part[..., : len(self.places)] for part in self._arrays)

    def encode(self, subjects: Iterable[Subject]) -> Patients:
        return encode(self._model, list(subjects), self._stages)

    def put(self, keys: Iterable[Hashable], changes: Patients) -> None:
        """Replace the patients who have these keys, and add at the end any who are new."""
        places = [self.places.setdefault(key, len(self.places)) for key in keys]
        if len(self.places) > len(self._arrays.arm):
            self._arrays = Patients._make(
                np.append(part, np.zeros_like(part, shape=(*part.shape[:-1], len(self.places))), -1)
                for part in self._arrays
            )
        index = np.array(places, dtype=np.intp)
        for i, changed in enumerate(changes):
            np.asarray(self._arrays[i])[..., index] = changed

    def randomizer(self, factor: type[Information] = Information) -> "Randomizer":
        randomizer = Randomizer(self._model, self._rule, self._stages, factor=factor)
        randomizer.allocator.add_many(self.patients)
        return randomizer


class Randomizer:
    """One history under one rule. A live trial is a batch of one."""

    def __init__(
        self,
        model: Model,
        rule: Rule,
        stages: Stages = UNAMENDED,
        *,
        batch: int = 1,
        factor: type[Information] = Information,
    ) -> None:
        self.model, self._stages = model, stages
        if rule.needs_only_counts:
            model = model.without_columns()
        self.allocator = Allocator(model, rule, batch, stages, factor=factor)
        self.history = self.allocator.history
        self._arms = model.design.arms

    @classmethod
    def load(cls, model: Model, rule: Rule, saved: bytes, stages: Stages = UNAMENDED) -> Self:
        """The inverse of `save`, bit for bit."""
        randomizer, sets = cls(model, rule, stages), [0]
        if model.design.arms_open_to_only_some:
            count = int.from_bytes(saved[:4], "little")
            sets, saved = np.frombuffer(saved, "<i4", count, 4).tolist(), saved[4 * (count + 1) :]
        histories = randomizer.allocator.histories_for(sets)
        numbers, counts = _arrays(histories)
        real = np.frombuffer(saved, "<f8", sum(array.size for array in numbers), offset=1)
        whole = np.frombuffer(saved, f"<i{saved[0]}", offset=1 + real.nbytes)
        if len(whole) != sum(array.size for array in counts):
            raise ValueError("the saved statistics are not those of this design and rule")
        _fill(numbers, real)
        _fill(counts, whole)
        for history, n in zip(histories, numbers[0].tolist(), strict=True):
            history.n = int(n)
        return randomizer

    def save(self) -> bytes:
        """The bytes in each count, the real numbers, and the counts in as few bytes as serve.

        A trial of many sites has thousands of counts, and each enrolment reads and writes them.
        If arms are optional, the sets that have a history are listed first.
        """
        numbers, counts = _arrays(self.allocator.histories)
        real = np.concatenate([array.ravel() for array in numbers], dtype="<f8")
        whole = np.concatenate([array.ravel() for array in counts]) if counts else real[:0]
        size = integer_type(int(np.abs(whole).max(initial=0))).itemsize
        saved = bytes([size]) + real.tobytes() + whole.astype(f"<i{size}").tobytes()
        if not self.model.design.arms_open_to_only_some:
            return saved
        sets = sorted(self.allocator.sets)
        return np.array([len(sets), *sets], "<i4").tobytes() + saved

    def snapshot(self, unavailable: int = 0) -> Floats:
        """A copy of all that a new patient of this set depends on, for `side_by_side`."""
        numbers, counts = _arrays(self.allocator.histories_for([unavailable]))
        return np.concatenate(numbers + counts, axis=None)

    def side_by_side(self, snapshots: Sequence[Floats], unavailable: int = 0) -> "Randomizer":
        """A batch, only for deciding, in which each trial is this history at one of its moments."""
        rule, factor = self.allocator.rule, type(self.history.design)
        batch = Randomizer(self.model, rule, self._stages, batch=len(snapshots), factor=factor)
        histories, values = batch.allocator.histories_for([unavailable]), np.array(snapshots).T
        numbers, counts = _arrays(histories)
        _fill(numbers[1:] + counts, values[len(histories) :], len(snapshots))
        for history, sizes in zip(histories, values, strict=False):
            vars(history)["n"] = sizes.astype(np.intp)
        return batch

    def decide(
        self, covariates: Mapping[str, Value], draw: float, unavailable_arms: Sequence[str] = ()
    ) -> Decision:
        """Allocate a new patient by `draw`. The history is left as it is until `add`."""
        return self.decide_each([covariates], [draw], unavailable_arms)[0]

    def decide_each(
        self,
        covariates: Sequence[Mapping[str, Value]],
        draws: Sequence[float],
        unavailable_arms: Sequence[str] = (),
    ) -> list[Decision]:
        """For one new patient in each trial of the batch. They all lack the same arms."""
        x, unavailable = self.model.encode(covariates), self.model.bits(unavailable_arms)
        found = self.allocator.choose(x, np.array(draws), unavailable)
        if not np.isfinite(found.probabilities).all():
            raise FloatingPointError("the allocation probabilities are not finite")
        has_slots = self.allocator.without(unavailable).has_slots
        return list(
            map(
                Decision,
                [self._arms[arm] for arm in found.arm.tolist()],
                cycle(self._by_arm(found.target)),  # A fixed target is given only once.
                self._by_arm(found.probabilities),
                draws,
                [_BASES[basis] for basis in found.basis.tolist()],
                self._strata(x),
                found.slot.tolist() if has_slots else repeat(None),
            )
        )

    def add(self, subject: Subject) -> None:
        """Add a newly allocated patient. Their responses follow through `add_response`."""
        self.allocator.add_patient(encode(self.model, [subject], self._stages))

    def add_response(self, subject: Subject, visit: str, *, in_current_cohort: bool) -> None:
        """Add the response at `visit`; the subject's other responses must be in already."""
        if self.allocator.needs_responses:
            patient = encode(self.model, [subject], self._stages)
            self.allocator.add_response(patient, visit, in_current_cohort)

    def _by_arm(self, values: Floats) -> list[dict[str, float]]:
        return [dict(zip(self._arms, each, strict=True)) for each in values.T.tolist()]

    def _strata(self, x: Floats) -> Iterable[dict[str, str] | None]:
        coin, design = self.history.rule.coin, self.model.design
        if not isinstance(coin, StratifiedCoin):
            return repeat(None)
        names, known, row = design.strata(coin), design.by_name, self.model.position
        return [
            {name: known[name].levels[levels[row[name]]] for name in names}
            for levels in self.model.levels(x).T.tolist()
        ]


def _arrays(histories: Sequence[History]) -> tuple[list[Floats], list[Floats]]:
    """Their whole state: each one's n and its other real numbers, and then the tallies."""
    sizes = np.array([float(history.n) for history in histories])
    numbers = [array for history in histories for array in history.real_numbers]
    return [sizes, *numbers], [table for history in histories for table in history.tallies]


def _fill(arrays: Iterable[Floats], values: Floats, batch: int = 1) -> None:
    """Deal out the rows of `values`, which have a number for each trial, to the arrays in turn."""
    start = 0
    for array in arrays:
        end = start + array.size // batch
        array[...] = values[start:end].reshape(array.shape)
        start = end
