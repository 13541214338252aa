"""A form's mistakes, each shown beside its field and listed at the top."""

import hashlib
from dataclasses import dataclass

from app.protocol.fields import Mistake
from app.web import plain_words


def anchor(name: str) -> str:
    """An HTML id for a field, whatever its name holds."""
    return "f" + hashlib.sha256(name.encode(errors="replace")).hexdigest()[:10]


@dataclass
class Shown:
    field: str
    message: str
    label: str | None = None
    anchor: str | None = None

    def __str__(self) -> str:
        label = self.label or plain_words.field(self.field)
        if label.endswith("?"):
            return f"{label} {self.message[:1].upper()}{self.message[1:]}"
        return f"{label}: {self.message}" if label else self.message


class FormErrors:
    def __init__(self) -> None:
        self.all: list[Shown] = []

    def __bool__(self) -> bool:
        return bool(self.all)

    def add(self, *mistakes: Mistake) -> None:
        self.all += [Shown(each.field, plain_words.message(each.message)) for each in mistakes]

    def claim(self, name: str, label: str, *, is_group: bool = False) -> list[str]:
        """The messages for a field as it is drawn: its own, and those of the items in it.

        A mistake in a coin or a target as a whole belongs to the choice of its type.
        """
        names = (name, name.removesuffix(".type"))
        mine = [
            shown
            for shown in self.all
            if shown.anchor is None
            and (
                shown.field in names
                or (not is_group and shown.field.startswith((f"{name}[", f"{name}.")))
            )
        ]
        for shown in mine:
            shown.label, shown.anchor = label, anchor(name)
            shown.message = shown.message.removesuffix(f": {label}")  # A question is its own label.
        return [shown.message[0].upper() + shown.message[1:] for shown in mine]
