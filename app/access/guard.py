"""The guard on every API route: a valid token first, then a role that the route names."""

from collections.abc import Callable, Coroutine
from dataclasses import replace
from typing import Annotated, Any
from urllib.parse import parse_qsl, urlencode

from fastapi import APIRouter, Depends, Request, Response
from fastapi.dependencies.models import Dependant
from fastapi.routing import APIRoute
from fastapi.security import HTTPBearer
from fastapi.security.utils import get_authorization_scheme_param
from sqlalchemy import exc
from starlette.concurrency import run_in_threadpool

from app.access import failures, tokens
from app.access.roles import MANAGING, Caller, Role
from app.http import problems
from app.http.bodies import JsonRequest
from app.http.parameters import store_of
from app.protocol.fields import Mistake, refuse, shorten

_MOST_KNOWN = 10_000
_TOKENS = "`equipoise admin-token` prints the first; it issues the others."


class Guard(HTTPBearer):
    """A dependency that lets the given roles through, each within its own trial and site.

    `remembers` spares an enrolment a separate query for its token. Once a token has enrolled a
    patient, its trial and site never change, so a process may remember them. Whether it still
    holds is never remembered: the route's service must confirm `Caller.unconfirmed_token`, by
    asking `tokens.IS_ACTIVE` in its own first query, under the trial's lock.
    """

    def __init__(self, *roles: Role, remembers: bool = False) -> None:
        super().__init__(scheme_name="HTTPBearer", description=_TOKENS)
        self.roles, self.remembers = frozenset(roles), remembers
        self.known: dict[str, Caller] = {}  # By the hash of the token

    def remember(self, token_hash: str, caller: Caller) -> None:
        if len(self.known) >= _MOST_KNOWN:
            self.known.clear()
        self.known[token_hash] = replace(caller, unconfirmed_token=token_hash)

    async def __call__(self, request: Request) -> Caller:  # type: ignore[override]
        caller: Caller = request.state.caller
        path = request.path_params
        caller.authorize(self.roles, path.get("trial"), path.get("site"))
        return caller


Admin = Annotated[Caller, Depends(Guard(Role.ADMIN))]
# An admin, or a manager of the trial in the path.
Managing = Annotated[Caller, Depends(Guard(*MANAGING))]
AtSite = Annotated[Caller, Depends(Guard(Role.SITE))]
EnrollingSite = Annotated[Caller, Depends(Guard(Role.SITE, remembers=True))]
Pharmacist = Annotated[Caller, Depends(Guard(Role.PHARMACIST))]
Statistician = Annotated[Caller, Depends(Guard(Role.STATISTICIAN))]
Supplier = Annotated[Caller, Depends(Guard(Role.SUPPLIER))]
KitReader = Annotated[Caller, Depends(Guard(Role.SUPPLIER, Role.STATISTICIAN))]
Auditor = Annotated[Caller, Depends(Guard(Role.MANAGER, Role.MONITOR, Role.STATISTICIAN))]
Local = Annotated[Caller, Depends(Guard(Role.SITE, Role.PHARMACIST))]
Central = Annotated[Caller, Depends(Guard(*MANAGING, Role.MONITOR, Role.STATISTICIAN))]
SiteOrCentral = Annotated[
    Caller, Depends(Guard(Role.SITE, *MANAGING, Role.MONITOR, Role.STATISTICIAN))
]
Designer = Annotated[Caller, Depends(Guard(*MANAGING, Role.STATISTICIAN))]
Unblinder = Annotated[Caller, Depends(Guard(Role.SITE, Role.SAFETY))]
Safety = Annotated[Caller, Depends(Guard(Role.SAFETY))]
BreakRecorder = Annotated[Caller, Depends(Guard(Role.SAFETY, Role.STATISTICIAN))]
# Not the two roles that serve one purpose each.
Staff = Annotated[Caller, Depends(Guard(*(set(Role) - {Role.SAFETY, Role.COMMITTEE})))]
OpenSession = Annotated[
    Caller, Depends(Guard(Role.MANAGER, Role.MONITOR, Role.STATISTICIAN, Role.COMMITTEE))
]
ClosedSession = Annotated[Caller, Depends(Guard(Role.STATISTICIAN, Role.COMMITTEE))]
Anyone = Annotated[Caller, Depends(Guard(*Role))]


def guard_of(route: APIRoute) -> Guard:
    guards = [d.call for d in route.dependant.dependencies if isinstance(d.call, Guard)]
    if len(guards) != 1:
        raise TypeError(f"{route.path} must say which roles may use it, with one Guard")
    return guards[0]


class GuardedRoute(APIRoute):
    """Checks the token before it reads a byte of the body. It cannot be made without a Guard."""

    def __init__(self, path: str, endpoint: Callable[..., Any], **options: Any) -> None:
        super().__init__(path, endpoint, **options)
        self.roles = guard_of(self).roles
        self.query_names = _query_names(self.dependant)
        names = ", ".join(f"`{role}`" for role in Role if role in self.roles)
        self.description = f"{self.description}\n\nRoles: {names}.".strip()

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle, guard = super().get_route_handler(), guard_of(self)

        async def answer(request: Request, caller: Caller) -> Response:
            request.state.caller = caller
            _check_query(request, self.query_names)
            return await handle(await JsonRequest.read(request) if self.body_field else request)

        async def guarded(request: Request) -> Response:
            token_hash = tokens.fingerprint(_bearer_token(request))
            if (caller := guard.known.get(token_hash)) is None:
                caller = await run_in_threadpool(sign_in, request)
                reply = await answer(request, caller)
                if guard.remembers:
                    guard.remember(token_hash, caller)
                return reply
            try:
                return await answer(request, caller)
            except (exc.DBAPIError, exc.TimeoutError):
                raise
            except Exception:  # The holder of a token that has ended learns that, and nothing else.
                guard.known.pop(token_hash, None)
                await run_in_threadpool(sign_in, request)
                raise

        return guarded


def guarded_router(tag: str) -> APIRouter:
    common = problems.documented(
        problems.Malformed,
        problems.NotSignedIn,
        problems.Forbidden,
        problems.NotFound,
        problems.TooLarge,
        problems.Invalid,
        problems.TooManyFailures,
        problems.Unavailable,
    )
    return APIRouter(route_class=GuardedRoute, tags=[tag], responses=common)


def _query_names(dependant: Dependant) -> list[str]:
    own = [parameter.alias for parameter in dependant.query_params]
    return own + [name for each in dependant.dependencies for name in _query_names(each)]


def _check_query(request: Request, known: list[str]) -> None:
    """A mistyped parameter would otherwise be ignored. An empty one counts as left out."""
    if not request.scope["query_string"]:
        return
    sent = parse_qsl(request.scope["query_string"].decode("latin-1"))
    message = f"is not a parameter of this route, which takes {', '.join(known) or 'none'}"
    refuse(Mistake(shorten(name), message) for name, _ in sent if name not in known)
    request.scope["query_string"] = urlencode(sent).encode()


def _bearer_token(request: Request) -> str:
    scheme, token = get_authorization_scheme_param(request.headers.get("authorization"))
    if scheme.lower() != "bearer" or not token:
        raise problems.NotSignedIn("Send a token in the header 'Authorization: Bearer TOKEN'.")
    return token


def sign_in(request: Request) -> Caller:
    token, store = _bearer_token(request), store_of(request)
    try:
        with store.statements() as db:
            return tokens.authenticate(db, token)
    except problems.NotSignedIn:
        # Only failures are refused. A good token from the same address always works, so one
        # misconfigured system cannot lock a hospital out of an emergency unblinding.
        failures.count(store, f"address {request.client.host if request.client else ''}")
        raise
