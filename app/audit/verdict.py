"""The outcome of a verification. Its words never give away an arm, so a monitor may read it."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field

from app.protocol.fields import without_docstring


class Failure(BaseModel):
    event: int | None = Field(description="The first event that fails, if the fault is in one.")
    message: str

    def __str__(self) -> str:
        return f"event {self.event}: {self.message}" if self.event else self.message


class VerificationError(Exception):
    """A check has failed."""

    def __init__(self, message: str, event: int | None = None) -> None:
        super().__init__(message, event)
        self.failure = Failure(event=event, message=message)


def require(condition: object, message: str) -> None:
    if not condition:
        raise VerificationError(message)


class Restore(BaseModel):
    """A restore from a backup. What happened between the two times is missing from the chain."""

    event: int
    backup_made_at: str
    restored_at: str
    recovery_completed_at: str | None = Field(description="Null until an admin has recorded it.")

    @classmethod
    def of(cls, event: Mapping[str, Any]) -> Self:
        return cls(
            event=event["number"],
            backup_made_at=event["data"]["backup_made_at"],
            restored_at=event["at"],
            recovery_completed_at=None,
        )

    def __str__(self) -> str:
        def minute(stamp: str) -> str:
            return f"{stamp[:16].replace('T', ' ')} UTC"

        done = self.recovery_completed_at
        return (
            f"The database was restored on {minute(self.restored_at)} (event {self.event}) from a "
            f"backup of {minute(self.backup_made_at)}. Whatever happened in between is missing, "
            "unless it was entered again. "
        ) + (
            f"An admin recorded on {minute(done)} that recovery was complete."
            if done
            else "No admin has yet recorded that recovery is complete."
        )


class Verdict(BaseModel):
    """What `verify` found: whether the record holds, what was checked, and what could not be.

    >>> if not verdict.holds:  # doctest: +SKIP
    ...     print(verdict.failure.event, verdict.failure.message)
    """

    model_config = ConfigDict(json_schema_extra=without_docstring)

    holds: bool
    trial: str | None
    events: int = Field(description="Events that passed.")
    allocations: int = Field(description="Allocations that passed.")
    head: str | None = Field(description="The hash of the last event that passed.")
    seed_hash: str | None
    tolerance: float
    largest_difference: float = Field(
        description="Between a recorded and a replayed probability. It depends on the arms, so a "
        "monitor always gets 0."
    )
    failure: Failure | None
    checked: list[str]
    not_checked: list[str]
    restores: list[Restore] = Field(default=[], description="Each restore from a backup.")
