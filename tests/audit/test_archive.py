"""A damaged or oversized bundle gets a clear message."""

import json
import zipfile

import numpy as np
import pytest

from app.audit import verification
from app.audit.verification import verify_bundle
from tests.support.histories import pack, unpack


@pytest.fixture(scope="module")
def content(api):
    trial = api.trial()
    trial.enrol_many(np.random.default_rng(1), 5)
    return trial.download("audit.zip")


def message(path):
    verdict = verify_bundle(path)
    assert not verdict.holds
    return str(verdict.failure)


@pytest.mark.parametrize(
    ("name", "replacement", "words"),
    [
        ("manifest.json", None, "not an audit bundle"),
        ("manifest.json", b"{", "manifest.json is damaged"),
        ("manifest.json", b"[" * 100_000, "manifest.json is damaged"),
        ("manifest.json", b"[]", "manifest.json is damaged"),
        ("manifest.json", b'{"format": 3}', "needs a newer Equipoise"),
        ("events.jsonl", None, "has no events.jsonl"),
        ("events.jsonl", b"", "event 1: it is missing"),
        ("events.jsonl", b"\xff\xfe", "events.jsonl is damaged"),
        ("events.jsonl", b"[" * 100_000, "event 1: it is not a well-formed event"),
        ("events.jsonl", b" " * (verification.LARGEST_DOCUMENT + 1), "a line is over 16 MiB"),
        ("audit.csv", b'"' + b"x" * 200_000, "audit.csv is damaged"),
        ("seed.txt", b"not hex", "seed.txt is damaged"),
        ("AUDIT.csv", b"", "a file twice"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_damaged_files(content, tmp_path, name, replacement, words):
    files = {**unpack(content), name: replacement}
    assert words in message(
        pack({n: c for n, c in files.items() if c is not None}, tmp_path / "a.zip")
    )


def test_what_is_not_a_whole_zip_file(content, tmp_path):
    assert "No such file" in message(tmp_path / "absent.zip")
    assert "is a folder" in message(tmp_path)
    for damaged in (b"", b"text", content[: len(content) // 2]):
        (tmp_path / "a.zip").write_bytes(damaged)
        assert "damaged, cut short, or not a ZIP" in message(tmp_path / "a.zip")


def test_no_flipped_byte_gives_a_traceback_or_passes_with_other_content(content, tmp_path, rng):
    path, head = tmp_path / "a.zip", json.loads(unpack(content)["manifest.json"])["head"]
    outcomes = set()
    for at in [
        *rng.integers(len(content), size=30),
        *range(len(content) - 480, len(content), 2),
        *range(60),
    ]:
        damaged = bytearray(content)
        damaged[at] ^= 0xFF
        path.write_bytes(damaged)
        verdict = verify_bundle(path)
        outcomes.add(verdict.head)
    assert outcomes == {None, head}  # Some bytes of a ZIP file, such as dates, carry nothing.


def test_oversized_bundles_are_refused_unread(content, tmp_path):
    with zipfile.ZipFile(pack(unpack(content), tmp_path / "bomb.zip"), "a") as bomb:
        bomb.writestr("padding", b"")
        bomb.getinfo("padding").file_size = 3 * 1024**3
    assert "over 2 GiB unpacked" in message(tmp_path / "bomb.zip")
    many = {**unpack(content), **{f"extra{i}": b"" for i in range(100)}}
    assert "over 100 files" in message(pack(many, tmp_path / "many.zip"))


def test_a_bundle_unpacked_and_zipped_again_verifies(content, tmp_path):
    files = {f"trial-audit/{name}": each for name, each in unpack(content).items()}
    verdict = verify_bundle(
        pack({**files, "__MACOSX/trial-audit/._manifest.json": b""}, tmp_path / "a.zip")
    )
    assert verdict.holds
    assert "__MACOSX" in verdict.not_checked[-1]
