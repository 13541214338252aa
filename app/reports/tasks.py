"""The heavy work behind reports and downloads. Each function runs in a process of the pool.

`through` is the number of the last event to use. Events never change, so everything made from
them is of one moment, however long it takes and whatever is enrolled meanwhile.
"""

import io
from collections.abc import Collection

from sqlalchemy import Connection

from app.analysis import estimates, expected_ranges, rerandomization_test
from app.analysis.estimate_results import Analysis
from app.analysis.estimates import Covariates
from app.analysis.monitoring import Groups
from app.analysis.monitoring_results import Report
from app.analysis.timeline import Timeline
from app.audit import bundle, bundle_tables, chain
from app.audit.events import EventType
from app.audit.replay import Replay
from app.audit.verdict import Verdict, VerificationError
from app.formats.spreadsheets import write_csv
from app.protocol.protocol import Protocol
from app.trials.events import verification
from app.trials.patients import queries as patients
from app.trials.trial import load


def report(db: Connection, trial_id: str, points: int) -> Report:
    trial = load(db, trial_id)
    groups = Groups(trial.protocol, trial.model, trial.stages, patients.counted(trial))
    return groups.report(trial.status, points)


def audit_csv(db: Connection, trial_id: str, through: int) -> bytes:
    output = io.BytesIO()
    write_csv(output, bundle_tables.allocations(_timeline(db, trial_id, through).trial_state))
    return output.getvalue()


def audit_pdf(
    db: Connection, trial_id: str, through: int, seed: bytes | None, is_blinded: bool
) -> bytes:
    return _pdf(db, trial_id, through, seed, is_blinded)[1]


def audit_zip(db: Connection, trial_id: str, through: int, seed: bytes | None) -> bytes:
    timeline, pdf = _pdf(db, trial_id, through, seed, is_blinded=False)
    return bundle.write(timeline.trial_state, chain.stream(db, trial_id, through), pdf, seed)


def verify(db: Connection, trial_id: str, seed: bytes | None, receipts: Collection[str]) -> Verdict:
    return verification.verify(load(db, trial_id), seed, receipts)


def analyse(
    db: Connection, trial_id: str, level: float, rho: float | None, covariates: Covariates
) -> Analysis:
    trial = load(db, trial_id)
    versions = chain.read(
        db, trial_id, types=[EventType.TRIAL_ACTIVATED, EventType.PROTOCOL_AMENDED]
    )
    was_adaptive = any(
        Protocol.model_validate(e.content["data"]["protocol"]).is_adaptive for e in versions[:-1]
    )
    members, stages = patients.counted(trial), trial.stages.whole
    return estimates.analyse(
        trial.protocol, trial.model, members, level, rho, stages, covariates, was_adaptive
    )


def analyse_with_plots(
    db: Connection, trial_id: str, rho: float | None, covariates: Covariates
) -> tuple[Analysis, dict[str, bytes]]:
    """With the forest plot and the residuals' QQ plot, as SVG."""
    from app.reports import charts  # Matplotlib is kept out of the process that enrols.

    found = analyse(db, trial_id, 0.95, rho, covariates)
    plots = {"forest": charts.forest(found), "qq": charts.qq(found.qq)}
    return found, {name: charts.render(figure, "svg") for name, figure in plots.items()}


def sequences_csv(db: Connection, trial_id: str, through: int, replicates: int, seed: int) -> bytes:
    output, timeline = io.BytesIO(), _timeline(db, trial_id, through)
    write_csv(output, rerandomization_test.sequence_table(timeline, replicates, seed))
    return output.getvalue()


def expected(db: Connection, trial_id: str, through: int, points: int) -> expected_ranges.Expected:
    timeline = _timeline(db, trial_id, through)
    trial_state = timeline.trial_state
    return expected_ranges.expected(
        timeline,
        Groups(trial_state.protocol, trial_state.model, trial_state.stages, trial_state.counted),
        points,
    )


def monitor(
    db: Connection, trial_id: str, through: int, site_id: str | None
) -> tuple[Report, expected_ranges.Expected, dict[str, bytes]]:
    """The report, its expected ranges, and SVG charts of one site or of the whole trial."""
    from app.reports import charts

    timeline = _timeline(db, trial_id, through)
    trial_state = timeline.trial_state
    groups = Groups(
        trial_state.protocol, trial_state.model, trial_state.stages, trial_state.counted
    )
    report, ranges = (
        groups.report(trial_state.status, 100),
        expected_ranges.expected(timeline, groups, 100),
    )
    summary = report.sites[site_id] if site_id else report.overall
    course = ranges.sites[site_id] if site_id else ranges.overall
    figures = charts.panels(summary, course) if summary.n else {}
    return report, ranges, {name: charts.render(each, "svg") for name, each in figures.items()}


def rerandomize(
    db: Connection, trial_id: str, through: int, replicates: int, seed: int
) -> rerandomization_test.Rerandomization:
    return rerandomization_test.rerandomize(_timeline(db, trial_id, through), replicates, seed)


def _timeline(db: Connection, trial_id: str, through: int) -> Timeline:
    return Timeline(chain.stream(db, trial_id, through))


def _pdf(
    db: Connection, trial_id: str, through: int, seed: bytes | None, is_blinded: bool
) -> tuple[Timeline, bytes]:
    from app.reports.audit_pdf import audit_pdf

    verdict = _replay(db, trial_id, through, seed)
    timeline = _timeline(db, trial_id, through)
    return timeline, audit_pdf(timeline, verdict, is_blinded=is_blinded)


def _replay(db: Connection, trial_id: str, through: int, seed: bytes | None) -> Verdict:
    replay = Replay(seed)
    try:
        for event in chain.stream(db, trial_id, through):
            replay.feed(event.body)
    except VerificationError as broken:
        return replay.verdict(broken.failure)
    return replay.verdict(None)
