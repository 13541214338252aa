"""Paths and parameters that several packages' routes have in common."""

from typing import Annotated, Any, NamedTuple, TypeVar

from fastapi import Depends, Path, Query, Request, Response

from app.http.problems import Problem, documented
from app.http.schemas import Window
from app.storage.store import Store

Result = TypeVar("Result")

TRIAL = "/v1/trials/{trial}"
SITE = f"{TRIAL}/sites/{{site}}"
PATIENTS = f"{SITE}/patients"
# `path` lets an id hold slashes. No route under it may end like another's ending.
PATIENT = f"{PATIENTS}/{{patient_id:path}}"


def store_of(request: Request) -> Store:
    store: Store = request.app.state.store
    return store


async def _store(request: Request) -> Store:
    return store_of(request)


def repeatable(model: type, on_repeat: str, *problems: type[Problem]) -> dict[str, Any]:
    """The options of a route that answers through `created_if_new`."""
    repeat = {"model": model, "description": on_repeat}
    return {"status_code": 201, "responses": {200: repeat, **documented(*problems)}}


def created_if_new(reply: Response, result: Result, is_new: bool) -> Result:
    """201 for a change, and 200 for a repeat that changed nothing."""
    reply.status_code = 201 if is_new else 200
    return result


TheStore = Annotated[Store, Depends(_store)]
TrialId = Annotated[str, Path(openapi_examples={"parkinson": {"value": "parkinson"}})]
SiteId = Annotated[str, Path(openapi_examples={"centre-2": {"value": "centre-2"}})]
PatientId = Annotated[
    str, Path(description="Percent-encoded.", openapi_examples={"P001": {"value": "P001"}})
]
Limit = Annotated[int, Query(ge=1, le=10_000, description="The most items to return.")]
After = Annotated[int, Query(ge=0, le=2**31 - 1, description="The `next` of the page before.")]


class PatientPath(NamedTuple):
    trial: str
    site: str
    patient_id: str


async def _patient(trial: TrialId, site: SiteId, patient_id: PatientId) -> PatientPath:
    return PatientPath(trial, site, patient_id)


async def _window(after: After = 0, limit: Limit = 1000) -> Window:
    return Window(after, limit)


ThePatient = Annotated[PatientPath, Depends(_patient)]
Paging = Annotated[Window, Depends(_window)]
