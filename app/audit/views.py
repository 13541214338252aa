"""Events as replies show them: whole, or with all that points to an arm left out."""

from collections.abc import Sequence
from typing import Any, Self

from pydantic import BaseModel, Field

from app.audit.events import UNDRAWN, Actor, Event
from app.audit.masking import mask_arms

# What a blinded reader may see of an event's data. A new field is hidden until it is listed here.
_HARMLESS = frozenset(
    {
        *("design_study", "recruitment_plan", "renamed_sites"),
        *("investigators", "no_investigator", "approvers", "request"),
        *("project_id", "settings", "new_token", "record", "kind", "field", "action"),
        *("eligibility", "unmet", "outside_range", "to_site", "at_site", "webhook_id", "host"),
        *("kit", "replaces", "shipment", "count"),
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
    reason: str | None = Field(description="For a blinded reader, masked or withheld.")
    data: dict[str, Any]
    recovered: bool = Field(
        default=False,
        description="Present on a manual allocation that was entered again after a restore.",
        exclude_if=lambda value: not value,
    )

    @classmethod
    def blinded(cls, event: Event, reason: str | None, *, recovered: bool = False) -> Self:
        """`reason` is what this reader may see of the event's own."""
        content = event.content
        data = {name: value for name, value in content["data"].items() if name in _HARMLESS}
        # The other bases hint at the arm: a regularized patient went to the smallest.
        if content["data"].get("basis") in UNDRAWN:
            data["basis"] = content["data"]["basis"]
        shown = {"data": data, "reason": reason, "hash": event.hash, "body": None}
        return cls.model_validate({**content, **shown, "recovered": recovered})


class EventView(Happening):
    number: int
    engine: str
    previous: str
    hash: str
    body: str | None = Field(description="The text whose SHA-256 is `hash`; null if blinded.")

    @classmethod
    def whole(cls, event: Event, *, recovered: bool = False) -> Self:
        return cls(**event.content, hash=event.hash, body=event.body, recovered=recovered)

    @classmethod
    def masked(cls, event: Event, arms: Sequence[str]) -> Self:
        """Whole, unless its reason names one of the arms."""
        view = cls.whole(event)
        reason = view.reason and mask_arms(view.reason, arms)
        changes = {} if reason == view.reason else {"reason": reason, "body": None}
        return view.model_copy(update=changes)
