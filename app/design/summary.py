"""Describes the pilot, and the patients simulated from it."""

from itertools import combinations

import numpy as np

from app.design import results
from app.design.pilot import Pilot, as_variable
from app.design.regression import regress
from app.engine.arrays import Floats
from app.engine.model import Model
from app.protocol.variables import Categorical, Continuous, Covariate, Response
from app.simulation import populations
from app.simulation.study import Study

_SAMPLE = 100_000


def suggested_cuts(column: Floats) -> list[float]:
    """A value equal to a cut falls below it, so with ties the median may split badly."""
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    unevenness = np.abs(2 * np.cumsum(counts[:-1]) - counts.sum())
    return [float(values[unevenness.argmin()])] if len(values) > 1 else []


def summarize(pilot: Pilot, response: Response) -> results.PilotSummary:
    variables = [*pilot.covariates, *pilot.candidates]
    x, regression = pilot.x(variables), None
    roles = ["covariate"] * len(pilot.covariates) + ["candidate"] * len(pilot.candidates)
    if pilot.response_column:
        y = np.array(pilot.responses, dtype=np.float64)
        regression = regress(variables, x, response.transform.apply(y) if response.transform else y)
        read_as = as_variable(response)
        as_number = Continuous(name=response.name, type="continuous")
        variables.append(read_as if isinstance(read_as, Categorical) else as_number)
        x, roles = np.vstack([x, y]), [*roles, "response"]
    pairwise, pairs = populations.correlations(x)
    return results.PilotSummary(
        rows=pilot.rows,
        complete_rows=populations.complete(pilot.x(pilot.covariates)).shape[1],
        fingerprint=pilot.fingerprint,
        response_column=pilot.response_column,
        variables=[_variable(*each) for each in zip(variables, roles, x, strict=True)],
        correlations=results.Correlations(
            names=[variable.name for variable in variables],
            values=[[_known(r) for r in row] for row in pairwise],
            pairs=pairs.astype(int).tolist(),
        ),
        regression=regression,
    )


def check_simulated(pilot: Pilot, study: Study) -> results.SimulatedPatients:
    model, names = Model(study), [covariate.name for covariate in pilot.covariates]
    sample = next(study.population.stream(model, np.random.default_rng(study.seed), _SAMPLE))
    x, drawn = pilot.x(pilot.covariates), sample[[model.position[name] for name in names]]
    wanted, achieved = populations.correlations(x)[0], populations.correlations(drawn)[0]
    return results.SimulatedPatients(
        patients=_SAMPLE,
        variables=[
            results.SimulatedVariable(
                name=c.name, distribution=_distribution(c, new), largest_gap=_largest_gap(old, new)
            )
            for c, old, new in zip(pilot.covariates, x, drawn, strict=True)
        ],
        correlations=[
            results.CorrelationCheck(
                first=names[i],
                second=names[j],
                pilot=_known(wanted[i, j]),
                achieved=_known(achieved[i, j]),
            )
            for i, j in combinations(range(len(names)), 2)
        ],
    )


def _variable(variable: Covariate, role: str, column: Floats) -> results.PilotVariable:
    missing = int(np.isnan(column).sum())
    has_cuts = isinstance(variable, Continuous) and role != "response"
    return results.PilotVariable(
        name=variable.name,
        role=role,
        observed=len(column) - missing,
        missing=missing,
        distribution=_distribution(variable, column),
        suggested_cuts=suggested_cuts(column) if has_cuts else [],
    )


def _distribution(variable: Covariate, column: Floats) -> results.Distribution:
    seen = column[~np.isnan(column)]
    if isinstance(variable, Categorical):
        shares = np.bincount(seen.astype(np.intp), minlength=len(variable.levels)) / len(seen)
        return results.Distribution(shares=dict(zip(variable.levels, shares.tolist(), strict=True)))
    return results.Distribution(
        mean=seen.mean(),
        sd=seen.std(ddof=1) if len(seen) > 1 else None,
        min=seen.min(),
        median=np.median(seen),
        max=seen.max(),
    )


def _largest_gap(pilot: Floats, drawn: Floats) -> float:
    """The Kolmogorov distance. Both distributions step only at the pilot's values."""
    seen = np.sort(pilot[~np.isnan(pilot)])
    first, second = (
        each.searchsorted(seen, "right") / len(each) for each in (seen, np.sort(drawn))
    )
    return float(np.abs(first - second).max())


def _known(value: float) -> float | None:
    return None if np.isnan(value) else float(value)
