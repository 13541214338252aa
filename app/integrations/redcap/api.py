"""Calls a project's API. PyCap makes each request, and `hosts` sends it."""

import json
import time
from collections.abc import Collection, Mapping, Sequence
from datetime import timedelta
from ipaddress import ip_address
from typing import Any

import httpx
from redcap.project import Project as PyCapProject
from sqlalchemy import Connection, func
from sqlalchemy.dialects.postgresql import insert

from app.integrations import hosts
from app.integrations.redcap.dictionary import from_metadata, read_choices
from app.integrations.redcap.project import (
    CallFailed,
    CallRefused,
    Project,
    ProjectEvent,
    Record,
    Row,
    TokenRefused,
)
from app.protocol.fields import InvalidInput, shorten
from app.storage.settings import Outbound
from app.storage.store import Store
from app.storage.tables import redcap_servers

# Keeps far below REDCap's rate limit, past which it bans the caller's address. The limit is 600
# requests a minute by default. All links and processes book their requests to a server in one row,
# so together they make at most `BURST` + 60 / `SECONDS_APART` in any minute.
SECONDS_APART, BURST = 1.0, 30


def book(db: Connection, address: str) -> float:
    """The seconds until one more request may be made."""
    now, gap, booked = func.clock_timestamp(), timedelta(seconds=SECONDS_APART), redcap_servers.c
    query = (
        insert(redcap_servers)
        .values(address=address, booked_until=now + gap)
        .on_conflict_do_update(
            index_elements=[booked.address],
            set_={"booked_until": func.greatest(booked.booked_until, now) + gap},
        )
    )
    ahead: timedelta = db.execute(query.returning(booked.booked_until - now)).scalar_one()
    return max(0.0, (ahead - BURST * gap).total_seconds())


LARGEST_REPLY, PATIENCE_SECONDS = 64 * 1024 * 1024, 90
_LONGEST_RECORD_ID = 200
_NOT_REDCAP = "The answer was not one that REDCap's API gives. Check the address."
# What each request is for, and the rights that REDCap asks of the token's user.
_NEEDS = {
    "project": ("describe the project", "the right API Export"),
    "metadata": ("list the project's fields", "the right API Export"),
    "formEventMapping": ("list the project's events", "the right API Export"),
    "dag": ("list the access groups", "the rights API Export and Data Access Groups"),
    "record": ("export records", "the rights API Export and Full Data Set"),
    "import": ("save allocations", "the right API Import/Update"),
}


def checked(outbound: Outbound, text: str) -> httpx.URL:
    """Raises NotCallable. The token travels in each request, so it needs TLS to another machine."""
    url = hosts.checked(outbound, text)
    if not text.endswith("/api/") or url.query or url.fragment:
        raise hosts.NotCallable("must end in /api/, as the project's API page shows it")
    if url.scheme != "https" and not _is_loopback(url.host):
        raise hosts.NotCallable("must begin with https://, or the token could be read on its way")
    return url


class ProjectApi(PyCapProject):
    """Every method raises CallFailed if it gets no usable answer."""

    def __init__(self, store: Store, url: str, token: str) -> None:
        super().__init__(url, token)
        self._store = store

    def describe(self) -> Project:
        (about, *_) = _rows([self.export_project_info()], "project_id")
        try:
            dictionary = from_metadata(_rows(self.metadata, "field_name"))
        except InvalidInput:
            raise CallFailed(_NOT_REDCAP) from None
        events: dict[str, ProjectEvent] = {}
        if about.get("is_longitudinal") == "1":
            pairs = self.export_instrument_event_mappings()
            for row in _rows(pairs, "unique_event_name", "arm_num", "form"):
                new = ProjectEvent(row["arm_num"], [])
                events.setdefault(row["unique_event_name"], new).forms.append(row["form"])
        return Project(
            id=shorten(about["project_id"]),
            title=shorten(about.get("project_title", "")),
            is_in_production=about.get("in_production") == "1",
            has_repeats=about.get("has_repeating_instruments_or_events") == "1",
            missing_codes=list(read_choices(about.get("missing_data_codes", ""))),
            dictionary=dictionary,
            events=events,
        )

    def groups(self) -> list[str] | None:
        """None if REDCap refuses to list them, which takes a right that few users are given."""
        try:
            rows = _rows(self.export_dags(), "unique_group_name")
        except CallRefused:
            return None
        return [row["unique_group_name"] for row in rows]

    def records(self, fields: Collection[str], ids: Sequence[str] = ()) -> dict[str, Record]:
        """These fields of these records or, with no ids, of all. In the order of the export."""
        exported = self.export_records(
            records=list(ids), fields=list(fields), export_data_access_groups=True
        )
        records: dict[str, Record] = {}
        for row in _rows(exported, self.def_field):
            name = row[self.def_field]
            records.setdefault(name, Record(name, [])).rows.append(row)
        if any(not 0 < len(name) <= _LONGEST_RECORD_ID for name in records):
            raise CallFailed(_NOT_REDCAP)
        if any("\ufffd" in name for name in records):  # Writing to it would make a new record.
            raise CallFailed("A record's id is not valid UTF-8. Rename that record in REDCap.")
        return records

    def write(self, rows: Sequence[Mapping[str, str]]) -> None:
        """A blank erases. REDCap's count of what it saved proves nothing, so read them back."""
        self.import_records([dict(row) for row in rows], overwrite="overwrite")

    def _call_api(self, payload: dict[str, Any], return_type: str, file: object = None) -> Any:
        """PyCap's own session would follow a redirect, token and all, and use any proxy."""
        try:
            address = checked(self._store.outbound, self.url).netloc.decode()
            with self._store.transaction() as db:
                wait = book(db, address)
            time.sleep(wait)
            status, body = self._post({**payload, "returnFormat": "json"})
        except hosts.NotCallable as error:
            raise CallFailed(f"The address {error}.") from None
        except httpx.HTTPError as error:
            raise CallFailed(f"REDCap did not answer ({type(error).__name__}).") from None
        task, rights = _NEEDS["import" if "data" in payload else payload["content"]]
        if status in (401, 403):
            message = f"REDCap refused the token, when asked to {task}. It must be current"
            raise TokenRefused(f"{message}, and its user needs {rights}.", "token")
        if 300 <= status < 400:
            raise CallFailed("The address redirects, and Equipoise follows no redirect.")
        if status not in (200, 400):
            raise CallFailed(f"REDCap answered {status}.")
        try:
            # One stray byte, in any label of the project, must not stop the link.
            content = json.loads(body.decode("utf-8-sig", "replace"), strict=False)
        except (ValueError, RecursionError):
            raise CallFailed(_NOT_REDCAP) from None
        if status == 400 or (isinstance(content, dict) and "error" in content):
            raise CallRefused(f"REDCap refused to {task}, which needs {rights}.", "token")
        return content

    def _post(self, form: Mapping[str, Any]) -> tuple[int, bytes]:
        body, deadline = bytearray(), time.monotonic() + PATIENCE_SECONDS
        request = {"data": form, "timeout": httpx.Timeout(PATIENCE_SECONDS, connect=15)}
        with hosts.calling(self._store.outbound, "POST", self.url, **request) as reply:
            for chunk in reply.iter_bytes():
                body += chunk
                if len(body) > LARGEST_REPLY or time.monotonic() > deadline:
                    raise CallFailed("REDCap's answer was too long, or too slow.")
        return reply.status_code, bytes(body)


def _rows(content: object, *needed: str) -> list[Row]:
    """With every value as text: REDCap gives some as numbers, and which depends on its version."""
    if not isinstance(content, list) or not all(
        isinstance(row, dict) and row.keys() >= set(needed) for row in content
    ):
        raise CallFailed(_NOT_REDCAP)
    return [{name: _text(value) for name, value in row.items()} for row in content]


def _text(value: object) -> str:
    text = "" if value is None else str(value)
    return text.encode(errors="replace").decode().replace("\0", "").strip()


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
