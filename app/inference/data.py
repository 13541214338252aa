"""A trial's patients as the arrays that its analyses fit."""

import typing
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Self

import numpy as np
import scipy

from app.engine.arrays import Floats, Ints
from app.engine.model import Model
from app.engine.randomizer import IMPORTED, Subject, encode
from app.engine.visits import Visits
from app.inference.least_squares import LeastSquares
from app.inference.trials import Trials
from app.protocol.protocol import SITE, Protocol
from app.protocol.stages import Stages
from app.protocol.variables import Ar1

_LARGEST_RHO = 0.99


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
    @property
    def allocated_at(self) -> datetime | str: ...
    @property
    def basis(self) -> str: ...
    @property
    def imported_stage(self) -> str | None: ...


@dataclass(frozen=True)
class Data:
    """One trial, with the covariates that its plan adjusts for, and every visit."""

    trial: Trials
    live_stages: int  # The protocol's stages come first,
    imported_stages: list[str]  # and then those that imported files named.
    closed_before_import: list[int]  # Arms whose controls were found by their dates
    # Last come the patients who lacked some arms: a stage of `trial` for each true stage and set.
    parents: list[int]  # For each stage of `trial`, the true stage of which it is a part

    @classmethod
    def of(
        cls,
        protocol: Protocol,
        model: Model,
        stages: Stages,
        members: Sequence[Member],
        *,
        as_randomized: bool = False,
        is_adaptive: bool = False,
    ) -> Self:
        if (planned := protocol.as_analysed()) is not protocol:
            model = Model(planned)
        subjects = [member.subject for member in members]
        patients, adjustment = encode(model, subjects, stages), Adjustment(planned, model)
        x, _ = adjustment.split(patients.randomized_x if as_randomized else patients.x)
        index = {site.id: i for i, site in enumerate(protocol.sites)}

        names = sorted({member.imported_stage or "" for member in members} - {""})
        place = {name: i for i, name in enumerate(names, start=stages.count)}
        named = np.array([place.get(member.imported_stage or "", 0) for member in members], np.intp)
        stage = np.where(named, named, patients.stage)
        is_unstaged = np.array([each.basis == IMPORTED for each in members], np.bool_) & (
            named == 0
        )
        live = [each.arms for each in stages.stages] or [protocol.arms]
        open_arms = [{protocol.arms.index(arm) for arm in arms} for arms in live]
        if names and not stages.stages:  # An arm may have closed before the trial moved here.
            open_arms[0] -= {protocol.arms.index(arm) for arm in protocol.closed_arms}
            open_arms[0] |= set(patients.arm[stage == 0].tolist())
        open_arms += [set(patients.arm[stage == i].tolist()) for i in place.values()]

        # One imported on a closed arm is in that arm's last stage. If no imported control is, those
        # who were allocated no later than that arm's last patient join them.
        control = protocol.arms.index(protocol.control_arm)
        closed: list[int] = []
        for last in reversed(range(stages.count - 1)):
            own = np.flatnonzero(is_unstaged & (stage == last)).tolist()
            arms = set(patients.arm[own].tolist())
            if arms and not arms & open_arms[last + 1]:
                end = max(str(members[i].allocated_at) for i in own)
                joins = is_unstaged & (stage > last) & [str(m.allocated_at) <= end for m in members]
                if control in patients.arm[joins] and set(patients.arm[joins]) <= open_arms[last]:
                    stage[joins] = last
                    closed += arms

        parents = list(range(len(open_arms)))
        open_bits = np.array([sum(1 << j for j in arms) for arms in open_arms])
        unavailable = patients.unavailable & open_bits[stage]
        for parent, lacking in np.unique([stage, unavailable], axis=1).T.tolist():
            if lacking:
                stage[(stage == parent) & (unavailable == lacking)] = len(parents)
                open_arms.append({j for j in open_arms[parent] if not lacking >> j & 1})
                parents.append(parent)

        # Imported patients of one moment have no order: that of a file's rows must not matter.
        moments = [
            (member.allocated_at, -1 if subject.draw is None else i)
            for i, (member, subject) in enumerate(zip(members, subjects, strict=True))
            if is_adaptive
        ]
        rank = {moment: i for i, moment in enumerate(sorted(set(moments)))}
        trial = Trials.of(
            adjustment.model,
            x[..., None],
            protocol.outcome.sign * patients.scores[..., None] + 0.0,
            patients.arm[:, None],
            site=np.array([index[member.site_id] for member in members])[:, None],
            stage=stage[:, None],
            imported=is_unstaged[:, None].astype(np.intp),
            order=np.array([rank[moment] for moment in moments])[:, None] if moments else None,
            open_arms=open_arms,
            adapts=protocol.history if is_adaptive else None,
        )
        data = cls(trial, stages.count, names, sorted(closed), parents)
        if _can_keep_apart(data.primary, control):
            return data
        return replace(data, trial=replace(trial, imported=trial.imported * 0))

    @property
    def primary(self) -> Trials:
        """The primary visit alone, if the plan names one."""
        response = self.trial.model.design.outcome
        if response.primary_visit is None:
            return self.trial
        return self.trial.at_visit(response.visits.index(response.primary_visit))

    def estimated_rho(self) -> float | None:
        """None unless the visits are AR(1), and enough is known of them."""
        is_ar1 = isinstance(self.trial.model.design.outcome.correlation, Ar1)
        return _estimate_rho(replace(self.trial, adapts=None)) if is_ar1 else None

    def with_rho(self, rho: float | None) -> Self:
        return self if rho is None else replace(self, trial=_with_rho(self.trial, rho))

    def numbered(self, stages: Sequence[int]) -> list[int]:
        """The protocol's among these stages, from 1, and none if it has only one."""
        own = self._true(stages)
        return [i + 1 for i in own if i < self.live_stages] if self.live_stages > 1 else []

    def named(self, stages: Sequence[int]) -> list[str]:
        """The imported ones among these stages."""
        later = (i - self.live_stages for i in self._true(stages) if i >= self.live_stages)
        return [self.imported_stages[i] for i in later]

    @property
    def has_stages(self) -> bool:
        return max(self.parents) > 0

    @property
    def has_sets(self) -> bool:
        """Whether any patient lacked an open arm."""
        return len(self.parents) > len(set(self.parents))

    def _true(self, stages: Sequence[int]) -> list[int]:
        return sorted({self.parents[i] for i in stages})


def _can_keep_apart(trial: Trials, control: int) -> bool:
    """Whether each arm that meets the control within a stage also does so within a cohort."""
    arm = trial.arm[trial.has_response]

    def meeting(groups: Ints) -> set[int]:
        group = groups[trial.has_response]
        return set(arm[np.isin(group, group[arm == control])].tolist())

    return meeting(trial.cohort) == meeting(trial.stage)


def _with_rho(trial: Trials, rho: float) -> Trials:
    return replace(trial, visits=Visits(Ar1(type="ar1", rho=rho).covariance(trial.visits.count)))


def _estimate_rho(trial: Trials) -> float | None:
    """By restricted maximum likelihood, over all sites. None if too little is known."""

    def deviance(rho: float) -> float:
        assumed = _with_rho(trial, rho)
        fit = LeastSquares(assumed).fit
        left = fit.df[0] * np.log(max(fit.unexplained[0], 1e-300))
        return float(left + assumed.regression.log_covariance[0] + fit.log_determinant[0])

    if ((~np.isnan(trial.responses)).sum(axis=0) > 1).sum() < 3:
        return None
    if (fit := LeastSquares(trial).fit).df[0] < 3 or not fit.unexplained[0]:
        return None
    # The likelihood can have two peaks when visits are missed, so a grid finds the higher first.
    start = min(np.linspace(0.9, -0.9, 7).tolist(), key=lambda rho: round(deviance(rho), 8))
    bounds = max(start - 0.3, -_LARGEST_RHO), min(start + 0.3, _LARGEST_RHO)
    return float(scipy.optimize.minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-8}).x)
