"""A site's page for the trial's manager, and the screening log."""

import secrets

from fastapi import Response

from app.access.guard import AtSite, Central, Managing
from app.events.screening import EXCLUSIONS_IN_WORDS, Exclusion
from app.http.parameters import After
from app.protocol.fields import required
from app.trials.kits import stock
from app.trials.progress import screening, sites
from app.trials.progress.screening import ScreeningRequest
from app.trials.trial import reading
from app.web.page import PageRouter, Question, ThePage
from app.web.pages.enrolment import SITE

router = PageRouter()
_PAGE_SIZE = 50


@router.get(f"{SITE}/summary")
def show_site(trial: str, site: str, _: Managing, page: ThePage) -> Response:
    with reading(page.store, trial) as stored:
        summary = sites.summary(stored, site)
    return page.render("site_summary", summary=summary)


@router.get("/trials/{trial}/screening")
def show_screening_totals(trial: str, _: Central, page: ThePage) -> Response:
    with reading(page.store, trial) as stored:
        totals = screening.totals(stored)
    return page.render("screening_totals", totals=totals)


@router.form(f"{SITE}/screening")
def keep_screening_log(
    trial: str, site: str, caller: AtSite, page: ThePage, before: After = 0
) -> Response:
    if page.is_post:
        with page.attempt(), page.changing() as locked:
            typed = page.fields("reason", "question", "date", "request_id")
            if typed.get("reason") not in EXCLUSIONS_IN_WORDS:
                raise required("reason", "choose one")
            if typed["reason"] != Exclusion.NOT_ELIGIBLE:
                typed.pop("question", None)  # The form hides it.
            screening.log(locked, caller, site, ScreeningRequest.model_validate(typed))
            return page.go(page.path, "logged")
    with reading(page.store, trial) as stored:
        log = screening.at_site(stored, site)
        page.form.setdefault("date", str(stock.day_at(stored, site, stock.now(stored))))
    page.form["request_id"] = secrets.token_hex(16)
    shown = log.entries[: before - 1 if before else None][-_PAGE_SIZE:][::-1]
    found = {"next": shown[-1].entry if shown and shown[-1].entry > 1 else None}
    return page.render("screening", log=log, entries=shown, found=found)


@router.form(f"{SITE}/screening/{{entry}}/retract")
def retract_entry(trial: str, site: str, entry: int, caller: AtSite, page: ThePage) -> Response:
    def act(reason: str) -> None:
        with page.changing() as locked:
            screening.retract(locked, caller, site, entry, reason)

    question = Question(
        f"Take back entry {entry}",
        "For an entry that was a slip, or someone who was enrolled after all. It stays in the "
        "log, and no longer counts. Do not say in the reason who the person was.",
        "Take it back",
    )
    return page.ask(question, f"/trials/{trial}/sites/{site}/screening", act, "retracted")
