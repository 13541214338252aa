"""The service refuses what the verifier would reject, and the record of a trial's kits holds.

test_forgeries.py has the verifier's side of each refusal.
"""

from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from tests.audit import story
from tests.audit.story import PATIENT, WHY
from tests.support import designs
from tests.support.bundles import tables_of
from tests.support.client import ok, refused


@pytest.fixture(scope="module")
def told(api):
    return story.supply(SimpleNamespace(api=api))


def test_a_bundle_with_every_event_of_the_supply_verifies(told, tmp_path):
    kits = {row["code"]: row for row in tables_of(told, tmp_path)["kits.csv"]}
    statuses = [kits[code]["status"] for code in ("AS1", "AS2", "AS7", "AS12", "BS8", "BS12")]
    assert statuses == ["destroyed", "returned", "given", "in_depot", "destroyed", "destroyed"]
    assert (kits["AS7"]["kit_type"], kits["BS7"]["expires"]) == ("small", "2999-06-30")


NORTH, SOUTH = "/sites/north", "/sites/south"
BY_HAND = {"patient_id": "M3", "covariates": PATIENT}


@pytest.mark.parametrize(
    ("role", "path", "body", "field"),
    [
        ("supplier", "/shipments", {"site": "south", "codes": ["AS12"]}, "codes[0]"),
        ("supplier", "/shipments", {"site": "north", "codes": ["AS8"]}, "codes[0]"),
        ("supplier", "/shipments/1/lost", {}, None),
        ("supplier", "/shipments/3/cancel", {}, None),
        ("supplier", "/kits/extend", {"batch": "LB", "expires": "2999-01-01"}, "expires"),
        ("supplier", "/kits/collect", {"codes": ["AS7"]}, "codes[0]"),
        ("supplier", "/kits/destroy", {"codes": ["AS8"]}, "codes[0]"),
        ("site", SOUTH + "/shipments/1/receive", {}, None),
        ("site", NORTH + "/destroyed-kits", {"codes": ["AS8"]}, "codes[0]"),
        ("site", SOUTH + "/destroyed-kits", {"codes": ["AS7"]}, "codes[0]"),
        ("site", SOUTH + "/returned-kits", {"kit": "AS8"}, "kit"),
        ("site", NORTH + "/damaged-kits", {"kit": "AS1"}, "kit"),
        ("site", NORTH + "/manual-allocations", {**BY_HAND, "kit": "AS1"}, "kit"),
        ("site", NORTH + "/manual-allocations", {**BY_HAND, "kit": "AS8"}, "kit"),
        ("site", NORTH + "/patients/M1/handed-over", {"kit": "AS8"}, "kit"),
        ("site", NORTH + "/patients/P1/handed-over", {"kit": "AS6", "visit": "start"}, "visit"),
        ("site", NORTH + "/patients/P1/handed-over", {"kit": "X", "instead_of": "Y"}, "instead_of"),
        ("site", NORTH + "/patients/M1/kits", {"visit": "month 1", "reason": None}, "reason"),
        ("site", NORTH + "/patients/M1/kits", {"kit_type": "small", "reason": None}, "reason"),
        ("site", SOUTH + "/patients/M2/kits", {"visit": "week 1"}, "visit"),
        ("admin", "/dosing/stop", {"site": "nowhere"}, "site"),
        ("admin", "/dosing/stop", {"arms": ["Z"]}, "arms[0]"),
        ("admin", "/amendments", {"supply": designs.SUPPLY | {"kit_types": ["large", "small"]}},
         "supply.kit_types"),
    ],
)  # fmt: skip
def test_what_would_not_verify_is_refused(told, role, path, body, field):
    site = path.split("/")[2] if role == "site" else None
    reply = told.call(role, "POST", path, {**WHY, **body}, site)
    assert reply.status_code in (404, 409, 422), reply.text
    assert list(refused(reply, reply.status_code)) == ([field] if field else [])


@pytest.mark.parametrize(
    ("role", "path", "body"),
    [
        ("supplier", "/kits/quarantine", {"batch": "L1"}),
        ("site", NORTH + "/kits/quarantine", {}),
        ("admin", "/amendments", {"supply": {**designs.SUPPLY, "min_shelf_days": 3_650}}),
        ("admin", "/dosing/stop", {}),
        ("admin", "/dosing/stop", {"site": "north"}),
        ("admin", "/dosing/stop", {"arms": ["A"]}),
    ],
)
@pytest.mark.long
def test_no_quarantined_short_dated_or_stopped_kit_is_given(api, role, path, body):
    trial = api.trial(kits=True, supply=designs.SUPPLY)
    kits = trial.stock_up(4, batch="L1", expires=f"{datetime.now(UTC) + timedelta(400):%F}")
    kit = next(code for code, arm in kits.items() if arm == "A")
    ok(trial.at_site("POST", "/manual-allocations", {**BY_HAND, "kit": kit, **WHY}), 201)
    assert trial.call(role, "POST", path, {**body, **WHY}).is_success
    refused(trial.enrol("P1", PATIENT), 409)
    for asked in ({"visit": "week 1"}, {"replaces": kit}, {"kit_type": "large"}):
        refused(trial.act("M3", "kits", **asked, **WHY), 409)
    assert trial.verdict()["holds"]


def test_the_reserve_is_for_patients_who_are_on_treatment(api):
    trial = api.trial(kits=True, supply=designs.SUPPLY)
    trial.stock_up(2)
    kit = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    refused(trial.enrol("P2", PATIENT), 409, "out-of-stock")
    ok(trial.act("P1", "kits", replaces=kit, **WHY), 201)
    assert trial.verdict()["holds"]


def test_a_shipment_can_be_cancelled_after_its_site_was_renamed(api):
    trial = api.draft(kits=True)
    ok(trial.supply("/kits/generate", {"per_arm": 1}), 201)
    ok(trial.supply("/shipments", {"site": "south", "per_arm": 1}), 201)
    renamed = {**trial.protocol, "sites": [{"id": "north"}, {"id": "vale"}]}
    ok(trial.call("admin", "PUT", "", renamed, params={"rename": "south=vale"}))
    assert ok(trial.supply("/shipments/1/cancel", WHY))["site"] == "vale"
    assert trial.verdict()["holds"]
