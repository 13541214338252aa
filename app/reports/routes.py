"""Routes for statisticians' reports."""

from typing import Annotated

from fastapi import Query

from app.access.guard import Statistician, guarded_router
from app.api.parameters import TRIAL, TheStore, TrialId
from app.reports import monitoring
from app.reports.schemas import Report

router = guarded_router("Reports")
Points = Annotated[int, Query(ge=1, le=1000, description="The most points in each `course`.")]


@router.get(f"{TRIAL}/report")
def read_report(
    trial: TrialId, caller: Statistician, store: TheStore, points: Points = 200
) -> Report:
    """Loss, bias, arm counts and covariate balance, by site and overall, and against n."""
    return monitoring.report(store, caller, trial, points)
