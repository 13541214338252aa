"""Optional arms, caps, bands and the adaptive settings, as the console asks for them."""

import pytest

from tests.support import designs
from tests.support.client import ok
from tests.support.pages import Visitor, fields_of, text
from tests.support.setups import go_on

WHY = {"reason": "For the record"}
SITES = [{"id": "north"}, {"id": "south", "unavailable_arms": ["D"]}]


@pytest.fixture(scope="module")
def admin(api, store):
    return Visitor.holding(api, store, ("admin",))


def test_a_platform_is_set_up_in_the_steps(api, admin):
    first = {"id": "by-steps", "title": "By steps", "arms[0].name": "New", "arms[2].name": "Other"}
    page = go_on(
        admin, admin.get("/new-trial/start", kind="adaptive"), first, optional_arms="Other"
    )
    age = {"name": "Age", "type": "continuous", "cuts": "65"}
    page = go_on(admin, page, {f"covariates[0].{name}": value for name, value in age.items()})
    assert fields_of(page)["rule.coin.type"] == "tracking"
    target = {"type": "thompson", "control_share": "0.4", "update_every": "20"}
    page = go_on(admin, page, {f"rule.target.{name}": value for name, value in target.items()})
    outcome = {"type": "continuous", "name": "Change", "better": "lower"}
    outcome |= {"transform.type": "yeo_johnson", "transform.lambda": "0.5"}
    page = go_on(admin, page, {f"response.{name}": value for name, value in outcome.items()})
    assert "Age has < 65 and >= 65" in text(page)
    cap = {"caps[0].covariate": "Age", "caps[0].level": "65+", "caps[0].most": "20"}
    page = go_on(admin, page, cap)
    assert "must be one of '< 65', '>= 65'" in text(page, 422)
    page = go_on(admin, page, {"caps[0].level": ">= 65"})
    go_on(admin, page, {"sites[0].name": "Leeds", "sites[0].unavailable_arms": "Other"})

    made = ok(api.call("GET", "/v1/trials/by-steps", api.admin))["protocol"]
    assert made["covariates"][1]["cut_side"] == "upper"
    assert made["rule"]["coin"] == {"type": "tracking", "strength": 2}
    settings = {"power": 0.5, "floor": 0.1, "control_share": 0.4, "update_every": 20}
    assert made["rule"]["target"] == {"type": "thompson", **settings}
    assert made["response"]["transform"] == {"type": "yeo_johnson", "lambda": 0.5}
    assert made["caps"] == [{"covariate": "Age", "level": ">= 65", "most": 20}]
    review = text(admin.get("/trials/by-steps/activate"))
    assert "Other (not available at Leeds)" in review
    assert "under 65, and 65 or over" in review


def test_a_drafts_lower_cut_stays_lower_when_its_factor_is_edited(api, admin):
    trial = api.draft()
    go_on(admin, admin.get(f"/trials/{trial.id}/setup/factors"), {"covariates[0].max": "99"})
    age = ok(trial.as_admin("GET", ""))["protocol"]["covariates"][0]
    assert (age["max"], age["cuts"], "cut_side" in age) == (99, [65], False)


def test_the_enrolment_form_asks_about_each_optional_arm_that_the_site_has(api, store):
    trial = api.trial(arms=list("ABCD"), optional_arms=["C", "D"], sites=SITES)
    nurse = Visitor.in_role(store, trial, "site", "south")
    page = nurse.enrol(trial, "P1", {"age": 70, "stage": "II"}, "south")
    assert "Can the patient be given C? Needs a yes or a no" in text(page, 422)
    assert "given D" not in text(page, 422)
    confirmation = go_on(nurse, page, {"available.C": "no"})
    assert "Can the patient be given C? no" in text(confirmation)
    back = nurse.get(f"/trials/{trial.id}/sites/south/enrol", **confirmation.url.params)
    assert fields_of(back)["available.C"] == "no"

    def amend(lacking):
        change = {"sites": [{"id": "south", "unavailable_arms": lacking}], **WHY}
        ok(trial.as_admin("POST", "/amendments", change), 201)

    amend([])
    assert "now asks whether a patient can be given D" in text(go_on(nurse, confirmation), 409)
    amend(["D"])
    for _ in range(2):
        assert "Arms ruled out C and D" in text(go_on(nurse, confirmation))
    assert len(trial.allocations()) == 1


def test_the_overview_shows_each_cap_and_a_nurse_is_told_when_one_is_full(api, store, admin):
    trial = api.trial(caps=[{"covariate": "stage", "level": "III", "most": 1}])
    assert "stage III 0 1 1" in text(admin.get(f"/trials/{trial.id}"))
    ok(trial.enrol("P1", {"age": 70, "stage": "III"}), 201)
    assert "stage III 1 1 Full" in text(admin.get(f"/trials/{trial.id}"))
    page = Visitor.in_role(store, trial, "site").enrol(trial, "P2", {"age": 50, "stage": "III"})
    assert "has reached its cap of 1" in text(page, 409)
    plain = api.trial(**designs.design())
    assert "Caps" not in text(admin.get(f"/trials/{plain.id}"))


def test_a_time_to_event_and_its_looks_are_set_up_in_the_steps(api, admin):
    first = {"id": "timed", "title": "Timed", "arms[0].name": "New"}
    page = go_on(admin, go_on(admin, admin.get("/new-trial/start", kind="open"), first), {})
    outcome = {"response.type": "time_to_event", "response.name": "death", "response.unit": "weeks"}
    page = go_on(admin, go_on(admin, page, {}), outcome | {"interim.spending": "pocock"})
    assert "Planned total: is required" in text(page, 422)
    page = go_on(admin, page, {"event_is": "lower", "interim.total": "90"})
    go_on(admin, go_on(admin, page, {}), {"sites[0].name": "Leeds"})
    made = ok(api.call("GET", "/v1/trials/timed", api.admin))["protocol"]
    assert (made["response"]["better"], made["response"]["unit"]) == ("higher", "weeks")
    assert made["interim"] == {"spending": "pocock", "alpha": 0.025, "total": 90}
    assert fields_of(admin.get("/trials/timed/setup/outcome"))["event_is"] == "lower"
