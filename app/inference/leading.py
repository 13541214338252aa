"""The comparisons that an analysis leads with, and the choice of their method.

The choice rests on the design, the allocation and totals over all arms, never on a comparison.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from app.engine.arrays import Floats, Ints
from app.inference import multiplicity
from app.inference.contrasts import Contrasts
from app.inference.least_squares import LeastSquares
from app.inference.mantel_haenszel import MantelHaenszel
from app.inference.standardized_risks import StandardizedRisks
from app.inference.survival import log_hazard_ratios
from app.inference.trials import Pair, Trials
from app.protocol.limits import COLUMNS

EVENTS_PER_PARAMETER, EVENTS_PER_ARM = 20, 25
_LEAST_BALANCE = 0.9
_MODELS = {"continuous": "least_squares", "binary": "standardized", "time_to_event": "cox"}


class Objection(IntEnum):
    """Why standardized risks cannot lead, so that Mantel and Haenszel's method does."""

    NONE, UNEVEN_STRATA, FEW_EVENTS, MANY_SITES, ADAPTIVE = range(5)


@dataclass(frozen=True)
class Comparisons(Contrasts):
    """Arm minus the other, in log hazards for a time to event. The control's pairs come first."""

    pairs: Sequence[Pair]
    method: NDArray[np.str_]  # (B,): one of `_MODELS`, or mantel_haenszel
    objection: Ints  # (B,)
    is_dunnett: NDArray[np.bool_]  # (B,): whether all arms meet the control in one fit
    covariance: Floats  # (B, t − 1, t − 1): of the comparisons with the control, in that fit

    @cached_property
    def adjusted_p_value(self) -> Floats:
        """Of the comparisons with the control, (t − 1, B), as a family of every arm."""
        family = self.covariance.shape[1]
        found = Contrasts(*(getattr(self, name)[:family] for name in Contrasts.__annotations__))
        if family == 1 or not self.is_dunnett.any():
            return multiplicity.bonferroni(found)
        dunnett = multiplicity.dunnett(found, self.covariance)
        return np.where(self.is_dunnett, dunnett, multiplicity.bonferroni(found))


def compare(
    trials: Trials, control: int, level: float = 0.95, *, every_pair: bool = False
) -> Comparisons:
    """Each arm against the control and, with `every_pair`, against each other arm."""
    batch, family = trials.count, trials.model.arms - 1
    others = [j for j in range(family + 1) if j != control]
    pairs = [(j, control) for j in others]
    pairs += [(j, k) for k, j in combinations(others, 2)] if every_pair else []
    response = trials.model.design.outcome
    parts, is_binary = list(by_stages(trials, pairs)), response.is_binary
    objection = np.full(batch, Objection.FEW_EVENTS if is_binary and not parts else Objection.NONE)
    for _, own, some in parts if is_binary else ():
        objection = np.maximum(objection, _objection(some, own))
    is_modelled, is_stratified = objection == Objection.NONE, objection != Objection.NONE

    found, covariance = Contrasts.unknown(len(pairs), batch), np.zeros((batch, family, family))
    for places, own, some in parts:
        if is_stratified.any():
            tables = MantelHaenszel(some.some(is_stratified), own)
            found.put(places, is_stratified, tables.differences(level))
        if is_modelled.any():
            if response.is_time_to_event:
                part, joint = log_hazard_ratios(some, own, level)
            elif is_binary:
                part, joint = StandardizedRisks(some.some(is_modelled)).differences(own, level)
            else:
                part, joint = LeastSquares(some).robust(own, level)
            found.put(places, is_modelled, part)
            if len(own) == len(pairs):
                covariance[is_modelled] = joint[:, :family, :family]
    model = _MODELS[response.type]
    # A test that has no standard error has no known correlation with the others.
    has_errors = (np.isnan(found.standard_error) == np.isnan(found.p_value)).all(axis=0)
    return Comparisons(
        **vars(found),
        pairs=pairs,
        method=np.where(is_modelled, model, "mantel_haenszel"),
        objection=objection,
        is_dunnett=is_modelled & has_errors & (len(trials.open_arms) == 1),
        covariance=covariance,
    )


def by_stages(
    trials: Trials, pairs: Sequence[Pair]
) -> Iterator[tuple[list[int], list[Pair], Trials]]:
    """Two arms are compared only over the stages in which both were open.

    For each such set of stages with patients: its pairs' places, those pairs, and its data.
    """
    places = defaultdict(list)
    for i, pair in enumerate(pairs):
        places[trials.shared_stages(pair)].append(i)
    for stages, own in places.items():
        if np.isin(trials.stage, stages).any():
            yield own, [pairs[i] for i in own], trials.in_stages(stages)


def _objection(trials: Trials, pairs: Sequence[Pair]) -> Ints:
    """The standardized risks' errors need many events, and one ratio of the arms throughout."""
    if trials.adapts:
        return np.full(trials.count, Objection.ADAPTIVE)
    seen, arms = trials.has_response, np.arange(trials.model.arms)[:, None, None]
    if len(np.unique(trials.site[seen.any(axis=1)])) > COLUMNS:
        return np.full(trials.count, Objection.MANY_SITES)
    counts, events = ((trials.arm == arms) & seen).sum(axis=1), np.nansum(trials.responses[0], 0)
    size = counts.sum(axis=0)
    rarer, smallest = np.minimum(events, size - events), np.where(counts, counts, size).min(axis=0)
    parameters = trials.regression.rank + np.count_nonzero(counts, axis=0) - 1
    is_sparse = rarer < EVENTS_PER_PARAMETER * parameters
    is_sparse |= rarer * smallest < EVENTS_PER_ARM * size
    is_uneven = (MantelHaenszel(trials, pairs).balance < _LEAST_BALANCE).any(axis=0)
    return np.select([is_sparse, is_uneven], [Objection.FEW_EVENTS, Objection.UNEVEN_STRATA])
