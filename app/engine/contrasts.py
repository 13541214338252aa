"""The contrasts A that a design should estimate well, and each arm's sensitivity d_j.

    d_j = f_j′ M⁻A (A′M⁻A)⁻¹ A′M⁻ f_j,    f_j the new patient's row if given arm j

(Atkinson, 1982, Biometrika 69:61; with several visits, Atkinson and Biswas, 2017, (A-3)).
"""

from dataclasses import dataclass

import numpy as np

from app.engine.arrays import Bools, Floats, divide, dot
from app.engine.history import History
from app.engine.information import Information, Vector
from app.engine.targets import Shares, difference


@dataclass(frozen=True)
class Direction:
    """One of a set of contrasts a that span A and have uncorrelated estimates.

    For such a set, (A′M⁻A)⁻¹ is diagonal and |A′M⁻A| is the product of the variances.
    """

    solution: Vector  # M⁻a
    variance: Floats  # (B,): a′M⁻a


def contrasts(history: History, shares: Shares, *, periods: bool = False) -> list[Vector]:
    """A: all differences for a fixed, equal target; otherwise the one column (l, Σl·z̄).

    Σl·z̄, where the papers have zeros, keeps a covariate's origin from forcing imbalance.
    """
    arms = history.model.arms
    if shares.signed is None:
        return [difference(arms, j, 0) for j in range(1, arms)]
    centre = history.centre()
    if periods:
        mean = history.model.visits.period_centre(history.rule.period_centre)
        centre = np.concatenate([centre, np.broadcast_to(mean, (len(mean), history.batch))])
    return [Vector(shares.signed, shares.signed.sum(axis=0) * centre)]


def directions(information: Information, columns_of_a: list[Vector]) -> list[Direction]:
    """Gram–Schmidt on the columns of A, in the inner product of M⁻."""
    found: list[Direction] = []
    for contrast in columns_of_a:
        solution = information.solve(contrast)
        for earlier in found:
            assert solution.columns is not None
            assert earlier.solution.columns is not None
            overlap = divide(contrast.dot(earlier.solution), earlier.variance)
            solution = Vector(
                solution.arms - overlap * earlier.solution.arms,
                solution.columns - overlap * earlier.solution.columns,
            )
        found.append(Direction(solution, contrast.dot(solution)))
    return found


def period_variance(history: History, shares: Shares) -> Floats | None:
    """What `period_centre: unweighted` adds to a′M⁻a when all planned visits count.

    The period columns, measured from their V⁻¹-weighted mean, are then orthogonal to the rest.
    So n_eff·a′I⁻a = a′M⁻a + (Σl)²(n_eff·w′Vw − 1)/n, for weights w over the visits.
    """
    excess = history.model.visits.excess(history.rule.period_centre)
    if shares.signed is None or not excess:
        return None
    variance: Floats = shares.signed.sum(axis=0) ** 2 * excess / np.maximum(history.n, 1)
    return variance


def sensitivity(history: History, shares: Shares, x: Floats) -> tuple[Floats, Bools]:
    """d, (t, B), for a new patient x, (k, B), and where it is estimable, (B,).

    That is where A and every f_j lie in the row space of the design. Elsewhere d is meaningless.
    """
    z = history.columns(x)
    if history.observed:
        return _visit_by_visit(history, history.observed.without_collinear(), shares, z)
    design, a = history.design.without_collinear(), contrasts(history, shares)
    extra, n = period_variance(history, shares), np.maximum(history.n, 1)
    terms = []
    for direction in directions(design, a):
        square, variance = _along(direction, z), direction.variance
        square *= square
        if extra is not None:
            square, variance = square + extra / n, variance + extra
        terms.append(divide(square, variance))
    return sum(terms[1:], terms[0]), _spans(design, a, [(1.0, z)])


def _visit_by_visit(
    history: History, observed: Information, shares: Shares, z: Floats
) -> tuple[Floats, Bools]:
    """(A-3): d summed over the new patient's planned visits, as independent rows."""
    a = contrasts(history, shares, periods=True)
    planned = history.model.visits.planned
    rows = [(float(visit.lead[0]), visit.row(z)) for visit in planned]
    d = np.zeros_like(history.counts)
    for direction in directions(observed, a):
        for visit, (lead, row) in zip(planned, rows, strict=True):
            d += visit.weight * divide(_along(direction, row, lead) ** 2, direction.variance)
    return d, _spans(observed, a, rows)


def _along(direction: Direction, row: Floats, lead: float = 1.0) -> Floats:
    """f_j′M⁻a for every arm j, (t, B), where f_j = (lead·e_j, row)."""
    solution = direction.solution
    assert solution.columns is not None
    return (solution.arms if lead == 1 else lead * solution.arms) + dot(row, solution.columns)


def _spans(information: Information, a: list[Vector], rows: list[tuple[float, Floats]]) -> Bools:
    if information.is_regular:
        return information.spans([])
    unit = np.eye(len(information.counts))[:, :, None]
    return information.spans([*a, *(Vector(lead * e, row) for lead, row in rows for e in unit)])
