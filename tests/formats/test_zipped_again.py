"""A bundle or a backup that was unpacked and zipped again, as Windows or Git would leave it."""

import pytest

from app.audit.verification import verify_bundle
from app.storage.backups import open_backup
from tests.support.histories import pack, unpack
from tests.support.processes import ROOT

RELEASE = ROOT / "tests/data/releases/0.2.0"
BUNDLE = unpack((RELEASE / "closed-audit.zip").read_bytes())


def with_backslashes(files):
    return {f"copy/{name}".replace("/", "\\"): content for name, content in files.items()}


def test_backslashes_separate_folders(tmp_path):
    assert verify_bundle(pack(with_backslashes(BUNDLE), tmp_path / "a.zip")).holds
    backup = with_backslashes(unpack((RELEASE / "backup.zip").read_bytes()))
    with open_backup(pack(backup, tmp_path / "b.zip")) as (_, manifest):
        assert manifest.tables["patients"].rows > 0
    twice = with_backslashes(BUNDLE) | {"copy/events.jsonl": b""}
    assert "a file twice" in str(verify_bundle(pack(twice, tmp_path / "c.zip")).failure)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("events.jsonl", b"\n", b"\r\n"), ("seed.txt", b"\n", b"\r\n"), ("data.csv", b"\r", b"")],
)
def test_converted_line_endings_are_named(tmp_path, name, old, new):
    files = BUNDLE | {name: BUNDLE[name].replace(old, new)}
    verdict = verify_bundle(pack(files, tmp_path / "a.zip"))
    assert not verdict.holds
    assert f"the line endings of {name} were converted" in str(verdict.failure)


def test_converted_line_endings_do_not_excuse_a_changed_event(tmp_path):
    files = {name: BUNDLE[name].replace(b"\n", b"\r\n") for name in ("events.jsonl", "seed.txt")}
    files["events.jsonl"] = files["events.jsonl"].replace(b'"sequence":2', b'"sequence":3', 1)
    verdict = verify_bundle(pack(BUNDLE | files, tmp_path / "a.zip"))
    assert not verdict.holds
    assert "line endings" not in str(verdict.failure)
