"""How many patients count toward a cap. They count by their covariates as corrected."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from sqlalchemy import ColumnElement, func, select

from app.protocol.caps import Cap
from app.protocol.variables import Continuous, Value
from app.storage.tables import patients
from app.trials.patients.repository import PatientStatus
from app.trials.trial import Trial


def enrolled(trial: Trial, caps: Sequence[Cap]) -> Counter[Cap]:
    """One pass over the trial's patients serves them all."""
    if not caps:
        return Counter()
    query = select(*(func.count().filter(_covers(trial, cap)) for cap in caps)).where(
        patients.c.trial_id == trial.id, patients.c.status != PatientStatus.VOID
    )
    return Counter(dict(zip(caps, trial.db.execute(query).one(), strict=True)))


def exceeded(trial: Trial, new: Sequence[Mapping[str, Value]]) -> Iterator[tuple[int, Cap]]:
    """The place of each new patient for whom, after those before them, a cap leaves no room."""
    wanted = [trial.protocol.caps_on(covariates) for covariates in new]
    taken = enrolled(trial, list({cap for caps in wanted for cap in caps}))
    for place, caps in enumerate(wanted):
        taken.update(caps)
        yield from ((place, cap) for cap in caps if taken[cap] > cap.most)


def _covers(trial: Trial, cap: Cap) -> ColumnElement[bool]:
    value, covariate = patients.c.covariates[cap.covariate], trial.protocol.by_name[cap.covariate]
    if isinstance(covariate, Continuous):
        low, high = cap.band(covariate)
        is_in_band: ColumnElement[bool] = (value.as_float() > low) & (value.as_float() <= high)
        return is_in_band
    is_at_level: ColumnElement[bool] = value.as_string() == cap.level
    return is_at_level
