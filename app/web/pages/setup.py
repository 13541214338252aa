"""A trial's set-up: its steps on one page or singly, its people, activation and amendments."""

import json
from collections.abc import Sequence
from typing import Literal
from urllib.parse import quote

from fastapi import Response

from app.access import people as accounts
from app.access.guard import Admin, Central, Managing
from app.access.roles import Caller
from app.events.event import digest, serialize
from app.formats.documents import parse_document
from app.formats.spreadsheets import to_csv
from app.http.problems import Conflict, Malformed, NotFound
from app.protocol.fields import Document, InvalidInput, Label, Mistake, invalid, parse, refuse
from app.protocol.messages import on_page
from app.protocol.protocol import Protocol
from app.protocol.stages import LATEST_ENGINE
from app.protocol.status import Status
from app.simulation.warnings import warnings
from app.trials.grants import service as grants
from app.trials.grants.schemas import PersonGrant
from app.trials.lifecycle import amendments, setups
from app.trials.lifecycle import service as lifecycle
from app.trials.lifecycle.examples import PROTOCOLS
from app.trials.lifecycle.schemas import Activation, Amendment, TrialView
from app.trials.lifecycle.setups import Setup
from app.trials.trial import Trial, changing, lock, stored
from app.web import protocol_form
from app.web.page import Invitation, PageRouter, ThePage, WebPage
from app.web.protocol_form import LINES, Doc, Form, rows
from app.web.setup import draft as drafts
from app.web.setup import pasted, people, review, sites
from app.web.setup.draft import PEOPLE, REVIEW, STEPS, TITLES, Draft, opened, step_list
from app.web.setup.steps import new_id

router = PageRouter()
_AMENDABLE = [each for step in STEPS.values() for each in step.fields if each.is_amendable]
_OWN_FIELDS = protocol_form.of_step("one page")
_AMENDED_MEANWHILE = (
    "The protocol was amended while this form was open. It now shows the current version with "
    "your changes: check them, and send it again."
)
StepName = Literal["arms", "factors", "method", "outcome", "eligibility", "sites"]


class _HandOver(Document):
    title: Label
    kind: str
    name: Label
    login: Label


# A protocol's steps shown together on one page, for a new trial or a draft.


@router.form("/new-trial")
def choose_start(_: Admin, page: ThePage) -> Response:
    if page.is_post:
        with page.attempt():
            content = page.file("file")
            try:
                document = parse_document(content)
            except InvalidInput as error:
                raise invalid("file", str(error)) from None
        if not page.errors:
            with page.attempt(document):
                return _open(page, None, Protocol.model_validate(document))
    unfinished = setups.unfinished(page.store)
    return page.render("new_trial", examples=PROTOCOLS, kinds=drafts.KINDS, unfinished=unfinished)


@router.form("/new-trial/protocol")
def create(caller: Admin, page: ThePage, example: str = "") -> Response:
    if page.is_post:
        return _submit(page, caller, None)
    if example in PROTOCOLS:
        return _open(page, None, Protocol.model_validate(PROTOCOLS[example]["value"]))
    document = drafts.starting_document("open")
    for step in STEPS.values():
        page.form |= step.first_form(document)
    return _editor(page, None, document)


@router.form("/trials/{trial}/edit")
def edit(trial: str, caller: Managing, page: ThePage) -> Response:
    view = page.trial()
    if page.is_post:
        return _submit(page, caller, view)
    if view.status != Status.DRAFT:
        return page.go(f"/trials/{trial}")
    return _open(page, view, page.protocol())


@router.get("/trials/{trial}/protocol.json")
def download_protocol(trial: str, _: Central, page: ThePage) -> Response:
    protocol = page.protocol()
    headers = {"Content-Disposition": f'attachment; filename="{protocol.id}.json"'}
    text = json.dumps(stored(protocol), indent=2, ensure_ascii=False)
    return Response(text + "\n", media_type="application/json", headers=headers)


def _open(page: WebPage, view: TrialView | None, protocol: Protocol) -> Response:
    """A new trial's form carries its starting point, so that it keeps what no box shows."""
    document = stored(protocol)
    page.form = protocol_form.shown(document, _OWN_FIELDS)
    for step in STEPS.values():
        page.form |= step.form(document)
    if view is None:
        page.form["start"] = json.dumps(document)
    return _editor(page, view, document, protocol)


def _start(page: WebPage, view: TrialView | None) -> Doc:
    if view:
        return stored(page.protocol())
    if not page.form.get("start"):
        return drafts.starting_document("open")
    try:
        document = stored(parse(Protocol, parse_document(page.form["start"].encode())))
    except InvalidInput:
        raise Malformed("The form was damaged on its way. Open it again.") from None
    document.pop("closed_arms", None)  # Those of the running trial whose protocol this was
    return document


def _submit(page: WebPage, caller: Caller, view: TrialView | None) -> Response:
    verb, document, notes = page.form.pop("do", "save"), _start(page, view), list[str]()
    with page.attempt():
        page.form = sites.with_tables(page.form, page.files, notes)
        page.forget_files()
    for step in STEPS.values():
        page.form = step.tidy(page.form)
    if page.fields("id", "title").keys() == {"title"}:
        page.form["id"] = view.id if view else new_id(page.form["title"], (), "trial")
    renames = sites.renames(page.form, document)
    protocol_form.update(document, page.form, _OWN_FIELDS)
    protocol, by_step = drafts.compose(document, dict.fromkeys(STEPS, page.form))
    mistakes = [_placed(page, each) for found in by_step.values() for each in found]
    if verb != "more" and not page.errors:
        with page.attempt():
            refuse(mistakes)
            assert protocol is not None
            if verb == "save" and not notes:  # Notes on a table are to be read first.
                if view:
                    with page.changing() as locked:
                        lifecycle.edit_draft(locked, caller, protocol, renames)
                else:
                    lifecycle.create(page.store, caller, protocol)
                return page.go(f"/trials/{protocol.id}", "saved")
    return _editor(page, view, document, None if mistakes else protocol, notes)


def _placed(page: WebPage, mistake: Mistake) -> Mistake:
    """Method asks for no cut points here, since each factor's own box is on the same page."""
    for i, row in enumerate(rows(page.form, "covariates")):
        if mistake.field == f"bands.{row.get('name')}":
            return Mistake(f"covariates[{i}].cuts", mistake.message)
    return mistake


def _editor(
    page: WebPage,
    view: TrialView | None,
    document: Doc,
    valid: Protocol | None = None,
    table_notes: Sequence[str] = (),
) -> Response:
    context = drafts.step_context(document, page.form)
    context |= {"trial": view, "valid": valid, "table_notes": table_notes}
    context["action"] = f"/trials/{view.id}/edit" if view else "/new-trial/protocol"
    cautions = warnings(valid, LATEST_ENGINE) if valid else []
    return page.render("editor", steps=STEPS, layout="together", warnings=cautions, **context)


# Amending a running trial: the steps of its set-up, where they can still change.


@router.form("/trials/{trial}/amend")
def amend(trial: str, caller: Managing, page: ThePage) -> Response:
    view, protocol = page.trial(), page.protocol()
    current = _amendment_form(protocol) | {"version": str(view.protocol_version)}
    is_confirmed = page.form.pop("confirmed", None) is not None
    if not page.is_post:
        page.form = current
    else:
        site_ids = [site.id for site in protocol.sites]
        page.form = sites.with_ids(STEPS["eligibility"].tidy(page.form), "add_sites", site_ids)
    if page.is_post and page.form.pop("do", "") != "more":
        request = _amendment(page) | page.fields("reason")
        with page.attempt(request):
            if page.form.get("version") != current["version"]:
                page.form = current | _typed_changes(page, caller, trial)
                raise Conflict(_AMENDED_MEANWHILE)
            refuse(sites.added_twice(page.form))
            amendment = Amendment.model_validate(request)
            with page.changing() as locked:
                if locked.protocol_version != view.protocol_version:
                    raise Conflict("The protocol has just been amended. Send this form again.")
                if is_confirmed and amendments.amend(locked, caller, amendment)[1]:
                    return page.go(f"/trials/{trial}", "amended")
                preview = amendments.preview(locked, caller, amendment)
            if not preview.changes:
                raise Conflict("Nothing was changed, so there is no amendment to make.")
            return page.render("amend_review", preview=preview)
    context = drafts.step_context(stored(protocol), page.form)
    return page.render("amend", steps=STEPS, layout="amending", is_unfolded=page.is_post, **context)


def _amendment_form(protocol: Protocol) -> dict[str, str]:
    document = stored(protocol)
    form = STEPS["sites"].form(document) | STEPS["method"].form(document)
    others = [each for each in _AMENDABLE if each.path not in form]
    return form | protocol_form.shown(document, others)


def _typed_changes(page: WebPage, caller: Caller, trial: str) -> dict[str, str]:
    """What was typed over the version that the form was opened on."""
    versions = {str(v.version): v for v in amendments.versions(page.store, caller, trial).items}
    if (opened := versions.get(page.form.get("version", ""))) is None:
        return page.fields("reason")
    before = _amendment_form(opened.protocol)
    typed = {name: page.form.get(name, "").replace("\r", "") for name in {*before, *page.form}}
    changed = {
        name: text
        for name, text in typed.items()
        if text != before.get(name, "") and not name.startswith(("close.", "version"))
    }
    closing = {arm for i, arm in enumerate(opened.protocol.open_arms) if typed.get(f"close.{i}")}
    open_now = enumerate(page.protocol().open_arms)
    return changed | {f"close.{i}": "on" for i, arm in open_now if arm in closing}


def _amendment(page: WebPage) -> Doc:
    form, before, after = page.form, stored(page.protocol()), stored(page.protocol())
    protocol_form.update(after, form, _AMENDABLE)
    after.setdefault("rule", before["rule"])  # If no method was chosen
    # A box that was emptied gives its field the default again.
    request = {
        part: after.get(part, Protocol.model_fields[part].default)
        for part in {each.part for each in _AMENDABLE}
        if after.get(part) != before.get(part)
    }
    # Every site is sent, so that a mistake names the right row. Null removes what a site had.
    request["sites"] = [
        dict.fromkeys(site) | sites.changed(site, row)
        for site, row in zip(before["sites"], rows(form, "sites"), strict=False)
    ]
    request["add_sites"] = [sites.changed({}, row) for row in rows(form, "add_sites")]
    arms, asked = enumerate(page.protocol().open_arms), page.trial().asked
    request["close_arms"] = [arm for i, arm in arms if form.get(f"close.{i}")]
    request["add_arms"] = LINES.read(form.get("add_arms", ""))
    levels = {c.name: LINES.read(form.get(f"add_levels.{c.name}", "")) for c in asked}
    request["add_levels"] = {name: added for name, added in levels.items() if added}
    request["engine"] = str(LATEST_ENGINE) if form.get("engine") else None
    if request["close_arms"] or request["add_arms"]:
        _leave_out_unchanged_targets(request, before)
    return request


def _leave_out_unchanged_targets(request: Doc, before: Doc) -> None:
    """When arms change, a ratio that was left alone is carried over to those that stay open."""
    for new, old in zip([request, *request["sites"]], [before, *before["sites"]], strict=False):
        if new.get("rule") and new["rule"].get("target") == old.get("rule", {}).get("target"):
            new["rule"] = {name: part for name, part in new["rule"].items() if name != "target"}


# Adding a trial's people from a table, and handing over all their links at once.


# Before `step_of_draft`, whose {step} would match this path.
@router.form("/trials/{trial}/setup/people")
def add_people(trial: str, caller: Managing, page: ThePage) -> Response:
    view, links = page.trial(), []
    notes: list[str] = []
    verb, _, wanted = page.form.pop("do", "next").partition(" ")
    if page.is_post:
        with page.attempt():
            links = _submit_people(page, caller, view, verb, notes)
        if verb != "links":
            has_rows = page.form.get("table") or rows(page.form, "people")
            _keep(page, caller, trial, page.form if has_rows else {})
    with opened(page.store, trial, "", lock=False) as draft:
        context = step_list(draft, PEOPLE)
        holders = accounts.in_trial(draft.db, trial)
        following = f"/trials/{trial}/access" if draft.is_frozen else draft.address("review")
        if not page.is_post:
            page.form = dict(draft.setup.typed.get(PEOPLE, {}))
    if links:
        context |= {"links": links, "download": _as_csv(links), "following": following}
        return page.render("setup/links", **context)
    if page.is_post and not page.errors and not notes and verb != "more":
        if verb == "later":
            return page.go("/", "later")
        return page.go(draft.address(wanted) if wanted in TITLES else following)
    context |= {"holders": holders, "waiting": people.waiting(holders), "table_notes": notes}
    return page.render("setup/people", **context)


def _submit_people(
    page: WebPage, caller: Caller, view: TrialView, verb: str, notes: list[str]
) -> list[Invitation]:
    if verb == "links":
        return people.invite_again(page, caller)
    page.form = people.with_tables(page.form, page.files, page.protocol(), notes)
    page.forget_files()
    if verb != "next" or notes:  # An invitation cannot be called back, so notes are read first.
        return []
    wanted = rows(page.form, "people")
    if not wanted and view.status != "draft":  # A draft's people can be added later.
        raise invalid("table", "add at least one person")
    links = people.add(page, caller, wanted)
    page.form = {}
    return links


def _keep(page: WebPage, caller: Caller, trial_id: str, form: Form) -> None:
    """Rows that have not become roles wait for the admin's return."""
    with changing(page.store, trial_id) as trial:
        setup = setups.of_trial(trial.db, trial_id)
        if setup.typed.pop(PEOPLE, None) or form:
            setup.typed |= {PEOPLE: dict(form)} if form else {}
            setups.save(trial.db, caller, setup)


def _as_csv(links: list[Invitation]) -> str:
    """An address that holds the file, since the service keeps no link."""
    shown = [(each.name, each.login, each.link) for each in links if each.link]
    content = to_csv([("Name", "User name", "Link"), *shown])
    return "data:text/csv;charset=utf-8," + quote(content)


# The steps that make a protocol, for a new trial and for a draft.


@router.form("/new-trial/start")
def start(caller: Admin, page: ThePage, kind: str = "open") -> Response:
    """Nothing is stored until this first step is sent."""
    if kind not in drafts.KINDS and kind not in PROTOCOLS:
        raise NotFound("kind of trial")
    with page.store.transaction() as db:
        return _step(page, caller, Draft(db, Setup(start=kind)), "arms", is_stored=False)


# Before `show_unfinished`, whose {setup} would match this path.
@router.form("/new-trial/manager")
def hand_to_manager(caller: Admin, page: ThePage) -> Response:
    if page.is_post:
        with page.attempt(), page.store.transaction() as db:
            asked = parse(_HandOver, page.fields("title", "kind", "name", "login"))
            if asked.kind not in drafts.KINDS:
                raise invalid("kind", "must be one of the choices")
            trial = drafts.add_placeholder(page.store, db, caller, asked.title, asked.kind)
            grant = PersonGrant(name=asked.name, login=asked.login, role="manager")
            if link := grants.add_person(trial, caller, grant):
                return page.render("secret", back="/", **page.pass_on(db, *link)._asdict())
            return page.go("/", "handed-over")
    return page.render("hand_to_manager", kinds=drafts.KINDS)


@router.form("/new-trial/{setup}")
def show_unfinished(setup: str, _: Admin, page: ThePage) -> Response:
    with opened(page.store, None, setup, lock=page.is_post) as draft:
        if draft.trial:
            return page.go(draft.address(REVIEW))
        if page.is_post:
            with page.attempt():
                if not page.form.get("sure"):
                    raise invalid("sure", "tick this first")
                setups.discard(draft.db, draft.setup)
                return page.go("/new-trial", "discarded")
        context = step_list(draft, REVIEW)
        return page.render("setup/unfinished", trial=None, setup=draft.setup, **context)


@router.form("/new-trial/{setup}/{step}")
def step_of_new_trial(setup: str, step: StepName, caller: Admin, page: ThePage) -> Response:
    with opened(page.store, None, setup, lock=page.is_post) as draft:
        if draft.trial is None:
            return _step(page, caller, draft, step)
        trial_id = draft.trial.id
    return step_of_draft(trial_id, step, caller, page)


@router.get("/trials/{trial}/setup")
def resume(trial: str, _: Managing, page: ThePage) -> Response:
    with opened(page.store, trial, "", lock=False) as draft:
        faulty = (name for name in STEPS if draft.mistakes[name] or name in draft.unstarted)
        return page.go(draft.address(next(faulty, "arms")))


@router.form("/trials/{trial}/setup/{step}")
def step_of_draft(trial: str, step: StepName, caller: Managing, page: ThePage) -> Response:
    with opened(page.store, trial, "", lock=page.is_post) as draft:
        return _step(page, caller, draft, step)


def _step(
    page: WebPage, caller: Caller, draft: Draft, step: str, is_stored: bool = True
) -> Response:
    notes: list[str] = []
    if page.is_post:
        with page.attempt():
            if following := _submit_step(page, caller, draft, step, notes):
                return following
    elif not draft.is_frozen:
        page.form = draft.form(step)
        if step not in draft.unstarted:
            page.errors.add(*draft.mistakes[step])
    context = step_list(draft, step)
    view = TrialView.of(draft.trial, caller) if draft.trial else None
    if draft.is_frozen and not page.is_post:
        return page.render("setup/frozen", trial=view)
    is_stored |= page.is_post
    context |= {"action": draft.address(step) if is_stored else "", "is_stored": is_stored}
    context |= drafts.step_context(draft.document, page.form)
    context |= {"table_notes": notes, "layout": "singly"}
    seen = draft.fingerprint(step)
    return page.render("setup/step", trial=view, step=STEPS[step], seen=seen, **context)


def _submit_step(
    page: WebPage, caller: Caller, draft: Draft, step: str, notes: list[str]
) -> Response | None:
    """Keep the step whatever its mistakes. They hold back only someone who wants to go on."""
    verb, _, wanted = page.form.pop("do", "next").partition(" ")
    if draft.is_frozen:
        raise invalid("", "The trial has been activated, so only an amendment can change it.")
    if page.form.pop("seen", None) not in (None, draft.fingerprint(step)):
        raise Conflict(
            "This step was changed elsewhere while you had it open. What you typed is still here. "
            "Save again to replace that change, or open the step afresh to see it."
        )
    unread: tuple[Mistake, ...] = ()
    if step == "sites":
        try:
            page.form = sites.with_tables(page.form, page.files, notes)
            page.forget_files()
        except InvalidInput as error:
            unread = error.mistakes
    own = {name: text for name, text in page.form.items() if name.startswith(STEPS[step].parts)}
    draft.save(page.store, caller, step, own)
    page.form = draft.form(step)
    if unread:
        refuse([*unread, *(m for m in draft.mistakes[step] if m.field != pasted.PASTED)])
    if notes:  # They are to be read before going on.
        refuse(draft.mistakes[step])
        return None
    if verb == "later":
        return page.go("/", "later")
    if verb == "more":
        return None
    if verb == "go" and wanted in TITLES:
        return page.go(draft.address(wanted))
    refuse(draft.mistakes[step])
    return page.go(draft.address(list(TITLES)[list(TITLES).index(step) + 1]))


# The last step of a set-up: what will be frozen, the warnings, what is missing, and the button.


@router.form("/trials/{trial}/activate")
def activate(trial: str, caller: Managing, page: ThePage) -> Response:
    with opened(page.store, trial, "", lock=page.is_post) as draft:
        assert draft.trial is not None
        if draft.unstarted:
            return page.go(draft.address(draft.unstarted[0]))
        if page.form.get("do") == "discard":
            draft.setup.typed = {n: f for n, f in draft.setup.typed.items() if n not in STEPS}
            setups.save(draft.db, caller, draft.setup)
            return page.go(draft.address(REVIEW), "discarded")
        if page.is_post:
            with page.attempt():
                _activate(page, caller, draft, draft.trial)
                return page.go(f"/trials/{trial}", "activated")
        view = TrialView.of(draft.trial, caller)
        if draft.is_frozen:
            return page.render("setup/frozen", trial=view)
        readiness, gaps = review.readiness(draft.trial)
        return page.render(
            "setup/review",
            trial=view,
            warnings=[*map(on_page, view.warnings), *review.doubts(draft.trial.protocol)],
            readiness=readiness,
            gaps=gaps,
            seen=_fingerprint(draft.trial),
            **step_list(draft, REVIEW),
        )


def _activate(page: WebPage, caller: Caller, draft: Draft, trial: Trial) -> None:
    request = Activation(reason=page.reason())
    if draft.unapplied:
        raise Conflict("Some changes are not in the draft yet. Finish or discard them first.")
    if page.form.get("seen") not in (None, _fingerprint(trial)):
        raise Conflict("The draft was changed while you read this page. Read it again first.")
    if predictable := trial.protocol.unacknowledged():
        raise invalid("", f"The method {on_page(predictable[0].message)}.")
    with draft.db.begin_nested():  # The page shows a refusal, and so commits.
        lifecycle.activate(lock(page.store, draft.db, trial.id), caller, request)


def _fingerprint(trial: Trial) -> str:
    return digest(serialize(stored(trial.protocol)))
