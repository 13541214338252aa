"""A record that had to wait is randomized only on its site's word, and an idle link slows down."""

from datetime import timedelta

import pytest
from sqlalchemy import select, update

from app.storage.tables import redcap_differences, redcap_links
from app.trials.redcap import schedule, sync
from tests.support.client import ok
from tests.support.redcap import WRITE_BACK, Linked

WHY = {"reason": "For the record"}


def allocated(linked):
    return [made["patient_id"] for made in linked.trial.allocations()]


def put_back(linked, column, **by):
    this = column.table.c.trial_id == linked.trial.id
    with linked.store.transaction() as db:
        db.execute(update(column.table).where(this).values({column: column - timedelta(**by)}))


def wait_out_a_pause(linked, where=""):
    ok(linked.trial.as_admin("POST", f"{where}/pause", WHY))
    linked.sync()
    ok(linked.trial.as_admin("POST", f"{where}/resume", WHY))
    linked.sync()


@pytest.mark.parametrize("where", ["", "/sites/north"])
def test_after_a_pause_the_site_confirms_or_dismisses_each_record(linked, where):
    for record in "12":
        linked.project.complete(record)
    wait_out_a_pause(linked, where)
    linked.project.complete("3")
    linked.sync("1", "3")
    assert allocated(linked) == ["3"]
    linked.confirm("1")
    ok(linked.settle(linked.differences()[0], "dismiss"))
    linked.sync()
    wait_out_a_pause(linked, where)
    assert (allocated(linked), linked.kinds()) == (["3", "1"], [])
    said = linked.trial.events("redcap_difference_settled")[0]["data"]
    assert (said["kind"], said["action"]) == ("waiting", "accept")
    assert said["in_redcap"] == "age 70,5, stage II"
    assert linked.trial.verdict()["holds"]


def test_a_record_that_waited_for_kits_takes_none_unasked(linking):
    linked = linking(settings={"write_back": WRITE_BACK | {"kit": "rand_kit"}}, kits=True).link()
    linked.project.complete("1")
    linked.sync()
    linked.trial.stock_up(3)
    linked.sync()
    assert (allocated(linked), linked.kinds()) == ([], [("1", "waiting")])


def test_a_confirmation_holds_only_for_those_values_that_site_and_that_time(linked):
    linked.project.complete("1")
    wait_out_a_pause(linked)
    for meanwhile in (
        lambda: linked.project.save("1", age=50),
        lambda: wait_out_a_pause(linked),
        lambda: put_back(linked, redcap_links.c.polled_at, days=1),
        lambda: linked.project.save("1", "south"),
    ):
        linked.confirm("1")
        meanwhile()
        linked.sync()
    assert (allocated(linked), linked.kinds("south")) == ([], [("1", "waiting")])


def test_a_waiting_record_still_waits_under_a_new_id(linked):
    linked.project.complete("1")
    wait_out_a_pause(linked)
    linked.project.rename("1", "100")
    linked.sync("100")
    assert (allocated(linked), linked.kinds()) == ([], [("100", "waiting")])


def test_a_record_that_is_put_right_needs_confirming_only_if_that_took_long(linked):
    linked.project.complete("old", age="UNK")
    linked.sync()
    put_back(linked, redcap_differences.c.raised_at, days=20)
    linked.project.save("old", age=5)  # Another mistake does not make it new.
    linked.project.complete("new", age="UNK")
    linked.sync()
    for record in ("old", "new"):
        linked.project.save(record, age=50)
    linked.sync()
    assert (allocated(linked), linked.kinds()) == (["new"], [("old", "waiting")])


def test_what_was_entered_during_a_long_outage_waits_and_a_short_one_holds_nothing(linked):
    linked.sync()
    for record, minutes in (("short", 30), ("long", 150)):
        linked.project.complete(record)
        linked.project.status = 503
        linked.sync(record)
        put_back(linked, redcap_links.c.polled_at, minutes=minutes)
        linked.project.status = 200
        linked.sync()
    linked.project.complete("next")
    linked.sync()
    assert (allocated(linked), linked.kinds()) == (["short", "next"], [("long", "waiting")])


def test_a_draft_that_is_activated_long_after_it_was_linked_asks_first(api, store, monkeypatch):
    linked = Linked(store, api.draft()).link()
    linked.project.complete("1")
    monkeypatch.setattr(schedule, "STALE_AFTER", timedelta(hours=-1))  # Less the poll's hour
    ok(linked.trial.as_admin("POST", "/activate"))
    linked.sync()
    assert (allocated(linked), linked.kinds()) == ([], [("1", "waiting")])
    ok(linked.trial.as_admin("POST", "/redcap/remove", WHY))


def test_records_from_before_the_link_can_be_left_to_the_sites(linking, monkeypatch):
    monkeypatch.setattr(sync, "MOST_IN_A_CYCLE", 1)
    linked = linking()
    for record in "123":
        linked.project.complete(record)
    linked.link(confirm_existing=True).sync()
    linked.confirm("1", "2")
    for _ in range(3):
        linked.sync()
    assert (allocated(linked), linked.kinds()) == (["1", "2"], [("3", "waiting")])


@pytest.mark.parametrize("how", ["removed", "project copied"])
def test_linking_again_randomizes_nothing_that_was_dismissed_or_may_be_old(linked, how):
    for record in ("dismissed", "waiting"):
        linked.project.complete(record)
    wait_out_a_pause(linked)
    ok(linked.settle(linked.differences()[0], "dismiss"))
    if how == "removed":
        ok(linked.trial.as_admin("POST", "/redcap/remove", WHY))
    else:
        linked = Linked(linked.store, linked.trial)
        for record in ("dismissed", "waiting"):
            linked.project.complete(record)
    linked.project.complete("meanwhile")
    warnings = ok(linked.put("/check"))["warnings"]
    linked.link().project.complete("new")
    linked.sync()
    assert allocated(linked) == ["new"]
    assert linked.kinds() == [(name, "waiting") for name in ("dismissed", "meanwhile", "waiting")]
    assert "linked before" in warnings[-1]
    linked.project.complete("next")
    linked.link(poll_seconds=600).sync()
    assert allocated(linked) == ["new", "next"]


def test_a_dismissal_outlasts_the_form_being_reopened_and_completed_again(linked):
    linked.project.complete("1")
    wait_out_a_pause(linked)
    ok(linked.settle(linked.differences()[0], "dismiss"))
    for status in (1, 2):
        linked.project.save("1", baseline_complete=status)
        linked.sync("1")
        linked.sync()
    assert (allocated(linked), linked.kinds()) == ([], [])
    assert len(linked.differences(status="dismissed")) == 1


def test_polls_grow_apart_while_nothing_happens(linking, monkeypatch):
    pauses = [schedule.idle_pause(60, timedelta(seconds=last)) for last in (1, 60, 120, 240, 300)]
    assert pauses == [60, 120, 240, 300, 300]
    assert schedule.idle_pause(3_600, timedelta(hours=1)) == 3_600

    monkeypatch.setattr(schedule, "idle_pause", lambda *_: 300)
    linked = linking().link(poll_seconds=60)

    def minutes_to_next(*triggered):
        linked.sync(*triggered)
        this = redcap_links.c.trial_id == linked.trial.id
        with linked.store.snapshot() as db:
            link = db.execute(select(redcap_links).where(this)).one()
        return round((link.poll_at - link.not_before).total_seconds() / 60)

    assert [minutes_to_next(), minutes_to_next(), minutes_to_next("1")] == [1, 5, 1]
    linked.project.complete("1")
    assert [minutes_to_next() for _ in range(3)] == [1, 1, 5]
