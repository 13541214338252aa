"""Events as replies show them."""

from typing import Any, Self

from pydantic import BaseModel, Field

from app.audit.events import Actor, Event


class EventView(BaseModel):
    number: int
    type: str
    at: str = Field(examples=["2026-03-01T09:30:00.000000Z"])
    actor: Actor
    reason: str | None
    engine: str
    data: dict[str, Any]
    previous: str
    hash: str
    body: str = Field(description="The exact text whose SHA-256 is `hash`.")

    @classmethod
    def of(cls, event: Event) -> Self:
        return cls(**event.content, hash=event.hash, body=event.body)
