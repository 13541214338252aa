"""From a complete record to an allocation that REDCap holds."""

from datetime import UTC, datetime, timedelta

import pytest

from app.trials.kits import stock, unfit
from app.trials.lifecycle import recovery
from app.trials.patients import enrolment
from app.trials.redcap import stored_link, sync
from app.trials.trial import changing
from tests.support import designs
from tests.support.client import ok, refused
from tests.support.redcap import WRITE_BACK, Project, shared_stand_in

WHY = {"reason": "For the record"}


def allocated(linked):
    return {made["patient_id"]: made for made in linked.trial.allocations()}


def test_a_complete_record_is_randomized_at_its_site_once_and_written_back(linked):
    project = linked.project
    project.complete("1")
    project.complete("2", "south", stage=3)
    project.complete("3", baseline_complete=1)
    project.complete("4", "west")
    for _ in range(2):
        linked.sync()
    made = allocated(linked)
    assert {name: (m["site"], m["covariates"]) for name, m in made.items()} == {
        "1": ("north", {"age": 70.5, "stage": "II"}),
        "2": ("south", {"age": 70.5, "stage": "III"}),
    }
    for name, each in made.items():
        time = each["allocated_at"][:19].replace("T", " ")
        assert project.result(name) == (each["arm"], time, each["receipt"])
    assert sum("data" in form for form in project.requests) == 1
    status = linked.status()
    assert ([each["record"] for each in status["without_site"]], status["error"]) == (["4"], None)
    assert linked.trial.events("patient_allocated")[0]["actor"]["name"] == "REDCap link"
    assert linked.trial.verdict()["holds"]


@pytest.mark.parametrize(
    ("protocol", "fields", "expected"),
    [
        ({"blinding": "blinded"}, {}, {"rand_arm": "code"}),
        ({"blinding": "blinded", "kits": True}, {}, {"rand_arm": "kit"}),
        ({"kits": True}, {"kit": "rand_kit"}, {"rand_arm": "arm", "rand_kit": "kit"}),
        ({}, {"allocation": "rand_group"}, {"rand_group": "choice"}),
    ],
)
def test_what_is_written_follows_the_blinding(linking, protocol, fields, expected):
    linked = linking(settings={"write_back": WRITE_BACK | fields}, **protocol).link()
    if protocol.get("kits"):
        linked.trial.stock_up(3)
    linked.project.complete("1")
    linked.sync()
    (made,), (row,) = linked.trial.allocations(), linked.project.rows.values()
    made["choice"] = {"A": "8", "B": "7"}[made["arm"]]
    written = {n: v for n, v in row.items() if n in ("rand_arm", "rand_kit", "rand_group")}
    assert written == {field: made[name] for field, name in expected.items()}


def test_events_repeats_checkboxes_and_missing_codes_are_read(linking):
    first = ["baseline", "randomization"]
    events = {"start_arm_1": first, "m1_arm_1": ["outcome"], "m2_arm_1": ["outcome"]}
    events |= {"start_arm_2": first, "late_arm_2": ["outcome"]}
    project = Project(shared_stand_in(), events=events, repeating=["outcome"])
    aspirin = {"name": "aspirin", "type": "categorical", "levels": ["without", "with"]}
    settings = {
        "covariates": {"aspirin": {"field": "meds___a", "values": {"0": "without", "1": "with"}}},
        "responses": {
            "m1": {"field": "score", "events": ["m1_arm_1", "late_arm_2"]},
            "m2": {"field": "score", "events": ["m1_arm_1"], "instance": 2},
            "m3": {"field": "score", "events": ["m2_arm_1"]},
        },
        "missing_codes": ["99"],
    }
    protocol = {"covariates": [designs.AGE, aspirin], "response": designs.VISITS}
    linked = linking(project, settings, **protocol)
    unclear = refused(linked.put(responses={"m1": "score"}), 422)
    assert "m1_arm_1, m2_arm_1" in unclear["responses.m1.events"]
    project.complete("a", event="start_arm_1", meds___a=1)
    project.complete("b", event="start_arm_2")
    project.complete("c", event="start_arm_1", meds___unk=1)
    project.complete("d", event="start_arm_1", age=99)
    for record, event, instance, score in [
        ("a", "m1_arm_1", 2, 12),
        ("a", "m1_arm_1", 1, ".5"),
        ("a", "m2_arm_1", 1, -999),
        ("b", "late_arm_2", 1, 7),
    ]:
        project.save(record, None, event, "outcome", instance, score=score, outcome_complete=2)
    linked.link().sync()
    linked.sync()
    made = allocated(linked)
    assert {n: (m["covariates"]["aspirin"], m["responses"]) for n, m in made.items()} == {
        "a": ("with", [{"visit": "m1", "value": 0.5}, {"visit": "m2", "value": 12}]),
        "b": ("without", [{"visit": "m1", "value": 7}]),
    }
    assert project.result("b", "start_arm_2")[2] == made["b"]["receipt"]
    assert ["is missing" in each["message"] for each in linked.differences()] == [True, True]


def test_a_refusal_is_shown_and_ends_when_its_cause_does(linking):
    sites = [{"id": "north"}, {"id": "south", "capacity": 1}]
    linked = linking(eligibility=[designs.CONSENT], sites=sites).link()
    project, trial = linked.project, linked.trial
    for record, values in {"1": {"consent": 0}, "2": {"stage": 9}, "3": {}, "4": {}}.items():
        project.complete(record, **values)
    for record in "56":
        project.complete(record, "south")
    ok(trial.as_admin("POST", "/sites/north/pause", WHY))
    linked.sync()
    found = {each["record"]: each for each in linked.differences()}
    for record, words in {"1": "not eligible", "2": "'Not staged'", "3": "paused"}.items():
        assert words in found[record]["message"]
    assert "capacity" in linked.differences("south")[0]["message"]
    told = [each for each in trial.everything("/notices", "site") if each["type"] != "site.status"]
    assert [notice["data"]["count"] for notice in told] == [4]
    refused(linked.settle(found["4"], "accept"), 422)
    refused(linked.settle(found["4"], "dismiss", "south"), 404)
    ok(linked.settle(found["4"], "dismiss"))

    ok(trial.as_admin("POST", "/sites/north/resume", WHY))
    project.save("2", stage=1)
    linked.sync()
    assert sorted(allocated(linked)) == ["2", "5"]
    assert linked.kinds() == [("1", "refused"), ("3", "waiting")]
    ok(linked.settle(linked.differences(status="dismissed")[0], "reopen"))
    linked.sync()
    linked.confirm("3", "4")
    linked.sync()
    assert sorted(allocated(linked)) == ["2", "3", "4", "5"]


def test_a_like_id_waits_for_the_sites_word(linked):
    ok(linked.trial.enrol("007", {"age": 70.5, "stage": "II"}), 201)
    linked.project.complete("7")
    linked.sync()
    (doubt,) = linked.differences()
    assert (doubt["kind"], list(allocated(linked))) == ("likely_duplicate", ["007"])
    ok(linked.settle(doubt, "accept"))
    linked.sync()
    assert (linked.kinds(), list(allocated(linked))) == ([], ["007", "7"])


def test_a_write_back_is_believed_only_when_it_is_read_back(linked):
    project = linked.project
    project.faults.extend(["count 0", "false count"])
    project.complete("1")
    for unwritten in (1, 1, 0):
        linked.sync()
        assert linked.status()["sites"][0]["unwritten"] == unwritten
    assert project.result("1")[2] == allocated(linked)["1"]["receipt"]


def test_a_locked_record_holds_up_no_other(linked):
    project = linked.project
    project.locked.add("1")
    for record in "12":
        project.complete(record)
    for _ in range(3):
        linked.sync()
    assert (any(project.result("1")), all(project.result("2"))) == (False, True)
    assert linked.kinds() == [("1", "unwritten")]
    project.locked.clear()
    linked.sync()
    assert (all(project.result("1")), linked.kinds()) == (True, [])


@pytest.mark.parametrize("cause", ["recalled", "expired"])
@pytest.mark.parametrize("blinding", ["blinded", "open"])
def test_a_late_write_back_leaves_out_a_kit_that_must_not_be_given(
    linking, monkeypatch, blinding, cause
):
    fields, field = ({"kit": "rand_kit"}, "rand_kit") if blinding == "open" else ({}, "rand_arm")
    blocks = {"rule": {"coin": {"type": "blocks", "sizes": [2]}}, "acknowledge_predictable": True}
    settings = {"write_back": WRITE_BACK | fields}
    linked = linking(settings=settings, blinding=blinding, kits=True, **blocks).link()
    trial, project = linked.trial, linked.project
    for arm, expires in (("A", "2500-01-01"), ("B", "2999-01-01")):
        trial.stock_up(0, counts={arm: 3}, batch=arm, expires=expires)
    for pair, locked in (("12", set()), ("34", {"3", "4"})):
        project.locked = locked
        for record in pair:
            project.complete(record)
        linked.sync()
    if cause == "recalled":
        ok(trial.supply("/kits/withdraw", {"batch": "A", **WHY}))
    else:
        later = timedelta(days=200_000)
        monkeypatch.setattr(stock, "now", lambda trial, now=stock.now: now(trial) + later)
    project.locked.clear()

    made = allocated(linked)
    # A blinded site's records are treated alike, or it could sort them into arms.
    left_out = [name for name in "34" if blinding == "blinded" or made[name]["arm"] == "A"]
    for _ in range(2):
        linked.sync()
        for name, each in made.items():
            row = project.rows[name, "", "", ""]
            assert row[field] == ("" if name in left_out else each["kit"])
            assert project.result(name)[2] == each["receipt"]
        assert linked.kinds() == [(name, "unwritten") for name in left_out]
    for each in linked.differences():
        assert unfit.not_to_give(made[each["record"]]["kit"]) in each["message"]


def test_a_backlog_is_taken_in_parts_and_in_the_order_of_its_triggers(linked, monkeypatch):
    monkeypatch.setattr(sync, "MOST_IN_A_CYCLE", 2)
    linked.sync()
    for record in "123":
        linked.project.complete(record)
    linked.sync("3", "1", "2")
    assert list(allocated(linked)) == ["3", "1"]
    linked.sync("none")
    assert list(allocated(linked)) == ["3", "1", "2"]


def test_a_crash_after_the_enrolment_then_a_move_gives_no_second_allocation(linked, monkeypatch):
    enrol = enrolment.enrol

    def die(*arguments):
        raise KeyboardInterrupt

    def enrol_and_die(*arguments):
        enrol(*arguments)
        patch.setattr(stored_link, "conclude", die)

    linked.project.complete("1")
    with monkeypatch.context() as patch:
        patch.setattr(enrolment, "enrol", enrol_and_die)
        with pytest.raises(KeyboardInterrupt):
            linked.sync()
    linked.project.save("1", "south")
    linked.sync()
    (made,) = linked.trial.allocations()
    assert (linked.project.result("1")[2], linked.kinds()) == (made["receipt"], [("1", "moved")])


def test_a_link_that_is_removed_meanwhile_randomizes_nobody(linked):
    def remove(form):
        if "fields[0]" in form:
            ok(linked.trial.as_admin("POST", "/redcap/remove", WHY))

    linked.project.complete("1")
    linked.project.when_asked = remove
    linked.sync()
    assert allocated(linked) == {}


def test_after_a_restore_nothing_that_was_lost_is_randomized_again(store, linked):
    """The restored database has neither patient. Only the first had been written back."""
    project, trial = linked.project, linked.trial
    project.complete("1", rand_arm="A", rand_time="2026-01-01 10:00:00", rand_receipt="f" * 64)
    project.complete("2")
    with changing(store, trial.id) as found:
        recovery.mark_restored(found, datetime.now(UTC))
    linked.sync()
    assert (allocated(linked), linked.kinds()) == (
        {},
        [("1", "holds_allocation"), ("2", "refused")],
    )

    for record in "12":
        lost = {"patient_id": record, "covariates": {"age": 70.5, "stage": "II"}, "arm": "A", **WHY}
        ok(trial.at_site("POST", "/manual-allocations", lost), 201)
    ok(trial.as_admin("POST", "/recovery/complete", WHY))
    for kinds in (["already_enrolled"] * 2, ["write_back"], []):
        linked.sync()
        assert [each["kind"] for each in linked.differences()] == kinds
        for each in linked.differences():
            ok(linked.settle(each, "accept"))
    assert {n: project.result(n)[::2] for n in "12"} == {
        name: ("A", made["receipt"]) for name, made in allocated(linked).items()
    }
    assert trial.verdict()["holds"]


def test_a_late_write_back_looks_at_each_of_the_first_visits_kits(linking):
    supply = {"schedule": [{"visit": "Baseline", "day": 0, "kits": 2}]}
    linked = linking(blinding="blinded", kits=True, supply=supply).link()
    linked.trial.stock_up(2)
    linked.project.locked = {"1"}
    linked.project.complete("1")
    linked.sync()
    _, second = ok(linked.trial.patient("1"))["kits"]
    ok(linked.trial.at_site("POST", "/damaged-kits", {"kit": second, **WHY}))
    linked.project.locked.clear()
    linked.sync()
    assert linked.project.result("1")[0] == ""
    assert unfit.not_to_give(second) in linked.differences()[0]["message"]


def test_nothing_is_collected_of_a_patient_who_has_left_follow_up(linked):
    linked.project.complete("1")
    linked.sync()
    linked.project.save("1", age="71")
    linked.sync()
    differences = "/redcap/differences"
    assert ok(linked.trial.at_site("GET", differences))["items"]
    ok(linked.trial.act("1", "withdraw", scope="follow_up", **WHY))
    assert not ok(linked.trial.at_site("GET", differences))["items"]
    linked.project.save("1", score="12", outcome_complete=2)
    linked.sync()
    assert not ok(linked.trial.at_site("GET", differences))["items"]
    assert not ok(linked.trial.patient("1"))["responses"]
    ok(linked.trial.act("1", "reinstate", **WHY))
    linked.sync()
    assert ok(linked.trial.patient("1"))["responses"][0]["value"] == 12
