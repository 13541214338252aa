"""Verifies an audit bundle, with no server or database."""

import csv
from collections.abc import Collection, Iterator
from datetime import datetime
from itertools import chain, islice, zip_longest
from pathlib import Path

from pydantic import ValidationError

from app.audit.archive import Archive, open_archive
from app.audit.bundle import BUNDLE_FORMAT, EVENTS, MANIFEST, PDF, PROTOCOL, SEED, BundleManifest
from app.audit.bundle_tables import LOCAL_TIME, Rows, tables_of
from app.audit.replay import TOLERANCE, Replay
from app.audit.verdict import Verdict
from app.events.checks import VerificationError, require
from app.formats.spreadsheets import cell_text
from app.protocol.fields import shorten


def verify_bundle(
    path: Path,
    *,
    receipts: Collection[str] = (),
    seed: bytes | None = None,
    seed_hash: str | None = None,
    tolerance: float = TOLERANCE,
) -> Verdict:
    """`seed` stands in for the bundle's own, and `seed_hash` is the one published at activation."""
    replay = Replay(tolerance=tolerance)
    try:
        with open_archive(path) as archive:
            manifest = _manifest(archive)
            own_seed = _seed(archive)
            replay = Replay(seed or own_seed, receipts, tolerance)
            replay.feed_all(lambda: (line.removesuffix("\n") for line in archive.lines(EVENTS)))
            _check_ending(replay, manifest)
            replay.check_receipts()
            is_published = seed_hash in (None, replay.trial_state.seed_hash)
            require(is_published, "the seed's hash in the events is not the published one")
            require(own_seed in (None, seed or own_seed), f"{SEED} is not the trial's seed")
            _check_files(archive, replay, manifest)
    except VerificationError as broken:
        return replay.verdict(broken.failure)

    checked = ["The bundle's tables and protocol against its events, and each file's hash."]
    skipped = [f"What {PDF} says: only its hash in the manifest was compared."]
    if seed_hash:
        checked.append("The seed's hash against the published one.")
    elif replay.trial_state.seed_hash:
        skipped.append("That the seed's hash is the one published at activation: compare them.")
    if extra := [name for name in archive.names if name not in (*manifest.files, MANIFEST)]:
        skipped.append(f"Files that are not part of the bundle: {', '.join(map(shorten, extra))}.")
    return replay.verdict(None, checked, skipped)


def _manifest(archive: Archive) -> BundleManifest:
    document = archive.json(MANIFEST)
    version = document.get("format") if isinstance(document, dict) else None
    if isinstance(version, int) and version != BUNDLE_FORMAT:
        raise VerificationError(f"the bundle has format {version}, which needs a newer Equipoise")
    try:
        return BundleManifest.model_validate(document)
    except ValidationError as error:
        where = error.errors()[0]["loc"] or ["its content"]
        raise VerificationError(f"{MANIFEST} is damaged: {where[0]} is missing or wrong") from None


def _seed(archive: Archive) -> bytes | None:
    try:
        return bytes.fromhex(archive.text(SEED)) if SEED in archive.names else None
    except ValueError:
        raise VerificationError(f"{SEED} is damaged: it must hold hex digits") from None


def _check_ending(replay: Replay, manifest: BundleManifest) -> None:
    if replay.length < max(manifest.events, 1):
        raise VerificationError(
            f"it is missing: the manifest counts {manifest.events}", replay.length + 1
        )
    if (replay.length, replay.head) != (manifest.events, manifest.head):
        raise VerificationError("it is not the last event that the manifest names", replay.length)
    trial_state = replay.trial_state
    stated = manifest.trial, manifest.status, manifest.seed_hash
    is_true = stated == (replay.trial, trial_state.status, trial_state.seed_hash)
    require(is_true, "the manifest's trial, status or seed hash disagrees with the events")


def _check_files(archive: Archive, replay: Replay, manifest: BundleManifest) -> None:
    trial_state = replay.trial_state
    is_same = archive.json(PROTOCOL) == trial_state.protocol_document
    require(is_same, f"{PROTOCOL} is not the protocol that the events leave in force")
    tables = tables_of(trial_state)
    for name, rows in tables.items():
        _check_table(name, archive.lines(name), rows)
    # Without this, dropping the seed would excuse every draw from being checked.
    needed = [EVENTS, PROTOCOL, PDF, *tables, *([SEED] if trial_state.status == "closed" else [])]
    for name in dict.fromkeys([*needed, *manifest.files]):
        is_intact = archive.hash(name) == manifest.files.get(name)
        require(is_intact, f"{shorten(name)} has changed since the manifest was made")


def _check_table(name: str, lines: Iterator[str], expected: Rows) -> None:
    unmarked = chain((line.removeprefix("\ufeff") for line in islice(lines, 1)), lines)
    header: list[str] = []
    try:
        for number, (found, row) in enumerate(zip_longest(csv.reader(unmarked), expected), start=1):
            require(found is not None and row is not None, f"{name} has too many or too few rows")
            wanted = [cell_text(cell) for cell in row]
            header = header or wanted
            if found != wanted and not _differ_only_in_offset(header, found, wanted):
                pairs = zip(header, found, wanted, strict=False)
                column = next((title for title, a, b in pairs if a != b), "count")
                raise VerificationError(
                    f"{name} disagrees with the events at row {number}, column {column}"
                )
    except csv.Error as error:
        raise VerificationError(f"{name} is damaged: {error}") from None


def _differ_only_in_offset(header: list[str], found: list[str], wanted: list[str]) -> bool:
    """Two machines' time zone rules may differ, so a local time need only be the same instant."""
    try:
        return all(
            a == b
            or (title == LOCAL_TIME and datetime.fromisoformat(a) == datetime.fromisoformat(b))
            for title, a, b in zip(header, found, wanted, strict=True)
        )
    except ValueError:
        return False
