"""Takes one stream out of a Compound File, the container of an xls workbook ([MS-CFB])."""

import struct

_LAST_SECTOR = 0xFFFFFFFA
_SMALL_SECTOR, _SMALL_STREAM, _ENTRY = 64, 4096, 128


def stream(content: bytes, name: str) -> bytes | None:
    size = 1 << content[30]
    (directory,) = struct.unpack_from("<I", content, 48)
    small_table, _, more, more_count = struct.unpack_from("<4I", content, 60)
    body = content[size:]
    table_sectors = _numbers(content[76:512])
    for _ in range(min(more_count, len(body) // size)):
        *listed, more = _numbers(body[more * size :][:size])
        table_sectors += listed
    table = _numbers(
        b"".join(body[n * size : (n + 1) * size] for n in table_sectors if n <= _LAST_SECTOR)
    )
    entries = _chain(body, size, table, directory)
    for at in range(0, len(entries), _ENTRY):
        title = entries[at : at + 64].decode("utf-16-le", "replace").partition("\0")[0]
        if title.lower() == name.lower():
            first, length = struct.unpack_from("<2I", entries, at + 116)
            if length >= _SMALL_STREAM:
                return _chain(body, size, table, first)[:length]
            small = _chain(body, size, table, struct.unpack_from("<I", entries, 116)[0])
            links = _numbers(_chain(body, size, table, small_table))
            return _chain(small, _SMALL_SECTOR, links, first)[:length]
    return None


def _numbers(content: bytes) -> list[int]:
    return [number for (number,) in struct.iter_unpack("<I", content)]


def _chain(body: bytes, size: int, table: list[int], sector: int) -> bytes:
    parts: list[bytes] = []
    while sector <= _LAST_SECTOR:
        if len(parts) * size > len(body):
            raise ValueError("the chain of sectors has a loop")
        parts.append(body[sector * size : (sector + 1) * size])
        sector = table[sector]
    return b"".join(parts)
