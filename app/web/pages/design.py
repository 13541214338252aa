"""Design studies: from a pilot file, through a comparison of rules, to the draft."""

from typing import Any, Literal

from fastapi import Response
from fastapi.responses import JSONResponse

from app.access.guard import Designer
from app.design import wording
from app.design.settings import DesignSettings
from app.jobs import design_studies
from app.jobs.design_studies import Adoption
from app.protocol.protocol import Protocol
from app.reports.routes import download
from app.trials.lifecycle.views import TrialView
from app.web import protocol_form
from app.web.guard import page_router
from app.web.page import Page, ThePage
from app.web.pages.imports import ENCODINGS
from app.web.protocol_form import NUMBER, TEXT

router = page_router()
STUDIES = "/trials/{trial}/design"
_SETTINGS = {
    "encoding": TEXT,
    "method": TEXT,
    "effect": NUMBER,
    "loss_budget_percent": NUMBER,
    "gamma_search": {"loss": NUMBER, "bias": NUMBER},
    "replicates": NUMBER,
    "seed": NUMBER,
}


@router.api_route(STUDIES, methods=["GET", "POST"])
def list_studies(trial: str, caller: Designer, page: ThePage) -> Response:
    view = page.trial()
    if page.is_post:
        document = _settings(page, view)
        with page.attempt(document):
            settings = DesignSettings.model_validate(document)
            job = design_studies.start(page.store, caller, trial, page.file("pilot"), settings)
            return page.go(f"/trials/{trial}/design/{job.id}")
    else:
        page.form = dict(protocol_form.write(DesignSettings().model_dump(), _SETTINGS))
    studies = design_studies.listing(page.store, trial).items
    return page.render("studies", trial=view, studies=studies, encodings=ENCODINGS)


@router.api_route(f"{STUDIES}/{{job}}", methods=["GET", "POST"])
def show_study(trial: str, job: str, caller: Designer, page: ThePage) -> Response:
    study = design_studies.read(page.store, trial, job)
    comparisons = study.result.comparisons if study.result else []
    if page.is_post and "cancel" in page.form:
        design_studies.cancel(page.store, caller, trial, job)
        return page.go(page.request.url.path)
    if page.is_post:
        with page.attempt():
            chosen = {
                site: page.form.get(f"rule-{i}", "")
                for i, comparison in enumerate(comparisons)
                for site in comparison.sites
            }
            request = Adoption.model_validate({"rules": chosen, **page.fields("reason")})
            design_studies.adopt(page.store, caller, trial, job, request)
            return page.go(f"/trials/{trial}", "adopted")
    else:
        page.form = {f"rule-{i}": each.recommended or "" for i, each in enumerate(comparisons)}
    chart = design_studies.file(page.store, trial, job, "chart.svg") if study.result else None
    return page.render("study", trial=page.trial(), study=study, chart=chart, words=wording)


@router.get(f"{STUDIES}/{{job}}/progress.json")
def read_progress(trial: str, job: str, _: Designer, page: ThePage) -> Response:
    study = design_studies.read(page.store, trial, job)
    return JSONResponse({"progress": study.progress, "is_finished": study.finished_at is not None})


@router.get(f"{STUDIES}/{{job}}/report.{{kind}}")
def download_report(
    trial: str, job: str, kind: Literal["pdf", "html"], _: Designer, page: ThePage
) -> Response:
    content = design_studies.file(
        page.store, trial, job, "report.pdf" if kind == "pdf" else "report.html"
    )
    return download(trial, f"design-report.{kind}", content)


def _settings(page: Page, trial: TrialView) -> dict[str, Any]:
    protocol = trial.protocol
    assert isinstance(protocol, Protocol)
    names = [*(covariate.name for covariate in trial.asked), protocol.outcome.name]
    columns = {name: page.form.get(f"columns.{name}", "").strip() for name in names}
    sizes = {
        site.id: protocol_form.read(page.form, NUMBER, f"sizes.{site.id}")
        for site in protocol.sites
    }
    return {
        **(protocol_form.read(page.form, _SETTINGS) or {}),
        "columns": {name: column for name, column in columns.items() if column},
        "sizes": {site: size for site, size in sizes.items() if size is not None},
    }
