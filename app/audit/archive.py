"""Reads the files of a bundle that may be damaged or hostile. Nothing is extracted to disk."""

import json
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from app.audit.bundle import MANIFEST, file_hash
from app.audit.verdict import VerificationError, require
from app.protocol.fields import shorten

LARGEST_BUNDLE = 2 * 1024**3
LARGEST_DOCUMENT = 16 * 1024**2  # one event, one row, or one JSON file
MOST_FILES = 100
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
)


class Archive:
    def __init__(self, bundle: zipfile.ZipFile) -> None:
        self._bundle = bundle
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
        with self._reading(name) as path, self._bundle.open(path) as member:
            while line := member.readline(LARGEST_DOCUMENT + 1):
                require(
                    len(line) <= LARGEST_DOCUMENT, f"{name} is too large: a line is over 16 MiB"
                )
                yield line.decode()

    def text(self, name: str) -> str:
        with self._reading(name) as path, self._bundle.open(path) as member:
            content = member.read(LARGEST_DOCUMENT + 1)
            require(len(content) <= LARGEST_DOCUMENT, f"{name} is too large: over 16 MiB")
            return content.decode("utf-8-sig")

    def json(self, name: str) -> Any:
        with self._reading(name):
            return json.loads(self.text(name))

    def hash(self, name: str) -> str:
        with self._reading(name) as path:
            return file_hash(self._bundle, path)

    @contextmanager
    def _reading(self, name: str) -> Iterator[str]:
        require(self._folder + name in self._paths, f"the bundle has no {shorten(name)}")
        try:
            yield self._folder + name
        except _DAMAGE as error:
            raise VerificationError(f"{shorten(name)} is damaged: {error}") from None


@contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    try:
        require(not path.is_dir(), f"{path} is a folder; give the ZIP file as it was downloaded")
        require(path.stat().st_size <= LARGEST_BUNDLE, "the bundle is too large: over 2 GiB")
        bundle = zipfile.ZipFile(path)
    except (FileNotFoundError, PermissionError) as error:
        raise VerificationError(f"cannot read {path}: {error.strerror}") from None
    except _DAMAGE:
        raise VerificationError(f"{path} is damaged, cut short, or not a ZIP file") from None
    with bundle:
        yield Archive(bundle)
