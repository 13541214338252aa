"""Events as replies show them: whole, or with all that points to an arm left out."""

import re
from collections.abc import Sequence
from typing import Any, Self

from pydantic import BaseModel, Field

from app.audit.events import UNDRAWN, Actor, Event

# What a blinded reader may see of an event's data. A new field is hidden until it is listed here.
_HARMLESS = frozenset(
    {
        "design_study",
        *("protocol", "protocol_version", "seed_hash", "seed_was_given", "before", "after"),
        *("site", "patient_id", "sequence", "covariates", "code", "allocated_at"),
        *(
            "visit",
            "value",
            "what",
            "backup_made_at",
            "token_id",
            "person_id",
            "login",
            "name",
            "role",
            "expires_at",
        ),
    }
)


class Happening(BaseModel):
    """Who did what, when and why."""

    type: str
    at: str = Field(examples=["2026-03-01T09:30:00.000000Z"])
    actor: Actor
    reason: str | None
    data: dict[str, Any]

    @classmethod
    def blinded(cls, event: Event, arms: Sequence[str]) -> Self:
        content = event.content
        data = {name: value for name, value in content["data"].items() if name in _HARMLESS}
        # The other bases hint at the arm: a regularized patient went to the smallest.
        if content["data"].get("basis") in UNDRAWN:
            data["basis"] = content["data"]["basis"]
        reason = content["reason"] and mask_arms(content["reason"], arms)
        shown = {"data": data, "reason": reason, "hash": event.hash, "body": None}
        return cls.model_validate({**content, **shown})


class EventView(Happening):
    number: int
    engine: str
    previous: str
    hash: str
    body: str | None = Field(description="The text whose SHA-256 is `hash`; null if blinded.")

    @classmethod
    def whole(cls, event: Event) -> Self:
        return cls(**event.content, hash=event.hash, body=event.body)


def mask_arms(text: str, arms: Sequence[str]) -> str:
    """Hide the arms' names in what someone typed. Case counts only for a name such as `A`."""
    names = [
        re.escape(arm)
        if len(arm) <= 2
        else "(?i:{})".format(r"[\s_-]*".join(map(re.escape, re.split(r"[\s_-]+", arm))))
        for arm in sorted(arms, key=len, reverse=True)
        if re.search(r"\w", arm.replace("_", ""))
    ]
    return re.sub(rf"(?<!\w)(?:{'|'.join(names)})(?!\w)", "[arm]", text) if names else text
