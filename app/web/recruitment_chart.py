"""Lays out the chart of recruitment, which the page draws as SVG, and its table by month.

Places are percentages of the plot, so the chart fits any width and its text keeps its size.
"""

from bisect import bisect_right
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import count
from typing import NamedTuple

from app.trials.progress.recruitment import Recruitment

_MOST_POINTS, _MOST_TICKS, _FEWEST_DAYS = 400, 4, 7


class Tick(NamedTuple):
    place: float
    label: str


class Month(NamedTuple):
    first_day: date
    enrolled: int
    total: int
    planned: int | None


@dataclass(frozen=True)
class Chart:
    """Each line is the `points` of an SVG polyline, or is empty."""

    enrolled: str
    area: str
    planned: str
    forecast: str
    target: float | None
    latest: tuple[float, float]
    dates: list[Tick]
    counts: list[Tick]


def chart(found: Recruitment) -> Chart | None:
    if found.began_on is None:
        return None
    span, expected = found.planned_span, found.target_expected_on
    # A day's patients are drawn at its end, so the line starts from the day before.
    origin = found.began_on - timedelta(1)
    now = max([found.today, *(each.day for each in found.days[-1:])])
    start = min(origin, span[0] - timedelta(1)) if span else origin
    end = max(now, start + timedelta(_FEWEST_DAYS), span[1] if span else now)
    if expected:  # A distant forecast must not squeeze the past out of sight.
        end = max(end, min(expected, end + (end - start) / 2))
    step = _round_step(max(found.enrolled, found.target_patients or 0, 1))
    top = -(-max(found.enrolled, found.target_patients or 0, 1) // step) * step

    def x(day: date) -> float:
        return round(100 * (day - start).days / (end - start).days, 2)

    def y(patients: float) -> float:
        return round(100 - 100 * patients / top, 2)

    def line(points: list[tuple[date, float]]) -> str:
        return " ".join(f"{x(day):g},{y(patients):g}" for day, patients in points)

    every = len(found.days) // _MOST_POINTS + 1
    course: list[tuple[date, float]] = [(origin, 0)]
    for each in found.days[::-1][::every][::-1]:
        course += [(each.day - timedelta(1), course[-1][1]), (each.day, each.total)]
    course.append((now, found.enrolled))
    planned, forecast = "", ""
    if span and found.target_patients:
        planned = line([(span[0] - timedelta(1), 0), (span[1], found.target_patients)])
    if expected and found.target_patients and min(expected, end) > now:
        share = (min(expected, end) - now) / (expected - now)
        reached = found.enrolled + share * (found.target_patients - found.enrolled)
        forecast = line([course[-1], (min(expected, end), reached)])
    return Chart(
        enrolled=line(course),
        area=line([*course, (now, 0)]),
        planned=planned,
        forecast=forecast,
        target=y(found.target_patients) if found.target_patients else None,
        latest=(x(now), y(found.enrolled)),
        dates=[Tick(x(day), label) for day, label in _dates(start, end)],
        counts=[Tick(y(n), f"{n:,}") for n in range(0, top + 1, step)],
    )


def months(found: Recruitment) -> list[Month]:
    """From the month in which the trial began, the latest first."""
    if found.began_on is None:
        return []
    days, totals = [each.day for each in found.days], [0, *(each.total for each in found.days)]
    rows = list[Month]()
    for number in range(_month(found.began_on), _month(max([found.today, *days[-1:]])) + 1):
        last_day = _first_day(number + 1) - timedelta(1)
        total, before = totals[bisect_right(days, last_day)], rows[-1].total if rows else 0
        planned = found.planned_by(min(last_day, found.today))
        rows.append(Month(_first_day(number), total - before, total, planned))
    return rows[::-1]


def _round_step(highest: int) -> int:
    steps = (lead * 10**power for power in count() for lead in (1, 2, 5))
    return int(next(step for step in steps if step * (_MOST_TICKS + 1) >= highest))


def _dates(start: date, end: date) -> list[tuple[date, str]]:
    length = (end - start).days
    if length < 90:
        every = -(-length // _MOST_TICKS)
        days = [start + timedelta(n) for n in range(1, length + 1, every)]
        return [(day, f"{day.day} {day:%b}") for day in days]
    numbers = range(_month(start) + 1, _month(end) + 1)
    steps = (1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200)
    every = next(step for step in steps if len(numbers) <= step * _MOST_TICKS)
    days = [_first_day(number) for number in numbers if number % every == 0]
    return [(day, f"{day:%Y}" if every >= 12 else f"{day:%b %Y}") for day in days]


def _month(day: date) -> int:
    return day.year * 12 + day.month - 1


def _first_day(month: int) -> date:
    return date(month // 12, month % 12 + 1, 1)
