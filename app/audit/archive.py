"""Reads the files of a bundle that may be damaged or hostile. Nothing is extracted to disk."""

import hashlib
import io
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from app.audit.bundle import EVENTS, MANIFEST, file_hash
from app.events.checks import VerificationError, require
from app.formats.zips import DAMAGE, with_forward_slashes
from app.protocol.fields import shorten

LARGEST_BUNDLE = 2 * 1024**3
LARGEST_DOCUMENT = 16 * 1024**2  # one event, one row, or one JSON file
MOST_FILES = 100


class Archive:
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
