"""A CONSORT flow diagram in words, for its figure and for the table beside it."""

from dataclasses import dataclass, field

from app.events.screening import EXCLUSIONS_IN_WORDS
from app.formats.numbers import plural
from app.protocol.wording import listed
from app.trials.close_out.flow import Flow, FlowGroup


@dataclass(frozen=True)
class Count:
    words: str
    number: int
    parts: list["Count"] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.words} (n\u00a0=\u00a0{self.number:,})"


Box = list[Count]


@dataclass(frozen=True)
class FlowBoxes:
    """A detail is left out if it applies to nobody, so each arm's boxes have the same lines."""

    flow: Flow

    @property
    def assessed(self) -> Count | None:
        """None if no site kept a screening log, since the number is then not known."""
        is_known = any(self.flow.excluded.values())
        return Count("Assessed for eligibility", self.flow.assessed) if is_known else None

    @property
    def excluded(self) -> Count:
        reasons = [Count(EXCLUSIONS_IN_WORDS[why], n) for why, n in self.flow.excluded.items() if n]
        return Count("Excluded", sum(each.number for each in reasons), reasons)

    @property
    def randomized(self) -> Count:
        return Count("Randomized", self.flow.randomized)

    @property
    def stages(self) -> dict[str, list[Box]]:
        """A box for each group, by the name of the stage."""
        stages = {"Allocation": self._allocation, "Follow-up": self._follow_up}
        if self.flow.has_response:
            stages["Analysis"] = self._analysis
        return {name: [box(group) for group in self.flow.groups] for name, box in stages.items()}

    @property
    def notes(self) -> list[str]:
        flow = self.flow
        notes = {
            "This is a rehearsal, and its patients are not real.": flow.rehearsal,
            "Provisional: the trial is not locked.": not flow.is_final,
            "No screening log was kept, so the number assessed is not known.": not self.assessed,
            f"The number assessed may be too low: {plural(flow.unlogged_sites, 'site')} with "
            "patients logged no exclusion.": self.assessed and flow.unlogged_sites,
            f"Not open to every patient throughout: {listed(flow.uneven_arms)}.": (
                flow.by_arm and flow.uneven_arms
            ),
            f"Not counted: {plural(flow.voided, 'allocation')} made in error and voided.": (
                flow.voided
            ),
            f"Included: {plural(flow.imported, 'allocation')} imported from an earlier system.": (
                flow.imported
            ),
        }
        return [note for note, applies in notes.items() if applies]

    def _details(self, group: FlowGroup, **words: str) -> list[Count]:
        return [
            Count(text, getattr(group, name))
            for name, text in words.items()
            if any(getattr(each, name) for each in self.flow.groups)
        ]

    def _allocation(self, group: FlowGroup) -> Box:
        parts = self._details(
            group,
            ineligible="Found ineligible afterwards",
            other_arms_kit="Handed a kit of another arm",
        )
        words = f"Allocated to {group.arm}" if group.arm else "Allocated, all arms together"
        return [Count(words, group.allocated, parts)]

    def _follow_up(self, group: FlowGroup) -> Box:
        parts = self._details(
            group,
            withdrew_treatment="From treatment only",
            withdrew_follow_up="From follow-up",
            withdrew_data="From the use of their data",
            withdrew_unspecified="Extent not recorded",
        )
        withdrew = Count("Withdrew", sum(each.number for each in parts), parts)
        return [withdrew, *self._details(group, unblinded="Unblinded individually")]

    def _analysis(self, group: FlowGroup) -> Box:
        parts = self._details(
            group,
            missing_data_withdrawn="Data withdrawn",
            missing_withdrew="Withdrew before the outcome",
            missing_other="No outcome recorded",
        )
        missing = Count("Not analysed", sum(each.number for each in parts), parts)
        return [Count("Analysed", group.analysed), missing]
