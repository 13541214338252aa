"""What changes in REDCap after a patient is randomized, and how the site settles it."""

import pytest

from tests.support import designs
from tests.support.client import ok, refused
from tests.support.redcap import Project, shared_stand_in

WHY = {"reason": "For the record"}


@pytest.fixture
def one(linked):
    """With the record 1 randomized and written back."""
    linked.project.complete("1")
    linked.sync()
    return linked


def settle_the_only(linked, kind, action="accept", site="north"):
    (difference,) = linked.differences(site)
    assert difference["kind"] == kind
    ok(linked.settle(difference, action, site))
    linked.sync()
    return difference


def test_a_changed_value_is_applied_only_when_the_site_accepts_what_it_saw(linking):
    linked = linking(eligibility=[designs.CONSENT]).link()
    project, trial = linked.project, linked.trial
    project.complete("1")
    linked.sync()
    project.save("1", age=71, stage="UNK", consent=0)
    linked.sync("1")
    stale = linked.differences()[0]
    project.save("1", age=17)
    linked.sync("1")
    refused(linked.settle(stale, "accept"), 404)
    found = {each["field"]: each for each in linked.differences()}
    age, stage = found["covariates.age"], found["covariates.stage"]
    assert (age["in_redcap"], age["in_equipoise"], [*stage["actions"]]) == (
        "17",
        "70.5",
        ["dismiss"],
    )
    assert ok(trial.patient("1"))["current_covariates"]["age"] == 70.5

    assert "outside_range" in refused(linked.settle(age, "accept"), 422)["covariates.age"]
    ok(linked.settle(age, "accept", outside_range=True))
    ok(linked.settle(found["eligibility.consent"], "accept"))
    for _ in range(2):
        ok(linked.settle(stage, "dismiss"))
    linked.sync()
    assert linked.kinds() == []
    assert ok(trial.patient("1"))["ineligible_for"] == ["covariates.age", "eligibility.consent"]
    actions = [e["data"]["action"] for e in trial.events("redcap_difference_settled")]
    assert actions == ["accept", "accept", "dismiss"]
    project.save("1", stage=3)
    linked.sync()
    assert linked.kinds() == [("1", "changed")]
    assert trial.verdict()["holds"]


def test_a_response_counts_once_its_form_is_complete_and_is_never_changed_unasked(one):
    def responses():
        return [each["value"] for each in ok(one.trial.patient("1"))["responses"]]

    for values, expected in [({"score": 3}, []), ({"outcome_complete": 2, "score": 30}, [30])]:
        one.project.save("1", **values)
        one.sync("1")
        assert (responses(), one.kinds()) == (expected, [])
    for score, before, after in [(31, [30], [31]), ("", [31], []), (32, [], [32])]:
        one.project.save("1", score=score)
        one.sync()
        assert responses() == before
        settle_the_only(one, "changed")
        assert (responses(), one.kinds()) == (after, [])
    assert one.trial.verdict()["holds"]


def test_responses_are_recorded_before_the_next_patient_is_randomized(one):
    one.project.complete("2")
    one.project.save("1", score=30, outcome_complete=2)
    one.sync("2", "1")
    kinds = [e["type"] for e in one.trial.events("patient_allocated", "response_recorded")]
    assert kinds == ["patient_allocated", "response_recorded", "patient_allocated"]


def test_a_renamed_record_is_known_by_its_receipt_and_a_copy_is_not_randomized(one):
    one.project.rename("1", "100")
    one.sync("100")
    settle_the_only(one, "renamed")
    assert (one.kinds(), ok(one.trial.patient("100"))["id_at_allocation"]) == ([], "1")
    one.project.save("copy", "north", **one.project.rows["100", "", "", ""])
    one.sync("copy")
    assert (one.kinds(), len(one.trial.allocations())) == ([("copy", "holds_allocation")], 1)


def test_a_record_that_is_renamed_before_its_write_back_is_not_randomized_again(linked):
    project = linked.project
    project.faults.append("count 0")
    project.complete("1")
    linked.sync()
    project.rename("1", "100")
    project.save("100", "south")
    for triggered in (["100"], ["100"], []):
        linked.sync(*triggered)
        assert (linked.kinds(), linked.kinds("south")) == ([("1", "missing")], [("100", "refused")])
    project.save("100", "north")
    ok(linked.trial.at_site("POST", "/patients/1/corrections", {"patient_id": "100", **WHY}), 201)
    linked.sync()
    (same,) = [each for each in linked.differences() if each["kind"] == "already_enrolled"]
    ok(linked.settle(same, "accept"))
    linked.sync()
    (made,) = linked.trial.allocations()
    assert (linked.kinds(), project.result("100")[2]) == ([], made["receipt"])


def test_a_record_that_moves_to_another_group_is_transferred_by_its_site(one):
    one.project.save("1", "south")
    one.sync("1")
    assert one.kinds("south") == []
    settle_the_only(one, "moved")
    (made,) = one.trial.allocations()
    assert (made["transferred_to"], one.kinds(), one.kinds("south")) == ("south", [], [])


def test_a_deleted_records_id_may_be_another_persons(one):
    one.project.rename("1", None)
    one.sync()
    assert one.kinds() == [("1", "missing")]
    one.project.complete("1", age=30, score=5, outcome_complete=2)
    one.sync("1")
    assert (one.kinds(), any(one.project.result("1"))) == ([("1", "write_back")], False)
    assert ok(one.trial.patient("1"))["responses"] == []


def test_fields_that_hold_something_else_are_overwritten_only_on_the_sites_word(one):
    written = one.project.result("1")
    one.project.save("1", rand_arm="typed")
    one.project.complete("2", rand_arm="B")
    one.sync()
    assert one.kinds() == [("1", "write_back"), ("2", "holds_allocation")]
    assert (one.project.result("1")[0], len(one.trial.allocations())) == ("typed", 1)
    one.project.save("2", rand_arm="")
    one.sync()
    assert settle_the_only(one, "write_back")["in_redcap"] == "allocation typed"
    assert (one.project.result("1"), len(one.trial.allocations())) == (written, 2)


def test_a_void_patient_is_cleared_from_redcap_and_never_randomized_again(one):
    _, time, receipt = one.project.result("1")
    ok(one.trial.act("1", "void", **WHY))
    one.project.save("1", age=20, score=5, outcome_complete=2)
    one.sync()
    assert "voided" in settle_the_only(one, "write_back")["message"]
    assert (one.project.result("1"), one.kinds()) == (("", time, receipt), [])
    one.project.rename("1", "2")
    one.sync()
    settle_the_only(one, "renamed")
    assert (len(one.trial.allocations()), one.kinds()) == (1, [])
    assert one.trial.verdict()["holds"]


def test_a_locked_trial_is_not_read_or_settled_and_can_be_unlinked(one):
    one.project.save("1", age=20)
    one.sync()
    for change in ("close", "lock"):
        ok(one.trial.as_admin("POST", f"/{change}", WHY))
    one.project.requests.clear()
    one.sync()
    assert one.project.requests == []
    refused(one.settle(one.differences()[0], "dismiss"), 409, "trial-locked")
    ok(one.trial.as_admin("POST", "/redcap/remove", WHY))
    assert one.trial.verdict()["holds"]


def test_a_field_rules_an_arm_out_and_a_later_no_is_raised(linking):
    settings = {"available_arms": {"C": "consent"}}  # The project's only yes/no field
    linked = linking(settings=settings, arms=list("ABC"), optional_arms=["C"]).link()
    for record, answer in {"1": 0, "2": 1, "3": ""}.items():
        linked.project.complete(record, consent=answer)
    linked.sync()
    made = {each["patient_id"]: each.get("unavailable_arms") for each in linked.trial.allocations()}
    assert (made, linked.kinds()) == ({"1": ["C"], "2": None}, [("3", "refused")])
    linked.project.save("2", consent=0)
    linked.sync()
    (later,) = (each for each in linked.differences() if each["record"] == "2")
    assert "was not ruled out" in later["message"]
    change = {"add_arms": ["D"], "optional_arms": ["C", "D"], **WHY}
    (warning,) = ok(linked.trial.as_admin("POST", "/amendments", change), 201)["warnings"]
    assert "no field for whether a patient can have D" in warning


def test_a_censored_time_follows_redcap_and_a_changed_event_waits_for_the_site(linking):
    fields = {"death": "score", "death_event": "died"}
    linked = linking(settings={"responses": fields}, response=designs.SURVIVAL)
    assert [*refused(linked.put(responses={"death": "score"}), 422)] == ["responses.death_event"]
    linked.link().project.complete("1")
    linked.sync()

    def after(**values):
        linked.project.save("1", **values)
        linked.sync("1")
        return [
            (each["value"], each["event"]) for each in ok(linked.trial.patient("1"))["responses"]
        ]

    assert (after(score=9, outcome_complete=2), linked.kinds()) == ([], [("1", "changed")])
    assert after(died=2) == [(9, False)]
    assert after(score=30, outcome_complete=0) == [(9, False)]
    assert (after(died=1, outcome_complete=2), linked.kinds()) == ([(30, True)], [])
    assert after(died=2) == [(30, True)]
    assert settle_the_only(linked, "changed")["in_redcap"] == "30, event: No"
    assert after() == [(30, False)]
    assert linked.trial.verdict()["holds"]


def test_follow_up_on_a_repeating_form_gives_its_first_event(linking):
    project = Project(shared_stand_in(), repeating=["outcome"])
    fields = {"death": "score", "death_event": "died"}
    linked = linking(project, {"responses": fields}, response=designs.SURVIVAL)
    apart = refused(linked.put(responses=fields | {"death_event": "consent"}), 422)
    assert "on the time's form" in apart["responses.death_event"]
    linked.link().project.complete("1")
    linked.sync()
    entered = [(10, 2, 2), (40, 1, 2), (20, 2, 2), (60, 1, 2), ("", "", 2), (30, 1, 0)]
    for instance, (day, died, status) in enumerate(entered, start=1):
        values = {"score": day, "died": died, "outcome_complete": status}
        project.save("1", instrument="outcome", instance=str(instance), **values)
    linked.sync()
    assert ok(linked.trial.patient("1"))["responses"] == [
        {"visit": None, "value": 40, "event": True}
    ]
