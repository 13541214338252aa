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
    downloads,
    enrolment,
    identity,
    imports,
    notices,
    oversight,
    patients,
    people,
    protocols,
    stock,
    supply,
    trials,
)

_PAGES = (
    account,
    people,
    protocols,
    trials,
    amendment,
    access,
    design,
    enrolment,
    imports,
    patients,
    identity,
    stock,
    supply,
    notices,
    oversight,
    downloads,
    analysis,
)


def install(app: FastAPI) -> None:
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    app.include_router(account.public)
    for module in _PAGES:
        app.include_router(module.router)
