"""Recruitment against its target, and what needs attention."""

from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import select, update

from app.audit import chain
from app.storage.tables import deliveries, notices
from app.trials.kits import stock
from tests.support.client import ok, refused
from tests.support.pages import Visitor, fields_of, text

PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "For the test"}


def ago(days):
    return datetime.now(UTC) - timedelta(days)


def day(days_ago):
    return f"{ago(days_ago):%Y-%m-%d}"


def earlier(trial, site, days_ago):
    rows = [f"E{i},A,50,I,{ago(n):%Y-%m-%dT%H:%M:%SZ}" for i, n in enumerate(days_ago)]
    file = "\n".join(["patient_id,arm,age,stage,allocated_at", *rows])
    ok(trial.upload("allocations", file, site=site))


def read(trial, what, role="admin"):
    return ok(trial.call(role, "GET", f"/{what}"))


def plan(trial, **fields):
    return trial.as_admin("PUT", "/recruitment/plan", {**fields, **WHY})


@pytest.fixture
def set_clock(monkeypatch):
    return lambda moment: monkeypatch.setattr(stock, "now", lambda trial: moment)


def test_recruitment_by_day_and_site_against_the_plan(api):
    trial = api.trial(sites=[{"id": "north", "capacity": 30}, {"id": "south", "capacity": 20}])
    earlier(trial, "north", [99, 99, 60, 10, 10])
    earlier(trial, "south", [60, 40])
    ok(trial.act("E4", "void", **WHY))
    ok(trial.act("E0", "withdraw", **WHY))
    ok(trial.at_site("POST", "/patients/E3/transfer", {"site": "south", **WHY}))
    found = read(trial, "recruitment", "monitor")
    assert [tuple(each.values()) for each in found["days"]] == [
        (day(99), 2, 2),
        (day(60), 2, 4),
        (day(40), 1, 5),
        (day(10), 1, 6),
    ]
    names = "site", "enrolled", "withdrawn", "voided", "last_30_days"
    assert [[site[name] for name in names] for site in found["sites"]] == [
        ["north", 4, 1, 1, 1],
        ["south", 2, 0, 0, 0],
    ]
    assert (found["enrolled"], found["target_patients"], found["planned_by_today"]) == (6, 50, None)
    # Four came in the last 90 days, so the other 44 take 990.
    assert found["target_expected_on"] == day(-990)

    for _ in range(2):
        ok(plan(trial, patients=40, last_day=day(-100)))
    found = read(trial, "recruitment")
    # Today ends the 100th of 200 days.
    assert (found["began_on"], found["target_patients"], found["planned_by_today"]) == (
        day(99),
        40,
        20,
    )
    (event,) = trial.events("recruitment_planned")
    assert event["data"] == {"recruitment_plan": found["plan"]}
    assert trial.verdict()["holds"]


def test_a_target_refuses_no_patient_and_a_new_trial_has_no_forecast(api):
    trial = api.trial()
    assert read(trial, "recruitment")["target_patients"] is None
    ok(plan(trial, patients=2))
    ok(trial.enrol("P0", PATIENT), 201)
    assert read(trial, "recruitment")["target_expected_on"] is None
    for name in ("P1", "P2"):
        ok(trial.enrol(name, PATIENT), 201)
    assert read(trial, "recruitment")["enrolled"] == 3


def test_a_plan_that_makes_no_sense_is_refused(api):
    trial = api.trial()
    for fields, name in [
        ({"patients": 0}, "patients"),
        ({"last_day": day(-9)}, "patients"),
        ({"patients": 9, "last_day": day(9)}, "first_day"),
        ({"patients": 9, "first_day": day(-9), "last_day": day(-8)}, "last_day"),
        ({"patients": 9, "last_day": "9999-12-31"}, "last_day"),
        ({"first_day": "2030-02-30"}, "first_day"),
        ({"silent_days": 0}, "silent_days"),
    ]:
        assert list(refused(plan(trial, **fields), 422)) == [name]
    ok(trial.as_admin("POST", "/close"))
    ok(trial.as_admin("POST", "/lock"))
    refused(plan(trial, patients=5), 409, "trial-locked")
    assert trial.events("recruitment_planned") == []


def test_a_site_is_silent_only_if_it_could_have_enrolled_throughout(api, store, set_clock):
    names = "north", "busy", "paused", "resumed"
    trial = api.trial(sites=[*({"id": name} for name in names), {"id": "full", "capacity": 1}])
    for site in ("north", "full"):
        ok(trial.enrol("P1", PATIENT, site), 201)
    for site in ("paused", "resumed"):
        ok(trial.as_admin("POST", f"/sites/{site}/pause", WHY))
    assert read(trial, "attention")["silent_sites"] == []
    with store.snapshot() as db:
        set_clock(chain.last(db, trial.id).event.stamp.time + timedelta(30, microseconds=1))
    ok(trial.enrol("P1", PATIENT, "busy"), 201)
    ok(trial.as_admin("POST", "/sites/resumed/resume", WHY))
    ok(trial.as_admin("POST", "/amendments", {"add_sites": [{"id": "new"}], **WHY}), 201)
    assert read(trial, "attention")["silent_sites"] == ["north"]
    ok(plan(trial, silent_days=31))
    assert read(trial, "attention")["silent_sites"] == []
    ok(plan(trial, silent_days=29))
    assert read(trial, "attention")["silent_sites"] == ["north", "busy", "resumed", "new"]
    ok(plan(trial))
    for change in ("pause", "resume"):
        ok(trial.as_admin("POST", f"/{change}"))
        assert read(trial, "attention")["silent_sites"] == []


def test_what_needs_attention_by_role_and_on_the_first_page(api, store, set_clock):
    sites = [{"id": "north", "name": "Leeds"}, {"id": "south"}, {"id": "west"}]
    trial = api.trial(blinding="blinded", kits=True, sites=sites)
    trial.stock_up(9)
    trial.stock_up(2, "south", expires=day(-40))
    ok(trial.as_admin("POST", "/webhooks", {"url": "http://127.0.0.1:9/"}), 201)
    for name in ("P1", "P2"):
        ok(trial.enrol(name, PATIENT), 201)
    ok(trial.act("P1", "unblind", **WHY))
    ok(trial.act("P2", "void", **WHY))
    with store.transaction() as db:
        voids = select(notices.c.number).filter_by(trial_id=trial.id, type="patient.voided")
        theirs = deliveries.c.notice.in_(voids) & (deliveries.c.destination != "email")
        db.execute(update(deliveries).where(theirs).values(error="No answer", status="failed"))

    found = read(trial, "attention")
    for name in ("unblindings", "voids"):
        assert [(each["site"], each["by"]) for each in found[name]] == [("north", "site north")]
    assert (found["out_of_stock"], found["low_stock"]) == (["west"], ["south"])
    assert (found["failed_notices"], found["kits_expire_on"]) == (1, day(-40))
    assert read(trial, "attention", "monitor") == found | dict.fromkeys(
        ["low_stock", "failed_notices"]
    )

    admin, home = Visitor.in_role(store, trial, "admin"), f"/trials/{trial.id}"
    page = text(admin.get(home))
    for words in (
        "1 emergency unblinding in the last 30 days Leeds,",
        "1 patient voided in the last 30 days Leeds,",
        "1 site has too few kits to enrol west.",
        "1 site has few kits left south.",
        "1 notice could not be delivered",
        "Some kits expire on",
    ):
        assert words in page
    assert "Patient P2 was voided" in text(admin.get("/notices", trial=trial.id))
    assert text(admin.get("/deliveries", trial=trial.id)).count("No answer") == 1
    low = text(admin.get(home, show="low_stock")).partition("Last patient")[2]
    assert ("south" in low, "west" in low) == (True, False)
    assert "few kits left" not in text(Visitor.in_role(store, trial, "monitor").get(home))
    for role in ("site", "pharmacist", "supplier"):
        page = text(Visitor.in_role(store, trial, role).get(home, show="low_stock"))
        assert not any(w in page for w in ("attention", "Low on", "Seed hash", "Last patient"))
    assert "Seed hash" in text(admin.get(home))

    set_clock(ago(-41))
    found = read(trial, "attention")
    assert (found["unblindings"], found["voids"], found["kits_expire_on"]) == ([], [], None)
    assert found["out_of_stock"] == ["south", "west"]
    assert "3 sites have enrolled nobody for 30 days" in text(admin.get(home))


def test_the_target_is_set_and_the_sites_are_paged_in_the_console(api, store):
    trial = api.trial(sites=[{"id": f"s{i:02}", "name": f"=Ward {i}"} for i in range(30)])
    earlier(trial, "s28", [99, 50, 5])
    admin, home = Visitor.in_role(store, trial, "admin"), f"/trials/{trial.id}"
    bad = admin.submit(f"{home}/target", patients="many", last_day=day(-100), **WHY)
    assert "Patients in all: must be a whole number" in text(bad, 422)
    page = text(admin.submit(f"{home}/target", fields_of(bad), patients="1,000"))
    assert "Enrolled 3 0% of 1,000 Against the plan 497 behind 500 planned by today" in page
    assert fields_of(admin.get(f"{home}/target"))["last_day"] == day(-100)
    monitor = Visitor.in_role(store, trial, "monitor")
    assert f"target set: 1,000 patients by {day(-100)}" in text(monitor.get(f"{home}/trail"))

    def listed(**query):
        words = text(admin.get(home, **query)).split()
        return [int(word[1:]) for word in words if word[0] == "s" and word[1:].isdigit()]

    assert listed() == listed(start=99) == list(range(25))
    assert listed(start=25) == list(range(25, 30))
    assert listed(q="WARD 2") == [2, *range(20, 30)]
    assert listed(order="most")[0] == listed(order="quiet", start=25)[-1] == 28
    assert f"s28,'=Ward 28,active,,3,0,0,1,{day(5)}T" in admin.get(f"{home}/recruitment.csv").text


def test_a_shipment_on_its_way_is_no_alarm_and_the_site_is_led_to_it(api, store):
    trial = api.trial(kits=True, blinding="blinded")
    ok(trial.supply("/kits/generate", {"per_arm": 4}), 201)
    codes = ok(trial.supply("/shipments", {"site": "north", "per_arm": 3}), 201)["codes"]
    found = read(trial, "attention")
    assert (found["out_of_stock"], found["awaiting_kits"]) == (["north", "south"], ["north"])

    monitor, nurse = (Visitor.in_role(store, trial, role) for role in ("monitor", "site"))
    overview = text(monitor.get(f"/trials/{trial.id}"))
    assert "1 site has kits on their way north." in overview
    assert "1 site has too few kits to enrol south." in overview
    assert "Needs attention: out of kits, kits on their way" in text(monitor.get("/"))
    assert "Needs attention" not in text(nurse.get("/"))
    assert "confirm it first" in text(nurse.get(f"/trials/{trial.id}/sites/north/enrol"))
    listed = " ".join(f"{code} is missing" for code in sorted(codes))  # Each has a box to tick.
    assert listed in text(nurse.get(f"/trials/{trial.id}/sites/north/stock"))
