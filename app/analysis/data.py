"""A trial's patients as the arrays that its analyses fit."""

import typing
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from app.analysis.regression import Regression
from app.engine.arrays import Bools, Floats, Ints, indicators
from app.engine.model import Model
from app.engine.randomizer import Subject, encode
from app.engine.visits import Visits
from app.protocol.protocol import SITE, Protocol
from app.protocol.stages import Stages


class Adjustment:
    """The model's columns with the site held apart, so that no work grows with the number of sites.

    A site that is in a term stays among the columns, of which there are then at most 200.
    """

    def __init__(self, protocol: Protocol, model: Model) -> None:
        self.whole = self.model = model
        self._site_row: int | None = None
        if protocol.site_is_covariate and not any(SITE in term for term in protocol.terms):
            others = [covariate for covariate in protocol.covariates if covariate.name != SITE]
            self.model = Model(protocol.model_copy(update={"covariates": others}))
            self._site_row = model.position[SITE]

    @property
    def site_columns(self) -> int:
        """How many columns the site would have taken."""
        return 0 if self._site_row is None else self.whole.level_counts[self._site_row] - 1

    def split(self, x: Floats) -> tuple[Floats, Ints]:
        """Patients x, (k, n), as `model` takes them, and their sites: all 0 if none is apart."""
        if self._site_row is None:
            return x, np.zeros(x.shape[1], dtype=np.intp)
        return np.delete(x, self._site_row, axis=0), x[self._site_row].astype(np.intp)

    def columns(self, x: Floats) -> tuple[Floats, Ints]:
        """z, (v, n), measured from the first patient, and the sites."""
        x, site = self.split(x)
        z = self.model.columns(x, x[:, :1]) if len(site) else np.zeros((self.model.width, 0))
        return z, site


class Member(typing.Protocol):
    """A patient in the design, from the current tables or from the log."""

    @property
    def site_id(self) -> str: ...
    @property
    def subject(self) -> Subject: ...
    @property
    def target(self) -> Mapping[str, float] | None: ...
    @property
    def probabilities(self) -> Mapping[str, float] | None: ...


@dataclass(frozen=True)
class Data:
    """n patients, with responses transformed but with their own sign. The last axis is n."""

    z: Floats  # The covariates' columns, then `stage_columns` more
    responses: Floats
    site: Ints
    arm: Ints
    stage: Ints
    stage_columns: int

    @classmethod
    def of(
        cls,
        protocol: Protocol,
        model: Model,
        stages: Stages,
        members: Sequence[Member],
        *,
        as_randomized: bool = False,
    ) -> Self:
        patients = encode(model, [m.subject for m in members], stages)
        index = {site.id: i for i, site in enumerate(protocol.sites)}
        site = np.array([index[member.site_id] for member in members], dtype=np.intp)
        x = patients.randomized_x if as_randomized else patients.x
        z, _ = Adjustment(protocol, model).columns(x)  # Every fit has its own effects of the sites.
        z = np.vstack([z, indicators(patients.stage, stages.count)[1:]])
        responses = protocol.outcome.sign * patients.scores + 0.0
        return cls(z, responses, site, patients.arm, patients.stage, stages.count - 1)

    def only(self, is_wanted: Bools) -> Self:
        arrays = {
            name: part[..., is_wanted]
            for name, part in vars(self).items()
            if name != "stage_columns"
        }
        return replace(self, **arrays)

    def at(self, site: int) -> Self:
        here = self.only(self.site == site)
        return replace(here, site=here.site * 0)

    @property
    def seen(self) -> Ints:
        """How many responses each patient has."""
        counts: Ints = (~np.isnan(self.responses)).sum(axis=0)
        return counts

    def regression(self, visits: Visits) -> Regression:
        return Regression(self.z, self.responses, self.site, visits)
