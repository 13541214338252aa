"""Adds the console to the application."""

from pathlib import Path

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from app.web.pages import (
    access,
    account,
    amendment,
    analysis,
    design,
    enrolment,
    identity,
    imports,
    notices,
    oversight,
    patient_list,
    patients,
    people,
    pharmacy,
    progress,
    protocols,
    rehearsal,
    stock,
    supply,
    trials,
)

_PAGES = (
    account,
    people,
    protocols,
    trials,
    progress,
    rehearsal,
    amendment,
    access,
    design,
    enrolment,
    imports,
    patients,
    patient_list,
    pharmacy,
    identity,
    stock,
    supply,
    notices,
    oversight,
    analysis,
)


def install(app: FastAPI) -> None:
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    app.include_router(account.public)
    for module in _PAGES:
        app.include_router(module.router)
