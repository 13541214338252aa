"""Limits on how many patients a trial takes at one level of a covariate."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated

from pydantic import Field, StrictInt

from app.protocol import limits
from app.protocol.fields import Document, Label, Mistake
from app.protocol.messages import coded, worded
from app.protocol.variables import Continuous, Covariate, Value

MOST_CAPS = 100

Capacity = Annotated[StrictInt, Field(ge=1, le=limits.COUNT)]


class Cap(Document):
    covariate: Label
    level: Label = Field(
        description="One of its levels or, if it has cuts, a band such as '>= 65'."
    )
    most: Capacity = Field(description="Patients in the whole trial, not counting the void.")

    @property
    def name(self) -> str:
        return f"{self.covariate} {self.level}"

    def band(self, covariate: Continuous) -> tuple[float, float]:
        """Its values are above the first, and at most the second."""
        tops, place = (
            [-math.inf, *covariate.band_tops, math.inf],
            covariate.levels.index(self.level),
        )
        return tops[place], tops[place + 1]

    def covers(self, covariate: Covariate, values: Mapping[str, Value]) -> bool:
        if not isinstance(covariate, Continuous):
            return values[self.covariate] == self.level
        low, high = self.band(covariate)
        return low < float(values[self.covariate]) <= high


def cap_mistakes(
    caps: Sequence[Cap], covariates: Mapping[str, Covariate], site: str | None
) -> Iterator[Mistake]:
    """`site` names the covariate that is the enrolling site, if one is."""
    seen = set[tuple[str, str]]()
    for i, cap in enumerate(caps):
        covariate, field = covariates.get(cap.covariate), f"caps[{i}]"
        if covariate is None:
            message = coded("unknown", "'{name}' is not a <covariate|factor>", name=cap.covariate)
            yield Mistake(f"{field}.covariate", message)
        elif cap.covariate == site:
            yield Mistake(f"{field}.covariate", "must not be the site; give the site a capacity")
        elif isinstance(covariate, Continuous) and not covariate.cuts:
            message = worded("is a number with no <cuts|cut points>, so it has no bands to cap")
            yield Mistake(f"{field}.covariate", message)
        elif cap.level not in covariate.levels:
            allowed = ", ".join(f"'{level}'" for level in covariate.levels)
            message = coded("unknown", "must be one of {allowed}", allowed=allowed)
            yield Mistake(f"{field}.level", message)
        elif (cap.covariate, cap.level) in seen:
            yield Mistake(f"{field}.level", coded("duplicate", "has a cap already"))
        seen.add((cap.covariate, cap.level))
