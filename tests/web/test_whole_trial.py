"""A manager takes a blinded trial from its set-up to released allocations, past three slips."""

import csv
import io
import json
import uuid
import zipfile

import pytest

from app.audit.verification import verify_bundle
from tests.docs.whole_trial import WholeTrial
from tests.support.browser import signed_in
from tests.support.pages import Visitor

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("no_failed_sign_ins")]


def test_from_set_up_to_released_allocations(api, store, window, tmp_path):
    name = f"m{uuid.uuid4().hex[:8]}"
    trial = WholeTrial(window, lambda opened, page: opened.inspect(page), name, f"{name}.example")
    trial.follow(signed_in(window, Visitor.holding(api, store, ("admin",))))

    bundle = tmp_path / trial.archive.extract("audit.zip", tmp_path)
    assert verify_bundle(bundle).holds
    with zipfile.ZipFile(bundle) as files:
        events = [json.loads(line) for line in files.read("events.jsonl").splitlines()]
        rows = csv.DictReader(io.StringIO(files.read("audit.csv").decode("utf-8-sig")))
    roles = {event["type"]: event["actor"]["role"] for event in events}
    for kind in ("trial_activated", "trial_locked", "allocations_released"):
        assert roles[kind] == "manager"
    assert "protocol_amended" not in roles
    arms = {row["patient_id"]: row["arm"] for row in rows}
    for nurse, own in ((trial.york, ["L1"]), (trial.leeds, ["L2", "L3", "L4"])):
        listed = nurse.page.locator("tbody th").all_inner_texts()
        shown = nurse.page.locator("tbody strong").all_inner_texts()
        assert (listed, shown) == (own, [arms[patient] for patient in own])
    groups = json.loads(trial.archive.read("flow.json"))["groups"]
    assert sum(group["withdrew_follow_up"] for group in groups) == 1
    assert sum(group["analysed"] for group in groups) == 3
