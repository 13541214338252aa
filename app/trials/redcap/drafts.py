"""Starts a draft protocol from fields of a data dictionary."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from fastapi import Query
from pydantic import BaseModel
from pydantic import Field as Described

from app.access.roles import Caller
from app.integrations.redcap.dictionary import Dictionary, Field, FieldKind
from app.protocol.fields import Mistake, fold, invalid, parse, refuse, shorten
from app.protocol.protocol import Protocol
from app.storage.store import Store
from app.trials.lifecycle import service as lifecycle
from app.trials.lifecycle.schemas import TrialView
from app.trials.redcap.mapping import answer_of, noting, numbers_of

Use = Literal["covariate", "response", "inclusion", "exclusion"]
# A start, which the statistician replaces from a pilot.
_RULE, _CORRELATION = {"coin": {"type": "atkinson"}}, {"type": "ar1", "rho": 0.5}
_DEATH = {"dead", "died", "death", "deceased", "tot", "verstorben", "décédé", "fallecido"}


Several = Annotated[list[str] | None, Query(description="Repeat it for each.")]


@dataclass(frozen=True)
class Picks:
    """The query that starts a draft. The protocol checks all but the names of fields."""

    id: str
    title: str | None = None
    arm: Several = None
    site: Several = None
    blinding: Literal["open", "blinded"] = "open"
    covariate: Several = None
    inclusion: Several = None
    exclusion: Several = None
    response: str | None = None
    better: Literal["lower", "higher"] | None = None
    visit: Several = None
    event: Annotated[
        str | None,
        Query(description="Of a response with two choices, the label of the one that is the yes."),
    ] = None


class DictionaryField(BaseModel):
    name: str
    form: str
    label: str
    choices: dict[str, str] = Described(description="Labels by code.")
    min: float | None
    max: float | None
    is_identifier: bool
    unread_limits: list[str] = Described(description="Limits that are no number, and are not used.")
    uses: list[Use]
    event: str | None = Described(
        description="As a yes/no response, the choice that is the yes. Null if a draft must say."
    )
    event_is_guessed: bool = Described(description="Its labels are not a yes and a no.")


class UnusedField(BaseModel):
    name: str
    reason: str


class Unused(BaseModel):
    unused_fields: list[UnusedField]
    unused_columns: list[str] = Described(description="The file's columns that were not read.")


class DictionaryFields(Unused):
    record_id: str
    items: list[DictionaryField]


class DictionaryDraft(Unused, TrialView):
    """The draft, and what of the dictionary is not in it."""


def offered(dictionary: Dictionary) -> DictionaryFields:
    items, unused = [], []
    for field in [*dictionary.fields.values()][1:]:
        if reason := _why_unusable(field):
            unused.append(UnusedField(name=field.name, reason=reason))
            continue
        guess = _guessed_event(field)
        event = {"event": _yes(field) or guess, "event_is_guessed": guess is not None}
        items.append(DictionaryField.model_validate(vars(field) | event | {"uses": _uses(field)}))
    unused += [UnusedField(name=name, reason="holds no data") for name in dictionary.without_data]
    return DictionaryFields(
        record_id=dictionary.record_id.name,
        items=items,
        unused_fields=unused,
        unused_columns=list(dictionary.unused_columns),
    )


def create(store: Store, caller: Caller, dictionary: Dictionary, picks: Picks) -> DictionaryDraft:
    view = lifecycle.create(store, caller, protocol_from(dictionary, picks))
    found, warnings = offered(dictionary), list(view.warnings)
    picked = {picks.response}.union(
        picks.covariate or [], picks.inclusion or [], picks.exclusion or []
    )
    for each in (each for each in found.items if each.name in picked):
        if each.name == picks.response and each.event_is_guessed and not picks.event:
            warnings.append(
                f"'{each.event}' was taken to be the event of {each.name}, which `better` is "
                "about. If it is not, swap the response's levels."
            )
        warnings += [
            f"The limit {limit} of {each.name} is not a number, and was left out."
            for limit in each.unread_limits
        ]
    left = [e.name for e in found.items if e.name not in picked]
    return DictionaryDraft(
        **vars(view) | {"warnings": warnings},
        unused_fields=[UnusedField(name=name, reason="was not picked") for name in left]
        + found.unused_fields,
        unused_columns=found.unused_columns,
    )


def protocol_from(dictionary: Dictionary, picks: Picks) -> Protocol:
    """Variables take their fields' names, so that a link finds them unasked."""
    mistakes: list[Mistake] = []

    def picked(use: Use, names: Several, declare: Callable[[Field], Any]) -> Iterator[Any]:
        for name in names or []:
            with noting(mistakes):
                field = dictionary.find(use, name)
                if field is dictionary.record_id or use not in _uses(field):
                    raise invalid(use, f"the field '{name}' cannot serve as this")
                yield declare(field)

    response = [picks.response] if picks.response else []
    document: dict[str, Any] = {
        **{name: getattr(picks, name) for name in ("id", "title", "blinding")},
        "arms": picks.arm or [],
        "sites": [{"id": site} for site in picks.site or []],
        "rule": _RULE,
        "covariates": [*picked("covariate", picks.covariate, _covariate)],
        "eligibility": [
            *picked("inclusion", picks.inclusion, lambda field: _question(field, True)),
            *picked("exclusion", picks.exclusion, lambda field: _question(field, False)),
        ],
        "response": next(picked("response", response, lambda field: _response(field, picks)), None),
    }
    if picks.event and not mistakes and "levels" not in (document["response"] or {}):
        raise invalid("event", "must be left out, unless the response has two choices")
    refuse(mistakes)
    return parse(Protocol, document)


def _why_unusable(field: Field) -> str | None:
    if len(field.choices) == 1:
        return "has only one choice"
    if field.kind == FieldKind.OTHER:
        what = shorten(field.validation or field.type) or "no type"
        return f"holds neither a number nor a choice ({what})"
    if field.kind == FieldKind.TEXT and field.is_identifier:  # A name, and surely no number
        return "is text that is tagged as an identifier"
    return None


def _uses(field: Field) -> Iterator[Use]:
    if _why_unusable(field):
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
    visits = picks.visit or []
    response: dict[str, Any] = {"name": field.name, "better": picks.better, "visits": visits}
    if len(visits) > 1:
        response["correlation"] = _CORRELATION
    if len(field.choices) != 2:
        return response | _range(field)
    # `better` is about the second level.
    event = _event(field, picks.event)
    levels = sorted(field.choices.values(), key=lambda label: label == event)
    return response | {"type": "binary", "levels": levels}


def _event(field: Field, stated: str | None) -> str:
    """`stated` is a label or, if no label fits, a code."""
    if stated:
        labels = {fold(label): label for label in field.choices.values()}
        event = labels.get(fold(stated)) or field.choices.get(stated.strip())
    else:
        event = _yes(field) or _guessed_event(field)
    if event is None:
        choices = " or ".join(f"'{label}'" for label in field.choices.values())
        raise invalid("event", f"must say which choice of '{field.name}' is the event: {choices}")
    return event


def _yes(field: Field) -> str | None:
    """Of two choices that are a yes and a no, as `Ja` and `Nein`, or `Yes, once` and `No`, are."""
    by_answer = {answer_of(re.split("[,(/]", x)[0]): x for x in field.choices.values()}
    return by_answer[True] if len(field.choices) == 2 and {*by_answer} == {True, False} else None


def _guessed_event(field: Field) -> str | None:
    """A death, or else the 1 of a 0 and a 1. Other codes say nothing of which is the event."""
    if len(field.choices) != 2 or _yes(field):
        return None
    if deaths := [label for label in field.choices.values() if fold(label) in _DEATH]:
        return deaths[0]
    return field.choices["1"] if field.choices.keys() == {"0", "1"} else None
