"""Writes a code-break file: one HTML page that opens an entry at a time, with no server.

PBKDF2 stretches the passphrase into a key. For each name by which an entry can be found, HMACs of
that name give the entry's place and its AES-GCM key. So the file lists nobody, and its order is
random. `sealed_file.js` does the same in the browser, and docs/reference/formats.md states it.
"""

import base64
import hashlib
import hmac
import json
import secrets
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files
from typing import NamedTuple

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from jinja2 import Environment, StrictUndefined

ITERATIONS = 600_000
_BLOCK = 64
_NONCE = bytes(12)  # Each key encrypts one entry, once.


class Entry(NamedTuple):
    names: Sequence[str]
    content: Mapping[str, object]  # Its length as JSON must not depend on any arm.


def plain(text: str) -> str:
    """Only letters and digits count, and not their case."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", text).lower()))


def write(facts: Mapping[str, object], entries: Iterable[Entry], passphrase: str) -> bytes:
    """Anyone who has the file can read the `facts`."""
    salt = secrets.token_bytes(16)
    key = hashlib.pbkdf2_hmac("sha256", plain(passphrase).encode(), salt, ITERATIONS)
    sealed: dict[str, str] = {}
    used: Counter[str] = Counter()
    for entry in entries:
        content = json.dumps(entry.content, separators=(",", ":")).encode()
        content += b" " * (-len(content) % _BLOCK)
        for name in {plain(each) for each in entry.names}:
            secret = hmac.digest(key, f"{used[name]} {name}".encode(), "sha512")
            used[name] += 1
            sealed[_text(secret[:12])] = _text(AESGCM(secret[32:]).encrypt(_NONCE, content, None))
    data = {
        **facts,
        "salt": _text(salt),
        "iterations": ITERATIONS,
        "check": _text(hmac.digest(key, b"check", "sha512")[:12]),
        "entries": sealed,
    }
    folder = files(__package__)
    script = folder.joinpath("sealed_file.js").read_text("utf-8")
    page = Environment(autoescape=True, undefined=StrictUndefined).from_string(
        folder.joinpath("sealed_file.html").read_text("utf-8")
    )
    script_hash = _text(hashlib.sha256(script.encode()).digest())
    # The filter `tojson` sorts the entries by their places.
    return page.render(data=data, script=script, script_hash=script_hash).encode()


def _text(content: bytes) -> str:
    return base64.b64encode(content).decode()
