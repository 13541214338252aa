"""A design study's pilot data: the protocol's covariates, its response and any candidates."""

import hashlib
import json
from collections.abc import Iterator

from pydantic import BaseModel, ValidationError

from app.design.settings import DesignSettings
from app.engine.arrays import Floats
from app.formats.tables import Table, read_table
from app.protocol import limits
from app.protocol.fields import Mistake, fold, invalid, refuse, repeats
from app.protocol.protocol import SITE, Protocol
from app.protocol.variables import Categorical, Continuous, Covariate, Response
from app.simulation.pilots import Values, Variable, read_values, select_patients, value_notes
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


def read_pilot(content: bytes, protocol: Protocol, settings: DesignSettings) -> Pilot:
    """Raises InvalidInput, naming each row, column and cause."""
    response = protocol.outcome
    covariates = [
        c for c in protocol.covariates if not (protocol.site_is_covariate and c.name == SITE)
    ]
    columns = {c.name: settings.columns.get(c.name, c.name) for c in covariates}
    refuse(_setting_mistakes(settings, columns, response.name))
    columns |= {name: name for name in settings.other_columns}
    # A response with visits is looked for as `score_m3` too, from the last visit backwards.
    guesses = [response.name, *(f"{response.name}_{visit}" for visit in response.visits[::-1])]
    named = [settings.columns[response.name]] if response.name in settings.columns else []
    if response.name in columns:  # The name is a covariate's as well, as for a baseline score.
        guesses, named = guesses[1:], []
    if protocol.response is None:
        guesses, named = [], []
    table = read_table(
        content, [*columns.values(), *named], [] if named else guesses, encoding=settings.encoding
    )
    notes = select_patients(table, covariates, columns)
    found = next((c for c in named or guesses if c in table.columns), None)
    candidates = [_candidate(table, name, protocol) for name in settings.other_columns]
    # No covariate can have an empty name.
    outcome: list[Variable] = (
        [as_variable(response).model_copy(update={"name": ""})] if found else []
    )
    values = read_values(table, [*covariates, *candidates, *outcome], {**columns, "": found or ""})
    refuse(
        Mistake(f"column {column}", "has no values")
        for name, column in columns.items()
        if all(value is None for value in values[name])
    )
    notes += value_notes(table, values, {**columns, "": found or ""})
    responses = values.pop("", [])
    return Pilot(
        rows=len(table.rows),
        covariates=covariates,
        candidates=candidates,
        values=values,
        response_column=found if any(value is not None for value in responses) else None,
        responses=[None if value is None else response.number(value) for value in responses],
        notes=notes,
    )


def as_variable(response: Response) -> Response | Categorical:
    """A binary response is read and summarized as a categorical variable is."""
    if response.is_binary:
        return Categorical(name=response.name, type="categorical", levels=response.levels)
    return response


def _setting_mistakes(
    settings: DesignSettings, columns: dict[str, str], response: str
) -> Iterator[Mistake]:
    for name in settings.columns:
        if name not in columns and name != response:
            yield Mistake("columns", f"'{name}' is neither a covariate nor the response")
    outcome = [] if response in columns else [settings.columns.get(response, response)]
    yield from repeats("columns", [*columns.values(), *outcome])
    yield from repeats("other_columns", settings.other_columns)
    used = set(map(fold, [*columns, *columns.values(), *outcome, response]))
    for name in settings.other_columns:
        if fold(name) in used:
            yield Mistake("other_columns", f"'{name}' is in the protocol already")


def _candidate(table: Table, name: str, protocol: Protocol) -> Covariate:
    if table.holds_numbers(name):
        return Continuous(name=name, type="continuous")
    texts = (table.text(row, name) for row in table.rows if not row.is_missing(name))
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
