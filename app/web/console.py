"""Adds the console to the application."""

from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from app.web import pages
from app.web.pages import sign_in


def install(app: FastAPI) -> None:
    app.mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    app.include_router(sign_in.public)
    # By name, so `setup` is after `redcap`, whose /new-trial/redcap it would match.
    for module in iter_modules(pages.__path__):
        app.include_router(import_module(f"{pages.__name__}.{module.name}").router)
