"""Events as replies show them: whole, or with all that points to an arm left out."""

from collections.abc import Sequence
from typing import Any, Self

from pydantic import BaseModel, Field

from app.audit.concealment import mask_arms
from app.events.event import TYPES, Actor, StoredEvent, read_event
from app.events.recovery import RECOVERED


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
    def blinded(cls, stored: StoredEvent, reason: str | None, *, recovered: bool = False) -> Self:
        """`reason` is what this reader may see of the event's own."""
        content = stored.content
        data = read_event(content, stored.hash).blinded_data()
        shown = {"data": data, "reason": reason, "hash": stored.hash, "body": None}
        return cls.model_validate({**content, **shown, "recovered": recovered})

    def in_words(self) -> str:
        return TYPES[self.type].in_words(self.data, RECOVERED if self.recovered else "")


class EventView(Happening):
    number: int
    engine: str
    previous: str
    hash: str
    body: str | None = Field(description="The text whose SHA-256 is `hash`; null if blinded.")

    @classmethod
    def whole(cls, event: StoredEvent, *, recovered: bool = False) -> Self:
        return cls(**event.content, hash=event.hash, body=event.body, recovered=recovered)

    @classmethod
    def masked(cls, event: StoredEvent, arms: Sequence[str]) -> Self:
        """Whole, unless its reason names one of the arms."""
        view = cls.whole(event)
        reason = view.reason and mask_arms(view.reason, arms)
        changes = {} if reason == view.reason else {"reason": reason, "body": None}
        return view.model_copy(update=changes)
