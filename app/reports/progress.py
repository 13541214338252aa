"""How far a report has got, told by the process that makes it to the process that waits for it."""

from collections.abc import Iterable, Iterator, MutableSequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

Item = TypeVar("Item")

_shared: list[MutableSequence[float]] = []


def share(fractions: MutableSequence[float]) -> None:
    """In a process of the pool: the memory that it shares with its parent."""
    _shared[:] = [fractions]


@dataclass(frozen=True)
class Progress:
    """A stretch of one report's bar. With no slot, nobody is watching."""

    slot: int | None = None
    start: float = 0.0
    end: float = 1.0

    def __call__(self, fraction: float) -> None:
        if self.slot is not None:
            _shared[0][self.slot] = self._at(min(fraction, 1.0))

    def part(self, start: float, end: float) -> Self:
        return replace(self, start=self._at(start), end=self._at(end))

    def through(self, items: Iterable[Item], total: int) -> Iterator[Item]:
        for done, item in enumerate(items):
            if done % 256 == 0:
                self(done / max(total, 1))
            yield item
        self(1.0)

    def _at(self, fraction: float) -> float:
        return self.start + fraction * (self.end - self.start)


UNWATCHED = Progress()
