"""Who joins a simulated trial. A population checks itself against the covariates, and streams x.

Pilot data are x, (k, n), as the engine codes them; NaN is a gap. The two stages are those of the
Parkinson paper's §5: normal numbers with the pilot's correlations, then each column's empirical
quantile of Φ of those numbers.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations, repeat
from typing import Annotated, Any, Literal, Self

import numpy as np
import scipy
from numpy.typing import NDArray
from pydantic import Field, PrivateAttr, ValidationError, model_validator

from app.engine.arrays import Floats, band
from app.engine.model import Model
from app.protocol import limits as protocol_limits
from app.protocol.fields import Document, InvalidInput, Label, Mistake, Number, describe, invalid
from app.protocol.rules import Share
from app.protocol.variables import Categorical, Continuous, Covariate, Matrix, read_covariates
from app.simulation import limits

Method = Literal["two_stage", "resample"]

_FEWEST_PAIRS = 3
_SINGULAR, _LEAST_EIGENVALUE = 1e-9, 1e-3


class Marginal(Document):
    """One covariate's distribution: normal, or discrete if it has levels or `values`."""

    mean: Number | None = None
    sd: Number | None = Field(default=None, gt=0)
    values: list[Number] | None = Field(
        default=None,
        min_length=1,
        max_length=protocol_limits.LEVELS,
        description="The only values that a continuous covariate takes.",
    )
    probabilities: list[Share] | None = Field(
        default=None,
        max_length=protocol_limits.LEVELS,
        description="Of each level or value; default equal.",
    )

    @model_validator(mode="after")
    def _check_probabilities(self) -> Self:
        if self.probabilities is not None:
            total = math.fsum(self.probabilities)
            if abs(total - 1) > 1e-6:
                raise invalid("probabilities", f"must sum to 1, not {total:.12g}")
        return self

    def mistakes(self, field: str, covariate: Covariate) -> Iterator[Mistake]:
        outcomes = self._outcomes(covariate)
        if isinstance(covariate, Categorical) and self.values is not None:
            yield Mistake(f"{field}.values", "must be left out: this covariate has levels")
        if outcomes is None:
            if self.probabilities is not None:
                yield Mistake(f"{field}.values", "is required with probabilities")
            return
        if self.mean is not None or self.sd is not None:
            yield Mistake(field, "is discrete, so it takes probabilities, not a mean or sd")
        if self.probabilities is not None and len(self.probabilities) != len(outcomes):
            message = f"must have one number for each of the {len(outcomes)} levels or values"
            yield Mistake(f"{field}.probabilities", message)

    def from_normal(self, covariate: Covariate) -> Callable[[Floats], NDArray[Any]]:
        """The function that gives this distribution to standard normal numbers."""
        outcomes = self._outcomes(covariate)
        if outcomes is None:
            mean, sd = self.mean or 0.0, self.sd or 1.0
            return lambda normal: mean + sd * normal
        chances = self.probabilities or [1 / len(outcomes)] * len(outcomes)
        cuts = scipy.special.ndtri(np.minimum(np.cumsum(chances[:-1]), 1.0))
        if self.values is None:
            return lambda normal: band(normal, cuts)
        return lambda normal: outcomes.take(band(normal, cuts))

    def _outcomes(self, covariate: Covariate) -> Floats | None:
        if isinstance(covariate, Categorical):
            return np.arange(len(covariate.levels), dtype=np.float64)
        return None if self.values is None else np.array(self.values, dtype=np.float64)


class NormalPopulation(Document):
    """Each covariate is a standard normal number, scaled or cut to have its marginal."""

    type: Literal["normal"]
    marginals: dict[Label, Marginal] = Field(
        default={},
        max_length=protocol_limits.COVARIATES,
        description="By covariate; default standard normal, or levels that are equally likely.",
    )
    correlation: list[list[Number]] | None = Field(
        default=None,
        min_length=1,
        max_length=protocol_limits.COVARIATES,
        description="Of the normal numbers, in the order of the covariates; default independent.",
    )

    @model_validator(mode="after")
    def _check_correlation(self) -> Self:
        if self.correlation is None:
            return self
        try:
            Matrix(type="matrix", matrix=self.correlation)
        except ValidationError as error:
            raise invalid("correlation", describe(error.errors(), {})[0].message) from None
        if not np.allclose(np.diag(self.correlation), 1, rtol=0, atol=1e-9):
            raise invalid("correlation", "must have ones on its diagonal")
        return self

    def mistakes(self, covariates: list[Covariate], patients: int) -> Iterator[Mistake]:
        known = {covariate.name: covariate for covariate in covariates}
        for name, marginal in self.marginals.items():
            if name in known:
                yield from marginal.mistakes(f"marginals.{name}", known[name])
            else:
                yield Mistake("marginals", f"'{name}' is not a covariate")
        if self.correlation is not None and len(self.correlation) != len(known):
            yield Mistake("correlation", f"must have a row for each of the {len(known)} covariates")

    def notes(self, covariates: list[Covariate]) -> Iterator[str]:
        for each in covariates:
            is_assumed = each.name not in self.marginals
            if is_assumed and isinstance(each, Continuous) and _has_own_scale(each):
                yield (
                    f"'{each.name}' is simulated as standard normal, which ignores its range and "
                    "cuts. Give its mean and sd in population.marginals."
                )

    def stream(self, model: Model, rng: np.random.Generator, batch: int) -> Iterator[Floats]:
        """The next patient of each trial, (k, B), without end."""
        covariates = model.design.covariates
        root = None if self.correlation is None else np.linalg.cholesky(self.correlation)
        shaped = [
            (i, self.marginals.get(covariate.name, Marginal()).from_normal(covariate))
            for i, covariate in enumerate(covariates)
            if covariate.name in self.marginals or isinstance(covariate, Categorical)
        ]
        while True:
            x = rng.standard_normal((len(covariates), batch))
            if root is not None:
                x = root @ x
            for i, shape in shaped:
                x[i] = shape(x[i])
            yield x


class SequencePopulation(Document):
    """Every trial has these patients in this order, so only allocations and responses vary."""

    type: Literal["sequence"]
    patients: list[dict[str, Any]] = Field(
        min_length=1, max_length=limits.PATIENTS, description="Each one's covariates, by name."
    )

    def mistakes(self, covariates: list[Covariate], patients: int) -> Iterator[Mistake]:
        if len(self.patients) < patients:
            yield Mistake("patients", f"has {len(self.patients)}, but the study needs {patients}")
        for i, patient in enumerate(self.patients):
            try:
                read_covariates(covariates, patient)
            except InvalidInput as error:
                for mistake in error.mistakes:
                    name = mistake.field.removeprefix("covariates.")
                    yield Mistake(f"patients[{i}].{name}", mistake.message)
                return

    def notes(self, covariates: list[Covariate]) -> Iterator[str]:
        yield from ()

    def stream(self, model: Model, rng: np.random.Generator, batch: int) -> Iterator[Floats]:
        for patient in self.patients:
            x = model.encode([read_covariates(model.design.covariates, patient)])
            yield x.repeat(batch, axis=1)


class PilotPopulation(Document):
    """Patients like a pilot's, by the two-stage method or by resampling its complete rows."""

    type: Literal["pilot"]
    method: Method = "two_stage"
    values: dict[Label, Annotated[list[Any], Field(max_length=limits.PILOT_ROWS)]] = Field(
        max_length=protocol_limits.COVARIATES,
        repr=False,
        description="By covariate, a value or null for each patient.",
    )
    marginals: dict[Label, Marginal] = Field(
        default={},
        max_length=protocol_limits.COVARIATES,
        description="For covariates that the pilot lacks. They are drawn independently.",
    )

    # What was noticed in the pilot's file, which its values alone do not show.
    _file_notes: list[str] = PrivateAttr(default=[])

    @model_validator(mode="before")
    @classmethod
    def _refuse_path(cls, data: Any) -> Any:
        if isinstance(data, Mapping) and "file" in data:
            raise invalid("file", "only a study file may give a path; give the values")
        return data

    def mistakes(self, covariates: list[Covariate], patients: int) -> Iterator[Mistake]:
        known = {covariate.name for covariate in covariates}
        found = [
            Mistake("values", f"'{n}' is not a covariate") for n in self.values if n not in known
        ]
        found += NormalPopulation(type="normal", marginals=self.marginals).mistakes(covariates, 0)
        if len({len(column) for column in self.values.values()}) > 1:
            found.append(Mistake("values", "must have the same number for each covariate"))
        for covariate in covariates:
            found += self._column_mistakes(covariate)
        yield from found
        if not found and self.values and self.method == "resample":
            rows = complete(coded(self._own(covariates), self.values)).shape[1]
            if rows < 2:
                yield Mistake("method", f"resample needs rows with every covariate, and has {rows}")

    def notes(self, covariates: list[Covariate]) -> Iterator[str]:
        yield from self._file_notes
        if not (own := self._own(covariates)):
            return
        x = coded(own, self.values)
        if self.method == "resample":
            rows, x = x.shape[1], complete(x)
            if x.shape[1] < rows:
                yield f"Only the {x.shape[1]:,} complete rows of {rows:,} are resampled."
        else:
            yield from _two_stage_notes(own, x)
        for covariate, column in zip(own, x, strict=True):
            seen = len(np.unique(column[~np.isnan(column)]))
            if seen < (len(covariate.levels) if isinstance(covariate, Categorical) else 2):
                yield (
                    f"'{covariate.name}' takes only {seen} of its values in the pilot, so loss "
                    "and normalized loss are understated for a trial in which it takes more."
                )

    def stream(self, model: Model, rng: np.random.Generator, batch: int) -> Iterator[Floats]:
        covariates = model.design.covariates
        own = self._own(covariates)
        draw = resample if self.method == "resample" else two_stage
        drawn = draw(coded(own, self.values), rng, batch) if own else repeat(np.empty((0, batch)))
        others = [
            (i, self.marginals[covariate.name].from_normal(covariate))
            for i, covariate in enumerate(covariates)
            if covariate.name not in self.values
        ]
        for x in drawn:
            for i, shape in others:
                x = np.insert(x, i, shape(rng.standard_normal(batch)), axis=0)
            yield x

    def _own(self, covariates: list[Covariate]) -> list[Covariate]:
        return [covariate for covariate in covariates if covariate.name in self.values]

    def _column_mistakes(self, covariate: Covariate) -> Iterator[Mistake]:
        name, column = covariate.name, self.values.get(covariate.name)
        if (column is None) == (name not in self.marginals):
            yield Mistake(f"values.{name}", "must be given either here or in marginals")
        elif column is not None and all(value is None for value in column):
            yield Mistake(f"values.{name}", "has no values")
        try:
            for i, value in enumerate(column or ()):
                if value is not None:
                    covariate.read(f"values.{name}[{i}]", value)
        except InvalidInput as error:
            yield from error.mistakes


Population = Annotated[
    NormalPopulation | SequencePopulation | PilotPopulation, Field(discriminator="type")
]


def coded(covariates: Sequence[Covariate], values: Mapping[str, Sequence[Any]]) -> Floats:
    """A pilot's values as x, (k, n), with NaN for a gap."""
    rows = []
    for covariate in covariates:
        codes: dict[Any, float] = {None: math.nan}
        for value in set(values[covariate.name]) - {None}:
            read = covariate.read("", value)
            codes[value] = covariate.levels.index(read) if isinstance(read, str) else read
        rows.append([codes[value] for value in values[covariate.name]])
    return np.array(rows, dtype=np.float64)


def _two_stage_notes(covariates: list[Covariate], x: Floats) -> Iterator[str]:
    if unknown := int(np.isnan(correlations(x)[0]).sum()) // 2:
        yield f"The pilot gives no correlation for {unknown} of the pairs of covariates; 0 is used."
    _, repair = latent(x)
    if repair:
        yield (
            "The pilot's pairwise correlations were not positive definite. They were repaired, "
            f"which changed none by more than {repair:.3f}."
        )
    many = [c.name for c in covariates if isinstance(c, Categorical) and len(c.levels) > 2]
    if many and len(covariates) > 1:
        yield (
            f"The levels of {', '.join(many)} are correlated with the other covariates in the "
            "order listed. If they have no order, resample instead."
        )


def _has_own_scale(covariate: Continuous) -> bool:
    """Whether its range or cuts show that it is not standard normal."""
    return (
        (covariate.min is not None and covariate.min > -2)
        or (covariate.max is not None and covariate.max < 2)
        or any(abs(cut) > 3 for cut in covariate.cuts)
    )


def correlations(x: Floats) -> tuple[Floats, Floats]:
    """Pearson's r, (k, k), from the patients who have both values, and how many do.

    It is NaN where they are too few, or one of the two does not vary among them.
    """
    seen = ~np.isnan(x)
    found = np.eye(len(x))
    for i, j in combinations(range(len(x)), 2):
        pair = x[[i, j]][:, seen[i] & seen[j]]
        is_known = (
            pair.shape[1] >= _FEWEST_PAIRS and (pair.std(axis=1) * np.ptp(pair, axis=1)).all()
        )
        found[i, j] = found[j, i] = np.asarray(np.corrcoef(pair))[0, 1] if is_known else np.nan
    return found, seen.astype(np.float64) @ seen.T


def latent(x: Floats) -> tuple[Floats, float]:
    """The correlations of the first stage, and the largest change that their repair made.

    Pairwise correlations need not be positive definite. If not, their eigenvalues are raised.
    """
    pairwise = np.nan_to_num(correlations(x)[0])
    values, vectors = np.linalg.eigh(pairwise)
    if values.min(initial=1) > _SINGULAR:
        return pairwise, 0.0
    raised = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
    scale = np.sqrt(np.diag(raised))
    repaired = raised / np.outer(scale, scale)
    return repaired, float(np.abs(repaired - pairwise).max())


def two_stage(x: Floats, rng: np.random.Generator, batch: int) -> Iterator[Floats]:
    """Equation (9): the value s_k with F(s_k−1) < Φ(v) ≤ F(s_k), found on the scale of v."""
    correlation, _ = latent(x)
    root, marginals = np.linalg.cholesky(correlation), []
    for column in x:
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        marginals.append((values, scipy.special.ndtri(np.cumsum(counts[:-1]) / counts.sum())))
    while True:
        drawn = root @ rng.standard_normal((len(x), batch))
        for row, (values, cuts) in zip(drawn, marginals, strict=True):
            row[:] = values.take(band(row, cuts))
        yield drawn


def complete(x: Floats) -> Floats:
    return x[:, ~np.isnan(x).any(axis=0)]


def resample(x: Floats, rng: np.random.Generator, batch: int) -> Iterator[Floats]:
    """Whole patients, with replacement, from those who have no gap."""
    rows = complete(x)
    while True:
        yield rows.take(rng.integers(rows.shape[1], size=batch), axis=1)
