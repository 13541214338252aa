"""Who joins a simulated trial. A population checks itself against the covariates, and streams x."""

import math
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator
from scipy.special import ndtri

from app.engine import limits as protocol_limits
from app.engine.arrays import Floats
from app.engine.fields import Document, InvalidInput, Label, Mistake, Number, describe, invalid
from app.engine.model import Model
from app.engine.rules import Share
from app.engine.variables import Categorical, Continuous, Covariate, Matrix, read_covariates
from app.simulation import limits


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

    def from_normal(self, covariate: Covariate) -> Callable[[Floats], Floats]:
        """The function that gives this distribution to standard normal numbers."""
        outcomes = self._outcomes(covariate)
        if outcomes is None:
            mean, sd = self.mean or 0.0, self.sd or 1.0
            return lambda normal: mean + sd * normal
        chances = self.probabilities or [1 / len(outcomes)] * len(outcomes)
        cuts = ndtri(np.minimum(np.cumsum(chances[:-1]), 1.0))[:, None]
        return lambda normal: outcomes.take((normal > cuts).sum(axis=0, dtype=np.uint8))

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


Population = Annotated[NormalPopulation | SequencePopulation, Field(discriminator="type")]


def _has_own_scale(covariate: Continuous) -> bool:
    """Whether its range or cuts show that it is not standard normal."""
    return (
        (covariate.min is not None and covariate.min > -2)
        or (covariate.max is not None and covariate.max < 2)
        or any(abs(cut) > 3 for cut in covariate.cuts)
    )
