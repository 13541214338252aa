"""Routes for drafts from a dictionary, a trial's link, its differences, and REDCap's trigger."""

from typing import Annotated
from urllib.parse import parse_qsl

from fastapi import APIRouter, Depends, Request, Response
from starlette.concurrency import run_in_threadpool

from app.access.guard import Admin, AtSite, Managing, guarded_router
from app.http.bodies import read_body
from app.http.files import TAKES_A_FILE, FileContent
from app.http.parameters import SITE, TRIAL, After, Limit, SiteId, TheStore, TrialId
from app.http.problems import NotFound, documented
from app.http.schemas import Page, Reason
from app.integrations.redcap.dictionary import read_dictionary
from app.protocol.fields import is_identifier
from app.trials import errors
from app.trials.redcap import differences, drafts, links, schedule
from app.trials.redcap.differences import Difference, DifferenceStatus, Settled, Settlement
from app.trials.redcap.drafts import DictionaryDraft, DictionaryFields, Picks
from app.trials.redcap.links import TRIGGER, LinkCheck, LinkStatus
from app.trials.redcap.requests import LinkRequest, PollNow
from app.trials.trial import changing, reading

router = guarded_router("REDCap")
public = APIRouter(include_in_schema=False)
LINK, DIFFERENCES = f"{TRIAL}/redcap", f"{SITE}/redcap/differences"
_LARGEST_TRIGGER, _LONGEST_RECORD = 16_384, 100


@router.post("/v1/redcap/fields", openapi_extra=TAKES_A_FILE)
def list_dictionary_fields(_: Admin, content: FileContent) -> DictionaryFields:
    """The fields of a data dictionary that a protocol can use, and as what. Nothing is stored."""
    return drafts.offered(read_dictionary(content))


@router.post(
    "/v1/redcap/drafts",
    status_code=201,
    openapi_extra=TAKES_A_FILE,
    responses=documented(errors.TrialExists),
)
def create_trial_from_dictionary(
    caller: Admin, content: FileContent, store: TheStore, picks: Annotated[Picks, Depends()]
) -> DictionaryDraft:
    """Create a draft whose variables are the named fields of a data dictionary."""
    return drafts.create(store, caller, read_dictionary(content), picks)


@router.get(LINK)
def read_redcap_link(trial: TrialId, _: Managing, store: TheStore) -> LinkStatus:
    """The link's settings and progress. `link` is null if there is none."""
    return links.status(store, trial)


@router.post(f"{LINK}/check")
def check_redcap_link(
    trial: TrialId, body: LinkRequest, caller: Managing, store: TheStore
) -> LinkCheck:
    """How many records these settings would randomize, or the refusal. Nothing is changed."""
    return links.check(store, caller, trial, body)


@router.put(LINK, responses=documented(errors.TrialLocked))
def save_redcap_link(
    trial: TrialId, body: LinkRequest, caller: Managing, store: TheStore
) -> LinkStatus:
    """Make or change the link. Complete records are randomized now, unless `confirm_existing`."""
    return links.save(store, caller, trial, body)


@router.post(f"{LINK}/poll")
def poll_redcap(
    trial: TrialId, _: Managing, store: TheStore, body: PollNow | None = None
) -> LinkStatus:
    """Have a worker read the whole project now. The reply does not wait for that."""
    with changing(store, trial) as locked:
        return links.poll_now(locked)


@router.post(f"{LINK}/remove")
def remove_redcap_link(
    trial: TrialId, body: Reason, caller: Managing, store: TheStore
) -> LinkStatus:
    """Stop calling the project, and erase its token."""
    with changing(store, trial) as locked:
        return links.remove(locked, caller, body.reason)


@router.get(DIFFERENCES)
def list_redcap_differences(
    trial: TrialId,
    site: SiteId,
    _: AtSite,
    store: TheStore,
    status: DifferenceStatus = DifferenceStatus.OPEN,
    after: After = 0,
    limit: Limit = 1000,
) -> Page[Difference]:
    """The site's records that were not randomized, or that no longer agree with Equipoise."""
    with reading(store, trial) as found:
        return differences.listed(found, site, status, after, limit)


@router.post(
    f"{DIFFERENCES}/{{difference_id}}/settle",
    responses=documented(
        errors.PatientVoid,
        errors.WrongStatus,
        errors.IdTaken,
        errors.ResponseDiffers,
        errors.TrialLocked,
    ),
)
def settle_redcap_difference(
    trial: TrialId,
    site: SiteId,
    difference_id: str,
    body: Settlement,
    caller: AtSite,
    store: TheStore,
) -> Settled:
    """Take one of the difference's `actions`. No allocation changes."""
    return differences.settle(store, caller, trial, site, difference_id, body)


@public.post(TRIGGER)
async def take_trigger(key: str, request: Request, store: TheStore) -> Response:
    """REDCap cannot sign in. All that a trigger does is have one record read from the link's own
    address, so nothing else in it is looked at, least of all its `redcap_url`.
    """
    sent = dict(parse_qsl((await read_body(request, _LARGEST_TRIGGER)).decode(errors="replace")))
    project_id, record = sent.get("project_id", ""), sent.get("record", "").strip()
    if not is_identifier(project_id) or not record.isprintable() or len(record) > _LONGEST_RECORD:
        project_id = record = ""

    def note() -> bool:
        with store.statements() as db:
            return schedule.hint(db, key, project_id, record)

    if not is_identifier(key) or not await run_in_threadpool(note):
        raise NotFound("link to REDCap")
    return Response()
