"""The service's own files: written whole and to disk or not at all, and read back."""

import codecs
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from app.storage.settings import SetupError


@contextmanager
def new_file(path: Path) -> Iterator[IO[bytes]]:
    """Private to its owner, and never in place of another file."""
    try:
        if os.path.lexists(path):
            raise FileExistsError
        with ExitStack() as stack:
            descriptor, publish = _draft(path, stack)
            with os.fdopen(descriptor, "wb") as file:
                yield file
                file.flush()
                os.fsync(descriptor)
                publish()
            try:
                sync_directory(path.parent)
            except OSError:
                path.unlink()
                raise
    except FileExistsError:
        raise SetupError(f"{path} exists; give the name of a new file") from None
    except OSError as error:
        raise SetupError(f"cannot write {path}: {error.strerror}") from None


def sync_directory(directory: Path) -> None:
    """Put a new file's name on disk."""
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def decode(content: bytes) -> str:
    """UTF-8, or what a byte-order mark says, since PowerShell and Notepad add one."""
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if is_wide else "utf-8-sig")


def _draft(path: Path, stack: ExitStack) -> tuple[int, Callable[[], object]]:
    """An open file, and the call that gives it its name."""
    # Where the system allows it, the draft has no name, so even a killed process leaves nothing.
    with suppress(AttributeError, OSError):
        own = os.open("/proc/self/fd", os.O_RDONLY)
        stack.callback(os.close, own)
        unnamed = os.open(path.parent, os.O_TMPFILE | os.O_WRONLY, 0o600)
        return unnamed, lambda: os.link(str(unnamed), path, src_dir_fd=own)
    descriptor, name = tempfile.mkstemp(prefix=f".{path.name}.", dir=path.parent)
    stack.callback(Path(name).unlink, missing_ok=True)
    return descriptor, lambda: Path(name).rename(path)
