"""Code-break files, and reports of what was opened with them."""

import json
import re
from datetime import UTC, datetime

PASSPHRASE = "Synthetic words for a test, 42"


def make_file(trial):
    """Its name, and its text."""
    body = {"holder": "Night desk", "passphrase": PASSPHRASE, "reason": "For outages"}
    reply = trial.call("statistician", "POST", "/code-break-files", body)
    assert reply.status_code == 200, reply.text
    return data_in(reply.text)["file"], reply.text


def data_in(page):
    return json.loads(re.search('id="data">(.*)</script>', page)[1])


def break_report(file, opened):
    who = {"opened_by": "Night desk", "opened_at": datetime.now(UTC).isoformat()}
    return {"file": file, "opened": opened, **who, "reason": "Overdose"}
