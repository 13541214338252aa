"""Parts of request bodies and of replies that several packages use."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Annotated, Any, Generic, NamedTuple, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from app.protocol.fields import Document, Text

Item = TypeVar("Item")
Row = TypeVar("Row")


def example(**body: Any) -> ConfigDict:
    return ConfigDict(json_schema_extra={"examples": [body]})


def _moment(value: object) -> datetime:
    try:
        moment = value if isinstance(value, datetime) else datetime.fromisoformat(str(value))
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None or not 1970 < moment.year < 9000:
        raise ValueError("must be a time with its zone, such as 2026-03-01T09:30:00+01:00")
    return moment.astimezone(UTC)


Moment = Annotated[datetime, BeforeValidator(_moment)]


class Reason(Document):
    model_config = example(reason="Why this is being done, for the record")

    reason: Text


class Window(NamedTuple):
    """Which page is wanted: so many items after a position or, going backward, before it."""

    position: int
    limit: int
    is_backward: bool = False

    @classmethod
    def latest(cls, before: int, limit: int) -> "Window":
        """The latest first. With 0 for `before`, from the very end."""
        return cls(before or 2**31 - 1, limit, is_backward=True)


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    next: int | None = Field(description="Send as `after` for the next page; null at the end.")

    @classmethod
    def of(
        cls,
        rows: Sequence[Row],
        limit: int,
        position: Callable[[Row], int],
        show: Callable[[Row], Item],
    ) -> Self:
        """The page from a query for `limit` + 1 rows; the extra one says that more follow."""
        following = position(rows[limit - 1]) if len(rows) > limit else None
        return cls(items=[show(row) for row in rows[:limit]], next=following)
