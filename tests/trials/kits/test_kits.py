import json
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import text
from sqlalchemy.exc import IntegrityError

from app.audit.replay import Replay
from app.events.checks import VerificationError
from app.events.event import serialize
from app.trials.kits import stock
from app.trials.trial import reading
from tests.support.bundles import tables_of
from tests.support.client import SEED, ok, pdf_text, refused

PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "Checked against the source"}
ARMS = ["verumab", "shamol"]


@pytest.fixture
def trial(api):
    return api.trial(SEED, arms=ARMS, blinding="blinded", kits=True)


def upload(trial, *kits):
    listed = [{"code": code, "arm": arm, "site": "north", **more} for code, arm, more in kits]
    return trial.supply("/kits", {"kits": listed})


def totals(trial):
    (own,) = ok(trial.call("site", "GET", "/stock"))["sites"]
    return own


def test_from_the_depot_to_a_patient(trial, tmp_path):
    ok(trial.supply("/kits/generate", {"per_arm": 5, "batch": "B1", "expires": "2999-01-01"}), 201)
    refused(trial.supply("/shipments", {"site": "north", "per_arm": 6}), 409, "out-of-stock")
    sent = ok(trial.supply("/shipments", {"site": "north", "per_arm": 3}), 201)
    assert sent["codes"] == sorted(sent["codes"])
    packing = trial.call("supplier", "GET", "/kits.csv", params={"shipment": 1}).text
    assert [line.split(",")[0] for line in packing.splitlines()[1:]] == sent["codes"]
    assert totals(trial)["on_their_way"] == [{"shipment": 1, "site": "north", "count": 6}]
    refused(trial.enrol("Ann", PATIENT), 409, "out-of-stock")

    refused(trial.at_site("POST", "/shipments/1/receive", site="south"), 404)
    ok(trial.at_site("POST", "/damaged-kits", {"kit": sent["codes"][0].lower(), **WHY}))
    assert ok(trial.at_site("POST", "/shipments/1/receive"))["remaining"] == 5
    made = ok(trial.enrol("Ann", PATIENT), 201)
    assert ok(trial.enrol("Ann", PATIENT)) == made
    assert made["kit"] in sent["codes"][1:]
    assert trial.kits()[made["kit"]]["arm"] == trial.allocations()[0]["arm"]
    assert [totals(trial)[n] for n in ("received", "given", "damaged", "remaining")] == [6, 1, 1, 4]
    for path in ("", "/kits", "/kits.csv", "/kits/inventory", "/stock", "/notices"):
        assert "Ann" not in trial.call("supplier", "GET", path).text

    rows = {row["code"]: row for row in tables_of(trial, tmp_path)["kits.csv"]}
    assert (len(rows), rows[made["kit"]]["label"]) == (10, "north #Ann")
    report = pdf_text(trial.call("monitor", "GET", "/audit.pdf"))
    assert made["kit"] in report.replace(" ", "")
    assert "Kits received: 5 in shipment 1" in report


def test_the_refusal_is_the_same_whichever_arm_is_short_and_stock_steers_nothing(api, store):
    yesterday = str(datetime.now(UTC).date() - timedelta(days=1))
    replies = []
    for short, other in (ARMS, ARMS[::-1]):
        trial = api.trial(SEED, arms=ARMS, blinding="blinded", kits=True)
        unusable = [{"expires": yesterday}, {"site": "south"}, {"site": None}, {"batch": "bad"}]
        kits = [(f"U{i}", short, more) for i, more in enumerate(unusable)]
        ok(upload(trial, ("G", other, {}), *kits), 201)
        ok(trial.supply("/kits/withdraw", {"batch": "BAD", **WHY}))
        body = {"patient_id": "P1", "covariates": PATIENT}
        replies += [trial.at_site("POST", path, body) for path in ("/patients", "/patients/check")]
        ok(upload(trial, ("H", short, {})), 201)
        assert ok(trial.enrol("P1", PATIENT), 201)["kit"] in "GH"
        (made,) = trial.allocations()
        assert (made["sequence"], set(made["probabilities"].values())) == (1, {0.5})
    refused(replies[0], 409, "out-of-stock")
    assert len({reply.text for reply in replies}) == 1


def test_a_kit_lasts_through_its_last_day_where_the_site_is(api, store):
    sites = [{"id": "north", "time_zone": "Pacific/Auckland"}]
    trial = api.trial(arms=ARMS, kits=True, sites=sites)
    trial.stock_up(1, expires="2030-06-30")
    with reading(store, trial.id) as loaded:
        midnight = datetime(2030, 6, 30, 12, tzinfo=UTC)
        assert stock.Shelf(loaded, "north", midnight - timedelta(seconds=1)).counts
        assert not stock.Shelf(loaded, "north", midnight).counts


def test_any_usable_kit_may_be_next(trial, store):
    kits = [(f"{i}", ARMS[i % 2], {"expires": f"{2990 + i}-01-01"}) for i in range(8)]
    assert "pattern" not in str(ok(upload(trial, *kits[:6]), 201)["warnings"])
    with reading(store, trial.id) as loaded:
        shelves = [stock.Shelf(loaded, "north", datetime.now(UTC)) for _ in range(80)]
    # A kit is missed with probability (2/3)^80.
    assert {shelf.picks[ARMS[0], ""] for shelf in shelves} == {"0", "2", "4"}


def test_further_and_replacement_kits_are_of_the_patients_arm_and_given_once(trial):
    arm_of = trial.stock_up(3)
    first = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    assert "replaces" in refused(trial.act("P1", "kits", replaces="other", **WHY), 422)
    second = ok(trial.act("P1", "kits", replaces=first, **WHY), 201)
    assert ok(trial.act("P1", "kits", replaces=first, **WHY)) == second
    third = ok(trial.act("P1", "kits", request_id="m3", **WHY), 201)
    assert ok(trial.act("P1", "kits", request_id="m3", **WHY)) == third
    refused(trial.act("P1", "kits", **WHY), 409, "out-of-stock")
    held = ok(trial.patient("P1"))["kits"]
    assert held == [first, second["kit"], third["kit"]]
    assert (len(set(held)), len({arm_of[code] for code in held})) == (3, 1)
    assert ok(trial.enrol("P1", PATIENT))["kit"] == first

    there = trial.stock_up(1, "south")
    ok(trial.at_site("POST", "/patients/P1/transfer", {"site": "south", **WHY}))
    assert there[ok(trial.act("P1", "kits", "south", **WHY), 201)["kit"]] == arm_of[first]
    recall = ok(trial.supply("/kits/withdraw", {"codes": list(arm_of), **WHY}))
    assert {kit["code"] for kit in recall["already_given"]} == set(held[:3])
    assert trial.verdict()["holds"]


def test_a_kit_handed_out_in_an_outage_is_recorded_as_used(trial):
    ok(upload(trial, ("V", ARMS[0], {}), ("S", ARMS[1], {})), 201)

    def record(patient_id, kit):
        body = {"patient_id": patient_id, "covariates": PATIENT, "arm": ARMS[0], "kit": kit, **WHY}
        return trial.at_site("POST", "/manual-allocations", body, role="pharmacist")

    assert "another arm" in refused(record("M1", "S"), 422)["kit"]
    assert ok(record("M1", "v"), 201)["kit"] == "V"
    assert "kit" in refused(record("M2", "V"), 422)
    refused(record("M2", None), 409, "out-of-stock")
    assert trial.verdict()["holds"]


def test_a_list_is_taken_whole_or_not_at_all(api, trial):
    good = ("K1", ARMS[0], {})
    wrong = [("k1", ARMS[1], {}), ("K2", "other", {}), ("K3", ARMS[0], {"site": "nowhere"})]
    mistakes = refused(upload(trial, good, *wrong), 422)
    assert set(mistakes) == {"kits[1].code", "kits[2].arm", "kits[3].site"}
    assert "kits[0].expires" in refused(upload(trial, ("K", ARMS[0], {"expires": 0})), 422)
    assert trial.kits() == {}
    ok(upload(trial, good), 201)
    assert ok(upload(trial, good))["unchanged"] == 1
    refused(upload(trial, ("K1", ARMS[1], {})), 422)
    refused(upload(api.trial(arms=ARMS), good), 409, "wrong-status")

    def from_file(content):
        return trial.call("supplier", "POST", "/kits/import", content=content)

    assert (
        "expiry" in refused(from_file("code,arm,Expiry date\n1,shamol,2999-01-01\n"), 422)["file"]
    )
    assert "row 3, column code" in refused(from_file("code,arm\n1,shamol\n1,shamol\n"), 422)
    rows = "".join(f"{i:03},{ARMS[i // 10]},2999-01-01\n" for i in range(20))
    added = ok(from_file("code,arm,expires\n" + rows))
    assert (added["added"], added["kits"][0]["code"]) == (20, "000")
    assert "follow a pattern" in added["warnings"][0]


def test_a_draft_keeps_the_arms_and_sites_of_its_kits(api):
    draft = api.draft(arms=ARMS, kits=True)
    draft.stock_up(1)
    edited = {**draft.protocol, "arms": ["a", "b"], "sites": [{"id": "east"}], "kits": False}
    assert set(refused(draft.as_admin("PUT", "", edited), 422)) == {"arms", "sites", "kits"}


def test_replay_and_the_database_refuse_a_wrong_kit(trial, store):
    stale = [(f"old {arm}", arm, {"expires": "2001-01-01"}) for arm in ARMS]
    ok(upload(trial, *stale), 201)
    arm_of = trial.stock_up(2)
    kit = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    ok(trial.act("P1", "kits", **WHY), 201)
    bodies = [event["body"] for event in trial.events()]
    other = next(code for code, arm in arm_of.items() if arm != arm_of[kit])

    def replayed(kind, code):
        replay = Replay()
        for body in bodies:
            event = json.loads(body)
            if event["type"] == kind:
                event["data"]["kit"] = code
            replay.feed(serialize({**event, "previous": replay.head}))

    for kind, code, words in [
        ("patient_allocated", other, "not of the patient's arm"),
        ("patient_allocated", f"old {arm_of[kit]}", "expired"),
        ("kit_given", kit, "given before"),
    ]:
        with pytest.raises(VerificationError, match=words):
            replayed(kind, code)

    def change(columns, code):
        with store.transaction() as db:
            query = f"UPDATE kits SET {columns} WHERE trial_id = :trial AND code = :code"
            db.execute(text(query), {"trial": trial.id, "code": code})

    for columns in ("arm = 'x'", "given_in = NULL"):
        with pytest.raises(IntegrityError):
            change(columns, kit)
    change("site_id = 'south'", other)
    assert "stored kits disagree" in trial.verdict()["failure"]["message"]


def test_only_open_arms_need_stock_and_a_closed_arm_still_gets_further_kits(api):
    trial = api.trial(arms=[*ARMS, "third"], blinding="blinded", kits=True)
    arm_of = trial.stock_up(2)
    arm = arm_of[ok(trial.enrol("P1", PATIENT), 201)["kit"]]
    ok(trial.as_admin("POST", "/amendments", {"close_arms": [arm], **WHY}), 201)
    assert arm_of[ok(trial.act("P1", "kits", **WHY), 201)["kit"]] == arm
    ok(trial.enrol("P2", PATIENT), 201)
    assert arm not in trial.stock_up(1).values()

    ok(trial.as_admin("POST", "/amendments", {"add_arms": ["fourth"], **WHY}), 201)
    refused(trial.enrol("P3", PATIENT), 409, "out-of-stock")
    trial.stock_up(0, counts={"fourth": 1})
    ok(trial.enrol("P3", PATIENT), 201)
    assert trial.verdict()["holds"]


def test_sites_are_stocked_with_an_arm_before_an_amendment_adds_it(trial):
    trial.stock_up(1, "south")
    order = {"per_arm": 3, "counts": {"combo": 4}}
    assert list(refused(trial.supply("/kits/generate", order), 422)) == ["counts.combo"]
    ok(trial.supply("/kits/generate", {**order, "new_arm": "combo"}), 201)
    mixed = {"site": "north", "per_arm": 3, "counts": {"combo": 3}}
    assert ok(trial.supply("/shipments", mixed), 201)["warnings"] == []
    ok(trial.at_site("POST", "/shipments/1/receive"))
    assert trial.kits()[ok(trial.enrol("Ann", PATIENT), 201)["kit"]]["arm"] in ARMS
    places = ok(trial.call("supplier", "GET", "/kits/inventory"))["items"]
    assert [row["usable"] for row in places if row["arm"] == "combo"] == [1, 3, 0]

    misspelt = trial.as_admin("POST", "/amendments", {"add_arms": ["Combo"], **WHY})
    assert "spelt 'combo'" in refused(misspelt, 422)["add_arms[0]"]
    ok(trial.as_admin("POST", "/amendments", {"add_arms": ["combo"], **WHY}), 201)
    ok(trial.enrol("Bob", PATIENT), 201)
    assert "south has too few kits" in trial.call("supplier", "GET", "/notices").text
    alone = ok(trial.supply("/shipments", {"site": "south", "counts": {"combo": 1}}), 201)
    assert "all of one arm" in alone["warnings"][0]
    assert trial.verdict()["holds"]
