"""ZIP files as other programs write them."""

import zipfile


def with_forward_slashes(archive: zipfile.ZipFile) -> zipfile.ZipFile:
    """Windows PowerShell and .NET put backslashes between the folders of a file's name."""
    for member in archive.infolist():
        member.filename = member.filename.replace("\\", "/")
    archive.NameToInfo = {member.filename: member for member in archive.infolist()}
    return archive
