"""A design study's pilot data: the protocol's covariates, its response and any candidates."""

import hashlib
import json
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from pydantic import BaseModel, ValidationError

from app.design.settings import DesignSettings
from app.engine.arrays import Floats
from app.formats.tables.cells import code_of
from app.formats.tables.mapping import Wanted, read_mapped, value_label
from app.formats.tables.table import Table
from app.protocol import limits
from app.protocol.fields import Mistake, fold, invalid, refuse, repeats, shorten
from app.protocol.protocol import SITE, Protocol
from app.protocol.variables import Categorical, Continuous, Covariate, Response
from app.simulation.pilots import (
    RESPONSE,
    VISIT,
    Values,
    Variable,
    read_values,
    select_patients,
    wanted_keys,
    wanted_variable,
)
from app.simulation.populations import coded


class Pilot(BaseModel):
    """Patient data. It holds only the columns that the study uses, and no id."""

    rows: int
    covariates: list[Covariate]
    candidates: list[Covariate]
    values: Values
    response_column: str | None
    responses: list[float | None]
    notes: list[str] = []

    def __repr_args__(self) -> list[tuple[str, object]]:
        return [("rows", self.rows)]

    def x(self, variables: list[Covariate]) -> Floats:
        return coded(variables, self.values).reshape(len(variables), self.rows)

    @property
    def fingerprint(self) -> str:
        """Of the values as read, so it is the same however the file was saved."""
        return hashlib.sha256(json.dumps([self.values, self.responses]).encode()).hexdigest()


def wanted_columns(protocol: Protocol, candidates: Sequence[str] = ()) -> list[Wanted]:
    response, covariates = protocol.outcome, _covariates(protocol)
    wanted = [wanted_variable(covariate) for covariate in covariates]
    wanted += [Wanted(n, [n], True, is_measured=True, may_use_labels=True) for n in candidates]
    taken = [each.name for each in wanted]
    if protocol.response and not response.is_time_to_event:  # A pilot's times would be censored.
        # A response with visits is looked for as `score_m3` too.
        titles = [f"{response.name}_{visit}" for visit in _visits(response)[::-1]]
        # The name may be a covariate's as well, as for a baseline score.
        titles = titles if response.name in taken else [response.name, *titles]
        wanted.append(
            Wanted(
                _response_name(protocol),
                titles,
                levels=response.levels,
                is_measured=True,
                may_share=True,
                label="the response",
            )
        )
    return wanted + wanted_keys([each.name for each in wanted], response.visits)


def read_pilot(content: bytes, protocol: Protocol, settings: DesignSettings) -> Pilot:
    """Raises InvalidInput, naming each row, column and cause."""
    response, covariates = protocol.outcome, _covariates(protocol)
    outcome = _response_name(protocol)
    mapping = _with_response_named(settings, protocol)
    wanted = wanted_columns(protocol, settings.other_columns)
    refuse(_setting_mistakes(mapping, covariates, response.name, wanted))
    table = read_mapped(content, wanted, mapping)
    variables: dict[str, Variable] = {c.name: c for c in covariates}
    select_patients(table, variables, [*variables, *settings.other_columns, outcome])
    candidates = [_candidate(table, name, protocol) for name in settings.other_columns]
    variables |= {c.name: c for c in candidates}
    if outcome in table.places:
        _check_apart(table, outcome, variables)
        variables[outcome] = as_variable(response)
    values, patients = read_values(table, variables, outcome, _visits(response))
    responses = values.pop(outcome, [])
    refuse(
        Mistake(f"column {table.title(name)}", "has no values")
        for name, found in values.items()
        if all(value is None for value in found)
    )
    has_responses = any(value is not None for value in responses)
    if has_responses and (other := _stand_in(table, response, outcome, variables)):
        table.notes.append(
            f"The pilot's responses are those of {other}, not of the primary visit, "
            f"{response.primary_visit}. Power that rests on their spread is too high if the "
            "primary visit's is larger."
        )
    return Pilot(
        rows=patients,
        covariates=covariates,
        candidates=candidates,
        values=values,
        response_column=table.title(outcome) if has_responses else None,
        responses=[None if value is None else response.number(value) for value in responses],
        notes=list(dict.fromkeys(table.notes)),
    )


def _covariates(protocol: Protocol) -> list[Covariate]:
    return [c for c in protocol.covariates if not (protocol.site_is_covariate and c.name == SITE)]


def _visits(response: Response) -> list[str]:
    """With the primary visit last, since the last that a pilot has is used."""
    return sorted(response.visits, key=lambda visit: visit == response.primary_visit)


def _stand_in(table: Table, response: Response, outcome: str, taken: Collection[str]) -> str | None:
    """The visit whose responses were read in place of the primary one's, if the file tells."""
    if not response.primary_visit:
        return None
    if VISIT in table.places and VISIT not in taken:
        found = {fold(table.read(row, VISIT, code_of) or "") for row in table.rows}
        found = set() if RESPONSE in found else found
    else:
        found = set(re.split(r"[\W_]+", fold(table.title(outcome)))[-1:])
    used = next((visit for visit in _visits(response)[::-1] if fold(visit) in found), None)
    return None if used == response.primary_visit else used


def _response_name(protocol: Protocol) -> str:
    """What a mapping calls the response: its own name, unless that is a covariate's."""
    names = protocol.outcome.name, "value", "response.value"
    return next((name for name in names if name not in protocol.by_name), names[-1])


def _with_response_named(settings: DesignSettings, protocol: Protocol) -> DesignSettings:
    """As in an import, the response may be called `value` or `value.VISIT`. The last counts."""
    name = _response_name(protocol)
    others = ["value", *(f"value.{visit}" for visit in _visits(protocol.outcome)), name]
    others = [n for n in others if n not in (*protocol.by_name, *settings.other_columns)]

    def renamed(by_name: dict[str, Any]) -> dict[str, Any]:
        given = [by_name[n] for n in others if n in by_name and protocol.response]
        rest = {n: value for n, value in by_name.items() if n not in others}
        return rest | ({name: given[-1]} if given else {})

    changes = {"columns": renamed(settings.columns), "levels": renamed(settings.levels)}
    return settings.model_copy(update=changes)


def _check_apart(table: Table, outcome: str, others: Collection[str]) -> None:
    """One column can give a baseline and a response only if each row has its visit."""
    is_shared = any(table.places[name] == table.places[outcome] for name in others)
    if is_shared and (VISIT not in table.places or VISIT in others):
        title = table.title(outcome)
        raise invalid("columns", f"duplicate '{title}': it is the response, and a covariate too")


def as_variable(response: Response) -> Response | Categorical:
    """A binary response is read and summarized as a categorical variable is."""
    if response.is_binary:
        return Categorical(name=response.name, type="categorical", levels=response.levels)
    return response


def _setting_mistakes(
    settings: DesignSettings, covariates: list[Covariate], response: str, wanted: list[Wanted]
) -> Iterator[Mistake]:
    for name in settings.columns.keys() - {each.name for each in wanted}:
        yield Mistake("columns", f"'{shorten(name)}' is neither a covariate nor the response")
    yield from repeats("other_columns", settings.other_columns)
    names = [response, *(covariate.name for covariate in covariates)]
    used = set(map(fold, [*names, *(settings.columns.get(name, name) for name in names)]))
    for name in settings.other_columns:
        if fold(name) in used:
            yield Mistake("other_columns", f"'{name}' is in the protocol already")


def _candidate(table: Table, name: str, protocol: Protocol) -> Covariate:
    labels = table.value_labels(table.places[name])
    filled = [row for row in table.rows if not row.is_missing(name)]
    if labels and all(value_label(row.cells[name], labels) for row in filled):
        for row in filled:
            row.cells[name] = value_label(row.cells[name], labels)
    if table.holds_numbers(name):
        return Continuous(name=name, type="continuous")
    texts = (table.text(row, name) for row in filled)
    levels = {fold(text): text for text in reversed(list(texts)) if text}
    if doubt := next(filter(None, map(table.encoding_doubt, levels.values())), None):
        raise invalid(f"column {name}", doubt)
    if levels and set(levels) <= set(map(fold, protocol.arms)):  # An admin may read the study.
        raise invalid(f"column {name}", "holds the trial's arms, which are not a covariate")
    try:
        return Categorical(
            name=name, type="categorical", levels=[levels[k] for k in sorted(levels)]
        )
    except ValidationError:
        allowed = f"numbers, or at most {limits.LEVELS} different short labels"
        raise invalid(f"column {name}", f"must hold {allowed}") from None
