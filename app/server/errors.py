"""The one place where exceptions become problem documents."""

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import iter_route_contexts
from sqlalchemy import exc
from starlette.exceptions import HTTPException

from app.http import problems
from app.protocol.fields import InvalidInput, Mistake, describe
from app.protocol.messages import worded
from app.web.page import error_page

_UNAVAILABLE = (exc.OperationalError, exc.InterfaceError, exc.TimeoutError)
HANDLED = (problems.Problem, InvalidInput, RequestValidationError, HTTPException, *_UNAVAILABLE)


async def reply(request: Request, error: Exception) -> Response:
    return refusal(request, _problem(request, error))


def refusal(request: Request, problem: problems.Problem) -> Response:
    """A page for a person in a browser, and a problem document for anything else."""
    is_api = request.scope["path"].startswith("/v1/")
    if not is_api and "text/html" in request.headers.get("accept", ""):
        return error_page(request, problem)
    return problem.response()


def _problem(request: Request, error: Exception) -> problems.Problem:
    match error:
        case problems.Problem():
            return error
        case InvalidInput():
            return problems.Invalid(mistakes=error.mistakes)
        case RequestValidationError():
            return problems.Invalid(mistakes=_mistakes(error))
        case HTTPException(status_code=404 | 405) if request.scope["path"].endswith("/"):
            return problems.NotFound(worded("<route|page>; leave out the final slash"))
        case HTTPException(status_code=404):
            return problems.NotFound(worded("<route|page>"))
        case HTTPException(status_code=405):
            return problems.MethodNotAllowed(headers={"Allow": ", ".join(_methods(request))})
        case HTTPException():
            return problems.Malformed(error.detail)
    return problems.Unavailable()


def _mistakes(error: RequestValidationError) -> list[Mistake]:
    # Each location begins with "body", "query" or "path", which is not part of the field's name.
    located = [{**each, "loc": each["loc"][1:]} for each in error.errors()[:200]]
    return [Mistake(m.field or "body", m.message) for m in describe(located, error.body)]


def _methods(request: Request) -> list[str]:
    """Every method of the path. The router names only those of the first route that has it."""
    routes = [route for route in iter_route_contexts(request.app.routes) if route.methods]
    matching = [route for route in routes if route.path_regex.match(request.scope["path"])]
    return sorted({method for route in matching for method in route.methods or ()}) or ["GET"]
