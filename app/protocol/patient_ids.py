"""What a patient's id must look like, where it must be unique, and when two are alike."""

import re
from typing import Literal

from pydantic import Field

from app.protocol.fields import Document, Label, fold

_CLASSES = {"A": r"[^\W\d_]", "9": "[0-9]", "*": r"[^\W_]"}


class PatientIds(Document):
    unique: Literal["site", "trial"] = Field(
        default="site", description="Where no two patients may share an id."
    )
    format: Label | None = Field(
        default=None,
        description="`A` is a letter, `9` a digit and `*` either. Any other character, or one "
        "after a backslash, stands for itself.",
        examples=["AAA-999"],
    )

    def misfit(self, patient_id: str) -> str | None:
        """Why the id does not have the format."""
        if self.format is None:
            return None
        pattern = "".join(
            _CLASSES.get(part) or re.escape(fold(part[-1]) or " ")
            for part in re.findall(r"\\.|.", self.format)
        )
        if re.fullmatch(pattern, fold(patient_id)):
            return None
        return f"must have the form {self.format}, where A is a letter and 9 a digit"


def are_alike(one: str, other: str) -> bool:
    """Whether two ids differ only in case, punctuation and leading zeros."""
    first, second = (re.findall(r"[0-9]+|[^\W\d_]+", fold(each)) for each in (one, other))
    unpadded = ([part.lstrip("0") for part in parts] for parts in (first, second))
    return bool(first) and ("".join(first) == "".join(second) or next(unpadded) == next(unpadded))
