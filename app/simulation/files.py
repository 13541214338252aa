"""Reads study files, and the protocol and pilot files that they name."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import PrivateAttr, TypeAdapter, ValidationError

from app.formats.documents import parse_document
from app.formats.encodings import Encoding
from app.formats.tables import read_table
from app.protocol.fields import InvalidInput, Label, Mistake, describe, invalid, parse
from app.protocol.protocol import Protocol
from app.protocol.variables import Covariate
from app.simulation import limits
from app.simulation.pilots import read_values, select_patients, value_notes
from app.simulation.populations import PilotPopulation
from app.simulation.study import Study, parse_study

_IS_YAML = {".json": False, ".yaml": True, ".yml": True}


class _NotedPilot(PilotPopulation):
    """A pilot with what was noticed in its file, which its values alone do not show."""

    _file_notes: list[str] = PrivateAttr(default=[])

    def notes(self, covariates: list[Covariate]) -> Iterator[str]:
        yield from self._file_notes
        yield from super().notes(covariates)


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
        named = {"encoding": encoding} if encoding else {}
        document["population"], notes = _with_pilot(document, population | named, folder)
        return _noting(parse_study(document), notes)
    if encoding:
        raise invalid("encoding", "is for a pilot's file, and the study names none")
    return parse_study(document)


def _noting(study: Study, notes: list[str]) -> Study:
    if not notes:
        return study
    population = _NotedPilot(**dict(study.population))
    population._file_notes = notes
    return study.model_copy(update={"population": population})


def load_protocol(path: Path) -> Protocol:
    document = read_document(path)
    return parse(Protocol, document)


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


def _with_pilot(
    document: dict[str, Any], pilot: dict[str, Any], folder: Path
) -> tuple[dict[str, Any], list[str]]:
    """The population with its file's values in place of the file's name, and notes on it."""
    if "values" in pilot:
        raise invalid("population.values", "must be left out: the file gives them")
    covariates = parse_study(document | {"population": {"type": "normal"}}).world.covariates
    try:
        given = TypeAdapter(dict[Label, Label]).validate_python(pilot.pop("columns", {}))
    except ValidationError:
        raise invalid("population.columns", "must give a column's name by covariate") from None
    stated = pilot.get("marginals")
    read = [c for c in covariates if not (isinstance(stated, dict) and c.name in stated)]
    columns = {c.name: given.pop(c.name, c.name) for c in read}
    if given:
        raise invalid("population.columns", f"'{next(iter(given))}' is not a covariate")
    try:
        encoding = TypeAdapter(Encoding | None).validate_python(pilot.pop("encoding", None))
    except ValidationError as error:
        raise invalid("population.encoding", describe(error.errors(), {})[0].message) from None
    try:
        content = read_file(folder / pilot.pop("file"))
        table = read_table(content, list(columns.values()), encoding=encoding)
        notes = select_patients(table, read, columns)
        values = read_values(table, read, columns)
        return pilot | {"values": values}, notes + value_notes(table, values, columns)
    except InvalidInput as error:
        raise InvalidInput(*(Mistake("population.file", str(m)) for m in error.mistakes)) from None
