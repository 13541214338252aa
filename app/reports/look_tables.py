"""Looks as tables and sentences, with the arms under their own names or under letters."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from app.analysis.estimate_results import Analysis, Look
from app.formats.numbers import fixed
from app.inference.boundaries import conditional_power
from app.protocol.protocol import Protocol
from app.protocol.wording import information_in_words, listed
from app.reports.analysis_tables import TextTable, interval

_ONLY_EVENTS = " If that is because sites report events sooner, the comparison is biased."
_ENDED_EARLY = (
    " This final look came well short of the planned total. Its boundary holds only if the "
    "decision to end there did not depend on the results."
)


class _Pair(NamedTuple):
    name: str
    is_reversed: bool  # The control is named first.


class LookTables:
    """Each arm against the control, as the plan's boundary has it."""

    is_two_sided = False
    caption = "Each look's z against its boundary. Above 0, z favours the arm over the control."

    def __init__(self, protocol: Protocol, names: Mapping[str, str] | None = None) -> None:
        self._protocol, self._response = protocol, protocol.outcome
        self._names = names or {arm: arm for arm in protocol.arms}
        control = self._names[protocol.control_arm]
        self._pairs = {
            arm: _Pair(f"{name} against {control}", False)
            for arm, name in self._names.items()
            if arm != protocol.control_arm
        }

    def advice(self, looks: Sequence[Look]) -> str:
        look = looks[-1]
        which = f"At look {look.number}{', the final one' if look.final else ''}"
        what = information_in_words(self._response)
        text = f"{which}, with {look.observed:,} {what} ({look.information:.0%} of the plan), "
        text += self._verdict(look)
        if before := [str(each.number) for each in looks[:-1] if self._crossed(each)]:
            text += f" A boundary had been reached at look {listed(before)}."
        if look.missing:
            among = f"{look.missing:,} of {look.patients:,} patients"
            text += f" The look leaves out {among}, who had no outcome recorded."
            text += _ONLY_EVENTS * self._response.is_time_to_event
        tested = {self._protocol.control_arm, *(each.arm for each in look.comparisons)}
        if late := [name for arm, name in self._names.items() if arm not in tested]:
            text += (
                f" The plan does not test {listed(late, 'or')}, which came after the first look."
            )
        return text if look.final else f"{text} This is advice: Equipoise stops no trial by itself."

    def at_look(self, look: Look) -> TextTable:
        found, powers = {each.arm: each for each in look.comparisons}, self._powers(look)
        rows = [
            [
                pair.name,
                self._estimate(pair, found[arm].estimate, found[arm].lower, found[arm].upper),
                fixed(self._z(look, arm)),
                self._boundary(look),
                *(_percent(each[arm]) for each in powers.values()),
            ]
            for arm, pair in self._pairs.items()
            if arm in found
        ]
        title = f"{self._measure} (repeated interval)"
        return TextTable(["Comparison", title, "z", "Boundary", *powers], rows)

    def explanation(self, look: Look) -> str:
        text = (
            f"The boundary is a one-sided p value of {look.nominal_alpha:.2g}. A repeated interval "
            "allows for all the looks, and shows a difference only if z is beyond the boundary. "
            "An estimate that reaches a boundary early tends to overstate the effect."
        )
        if self._response.is_binary:
            text += " With few events, the test and the interval can disagree; the test decides."
        if any(each.z is not None and each.estimate is None for each in look.comparisons):
            text += " A missing ratio would be 0 or infinite, and its z is the log-rank test's."
        if look.final:
            return text + _ENDED_EARLY * (look.information < 0.9)
        return (
            f"{text} Conditional power is the chance of reaching the boundary at the planned "
            "total, if the effect seen so far is the true one. The plan has no boundary for harm "
            "or for futility."
        )

    def unadjusted(self, analysis: Analysis) -> TextTable:
        found = {d.arm: d for d in analysis.pooled.comparisons if d.versus == analysis.control}
        rows = [
            [
                pair.name,
                self._estimate(pair, found[arm].estimate, found[arm].lower, found[arm].upper),
            ]
            for arm, pair in self._pairs.items()
        ]
        return TextTable(["Comparison", f"{self._measure} (95% interval)"], rows)

    def courses(self, looks: Sequence[Look]) -> dict[str, list[float | None]]:
        """Each comparison's z at each look."""
        return {p.name: [self._z(look, arm) for look in looks] for arm, p in self._pairs.items()}

    @property
    def places(self) -> list[int]:
        """Of each comparison's arm among all, so that it has one colour in every chart."""
        return [0] if self.is_two_sided else [list(self._names).index(a) for a in self._pairs]

    def history(self, looks: Sequence[Look]) -> TextTable:
        courses = self.courses(looks)
        rows = [
            [
                f"Look {look.number}{' (final)' if look.final else ''}",
                f"{look.made_at:%Y-%m-%d}",
                f"{look.observed:,} ({look.information:.0%})",
                self._boundary(look),
                *(fixed(course[i]) for course in courses.values()),
            ]
            for i, look in enumerate(looks)
        ]
        titles = ["Look", "Made", "Information", "Boundary", *(f"z, {name}" for name in courses)]
        return TextTable(titles, rows)

    @property
    def _measure(self) -> str:
        measures = {"binary": "Risk difference", "time_to_event": "Hazard ratio"}
        return measures.get(self._response.type, "Difference")

    def _crossed(self, look: Look) -> list[str]:
        return [self._names[each.arm] for each in look.comparisons if each.crossed]

    def _verdict(self, look: Look) -> str:
        text = "no comparison reaches the boundary."
        if crossed := self._crossed(look):
            text = f"the boundary is reached in favour of {listed(sorted(crossed))}."
        worse = [self._names[e.arm] for e in look.comparisons if (e.z or 0) <= -look.boundary]
        if worse:
            text += f" For {listed(sorted(worse))}, z is as far the other way, which suggests harm."
        return text

    def _boundary(self, look: Look) -> str:
        return "±" * self.is_two_sided + fixed(look.boundary)

    def _powers(self, look: Look) -> dict[str, dict[str, float | None]]:
        by_arm = {each.arm: each.conditional_power for each in look.comparisons}
        return {} if look.final else {"Conditional power": by_arm}

    def _z(self, look: Look, arm: str) -> float | None:
        z = next((each.z for each in look.comparisons if each.arm == arm), None)
        return -z if z and self._pairs[arm].is_reversed else z

    def _estimate(self, pair: _Pair, *figures: float | None) -> str:
        if pair.is_reversed:
            is_ratio = self._response.is_time_to_event
            turned = [x and (1 / x if is_ratio else -x) for x in figures]
            figures = turned[0], turned[2], turned[1]
        return interval(*figures)


class TwoLetters(LookTables):
    """Reads the same whichever of two arms is the control, or it would give both letters away."""

    is_two_sided = True

    def __init__(self, protocol: Protocol, names: Mapping[str, str]) -> None:
        super().__init__(protocol, names)
        (self._arm,), (first, second) = self._pairs, names.values()
        self._pairs = {self._arm: _Pair(f"{first} against {second}", names[self._arm] != first)}
        self.caption = (
            f"Each look's z against its boundary. Above 0, z favours {first}. The plan's boundary "
            "is on the side of the arm that is not the control; both are drawn, to hide which."
        )

    def _crossed(self, look: Look) -> list[str]:
        z, (first, second) = self._z(look, self._arm) or 0.0, self._names.values()
        return [first if z > 0 else second] if abs(z) >= look.boundary else []

    def _verdict(self, look: Look) -> str:
        if not (crossed := self._crossed(look)):
            return "z does not reach the boundary on either side."
        return (
            f"z reaches the boundary in favour of {crossed[0]}. Open the key: if that is the "
            "control, the plan's boundary is not met, and the other arm may be doing harm."
        )

    def _powers(self, look: Look) -> dict[str, dict[str, float | None]]:
        z, at_end = self._z(look, self._arm), look.final_boundary
        if z is None or at_end is None or look.comparisons[0].conditional_power is None:
            return {}
        return {
            f"Conditional power for {name}": {
                self._arm: conditional_power(side * z, look.information, at_end)
            }
            for name, side in zip(self._names.values(), (1, -1), strict=True)
        }


def _percent(share: float | None) -> str:
    return (
        "–"
        if share is None
        else "< 1%"
        if share < 0.01
        else "> 99%"
        if share > 0.99
        else f"{share:.0%}"
    )
