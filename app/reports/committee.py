"""What a monitoring committee's open and closed reports say, for their pages and their PDFs.

Both are made from the record up to one event. The open one reads no arm. The closed one calls the
arms by letters, and quotes no words that a person typed, since those could name an arm.
"""

import hmac
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from itertools import pairwise
from string import ascii_uppercase

import numpy as np
from matplotlib.figure import Figure

from app.analysis import estimates
from app.analysis.estimate_results import Analysis, Look
from app.analysis.timeline import Timeline
from app.audit.concealment import mask_arms
from app.events.dispensing import KitHandedOver, UnblindedByStop
from app.events.emergencies import CodeBreakFileMade, KitUnblinded
from app.events.lifecycle import ProtocolAmended, RecruitmentPlanned, TrialActivated
from app.events.patients import (
    MANUAL,
    SCOPES_IN_WORDS,
    CovariatesCorrected,
    LoggedPatient,
    PatientEvent,
    PatientUnblinded,
)
from app.events.screening import EXCLUSIONS_IN_WORDS
from app.formats.numbers import fixed, significant
from app.protocol import wording
from app.protocol.protocol import SITE
from app.protocol.variables import STALE_DAYS, Continuous
from app.protocol.wording import counted
from app.reports import result_charts as charts
from app.reports.analysis_tables import TextTable, median
from app.reports.committee_tasks import FollowUpDates, Wanted
from app.reports.look_tables import LookTables, TwoLetters
from app.trials.progress.recruitment import RecruitmentPlan, target

_NO_ADVERSE_EVENTS = (
    "Equipoise holds no adverse events, so this report says nothing of safety. The committee needs "
    "those from the trial's safety records."
)
Patients = Sequence[LoggedPatient]
Cell = Callable[[Patients], str]


@dataclass(frozen=True)
class Chart:
    figure: Figure
    caption: str


Block = str | TextTable | Chart
Sections = dict[str, list[Block]]


def letters(timeline: Timeline, seed: bytes) -> dict[str, str]:
    """By arm, in the letters' order. The seed fixes them, and an added arm takes the next."""
    first = timeline.protocols[1].arms
    arms = sorted(first, key=lambda arm: hmac.digest(seed, f"letter of {arm}".encode(), "sha256"))
    arms += timeline.trial_state.protocol.arms[len(first) :]
    # No letter may be mistaken for an arm's own name or initial, or for a later `Drug C`.
    own = {each.upper() for arm in first for each in re.findall(r"^\w|\b\w$", arm)}
    start = 15 if any(re.search(r"\b[A-Z]$", arm) for arm in first) else 0
    codes = sorted(ascii_uppercase[start:] + ascii_uppercase[:start], key=lambda c: c in own)
    return {arm: f"Arm {letter}" for arm, letter in zip(arms, codes, strict=False)}


def sections_of(timeline: Timeline, wanted: Wanted, seed: bytes | None) -> Sections:
    assert seed
    names = letters(timeline, seed) if wanted.is_closed else None
    day = timeline.last.time.date() if wanted.look else wanted.cut_off or datetime.now(UTC).date()
    return _Report(timeline, day, bool(wanted.look), names).sections()


class _Report:
    """Closed if it is given the arms' letters. `day` is that of the look or the cut-off."""

    def __init__(
        self, timeline: Timeline, day: date, is_of_look: bool, names: Mapping[str, str] | None
    ) -> None:
        self._timeline, self._state, self._day = timeline, timeline.trial_state, day
        self._protocol, self._names, self._is_of_look = self._state.protocol, names, is_of_look
        self._counted = self._state.counted

    def sections(self) -> Sections:
        found = {"About this report": list(self._about())}
        if self._names and self._protocol.response:
            found |= self._results(self._names)
        found |= {"Recruitment": list(self._recruitment()), "Sites": [self._sites()]}
        found["Screening and flow"] = list(self._flow())
        found["Baseline"] = list(self._baseline())
        found |= {"Completeness of outcomes": self._outcomes()} if self._protocol.response else {}
        found["Withdrawals and deviations"] = list(self._deviations())
        if self._protocol.blinding == "blinded":
            found["Unblindings"] = list(self._unblindings())
        return found | {"Amendments": list(self._amendments())}

    def _table(
        self, title: str, rows: Mapping[str, Cell], among: Patients | None = None
    ) -> TextTable:
        """A column for all, after one for each arm if the report is closed."""
        among = self._counted if among is None else among
        columns = {
            name: [each for each in among if each.allocation.arm == arm]
            for arm, name in (self._names or {}).items()
        }
        columns["All"] = list(among)
        cells = [[name, *map(cell, columns.values())] for name, cell in rows.items()]
        return TextTable([title, *columns], cells)

    def _about(self) -> Iterator[Block]:
        protocol, last = self._protocol, self._timeline.last
        when = f"This report has what was recorded by the end of {_day(self._day)}, in UTC"
        if self._is_of_look:
            when = f"This report is of look {len(self._state.looks)}, made on {_day(self._day)}"
        elif self._day == datetime.now(UTC).date():
            when = f"This report has what was recorded by {last.time:%Y-%m-%d %H:%M} UTC"
        status = "locked" if self._state.is_locked else self._state.status
        yield f"{when}. Later responses and corrections are left out. The trial was then {status}."
        if protocol.response:
            yield f"Outcome: {wording.response_in_words(protocol.response)}."
        if protocol.interim:
            yield f"Plan for looks: {wording.interim_in_words(protocol)}."
        yield _NO_ADVERSE_EVENTS
        if self._names is None:
            yield "The arms are pooled throughout."
            return
        yield (
            "This report is for the closed session alone. Each arm has the same letter at every "
            "meeting, and the key is kept apart. Each reading of either is recorded."
        )
        if clues := list(self._clues()):
            yield f"The letters do not hide everything: {'; '.join(clues)}."

    def _clues(self) -> Iterator[str]:
        versions, now = self._timeline.protocols.values(), self._protocol
        rules = [rule for each in versions for _, rule in each.rules()]
        if any(rule.is_adaptive for rule in rules):
            yield "allocation follows the outcomes, so the numbers on each arm can tell which it is"
        elif not all(rule.is_equal for rule in rules):
            yield "the ratio is unequal, so the numbers on each arm tell which it is"
        if now.optional_arms or any(each.closed_arms for each in versions):
            yield "an arm that was closed, or not open to everyone, has fewer patients"
        if len(now.arms) > len(self._timeline.protocols[1].arms):
            yield "an arm that was added has a later letter than the first arms"
        if len(now.arms) > 2 and now.response:
            yield "each comparison is with the control, which shows the control's letter"

    def _results(self, names: Mapping[str, str]) -> Sections:
        state = self._state
        analysis = estimates.analyse(
            *(self._protocol, state.model, self._counted, 0.95, None, state.stages.whole),
            was_adaptive=state.was_adaptive,
        )
        return {
            "Comparisons": [*self._comparisons(analysis, names), analysis.methods[0]],
            "Outcomes by arm": list(self._by_arm(analysis, names)),
        }

    def _comparisons(self, analysis: Analysis, names: Mapping[str, str]) -> Iterator[Block]:
        looks = [Look.of(each) for each in self._state.looks]
        shown = (TwoLetters if len(names) == 2 else LookTables)(self._protocol, names)
        if self._is_of_look:
            yield shown.advice(looks)
            if stale := sum(map(FollowUpDates(self._protocol, self._day).is_stale, self._counted)):
                yield (
                    f"Caution: for {counted(stale, 'patient')} with no event, the last contact was "
                    f"over {STALE_DAYS} days before the look. If sites report events sooner than "
                    "last contacts, the comparison is biased."
                )
            yield shown.at_look(looks[-1])
            yield shown.explanation(looks[-1])
        else:
            yield (
                "This report is not of a look, so it has no test and no boundary. Its intervals do "
                "not allow for looking more than once, and must not decide whether the trial stops."
            )
            yield shown.unadjusted(analysis)
        if looks:
            yield Chart(charts.looks(looks, shown), shown.caption)
            yield shown.history(looks)

    def _by_arm(self, analysis: Analysis, names: Mapping[str, str]) -> Iterator[Block]:
        response = self._protocol.outcome
        visit = response.primary_visit or "".join(response.visits[-1:])

        def values(some: Patients) -> list[float]:
            return [response.number(e.responses[visit]) for e in some if visit in e.responses]

        def events(some: Patients) -> str:
            found = values(some)
            return _share(sum(v >= 0 if analysis.unit else v == 1 for v in found), len(found))

        rows: dict[str, Cell] = {"Patients analysed": lambda some: f"{len(values(some)):,}"}
        if analysis.unit or analysis.event:
            rows[f"{response.name}: {analysis.event}" if analysis.event else "Events"] = events
        else:
            at = f" at {visit}" if visit else ""
            rows[f"{response.name}{at}, mean (SD)"] = lambda some: _mean(values(some))
        table = self._table("Outcome, unadjusted", rows)
        if curves := analysis.pooled.survival:
            medians = (median(curves.get(arm)) for arm in names)
            table.rows.append([f"Median {response.unit} (95% interval)", *medians, ""])
        yield table
        if curves:
            yield Chart(
                charts.kaplan_meier(analysis, names), "Kaplan–Meier curves, with no adjustment."
            )

    def _recruitment(self) -> Iterator[Block]:
        plans = self._timeline.of_type(RecruitmentPlanned)
        plan = RecruitmentPlan(**plans[-1].recruitment_plan) if plans else RecruitmentPlan()
        days = sorted(date.fromisoformat(each.allocated_at[:10]) for each in self._counted)
        began = min([self._timeline.of_type(TrialActivated)[0].stamp.time.date(), *days[:1]])
        goal, span = target(self._protocol, plan), None
        text = f"{counted(len(days), 'patient')} had been randomized"
        text += f", of a target of {goal:,} ({len(days) / goal:.0%})." if goal else "."
        if goal and plan.last_day:
            first, last = span = min(plan.first_day or began, plan.last_day), plan.last_day
            length = (last - first).days + 1
            due = goal * min(max((self._day - first).days + 1, 0), length) // length
            text += f" At an even pace to {_day(last)}, the plan was for {due:,} by then."
        else:
            text += " The trial has no dates planned for its recruitment."
        yield text
        if days:
            yield Chart(
                charts.recruitment(days, began, self._day, span, goal),
                "Patients by their day of allocation, in UTC.",
            )

    def _sites(self) -> TextTable:
        by_site, screened = defaultdict(list), self._state.screened
        for each in self._counted:
            by_site[each.site_id].append(each)

        def on(arm: str) -> Cell:
            return _count(lambda each: each.allocation.arm == arm, with_share=False)

        columns = {name: on(arm) for arm, name in (self._names or {}).items()}
        columns["Randomized"] = lambda some: f"{len(some):,}"
        columns["Withdrawn"] = _count(lambda each: each.status == "withdrawn", with_share=False)
        if self._protocol.response:
            columns["Outcome recorded"] = _count(lambda each: bool(each.responses))
        columns["Last patient"] = lambda some: max((e.allocated_at[:10] for e in some), default="–")
        rows = [
            [
                site.name or site.id,
                self._state.site_status.get(site.id, "active").replace("draft", "not opened"),
                f"{sum(map(bool, screened[site.id].values())):,}",
                *(cell(by_site[site.id]) for cell in columns.values()),
            ]
            for site in self._protocol.sites
        ]
        return TextTable(["Site", "Status", "Excluded", *columns], rows)

    def _flow(self) -> Iterator[Block]:
        logs = self._state.screened.values()
        reasons = Counter(entry.exclusion for log in logs for entry in log.values() if entry)
        if reasons:
            rows = {"Assessed": reasons.total() + len(self._counted), "Excluded": reasons.total()}
            rows |= {
                f"– {text}": reasons[k] for k, text in EXCLUSIONS_IN_WORDS.items() if reasons[k]
            }
            yield TextTable(["Screening", "People"], [[name, f"{n:,}"] for name, n in rows.items()])
        else:
            yield "No site had logged anyone who was screened and not enrolled."

        def having(*statuses: str) -> Cell:
            return _count(lambda each: each.status in statuses, with_share=False)

        cells = {
            "Allocations made": having("void", "withdrawn", "enrolled"),
            "Voided as a mistake": having("void"),
            "Withdrawn": having("withdrawn"),
            "Not withdrawn": having("enrolled"),
        }
        yield self._table("Flow", cells, list(self._state.patients.values()))
        if imported := self._timeline.imported:
            yield f"{counted(imported, 'allocation')} came from another system."

    def _baseline(self) -> Iterator[Block]:
        def mean(name: str) -> Cell:
            return lambda some: _mean([float(each.covariates[name]) for each in some])

        def at_level(name: str, level: str) -> Cell:
            return _count(lambda each: each.covariates[name] == level)

        rows: dict[str, Cell] = {"Patients": lambda some: f"{len(some):,}"}
        for name, covariate in self._protocol.by_name.items():
            if isinstance(covariate, Continuous):
                rows[f"{name}, mean (SD)"] = mean(name)
            elif not (name == SITE and self._protocol.site_is_covariate):
                rows |= {f"{name}: {level}": at_level(name, level) for level in covariate.levels}
        yield self._table("Characteristic", rows)
        yield "Values are as corrected. Void allocations are left out, here and below."

    def _outcomes(self) -> list[Block]:
        response = self._protocol.outcome

        def has(visit: str) -> Cell:
            return _count(lambda each: visit in each.responses)

        rows = {f"Recorded at {v}" if v else "Recorded": has(v) for v in response.visits or [""]}
        rows["None, and withdrawn"] = _count(lambda e: e.status == "withdrawn" and not e.responses)
        rows["None, and not withdrawn"] = _count(
            lambda each: each.status == "enrolled" and not each.responses
        )
        note = "Equipoise does not know when an outcome falls due, so some are not yet late."
        if response.is_time_to_event:
            rows[f"Follow-up without an event, median {response.unit}"] = lambda some: _median(
                -time
                for each in some
                for v in each.responses.values()
                if (time := response.number(v)) < 0
            )
            follow_up = FollowUpDates(self._protocol, self._day)
            doubts = {
                f"No event, and last contact over {STALE_DAYS} days before": follow_up.is_stale,
                "Time longer than that since randomization": follow_up.is_impossible,
            }
            if any(follow_up.days_unreported(each) is not None for each in self._counted):
                rows |= {name: _count(is_so) for name, is_so in doubts.items()}
            note = "A patient with no event counts only up to the last time that a site reported."
        return [self._table("Outcome", rows), note]

    def _deviations(self) -> Iterator[Block]:
        def named_by(kind: type[PatientEvent]) -> Cell:
            keys = {event.key for event in self._timeline.of_type(kind)}
            return _count(lambda each: each.key in keys)

        def withdrawn(scope: str | None) -> Cell:
            return _count(lambda each: each.status == "withdrawn" and each.withdrawn_from == scope)

        rows = {f"Withdrawn {text}": withdrawn(scope) for scope, text in SCOPES_IN_WORDS.items()}
        if any(e.status == "withdrawn" and not e.withdrawn_from for e in self._counted):
            rows["Withdrawn, with no scope stated"] = withdrawn(None)
        rows["Found to be ineligible"] = _count(lambda e: bool(e.grounds(self._protocol)))
        rows["Factors corrected after randomization"] = named_by(CovariatesCorrected)
        rows["Allocated by hand"] = _count(lambda each: each.allocation.basis == MANUAL)
        if self._protocol.kits:
            rows["Handed a kit that was not named for them"] = named_by(KitHandedOver)
        rows["Moved to another site"] = _count(lambda each: bool(each.moved_to))
        yield self._table("Patients", rows)
        yield "These are only the deviations that a randomization service can see."

    def _unblindings(self) -> Iterator[Block]:
        if any(each.unblinded for each in self._counted):
            yield self._table("Patients", {"Unblinded": _count(lambda each: each.unblinded)})
        kinds = {
            PatientUnblinded: "One patient, in an emergency",
            UnblindedByStop: "By a stop on the dosing of an arm",
            KitUnblinded: "One kit, with a code-break file",
            CodeBreakFileMade: "A sealed code-break file was made",
        }
        times = Counter(
            (f"{event.stamp.time:%Y-%m-%d}", kinds[type(event)], getattr(event, "site", None))
            for event in self._timeline.notable
            if type(event) in kinds
        )
        rows = [
            [what, day, self._protocol.site_name(site) if site else "–", f"{n:,}"]
            for (day, what, site), n in times.items()
        ]
        yield TextTable(["What", "Recorded", "Site", "Times"], rows) if rows else "There were none."

    def _amendments(self) -> Iterator[Block]:
        made = self._timeline.of_type(ProtocolAmended)
        versions = pairwise(self._timeline.protocols.values())
        for event, (before, after) in zip(made, versions, strict=True):
            changes = wording.changes_in_words(before, after)
            if self._names and mask_arms(changes, after.arms) != changes:
                was, now, names = set(before.open_arms), set(after.open_arms), self._names
                lettered = [
                    f"{names[a]} {'closed' if a in was else 'opened'}"
                    for a in names
                    if a in was ^ now
                ]
                changes = "; ".join([*lettered, "see the open report for the details"])
            yield f"Version {event.protocol_version}, {_day(event.stamp.time.date())}: {changes}."
        if not made:
            yield "There were none."


def _day(day: date) -> str:
    return f"{day.day} {day:%B %Y}"


def _count(is_counted: Callable[[LoggedPatient], bool], *, with_share: bool = True) -> Cell:
    return lambda some: _share(sum(map(is_counted, some)), len(some) * with_share)


def _share(count: int, among: int) -> str:
    return f"{count:,} ({count / among:.0%})" if count and among else f"{count:,}"


def _mean(values: Sequence[float]) -> str:
    if len(values) < 2:
        return significant(values[0] if values else None)
    mean, deviation = float(np.mean(values)), float(np.std(values, ddof=1))
    return f"{significant(mean)} ({significant(deviation, '.3g')})"


def _median(values: Iterable[float]) -> str:
    found = list(values)
    return fixed(float(np.median(found)) if found else None, 1)
