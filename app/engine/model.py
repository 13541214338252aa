"""Turns patients' covariates into the columns z of the linear model, and into levels."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import product

import numpy as np

from app.engine.arrays import Counts, Floats, Ints, band, integer_type
from app.engine.visits import Visits
from app.protocol.design import Design
from app.protocol.variables import Categorical, Continuous, Value


class Model:
    """A design, prepared for arithmetic.

    Patients travel as x, (k, B): a continuous covariate's value, or the index of a categorical
    one's level. Indices never enter the model; `columns` turns them into indicators.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self.arms = len(design.arms)
        self.width = design.columns
        self.visits = Visits(design.outcome.covariance())
        self.visit_names = design.outcome.visits or [""]
        self.position = {covariate.name: i for i, covariate in enumerate(design.covariates)}
        self.level_counts = [len(covariate.levels) for covariate in design.covariates]
        self._level_index: list[dict[Value, int]] = [
            {level: j for j, level in enumerate(covariate.levels)}
            for covariate in design.covariates
        ]
        self.level_type = integer_type(max(self.level_counts, default=0))
        continuous = {i: c for i, c in enumerate(design.covariates) if isinstance(c, Continuous)}
        self._cuts = {i: np.array(c.band_tops) for i, c in continuous.items()}
        self._is_plain = not design.terms and len(continuous) == len(design.covariates)
        unmodelled = design.unmodelled
        # The levels that have a column. The first is the reference, and so has none.
        self._indicated = {
            i: np.arange(1.0, 1 if c.name == unmodelled else len(c.levels))[:, None]
            for i, c in enumerate(design.covariates)
            if i not in continuous
        }
        # By column of z, the covariate that declares a centre there, and that centre.
        self._centres: dict[int, tuple[int, float]] = {}
        column = 0
        for i in range(len(design.covariates)):
            if i in continuous and (centre := continuous[i].centre) is not None:
                self._centres[column] = i, centre
            column += 1 if i in continuous else len(self._indicated[i])

    @property
    def declares_every_centre(self) -> bool:
        return len(self._centres) == self.width

    def with_arms(self, count: int) -> "Model":
        """For a history of slots, or of the open arms alone."""
        model = copy.copy(self)
        model.arms = count
        return model

    def without_columns(self) -> "Model":
        """For a rule that needs only counts: its history then costs the same for any width."""
        model = copy.copy(self)
        model.width, model._centres = 0, {}
        return model

    def with_stages(self, count: int, optional_arms: int = 0) -> "Model":
        """With an effect for each stage, and one for the lack of each optional arm.

        They are further rows of x: the stage's index, and then a 0 or 1 for each such arm.
        """
        # No label can be blank, so these names are no covariate's.
        effects = [
            Categorical.model_construct(
                name=" " * i, type="categorical", levels=[str(j) for j in range(levels)]
            )
            for i, levels in enumerate([count, *[2] * optional_arms])
        ]
        covariates = [*self.design.covariates, *effects]
        return Model(self.design.model_copy(update={"covariates": covariates}))

    def bits(self, arms: Iterable[str]) -> int:
        """A set of arms as a number, with bit j for arm j."""
        return sum(1 << self.design.arms.index(arm) for arm in arms)

    def encode(self, patients: Sequence[Mapping[str, Value]]) -> Floats:
        """Patients' covariates, as understood, to x (k, patients)."""
        x = np.empty((len(self.position), len(patients)))
        for i, covariate in enumerate(self.design.covariates):
            values = [patient[covariate.name] for patient in patients]
            if isinstance(covariate, Categorical):
                index = self._level_index[i]
                x[i] = [index[value] for value in values]
            else:
                x[i] = values
        return x

    def columns(self, x: Floats, origin: Floats) -> Floats:
        """z, (v, B), with continuous covariates measured from `origin`, (k, B).

        Any origin spans the same model, because a term's lower terms are in it too. One near the
        data keeps raw units, such as the cube of a calendar year, from swamping the arithmetic.
        """
        if not self.width:
            return x[:0]
        if self._is_plain:
            return x - origin
        main = [
            row == self._indicated[i] if i in self._indicated else (row - origin[i])[None]
            for i, row in enumerate(x[: len(self.position)])
        ]
        products = [
            np.prod(factors, axis=0, keepdims=True)
            for term in self.design.terms
            for factors in product(*(main[self.position[name]] for name in term))
        ]
        return np.concatenate(main + products, dtype=np.float64)

    def centre(self, mean: Floats, origin: Floats) -> Floats:
        """z̄, (v, B): the running `mean` of z, except where a covariate declares its centre."""
        centre = mean.copy() if self._centres else mean
        for column, (i, declared) in self._centres.items():
            centre[column] = declared - origin[i]
        return centre

    def levels(self, x: Floats) -> Counts:
        """Each covariate's level, (k, B); for a continuous one, its band."""
        if not self._cuts:
            return x.astype(self.level_type)
        levels = np.empty(x.shape, self.level_type)
        for i, row in enumerate(x):
            levels[i] = band(row, self._cuts[i]) if i in self._cuts else row
        return levels

    def stratum_count(self, names: Sequence[str]) -> int:
        return math.prod(self.level_counts[self.position[name]] for name in names)

    def stratum(self, x: Floats, names: Sequence[str]) -> Ints:
        """The index, (B,), of each patient's combination of levels of the named covariates."""
        found, index = self.levels(x), np.zeros(x.shape[1], dtype=np.intp)
        for name in names:
            i = self.position[name]
            index *= self.level_counts[i]
            index += found[i]
        return index
