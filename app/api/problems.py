"""Refusals. Each is a named exception that carries its status, and is sent as RFC 9457 says."""

import re
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any, ClassVar

from pydantic import BaseModel, Field
from starlette.responses import JSONResponse

from app.engine.fields import Mistake

MEDIA_TYPE = "application/problem+json"
_MOST_MISTAKES = 100


class FieldProblem(BaseModel):
    field: str = Field(examples=["covariates.bdi"])
    message: str = Field(examples=["must be a finite number from 0 to 63, not 70"])


class ProblemDocument(BaseModel):
    type: str = Field(description="Stable, for programs.", examples=["urn:equipoise:invalid"])
    title: str = Field(examples=["The request cannot be used as it is"])
    status: int = Field(examples=[422])
    detail: str = Field(examples=["covariates.bdi: must be a finite number from 0 to 63, not 70"])
    errors: list[FieldProblem] = Field(description="Each field at fault, if any is.")


class Problem(Exception):
    """A refusal. A subclass's docstring is its title, and its name gives its type."""

    status: ClassVar[int]

    def __init__(
        self,
        detail: str = "",
        *,
        mistakes: Sequence[Mistake] = (),
        headers: Mapping[str, str] | None = None,
    ) -> None:
        self.mistakes = mistakes[:_MOST_MISTAKES]
        self.detail = detail or "; ".join(map(str, self.mistakes)) or f"{self.title()}."
        self.headers = headers
        super().__init__(self.detail)

    @classmethod
    def code(cls) -> str:
        return re.sub(r"(?<!^)(?=[A-Z])", "-", cls.__name__).lower()

    @classmethod
    def title(cls) -> str:
        return (cls.__doc__ or HTTPStatus(cls.status).phrase).rstrip(".")

    def response(self) -> JSONResponse:
        document = ProblemDocument(
            type=f"urn:equipoise:{self.code()}",
            title=self.title(),
            status=self.status,
            detail=self.detail,
            errors=[FieldProblem(field=m.field, message=m.message) for m in self.mistakes],
        )
        return JSONResponse(document.model_dump(), self.status, self.headers, MEDIA_TYPE)


class Malformed(Problem):
    """The body is not valid JSON."""

    status = 400


class NotSignedIn(Problem):
    """A valid token is needed."""

    status = 401

    def __init__(self, detail: str) -> None:
        super().__init__(detail, headers={"WWW-Authenticate": "Bearer"})


class Forbidden(Problem):
    """The token's role may not do this."""

    status = 403


class NotFound(Problem):
    """There is no such thing, or it is not yours to see."""

    status = 404

    def __init__(self, what: str) -> None:
        # The same words whether it is absent or someone else's, and never the id that was asked.
        super().__init__(f"No such {what}.")


class MethodNotAllowed(Problem):
    """The route does not take this method."""

    status = 405


class Conflict(Problem):
    """The request does not fit the current state."""

    status = 409


class TooLarge(Problem):
    """The body is too large."""

    status = 413


class Invalid(Problem):
    """The request cannot be used as it is."""

    status = 422


class InternalError(Problem):
    """The service failed."""

    status = 500


class Unavailable(Problem):
    """The database is unavailable."""

    status = 503

    def __init__(self) -> None:
        super().__init__(
            "The database is unavailable or busy. Send the same request again shortly: "
            "an enrolment that is repeated is never randomized twice.",
            headers={"Retry-After": "1"},
        )


def documented(*problems: type[Problem]) -> dict[int | str, dict[str, Any]]:
    """The OpenAPI `responses` of a route that may refuse in these ways."""
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/ProblemDocument"}}}
    return {
        status: {
            "description": " ".join(
                f"`{p.code()}`: {p.title()}." for p in problems if p.status == status
            ),
            "content": content,
        }
        for status in sorted({problem.status for problem in problems})
    }
