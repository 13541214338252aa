"""Emergency contacts, outage sheets, code-break files, and unblinding at any site."""

from fastapi import Response

from app.access.guard import Anyone, BreakRecorder, Managing, Safety, Staff, Statistician
from app.access.roles import MANAGING, Role
from app.http.files import download
from app.http.problems import NotFound
from app.protocol.fields import Document, Label, parse
from app.trials.emergencies import code_breaks, contacts, search
from app.trials.emergencies.code_breaks import BreakReport, FileRequest
from app.trials.emergencies.contacts import WITH_CONTACTS, ContactsRequest
from app.trials.trial import reading
from app.web import navigation
from app.web.page import PageRouter, ThePage
from app.web.pages.enrolment import SITE
from app.web.pages.patients import unblind_page
from app.web.protocol_form import rows, with_rows

router = PageRouter()
EMERGENCIES, UNBLIND = "/trials/{trial}/emergencies", "/trials/{trial}/unblind"
_SEE_FILES = {*MANAGING, Role.MONITOR, Role.STATISTICIAN}


class _Search(Document):
    search: Label


@router.get(EMERGENCIES)
def show_emergencies(trial: str, _: Anyone, page: ThePage) -> Response:
    roles = {held.role for held in navigation.roles_held(page.user, trial)}
    with reading(page.store, trial) as stored:
        plan = contacts.read(stored)
        files = code_breaks.files(stored).items if roles & _SEE_FILES else None
    return page.render("emergencies", plan=plan, files=files, roles=roles)


@router.form(f"{EMERGENCIES}/contacts")
def edit_contacts(trial: str, caller: Managing, page: ThePage) -> Response:
    if page.is_post:
        typed, others = rows(page.form, "contacts"), page.fields("outage_instructions", "reason")
        wants_a_row, page.form = "do" in page.form, with_rows(others, "contacts", typed)
        if not wants_a_row:
            with page.attempt(), page.changing() as locked:
                filled = [{name: text for name, text in row.items() if text} for row in typed]
                request = parse(ContactsRequest, {"contacts": filled, **others})
                contacts.replace(locked, caller, request)
                return page.go(EMERGENCIES.format(trial=trial), "saved")
    else:
        with reading(page.store, trial) as stored:
            plan = contacts.read(stored)
        known = [each.model_dump(exclude_none=True) for each in plan.contacts]
        instructions = {"outage_instructions": plan.outage_instructions or ""}
        page.form = with_rows(instructions, "contacts", known)
    return page.render("edit_contacts")


@router.get(f"{SITE}/outage-sheet")
def show_outage_sheet(trial: str, site: str, _: Staff, page: ThePage) -> Response:
    with reading(page.store, trial) as stored:
        sheet = contacts.outage_sheet(stored, site)
    return page.render("outage_sheet", sheet=sheet, tab=EMERGENCIES.format(trial=trial))


@router.form(f"{EMERGENCIES}/code-break-file")
def make_code_break_file(trial: str, caller: Statistician, page: ThePage) -> Response:
    if page.is_post:
        with page.attempt():
            request = parse(FileRequest, page.fields("holder", "passphrase", "reason"))
            return download(trial, *code_breaks.make_file(page.store, caller, trial, request))
    else:
        page.form = {"passphrase": code_breaks.new_passphrase()}
    return page.render("code_break_file")


@router.form(f"{EMERGENCIES}/code-break")
def record_code_break(caller: BreakRecorder, page: ThePage) -> Response:
    recorded = None
    if page.is_post:
        with page.attempt(), page.changing() as locked:
            moment = {name: f"{text}Z" for name, text in page.fields("opened_at").items()}
            typed = page.fields("file", "opened", "opened_by", "reason") | moment
            recorded, _ = code_breaks.record_break(locked, caller, parse(BreakReport, typed))
            page.form = {}
    return page.render("record_code_break", recorded=recorded)


@router.form(UNBLIND, WITH_CONTACTS)
def find_patient(trial: str, _: Safety, page: ThePage) -> Response:
    """The search is posted, so that no patient's id is in an address."""
    found = None
    with reading(page.store, trial) as stored:
        if page.is_post:
            with page.attempt():
                found = search.matches(stored, parse(_Search, page.fields("search")).search).items
        plan = contacts.read(stored)
    return page.render("find_patient", found=found, contacts=plan.contacts)


@router.form("/trials/{trial}/codes/{code}/unblind", WITH_CONTACTS)
def unblind_at_any_site(trial: str, code: str, caller: Safety, page: ThePage) -> Response:
    with reading(page.store, trial) as stored:
        patient = next(iter(search.with_code(stored, code)), None)
    if patient is None:
        raise NotFound("patient")
    back = UNBLIND.format(trial=trial)
    return unblind_page(page, caller, patient.current_site, patient.current_id, back)
