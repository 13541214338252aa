"""A document as a flat form, and back.

A shape is a codec, a dictionary of shapes, or a list that holds the shape of its rows. Nothing is
validated here: text that is not a number is passed on as text, for the document's model to refuse.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib.resources import files
from typing import Any, NamedTuple

from app.formats import numbers
from app.formats.documents import parse_document
from app.trials.lifecycle.schemas import Amendment

Form = Mapping[str, str]
Row = dict[str, str]


class Codec(NamedTuple):
    read: Callable[[str], Any]
    write: Callable[[Any], str]


def _number(text: str) -> Any:
    try:
        return int(text) if re.fullmatch(r"[+-]?[0-9]{1,18}", text) else float(text)
    except ValueError:
        return text


def _digits(value: Any) -> str:
    return repr(value).removesuffix(".0") if isinstance(value, float) else numbers.shown(value)


def _numbers(text: str) -> list[Any]:
    # A comma separates only before a space, so that "2,5" is refused and not read as two numbers.
    return [_number(part) for part in re.split(r"[,;]?\s+|\s*[:;]\s*", text.strip()) if part]


def _lines(text: str) -> list[str]:
    return [line.strip() for line in text.splitlines() if line.strip()]


def _weights(text: str) -> dict[str, Any]:
    parts = [line.rpartition("=") for line in _lines(text)]
    return {name.strip() or value: _number(value.strip()) for name, _, value in parts}


# A browser drops the line breaks of a one-line box, and changes those of a larger one.
TEXT = Codec(str, lambda value: " ".join(str(value).splitlines()))
PARAGRAPH = Codec(lambda text: "\n".join(text.splitlines()), str)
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
KITS = Codec(
    lambda text: _weights(text) if "=" in text else _number(text),
    lambda kits: WEIGHTS.write(kits) if isinstance(kits, dict) else _digits(kits),
)


def read(form: Form, shape: Any, path: str = "") -> Any:
    """The document under `path`; None where nothing was filled in."""
    if isinstance(shape, Codec):
        text = form.get(path, "").strip()
        return shape.read(text) if text else None
    if isinstance(shape, list):
        return [read(form, shape[0], f"{path}[{i}]") or {} for i in row_numbers(form, path)]
    parts = {name: read(form, part, f"{path}.{name}".lstrip(".")) for name, part in shape.items()}
    return {name: value for name, value in parts.items() if value is not None} or None


def write(document: Any, shape: Any, path: str = "") -> Iterator[tuple[str, str]]:
    """The fields of a valid document."""
    if isinstance(shape, Codec):
        yield path, shape.write(document)
    elif isinstance(shape, list):
        for i, row in enumerate(document):
            yield from write(row, shape[0], f"{path}[{i}]")
    else:
        for name, part in shape.items():
            if document.get(name) is not None:
                yield from write(document[name], part, f"{path}.{name}".lstrip("."))


def rows(form: Form, path: str, ignoring: Collection[str] = ()) -> list[Row]:
    """Those of `path[0]`, `path[1]` and so on in which something was typed."""
    found: dict[int, Row] = {}
    for name, text in form.items():
        if match := re.fullmatch(rf"{path}\[([0-9]{{1,4}})\]\.([\w.]+)", name):
            found.setdefault(int(match[1]), {})[match[2]] = text.strip()
    return [
        row
        for _, row in sorted(found.items())
        if any(text for name, text in row.items() if name not in ignoring)
    ]


def with_rows(form: Form, path: str, new: Iterable[Row]) -> dict[str, str]:
    others = {name: text for name, text in form.items() if not name.startswith(f"{path}[")}
    return others | {
        f"{path}[{i}].{name}": text for i, row in enumerate(new) for name, text in row.items()
    }


def row_numbers(form: Form, path: str) -> list[int]:
    """Of blank rows too."""
    pattern = re.compile(rf"{re.escape(path)}\[([0-9]{{1,4}})\]")
    return sorted({int(found[1]) for name in form if (found := pattern.match(name))})


# The protocol's fields as fields.yaml describes them, and a document as a form of those, and back.
# A form's boxes are named by their paths, as in `covariates[0].min`, so that the protocol's own
# mistakes land beside them.


Doc = dict[str, Any]  # A protocol as it is stored, though it may not be valid yet

# For each kind of field, how its text is read and written, and the control that holds it.
_KINDS: dict[str, tuple[Codec, str]] = {
    "text": (TEXT, "input"),
    "number": (NUMBER, "input"),
    "count": (NUMBER, "input"),
    "numbers": (NUMBERS, "input"),
    "paragraph": (PARAGRAPH, "area"),
    "lines": (LINES, "area"),
    "strata": (STRATA, "area"),
    "terms": (TERMS, "area"),
    "weights": (WEIGHTS, "area"),
    "kits": (KITS, "area"),
    "matrix": (MATRIX, "area"),
    "tick": (FLAG, "checkbox"),
    "options": (TEXT, "options"),
    "menu": (TEXT, "select"),
    "yes_no": (YES_NO, "select"),
}
_ROW = re.compile(r"\[\d+\]")


@dataclass(frozen=True)
class FormField:
    path: str
    label: str
    help: str = ""
    kind: str = "text"  # One of _KINDS
    choices: dict[str, str | list[str]] = field(default_factory=dict)  # A label, or it and help
    when: Sequence[str] = ()  # Another field's path, and its values for which this one counts
    usual: str = ""  # What it holds until it comes to count
    width: str = ""  # In a row of a list: small or grow
    input: dict[str, str] = field(default_factory=dict)  # Further attributes of an <input>
    by_step: bool = False  # It is no path of the protocol: its step's code reads and writes it

    @property
    def codec(self) -> Codec:
        return _KINDS[self.kind][0]

    @property
    def control(self) -> str:
        return _KINDS[self.kind][1]

    @cached_property
    def part(self) -> str:
        """The protocol's top-level field in which it lies."""
        return re.split(r"[.\[]", self.path)[0]

    @property
    def is_amendable(self) -> bool:
        return self.part in Amendment.model_fields

    @property
    def options(self) -> list[tuple[str, ...]]:
        """Each choice's value, its label and any help."""
        return [(v, w) if isinstance(w, str) else (v, *w) for v, w in self.choices.items()]

    @property
    def untouched(self) -> str:
        """What a browser sends for it if the document has no value and nobody gives one."""
        return next(iter(self.choices)) if self.control == "select" else self.usual


_STEPS = parse_document(files("app.web.setup").joinpath("fields.yaml").read_bytes())
GROUPS = {
    name: [FormField(path, **entry) for path, entry in entries.items()]
    for groups in _STEPS.values()
    for name, entries in groups.items()
}
FIELDS = {each.path: each for group in GROUPS.values() for each in group}


def of_step(step: str) -> list[FormField]:
    return [each for group in _STEPS[step] for each in GROUPS[group]]


def in_row(path: str, row: str) -> str:
    """A box's name: in `sites[1]`, `sites[].id` is `sites[1].id`, and `rule` is `sites[1].rule`."""
    return f"{row}.{path.rpartition('[].')[2]}" if row else path


def label(path: str) -> str | None:
    """What the forms call a field or part, such as `Site 2, time zone`. None if it is not one."""
    found = re.fullmatch(r"(\w+|supply\.schedule)\[(\d+)\](?:\.(.+))?", path)
    if found and f"{found[1]}[]" in FIELDS:
        row = f"{FIELDS[f'{found[1]}[]'].label} {int(found[2]) + 1}"
        if not found[3]:
            return row
        # A new site has a site's fields, and a site's method has the trial's.
        inner = _nearest(f"{found[1].removeprefix('add_')}[].{found[3]}") or _nearest(found[3])
        return f"{row}, {inner.label[0].lower()}{inner.label[1:]}" if inner else row
    return whole.label if (whole := _nearest(path)) else None


def _nearest(path: str) -> FormField | None:
    """An item of a list, or a key of a mapping, goes by the name of the box that holds it."""
    path = _ROW.sub("", path)
    for each in (path, f"{path}.type"):
        if each in FIELDS:
            return FIELDS[each]
    holder = (each for each in ("rule.coin.weights", "add_levels") if path.startswith(f"{each}."))
    return FIELDS.get(next(holder, ""))


def shown(document: Doc, fields: Sequence[FormField]) -> dict[str, str]:
    """The form of a document. Outside the rows of lists, it has a text for every field."""
    form = dict(write(document, _shape(fields)))
    for each in fields:
        if each.path not in form and "[]" not in each.path:
            is_blank = each.control != "select" and _counts(each.path, form)
            form[each.path] = "" if is_blank else each.untouched
    for i, covariate in enumerate(document.get("covariates", [])):
        if f"covariates[{i}].cuts" in form and covariate.get("cuts"):
            form.setdefault(f"covariates[{i}].cut_side", "lower")  # The protocol's own default
    if "rule.target.keep_ratio" in form and _is_equal(document.get("rule", {})):
        form["rule.target.keep_ratio"] = "on"  # Ready for an unequal ratio
    return form


def _filled_in(form: Form, fields: Sequence[FormField]) -> Doc:
    """What was filled in, without the boxes that the form's own choices hide."""
    parts = tuple({each.part for each in fields})
    counted = {n: text for n, text in form.items() if n.startswith(parts) and _counts(n, form)}
    document: Doc = read(counted, _shape(fields)) or {}
    if visits := list(filter(None, document.get("supply", {}).pop("schedule", []))):
        document["supply"]["schedule"] = visits  # Without the blank rows
    for covariate in document.get("covariates", []):
        if not covariate.get("cuts") or covariate.get("cut_side") == "lower":
            covariate.pop("cut_side", None)
    document = {part: value for part, value in document.items() if value != {}}
    rule = document.get("rule", {})
    if "coin" not in rule:
        document.pop("rule", None)  # A site that follows the trial's method
    elif "chance" in rule["coin"]:
        rule["coin"].pop("p", None)
    if _is_equal(rule):
        rule.get("target", {}).pop("keep_ratio", None)
    return document


def update(document: Doc, form: Form, fields: Sequence[FormField]) -> None:
    """A part whose boxes are as they were shown stays exactly as it is."""
    before, after = _filled_in(shown(document, fields), fields), _filled_in(form, fields)
    for part in _shape(fields):
        if part not in after:
            document.pop(part, None)
        elif after[part] != before.get(part):
            document[part] = after[part]


def _counts(name: str, form: Form) -> bool:
    described = FIELDS.get(_ROW.sub("[]", name))
    if described is None or not described.when:
        return True
    path, values = described.when
    other = in_row(path, name.partition(".")[0]) if "[]" in path else path
    return form.get(other, "") in values.split(" ") and _counts(other, form)


def _is_equal(rule: Doc) -> bool:
    return len(set(rule.get("target", {}).get("ratio", []))) < 2


def _shape(fields: Iterable[FormField]) -> dict[str, Any]:
    """As `read` and `write` take it."""
    shape: dict[str, Any] = {}
    for each in (each for each in fields if not each.by_step):
        *parents, name = each.path.split(".")
        node = shape
        for parent in parents:
            is_list = parent.endswith("[]")
            node = node.setdefault(parent[:-2], [{}])[0] if is_list else node.setdefault(parent, {})
        node[name] = each.codec
    return shape
