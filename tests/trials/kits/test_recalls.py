from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from sqlalchemy import text
from sqlalchemy.exc import IntegrityError

from tests.support import pages
from tests.support.client import ok, pdf_text, refused
from tests.support.pages import Visitor

PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "Checked against the source"}
ARMS = ["verumab", "shamol"]
SITES = [{"id": "north", "name": "North General"}, {"id": "south", "name": "South Royal"}]


@pytest.fixture
def trial(api):
    return api.trial(arms=ARMS, blinding="blinded", kits=True, sites=SITES)


def relist(trial, arm_of, **details):
    return trial.supply(
        "/kits", {"kits": [{"code": c, "arm": a, **details} for c, a in arm_of.items()]}
    )


def test_a_batch_whose_kits_were_withdrawn_by_code_is_still_condemned(trial):
    arm_of = trial.stock_up(1, batch="B7")
    ok(trial.supply("/kits/withdraw", {"codes": list(arm_of), **WHY}))
    for _ in range(2):
        assert ok(trial.supply("/kits/withdraw", {"batch": "B7", **WHY}))["count"] == 2
    assert [e["data"]["batch"] for e in trial.events("kits_withdrawn")] == [None, "B7"]
    assert refused(relist(trial, {"N1": ARMS[0]}, batch="b7"), 422) == {
        "kits[0].batch": "has been withdrawn"
    }
    assert "batch" in refused(trial.supply("/kits/generate", {"per_arm": 1, "batch": "B7"}), 422)
    assert trial.verdict()["holds"]


def test_a_recall_finds_every_kit_ever_given_and_where_its_patient_is_now(trial, store):
    trial.stock_up(4, batch="B7")
    first = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    second = ok(trial.act("P1", "kits", replaces=first, **WHY), 201)["kit"]
    other = ok(trial.enrol("P2", PATIENT), 201)["kit"]
    ok(trial.act("P2", "void", **WHY))
    ok(trial.at_site("POST", "/patients/P1/transfer", {"site": "south", **WHY}))
    refused(trial.at_site("POST", "/damaged-kits", {"kit": other, **WHY}, "south"), 422)
    ok(trial.at_site("POST", "/damaged-kits", {"kit": second, **WHY}, "south"))
    north = ok(trial.call("monitor", "GET", "/stock"))["sites"][0]
    counted = [north[n] for n in ("received", "given", "damaged", "damaged_after_giving")]
    assert (counted, north["remaining"]) == ([8, 3, 1, 1], 5)
    assert "North General 8 0 3 1 5" in pdf_text(trial.call("monitor", "GET", "/audit.pdf"))

    ok(trial.as_admin("POST", "/close", WHY))
    ok(trial.as_admin("POST", "/lock", WHY))
    traced = ok(trial.call("statistician", "POST", "/kits/trace", {"batch": "b7"}))
    assert not any(kit["withdrawn"] for kit in trial.kits().values())
    recall = ok(trial.supply("/kits/withdraw", {"batch": "B7", **WHY}))
    for reply in (traced, recall):
        assert {k["code"]: (k["site"], k["given_at"]) for k in reply["already_given"]} == {
            first: ("south", "north"),
            second: ("south", "north"),
            other: ("north", "north"),
        }
    supplier = Visitor.in_role(store, trial, "supplier")
    page = pages.text(supplier.submit(f"/trials/{trial.id}/kits/withdraw", batch="B7", trace="on"))
    assert f"{first}: the patient is at South Royal, and was given it at North General" in page
    assert "P1" not in page.replace(first, "").replace(second, "").replace(other, "")
    assert trial.verdict()["holds"]


def test_a_recall_says_which_other_kits_could_be_of_the_batch(trial):
    unlabelled = trial.stock_up(1)
    given = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    (left,) = set(unlabelled) - {given}
    assert left in refused(trial.supply("/kits/withdraw", {"batch": "B7", **WHY}), 422)["batch"]
    trial.stock_up(1, batch="B7")
    trial.stock_up(1, batch="Lot B-007")
    recall = ok(trial.supply("/kits/withdraw", {"batch": "B7", **WHY}))
    assert [kit["code"] for kit in recall["given_with_no_batch"]] == [given]
    assert left in recall["warnings"][0]
    assert "'Lot B-007'" in recall["warnings"][1]


def test_a_missing_expiry_or_batch_is_filled_in_until_the_kit_is_given(trial, store):
    added = ok(trial.supply("/kits/generate", {"per_arm": 2, "site": "north"}), 201)
    assert "No expiry is listed for 4" in added["warnings"][0]
    supplier = Visitor.in_role(store, trial, "supplier")
    assert "No expiry is listed for 4" in pages.text(supplier.get(f"/trials/{trial.id}/kits"))
    arm_of = {kit["code"]: kit["arm"] for kit in added["kits"]}
    given = ok(trial.enrol("P1", PATIENT), 201)["kit"]

    filled = ok(relist(trial, arm_of, expires="2020-06-30"))
    assert (filled["added"], filled["completed"], filled["unchanged"]) == (0, 3, 1)
    assert "Already expired, and so never given: 3" in filled["warnings"][0]
    assert given in filled["warnings"][1]
    assert {c for c, kit in trial.kits().items() if kit["expires"] is None} == {given}
    refused(trial.enrol("P2", PATIENT), 409, "out-of-stock")
    del arm_of[given]
    assert "its expiry" in refused(relist(trial, arm_of, expires="2999-01-01"), 422)["kits[0].code"]
    assert ok(relist(trial, arm_of))["unchanged"] == 3
    assert trial.verdict()["holds"]
    for change in (
        "expires = expires - 1 WHERE given_in IS NULL",
        "batch = 'B' WHERE given_in > 0",
    ):
        with pytest.raises(IntegrityError), store.transaction() as db:
            db.execute(text(f"UPDATE kits SET {change} AND trial_id = :id"), {"id": trial.id})


def test_a_kit_that_turns_out_to_be_of_a_withdrawn_batch_is_withdrawn(trial):
    arm_of = trial.stock_up(1)
    trial.stock_up(1, batch="B7")
    ok(trial.supply("/kits/withdraw", {"batch": "B7", **WHY}))
    assert "Withdrawn, and so never given" in ok(relist(trial, arm_of, batch="b7"))["warnings"][-1]
    refused(trial.enrol("P1", PATIENT), 409, "out-of-stock")
    assert trial.verdict()["holds"]


def test_already_expired_goes_by_the_sites_date(api):
    # These are 25 hours apart, so their dates always differ, and one of them differs from UTC's.
    zones = {"east": "Pacific/Kiritimati", "west": "Pacific/Pago_Pago"}
    sites = [{"id": site, "time_zone": zone} for site, zone in zones.items()]
    trial = api.trial(arms=ARMS, kits=True, sites=sites)
    today = str(datetime.now(UTC).astimezone(ZoneInfo(zones["west"])).date())
    warned = {
        site: ok(
            trial.supply("/kits/generate", {"per_arm": 1, "expires": today, "site": site}), 201
        )
        for site in ("east", "west", None)
    }
    assert [bool(reply["warnings"]) for reply in warned.values()] == [True, False, False]


def test_a_site_that_was_out_of_a_closed_arm_is_told_of_when_it_next_runs_out(api):
    trial = api.trial(arms=[*ARMS, "third"], kits=True)
    trial.stock_up(1, counts={"third": 0})
    refused(trial.enrol("P1", PATIENT), 409, "out-of-stock")

    def told():
        return trial.call("supplier", "GET", "/notices").text.count(
            'north has too few kits to enrol"'
        )

    assert told() == 1
    ok(trial.as_admin("POST", "/amendments", {"close_arms": ["third"], **WHY}), 201)
    ok(trial.enrol("P1", PATIENT), 201)
    assert told() == 2


@pytest.mark.parametrize("is_recalled", [True, False])
def test_a_replacement_that_can_no_longer_be_given_is_not_named_again(trial, is_recalled):
    trial.stock_up(3)
    first = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    second = ok(trial.act("P1", "kits", replaces=first, request_id="a", **WHY), 201)["kit"]
    if is_recalled:
        ok(trial.supply("/kits/withdraw", {"codes": [second], **WHY}))
    else:
        ok(trial.at_site("POST", "/damaged-kits", {"kit": second, **WHY}))
    for name in ("b", None):
        again = trial.act("P1", "kits", replaces=first, request_id=name, **WHY)
        assert second in refused(again, 409)["replaces"]
    assert ok(trial.act("P1", "kits", replaces=second, **WHY), 201)["kit"] not in (first, second)


def test_a_given_kit_with_no_batch_is_named_before_and_after_the_batch_is_known(trial):
    arm_of = trial.stock_up(1)
    given = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    refusal = refused(trial.supply("/kits/withdraw", {"batch": "B7", **WHY}), 422)["batch"]
    assert given in refusal
    assert "nothing is withdrawn" in refusal
    trial.stock_up(1, batch="B7")
    ok(trial.supply("/kits/withdraw", {"batch": "B7", **WHY}))
    warnings = ok(relist(trial, arm_of, batch="B7"))["warnings"]
    assert any(f"of a withdrawn batch: {given}." in each for each in warnings)


def test_a_batch_that_is_spelt_like_a_withdrawn_one_is_warned_of(trial, store):
    unlabelled = trial.stock_up(1)
    trial.stock_up(1, batch="B7")
    ok(trial.supply("/kits/withdraw", {"batch": "B7", **WHY}))
    supplier, base = Visitor.in_role(store, trial, "supplier"), f"/trials/{trial.id}/kits"
    form = {"batch": "B-7", **{f"counts.{arm}": "1" for arm in ARMS}}
    for reply in (
        supplier.submit(f"{base}/generate", form),
        supplier.submit(f"{base}/sites", {**form, "source": "on_shelf", "to.north": "on"}),
        relist(trial, {"N1": ARMS[0]}, batch="Lot B-7"),
        relist(trial, unlabelled, batch="B07"),
        trial.supply("/kits/generate", {"per_arm": 1, "batch": "b 7"}),
    ):
        assert "much like a withdrawn batch" in reply.text
    assert "withdrawn batch" not in relist(trial, {"N2": ARMS[0]}, batch="B70").text


def test_a_repeated_withdrawal_is_recorded_as_a_read_of_arms(trial):
    trial.stock_up(1, batch="B7")
    ok(trial.enrol("P1", PATIENT), 201)
    first, second = (ok(trial.supply("/kits/withdraw", {"batch": "B7", **WHY})) for _ in range(2))
    assert first == second
    kinds = [e["type"] for e in trial.everything("/events", "monitor")]
    assert kinds[kinds.index("kits_withdrawn") + 1] == "unblinded_read"


def shortages_told(trial):
    return sum("too few kits" in n["subject"] for n in trial.everything("/notices", "supplier"))


def test_an_expired_kit_given_in_an_outage_leaves_the_usable_stock_as_it_was(trial):
    trial.stock_up(1)
    code, arm = trial.stock_up(1, expires="2020-06-30").popitem()
    body = {"patient_id": "M1", "covariates": PATIENT, "arm": arm, "kit": code, **WHY}
    ok(trial.at_site("POST", "/manual-allocations", body, role="pharmacist"), 201)
    assert shortages_told(trial) == 0
    ok(trial.enrol("P1", PATIENT), 201)
    assert shortages_told(trial) == 1


def test_a_site_that_is_still_out_after_its_last_shipment_is_told_of_again(trial):
    refused(trial.enrol("P1", PATIENT), 409, "out-of-stock")
    ok(trial.supply("/kits/generate", {"per_arm": 2}), 201)
    for arm in ARMS:
        sent = ok(trial.supply("/shipments", {"site": "north", "counts": {arm: 2}}), 201)
    ok(trial.at_site("POST", "/shipments/1/receive"))
    assert shortages_told(trial) == 1
    ok(trial.at_site("POST", "/damaged-kits", {"kit": sent["codes"][0], **WHY}))
    ok(trial.supply("/kits/withdraw", {"codes": sent["codes"][1:], **WHY}))
    for _ in range(2):
        ok(trial.at_site("POST", "/shipments/2/receive"))
    assert shortages_told(trial) == 2


def test_a_further_kit_refused_after_enrolment_has_closed_is_told_of(trial):
    trial.stock_up(3, batch="B7")
    ok(trial.enrol("P1", PATIENT), 201)
    ok(trial.as_admin("POST", "/close", WHY))
    ok(trial.supply("/kits/withdraw", {"batch": "B7", **WHY}))
    for _ in range(2):
        refused(trial.act("P1", "kits", **WHY), 409, "out-of-stock")
    assert shortages_told(trial) == 1


def test_a_site_finds_a_recalled_kits_patient_by_a_code_in_any_alphabet(trial, store):
    ok(relist(trial, {"Ä1": ARMS[0], "Ö2": ARMS[1]}, site="north"), 201)
    kit = ok(trial.enrol("Ann", PATIENT), 201)["kit"]
    site = Visitor.in_role(store, trial, "site")
    assert "Ann" in pages.text(site.get(f"/trials/{trial.id}/sites/north", q=kit))
