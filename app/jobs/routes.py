"""Routes for design studies, and for the re-randomization test as a job."""

from typing import Annotated, Any

from fastapi import Depends, Path, Request, Response
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile

from app.access.guard import Designer, Statistician, guarded_router
from app.analysis.rerandomization_test import RerandomizationRequest
from app.design.settings import DesignSettings
from app.formats.documents import parse_document
from app.formats.tables.limits import LARGEST_FILE
from app.formats.tables.mapping import overlaid
from app.formats.tables.reader import FORMATS
from app.http.bodies import LARGEST_BODY, read_body
from app.http.files import BINARY, MappingFields, UnusableFile, download, sends
from app.http.parameters import TRIAL, TheStore, TrialId
from app.http.problems import Invalid, documented
from app.http.schemas import example
from app.jobs import service
from app.jobs.queue import JobKind
from app.jobs.service import (
    Adoption,
    DesignStudy,
    FileName,
    Job,
    Jobs,
    NoResult,
    RerandomizationTest,
    StudyOutdated,
    TooManyJobs,
)
from app.protocol.fields import (
    Document,
    InvalidInput,
    Mistake,
    invalid,
    parse,
    refuse,
    repeats,
    required,
    shorten,
)
from app.protocol.messages import coded
from app.trials.errors import ProtocolFrozen
from app.trials.lifecycle.schemas import TrialView
from app.trials.trial import changing

# The form that starts a design study: a pilot file, and settings as a file or as text.
_PARTS = {
    "pilot": {**BINARY, "description": f"{FORMATS}, of up to {LARGEST_FILE:,} bytes."},
    "settings": {"type": "string", "description": "JSON or YAML, as in `result.settings`."},
}
_SCHEMA = {"type": "object", "properties": _PARTS, "required": ["pilot"]}
TAKES_A_PILOT: dict[str, Any] = {
    "requestBody": {"required": True, "content": {"multipart/form-data": {"schema": _SCHEMA}}}
}
Upload = tuple[bytes, DesignSettings]  # The pilot file, and the settings


async def _upload(request: Request, mapping: MappingFields) -> Upload:
    request._body = await read_body(request, LARGEST_FILE + LARGEST_BODY)
    async with request.form(max_files=4, max_fields=4) as form:
        if not isinstance(form.get("pilot"), UploadFile):
            raise required("pilot", "is required, as a file in a form: curl -F pilot=@pilot.csv")
        refuse(repeats("body", (shorten(name) for name, _ in form.multi_items())))
        refuse(
            Mistake(shorten(name), coded("unknown", "is not a known field"))
            for name in form
            if name not in _PARTS
        )
        parts = {
            name: await part.read() if isinstance(part, UploadFile) else part.encode()
            for name, part in form.items()
        }
    settings = await run_in_threadpool(_settings, parts.get("settings", b""), mapping)
    return parts["pilot"], settings


def _settings(content: bytes, mapping: dict[str, Any]) -> DesignSettings:
    """What the query gives replaces what the settings do."""
    if len(content) > LARGEST_BODY:
        raise invalid("settings", f"may have at most {LARGEST_BODY:,} bytes")
    try:
        document = parse_document(content) if content.strip() else {}
    except InvalidInput as error:
        raise invalid("settings", str(error)) from None
    return parse(DesignSettings, overlaid(document, mapping))


router = guarded_router("Design studies and jobs")
JobId = Annotated[str, Path(description="The job's `id`.")]
STUDIES, TESTS = f"{TRIAL}/design-studies", f"{TRIAL}/rerandomization-tests"


class Cancellation(Document):
    """It has no fields."""

    model_config = example()


@router.post(
    STUDIES,
    status_code=202,
    openapi_extra=TAKES_A_PILOT,
    responses=documented(Invalid, UnusableFile, TooManyJobs),
)
def start_design_study(
    trial: TrialId,
    caller: Designer,
    upload: Annotated[Upload, Depends(_upload)],
    store: TheStore,
) -> Job:
    """Compare rules at each site's size, on patients simulated from pilot data."""
    return service.start_study(store, caller, trial, *upload)


@router.get(STUDIES)
def list_design_studies(trial: TrialId, caller: Designer, store: TheStore) -> Jobs:
    return service.listing(store, trial, JobKind.DESIGN_STUDY)


@router.get(f"{STUDIES}/{{job}}")
def read_design_study(trial: TrialId, job: JobId, caller: Designer, store: TheStore) -> DesignStudy:
    """Its status and progress and, once it has succeeded, its result."""
    return service.read_study(store, trial, job)


@router.post(f"{STUDIES}/{{job}}/cancel")
def cancel_design_study(
    trial: TrialId, job: JobId, caller: Designer, store: TheStore, body: Cancellation | None = None
) -> Job:
    with changing(store, trial) as locked:
        return service.cancel(locked, caller, JobKind.DESIGN_STUDY, job)


def _add_download(file: FileName, name: str, description: str) -> None:
    reply = sends(file.partition(".")[2], NoResult)

    @router.get(f"{STUDIES}/{{job}}/{file}", name=name, description=description, **reply)
    def send_file(trial: TrialId, job: JobId, caller: Designer, store: TheStore) -> Response:
        return download(trial, f"design-{file}", service.study_file(store, trial, job, file))


_add_download(
    "report.html", "download_design_html", "The report, as one page that needs no other file."
)
_add_download("report.pdf", "download_design_pdf", "The report, to attach to the protocol.")
_add_download("chart.svg", "download_design_chart", "Normalized loss against predictability.")
_add_download(
    "power.svg", "download_power_curve", "Power against patients, if the study stated a `power`."
)


@router.post(
    f"{STUDIES}/{{job}}/adopt", responses=documented(ProtocolFrozen, NoResult, StudyOutdated)
)
def adopt_design_study(
    trial: TrialId, job: JobId, caller: Designer, store: TheStore, body: Adoption | None = None
) -> TrialView:
    """Put the recommended rules, or others that the study compared, into the draft."""
    with changing(store, trial) as locked:
        return service.adopt_study(locked, caller, job, body or Adoption())


@router.post(TESTS, status_code=202, responses=documented(TooManyJobs))
def start_rerandomization_job(
    trial: TrialId,
    caller: Statistician,
    store: TheStore,
    body: RerandomizationRequest | None = None,
) -> Job:
    """The re-randomization test, for more replicates than one request can wait for."""
    with changing(store, trial) as locked:
        return service.start_test(locked, caller, body or RerandomizationRequest())


@router.get(TESTS)
def list_rerandomization_jobs(trial: TrialId, caller: Statistician, store: TheStore) -> Jobs:
    return service.listing(store, trial, JobKind.RERANDOMIZATION_TEST)


@router.get(f"{TESTS}/{{job}}")
def read_rerandomization_job(
    trial: TrialId, job: JobId, caller: Statistician, store: TheStore
) -> RerandomizationTest:
    return service.read_test(store, caller, trial, job)


@router.post(f"{TESTS}/{{job}}/cancel")
def cancel_rerandomization_job(
    trial: TrialId,
    job: JobId,
    caller: Statistician,
    store: TheStore,
    body: Cancellation | None = None,
) -> Job:
    with changing(store, trial) as locked:
        return service.cancel(locked, caller, JobKind.RERANDOMIZATION_TEST, job)
