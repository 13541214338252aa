"""The guard on every page: a session, a CSRF token on each form, then the API's own role check."""

import hmac
from collections.abc import Callable, Coroutine
from typing import Any
from urllib.parse import urlencode, urlsplit

from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute
from fastapi.types import DecoratedCallable
from starlette.concurrency import run_in_threadpool

from app.access import sessions
from app.access.guard import guard_of
from app.formats.tables.limits import LARGEST_FILE
from app.http.bodies import LARGEST_BODY
from app.http.parameters import store_of
from app.http.problems import Forbidden
from app.web import navigation, sent_form
from app.web.page import COOKIE, WebPage, redirect

LARGEST_UPLOAD = 2 * LARGEST_FILE  # A preview carries its file back as base64.

Handler = Callable[[Request], Coroutine[Any, Any, Response]]


class PublicPage(APIRoute):
    """A page that needs no session. Its forms are checked all the same."""

    def get_route_handler(self) -> Handler:
        handle = super().get_route_handler()

        async def guarded(request: Request) -> Response:
            page = request.state.page = WebPage(request)
            if sent_form.may_be_offered_again(request):  # Before anything else can fail
                page.take(await sent_form.read(request, LARGEST_UPLOAD), can_resend=True)
            if COOKIE in request.cookies:
                found = await run_in_threadpool(sessions.look_up, store_of(request), page.secret)
                page.session = found
                page.person = found.person if found and not found.awaits else None
            if turned_away := self.admit(page):
                is_lapsed = page.can_resend and page.person is None
                return page.ask_to_sign_in_again() if is_lapsed else turned_away
            if request.method == "POST":
                await _read_form(page)
            return await handle(request)

        return guarded

    def admit(self, page: WebPage) -> Response | None:
        return None


class GuardedPage(PublicPage):
    def __init__(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        super().__init__(path, endpoint, **options)
        self.roles = guard_of(self).roles

    def admit(self, page: WebPage) -> Response | None:
        request = page.request
        if page.person is None:
            if request.method == "GET":
                query = {"next": request.url.path}
            else:
                query = {
                    "next": urlsplit(request.headers.get("referer", "/")).path,
                    "done": "lapsed",
                }
            return redirect("/sign-in" + ("" if query == {"next": "/"} else f"?{urlencode(query)}"))
        request.state.caller = navigation.acting_caller(page.person, request, self.roles)
        return None


class PageRouter(APIRouter):
    def __init__(self, *, is_public: bool = False) -> None:
        route_class = PublicPage if is_public else GuardedPage
        super().__init__(route_class=route_class, include_in_schema=False)

    def form(self, path: str) -> Callable[[DecoratedCallable], DecoratedCallable]:
        """For a page that shows a form, and takes it."""
        return self.api_route(path, methods=["GET", "POST"])


async def _read_form(page: WebPage) -> None:
    request = page.request
    if page.sent is None:
        page.take(await sent_form.read(request, LARGEST_UPLOAD if page.person else LARGEST_BODY))
    is_foreign = request.headers.get("sec-fetch-site") in ("cross-site", "same-site")
    sent = page.form.pop("csrf", "").encode(errors="replace")
    if is_foreign or not hmac.compare_digest(sent, page.csrf.encode()):
        raise Forbidden(
            "This form is out of date, or came from another site, so nothing was saved. "
            "Go back, reload the page and try again. Cookies must be allowed."
        )
