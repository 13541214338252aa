"""Who may enter a trial: its yes/no questions, its limits on covariates, and its rules for ids."""

import re
from collections.abc import Mapping, Sequence
from typing import Literal, Self, TypeVar

from pydantic import BaseModel, Field, model_validator

from app.protocol.fields import (
    Document,
    Flag,
    Identifier,
    InvalidInput,
    Label,
    Mistake,
    Text,
    fold,
    invalid,
    optional,
    refuse,
    shorten,
)
from app.protocol.messages import coded
from app.protocol.variables import Continuous, Covariate, Value, read_covariates

MOST_QUESTIONS = 100
_ANSWERS = {"yes": True, "true": True, "no": False, "false": False}
# On a page the question is the field's label.
_UNANSWERED = "needs a yes or a no<: {question}|>"
_NOT_ELIGIBLE = "the patient is not eligible unless this is {answer}<: {question}|>"
Variable = TypeVar("Variable", bound=BaseModel)


class Criterion(Document):
    id: Identifier
    text: Text = Field(description="The question, as a site is asked it.")
    expect: Flag = Field(default=True, description="The answer of an eligible patient.")


def yes_or_no(answer: bool) -> str:
    return "yes" if answer else "no"


def read_answer(sent: object) -> bool | None:
    """None for anything but true, false, "yes" and "no"."""
    if isinstance(sent, str):
        return _ANSWERS.get(sent.strip().lower())
    return sent if isinstance(sent, bool) else None


def read_answers(criteria: Sequence[Criterion], sent: Mapping[str, object]) -> dict[str, bool]:
    """The answers of an eligible patient. Any other is refused, naming each question at fault."""
    expected = {criterion.id: criterion.expect for criterion in criteria}
    mistakes = _unknown(expected, sent)
    for criterion in criteria:
        answer, field = read_answer(sent.get(criterion.id)), f"eligibility.{criterion.id}"
        if answer is None:
            mistakes.append(Mistake(field, coded("required", _UNANSWERED, question=criterion.text)))
        elif answer != criterion.expect:
            values = {"answer": yes_or_no(criterion.expect), "question": criterion.text}
            mistakes.append(Mistake(field, coded("not_eligible", _NOT_ELIGIBLE, **values)))
    refuse(mistakes)
    return expected


def unmet_after(
    criteria: Sequence[Criterion],
    enrolled_with: Mapping[str, bool],
    unmet: Sequence[str],
    sent: Mapping[str, object],
) -> list[str]:
    """The questions that a patient fails, once some answers are corrected.

    A question is judged as it stood at enrolment, whatever amendments came later.
    """
    expected = {**{criterion.id: criterion.expect for criterion in criteria}, **enrolled_with}
    answers = {name: read_answer(value) for name, value in sent.items()}
    unread = [name for name in expected if name in answers and answers[name] is None]
    refuse(
        _unknown(expected, sent)
        + [Mistake(f"eligibility.{name}", "needs a yes or a no") for name in unread]
    )
    failed = {name for name, answer in answers.items() if answer != expected[name]}
    return sorted(failed | (set(unmet) - answers.keys()))


def without_limits(variable: Variable) -> Variable:
    return variable.model_copy(update={"min": None, "max": None})


def outside_limits(covariates: Sequence[Covariate], values: Mapping[str, Value]) -> list[str]:
    """The covariates whose values would have been refused at enrolment."""
    return [
        c.name
        for c in covariates
        if isinstance(c, Continuous)
        and isinstance(value := values[c.name], int | float)
        and ((c.min is not None and value < c.min) or (c.max is not None and value > c.max))
    ]


def read_corrected(
    covariates: Sequence[Covariate],
    current: Mapping[str, Value],
    sent: Mapping[str, object],
    *,
    outside_range: bool,
) -> dict[str, Value]:
    """A patient's covariates after a correction. A value that is kept is not judged again."""
    merged = {**current, **sent}
    values = read_covariates(
        [without_limits(c) if isinstance(c, Continuous) else c for c in covariates], merged
    )
    changed = [c for c in covariates if values[c.name] != current[c.name]]
    try:
        if not outside_range:
            read_covariates(changed, {c.name: values[c.name] for c in changed})
    except InvalidInput as error:
        advice = (
            "{cause}; if this is the true value, <confirm|tick> that it is outside the range"
            "< (outside_range)|>"
        )
        refuse(Mistake(m.field, coded(m.code, advice, cause=m.message)) for m in error.mistakes)
    return values


def grounds(
    covariates: Sequence[Covariate], values: Mapping[str, Value], unmet: Sequence[str]
) -> list[str]:
    """Why a randomized patient is flagged as ineligible. For most, it is empty."""
    limits = [f"covariates.{name}" for name in outside_limits(covariates, values)]
    return limits + [f"eligibility.{name}" for name in unmet]


def _unknown(expected: Mapping[str, bool], sent: Mapping[str, object]) -> list[Mistake]:
    template, known = "is not a question of this trial, which has {known}", ", ".join(expected)
    unknown = [name for name in sent if name not in expected][:MOST_QUESTIONS]
    return [
        Mistake(f"eligibility.{shorten(name)}", coded("unknown", template, known=known or "none"))
        for name in unknown
    ]


# What a patient's id must look like, where it must be unique, and when two are alike.


_CLASSES = {"A": r"[^\W\d_]", "9": "[0-9]", "*": r"[^\W_]"}
_SITE_NUMBER = "#"


def _parts(format: str) -> list[str]:
    return re.findall(r"\\.|.", format)


class PatientIds(Document):
    unique: Literal["site", "trial"] = Field(
        default="site", description="Where no two patients may share an id."
    )
    format: Label | None = Field(
        default=None,
        description="`A` is a letter, `9` a digit and `*` either. Any other character, or one "
        "after a backslash, stands for itself.",
        examples=["AAA-999"],
    )
    site_format: Label | None = optional(
        description="In place of `format`, and read as that is, except that `#` stands for the "
        "site's `number` or, if it has none, its id.",
        examples=["#-999"],
    )

    @model_validator(mode="after")
    def _check_formats(self) -> Self:
        if self.site_format and self.format:
            raise invalid("site_format", "replaces the plain form of an id, so give only one")
        if self.site_format and _SITE_NUMBER not in _parts(self.site_format):
            raise invalid("site_format", "must have a # where the site's number stands")
        return self

    def form_at(self, site_number: str) -> str | None:
        """As the site is told it."""
        if self.site_format is None:
            return self.format and f"{self.format}, where A is a letter and 9 a digit"
        return (
            f"{self.site_format}, where # is this site's number, {site_number}, "
            "A is a letter and 9 a digit"
        )

    def misfit(self, patient_id: str, site_number: str = "") -> str | None:
        """Why the id does not have the format."""
        if (format := self.site_format or self.format) is None:
            return None
        own = {_SITE_NUMBER: re.escape(fold(site_number))} if self.site_format else {}
        pattern = "".join(
            (_CLASSES | own).get(part) or re.escape(fold(part[-1]) or " ")
            for part in _parts(format)
        )
        if re.fullmatch(pattern, fold(patient_id)):
            return None
        return f"must have the form {self.form_at(site_number)}"


def are_alike(one: str, other: str) -> bool:
    """Whether two ids differ only in case, punctuation and leading zeros."""
    first, second = (re.findall(r"[0-9]+|[^\W\d_]+", fold(each)) for each in (one, other))
    unpadded = ([part.lstrip("0") for part in parts] for parts in (first, second))
    return bool(first) and ("".join(first) == "".join(second) or next(unpadded) == next(unpadded))
