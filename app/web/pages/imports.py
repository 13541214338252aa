"""Importing a site's file: choose it, check its mapping and how it was read, then save it."""

from dataclasses import replace
from functools import partial

from fastapi import Response

from app.access.guard import AtSite, Local
from app.access.roles import Caller
from app.formats.tables import limits
from app.formats.tables.survey import FileColumn, Survey
from app.formats.tables.titles import is_arm
from app.http.problems import NotFound
from app.protocol.fields import fold
from app.protocol.protocol import Protocol
from app.trials.imports import remembered
from app.trials.imports import service as imports
from app.trials.imports.allocation_rows import allocation_columns
from app.trials.imports.response_rows import response_columns
from app.trials.imports.rows import means_site
from app.trials.patients.enrolment import refuse_if_blind
from app.trials.trial import reading
from app.web.mapping_form import MappingForm, grouping_mistakes
from app.web.page import PageRouter, ThePage, WebPage
from app.web.pages.enrolment import SITE

router = PageRouter()


@router.form(f"{SITE}/import-responses")
def import_responses(trial: str, site: str, caller: AtSite, page: ThePage) -> Response:
    if page.trial().protocol.response is None:
        raise NotFound("page")
    return _import(page, caller, trial, site, "responses")


@router.form(f"{SITE}/import-allocations")
def import_allocations(trial: str, site: str, caller: Local, page: ThePage) -> Response:
    refuse_if_blind(page.trial().blinding == "blinded", caller)
    return _import(page, caller, trial, site, "allocations")


def _import(
    page: WebPage, caller: Caller, trial: str, site: str, what: remembered.Kind
) -> Response:
    if not page.is_post:
        return page.render("import", what=what, summary=None, mapper=None)
    with reading(page.store, trial) as now:
        protocol, hides_arms = now.protocol, now.is_blinded and what == "responses"
    concealed: set[int] = set()  # The places of the columns that are hidden as the file is read

    def is_hidden(found: Survey, column: FileColumn) -> bool:
        if hides_arms and _holds_arms(protocol, found, column):
            concealed.add(column.place)
        return column.place in concealed

    mapper = MappingForm(
        page,
        response_columns(protocol) if what == "responses" else allocation_columns(protocol),
        remembered.recall(page.store, caller, trial, what),
        site=site,
        is_site=partial(means_site, protocol, site),
        is_hidden=is_hidden,
    )
    responses = partial(imports.import_responses, concealed=concealed)
    run, summary = responses if what == "responses" else imports.import_allocations, None
    with page.attempt(), grouping_mistakes():
        mapper.read("file")
        is_seen = page.form.get("previewed") == mapper.digest and "again" not in page.form
        place = page.store, caller, trial, site
        summary = run(*place, mapper.content, preview=not is_seen, mapping=mapper.mapping)
        if is_seen or not summary.imported:
            remembered.remember(page.store, caller, trial, what, mapper.to_remember())
    return page.render("import", what=what, summary=summary, mapper=mapper)


def _holds_arms(protocol: Protocol, found: Survey, column: FileColumn) -> bool:
    """A blinded person may pass on an export that has the arms, without ever having opened it."""
    response = protocol.outcome
    innocent = [*response.levels, *response.visits, *(site.id for site in protocol.sites)]
    arms = {fold(arm) for arm in protocol.arms if not arm.isdigit()} - set(map(fold, innocent))
    first = replace(found, rows=found.rows[: limits.CELLS // len(found.columns)])
    codes = first.codes(column, len(protocol.arms) + 2)
    has_arm = any(fold(text) in arms for code in codes for text in (code.text, code.label))
    return has_arm or (is_arm(column.title) and fold(column.title) != fold(response.name))
