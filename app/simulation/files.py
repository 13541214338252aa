"""Reads study files, and the protocol files that they name."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

from app.engine.fields import InvalidInput, invalid, shorten
from app.simulation import limits
from app.simulation.study import Study, parse_study


def load_study(path: str | Path, **changes: object) -> Study:
    """The study in a file, with any fields replaced by `changes`, such as `seed=2`.

    Its `protocol` may be a path, relative to that file. Raises InvalidInput.
    """
    document = read_document(Path(path)) | changes
    if isinstance(named := document.get("protocol"), str):
        try:
            document["protocol"] = read_document(Path(path).parent / named)
        except InvalidInput as error:
            raise invalid("protocol", str(error)) from None
    return parse_study(document)


def read_document(path: Path) -> dict[str, Any]:
    """The JSON object in a file of UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        with path.open("rb") as file:
            content = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = error.strerror if isinstance(error, OSError) else "not a file name"
        raise invalid("", f"{str(path)!r} cannot be read: {reason}") from None
    try:
        return _parse(content)
    except InvalidInput as error:
        raise invalid("", f"{str(path)!r} {error}") from None


def _parse(content: bytes) -> dict[str, Any]:
    if len(content) > limits.FILE_BYTES:
        raise invalid("", f"is larger than the limit of {limits.FILE_BYTES:,} bytes")
    try:
        document = json.loads(content, object_pairs_hook=_members)
    except InvalidInput:
        raise
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise invalid("", f"is not valid JSON at {place}: {error.msg}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise invalid("", f"is not Unicode text at line {line}; save it as UTF-8") from None
    except (RecursionError, ValueError):
        raise invalid("", "is nested too deeply, or has a number with too many digits") from None
    if not isinstance(document, dict):
        raise invalid("", "must hold one JSON object")
    return document


def _members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise invalid("", f"gives '{shorten(key)}' twice in one object")
    return members
