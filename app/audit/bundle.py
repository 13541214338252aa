"""Writes an audit bundle. docs/reference/formats.md describes the format."""

import hashlib
import io
import json
import time
import zipfile
from collections.abc import Callable, Iterable
from typing import IO, Any, cast

from pydantic import BaseModel

from app import __version__
from app.audit.bundle_tables import tables_of
from app.events.event import StoredEvent
from app.events.state import TrialState
from app.formats.spreadsheets import to_csv

BUNDLE_FORMAT = 1
MANIFEST, EVENTS, PROTOCOL, SEED, PDF = (
    "manifest.json",
    "events.jsonl",
    "protocol.json",
    "seed.txt",
    "audit.pdf",
)

# Much of a bundle is hashes, which no effort makes smaller.
_QUICKEST = 1

_README = """\
An Equipoise audit bundle, format 1. It shows every patient's arm: keep it from blinded staff.

Check it, with no server or database:   equipoise verify THIS-FILE.zip

audit.pdf       The report for a reader.
audit.csv       One row for each allocation.
data.csv        For analysis: one row for each patient and visit, as corrected, without the void.
kits.csv        One row for each kit. Present only if the trial has kits.
dictionary.csv  The columns of those tables.
protocol.json   The protocol now in force. Earlier versions are in the events.
events.jsonl    The record, one event a line. Each holds the SHA-256 of the line before.
seed.txt        The seed, in hex. Present only once the trial is closed.
manifest.json   The number of events, the hash of the last, and each file's SHA-256.

Text that a spreadsheet would run as a formula, such as the level +ve, has an apostrophe put before
it in the tables. Saving a table from a spreadsheet changes it, so verify the bundle as downloaded.
"""


class BundleManifest(BaseModel):
    format: int
    trial: str
    made_at: str
    release: str
    status: str
    events: int
    head: str
    seed_hash: str | None
    files: dict[str, str]


def write(
    trial_state: TrialState,
    events: Iterable[StoredEvent],
    pdf: bytes,
    seed: bytes | None,
    progress: Callable[[float], None] = lambda _: None,
) -> bytes:
    """The bundle of a trial and the events that made it. The seed goes in only if it is closed.

    `progress` is told what share of the tables has been written.
    """
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED, compresslevel=_QUICKEST) as bundle:
        bundle.writestr("README.txt", _README)
        bundle.writestr(PROTOCOL, _pretty(trial_state.protocol_document))
        last = _write_events(bundle, events)
        tables = tables_of(trial_state)
        for done, (name, rows) in enumerate(tables.items(), start=1):
            bundle.writestr(name, to_csv(rows))
            progress(done / len(tables))
        bundle.writestr(PDF, pdf, zipfile.ZIP_STORED)  # Its pages are compressed already.
        if seed is not None and trial_state.status == "closed":
            bundle.writestr(SEED, f"{seed.hex()}\n")
        manifest = BundleManifest(
            format=BUNDLE_FORMAT,
            trial=trial_state.protocol.id,
            made_at=last.content["at"],
            release=__version__,
            status=trial_state.status,
            events=last.number,
            head=last.hash,
            seed_hash=trial_state.seed_hash,
            files={name: file_hash(bundle.open(name)) for name in bundle.namelist()},
        )
        bundle.writestr(MANIFEST, _pretty(manifest.model_dump()))
    return output.getvalue()


def file_hash(member: IO[bytes]) -> str:
    with member:
        return hashlib.file_digest(cast(io.RawIOBase, member), "sha256").hexdigest()


def _write_events(bundle: zipfile.ZipFile, events: Iterable[StoredEvent]) -> StoredEvent:
    """A few in memory at a time. Gives the last."""
    member = zipfile.ZipInfo(EVENTS, time.localtime()[:6])
    member.compress_type = zipfile.ZIP_DEFLATED
    member._compresslevel = _QUICKEST  # type: ignore[attr-defined]  # Public from Python 3.13
    with io.BufferedWriter(cast(io.RawIOBase, bundle.open(member, "w")), 1 << 16) as lines:
        for event in events:
            lines.write(f"{event.body}\n".encode())
    return event


def _pretty(document: Any) -> str:
    return json.dumps(document, indent=2, ensure_ascii=False) + "\n"
