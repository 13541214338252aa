"""The guard on every page: a session, a CSRF token on each form, then the API's own role check."""

import hmac
from collections.abc import Callable, Coroutine
from typing import Any
from urllib.parse import urlencode, urlsplit

from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile
from starlette.types import Message

from app.access import sessions
from app.access.guard import stated_roles
from app.api.bodies import LARGEST_BODY, read_body
from app.api.parameters import store_of
from app.api.problems import Forbidden, NotSignedIn
from app.formats.tables import LARGEST_FILE
from app.web import acting
from app.web.page import COOKIE, Page, redirect

LARGEST_UPLOAD = 2 * LARGEST_FILE  # A preview carries its file back as base64.
_MOST_FIELDS = 60_000  # A protocol form has some twenty for each site.

Handler = Callable[[Request], Coroutine[Any, Any, Response]]


class PublicPage(APIRoute):
    """A page that needs no session. Its forms are checked all the same."""

    def get_route_handler(self) -> Handler:
        handle = super().get_route_handler()

        async def guarded(request: Request) -> Response:
            page = request.state.page = Page(request)
            request.state.session = None
            if COOKIE in request.cookies:
                found = await run_in_threadpool(sessions.look_up, store_of(request), page.secret)
                request.state.session = found
                page.person = found.person if found and not found.awaits else None
            if turned_away := self.admit(page):
                return turned_away
            if request.method == "POST":
                await _read_form(page)
            return await handle(request)

        return guarded

    def admit(self, page: Page) -> Response | None:
        return None


class GuardedPage(PublicPage):
    def __init__(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        super().__init__(path, endpoint, **options)
        self.roles = stated_roles(self)

    def admit(self, page: Page) -> Response | None:
        request = page.request
        if page.person is None:
            # A script says what it is, and then needs no page. `GET /session` has its next token.
            if request.headers.get("x-requested-with") == "fetch":
                return NotSignedIn("You have been signed out, so nothing was saved.").response()
            if request.method == "GET":
                query = {"next": request.url.path}
            else:
                query = {
                    "next": urlsplit(request.headers.get("referer", "/")).path,
                    "done": "lapsed",
                }
            return redirect("/sign-in" + ("" if query == {"next": "/"} else f"?{urlencode(query)}"))
        request.state.caller = acting.caller(page.person, request, self.roles)
        return None


def session_of(page: Page) -> sessions.Session | None:
    """Unlike `page.person`, it is there while a second factor is awaited."""
    session: sessions.Session | None = page.request.state.session
    return session


def own_session(page: Page) -> sessions.Session:
    """On a guarded page."""
    session = session_of(page)
    assert session is not None
    return session


def page_router(*, is_public: bool = False) -> APIRouter:
    route_class = PublicPage if is_public else GuardedPage
    return APIRouter(route_class=route_class, include_in_schema=False)


async def _read_form(page: Page) -> None:
    request = page.request
    body = await read_body(request, LARGEST_UPLOAD if page.person else LARGEST_BODY)

    async def receive() -> Message:
        return {"type": "http.request", "body": body}

    async with Request(request.scope, receive).form(
        max_files=2, max_fields=_MOST_FIELDS, max_part_size=LARGEST_UPLOAD
    ) as form:
        for name, value in form.items():
            if not isinstance(value, UploadFile):
                page.form[name] = value
            elif value.filename:
                page.files[name] = await value.read()
    is_foreign = request.headers.get("sec-fetch-site") in ("cross-site", "same-site")
    sent = page.form.pop("csrf", "").encode(errors="replace")
    if is_foreign or not hmac.compare_digest(sent, page.csrf.encode()):
        raise Forbidden(
            "This form is out of date, or came from another site, so nothing was saved. "
            "Go back, reload the page and try again. Cookies must be allowed."
        )
