"""A kit that is named again may have become unusable since it was chosen."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from app.trials.kits import stock, unfit
from tests.support import pages
from tests.support.client import ok, refused
from tests.support.pages import Visitor

PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "Checked against the source"}
ARMS = ["verumab", "shamol"]


@pytest.fixture
def trial(api):
    return api.trial(arms=ARMS, blinding="blinded", kits=True)


def by_hand(trial, arm, kit, patient_id="M1"):
    body = {"patient_id": patient_id, "covariates": PATIENT, "arm": arm, "kit": kit, **WHY}
    return trial.at_site("POST", "/manual-allocations", body, role="pharmacist")


@pytest.mark.parametrize("cause", ["recalled", "damaged", "expired", "replaced", "patient left"])
def test_a_repeat_is_the_same_but_warns_of_a_kit_that_must_not_be_given(
    trial, store, monkeypatch, cause
):
    trial.stock_up(4, expires="2999-01-01")
    site, path = Visitor.in_role(store, trial, "site"), f"/trials/{trial.id}/sites/north"

    def ask(status):
        enrolled = ok(trial.enrol("P1", PATIENT), status)
        return [enrolled, ok(trial.act("P1", "kits", request_id="a", **WHY), status)]

    first = ask(201)
    assert ask(200) == first
    assert "Do not hand over" not in pages.text(site.get(f"{path}/patients/1/allocation"))
    codes = [reply["kit"] for reply in first]
    if cause == "recalled":
        ok(trial.supply("/kits/withdraw", {"codes": codes, **WHY}))
    elif cause == "expired":
        later = timedelta(days=366_000)
        monkeypatch.setattr(stock, "now", lambda trial, now=stock.now: now(trial) + later)
    elif cause == "patient left":
        ok(trial.act("P1", "withdraw", **WHY))
    for code in codes:
        if cause == "damaged":
            ok(trial.at_site("POST", "/damaged-kits", {"kit": code, **WHY}))
        elif cause == "replaced":
            ok(trial.act("P1", "kits", replaces=code, **WHY), 201)

    again = ask(200)
    # The words are the same whatever the cause, since a batch or an expiry may go with an arm.
    assert [reply.pop("kit_warning") for reply in again] == list(map(unfit.not_to_give, codes))
    assert again == first
    assert ok(trial.at_site("GET", "/patients/P1"))["kit_warning"] == unfit.not_to_give(codes[0])
    shown = [
        site.get(f"{path}/patients/1/allocation"),
        site.submit(f"{path}/patients/1/kit", request_id="a", **WHY),
    ]
    for code, page in zip(codes, map(pages.text, shown), strict=True):
        assert f"Do not hand over kit {code}" in page
        assert "before you hand it over" not in page
    if cause != "replaced":
        assert f"Do not hand over kit {codes[1]}" in pages.text(shown[0])
    assert trial.verdict()["holds"]


def test_the_worklist_and_the_record_warn_of_a_latest_kit_that_was_recalled(trial, store):
    trial.stock_up(3)
    kit = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    site, pharmacist = (Visitor.in_role(store, trial, role) for role in ("site", "pharmacist"))
    path = f"/trials/{trial.id}/sites/north"

    def warned():
        shown = site.get(f"{path}/patients/1"), pharmacist.get(f"{path}/pharmacy")
        return ["Do not hand over" in pages.text(page) for page in shown]

    assert warned() == [False, False]
    ok(trial.supply("/kits/withdraw", {"codes": [kit], **WHY}))
    assert warned() == [True, True]
    ok(trial.act("P1", "kits", replaces=kit, **WHY), 201)
    assert warned() == [False, False]


def test_each_of_a_patients_kits_is_warned_of_even_in_a_locked_trial(api, store):
    trial = api.trial(arms=ARMS, kits=True)
    trial.stock_up(3)
    ok(trial.enrol("P1", PATIENT), 201)
    codes = [ok(trial.act("P1", "kits", **WHY), 201)["kit"] for _ in range(2)]
    site, pharmacist = (Visitor.in_role(store, trial, role) for role in ("site", "pharmacist"))
    path = f"/trials/{trial.id}/sites/north"
    for step in ("/close", "/lock"):
        ok(trial.as_admin("POST", step, WHY))
    ok(trial.supply("/kits/withdraw", {"codes": codes, **WHY}))

    assert ok(trial.patient("P1"))["kit_warnings"] == {c: unfit.not_to_give(c) for c in codes}
    record = pages.text(site.get(f"{path}/patients/1"))
    assert f"Do not hand over kit {codes[1]}" in record
    for page in (record, pages.text(pharmacist.get(f"{path}/pharmacy"))):
        assert f"{codes[0]} (not to be handed over)" in page


@pytest.mark.parametrize("cause", ["recalled", "expired"])
@pytest.mark.parametrize("blinding", ["blinded", "open"])
def test_warnings_do_not_sort_a_blinded_sites_patients_into_arms(api, monkeypatch, blinding, cause):
    rule = {"coin": {"type": "blocks", "sizes": [2]}}
    fields = {"rule": rule, "acknowledge_predictable": True}
    trial = api.trial(arms=ARMS, blinding=blinding, kits=True, **fields)
    for arm, expires in zip(ARMS, ("2500-01-01", "2999-01-01"), strict=True):
        trial.stock_up(0, counts={arm: 3}, batch=arm, expires=expires)
    for name in ("P1", "P2"):
        ok(trial.enrol(name, PATIENT), 201)

    def warned(name):
        replies = ok(trial.patient(name)), ok(trial.enrol(name, PATIENT))
        (is_warned,) = {"kit_warning" in reply for reply in replies}
        return is_warned

    assert not warned("P1")
    assert not warned("P2")
    if cause == "recalled":
        ok(trial.supply("/kits/withdraw", {"batch": ARMS[0], **WHY}))
        trial.stock_up(2)
        ok(trial.enrol("Later", PATIENT), 201)
        assert not warned("Later")
    else:
        later = timedelta(days=200_000)
        monkeypatch.setattr(stock, "now", lambda trial, now=stock.now: now(trial) + later)
    arms = {made["patient_id"]: made["arm"] for made in trial.allocations()}
    expected = set(ARMS) if blinding == "blinded" else {ARMS[0]}
    assert {arms[name] for name in ("P1", "P2") if warned(name)} == expected


def test_a_kit_that_expires_because_its_sites_time_zone_is_amended_gets_the_warning(api):
    west, east = "Pacific/Pago_Pago", "Pacific/Kiritimati"  # 25 hours apart
    sites = [{"id": "north", "time_zone": west}]
    trial = api.trial(arms=ARMS, blinding="blinded", kits=True, sites=sites)
    trial.stock_up(2, expires=str(datetime.now(ZoneInfo(west)).date()))
    ok(trial.enrol("P1", PATIENT), 201)
    assert "kit_warning" not in ok(trial.patient("P1"))
    change = {"sites": [{"id": "north", "time_zone": east}], **WHY}
    ok(trial.as_admin("POST", "/amendments", change), 201)
    assert "kit_warning" in ok(trial.patient("P1"))


def test_a_manual_allocation_of_a_recalled_kit_is_recorded_with_a_warning(trial):
    code, arm = trial.stock_up(1, batch="B7").popitem()
    ok(trial.supply("/kits/withdraw", {"batch": "B7", **WHY}))
    first = ok(by_hand(trial, arm, code), 201)
    assert code in first["kit_warning"]
    assert ok(by_hand(trial, arm, code)) == first
    for role, count in (("supplier", 1), ("site", 0), ("monitor", 0)):
        told = trial.everything("/notices", role)
        assert sum(each["type"] == "kits.withdrawn_given" for each in told) == count
    traced = ok(trial.supply("/kits/trace", {"batch": "B7"}))
    assert [kit["code"] for kit in traced["already_given"]] == [code]
    assert trial.verdict()["holds"]


@pytest.mark.parametrize("cause", ["recalled", "expired"])
def test_a_blinded_site_is_warned_of_a_kit_that_was_unusable_before_it_was_recorded(trial, cause):
    (bad,) = trial.stock_up(
        0, counts={ARMS[0]: 1}, expires="2001-01-01" if cause == "expired" else None
    )
    (good,) = trial.stock_up(0, counts={ARMS[1]: 1})
    if cause == "recalled":
        ok(trial.supply("/kits/withdraw", {"codes": [bad], **WHY}))
    for arm, code in zip(ARMS, (bad, good), strict=True):
        assert ("kit_warning" in ok(by_hand(trial, arm, code, code), 201)) == (code == bad)
        # The site is told the same of both, or it could tell their arms apart.
        assert ok(trial.patient(code))["kit_warning"] == unfit.not_to_give(code)


def test_a_manual_allocation_repeated_with_another_kit_is_refused(trial):
    given, other = (code for code, arm in trial.stock_up(2).items() if arm == ARMS[0])
    first = ok(by_hand(trial, ARMS[0], given), 201)
    assert "kit_warning" not in first
    assert given in refused(by_hand(trial, ARMS[0], other), 409, "patient-differs")["kit"]
    assert ok(by_hand(trial, ARMS[0], given.lower())) == ok(by_hand(trial, ARMS[0], None)) == first
