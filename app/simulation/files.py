"""Reads study files, and the protocol and pilot files that they name."""

from pathlib import Path
from typing import Any

from app.formats.documents import parse_document
from app.protocol.fields import InvalidInput, invalid
from app.simulation import limits
from app.simulation.study import Study, parse_study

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
