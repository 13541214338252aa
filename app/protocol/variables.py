"""What is measured on a patient, covariates and response, and how a site's values are read."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, field_validator, model_validator

from app.protocol import limits
from app.protocol.fields import (
    Document,
    InvalidInput,
    Label,
    Mistake,
    Number,
    fold,
    invalid,
    optional,
    refuse,
    repeats,
    shorten,
    whole_number_as_text,
)
from app.protocol.messages import Code, coded, worded

Value = float | str
Floats = NDArray[np.float64]
# A time that was censored is held as text, with this mark after it, as R prints one: `365+`.
CENSORED = "+"
NO_TIME = 1e-300  # Stands for a time of 0 that needs a sign.
STALE_DAYS = 90  # A censored time that is further behind needs bringing up to date.
_DAYS = {"days": 1, "weeks": 7, "months": 30.4375, "years": 365.25}
_DECIMAL = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")


def _not_allowed(field: str, value: object, code: Code, allowed: str) -> InvalidInput:
    if value is None or (isinstance(value, str) and not value.strip()):
        return invalid(
            field, coded("required", "is missing; it must be {allowed}", allowed=allowed)
        )
    shown = shorten(json.dumps(value, ensure_ascii=False, default=str))
    return invalid(field, coded(code, "must be {allowed}, not {sent}", allowed=allowed, sent=shown))


def read_label(field: str, value: object, labels: Sequence[str]) -> str:
    """The label that `value` means: "Male " is `male`, and 2 is "2"."""
    text = whole_number_as_text(value)
    if isinstance(text, bool | float):
        text = json.dumps(text)
    if isinstance(text, str):
        if text in labels:
            return text
        folded = fold(text)
        for label in labels:
            if fold(label) == folded:
                return label
    allowed = ", ".join(f"'{label}'" for label in labels)
    raise _not_allowed(field, value, "unknown", f"one of {allowed}")


class Measurement(Document):
    """A named number, with the range that it may take."""

    name: Label
    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise invalid("min", coded("out_of_range", "must be less than <max|the highest value>"))
        return self

    def read(self, field: str, value: object) -> float:
        """The number that `value` means. Text counts if it is a plain decimal; true does not."""
        number = value
        if isinstance(value, str) and _DECIMAL.fullmatch(value.strip()):
            number = float(value)
        low = -limits.MAGNITUDE if self.min is None else self.min
        high = limits.MAGNITUDE if self.max is None else self.max
        if isinstance(number, int | float) and type(number) is not bool and low <= number <= high:
            return float(number) + 0.0  # Adding zero turns -0.0 into 0.0.
        code: Code = "out_of_range" if type(number) in (int, float) else "wrong_type"
        raise _not_allowed(field, value, code, f"a finite number from {low:.12g} to {high:.12g}")


class Continuous(Measurement):
    type: Literal["continuous"]
    cuts: list[Number] = Field(
        default=[],
        max_length=limits.LEVELS - 1,
        description="They divide it into bands: its levels, for minimization, strata and caps.",
    )
    cut_side: Literal["lower", "upper"] = optional(
        "lower", "The band of a value that equals a cut. With `upper`, 65 is in '65 or over'."
    )
    centre: Number | None = Field(
        default=None, description="Replaces the running mean in the contrast of unequal targets."
    )

    @model_validator(mode="after")
    def _check_cuts(self) -> Self:
        if any(low >= high for low, high in pairwise(self.cuts)):
            raise invalid("cuts", "must be in increasing order")
        low = -math.inf if self.min is None else self.min
        high = math.inf if self.max is None else self.max
        if self.cut_side == "upper" and not self.cuts:
            raise invalid("cut_side", "has no effect without cuts")
        if any(not low <= top < high for top in self.band_tops):
            template = (
                "must <be {within}, or a level is empty|lie between the lowest and highest values>"
            )
            within = {
                "lower": "at least min and less than max",
                "upper": "more than min and at most max",
            }
            raise invalid("cuts", coded("out_of_range", template, within=within[self.cut_side]))
        return self

    @property
    def band_tops(self) -> list[float]:
        """The largest value in each band but the last."""
        is_upper = self.cut_side == "upper"
        return [math.nextafter(cut, -math.inf) if is_upper else cut for cut in self.cuts]

    @property
    def levels(self) -> list[str]:
        cuts = [f"{cut:.12g}" for cut in self.cuts]
        if not cuts:
            return ["all"]
        under, over = ("<", ">=") if self.cut_side == "upper" else ("<=", ">")
        between = [f"{over} {low} and {under} {high}" for low, high in pairwise(cuts)]
        return [f"{under} {cuts[0]}", *between, f"{over} {cuts[-1]}"]


class Categorical(Document):
    name: Label
    type: Literal["categorical"]
    levels: list[Label] = Field(
        default=[],
        max_length=limits.SITES,
        description=f"From 2 to {limits.LEVELS}. The covariate `site` of a pooled trial has one "
        "for each site, and may leave them out.",
    )

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        refuse(repeats("levels", self.levels))
        return self

    def read(self, field: str, value: object) -> str:
        return read_label(field, value, self.levels)


Covariate = Annotated[Continuous | Categorical, Field(discriminator="type")]


def read_covariates(
    covariates: Sequence[Covariate], sent: Mapping[str, object]
) -> dict[str, Value]:
    """A patient's covariates as understood, in protocol order. Reports every mistake at once."""
    names = [covariate.name for covariate in covariates]
    template, known = "is not a covariate of this trial, which has {known}", ", ".join(names)
    mistakes = [
        Mistake(f"covariates.{shorten(name)}", coded("unknown", template, known=known or "none"))
        for name in sent
        if name not in names
    ][: limits.COVARIATES]
    values: dict[str, Value] = {}
    for covariate in covariates:
        name = covariate.name
        try:
            values[name] = covariate.read(f"covariates.{name}", sent.get(name))
        except InvalidInput as error:
            mistakes += error.mistakes
    refuse(mistakes)
    return values


class Ar1(Document):
    """Visits i and j have correlation rho^|i − j|."""

    type: Literal["ar1"]
    rho: Number = Field(ge=-0.999, le=0.999)

    def covariance(self, visits: int) -> Floats:
        index = np.arange(visits)
        return np.asarray(self.rho ** np.abs(index[:, None] - index), dtype=np.float64)


class Matrix(Document):
    """A given covariance or correlation matrix, in the order of the visits."""

    type: Literal["matrix"]
    matrix: list[list[Number]] = Field(min_length=1, max_length=limits.VISITS)

    @model_validator(mode="after")
    def _check_matrix(self) -> Self:
        if any(len(row) != len(self.matrix) for row in self.matrix):
            raise invalid("matrix", "must be square")
        matrix = np.array(self.matrix)
        if not np.allclose(matrix, matrix.T, rtol=1e-9, atol=0):
            raise invalid("matrix", "must be symmetric")
        eigenvalues = np.linalg.eigvalsh(matrix)
        if eigenvalues[0] <= max(1e-10 * eigenvalues[-1], 1 / limits.MAGNITUDE):
            raise invalid("matrix", "must be positive definite")
        return self

    def covariance(self, visits: int) -> Floats:
        if len(self.matrix) != visits:
            raise invalid("correlation.matrix", f"must have a row for each of the {visits} visits")
        return np.array(self.matrix, dtype=np.float64)


Correlation = Annotated[Ar1 | Matrix, Field(discriminator="type")]


class Log(Document):
    """log(y + shift)."""

    type: Literal["log"]
    shift: Number = 0.0

    def apply(self, values: Floats) -> Floats:
        return np.log(values + self.shift)


class BoxCox(Document):
    """((y + shift)^λ − 1) / λ, which is the logarithm at λ = 0."""

    type: Literal["box_cox"]
    power: Number = Field(alias="lambda", ge=-3, le=3)
    shift: Number = 0.0

    def apply(self, values: Floats) -> Floats:
        return _power_of(np.log(values + self.shift), self.power)


class YeoJohnson(Document):
    """Box–Cox of 1 + y from zero up, and its mirror image, with 2 − λ, below zero."""

    type: Literal["yeo_johnson"]
    power: Number = Field(alias="lambda", ge=-3, le=3)

    def apply(self, values: Floats) -> Floats:
        logs = np.log1p(np.abs(values))
        above, below = _power_of(logs, self.power), -_power_of(logs, 2 - self.power)
        return np.where(values < 0, below, above)


def _power_of(logs: Floats, power: float) -> Floats:
    return np.expm1(power * logs) / power if power else logs


class Response(Measurement):
    type: Literal["continuous", "binary", "time_to_event"] = optional("continuous")
    unit: Literal["days", "weeks", "months", "years"] = optional(
        "days", "Of a time to event, which is counted from randomization."
    )
    levels: list[Label] = optional(
        [], "The two values of a binary response. The second counts as 1.", max_length=2
    )
    better: Literal["lower", "higher"]
    visits: list[Label] = Field(
        default=[],
        max_length=limits.VISITS,
        description="Names of a patient's several responses: times, or different outcomes.",
    )
    correlation: Correlation | None = Field(
        default=None, description="Between a patient's visits; required with two or more."
    )
    transform: Annotated[Log | BoxCox | YeoJohnson, Field(discriminator="type")] | None = None
    adjust_for: list[Label] | None = optional(
        None, "The covariates in the analysis; by default all.", max_length=limits.COVARIATES
    )
    primary_visit: Label | None = optional(
        None, "The visit that the analysis leads with; by default, one effect across all visits."
    )

    @field_validator("transform", mode="before")
    @classmethod
    def _expand_short_form(cls, value: object) -> object:
        return {"type": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check_type(self) -> Self:
        if self.is_time_to_event:
            message = "must be left out of a time to event"
            unwanted = {"visits": self.visits, "transform": self.transform, "min": self.min}
            refuse(Mistake(name, message) for name, value in unwanted.items() if value)
            if self.max is not None and self.max <= 0:
                raise invalid("max", "must be more than 0")
        elif self.unit != "days":
            raise invalid("unit", "is only for a time to event")
        if not self.is_binary:
            if self.levels:
                raise invalid("levels", worded("<needs the type 'binary'|need a yes/no outcome>"))
            return self
        if len(self.levels) != 2:
            raise invalid(
                "levels", worded('must name two values, such as <["no", "yes"]|no and yes>')
            )
        if len(self.visits) > 1:
            message = worded("must be left out: a binary <response|outcome> is recorded once")
            raise invalid("visits", message)
        unused = (name for name in ("min", "max", "transform") if getattr(self, name) is not None)
        message = worded("must be left out of a binary <response|outcome>")
        refuse(Mistake(name, message) for name in unused)
        refuse(repeats("levels", self.levels))
        return self

    @model_validator(mode="after")
    def _check_visits(self) -> Self:
        refuse(repeats("visits", self.visits))
        if len(self.visits) > 1 and self.correlation is None:
            example = '{"type": "ar1", "rho": 0.3}'
            template = "is required with several visits<, for example {example}|>"
            raise invalid("correlation", coded("required", template, example=example))
        if len(self.visits) < 2 and self.correlation is not None:
            raise invalid("correlation", "needs two or more visits")
        self.covariance()
        if self.primary_visit is not None and len(self.visits) < 2:
            raise invalid("primary_visit", "needs two or more visits")
        if self.primary_visit is not None and self.primary_visit not in self.visits:
            template = "must be one of the visits: {visits}"
            raise invalid(
                "primary_visit", coded("unknown", template, visits=", ".join(self.visits))
            )
        transform, lowest = self.transform, math.inf if self.min is None else self.min
        if isinstance(transform, Log | BoxCox) and lowest + transform.shift <= 0:
            raise invalid(
                "transform.shift", "must make min + shift positive, to take its logarithm"
            )
        return self

    @property
    def is_binary(self) -> bool:
        return self.type == "binary"

    @property
    def is_time_to_event(self) -> bool:
        return self.type == "time_to_event"

    @property
    def effect_sign(self) -> float:
        """That of an estimate that favours an arm. A longer time is a lower hazard."""
        return -self.sign if self.is_time_to_event else self.sign

    @property
    def sign(self) -> float:
        """What turns a response into a score, of which more is better."""
        return -1.0 if self.better == "lower" else 1.0

    def covariance(self) -> Floats:
        """V, (h, h)."""
        if self.correlation is None:
            return np.ones((1, 1))
        return self.correlation.covariance(len(self.visits))

    def read(self, field: str, value: object) -> float:
        number, transform = super().read(field, value), self.transform
        if isinstance(transform, Log | BoxCox) and number + transform.shift < 1 / limits.MAGNITUDE:
            allowed = f"greater than {0.0 - transform.shift:.12g}, since it is transformed"
            raise _not_allowed(field, value, "out_of_range", allowed)
        return number

    def read_value(self, field: str, value: object, event: bool | None = None) -> Value:
        """As it is held: a level of a binary response, a censored time, or else a number."""
        of_event = field.removesuffix("value") + "event"
        if not self.is_time_to_event:
            if event is not None:
                raise invalid(of_event, "must be left out: it is only for a time to event")
            return (
                read_label(field, value, self.levels) if self.is_binary else self.read(field, value)
            )
        time = self.model_copy(update={"min": 0.0}).read(field, value)
        if event is None:
            message = "is missing; say whether the event had happened by that time"
            raise invalid(of_event, coded("required", message))
        return time if event else f"{time!r}".removesuffix(".0") + CENSORED

    def as_sent(self, held: Value) -> tuple[Value, bool | None]:
        """The value and the event of which `read_value` made this."""
        if not self.is_time_to_event:
            return held, None
        return (
            (float(held.removesuffix(CENSORED)), False) if isinstance(held, str) else (held, True)
        )

    def in_words(self, held: Value) -> str:
        value, event = self.as_sent(held)
        text = value if isinstance(value, str) else f"{value:.12g}"
        if event is None:
            return text
        return f"{'event at' if event else 'no event by'} {text} {self.unit}"

    def days(self, held: Value) -> float:
        """Of a time to event."""
        return abs(self.number(held)) * _DAYS[self.unit]

    def awaits_news(self, held: Value | None) -> bool:
        """Whether it is a censored time, and short of any `max`, where follow-up ends."""
        is_censored = self.is_time_to_event and isinstance(held, str)
        return is_censored and -self.number(held or 0) < (self.max or math.inf)

    def is_later_news(self, held: Value, new: Value) -> bool:
        """Whether it only brings a censored time up to date, which needs no correction."""
        is_censored = self.is_time_to_event and isinstance(held, str)
        return (
            is_censored
            and new != held
            and abs(self.number(new)) >= abs(self.number(held)) - NO_TIME
        )

    def number(self, value: Value) -> float:
        """A binary response's first level is 0, and its second 1. A censored time is negative."""
        if not isinstance(value, str):
            return value
        if self.is_time_to_event:
            return -max(float(value.removesuffix(CENSORED)), NO_TIME)
        return float(self.levels.index(value))

    def read_visit(self, field: str, value: object) -> str | None:
        """The visit that `value` means; None in a trial with one unnamed response."""
        if not self.visits:
            if value is not None:
                raise invalid(field, "must be left out: this trial has one response per patient")
            return None
        if value is None and len(self.visits) == 1:
            return self.visits[0]
        return read_label(field, value, self.visits)

    def scores(self, values: Floats) -> Floats:
        """Responses on the scale of the model: transformed, and signed so that more is better."""
        transformed = self.transform.apply(values) if self.transform else values
        return -transformed if self.better == "lower" else transformed


# Stands in for the response of a trial that has none, where arithmetic needs a shape.
UNMEASURED = Response(name="response", better="higher")
