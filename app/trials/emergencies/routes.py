"""Routes for emergency contacts, finding a patient, outage sheets and code-break files."""

from typing import Annotated

from fastapi import Query, Response

from app.access.guard import (
    Anyone,
    BreakRecorder,
    Central,
    Managing,
    Safety,
    Staff,
    Statistician,
    guarded_router,
)
from app.http.files import download, sends
from app.http.parameters import SITE, TRIAL, SiteId, TheStore, TrialId, created_if_new, repeatable
from app.trials.emergencies import code_breaks, contacts, search
from app.trials.emergencies.code_breaks import (
    BreakReport,
    CodeBreakFiles,
    FileRequest,
    RecordedBreak,
)
from app.trials.emergencies.contacts import Contacts, ContactsRequest, OutageSheet
from app.trials.emergencies.search import Matches
from app.trials.errors import WrongStatus
from app.trials.trial import changing, reading

router = guarded_router("Emergencies")
Sought = Annotated[
    str, Query(alias="search", max_length=200, description="A whole id, allocation code or kit.")
]


@router.get(f"{TRIAL}/contacts")
def read_contacts(trial: TrialId, _: Anyone, store: TheStore) -> Contacts:
    """Whom to call in an emergency."""
    with reading(store, trial) as found:
        return contacts.read(found)


@router.put(f"{TRIAL}/contacts")
def replace_contacts(
    trial: TrialId, body: ContactsRequest, caller: Managing, store: TheStore
) -> Contacts:
    """They are given with every refusal to unblind, and on each site's outage sheet."""
    with changing(store, trial) as locked:
        return contacts.replace(locked, caller, body)


@router.get(f"{TRIAL}/emergency-search")
def find_patient(trial: TrialId, _: Safety, store: TheStore, text: Sought = "") -> Matches:
    """A patient's site and id, in order to unblind them. Part of an id finds nobody."""
    with reading(store, trial) as found:
        return search.matches(found, text)


@router.get(f"{SITE}/outage-sheet")
def read_outage_sheet(trial: TrialId, site: SiteId, _: Staff, store: TheStore) -> OutageSheet:
    """What the console prints for a site to keep."""
    with reading(store, trial) as found:
        return contacts.outage_sheet(found, site)


@router.post(f"{TRIAL}/code-break-files", **sends("html", WrongStatus))
def make_code_break_file(
    trial: TrialId, body: FileRequest, caller: Statistician, store: TheStore
) -> Response:
    """A page that opens one patient or kit at a time, with the passphrase and no server.

    Its making is recorded, and every admin, manager and monitor is told. No copy is kept.
    """
    return download(trial, *code_breaks.make_file(store, caller, trial, body))


@router.get(f"{TRIAL}/code-break-files")
def list_code_break_files(trial: TrialId, _: Central, store: TheStore) -> CodeBreakFiles:
    """Who holds a file, and how far out of date it is."""
    with reading(store, trial) as found:
        return code_breaks.files(found)


@router.post(f"{TRIAL}/code-breaks", **repeatable(RecordedBreak, "Already recorded."))
def record_code_break(
    trial: TrialId, body: BreakReport, caller: BreakRecorder, store: TheStore, reply: Response
) -> RecordedBreak:
    """Record that a patient or a kit was opened with a file. It counts as an unblinding."""
    with changing(store, trial) as locked:
        return created_if_new(reply, *code_breaks.record_break(locked, caller, body))
