"""ZIP files as other programs write them."""

import lzma
import zipfile
import zlib

# What reading a damaged one can raise.
DAMAGE = zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, ValueError


def with_forward_slashes(archive: zipfile.ZipFile) -> zipfile.ZipFile:
    """Windows PowerShell and .NET put backslashes between the folders of a file's name."""
    for member in archive.infolist():
        member.filename = member.filename.replace("\\", "/")
    archive.NameToInfo = {member.filename: member for member in archive.infolist()}
    return archive
