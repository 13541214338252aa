"""The outcome of a verification. Its words never give away an arm, so a monitor may read it."""

from pydantic import BaseModel, Field


class Failure(BaseModel):
    event: int | None = Field(description="The first event that fails, if the fault is in one.")
    message: str

    def __str__(self) -> str:
        return f"event {self.event}: {self.message}" if self.event else self.message


class Broken(Exception):
    """A check has failed."""

    def __init__(self, message: str, event: int | None = None) -> None:
        super().__init__(message, event)
        self.failure = Failure(event=event, message=message)


def require(condition: object, message: str) -> None:
    if not condition:
        raise Broken(message)


class Verdict(BaseModel):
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
