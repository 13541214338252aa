"""The heavy work behind reports and downloads. Each function runs in a process of the pool."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from datetime import UTC

from sqlalchemy import Connection

from app.analysis import estimates, expected_ranges, rerandomization_test
from app.analysis.estimate_results import Analysis, Covariates, Look
from app.analysis.expected_ranges import ExpectedPoint
from app.analysis.monitoring import Report, SiteGroups, Summary
from app.analysis.timeline import Timeline
from app.audit import bundle, chain
from app.audit.replay import Verdict
from app.events.event import StoredEvent
from app.events.looks import LookMade
from app.formats.spreadsheets import Cell, to_csv
from app.protocol.protocol import Protocol
from app.reports.pool import UNWATCHED, Progress
from app.trials.audit_trail import verification
from app.trials.patients import listings
from app.trials.patients import repository as patients
from app.trials.trial import Trial, load

POINTS = 100


@dataclass(frozen=True)
class Moment:
    """A trial as a report finds it.

    Events never change, so everything made from those up to `through` is of one moment, however
    long it takes and whatever is enrolled meanwhile.
    """

    trial_id: str
    through: int
    seed: bytes | None
    sites: int = 0
    last_change: str = ""  # The hash of the last event that was not a read

    def events(self, db: Connection, progress: Progress = UNWATCHED) -> Iterator[StoredEvent]:
        return progress.through(chain.stream(db, self.trial_id, self.through), self.through)


@dataclass
class MonitoringView:
    """Of one site or of the whole trial. Only a statistician may see any of it."""

    summary: Summary
    warnings: list[str]
    expected: list[ExpectedPoint] | None = None  # None until the ranges have been simulated
    replicates: int = 0
    charts: dict[str, bytes] = field(default_factory=dict)  # As SVG. They come with the ranges.


def report(db: Connection, now: Moment, points: int) -> Report:
    trial = load(db, now.trial_id)
    return _current_groups(trial).report(trial.status, points)


def audit_csv(db: Connection, now: Moment, progress: Progress) -> bytes:
    state = Timeline(now.events(db, progress.part(0, 0.5))).trial_state
    rows = bundle.tables_of(state)["audit.csv"]
    return to_csv(progress.part(0.5, 1).through(rows, len(state.patients)))


def audit_pdf(db: Connection, now: Moment, is_blinded: bool, progress: Progress) -> bytes:
    return _pdf(db, now, is_blinded, progress)[1]


def audit_zip(db: Connection, now: Moment, progress: Progress = UNWATCHED) -> bytes:
    timeline, pdf = _pdf(db, now, False, progress.part(0, 0.8))
    events = now.events(db, progress.part(0.8, 0.88))
    return bundle.write(timeline.trial_state, events, pdf, now.seed, progress.part(0.88, 1))


def verify(db: Connection, now: Moment, receipts: Collection[str]) -> Verdict:
    return verification.verify(load(db, now.trial_id), now.seed, receipts)


def analyse(
    db: Connection,
    now: Moment,
    level: float,
    rho: float | None,
    covariates: Covariates,
    at: float | None = None,
) -> Analysis:
    trial = load(db, now.trial_id)
    versions = chain.protocol_versions(db, trial.id)
    was_adaptive = any(Protocol.model_validate(e.protocol).is_adaptive for e in versions[:-1])
    members, stages = patients.counted(trial), trial.stages.whole
    looks = chain.find(db, trial.id, LookMade) if trial.protocol.interim else []
    return estimates.analyse(
        *(trial.protocol, trial.model, members, level, rho, stages, covariates, was_adaptive),
        at=at,
        last_look=Look.of(looks[-1]) if looks else None,
    )


def analyse_with_plots(
    db: Connection, now: Moment, rho: float | None, covariates: Covariates
) -> tuple[Analysis, dict[str, bytes]]:
    """With its plots, as SVG."""
    from app.reports import result_charts  # Matplotlib is kept out of the process that enrols.

    found = analyse(db, now, 0.95, rho, covariates)
    return found, result_charts.analysis_as_svgs(found)


def analysis_pdf(db: Connection, now: Moment, rho: float | None, covariates: Covariates) -> bytes:
    from app.reports.analysis_pdf import analysis_pdf

    trial = load(db, now.trial_id)
    last = chain.last(db, trial.id).event.stamp
    return analysis_pdf(analyse(db, now, 0.95, rho, covariates), trial.protocol, last)


def sequences_csv(db: Connection, now: Moment, replicates: int, seed: int) -> bytes:
    return to_csv(rerandomization_test.sequence_table(Timeline(now.events(db)), replicates, seed))


def expected(db: Connection, now: Moment, points: int) -> expected_ranges.Expected:
    return expected_ranges.expected(Timeline(now.events(db)), points)


def monitor(db: Connection, now: Moment, site_id: str | None) -> MonitoringView:
    groups = _current_groups(load(db, now.trial_id))
    return MonitoringView(groups.at(site_id).summary(POINTS), groups.warnings)


def monitor_with_ranges(db: Connection, now: Moment, site_id: str | None) -> MonitoringView:
    from app.reports import charts

    reruns = expected_ranges.Reruns(Timeline(now.events(db)))
    summary, course = reruns.groups.at(site_id).summary(POINTS), reruns.course(site_id, POINTS)
    drawn = charts.course_as_svgs(summary, course)
    return MonitoringView(summary, reruns.groups.warnings, course, reruns.replicates, drawn)


def rerandomize(
    db: Connection, now: Moment, replicates: int, seed: int
) -> rerandomization_test.Rerandomization:
    return rerandomization_test.rerandomize(Timeline(now.events(db)), replicates, seed)


def patients_csv(db: Connection, now: Moment, selection: listings.Selection) -> bytes:
    """The monitor's blinded list."""
    return to_csv(_patient_rows(load(db, now.trial_id), selection))


def _patient_rows(trial: Trial, selection: listings.Selection) -> Iterator[list[Cell]]:
    """A prefix keeps each of the trial's own names apart from the fixed columns."""
    protocol, response = trial.protocol, trial.protocol.response
    names = [covariate.name for covariate in protocol.covariates]
    visits: list[str | None] = [*response.visits] or [None] if response else []
    fixed = ["site", "patient_id", "status", "allocated_at", "allocated_by", "sequence"]
    fixed += ["code", "kits", "manual", "imported", "ineligible", "unblinded"]
    fixed += ["randomized_at_site", "id_at_allocation", "protocol_version", "receipt"]
    applies = {"code": trial.is_blinded, "unblinded": trial.is_blinded, "kits": protocol.kits}
    fixed = [name for name in fixed if applies.get(name, True)]
    yield [
        *fixed,
        *(f"{when}.{name}" for name in names for when in ("randomized", "current")),
        *(f"response.{visit}" if visit else "response" for visit in visits),
        *["response_event"] * protocol.outcome.is_time_to_event,
    ]
    for patient in listings.stream_blinded(trial, selection):
        cells = vars(patient) | {
            "allocated_at": f"{patient.allocated_at.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}",
            "kits": ", ".join(patient.kits),
        }
        both = patient.covariates, patient.current_covariates
        recorded = {each.visit: each.value for each in patient.responses}
        yield [
            *(cells[name] for name in fixed),
            *(values[name] for name in names for values in both),
            *(recorded.get(visit) for visit in visits),
            *[next((each.event for each in patient.responses), None)]
            * protocol.outcome.is_time_to_event,
        ]


def _current_groups(trial: Trial) -> SiteGroups:
    return SiteGroups(trial.protocol, trial.model, trial.stages, patients.counted(trial))


def _pdf(
    db: Connection, now: Moment, is_blinded: bool, progress: Progress
) -> tuple[Timeline, bytes]:
    from app.reports.audit_pdf import audit_pdf

    reading, writing = progress.part(0, 0.25), progress.part(0.25, 1)
    timeline, verdict = Timeline.replayed(lambda: now.events(db, reading), now.seed)
    return timeline, audit_pdf(timeline, verdict, is_blinded=is_blinded, progress=writing)
