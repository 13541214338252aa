"""Long lists, a page at a time."""

from collections.abc import Callable, Sequence
from typing import Generic, Self, TypeVar

from pydantic import BaseModel, Field

Item = TypeVar("Item")
Row = TypeVar("Row")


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
