"""Reads study files, and the protocol and pilot files that they name."""

from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from app.engine.fields import InvalidInput, Label, Mistake, describe, invalid
from app.engine.protocol import Protocol
from app.formats.documents import parse_document
from app.formats.tables import read_table
from app.simulation import limits
from app.simulation.pilots import read_values
from app.simulation.study import Study, parse_study

_IS_YAML = {".json": False, ".yaml": True, ".yml": True}


def load_study(path: str | Path, **changes: object) -> Study:
    """The study in a file, with any fields replaced by `changes`, such as `seed=2`.

    Its `protocol`, and its pilot's `file`, may be paths relative to it. Raises InvalidInput.
    """
    document, folder = read_document(Path(path)) | changes, Path(path).parent
    if isinstance(named := document.get("protocol"), str):
        try:
            document["protocol"] = read_document(folder / named)
        except InvalidInput as error:
            raise invalid("protocol", str(error)) from None
    population = document.get("population")
    if isinstance(population, dict) and isinstance(population.get("file"), str):
        document["population"] = _with_pilot(document, dict(population), folder)
    return parse_study(document)


def load_protocol(path: Path) -> Protocol:
    document = read_document(path)
    try:
        return Protocol.model_validate(document)
    except ValidationError as error:
        raise InvalidInput(*describe(error.errors(), document)) from None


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


def _with_pilot(document: dict[str, Any], pilot: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The population with its file's values in place of the file's name."""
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
        table = read_table(read_file(folder / pilot.pop("file")), list(columns.values()))
        return pilot | {"values": read_values(table, read, columns)}
    except InvalidInput as error:
        raise InvalidInput(*(Mistake("population.file", str(m)) for m in error.mistakes)) from None
