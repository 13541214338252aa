"""Adds the console to the application."""

from pathlib import Path

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from app.web.pages import (
    access,
    account,
    activation,
    amendment,
    analysis,
    design,
    downloads,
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
    redcap_differences,
    redcap_draft,
    redcap_link,
    rehearsal,
    safeguards,
    second_factor,
    setup,
    sign_on,
    staffing,
    stock,
    supply,
    trials,
    unblinding,
)

_PAGES = (
    account,
    second_factor,
    sign_on,
    safeguards,
    unblinding,  # Before `patients`, whose actions would match its path.
    people,
    redcap_draft,  # Before `setup`, whose steps would match its path.
    protocols,
    staffing,  # Before `setup`, whose {step} would take its path
    setup,
    activation,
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
    redcap_link,
    redcap_differences,
    oversight,
    downloads,
    analysis,
)


def install(app: FastAPI) -> None:
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    for module in (account, second_factor, sign_on):
        app.include_router(module.public)
    for module in _PAGES:
        app.include_router(module.router)
