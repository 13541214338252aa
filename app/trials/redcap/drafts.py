"""Starts a draft protocol from fields of a data dictionary."""

from collections.abc import Callable, Iterator
from typing import Any, Literal

from pydantic import BaseModel
from pydantic import Field as Described

from app.integrations.redcap.dictionary import Dictionary, Field, FieldKind
from app.protocol.fields import Document, InvalidInput, Mistake, invalid, parse, refuse
from app.protocol.protocol import Protocol
from app.trials.redcap.columns import numbers_of

Use = Literal["covariate", "response", "inclusion", "exclusion"]
# A start, which the statistician replaces from a pilot.
_RULE, _CORRELATION = {"coin": {"type": "atkinson"}}, {"type": "ar1", "rho": 0.5}


class Picks(Document):
    """The protocol checks all but the names of fields."""

    id: str = ""
    title: str | None = None
    arms: list[str] = []
    sites: list[str] = []
    blinding: str = "open"
    covariate: list[str] = []
    inclusion: list[str] = []
    exclusion: list[str] = []
    response: str | None = None
    better: str | None = None
    visits: list[str] = []


class DictionaryField(BaseModel):
    name: str
    form: str
    label: str
    choices: dict[str, str] = Described(description="Labels by code.")
    min: float | None
    max: float | None
    is_identifier: bool
    uses: list[Use]
    event: str | None = Described(description="As a yes/no response, the choice that is the yes.")


class DictionaryFields(BaseModel):
    record_id: str
    items: list[DictionaryField]


def offered(dictionary: Dictionary) -> DictionaryFields:
    items = [
        DictionaryField.model_validate({**vars(field), "uses": uses, "event": _event(field)})
        for field in dictionary.usable
        if (uses := list(_uses(field)))
    ]
    return DictionaryFields(record_id=dictionary.record_id.name, items=items)


def protocol_from(dictionary: Dictionary, picks: Picks) -> Protocol:
    """Variables take their fields' names, so that a link finds them unasked."""
    mistakes: list[Mistake] = []

    def picked(use: Use, names: list[str], declare: Callable[[Field], Any]) -> Iterator[Any]:
        for name in names:
            try:
                field = dictionary.find(use, name)
                if field is dictionary.record_id or use not in _uses(field):
                    raise invalid(use, f"the field '{name}' cannot serve as this")
                yield declare(field)
            except InvalidInput as error:
                mistakes.extend(error.mistakes)

    response = [picks.response] if picks.response else []
    document = {
        **picks.model_dump(include={"id", "title", "arms", "blinding"}),
        "sites": [{"id": site} for site in picks.sites],
        "rule": _RULE,
        "covariates": [*picked("covariate", picks.covariate, _covariate)],
        "eligibility": [
            *picked("inclusion", picks.inclusion, lambda field: _question(field, True)),
            *picked("exclusion", picks.exclusion, lambda field: _question(field, False)),
        ],
        "response": next(picked("response", response, lambda field: _response(field, picks)), None),
    }
    refuse(mistakes)
    return parse(Protocol, document)


def _uses(field: Field) -> Iterator[Use]:
    if field.kind == FieldKind.OTHER or len(field.choices) == 1:
        return
    if field.kind == FieldKind.TEXT and field.is_identifier:  # A name, and surely no number
        return
    yield "covariate"
    if len(field.choices) in (0, 2) or numbers_of(field):
        yield "response"
    if len(field.choices) == 2:
        yield "inclusion"
        yield "exclusion"


def _range(field: Field) -> dict[str, float | None]:
    if field.choices:
        scores = [float(score) for score in numbers_of(field).values()]
        return {"min": min(scores), "max": max(scores)}
    return {"min": field.min, "max": field.max}


def _covariate(field: Field) -> dict[str, Any]:
    if field.choices:
        return {"name": field.name, "type": "categorical", "levels": [*field.choices.values()]}
    return {"name": field.name, "type": "continuous", **_range(field)}


def _question(field: Field, expect: bool) -> dict[str, Any]:
    return {"id": field.name, "text": field.label, "expect": expect}


def _response(field: Field, picks: Picks) -> dict[str, Any]:
    response: dict[str, Any] = {"name": field.name, "better": picks.better, "visits": picks.visits}
    if len(picks.visits) > 1:
        response["correlation"] = _CORRELATION
    if len(field.choices) != 2:
        return response | _range(field)
    # `better` is about the second level.
    levels = sorted(field.choices.values(), key=lambda label: label == _event(field))
    return response | {"type": "binary", "levels": levels}


def _event(field: Field) -> str | None:
    """The choice that is labelled as a yes, however they are listed, or else the later code's."""
    if len(field.choices) != 2:
        return None
    first, second = (field.choices[code] for code in sorted(field.choices))
    return first if first.lower() in ("yes", "true") else second
