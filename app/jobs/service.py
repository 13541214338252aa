"""Jobs as routes and pages ask for them: starting, listing, reading and cancelling.

The caller's role has been checked: statistician, or for a design study also admin.
"""

import secrets
from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field
from sqlalchemy import func, insert, select

from app.access.roles import Caller
from app.analysis.rerandomization_test import Rerandomization, RerandomizationRequest
from app.audit import chain
from app.design import adoption, plan
from app.design.pilot import Pilot, read_pilot
from app.design.results import DesignResult
from app.design.sample_size import most_patients
from app.design.settings import DesignSettings
from app.events.event import serialize
from app.events.lifecycle import DraftEdited
from app.http.files import listing_every_mistake
from app.http.problems import Conflict, NotFound
from app.http.schemas import example
from app.jobs import queue
from app.jobs.queue import JobKind, JobStatus
from app.protocol import limits
from app.protocol.fields import Document, Identifier, Label, Text, invalid, is_identifier
from app.protocol.protocol import Protocol
from app.protocol.status import Status
from app.storage.store import Store
from app.storage.tables import job_files, jobs
from app.trials.errors import ProtocolFrozen
from app.trials.lifecycle.schemas import TrialView
from app.trials.patients.unblinding import record_read
from app.trials.trial import LockedTrial, Trial, changing, reading, stored

_STUDY, _TEST = JobKind.DESIGN_STUDY, JobKind.RERANDOMIZATION_TEST
FileName = Literal["report.html", "report.pdf", "chart.svg", "power.svg"]
_WORK_OF_ANALYSIS, _WORK_OF_ANALYSED_PATIENT = 30_000, 20


class TooManyJobs(Conflict):
    """The trial has as many unfinished jobs as it may."""


class NoResult(Conflict):
    """The job has no result."""


class Job(BaseModel):
    id: str
    kind: JobKind
    title: str | None
    status: JobStatus
    progress: float = Field(description="From 0 to 1. An interrupted job starts again from 0.")
    message: str | None = Field(description="Why it failed, or who cancelled it.")
    attempts: int
    created_by: str
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None


class Jobs(BaseModel):
    items: list[Job] = Field(description="Newest first.")


_JOBS = select(*(jobs.c[name] for name in Job.model_fields))


def _submit(trial: Trial, caller: Caller, kind: JobKind, title: str | None, work: BaseModel) -> Job:
    """Only inside `changing`."""
    unfinished = select(func.count()).where(jobs.c.trial_id == trial.id, queue.UNFINISHED)
    if trial.db.execute(unfinished).scalar_one() >= queue.UNFINISHED_PER_TRIAL:
        raise TooManyJobs(
            f"A trial may have {queue.UNFINISHED_PER_TRIAL} jobs queued or running. "
            "Wait for one, or cancel one."
        )
    job_id = secrets.token_hex(8)
    new = insert(jobs).values(
        id=job_id,
        trial_id=trial.id,
        kind=kind,
        title=title,
        created_by=caller.name,
        created_at=func.now(),
        status=JobStatus.QUEUED,
        progress=0.0,
        attempts=0,
        entry=queue.enqueue(trial.db, job_id),
        seen_at=func.now(),
        input=work.model_dump_json(),
    )
    trial.db.execute(new)
    return _get(trial, kind, job_id)


def listing(store: Store, trial_id: str, kind: JobKind) -> Jobs:
    with reading(store, trial_id) as trial:
        query = _JOBS.where(jobs.c.trial_id == trial.id, jobs.c.kind == kind)
        rows = trial.db.execute(query.order_by(jobs.c.created_at.desc()))
        return Jobs(items=[Job(**row._asdict()) for row in rows])


def cancel(trial: LockedTrial, caller: Caller, kind: JobKind, job_id: str) -> Job:
    """A job that has finished is left as it is."""
    job, message = _get(trial, kind, job_id), f"Cancelled by {caller.name}."
    queue.end(trial.db, jobs.c.id == job.id, JobStatus.CANCELLED, message=message)
    return _get(trial, kind, job_id)


def _get(trial: Trial, kind: JobKind, job_id: str) -> Job:
    query = _JOBS.where(jobs.c.id == job_id, jobs.c.trial_id == trial.id, jobs.c.kind == kind)
    if not is_identifier(job_id) or (row := trial.db.execute(query).one_or_none()) is None:
        raise NotFound("job")
    return Job(**row._asdict())


def _result_of(trial: Trial, job: Job) -> str:
    _refuse_unless_succeeded(job)
    return str(trial.db.scalar(select(jobs.c.result).where(jobs.c.id == job.id)))


def _refuse_unless_succeeded(job: Job) -> None:
    if job.status != JobStatus.SUCCEEDED:
        raise NoResult(f"The job has no result: its status is {job.status}.")


class StudyOutdated(Conflict):
    """The draft has changed since the study."""


class DesignStudy(Job):
    result: DesignResult | None = Field(description="Null until it has succeeded.")


class Adoption(Document):
    model_config = example(rules={"centre-1": "random", "centre-2": "atkinson"})

    rules: dict[Identifier, Label] | None = Field(
        default=None,
        min_length=1,
        max_length=limits.SITES,
        description="The name of one of the study's rules, by site. Default the recommended.",
    )
    reason: Text | None = None


class DesignWork(BaseModel):
    """All that a worker needs, so that a later edit of the draft does not reach the study."""

    protocol: Protocol
    pilot: Pilot
    settings: DesignSettings


def start_study(
    store: Store,
    caller: Caller,
    trial_id: str,
    content: bytes,
    settings: DesignSettings,
) -> Job:
    """Check the pilot and the settings now, and queue the study."""
    with reading(store, trial_id) as trial:
        protocol = trial.protocol
    with listing_every_mistake():
        pilot = read_pilot(content, protocol, settings)
    _refuse_too_much_work(plan.prepare(protocol, pilot, settings))
    with changing(store, trial_id) as trial:
        inputs = DesignWork(protocol=protocol, pilot=pilot, settings=settings)
        return _submit(trial, caller, _STUDY, settings.title, inputs)


def _refuse_too_much_work(planned: plan.Plan) -> None:
    """Work is counted in allocations. The comparison and the power may each have a job's."""
    settings, drafted, width = planned.settings, planned.drafted, planned.protocol.columns**2 / 50
    parts = {"replicates": (settings.replicates, planned.compared * (1 + width))}
    if drafted:
        largest = most_patients(drafted.patients) if settings.power else drafted.patients
        each = _WORK_OF_ANALYSIS + largest * (_WORK_OF_ANALYSED_PATIENT + width)
        parts["power_replicates"] = drafted.trials, planned.analyses * each
    for field, (trials, work) in parts.items():
        if work > queue.WORK:
            most = int(trials * queue.WORK / work)
            raise invalid(field, f"must be at most {most:,} for a job with these sizes and rules")


def read_study(store: Store, trial_id: str, job_id: str) -> DesignStudy:
    with reading(store, trial_id) as trial:
        job = _get(trial, _STUDY, job_id)
        text = _result_of(trial, job) if job.status == JobStatus.SUCCEEDED else None
    return DesignStudy(**vars(job), result=DesignResult.model_validate_json(text) if text else None)


def study_file(store: Store, trial_id: str, job_id: str, name: FileName) -> bytes:
    """The worker drew it, so this process never loads Matplotlib or ReportLab."""
    with reading(store, trial_id) as trial:
        _refuse_unless_succeeded(_get(trial, _STUDY, job_id))
        which = (job_files.c.job_id == job_id) & (job_files.c.name == name)
        if (content := trial.db.scalar(select(job_files.c.content).where(which))) is None:
            raise NotFound("file")
    return bytes(content)


def adopt_study(trial: LockedTrial, caller: Caller, job_id: str, request: Adoption) -> TrialView:
    """Give the draft's sites the chosen rules. Repeating it changes nothing."""
    job = _get(trial, _STUDY, job_id)
    if trial.status != Status.DRAFT:
        raise ProtocolFrozen(f"The trial is {trial.status}; change its rules by amendment.")
    result = DesignResult.model_validate_json(_result_of(trial, job))
    if changed := adoption.differences(trial.protocol, result.protocol):
        raise StudyOutdated(f"The draft differs in its {', '.join(changed)}; run a new study.")
    protocol = stored(adoption.adopt(trial.protocol, result, request.rules))
    if protocol != stored(trial.protocol):
        trial.emit(caller, DraftEdited(protocol=protocol, design_study=job.id), request.reason)
        trial = trial.update(protocol=serialize(protocol))
    return TrialView.of(trial, caller)


class RerandomizationTest(Job):
    result: Rerandomization | None = Field(description="Null until it has succeeded.")


class RerandomizationWork(BaseModel):
    through: int  # The last event to use
    replicates: int
    seed: int


def start_test(trial: LockedTrial, caller: Caller, request: RerandomizationRequest) -> Job:
    """It tests the trial as it stands now, however long it waits."""
    work = RerandomizationWork(through=chain.last(trial.db, trial.id).number, **vars(request))
    return _submit(trial, caller, _TEST, None, work)


def read_test(store: Store, caller: Caller, trial_id: str, job_id: str) -> RerandomizationTest:
    """Seeing the result is an unblinded read, and is recorded first. Seeing progress is not."""
    with reading(store, trial_id) as trial:
        job = _get(trial, _TEST, job_id)
    if job.status != JobStatus.SUCCEEDED:
        return RerandomizationTest(**vars(job), result=None)
    with changing(store, trial_id) as trial:
        record_read(trial, caller, "re-randomization test")
        result = Rerandomization.model_validate_json(_result_of(trial, job))
    return RerandomizationTest(**vars(job), result=result)
