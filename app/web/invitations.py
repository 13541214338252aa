"""Passes on a one-time link: by email if that is possible, and on a page in any case."""

from typing import Any

from sqlalchemy import Connection

from app.access.people import Person
from app.integrations.notices import mail_link
from app.web.page import Page


def pass_on(page: Page, db: Connection, person: Person, path: str) -> dict[str, Any]:
    """In the transaction that made the link. Gives what the page `secret` shows."""
    link = page.link(path)
    mailed_to = mail_link(page.store, db, person.id, link, is_reset=person.can_sign_in)
    return {"name": person.name, "link": link, "mailed_to": mailed_to}
