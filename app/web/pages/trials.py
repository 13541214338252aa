"""The list of trials, and one trial as a whole: its first page, its status and its rehearsal."""

import re
from collections.abc import Callable
from datetime import UTC
from typing import Any, Literal

from fastapi import Response

from app.access.guard import Anyone, Central, Managing
from app.access.roles import MANAGING, Caller, Role
from app.formats.spreadsheets import Cell, to_csv
from app.http.files import download
from app.http.parameters import After
from app.http.problems import NotFound
from app.protocol.fields import invalid, parse
from app.protocol.protocol import Protocol
from app.protocol.status import Status
from app.trials.close_out import checklist
from app.trials.lifecycle import amendments, recovery, rehearsals, setups
from app.trials.lifecycle import service as lifecycle
from app.trials.lifecycle.schemas import Activation, TrialSummary, TrialView
from app.trials.progress import attention, recruitment, sites
from app.trials.progress.recruitment import PlanRequest, SiteRecruitment
from app.trials.trial import LockedTrial, reading
from app.web import navigation, recruitment_chart
from app.web.page import PageRouter, Question, ThePage, WebPage
from app.web.site_table import Order, site_table

router = PageRouter()
TRIAL = "/trials/{trial}"
Change = Literal["open", "pause", "resume", "close"]
_OVERSEERS = (*MANAGING, Role.MONITOR, Role.STATISTICIAN)
_MOST_WATCHED = 12  # Each takes some queries.
_GOES_ON = "Patients' records can still be updated, and emergency unblinding goes on."
_CHANGES = {
    "open": (Status.ACTIVE, "The site may begin to enrol. You can pause it again at any time."),
    "pause": (Status.PAUSED, f"Enrolment stops until you resume it. {_GOES_ON}"),
    "resume": (Status.ACTIVE, "Enrolment starts again."),
    "close": (Status.CLOSED, f"Enrolment ends for good: this cannot be undone. {_GOES_ON}"),
}
_VERSIONS_SHOWN = 5
_FIRST_PAGES = {
    Role.SITE: "/sites/{site}",
    Role.PHARMACIST: "/sites/{site}/pharmacy",
    Role.SUPPLIER: "/kits",
    Role.MONITOR: "/patients",
}


@router.get("/")
def home(_: Anyone, page: ThePage) -> Response:
    trials = lifecycle.visible(page.store, [held.trial for held in page.user.roles]).items
    enrolled = recruitment.enrolled_by_trial(page.store)
    unfinished = setups.unfinished(page.store) if page.user.is_admin else []
    trials = sorted(trials, key=lambda each: not each.rehearsal)[::-1]
    context = {"enrolled": enrolled, "unfinished": unfinished, "concerns": _concerns(page, trials)}
    return page.render("home", trials=trials, **context)


def _concerns(page: WebPage, trials: list[TrialSummary]) -> dict[str, list[str]]:
    """Of the latest real trials that are running, and that this person sees as a whole."""
    found: dict[str, list[str]] = {}
    for trial in trials:
        caller = page.user.caller(_OVERSEERS, trial.id, None)
        is_running = trial.status in (Status.ACTIVE, Status.PAUSED) and not trial.rehearsal
        if is_running and caller.role in _OVERSEERS:
            found[trial.id] = attention.read(page.store, caller, trial.id)[1].concerns
        if len(found) == _MOST_WATCHED:
            break
    return found


@router.form(f"{TRIAL}/recovery")
def complete_recovery(caller: Managing, page: ThePage) -> Response:
    question = Question(
        "Record that recovery is complete",
        "Do this once every site has confirmed that the allocations and other changes "
        "that it made after the backup have been entered again. The warning then ends. A paused "
        "trial stays paused until you resume it.",
        "Recovery is complete",
    )
    return _ask(page, question, lambda locked, reason: recovery.complete(locked, caller, reason))


@router.form(f"{TRIAL}/lock")
@router.form(f"{TRIAL}/unlock")
def lock_or_unlock(caller: Managing, page: ThePage) -> Response:
    locking = Question(
        "Lock the trial",
        "No response, correction or other change is accepted until it is unlocked. Reading "
        "and emergency unblinding go on.",
        "Lock",
    )
    explanation = "Responses and corrections are accepted again. The trial stays closed."
    unlocking = Question("Unlock the trial", explanation, "Unlock", is_grave=True)
    locks = page.path.endswith("/lock")
    question = locking if locks else unlocking
    with reading(page.store, page.trial().id) as stored:
        warnings = checklist.read(stored).warnings if locks else []
    if page.trial().released_at and not locks:
        warnings = ["The allocations stay released, so any change is made with the arms known."]

    def act(locked: LockedTrial, reason: str) -> None:
        lifecycle.set_locked(locked, caller, locks, reason)

    return _ask(page, question, act, "told", warnings=warnings)


@router.form(f"{TRIAL}/status/{{change}}")
@router.form(f"{TRIAL}/status/{{change}}/{{site}}")
def change_status(change: Change, caller: Managing, page: ThePage) -> Response:
    site, verb = page.request.path_params.get("site"), change.capitalize()
    status, explanation = _CHANGES[change]
    if change == "open" and not site:
        raise NotFound("site")

    def act(locked: LockedTrial, reason: str) -> None:
        if site:
            lifecycle.set_for_site(
                locked, caller, site, status, reason, is_opening=change == "open"
            )
        else:
            lifecycle.set_for_trial(locked, caller, status, reason)

    title = f"{verb} site {page.trial().site_name(site)}" if site else f"{verb} the trial"
    told = "The site" if site else "Every site"
    explanation += f" {told}{' and the supplier' if page.protocol().kits else ''} will be told."
    missing = []
    if site and status == Status.ACTIVE:
        with reading(page.store, page.trial().id) as trial:
            missing = sites.summary(trial, site).missing
    if site and change == "close":
        missing = [
            "No patient can be transferred to a closed site, even back to it, or by an offer that "
            "is waiting. If that may be needed, pause it instead."
        ]
        missing += [
            "A closed site is sent no more kits, even for patients who are still in treatment. If "
            "it has any, pause it instead, or transfer them first."
        ] * page.protocol().kits
    question = Question(title, explanation, verb, is_grave=change == "close")
    return _ask(page, question, act, "told", warnings=missing)


def _ask(
    page: WebPage,
    question: Question,
    change: Callable[[LockedTrial, str], object],
    done: str = "saved",
    **context: Any,
) -> Response:
    def act(reason: str) -> None:
        with page.changing() as locked:
            change(locked, reason)

    return page.ask(question, f"/trials/{page.trial().id}", act, done, **context)


# A trial's first page: what needs attention, recruitment, the sites and the protocol.


@router.get(TRIAL)
def overview(
    trial: str,
    caller: Anyone,
    page: ThePage,
    q: str = "",
    show: Literal[
        "", "silent_sites", "low_stock", "out_of_stock", "unstaffed_sites", "unopened_sites"
    ] = "",
    order: Order = "",
    start: After = 0,
    every_version: bool = False,
) -> Response:
    if caller.role == Role.COMMITTEE:
        return page.go(f"/trials/{trial}/committee")
    if caller.role == Role.SAFETY:
        return page.go(f"/trials/{trial}/unblind")
    view = _with_own_sites(page, caller)
    is_whole = isinstance(view.protocol, Protocol)
    context: dict[str, Any] = {"recruited": None, "by_site": {}, "attention": None}
    only = None
    if is_whole and view.activated_at:
        recruited, needs = attention.read(page.store, caller, trial)
        only = getattr(needs, show) if show else None
        context = {
            "recruited": recruited,
            "by_site": {site.site: site for site in recruited.sites},
            "attention": needs,
            "chart": recruitment_chart.chart(recruited),
            "months": recruitment_chart.months(recruited),
        }
    # A change is told from the version before, so one more is read than is shown.
    latest, versions = None if every_version else _VERSIONS_SHOWN + 1, []
    if is_whole and view.protocol_version > 1:
        versions = amendments.versions(page.store, caller, trial, latest).items
    page.form = {"q": q, "order": order, "show": show}
    return page.render(
        "overview",
        trial=view,
        is_whole=is_whole,
        is_managing=caller.role in MANAGING,
        role=caller.role,
        table=site_table(view.sites, q, start, order, only, context["by_site"]),
        versions=versions,
        **context,
    )


@router.form(f"{TRIAL}/target")
def set_target(trial: str, caller: Managing, page: ThePage) -> Response:
    if page.is_post:
        with page.attempt(), page.changing() as locked:
            numbers = {n: _whole(t) for n, t in page.fields("patients", "silent_days").items()}
            request = parse(PlanRequest, numbers | page.fields("first_day", "last_day", "reason"))
            recruitment.replace_plan(locked, caller, request)
            return page.go(f"/trials/{trial}", "saved")
    else:
        current = recruitment.read(page.store, trial).plan.model_dump(exclude_none=True)
        page.form = {name: str(value) for name, value in current.items()}
    return page.render("target")


@router.get(f"{TRIAL}/recruitment.csv")
def download_recruitment(trial: str, _: Central, page: ThePage) -> Response:
    rows: list[list[Cell]] = [list(SiteRecruitment.model_fields)]
    for site in recruitment.read(page.store, trial).sites:
        last = site.last_patient_at
        stamp = f"{last.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}" if last else None
        rows.append(list((site.model_dump(mode="json") | {"last_patient_at": stamp}).values()))
    return download(trial, "recruitment.csv", to_csv(rows))


def _with_own_sites(page: WebPage, caller: Caller) -> TrialView:
    """A person may hold roles at several sites."""
    view, person = page.trial(), page.user
    if caller.role.is_local and not navigation.acts_in_one_role(person, view, page.request):
        others = {held.site: held for held in person.roles_in(view.id) if held.site != caller.site}
        for site, held in others.items():
            there = person.caller([held.role], view.id, site)
            view.sites += lifecycle.read(page.store, there, view.id).sites
    return view


def _whole(text: str) -> int | str:
    """`1,200` is 1200. Anything else is left for the request to refuse."""
    is_whole = re.fullmatch(r"[0-9]{1,15}|[0-9]{1,3}(,[0-9]{3}){1,4}", text)
    return int(text.replace(",", "")) if is_whole else text


# Making a rehearsal, and switching between the roles and sites that one holds.


@router.form(f"{TRIAL}/rehearse")
def rehearse(trial: str, caller: Managing, page: ThePage) -> Response:
    if page.is_post:
        with page.attempt():
            request, with_kits = Activation.model_validate(page.fields("seed")), "kits" in page.form
            copy_id = rehearsals.rehearse(page.store, caller, trial, request, with_kits=with_kits)
            return page.go(f"/trials/{copy_id}", "rehearsal")
    else:
        page.form = {"kits": "on"}
    per_arm = rehearsals.practice_kits(page.protocol().supply, len(page.protocol().arms))
    return page.render("rehearse", first_sites=rehearsals.FIRST_SITES, practice_kits=per_arm)


@router.form(f"{TRIAL}/act-as")
def act_as(trial: str, _: Anyone, page: ThePage) -> Response:
    view, choices = page.trial(), navigation.switcher(page.user, trial, page.request)
    if page.is_post:
        with page.attempt():
            if page.form.get("acting_role") not in dict(choices.roles):
                raise invalid("", "Choose one of your roles.")
            role = Role(page.form["acting_role"])
            site = page.form.get("acting_site", "") if role.is_local else None
            held = [(each.role, each.site) for each in navigation.roles_held(page.user, trial)]
            if (role, site) not in held:
                if site not in dict(choices.sites) or not (
                    view.rehearsal and page.user.manages(trial)
                ):
                    raise invalid("", "You do not have that role at that site.")
                with page.changing() as locked:
                    rehearsals.join_site(locked, page.user, role, str(site))
            reply = page.go(f"/trials/{trial}" + _FIRST_PAGES.get(role, "").format(site=site))
            choice = navigation.cookie_value(role, site)
            page.set_cookie(reply, navigation.ACTING_COOKIE, choice, f"/trials/{trial}")
            return reply
    return page.render("act_as", switcher=choices)
