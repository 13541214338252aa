"""Reads study files, and the protocol and pilot files that they name."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import PrivateAttr

from app.formats.documents import parse_document
from app.formats.tables.mapped import check_mapping, read_mapped
from app.formats.tables.mapping import TableMapping
from app.protocol.fields import InvalidInput, Mistake, invalid, parse, shorten
from app.protocol.protocol import Protocol
from app.protocol.variables import Covariate
from app.simulation import limits
from app.simulation.pilots import read_values, select_patients, wanted_keys, wanted_variable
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
    stated = pilot.get("marginals")
    read = {c.name: c for c in covariates if not (isinstance(stated, dict) and c.name in stated)}
    wanted = [*map(wanted_variable, read.values()), *wanted_keys(read)]
    try:
        fields = {name: pilot.pop(name) for name in TableMapping.model_fields if name in pilot}
        mapping = parse(TableMapping, fields)
        for name in mapping.columns.keys() - {each.name for each in wanted}:
            raise invalid("columns", f"'{shorten(name)}' is not a covariate")
        check_mapping(wanted, mapping)
    except InvalidInput as error:
        placed = (Mistake(f"population.{m.field}", m.message) for m in error.mistakes)
        raise InvalidInput(*placed) from None
    try:
        table = read_mapped(read_file(folder / pilot.pop("file")), wanted, mapping)
        select_patients(table, read, read)
        return pilot | {"values": read_values(table, read)[0]}, table.notes
    except InvalidInput as error:
        raise InvalidInput(*(Mistake("population.file", str(m)) for m in error.mistakes)) from None
