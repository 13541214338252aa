"""Verifies an audit bundle, with no server or database."""

import csv
import hashlib
import io
import json
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import IO, Any

from pydantic import ValidationError

from app.audit.bundle import (
    BUNDLE_FORMATS,
    EVENTS,
    LOCAL_TIME,
    MANIFEST,
    PDF,
    PROTOCOL,
    SEED,
    BundleManifest,
    Rows,
    file_hash,
    tables_of,
)
from app.audit.replay import TOLERANCE, Replay, Verdict
from app.events.checks import VerificationError, require
from app.formats.spreadsheets import cell_text
from app.formats.zips import DAMAGE, with_forward_slashes
from app.protocol.fields import shorten

LARGEST_BUNDLE = 2 * 1024**3
LARGEST_DOCUMENT = 16 * 1024**2  # one event, one row, or one JSON file
MOST_FILES = 100


class Archive:
    """The files of a bundle that may be damaged or hostile. Nothing is extracted to disk."""

    def __init__(self, bundle: zipfile.ZipFile) -> None:
        self._bundle = with_forward_slashes(bundle)
        members = [m for m in bundle.infolist() if not m.filename.endswith("/")]
        require(len(members) <= MOST_FILES, f"the bundle is too large: over {MOST_FILES} files")
        size = sum(member.file_size for member in members)
        require(size <= LARGEST_BUNDLE, "the bundle is too large: over 2 GiB unpacked")
        # Other methods are unpacked without a bound on memory.
        plain = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        require(all(m.compress_type in plain for m in members), "the bundle must use ZIP's deflate")
        require(
            not any(m.flag_bits & 1 for m in members), "the bundle is encrypted; decrypt it first"
        )
        names = [member.filename for member in members]
        # A reader could be shown one copy while the other is verified.
        require(len({n.lower() for n in names}) == len(names), "the bundle has a file twice")
        # One that was unpacked and zipped again has its files in a folder.
        manifests = [name for name in names if name.rpartition("/")[2] == MANIFEST]
        require(len(manifests) == 1, f"this is not an audit bundle: it must have one {MANIFEST}")
        self._folder = manifests[0].removesuffix(MANIFEST)
        self._paths = set(names)
        self.names = [name.removeprefix(self._folder) for name in names]

    def lines(self, name: str) -> Iterator[str]:
        """Each line with its ending."""
        with self._reading(name) as member:
            while line := member.readline(LARGEST_DOCUMENT + 1):
                require(
                    len(line) <= LARGEST_DOCUMENT, f"{name} is too large: a line is over 16 MiB"
                )
                yield line.decode()

    def text(self, name: str) -> str:
        with self._reading(name) as member:
            content = member.read(LARGEST_DOCUMENT + 1)
            require(len(content) <= LARGEST_DOCUMENT, f"{name} is too large: over 16 MiB")
            return content.decode("utf-8-sig")

    def json(self, name: str) -> Any:
        with self._reading(name):
            return json.loads(self.text(name))

    def hash(self, name: str) -> str:
        with self._reading(name) as member:
            return file_hash(member)

    def with_converted_lines(self) -> list[str]:
        """The files that would have the manifest's hash, but for the endings of their lines.

        None if the events differ in any other way, since that matters more.
        """
        with suppress(VerificationError, AttributeError, KeyError, TypeError):
            hashes = self.json(MANIFEST)["files"]
            changed = [n for n in self.names if n in hashes and self.hash(n) != hashes[n]]
            converted = [name for name in changed if hashes[name] in self._rehashed(name)]
            return converted if EVENTS in converted or EVENTS not in changed else []
        return []

    def _rehashed(self, name: str) -> list[str]:
        """With every line ending in LF, and in CRLF."""
        hashes = {"\n": hashlib.sha256(), "\r\n": hashlib.sha256()}
        # Read as text, every ending is LF. Latin-1 leaves all other bytes as they are.
        with self._reading(name) as member, io.TextIOWrapper(member, "latin-1") as text:
            while chunk := text.read(1 << 20):
                for ending, found in hashes.items():
                    found.update(chunk.replace("\n", ending).encode("latin-1"))
        return [found.hexdigest() for found in hashes.values()]

    @contextmanager
    def _reading(self, name: str) -> Iterator[IO[bytes]]:
        require(self._folder + name in self._paths, f"the bundle has no {shorten(name)}")
        try:
            with self._bundle.open(self._folder + name) as member:
                yield member
        except DAMAGE as error:
            raise VerificationError(f"{shorten(name)} is damaged: {error}") from None


@contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    try:
        require(not path.is_dir(), f"{path} is a folder; give the ZIP file as it was downloaded")
        require(path.stat().st_size <= LARGEST_BUNDLE, "the bundle is too large: over 2 GiB")
        bundle = zipfile.ZipFile(path)
    except (FileNotFoundError, PermissionError) as error:
        raise VerificationError(f"cannot read {path}: {error.strerror}") from None
    except DAMAGE:
        raise VerificationError(f"{path} is damaged, cut short, or not a ZIP file") from None
    with bundle:
        archive = Archive(bundle)
        try:
            yield archive
        except VerificationError:
            if converted := archive.with_converted_lines():
                raise VerificationError(
                    f"the line endings of {', '.join(map(shorten, converted))} were converted, as "
                    "Git, an editor or a transfer in text mode does, so this copy cannot be "
                    "checked; verify the ZIP file as it was downloaded"
                ) from None
            raise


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
    if isinstance(version, int) and version not in BUNDLE_FORMATS:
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
    tables = tables_of(trial_state, manifest.format)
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
