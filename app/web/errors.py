"""Refusals on a page: a form's mistakes, beside their fields and at the top, or a whole page."""

import hashlib
import re
from dataclasses import dataclass

from app.http import problems
from app.protocol.fields import Mistake
from app.protocol.messages import on_page
from app.web import protocol_form

# The user's own name follows each of these.
_NAMED = {
    "covariates.": "",
    "eligibility.": "Question ",
    "counts.": "Kits of ",
    "add_levels.": "Levels to add to ",
}
_FIELDS = {
    "allocated_at": "time",
    "request_id": "this form",
    "per_arm": "numbers of kits",
    "body": "form",
}
HEADINGS = {
    400: "This did not work",
    401: "You need to sign in",
    403: "You cannot do this",
    404: "Not found",
    405: "This page cannot be opened that way",
    409: "This cannot be done now",
    410: "This link no longer works",
    413: "This is too large",
    422: "This address cannot be used",
    429: "Too many attempts",
    503: "The service is busy",
}


def anchor(name: str) -> str:
    """An HTML id for a field, whatever its name holds."""
    return "f" + hashlib.sha256(name.encode(errors="replace")).hexdigest()[:10]


@dataclass
class ShownMistake:
    field: str
    message: str
    label: str | None = None
    anchor: str | None = None

    def __str__(self) -> str:
        label = self.label or field_name(self.field)
        if label.endswith("?"):
            return f"{label} {self.message[:1].upper()}{self.message[1:]}"
        return f"{label}: {self.message}" if label else self.message


class FormErrors(list[ShownMistake]):
    def add(self, *mistakes: Mistake) -> None:
        self.extend(ShownMistake(each.field, on_page(each.message)) for each in mistakes)

    def claim(self, name: str, label: str, *, is_group: bool = False) -> list[str]:
        """The messages for a field as it is drawn: its own, and those of the items in it.

        A mistake in a coin or a target as a whole belongs to the choice of its type.
        """
        names = (name, name.removesuffix(".type"))
        mine = [
            shown
            for shown in self
            if shown.anchor is None
            and (
                shown.field in names
                or (not is_group and shown.field.startswith((f"{name}[", f"{name}.")))
            )
        ]
        for shown in mine:
            shown.label, shown.anchor = label, anchor(name)
        return [shown.message[0].upper() + shown.message[1:] for shown in mine]


def field_name(path: str) -> str:
    """For a mistake whose field is not on the page: `kits[0].batch` is `Kit 1, batch`."""
    for prefix, plain in _NAMED.items():
        if path.startswith(prefix):
            return plain + path.removeprefix(prefix)
    if label := protocol_form.label(path):
        return label
    if not re.fullmatch(r"[a-z_]+(\[\d+\]|\.[a-z_]+)*", path):
        return path  # A place in a file, such as a row and a column
    words = []
    for name, index in re.findall(r"([a-z_]+)(?:\[(\d+)\])?", path):
        plain = _FIELDS.get(name, name.replace("_", " "))
        words.append(f"{plain.removesuffix('s')} {int(index) + 1}" if index else plain)
    return ", ".join(words).capitalize()


def explanation(problem: problems.Problem) -> str:
    """Of a refusal that takes the whole page."""
    if isinstance(problem, problems.MethodNotAllowed):
        return "Go back, and use the page's own links and buttons."
    if isinstance(problem, problems.Invalid):
        return "Part of it is not valid, perhaps because the link was cut short or mistyped."
    if problem.has_own_detail:
        return on_page(problem.detail)
    return "; ".join(
        str(ShownMistake(each.field, on_page(each.message))) for each in problem.mistakes
    )
