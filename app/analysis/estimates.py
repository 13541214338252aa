"""Covariate-adjusted differences between arms, by site and pooled with site effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
from pydantic import BaseModel, Field
from scipy.special import ndtri, stdtr, stdtrit

from app.analysis.monitoring import Member
from app.analysis.regression import Fit, Regression
from app.engine.arrays import Floats, Ints
from app.engine.model import Model
from app.engine.randomizer import Randomizer
from app.engine.visits import Visits
from app.protocol.protocol import Protocol
from app.protocol.variables import Ar1

_QQ_POINTS = 500
_LARGEST_RHO = 0.99


class Difference(BaseModel):
    """`arm` minus `versus`. All is null if the responses so far cannot estimate it."""

    arm: str
    versus: str
    estimate: float | None = None
    standard_error: float | None = None
    lower: float | None = None
    upper: float | None = None
    t: float | None = None
    p_value: float | None = Field(default=None, description="Two-sided; not adjusted for others.")


class Estimates(BaseModel):
    patients: int = Field(description="With at least one response.")
    responses: int
    df: int
    sigma: float | None = Field(description="The residual standard deviation.")
    differences: list[Difference]


class QQ(BaseModel):
    """The pooled fit's whitened residuals over sigma, against normal quantiles."""

    normal: list[float]
    observed: list[float]


class Analysis(BaseModel):
    trial: str
    rehearsal: bool
    response: str
    better: str
    transform: str | None
    level: float
    rho: float | None = Field(description="The AR(1) correlation used, if there is one.")
    rho_is_estimated: bool
    pooled: Estimates
    sites: dict[str, Estimates]
    qq: QQ


@dataclass(frozen=True)
class Data:
    """n patients, with responses transformed but with their own sign."""

    z: Floats
    responses: Floats
    site: Ints
    arm: Ints

    @classmethod
    def of(cls, protocol: Protocol, model: Model, members: Sequence[Member]) -> Self:
        x, arm, _, scores = Randomizer(model, protocol.rule).encode([m.subject for m in members])
        index = {site.id: i for i, site in enumerate(protocol.sites)}
        site = np.array([index[member.site_id] for member in members], dtype=np.intp)
        sign = -1.0 if protocol.response.better == "lower" else 1.0
        z = model.columns(x, x[:, :1]) if members else np.zeros((model.width, 0))
        return cls(z, sign * scores, site, arm)

    def at(self, site: int) -> "Data":
        here = self.site == site
        return Data(self.z[:, here], self.responses[:, here], self.site[here] * 0, self.arm[here])

    @property
    def seen(self) -> Ints:
        """How many responses each patient has."""
        counts: Ints = (~np.isnan(self.responses)).sum(axis=0)
        return counts

    def regression(self, visits: Visits) -> Regression:
        return Regression(self.z, self.responses, self.site, visits)


def analyse(
    protocol: Protocol, model: Model, members: Sequence[Member], level: float, rho: float | None
) -> Analysis:
    """`rho` fixes the AR(1) correlation; otherwise it is estimated where the data allow."""
    data, response, visits = Data.of(protocol, model, members), protocol.response, model.visits
    estimated = None
    if isinstance(response.correlation, Ar1):
        estimated = _estimate_rho(data, model) if rho is None else None
        rho = next(
            value for value in (rho, estimated, response.correlation.rho) if value is not None
        )
        visits = _ar1(rho, visits.count)
    pooled, residuals = _estimates(data, visits, protocol.arms, level)
    return Analysis(
        trial=protocol.id,
        rehearsal=protocol.rehearsal,
        response=response.name,
        better=response.better,
        transform=response.transform.type if response.transform else None,
        level=level,
        rho=rho,
        rho_is_estimated=estimated is not None,
        pooled=pooled,
        sites={
            site.id: _estimates(data.at(i), visits, protocol.arms, level)[0]
            for i, site in enumerate(protocol.sites)
        },
        qq=_qq(residuals),
    )


def _ar1(rho: float, visits: int) -> Visits:
    return Visits(Ar1(type="ar1", rho=rho).covariance(visits))


def _estimate_rho(data: Data, model: Model) -> float | None:
    """By restricted maximum likelihood, over all sites. None if too little is known."""

    def fitted(rho: float) -> tuple[Regression, Fit]:
        regression = data.regression(_ar1(rho, model.visits.count))
        return regression, regression.fit(data.arm[:, None], model.arms)

    def deviance(rho: float) -> float:
        regression, fit = fitted(rho)
        left = fit.df[0] * np.log(max(fit.unexplained[0], 1e-300))
        return float(left + regression.log_covariance + fit.log_determinant[0])

    if (data.seen > 1).sum() < 3 or (fit := fitted(0)[1]).df[0] < 3 or not fit.unexplained[0]:
        return None
    # The likelihood can have two peaks when visits are missed, so a grid finds the higher first.
    start = min(np.linspace(0.9, -0.9, 7).tolist(), key=lambda rho: round(deviance(rho), 8))
    bounds = max(start - 0.3, -_LARGEST_RHO), min(start + 0.3, _LARGEST_RHO)
    # Slow to load, and the serving process needs only this module's result types.
    from scipy.optimize import minimize_scalar

    return float(minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-8}).x)


def _estimates(
    data: Data, visits: Visits, arms: Sequence[str], level: float
) -> tuple[Estimates, Floats]:
    """The estimates, and the standardized residuals."""
    pairs = list(combinations(range(len(arms)), 2))
    found = Estimates(
        patients=int((data.seen > 0).sum()),
        responses=int(data.seen.sum()),
        df=0,
        sigma=None,
        differences=[Difference(arm=arms[j], versus=arms[i]) for i, j in pairs],
    )
    if not found.responses:
        return found, np.empty(0)
    regression = data.regression(visits)
    fit = regression.fit(data.arm[:, None], len(arms))
    found.df = int(fit.df[0])
    found.sigma = float(np.sqrt(fit.unexplained[0] / found.df)) if found.df > 0 else None
    reach = float(stdtrit(max(found.df, 1), (1 + level) / 2))
    for (i, j), difference in zip(pairs, found.differences, strict=True):
        contrast = np.eye(len(arms))[j] - np.eye(len(arms))[i]
        if np.allclose(fit.space[0] @ contrast, contrast, atol=1e-6):
            estimate = difference.estimate = float(contrast @ fit.effects[0])
            if found.sigma:
                error = found.sigma * float(np.sqrt(contrast @ fit.covariance[0] @ contrast))
                difference.standard_error, difference.t = error, estimate / error
                difference.lower, difference.upper = (
                    estimate - reach * error,
                    estimate + reach * error,
                )
                difference.p_value = float(2 * stdtr(found.df, -abs(difference.t)))
    if not found.sigma:
        return found, np.empty(0)
    return found, regression.residuals(data.arm, fit.effects[0]) / found.sigma


def _qq(residuals: Floats) -> QQ:
    """Thinned evenly on the normal scale, so that the tails keep every point."""
    count = len(residuals)
    normal = ndtri((np.arange(count) + 0.5) / max(count, 1))
    kept = np.arange(count)
    if count > _QQ_POINTS:
        kept = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], _QQ_POINTS)))
    return QQ(normal=normal[kept].tolist(), observed=np.sort(residuals)[kept].tolist())
