"""How a trial's kits are dispensed and kept in stock. Every part is optional."""

from collections.abc import Collection, Iterator
from datetime import date, timedelta
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, StrictInt, model_validator

from app.protocol.fields import Document, Label, Mistake, invalid, optional, refuse, repeats
from app.protocol.variables import read_label

Days = Annotated[StrictInt, Field(ge=0, le=3_650)]
StockLevel = Annotated[StrictInt, Field(ge=0, le=1_000)]
KitsAtVisit = Annotated[StrictInt, Field(ge=1, le=50)]


class DispensingVisit(Document):
    visit: Label
    day: Days = Field(description="Days after the allocation, which is on day 0.")
    window: Days = optional(0, "Days on either side of `day`.")
    kits: KitsAtVisit | Annotated[dict[Label, KitsAtVisit], Field(min_length=1)] = optional(
        1, "How many of the first type, or how many of each type."
    )

    def opens(self, allocated_on: date) -> date:
        return allocated_on + timedelta(self.day - self.window)

    def closes(self, allocated_on: date) -> date:
        return allocated_on + timedelta(self.day + self.window)

    def is_open(self, today: date, allocated_on: date) -> bool:
        return self.opens(allocated_on) <= today <= self.closes(allocated_on)


class StockLevels(Document):
    """In new patients on an arm, beyond the reserve and the visits that are due."""

    trigger: StockLevel = Field(description="Resupply when the stock would serve no more.")
    target: StockLevel = Field(description="Resupply up to this.")

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        if self.target <= self.trigger:
            raise invalid("target", "must be above the trigger")
        return self


class Resupply(StockLevels):
    shipping_days: Days = Field(default=7, description="From approval to the site's shelf.")


class Supply(Document):
    min_shelf_days: Days = optional(0, "No kit is given with fewer days than this left.")
    reserve: StockLevel = optional(0, "Enrolment leaves this many kits of every arm at the site.")
    kit_types: list[Label] = optional([], "Such as strengths or pack sizes.", max_length=20)
    schedule: list[DispensingVisit] = optional(
        [], "The first is given at allocation.", max_length=200
    )
    resupply: Resupply | None = optional(description="Shipments are proposed to the supplier.")

    @model_validator(mode="after")
    def _check_supply(self) -> Self:
        refuse(repeats("kit_types", self.kit_types))
        refuse(repeats("schedule", (each.visit for each in self.schedule)))
        refuse(self._schedule_mistakes())
        return self

    def _schedule_mistakes(self) -> Iterator[Mistake]:
        for i, each in enumerate(self.schedule):
            if i == 0 and each.day != 0:
                yield Mistake("schedule[0].day", "must be 0: the first visit is the allocation")
            if i > 0 and each.day <= self.schedule[i - 1].day:
                yield Mistake(f"schedule[{i}].day", "must be later than the visit before")
            for name in each.kits if isinstance(each.kits, dict) else ():
                if name not in self.kit_types:
                    yield Mistake(f"schedule[{i}].kits", f"'{name}' is not one of the kit types")

    @property
    def types(self) -> list[str]:
        """A trial that names none has one, whose name is empty."""
        return self.kit_types or [""]

    def type_of(self, listed_as: str | None) -> str:
        """A kit that was listed before the trial had types is of the first."""
        return listed_as or self.types[0]

    def keeps_types_of(self, earlier: "Supply") -> bool:
        """An amendment may only add types, after those that there are."""
        return self.kit_types[: len(earlier.kit_types)] == earlier.kit_types

    def read_type(self, field: str, sent: str) -> str:
        if not self.kit_types:
            raise invalid(field, "must be left out: this trial has no kit types")
        return read_label(field, sent, self.kit_types)

    def read_visit(self, field: str, sent: str) -> DispensingVisit:
        """One of those after the allocation."""
        later = {each.visit: each for each in self.schedule[1:]}
        if not later:
            raise invalid(field, "must be left out: this trial schedules no later visit")
        return later[read_label(field, sent, list(later))]

    def kits_at(self, visit: DispensingVisit) -> list[str]:
        """The type of each kit that is given."""
        counts = visit.kits if isinstance(visit.kits, dict) else {self.types[0]: visit.kits}
        return [name for name in self.types for _ in range(counts.get(name, 0))]

    @property
    def first_kits(self) -> list[str]:
        return self.kits_at(self.schedule[0]) if self.schedule else self.types[:1]

    def visits_left(self, dispensed: Collection[str]) -> list[DispensingVisit]:
        """Those after the latest at which kits were given."""
        done = (i for i, each in enumerate(self.schedule) if each.visit in dispensed)
        return self.schedule[max(done, default=0) + 1 :]

    def visits_expected(
        self, today: date, allocated_on: date, dispensed: Collection[str]
    ) -> list[DispensingVisit]:
        """A visit is late once its window has closed, and missed once the next one's has opened."""
        left = self.visits_left(dispensed)
        while left[1:] and left[0].closes(allocated_on) < today >= left[1].opens(allocated_on):
            left = left[1:]
        return left

    def is_on_schedule(
        self, visit: DispensingVisit, today: date, allocated_on: date, dispensed: Collection[str]
    ) -> bool:
        is_next = [visit] == self.visits_expected(today, allocated_on, dispensed)[:1]
        return is_next and visit.is_open(today, allocated_on)

    def must_last_until(
        self, today: date, allocated_on: date | None = None, dispensed: Collection[str] = ()
    ) -> date:
        """The earliest expiry of a kit that is given today: by default, to a new patient."""
        closings = (each.closes(allocated_on or today) for each in self.visits_left(dispensed))
        next_closing = next((day for day in closings if day >= today), today)
        return max(today + timedelta(self.min_shelf_days), next_closing)

    @property
    def longest_life(self) -> timedelta:
        """The most that a kit needs to have left, at any visit that is on schedule."""
        gaps = (b.day + b.window - max(a.day - a.window, 0) for a, b in pairwise(self.schedule))
        return timedelta(max([self.min_shelf_days, *gaps]))


class DosingStops(Document):
    """Where no kit is given. It is no part of the protocol, as it can change in a closed trial."""

    trial: bool = optional(False)
    sites: list[str] = optional([])
    arms: list[str] = optional([])

    def covers(self, site_id: str, *arms: str) -> bool:
        return self.trial or site_id in self.sites or any(arm in self.arms for arm in arms)

    def changed(self, is_stopped: bool, site_id: str | None, arms: Collection[str]) -> Self:
        """With no site and no arms, the change is to the stop on the whole trial."""

        def after(before: list[str], named: Collection[str]) -> list[str]:
            return sorted({*before, *named} if is_stopped else {*before} - {*named})

        return type(self)(
            trial=self.trial if site_id or arms else is_stopped,
            sites=after(self.sites, [site_id] if site_id else []),
            arms=after(self.arms, arms),
        )
