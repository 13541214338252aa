"""A protocol as a flat form, and back.

Each field is named by its path in the protocol, as in `covariates[0].min`, so that the protocol's
own error messages land beside it. Nothing is validated here: text that is not a number is passed
on as text, for the protocol to refuse.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from app.formats.numbers import shown

Form = Mapping[str, str]


class Codec(NamedTuple):
    read: Callable[[str], Any]
    write: Callable[[Any], str]


def _number(text: str) -> Any:
    try:
        return int(text) if re.fullmatch(r"[+-]?[0-9]{1,18}", text) else float(text)
    except ValueError:
        return text


def _digits(value: Any) -> str:
    return repr(value).removesuffix(".0") if isinstance(value, float) else shown(value)


def _numbers(text: str) -> list[Any]:
    # A comma separates only before a space, so that "2,5" is refused and not read as two numbers.
    return [_number(part) for part in re.split(r"[,;]?\s+|\s*[:;]\s*", text.strip()) if part]


def _lines(text: str) -> list[str]:
    return [line.strip() for line in text.splitlines() if line.strip()]


def _weights(text: str) -> dict[str, Any]:
    parts = [line.rpartition("=") for line in _lines(text)]
    return {name.strip() or value: _number(value.strip()) for name, _, value in parts}


TEXT = Codec(str, str)
FLAG = Codec(bool, lambda value: "on" if value else "")
YES_NO = Codec(lambda text: text != "no", lambda value: "" if value else "no")
NUMBER = Codec(_number, _digits)
NUMBERS = Codec(_numbers, lambda values: ", ".join(map(_digits, values)))
LINES = Codec(_lines, lambda values: "\n".join(map(str, values)))
STRATA = Codec(lambda text: [] if text == "-" else _lines(text), lambda v: LINES.write(v) or "-")
MATRIX = Codec(
    lambda text: list(map(_numbers, _lines(text))), lambda rows: "\n".join(map(NUMBERS.write, rows))
)
TERMS = Codec(
    lambda text: [re.split(r"\s*[*×]\s*", line) for line in _lines(text)],
    lambda terms: "\n".join(" * ".join(term) for term in terms),
)
WEIGHTS = Codec(
    _weights, lambda weights: "\n".join(f"{n} = {_digits(w)}" for n, w in weights.items())
)


class Choice(dict[str, dict[str, Any]]):
    """An object whose `type` says which other fields it has."""


class Rows(NamedTuple):
    shape: dict[str, Any]
    has_spares: bool = False  # The form offers blank rows, which do not count.


RULE = {
    "coin": Choice(
        random={},
        atkinson={"power": NUMBER},
        deterministic={},
        bayes={"gamma": NUMBER},
        efron={"p": NUMBER},
        minimization={"chance": NUMBER, "p": NUMBER, "weights": WEIGHTS},
        doubly_adaptive={"nu": NUMBER},
        stratified_random={"strata": STRATA},
        blocks={"sizes": NUMBERS, "strata": STRATA},
        big_stick={"limit": NUMBER, "strata": STRATA},
    ),
    "target": Choice(
        fixed={"ratio": NUMBERS, "keep_ratio": FLAG},
        ranked={"proportions": NUMBERS, "tolerance": NUMBER, "floor": NUMBER},
        link={"scale": NUMBER, "floor": NUMBER},
        rsihr={"floor": NUMBER},
    ),
    "run_in": NUMBER,
    "regularize": TEXT,
    "information": TEXT,
    "cohort_size": NUMBER,
    "period_centre": TEXT,
}
SITE = {"id": TEXT, "name": TEXT, "time_zone": TEXT, "capacity": NUMBER, "rule": RULE}
# These can be amended.
CONDUCT = {
    "capacity": NUMBER,
    "eligibility": Rows({"id": TEXT, "text": TEXT, "expect": YES_NO}, has_spares=True),
    "patient_ids": {"unique": TEXT, "format": TEXT},
    "low_stock": NUMBER,
}
_RANGE = {"name": TEXT, "min": NUMBER, "max": NUMBER}
PROTOCOL = {
    "id": TEXT,
    "title": TEXT,
    "arms": LINES,
    "control": TEXT,
    "covariates": Rows(
        Choice(
            continuous={**_RANGE, "cuts": NUMBERS, "centre": NUMBER},
            categorical={"name": TEXT, "levels": LINES},
        )
    ),
    "terms": TERMS,
    "response": Choice(
        continuous={
            **_RANGE,
            "better": TEXT,
            "visits": LINES,
            "correlation": Choice(ar1={"rho": NUMBER}, matrix={"matrix": MATRIX}),
            "transform": Choice(log={"shift": NUMBER}, box_cox={"lambda": NUMBER, "shift": NUMBER}),
        },
        binary={"name": TEXT, "levels": LINES, "better": TEXT},
    ),
    "rule": RULE,
    "sites": Rows(SITE),
    "history": TEXT,
    "blinding": TEXT,
    "kits": FLAG,
    **CONDUCT,
    "rehearsal": FLAG,
    "acknowledge_predictable": FLAG,
}


def read(form: Form, shape: Any, path: str = "") -> Any:
    """The document under `path`; None where nothing was filled in."""
    if isinstance(shape, Codec):
        text = form.get(path, "").strip()
        return shape.read(text) if text else None
    if isinstance(shape, Rows):
        found = [read(form, shape.shape, f"{path}[{i}]") or {} for i in rows(form, path)]
        return [row for row in found if row.keys() - {"expect"}] if shape.has_spares else found
    if isinstance(shape, Choice):
        kind = form.get(f"{path}.type", "continuous" if path == "response" else "")
        if kind == "minimization" and form.get(f"{path}.chance", "").strip():
            form = {**form, f"{path}.p": ""}  # It is hidden, and belongs to another coin.
        return {"type": kind, **(read(form, shape.get(kind, {}), path) or {})} if kind else None
    if shape is RULE and not form.get(f"{path}.coin.type"):
        return None  # A site that follows the trial's rule.
    parts = {name: read(form, part, f"{path}.{name}".lstrip(".")) for name, part in shape.items()}
    if shape is RULE and len(set(map(str, (parts["target"] or {}).get("ratio", [])))) < 2:
        (parts["target"] or {}).pop("keep_ratio", None)  # An equal ratio needs no keeping.
    return {name: value for name, value in parts.items() if value is not None} or None


def write(document: Any, shape: Any, path: str = "") -> Iterator[tuple[str, str]]:
    """The fields of a valid document."""
    if isinstance(shape, Codec):
        yield path, shape.write(document)
    elif isinstance(shape, Rows):
        for i, row in enumerate(document):
            yield from write(row, shape.shape, f"{path}[{i}]")
    else:
        parts = shape
        if isinstance(shape, Choice):  # A response leaves its type out if that is the usual one.
            document = {"type": next(iter(shape)), **document}
            parts = {"type": TEXT, **shape[document["type"]]}
        for name, part in parts.items():
            if document.get(name) is not None:
                yield from write(document[name], part, f"{path}.{name}".lstrip("."))


def rows(form: Form, path: str) -> list[int]:
    pattern = re.compile(rf"{re.escape(path)}\[([0-9]{{1,4}})\]")
    return sorted({int(found[1]) for name in form if (found := pattern.match(name))})


def rows_with_spares(form: Form, path: str) -> range:
    """Those that have been filled in, and two more."""
    filled = rows({name: value for name, value in form.items() if value.strip()}, path)
    return range(max(filled, default=-1) + 3)


def without_row(form: Form, row: str) -> dict[str, str]:
    """The form with a row such as `sites[1]` taken out, and those after it moved up."""
    path = row.partition("[")[0]
    kept = [f"{path}[{i}]" for i in rows(form, path) if f"{path}[{i}]" != row]
    places = {old: f"{path}[{i}]" for i, old in enumerate(kept)}
    parts = [(*name.partition("."), value) for name, value in form.items()]
    return {
        places.get(head, head) + dot + rest: value
        for head, dot, rest, value in parts
        if head != row
    }
