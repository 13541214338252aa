"""One request from a browser: its form, the guard that admits it, and the ways to answer."""

import base64
import hashlib
import hmac
import re
import time
from collections.abc import Callable, Collection, Coroutine, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple
from urllib.parse import urlencode, urlsplit

from cryptography.exceptions import InvalidTag
from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from fastapi.routing import APIRoute
from fastapi.types import DecoratedCallable
from pydantic import ValidationError
from sqlalchemy import Connection
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile
from starlette.types import Message

from app.access import sessions
from app.access.guard import guard_of
from app.access.people import Person
from app.access.roles import Role
from app.formats.tables.limits import LARGEST_FILE
from app.http import problems
from app.http.bodies import LARGEST_BODY, read_body
from app.http.parameters import store_of
from app.http.schemas import Reason
from app.integrations.notices import mail_link
from app.protocol.fields import InvalidInput, Mistake, describe, invalid
from app.protocol.protocol import Protocol
from app.storage.store import Store
from app.trials.grants import service as grants
from app.trials.lifecycle import service as lifecycle
from app.trials.lifecycle.schemas import TrialView
from app.trials.patients import enrolment
from app.trials.trial import LockedTrial, changing, reading
from app.web import manual, navigation
from app.web.errors import HEADINGS, FormErrors
from app.web.names import Names
from app.web.templating import TEMPLATES

# A form as a browser sent it, and how it survives a refusal. Nothing is stored. A refused form
# travels back in the page that refuses it, with its files, so that it can be sent again: after a
# mistake is mended, a new sign-in, or the end of an outage.


# It gives no access. It shows that a browser was signed in lately, so that a stranger cannot
# have a large body read and sent back.
RECENT_COOKIE = "equipoise_recent"
_RECENT_SECONDS = 7 * 24 * 3600
_MOST_FIELDS = 60_000  # A protocol form has some twenty for each site.
_KEPT_FILE = "kept-file:"
_SECRET = re.compile(r"(\w*_)?(password|again|current|secret|token)")
_SIGNING_IN = ("/sign-", "/invitation/")


@dataclass(frozen=True)
class ChosenFile:
    name: str
    content: bytes

    def as_field(self, input_name: str) -> tuple[str, str]:
        """The name and value of a hidden field that stands in for it."""
        return _KEPT_FILE + input_name, f"{base64.b64encode(self.content).decode()}:{self.name}"


@dataclass
class SentForm:
    fields: dict[str, str] = field(default_factory=dict)
    files: dict[str, ChosenFile] = field(default_factory=dict)

    @property
    def has_secrets(self) -> bool:
        return any(text and _SECRET.fullmatch(name) for name, text in self.fields.items())

    def typed(self) -> dict[str, str]:
        """The fields that may be put in a page."""
        return {n: t for n, t in self.fields.items() if n != "csrf" and not _SECRET.fullmatch(n)}

    def hidden_fields(self) -> list[tuple[str, str]]:
        return [*self.typed().items(), *(file.as_field(n) for n, file in self.files.items())]


def _may_be_offered_again(request: Request) -> bool:
    """Only a form from the console's own page. Another site's must never get a button here."""
    if request.method != "POST" or request.url.path.startswith(_SIGNING_IN):
        return False
    headers = request.headers
    try:
        # Over plain HTTP a browser sends only Origin.
        is_own = urlsplit(headers.get("origin", "")).netloc == headers.get("host")
        if "sec-fetch-site" in headers:
            is_own = headers["sec-fetch-site"] == "same-origin"
        sealed = bytes.fromhex(request.cookies.get(RECENT_COOKIE, ""))
        seen_at = int(store_of(request).vault.unseal(sealed, RECENT_COOKIE))
    except (InvalidTag, ValueError):
        return False
    return is_own and time.time() - seen_at < _RECENT_SECONDS


def carried_file(text: str) -> bytes:
    """The content of a file that a page carried back as base64."""
    try:
        return base64.b64decode(text, validate=True)
    except ValueError:
        advice = "The form was damaged on its way. Choose the file again."
        raise problems.Malformed(advice) from None


# Who sent a request, and the ways to answer it.


COOKIE = "equipoise_session"

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self' data:; connect-src 'self'; form-action 'self'; frame-ancestors 'none'; "
    "base-uri 'none'",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
}
# A link can choose among these, but cannot put words of its own on a page.
_NOTICES = {
    "saved": "Saved.",
    "no-new-link": "Saved. They were invited before, and that link stays as it is. If it is lost "
    "or has lapsed, an admin can make another under People.",
    "signed-out": "You have signed out.",
    "lapsed": "You had been signed out, so nothing was saved. Sign in and try again.",
    "other-tab": "Sign in here, then go back to the tab that holds your form.",
    "later": "Your set-up is saved. You or a colleague can go on with it at any time.",
    "discarded": "Discarded.",
    "activated": "The trial is active. Copy its seed hash, below, to your trial master file, "
    "and ask whoever runs this service for a backup.",
    "stocked": "The kits are recorded. Download the list for the packer.",
    "password": "Your password is set.",
    "rehearsal": "This is a rehearsal copy. Use “Act as”, above, to try each role and site.",
    "shipped": "The shipment is recorded. Download its lists below.",
    "offered": "The other site has been asked. The patient stays in your care until it accepts.",
    "accepted": "The patient is now in your care, and is listed here.",
    "declined": "You have declined. The patient stays with their site, which has been told.",
    "cancelled": "The transfer is cancelled. The patient stays in your care.",
    "withdrawn": "The withdrawal is recorded. If it was a slip, reinstate the patient.",
    "reinstated": "The patient is enrolled again, with the allocation that they had.",
    "logged": "The entry is in the log.",
    "retracted": "The entry is taken back, and no longer counts.",
    "told": "Saved. Those whom it concerns have been sent a notice.",
    "polling": "The project will be read in a moment. Reload this page to see the result.",
    "handed-over": "The draft is made. Its manager finds it in their list of trials.",
    "reset": "If that account has a password and an email address, a link is on its way. "
    "It lasts an hour. If none comes, ask an admin.",
    "resent": "It will be tried again in a moment.",
    "adopted": "The draft now has the chosen rules. Its manager or an admin can activate it.",
}


class Question(NamedTuple):
    """On the page that asks for a reason before something is done."""

    title: str
    explanation: str
    button: str
    is_grave: bool = False


class Invitation(NamedTuple):
    name: str
    login: str
    link: str | None  # None if it is for its owner's eyes only
    mailed_to: str | None


class WebPage:
    def __init__(self, request: Request) -> None:
        self.request = request
        self.person: Person | None = None
        # Unlike `person`, it is there while a second factor is awaited.
        self.session: sessions.Session | None = None
        # A visitor gets a cookie before signing in, for the sign-in form's CSRF token.
        self.secret = request.cookies.get(COOKIE) or sessions.new_secret()
        self.form: dict[str, str] = {}
        self.files: dict[str, bytes] = {}
        self.errors = FormErrors()
        self.sent: SentForm | None = None  # As it came, whatever a page does to `form`
        self.can_resend = False
        self._status = 200
        self._trial: TrialView | None = None

    async def read_form(self, limit: int) -> None:
        body, sent = await read_body(self.request, limit), SentForm()

        async def receive() -> Message:
            return {"type": "http.request", "body": body}

        async with Request(self.request.scope, receive).form(
            max_files=2, max_fields=_MOST_FIELDS, max_part_size=limit
        ) as form:
            for name, value in form.items():
                if isinstance(value, UploadFile):
                    if value.filename:
                        sent.files[name] = ChosenFile(value.filename, await value.read())
                elif name.startswith(_KEPT_FILE):  # A file that is chosen afresh comes first.
                    content, _, file_name = value.partition(":")
                    kept = ChosenFile(file_name, carried_file(content))
                    sent.files.setdefault(name.removeprefix(_KEPT_FILE), kept)
                else:
                    sent.fields[name] = value
        self.sent, self.form = sent, dict(sent.fields)
        self.files = {name: file.content for name, file in sent.files.items()}

    @property
    def store(self) -> Store:
        return store_of(self.request)

    @property
    def user(self) -> Person:
        """On a guarded page."""
        assert self.person is not None
        return self.person

    @property
    def own_session(self) -> sessions.Session:
        """On a guarded page."""
        assert self.session is not None
        return self.session

    @property
    def csrf(self) -> str:
        return hashlib.sha256(f"csrf {self.secret}".encode()).hexdigest()

    @property
    def is_post(self) -> bool:
        return self.request.method == "POST"

    @property
    def path(self) -> str:
        return self.request.url.path

    def trial(self) -> TrialView:
        """The trial in the path, as the caller's role may see it. It is read once."""
        if self._trial is None:
            path = self.request.path_params
            view = lifecycle.read(self.store, self.request.state.caller, path["trial"])
            # A role outlasts its site if that is removed from the draft.
            if "site" in path and all(site.id != path["site"] for site in view.sites):
                raise problems.NotFound("site")
            self._trial = view
        return self._trial

    def protocol(self) -> Protocol:
        """On a page whose roles see all of it."""
        protocol = self.trial().protocol
        assert isinstance(protocol, Protocol)
        return protocol

    def changing(self) -> AbstractContextManager[LockedTrial]:
        """The trial in the path, locked. Open it inside `attempt`, so that a refusal rolls back."""
        return changing(self.store, self.trial().id)

    def fields(self, *names: str) -> dict[str, str]:
        """Those that were filled in."""
        return {name: text for name in names if (text := self.form.get(name, "").strip())}

    def reason(self) -> str:
        return Reason.model_validate(self.fields("reason")).reason

    def file(self, name: str) -> bytes:
        if name not in self.files:
            raise invalid(name, "choose a file first")
        return self.files[name]

    def forget_files(self) -> None:
        """Once their content is in the form's fields, they need not come back with a refusal."""
        self.files = {}

    def link(self, path: str) -> str:
        """In full, to pass on to someone."""
        return (self.store.outbound.public_url or str(self.request.base_url).rstrip("/")) + path

    def pass_on(self, db: Connection, person: Person, path: str) -> Invitation:
        """Passes on a one-time link: by email if that is possible, and else on a page.

        An admin is shown it in any case.

        Call it in the transaction that made the link.
        """
        link = self.link(path)
        mailed_to = mail_link(self.store, db, person.id, link, is_reset=person.can_sign_in)
        is_hidden = grants.is_for_email_only(self.store, db, self.request.state.caller, person)
        return Invitation(person.name, person.login, None if is_hidden else link, mailed_to)

    @contextmanager
    def attempt(self, document: object = None) -> Iterator[None]:
        """If the block is refused, go on past it, so that the form is shown with the reasons."""
        try:
            yield
        except ValidationError as error:
            self._refuse(422, *describe(error.errors(), document))
        except InvalidInput as error:
            self._refuse(422, *error.mistakes)
        except (problems.Conflict, problems.Invalid, problems.TooManyFailures) as problem:
            # A conflict's detail says what to do. Any other only repeats its mistakes.
            is_needed = isinstance(problem, problems.Conflict) or not problem.mistakes
            overall = [Mistake("", problem.detail)] if is_needed and problem.has_own_detail else []
            self._refuse(problem.status, *overall, *problem.mistakes)

    def render(self, template: str, **context: Any) -> Response:
        """The template gets the `trial` and `site` of the path, unless it is given others."""
        if "trial" in self.request.path_params and "trial" not in context:
            context["trial"] = self.trial()
        trial, caller = context.get("trial"), getattr(self.request.state, "caller", None)
        site = self.request.path_params.get("site") or (caller and caller.site)
        shared: dict[str, object] = {
            "person": self.person,
            "path": self.path,
            "site": self.request.path_params.get("site"),
            "query": self.request.query_params,
            "form": self.form,
            "chosen_files": self.sent.files if self.sent and self.files and self.errors else {},
            "errors": self.errors,
            "csrf": self.csrf,
            "notice": _NOTICES.get(self.request.query_params.get("done", "")),
            "tabs": [],
            "switcher": None,
            "manages": bool(self.person and trial and self.person.manages(trial.id)),
            "names": Names(self.store),
            "zone": trial.time_zone(site) if trial and site else None,
            "help": manual.help_address(self.path, caller.role if trial and caller else None),
            "obstacle_at": self._obstacle_at,
            "base": f"/trials/{trial.id}" if trial else "",
        }
        if self.person and trial:
            tab = context.get("tab") or self.path  # The address whose tab is marked
            shared |= navigation.frame(self.person, trial, self.request, tab)
        html = TEMPLATES.get_template(f"{template}.html").render({**shared, **context})
        response = self._with_cookie(HTMLResponse(html, self._status, _HEADERS))
        if self.person:
            seen_at = self.store.vault.seal(b"%d" % time.time(), RECENT_COOKIE)
            self.set_cookie(response, RECENT_COOKIE, seen_at.hex())
        return response

    def ask(
        self,
        question: Question,
        back: str,
        act: Callable[[str], object],
        done: str = "saved",
        **context: Any,
    ) -> Response:
        """Once a reason is given, `act` on it and go `back`, unless it answers with a page."""
        if self.is_post:
            with self.attempt():
                answer = act(self.reason())
                return answer if isinstance(answer, Response) else self.go(back, done)
        return self.render("confirm", question=question, back=back, **context)

    @contextmanager
    def unless_confirmed(self, trial: LockedTrial) -> Iterator[None]:
        """Until the form comes back from `review`, the block's change is tried and taken back."""
        with trial.db.begin_nested() as change:
            yield
            if "confirmed" not in self.form:
                change.rollback()

    def review(self, question: Question, back: str, warning: str | None = None) -> Response | None:
        """The page that says what the form will do, unless it has been confirmed there."""
        if "confirmed" in self.form:
            return None
        return self.render("review", question=question, back=back, warning=warning)

    def ask_to_sign_in(self) -> Response:
        if self.can_resend:  # The sign-in page would lose the form.
            self._status = 403
            return self.render("send_again", trial=None, sent=self.sent, why="lapsed")
        query = {"next": self.path}
        if self.request.method != "GET":
            came_from = urlsplit(self.request.headers.get("referer", "/")).path
            query = {"next": came_from, "done": "lapsed"}
        return redirect("/sign-in" + ("" if query == {"next": "/"} else f"?{urlencode(query)}"))

    def go(self, path: str, done: str | None = None) -> Response:
        """After a change, so that reloading or going back does not send it again."""
        return self._with_cookie(redirect(f"{path}?done={done}" if done else path))

    def set_cookie(self, response: Response, name: str, value: str, path: str = "/") -> None:
        is_secure = self.request.url.scheme == "https"
        response.set_cookie(name, value, path=path, httponly=True, samesite="lax", secure=is_secure)

    def _obstacle_at(self, trial_id: str, site_id: str) -> str | None:
        """For a template, which offers enrolment only where it can succeed."""
        with reading(self.store, trial_id) as trial:
            return enrolment.obstacle(trial, site_id)

    def _refuse(self, status: int, *mistakes: Mistake) -> None:
        self._status = status
        self.errors.add(*mistakes)

    def _with_cookie(self, response: Response) -> Response:
        if self.secret != self.request.cookies.get(COOKIE):
            self.set_cookie(response, COOKIE, self.secret)
        return response


async def _page(request: Request) -> WebPage:
    page: WebPage = request.state.page
    return page


ThePage = Annotated[WebPage, Depends(_page)]


def redirect(path: str) -> Response:
    return RedirectResponse(path, status_code=303)


def error_page(request: Request, problem: problems.Problem) -> Response:
    page: WebPage = getattr(request.state, "page", None) or WebPage(request)
    page.errors, page._status = FormErrors(), problem.status
    if page.sent and page.can_resend:
        why = "failed" if page.sent.fields.get("csrf") == page.csrf else "stale"
        response = page.render("send_again", trial=None, sent=page.sent, why=why, problem=problem)
    else:
        heading = HEADINGS.get(problem.status, "Something went wrong")
        response = page.render("error", trial=None, problem=problem, heading=heading)
    response.headers.update(problem.headers or {})
    return response


def number(text: str) -> str:
    """A decimal comma, which is all that some phones offer, is a point. "1,250" stays ambiguous."""
    is_grouped = re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", text.strip())
    return text if is_grouped else text.replace(",", ".")


# The guard on every page: a session, a CSRF token on each form, then the API's own role check.


LARGEST_UPLOAD = 2 * LARGEST_FILE  # A preview carries its file back as base64.


class PublicPage(APIRoute):
    """A page that needs no session. Its forms are checked all the same."""

    roles: Collection[Role] | None = None

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def guarded(request: Request) -> Response:
            page = request.state.page = WebPage(request)
            page.can_resend = _may_be_offered_again(request)
            if page.can_resend:  # Before anything else can fail
                await page.read_form(LARGEST_UPLOAD)
            if COOKIE in request.cookies:
                found = await run_in_threadpool(sessions.look_up, page.store, page.secret)
                page.session = found
                page.person = found.person if found and not found.awaits else None
            if self.roles is not None:
                if page.person is None:
                    return page.ask_to_sign_in()
                request.state.caller = navigation.acting_caller(page.person, request, self.roles)
            if page.is_post:
                if page.sent is None:
                    await page.read_form(LARGEST_UPLOAD if page.person else LARGEST_BODY)
                _refuse_forgery(page)
            return await handle(request)

        return guarded


class GuardedPage(PublicPage):
    def __init__(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        super().__init__(path, endpoint, **options)
        self.roles = guard_of(self).roles


class PageRouter(APIRouter):
    def __init__(self, *, is_public: bool = False) -> None:
        route_class = PublicPage if is_public else GuardedPage
        super().__init__(route_class=route_class, include_in_schema=False)

    def form(
        self, path: str, *dependencies: Any
    ) -> Callable[[DecoratedCallable], DecoratedCallable]:
        """For a page that shows a form, and takes it."""
        return self.api_route(path, methods=["GET", "POST"], dependencies=dependencies)


def _refuse_forgery(page: WebPage) -> None:
    is_foreign = page.request.headers.get("sec-fetch-site") in ("cross-site", "same-site")
    sent = page.form.pop("csrf", "").encode(errors="replace")
    if is_foreign or not hmac.compare_digest(sent, page.csrf.encode()):
        raise problems.Forbidden(
            "This form is out of date, or came from another site, so nothing was saved. "
            "Go back, reload the page and try again. Cookies must be allowed."
        )
