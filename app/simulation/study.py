"""A study: a design, who joins, how they respond, the rules to compare and how many trials.

It is read from a dictionary, or from a file that may name a protocol and a pilot.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, StrictFloat, ValidationError, model_validator

from app.formats.documents import parse_document
from app.protocol import limits as protocol_limits
from app.protocol.design import Design, Term
from app.protocol.fields import (
    Document,
    InvalidInput,
    Label,
    Mistake,
    Text,
    describe,
    invalid,
    join_path,
    parse,
    refuse,
    repeats,
)
from app.protocol.protocol import SITE, Protocol
from app.protocol.rules import Rule
from app.protocol.variables import UNMEASURED, Covariate, Response
from app.simulation import limits
from app.simulation.populations import NormalPopulation, Population
from app.simulation.truth import Truth

# A study: a design, who joins, how they respond, the rules to compare and how many trials.


Probability = Annotated[StrictFloat, Field(gt=0, lt=1)]


class AnalysisModel(Document):
    """The model by which loss and the t statistics are computed."""

    covariates: list[Label] | None = Field(
        default=None,
        max_length=protocol_limits.COVARIATES,
        description="Names, from `covariates` and `other_covariates`; default the design's.",
    )
    terms: list[Term] | None = Field(
        default=None,
        max_length=protocol_limits.COLUMNS,
        description="Default the design's terms in these covariates.",
    )
    alpha: Probability = Field(default=0.05, description="The level of each two-sided t test.")


class _Design(Design):
    def _is_the_site(self, name: str) -> bool:
        return name == SITE  # A pooled protocol may have one site.


class Study(_Design):
    """`protocol` may stand in for the arms, covariates, terms and response, and for the rules."""

    title: Text | None = None
    response: Response = UNMEASURED
    other_covariates: list[Covariate] = Field(
        default=[],
        max_length=protocol_limits.COVARIATES,
        description="Patients have these too, but no rule sees them.",
    )
    population: Population = NormalPopulation(type="normal")
    truth: Truth | None = None
    analysis: AnalysisModel = AnalysisModel()
    rules: dict[Label, Rule] = Field(min_length=1, max_length=limits.RULES)
    patients: limits.PatientCount
    checkpoints: list[limits.PatientCount] = Field(
        default=[],
        max_length=limits.CHECKPOINTS,
        description="The values of n to report; default `patients` alone.",
    )
    quantiles: list[Probability] = Field(
        default=[0.05, 0.5, 0.95], max_length=limits.QUANTILES, description="Of the loss."
    )
    replicates: limits.Replicates = 10_000
    seed: limits.Seed = 1

    @model_validator(mode="before")
    @classmethod
    def _expand_protocol(cls, data: Any) -> Any:
        if not isinstance(data, Mapping) or "protocol" not in data:
            return data
        rest = {name: value for name, value in data.items() if name != "protocol"}
        refuse(
            Mistake(name, "must be left out: the protocol gives it")
            for name in Design.model_fields
            if name in rest
        )
        if isinstance(data["protocol"], str):
            raise invalid("protocol", "must be an object: only a study file may give a path")
        try:
            protocol = Protocol.model_validate(data["protocol"])
        except ValidationError as error:
            mistakes = _under("protocol", describe(error.errors(), data["protocol"]))
            raise InvalidInput(*mistakes) from None
        rules = {"protocol": protocol.rule}
        for site in protocol.sites:
            if site.rule and site.rule not in rules.values():
                rules[f"site {site.id}"] = site.rule
        design = design_of(protocol)
        return {**design, "title": protocol.title, "rules": rules, **rest}

    @model_validator(mode="before")
    @classmethod
    def _check_rule_names(cls, data: Any) -> Any:
        # Names are trimmed, so two that differ in spacing would otherwise merge unnoticed.
        if isinstance(data, Mapping) and isinstance(data.get("rules"), Mapping):
            refuse(repeats("rules", (str(name)[:100] for name in data["rules"])))
        return data

    @model_validator(mode="after")
    def _check_study(self) -> Self:
        mistakes = [
            Mistake(f"checkpoints[{i}]", f"must be at most the study's {self.patients} patients")
            for i, n in enumerate(self.checkpoints)
            if n > self.patients
        ]
        for name, rule in self.rules.items():
            mistakes += self.rule_mistakes(f"rules.{name}", rule)
        if self.truth and self.outcome.is_time_to_event:
            mistakes.append(
                Mistake("truth", "must be left out for a time to event; use a design study")
            )
        refuse([*mistakes, *self._world_mistakes()])
        return self

    @property
    def sizes(self) -> list[int]:
        """The values of n to report, in order."""
        return sorted(set(self.checkpoints)) or [self.patients]

    @property
    def world(self) -> Design:
        """The design with every covariate that patients have. The rules' own come first."""
        return self._design([*self.covariates, *self.other_covariates], [])

    @property
    def analysed(self) -> Design:
        """The design that the analysis fits."""
        names, terms = self.analysis.covariates, self.analysis.terms
        if names is None:
            names = list(self.by_name)
        if terms is None:
            terms = [term for term in self.terms if set(term) <= set(names)]
        return self._design([c for c in self.world.covariates if c.name in names], terms)

    def notes(self) -> list[str]:
        """What was assumed that the author may not expect."""
        found = list(self.population.notes(self.world.covariates))
        if self.truth is None and any(rule.is_adaptive for rule in self.rules.values()):
            spread = "risks of a half" if self.response.is_binary else "errors of sd 1"
            found.append(
                "The study states no truth, so adaptive rules ran with equally good arms, "
                f"{spread} and no delay."
            )
        if self.truth and (self.response.adjust_for is not None or self.response.primary_visit):
            found.append(
                "These t tests follow the study's `analysis`, and not the response's adjust_for or "
                "primary_visit. A design study gives the power of the protocol's own analysis."
            )
        return found

    def _design(self, covariates: list[Covariate], terms: list[list[str]]) -> Design:
        kept = {"arms": self.arms, "response": self.response, "control": self.control}
        return _Design(covariates=covariates, terms=terms, **kept)

    def _world_mistakes(self) -> Iterator[Mistake]:
        try:
            world = self.world
        except ValidationError as error:
            for mistake in describe(error.errors(), {}):
                yield Mistake("other_covariates", mistake.message)
            return
        yield from _under("population", self.population.mistakes(world.covariates, self.patients))
        if self.truth:
            yield from _under("truth", self.truth.mistakes(world))
        for name in self.analysis.covariates or []:
            if name not in world.by_name:
                yield Mistake("analysis.covariates", f"'{name}' is not a covariate")
        try:
            _ = self.analysed
        except ValidationError as error:
            yield from _under("analysis", describe(error.errors(), {}))


def design_of(protocol: Protocol) -> dict[str, Any]:
    """The fields that a study takes from a protocol, for the arms that are still open."""
    control = protocol.control if protocol.control in protocol.open_arms else None
    fields = {name: getattr(protocol, name) for name in Design.model_fields}
    return fields | {"arms": protocol.open_arms, "response": protocol.outcome, "control": control}


def parse_study(document: object) -> Study:
    """The study that a dictionary describes. Raises InvalidInput, naming each wrong field."""
    return parse(Study, document)


def _under(field: str, mistakes: Iterator[Mistake] | list[Mistake]) -> list[Mistake]:
    return [Mistake(join_path(field, mistake.field), mistake.message) for mistake in mistakes]


# Reads study files, and the protocol and pilot files that they name.


_IS_YAML = {".json": False, ".yaml": True, ".yml": True}


def load_study(path: str | Path, *, encoding: str | None = None, **changes: object) -> Study:
    """The study in a file, with any fields replaced by `changes`, such as `seed=2`.

    Its `protocol`, and its pilot's `file`, may be paths relative to it. `encoding` replaces the
    pilot's. Raises InvalidInput.

    >>> load_study("examples/parkinson-study.json", seed=2).seed
    2
    """
    document, folder = read_document(Path(path)) | changes, Path(path).parent
    if isinstance(named := document.get("protocol"), str):
        try:
            document["protocol"] = read_document(folder / named)
        except InvalidInput as error:
            raise invalid("protocol", str(error)) from None
    population = document.get("population")
    if isinstance(population, dict) and isinstance(population.get("file"), str):
        from app.simulation.pilots import with_pilot  # The readers of tables are slow to load.

        pilot = population | ({"encoding": encoding} if encoding else {})
        return with_pilot(document, pilot, lambda name: read_file(folder / name))
    if encoding:
        raise invalid("encoding", "is for a pilot's file, and the study names none")
    return parse_study(document)


def read_document(path: Path) -> dict[str, Any]:
    """The object in a JSON or YAML file."""
    content = read_file(path)
    try:
        return parse_document(content, is_yaml=_IS_YAML.get(path.suffix.lower()))
    except InvalidInput as error:
        raise invalid("", f"{str(path)!r} {error}") from None


def read_file(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = error.strerror if isinstance(error, OSError) else "not a file name"
        raise invalid("", f"{str(path)!r} cannot be read: {reason}") from None
    if len(content) > limits.FILE_BYTES:
        raise invalid("", f"{str(path)!r} is larger than the limit of {limits.FILE_BYTES:,} bytes")
    return content
