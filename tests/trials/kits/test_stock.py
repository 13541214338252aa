"""Quarantine, shipments that go wrong, returns and destruction."""

from collections import Counter

import pytest

from tests.support.client import SEED, ok, refused

PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "Checked against the source"}
ARMS = ["verumab", "shamol"]


@pytest.fixture
def trial(api):
    return api.trial(SEED, arms=ARMS, blinding="blinded", kits=True)


def totals(trial, site="north"):
    (own,) = ok(trial.call("site", "GET", "/stock", site=site))["sites"]
    return own


def statuses(trial):
    return Counter(kit["status"] for kit in trial.kits().values())


def shipped(trial, **order):
    ok(trial.supply("/kits/generate", {"per_arm": 2}), 201)
    return ok(trial.supply("/shipments", {"site": "north", "per_arm": 2, **order}), 201)


def test_neither_quarantine_lifts_the_other(trial):
    trial.stock_up(1, batch="B1")
    batch = {"batch": "B1", **WHY}
    assert ok(trial.supply("/kits/quarantine", batch))["count"] == 2
    trial.stock_up(1, batch="b1")  # It is held with its batch.
    assert not totals(trial)["can_enrol"]
    assert ok(trial.at_site("POST", "/kits/quarantine", WHY))["quarantined"] == 4
    assert not ok(trial.at_site("POST", "/kits/release", WHY))["can_enrol"]

    ok(trial.at_site("POST", "/kits/quarantine", WHY))
    assert "Still in quarantine" in ok(trial.supply("/kits/release", batch))["warnings"][0]
    refused(trial.enrol("P1", PATIENT), 409, "out-of-stock")
    assert ok(trial.supply("/kits/release", {"site": "north", **WHY}))["count"] == 4
    kit = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    (given,) = ok(trial.supply("/kits/quarantine", batch))["already_given"]
    assert given["code"] == kit
    assert kit in ok(trial.patient("P1"))["kit_warnings"]
    assert trial.verdict()["holds"]


def test_a_shipment_arrives_in_part_and_the_rest_is_lost_and_found(trial):
    missing = shipped(trial)["codes"][:1]
    after = ok(trial.at_site("POST", "/shipments/1/receive", {"missing": missing}))
    assert (after["received"], after["on_their_way"][0]["count"]) == (3, 1)
    assert [ok(trial.supply("/shipments/1/lost", WHY))["count"] for _ in "12"] == [1, 1]
    refused(trial.supply("/shipments/1/cancel", WHY), 409)
    after = ok(trial.at_site("POST", "/shipments/1/receive"))
    assert (after["received"], after["on_their_way"]) == (3, [])

    ok(trial.supply("/kits/collect", {"codes": missing, **WHY}))
    again = {"site": "south", "codes": missing}
    refused(trial.supply("/shipments", again), 422)
    ok(trial.supply("/kits/release", {"codes": missing, **WHY}))
    assert ok(trial.supply("/shipments", again), 201)["shipment"] == 2
    assert trial.verdict()["holds"]


def test_a_cancelled_shipment_or_move_is_back_where_it_was(trial):
    shipped(trial)
    ok(trial.supply("/shipments/1/cancel", WHY))
    assert statuses(trial) == {"in_depot": 4}
    refused(trial.at_site("POST", "/shipments/1/receive"), 409)
    trial.stock_up(1, "south")
    move = {"site": "north", "origin": "south", "per_arm": 1}
    assert ok(trial.supply("/shipments", move), 201)["shipment"] == 2
    assert not totals(trial, "south")["can_enrol"]
    ok(trial.supply("/shipments/2/cancel", WHY))
    assert totals(trial, "south")["can_enrol"]
    assert trial.verdict()["holds"]


def test_nothing_is_shipped_to_a_closed_site(trial):
    ok(trial.supply("/kits/generate", {"per_arm": 1}), 201)
    ok(trial.as_admin("POST", "/sites/north/close", WHY))
    refused(trial.supply("/shipments", {"site": "north", "per_arm": 1}), 409, "wrong-status")


def test_a_named_request_makes_or_ships_its_kits_once(trial):
    order = {"per_arm": 9, "request_id": '50% "rush"'}
    made = ok(trial.supply("/kits/generate", order), 201)
    assert ok(trial.supply("/kits/generate", order)) == made
    assert "request_id" in refused(trial.supply("/kits/generate", order | {"per_arm": 8}), 409)
    box = {"site": "north", "about": 4, "request_id": "1"}
    sent = ok(trial.supply("/shipments", box), 201)
    assert ok(trial.supply("/shipments", box)) == sent
    assert 4 < sent["count"] == statuses(trial)["in_transit"]
    assert trial.verdict()["holds"]


def test_a_kit_is_returned_and_destroyed(trial):
    arm_of = trial.stock_up(2)
    kit = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    unused = next(code for code in arm_of if code != kit)
    assert "codes[0]" in refused(
        trial.at_site("POST", "/destroyed-kits", {"codes": [kit], **WHY}), 422
    )
    assert "kit" in refused(trial.at_site("POST", "/returned-kits", {"kit": unused}), 422)
    ok(trial.at_site("POST", "/returned-kits", {"kit": kit, "units_left": 3}))
    shelf = ok(trial.at_site("GET", "/kits"))["items"]
    assert {"code": kit, "status": "returned", "quarantined": False} in shelf

    after = ok(trial.at_site("POST", "/destroyed-kits", {"codes": [unused], **WHY}))
    assert [after[name] for name in ("received", "given", "disposed", "remaining")] == [4, 1, 1, 2]
    refused(trial.supply("/kits/destroy", {"codes": [kit], **WHY}), 422)
    for step in ("collect", "destroy"):
        assert ok(trial.supply(f"/kits/{step}", {"codes": [kit], **WHY}))["count"] == 1
    assert statuses(trial) == {"at_site": 2, "destroyed": 2}
    assert ok(trial.supply("/kits/trace", {"codes": [kit]}))["already_given"]
    assert trial.verdict()["holds"]


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_list_with_kit_types_and_quarantine_can_be_loaded_again(api, kind):
    trial = api.trial(arms=ARMS, kits=True, supply={"kit_types": ["10 mg", "20 mg"]})

    def load(content):
        return trial.call("supplier", "POST", "/kits/import", content=content)

    assert "kit_type" in str(refused(load("code,arm\nK1,shamol\n"), 422))
    assert ok(load("code,arm,type\nK1,shamol,20 MG\nK2,verumab,10 mg\n"))["added"] == 2
    assert trial.kits()["K1"]["kit_type"] == "20 mg"
    assert "its type" in str(refused(load("code,arm,type\nK1,shamol,10 mg\n"), 422))
    ok(trial.supply("/kits/quarantine", {"codes": ["K1"], **WHY}))
    assert ok(load(trial.call("supplier", "GET", f"/kits.{kind}").content))["unchanged"] == 2


def test_a_sites_quarantine_holds_all_that_may_be_in_its_fridge(trial):
    arm_of = trial.stock_up(2)
    named = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    leaving = [code for code in arm_of if code != named]
    ok(trial.supply("/shipments", {"site": "south", "origin": "north", "codes": leaving}), 201)
    ok(trial.at_site("POST", "/kits/quarantine", WHY))
    ok(trial.supply("/shipments/1/cancel", WHY))
    assert named in ok(trial.patient("P1"))["kit_warnings"]
    refused(trial.enrol("P2", PATIENT), 409, "out-of-stock")
    assert ok(trial.at_site("POST", "/kits/release", WHY))["can_enrol"]
    assert trial.verdict()["holds"]


def test_second_thoughts_about_an_arrival_or_a_return_are_not_dropped(trial):
    codes = shipped(trial)["codes"]
    ok(trial.at_site("POST", "/shipments/1/receive"))
    refused(trial.at_site("POST", "/shipments/1/receive", {"missing": codes[:1]}), 409)
    kit = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    assert not ok(trial.at_site("POST", "/shipments/1/receive", {"quarantine": True}))["can_enrol"]
    for left in (20, 2, 2):
        ok(trial.at_site("POST", "/returned-kits", {"kit": kit, "units_left": left}))
    assert len(trial.events("kit_returned")) == 2
    assert ok(trial.at_site("GET", "/accountability"))["patients"][0]["units_left"] == 2
    assert trial.verdict()["holds"]


@pytest.mark.parametrize("by", ["site", "supplier"])
def test_to_clear_one_fridge_frees_no_kit_that_was_in_another(trial, by):
    def release(site):
        if by == "site":
            return ok(trial.at_site("POST", "/kits/release", WHY, site))
        return ok(trial.supply("/kits/release", {"site": site, **WHY}))

    trial.stock_up(2)
    trial.stock_up(1, "south")
    move = {"site": "south", "origin": "north", "per_arm": 2}
    cleared, *warm = ok(trial.supply("/shipments", move), 201)["codes"]
    broken = trial.at_site("POST", "/damaged-kits", {"kit": cleared, **WHY})
    assert "booked out to another site" in refused(broken, 422)["kit"]
    ok(trial.at_site("POST", "/kits/quarantine", {"codes": [cleared], **WHY}))
    release("north")
    ok(trial.at_site("POST", "/kits/quarantine", {"codes": warm, **WHY}))
    ok(trial.at_site("POST", "/shipments/1/receive", None, "south"))
    assert totals(trial, "south")["quarantined"] == 3
    ok(trial.at_site("POST", "/kits/quarantine", WHY, "south"))
    release("south")
    shelf = ok(trial.at_site("GET", "/kits", site="south"))["items"]
    assert {kit["code"] for kit in shelf if kit["quarantined"]} == set(warm)
    assert trial.verdict()["holds"]
