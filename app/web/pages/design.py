"""Design studies: from a pilot file, through a comparison of rules, to the draft."""

from typing import Literal

from fastapi import Response
from fastapi.responses import JSONResponse

from app.access.guard import Designer
from app.design import wording
from app.design.pilot import read_pilot, wanted_columns
from app.design.settings import DesignSettings, Survival
from app.formats.tables.mapping import TableMapping
from app.http.files import download, listing_every_mistake
from app.jobs import service
from app.jobs.queue import JobKind
from app.jobs.service import Adoption
from app.simulation.recruitment import planned_sizes
from app.trials.imports import remembered
from app.web import protocol_form
from app.web.mapping_form import MappingForm, grouping_mistakes
from app.web.page import PageRouter, ThePage
from app.web.protocol_form import NUMBER, NUMBERS, TEXT, Doc

router = PageRouter()
STUDIES = "/trials/{trial}/design"
_SETTINGS = {
    "method": TEXT,
    "effect": NUMBER,
    "survival": dict.fromkeys(Survival.model_fields, NUMBER),
    "looks": NUMBERS,
    "power": NUMBER,
    "power_replicates": NUMBER,
    "loss_budget_percent": NUMBER,
    "gamma_search": {"loss": NUMBER, "bias": NUMBER},
    "replicates": NUMBER,
    "seed": NUMBER,
}


@router.form(STUDIES)
def list_studies(trial: str, caller: Designer, page: ThePage) -> Response:
    protocol, mapper, pilot = page.protocol(), None, None
    if page.is_post:
        earlier = remembered.recall(page.store, caller, trial, "pilot")
        mapper = MappingForm(page, wanted_columns(protocol), earlier)
        shape = _SETTINGS | {"sizes": {site.id: NUMBER for site in protocol.sites}}
        document: Doc = {"sizes": {}} | (protocol_form.read(page.form, shape) or {})
        with page.attempt(document), grouping_mistakes():
            mapper.read("pilot")
            mapping = mapper.mapping.model_dump(include=set(TableMapping.model_fields))
            settings = DesignSettings.model_validate(document | mapping)
            # A pilot that needs no guess is run at once. Any other is shown first.
            is_plain = mapper.is_first_step and not mapper.is_proposed
            if "again" not in page.form and (
                is_plain or page.form.get("previewed") == mapper.digest
            ):
                job = service.start_study(page.store, caller, trial, mapper.content, settings)
                remembered.remember(page.store, caller, trial, "pilot", mapper.to_remember())
                return page.go(f"/trials/{trial}/design/{job.id}")
            with listing_every_mistake():
                pilot = read_pilot(mapper.content, protocol, settings)
    else:
        page.form = dict(protocol_form.write(DesignSettings().model_dump(), _SETTINGS))
    studies = service.listing(page.store, trial, JobKind.DESIGN_STUDY).items
    return page.render(
        "studies", studies=studies, mapper=mapper, pilot=pilot, sizes=planned_sizes(protocol)
    )


@router.form(f"{STUDIES}/{{job}}")
def show_study(trial: str, job: str, caller: Designer, page: ThePage) -> Response:
    study = service.read_study(page.store, trial, job)
    comparisons = study.result.comparisons if study.result else []
    if page.is_post and "cancel" in page.form:
        with page.changing() as locked:
            service.cancel(locked, caller, JobKind.DESIGN_STUDY, job)
        return page.go(page.path)
    if page.is_post:
        with page.attempt(), page.changing() as locked:
            chosen = {
                site: page.form.get(f"rule-{i}", "")
                for i, comparison in enumerate(comparisons)
                for site in comparison.sites
            }
            request = Adoption.model_validate({"rules": chosen, **page.fields("reason")})
            service.adopt_study(locked, caller, job, request)
            return page.go(f"/trials/{trial}", "adopted")
    else:
        page.form = {f"rule-{i}": each.recommended or "" for i, each in enumerate(comparisons)}
    chart = service.study_file(page.store, trial, job, "chart.svg") if study.result else None
    has_curve = study.result and study.result.sample_size
    curve = service.study_file(page.store, trial, job, "power.svg") if has_curve else None
    return page.render("study", study=study, chart=chart, curve=curve, words=wording)


@router.get(f"{STUDIES}/{{job}}/progress.json")
def read_progress(trial: str, job: str, _: Designer, page: ThePage) -> Response:
    study = service.read_study(page.store, trial, job)
    return JSONResponse({"progress": study.progress, "is_finished": study.finished_at is not None})


@router.get(f"{STUDIES}/{{job}}/report.{{kind}}")
def download_report(
    trial: str, job: str, kind: Literal["pdf", "html"], _: Designer, page: ThePage
) -> Response:
    content = service.study_file(
        page.store, trial, job, "report.pdf" if kind == "pdf" else "report.html"
    )
    return download(trial, f"design-report.{kind}", content)
