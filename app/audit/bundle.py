"""Writes an audit bundle. docs/reference/formats.md describes the format.

Its tables are made from the events, and a verifier makes them again to compare. Released bundles
must go on verifying, so their columns are fixed for each bundle format.
"""

import hashlib
import io
import json
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import IO, Any, Generic, TypeVar, cast

from pydantic import BaseModel

from app import __version__
from app.events.event import StoredEvent
from app.events.kits import Kit
from app.events.patients import LoggedPatient
from app.events.state import TrialState
from app.formats.spreadsheets import Cell, to_csv
from app.protocol.protocol import SITE, Protocol
from app.protocol.time_zones import local_time
from app.protocol.variables import Continuous, Covariate, Measurement, Response
from app.protocol.wording import response_in_words

Row = TypeVar("Row")
Rows = Iterator[Sequence[Cell]]

LOCAL_TIME = "allocated_at_local"
BUNDLE_FORMATS = (1, 2)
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
An Equipoise audit bundle, format {0}. It shows every patient's arm: keep it from blinded staff.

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
    output, format = io.BytesIO(), _earliest_format(trial_state)
    with zipfile.ZipFile(output, "w", zipfile.ZIP_DEFLATED, compresslevel=_QUICKEST) as bundle:
        bundle.writestr("README.txt", _README.format(format))
        bundle.writestr(PROTOCOL, _pretty(trial_state.protocol_document))
        last = _write_events(bundle, events)
        tables = tables_of(trial_state, format)
        for done, (name, rows) in enumerate(tables.items(), start=1):
            bundle.writestr(name, to_csv(rows))
            progress(done / len(tables))
        bundle.writestr(PDF, pdf, zipfile.ZIP_STORED)  # Its pages are compressed already.
        if seed is not None and trial_state.status == "closed":
            bundle.writestr(SEED, f"{seed.hex()}\n")
        manifest = BundleManifest(
            format=format,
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


def _earliest_format(state: TrialState) -> int:
    """Format 2 only adds `current_site` to a trial with transfers. Others suit older verifiers."""
    return 2 if any(entry.moved_to for entry in state.patients.values()) else 1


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


@dataclass(frozen=True)
class BundleColumn(Generic[Row]):
    name: str
    type: str
    meaning: str
    value: Callable[[Row], Cell]
    allowed: str = ""


_EVENT = "Whether the event happened at that time; if false, the time is censored"
PatientColumns = list[BundleColumn[LoggedPatient]]
VisitColumns = list[BundleColumn[tuple[LoggedPatient, str]]]


def label(entry: LoggedPatient) -> str:
    return f"{entry.current_site} #{entry.current_id}"


def tables_of(state: TrialState, format: int = BUNDLE_FORMATS[-1]) -> dict[str, Rows]:
    """Each file's rows, which are made as they are read. audit.csv includes void allocations."""
    protocol = state.protocol
    of_allocation = _with_optional(state, _allocation_columns(protocol), format)
    of_patient = _with_optional(state, _patient_columns(protocol), format)
    of_visit = _visit_columns(protocol)
    of_kit = _kit_columns(state) if protocol.kits else []
    tables = {
        "audit.csv": _rows(of_allocation, state.patients.values()),
        "data.csv": _data_set(state, of_patient, of_visit),
        "dictionary.csv": _dictionary([*of_patient, *of_visit], of_allocation, of_kit),
    }
    if protocol.kits:
        tables["kits.csv"] = _rows(of_kit, (kit for _, kit in sorted(state.kits.by_key.items())))
    return tables


def _rows(columns: list[BundleColumn[Row]], entries: Iterable[Row]) -> Rows:
    yield [column.name for column in columns]
    for entry in entries:
        yield [column.value(entry) for column in columns]


def _data_set(state: TrialState, of_patient: PatientColumns, of_visit: VisitColumns) -> Rows:
    """A row for each planned visit of each patient in the design."""
    yield [column.name for column in of_patient] + [column.name for column in of_visit]
    for entry in state.counted:
        shared = [column.value(entry) for column in of_patient]
        for visit in state.model.visit_names:
            yield shared + [column.value((entry, visit)) for column in of_visit]


def _dictionary(*tables: Sequence[BundleColumn[Any]]) -> Rows:
    yield ["file", "column", "type", "allowed", "meaning"]
    for name, columns in zip(("data.csv", "audit.csv", "kits.csv"), tables, strict=True):
        yield from ([name, c.name, c.type, c.allowed, c.meaning] for c in columns)


def _kit_columns(state: TrialState) -> list[BundleColumn[Kit]]:
    holders = {entry.event: label(entry) for entry in state.patients.values()}
    last_day, kits = "The last day on which it may be given", state.kits.by_key.values()
    statuses = "in_depot, in_transit, at_site, given, replaced or damaged"
    # A bundle must come out as the release that made it had it, so these appear only once used.
    if any(kit.status not in statuses for kit in kits):
        statuses += "; or lost, set_aside, returned, collected or destroyed"
    added: list[BundleColumn[Kit]] = [
        BundleColumn("kit_type", "text", "Its type", lambda k: k.kit_type),
        BundleColumn("quarantined", "logical", "By the supplier", lambda k: k.quarantined),
        BundleColumn(
            "storage_in_doubt",
            "logical",
            "Quarantined for how it was kept",
            lambda k: k.storage_in_doubt,
        ),
    ]
    return [
        BundleColumn("code", "text", "The kit's code", lambda k: k.code),
        BundleColumn("arm", "text", "What it holds", lambda k: k.arm),
        BundleColumn("batch", "text", "Its batch", lambda k: k.batch),
        BundleColumn("expires", "date", last_day, lambda k: k.as_listed()["expires"]),
        BundleColumn("status", "text", statuses, lambda k: str(k.status)),
        BundleColumn("withdrawn", "logical", "The supplier withdrew it", lambda k: k.withdrawn),
        BundleColumn("site", "text", "Where it was sent", lambda k: k.site_id),
        BundleColumn("shipment", "integer", "Its shipment", lambda k: k.shipment),
        BundleColumn(
            "given_in", "integer", "The event in which it was given", lambda k: k.given_in
        ),
        BundleColumn(
            "label", "text", "The patient who was given it", lambda k: holders.get(k.holder or 0)
        ),
        *(column for column in added if any(map(column.value, kits))),
    ]


def _with_optional(state: TrialState, columns: PatientColumns, format: int) -> PatientColumns:
    """Add the columns that a table has only if its trial uses what they describe."""
    protocol, entries = state.protocol, state.patients.values()
    sites, taken = {site.id: site for site in protocol.sites}, {column.name for column in columns}

    def add(name: str, kind: str, meaning: str, value: Callable[[LoggedPatient], Cell]) -> None:
        while name in taken:  # By a covariate
            name += "_"
        columns.append(BundleColumn(name, kind, meaning, value))

    def local(entry: LoggedPatient) -> str | None:
        zone = sites[entry.site_id].time_zone
        return zone and local_time(entry.allocated_at, zone).isoformat()

    def why(entry: LoggedPatient) -> str:
        return " | ".join(entry.grounds(protocol))

    def unavailable(entry: LoggedPatient) -> str:
        return " | ".join(entry.allocation.unavailable_arms or ())

    if any(site.name for site in protocol.sites):
        add("site_name", "text", "The site's name", lambda e: sites[e.site_id].name)
    if any(site.time_zone for site in protocol.sites):
        add("time_zone", "text", "The site's time zone", lambda e: sites[e.site_id].time_zone)
        add(LOCAL_TIME, "time", "When it was made, in that zone", local)
    if any(entry.corrected_id for entry in entries):
        add("id_at_allocation", "text", "Before any correction", _recorded("patient_id"))
    if any(entry.moved_to for entry in entries):
        add("transferred_to", "text", "The patient's site now, if another", lambda e: e.moved_to)
        if format >= 2:
            meaning = "The site that now knows the patient by patient_id; join on these two"
            add("current_site", "text", meaning, lambda e: e.current_site)
    if any(entry.withdrawal for entry in entries):
        meaning = "treatment, follow_up or data; with data, the responses are left out"
        add("withdrawn_from", "text", meaning, lambda e: e.withdrawn_from)
        meaning = "The day of the withdrawal, at the site"
        add(
            "withdrawn_on",
            "date",
            meaning,
            lambda e: e.withdrawal["date"] if e.withdrawal else None,
        )
    if any(entry.imported_stage for entry in entries):
        add("imported_stage", "text", "The trial's stage, as an import stated", _recorded("stage"))
    if protocol.optional_arms:
        meaning = "Arms that were ruled out; compare two arms where neither was"
        add("unavailable_arms", "text", meaning, unavailable)
    if protocol.eligibility or any(map(why, entries)):
        add("ineligible", "logical", "Found so after randomization", lambda e: bool(why(e)))
        add("ineligible_for", "text", "The limits and questions that are not met", why)
    if protocol.kits:
        add("kit", "text", "The kit given at allocation", _recorded("kit"))
        add("further_kits", "text", "Those given since", lambda e: " | ".join(e.further_kits))
    return columns


def _recorded(name: str, part: str | None = None) -> Callable[[LoggedPatient], Cell]:
    if part is None:
        return attrgetter(f"allocation.{name}")
    return lambda entry: (getattr(entry.allocation, name) or {}).get(part)


def _current(name: str) -> Callable[[LoggedPatient], Cell]:
    return lambda entry: entry.covariates[name]


def _response(response: Response, visit: str, part: int = 0) -> Callable[[LoggedPatient], Cell]:
    """Its value or, as part 1, whether a time is that of the event."""
    return lambda e: response.as_sent(e.responses[visit])[part] if visit in e.responses else None


def _range(measurement: Measurement) -> str:
    if isinstance(measurement, Response) and measurement.is_binary:
        return " | ".join(measurement.levels)
    bounds = (("from", measurement.min), ("up to", measurement.max))
    return " ".join(f"{word} {bound:.12g}" for word, bound in bounds if bound is not None)


def _type(response: Response) -> str:
    return "text" if response.is_binary else "number"


def _covariate(
    name: str, c: Covariate, meaning: str, value: Callable[[LoggedPatient], Cell]
) -> BundleColumn[LoggedPatient]:
    if isinstance(c, Continuous):
        return BundleColumn(name, "number", meaning, value, _range(c))
    return BundleColumn(name, "text", meaning, value, " | ".join(c.levels))


def _identity_columns(protocol: Protocol) -> PatientColumns:
    return [
        BundleColumn(
            "label",
            "text",
            "Site and patient id: unique, and a spreadsheet will not turn it into a number",
            label,
        ),
        BundleColumn("site", "text", "Site id", _recorded("site")),
        BundleColumn("patient_id", "text", "The site's id for the patient", lambda e: e.current_id),
        BundleColumn(
            "sequence", "integer", "The allocation's number at its site", _recorded("sequence")
        ),
        BundleColumn("allocated_at", "time", "When it was made, in UTC", lambda e: e.allocated_at),
        BundleColumn(
            "arm", "text", "The arm allocated", _recorded("arm"), " | ".join(protocol.arms)
        ),
        BundleColumn(
            "status", "text", "As it is now", lambda e: e.status, "enrolled | withdrawn | void"
        ),
        BundleColumn(
            "basis",
            "text",
            "What decided the allocation",
            _recorded("basis"),
            "coin | run_in | regularized | not_estimable | manual | imported",
        ),
        BundleColumn("unblinded", "logical", "Unblinded in an emergency", lambda e: e.unblinded),
        BundleColumn("rehearsal", "logical", "The trial is practice", lambda _: protocol.rehearsal),
    ]


def _allocation_columns(protocol: Protocol) -> PatientColumns:
    columns, response = _identity_columns(protocol), protocol.outcome
    for c in protocol.covariates:
        as_randomized = _recorded("covariates", c.name)
        columns += [
            _covariate(f"randomized_{c.name}", c, f"{c.name} as randomized", as_randomized),
            _covariate(f"current_{c.name}", c, f"{c.name} after corrections", _current(c.name)),
        ]
    for prefix, field in (("target", "target"), ("probability", "probabilities")):
        columns += [
            BundleColumn(
                f"{prefix}_{arm}", "number", f"The {prefix} for {arm}", _recorded(field, arm)
            )
            for arm in protocol.arms
        ]
    columns.append(BundleColumn("draw", "number", "Empty if allocated by hand", _recorded("draw")))
    for visit in (response.visits or [""]) if protocol.response else ():
        name, meaning = f"response_{visit}".removesuffix("_"), f"{response.name}, after corrections"
        columns.append(
            BundleColumn(
                name, _type(response), meaning, _response(response, visit), _range(response)
            )
        )
    if response.is_time_to_event:  # `event` is taken, by the allocation's.
        columns.append(
            BundleColumn("response_event", "logical", _EVENT, _response(response, "", 1))
        )
    return [
        *columns,
        BundleColumn("code", "text", "The allocation code, if blinded", _recorded("code")),
        BundleColumn(
            "protocol_version", "integer", "The version in force", _recorded("protocol_version")
        ),
        BundleColumn("allocated_by", "text", "Who asked for it", _recorded("stamp.actor.name")),
        BundleColumn("event", "integer", "The allocation's event", _recorded("stamp.number")),
        BundleColumn("receipt", "text", "That event's hash", _recorded("stamp.hash")),
    ]


def _patient_columns(protocol: Protocol) -> PatientColumns:
    columns = _identity_columns(protocol)
    taken = {column.name for column in columns} | {"visit", "visit_number", "response"}
    taken |= {"response_event"} if protocol.outcome.is_time_to_event else set()
    for c in protocol.covariates:
        if c.name == SITE and protocol.site_is_covariate:
            continue
        name = c.name
        while name in taken:
            name = f"covariate_{name}"
        taken.add(name)
        columns.append(_covariate(name, c, f"{c.name} after corrections", _current(c.name)))
    return columns


def _visit_columns(protocol: Protocol) -> VisitColumns:
    if protocol.response is None:
        return []
    response, visits = protocol.response, protocol.response.visits
    meaning = f"{response.name}, untransformed; {response.better} is better; empty if not recorded"
    if response.type != "continuous":
        meaning = f"{response_in_words(response)}; empty if not recorded"
    value: BundleColumn[tuple[LoggedPatient, str]] = BundleColumn(
        "response",
        _type(response),
        meaning,
        lambda at: _response(response, at[1])(at[0]),
        _range(response),
    )
    if response.is_time_to_event:
        event = _response(response, "", 1)
        return [value, BundleColumn("response_event", "logical", _EVENT, lambda at: event(at[0]))]
    if not visits:
        return [value]
    return [
        BundleColumn("visit", "text", "The visit's name", lambda at: at[1], " | ".join(visits)),
        BundleColumn(
            "visit_number", "integer", "Its place, from 1", lambda at: visits.index(at[1]) + 1
        ),
        value,
    ]
