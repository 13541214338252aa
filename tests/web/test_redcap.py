"""From a dictionary to a settled difference, by the console alone."""

import uuid

import pytest

from app.web.page import COOKIE
from tests.support import designs
from tests.support.client import Trial, ok
from tests.support.pages import Visitor, fields_of, text
from tests.support.redcap import DICTIONARY, WRITE_BACK, Linked, Project, shared_stand_in

WHY = {"reason": "Checked against the source"}
WRITING = {f"write_back.{part}": name for part, name in WRITE_BACK.items()}
EVENTS = {
    "start_arm_1": ["baseline", "randomization"],
    "start_arm_2": ["baseline", "randomization"],
}
EVENTS |= {f"m{month}_arm_1": ["outcome"] for month in (1, 2, 3)}


def test_a_dictionary_becomes_a_draft_and_mistakes_keep_the_picks(api, store):
    admin, name = Visitor.holding(api, store, ("admin",)), uuid.uuid4().hex
    wrong = admin.submit("/new-trial/redcap", files={"file": ("data.csv", b"record_id\n1\n")})
    assert "not a REDCap data dictionary" in text(wrong, 422)
    form = fields_of(admin.submit("/new-trial/redcap", files={"file": ("d.csv", DICTIONARY)}))
    form |= {"id": name, "arms": "A\r\nB\r\n", "sites": "north", "use.stage": "covariate"}
    form |= {"use.consent": "inclusion", "use.score": "response", "response.better": "lower"}
    twice = admin.submit("/new-trial/redcap", form | {"use.died": "response"})
    assert "only one field can be the response" in text(twice, 422)
    made = admin.submit("/new-trial/redcap", fields_of(twice) | {"use.died": ""})
    assert made.url.path == f"/trials/{name}/edit"
    protocol = ok(api.call("GET", f"/v1/trials/{name}", api.admin))["protocol"]
    picked = protocol["covariates"][0], protocol["response"], protocol["eligibility"][0]
    assert [each.get("name") or each["id"] for each in picked] == ["stage", "score", "consent"]


def test_the_event_is_asked_for_and_what_is_not_used_is_named(api, store):
    admin, name = Visitor.holding(api, store, ("admin",)), uuid.uuid4().hex
    content = DICTIONARY + 'vital,outcome,,radio,Status,"1, Dead | 2, Alive",,,,,\n'
    picks = admin.submit("/new-trial/redcap", files={"file": ("d.csv", content)})
    assert "Field Note" in text(picks)
    assert "surname is text that is tagged" in text(picks)
    form = fields_of(picks) | {"id": name, "arms": "A\nB", "sites": "north"}
    form |= {"use.vital": "response", "response.better": "higher"}
    assert "which of the two counts as yes" in text(admin.submit("/new-trial/redcap", form), 422)
    admin.submit("/new-trial/redcap", form | {"event.vital": "Alive"})
    protocol = ok(api.call("GET", f"/v1/trials/{name}", api.admin))["protocol"]
    assert protocol["response"]["levels"] == ["Dead", "Alive"]


def test_groups_are_typed_if_redcap_will_not_list_them_and_old_records_are_confirmed(api, store):
    linked = Linked(store, trial := api.trial())
    for record in "123":
        linked.project.complete(record)
    admin, path = Visitor.in_role(store, trial, "admin"), f"/trials/{trial.id}/redcap/settings"
    linked.unpace()
    page = admin.submit(path, url=linked.project.url, token=linked.project.token)
    assert "REDCap refused to list the project's access groups" in text(page)
    for step in (
        {"form": "baseline", "groups_of.south": "st_james, annex", **WRITING},
        {"do": "save", "confirm_existing": "on"},
    ):
        page = admin.submit(path, fields_of(page) | step)
    groups = {"north": "north", "st_james": "south", "annex": "south"}
    assert linked.status()["settings"]["groups"] == groups
    linked.sync()
    site, here = Visitor.in_role(store, trial, "site"), f"/trials/{trial.id}/sites/north/redcap"
    assert "Confirm several records that waited" in text(site.get(here))
    ticked = {f"confirm.{each['id']}": "on" for each in linked.differences()[:2]}
    assert "Saved" in text(site.submit(here, ticked | WHY))
    linked.sync()
    assert [all(linked.project.result(record)) for record in "123"] == [True, True, False]
    ok(trial.as_admin("POST", "/redcap/remove", WHY))


def test_a_link_is_saved_only_as_it_was_checked_and_its_token_is_on_no_page(api, store):
    aspirin = {"name": "aspirin", "type": "categorical", "levels": ["without", "with"]}
    trial = api.trial(covariates=[designs.AGE, designs.STAGE, aspirin], response=designs.VISITS)
    project = Project(shared_stand_in(), events=EVENTS, repeating=["outcome"])
    project.complete("1", event="start_arm_2", meds___a=1)
    linked, admin = Linked(store, trial, project), Visitor.in_role(store, trial, "admin")
    base, pages = f"/trials/{trial.id}/redcap", []

    def send(changes, status=200):
        linked.unpace()
        pages.append(
            admin.submit(f"{base}/settings", (fields_of(pages[-1]) if pages else {}) | changes)
        )
        return text(pages[-1], status)

    assert "REDCap refused the token" in send({"url": project.url, "token": "0" * 32}, 422)
    assert "Link to Synthetic <project>" in send({"token": project.token})
    choices = {"form": "baseline", "covariates.aspirin": "meds___a", **WRITING}
    seen = send(choices, 422)
    assert "which choice of 'meds___a' is 'without'" in seen
    assert "m1: must name one event" in seen
    choices = {f"covariates.aspirin.values.meds___a.{i}": aspirin["levels"][i] for i in (0, 1)}
    choices |= {"responses.m1.events.1": "m1_arm_1", "responses.m2": "", "responses.m3": ""}
    project.status = 503  # What was chosen outlasts an outage.
    assert "REDCap answered 503" in send(choices, 422)
    project.status, choices = 200, {"token": ""}
    assert "1 record will be randomized as soon as you save" in send(choices)
    assert "What the link would do" in send({"do": "save", "poll_seconds": "3600"})
    assert linked.status() is None
    send({"url": Project(shared_stand_in()).url}, 400)
    pages.pop()
    assert "/v1/redcap-triggers/" in send({"do": "save", **WHY})
    settings = linked.status()["settings"]

    # Opened again and saved untouched, it is the same link.
    pages.append(admin.get(f"{base}/settings"))
    send({"token": ""})
    assert "API token: is required again" in send({"token": "", "missing_codes": "99"}, 422)
    for step in ({"missing_codes": ""}, {"do": "save"}):
        send({"token": "", **step})
    assert (linked.status()["settings"], trial.events("redcap_link_changed")) == (settings, [])
    assert not any(project.token in page.text for page in pages)

    assert "will be read in a moment" in text(admin.submit(base, do="poll"))
    linked.sync()
    assert trial.allocations()[0]["covariates"]["aspirin"] == "with"
    project.save("1", event="start_arm_2", age=17)
    linked.sync()
    site, here = Visitor.in_role(store, trial, "site"), f"/trials/{trial.id}/sites/north/redcap"
    assert "Value differs age" in text(site.get(here))
    one = f"{here}/{linked.differences()[0]['id']}"
    assert "The value is true" in text(site.submit(one, WHY, action="accept"), 422)
    settled = site.submit(one, WHY, action="accept", outside_range="on")
    assert "Nothing needs your attention" in text(settled)
    assert "Link a project" in text(admin.submit(f"{base}/remove", WHY))
    trail = text(Visitor.in_role(store, trial, "monitor").get(f"/trials/{trial.id}/trail"))
    assert "REDCap difference settled: record 1, age (accept)" in trail
    assert "REDCap" not in site.get(f"/trials/{trial.id}").text


def test_patients_from_before_the_link_are_matched_together(api, store):
    linked = Linked(store, trial := api.trial())
    for record in "123":
        ok(trial.enrol(record, {"age": 70.5, "stage": "II"}), 201)
        linked.project.complete(record)
    linked.link().sync()
    site, here = Visitor.in_role(store, trial, "site"), f"/trials/{trial.id}/sites/north/redcap"
    assert "Tick each record" in text(site.submit(here, WHY), 422)
    ticked = {f"same.{each['id']}": "on" for each in linked.differences()[:2]}
    assert "Saved" in text(site.submit(here, ticked | WHY))
    linked.sync()
    assert [all(linked.project.result(record)) for record in "123"] == [True, True, False]
    ok(trial.as_admin("POST", "/redcap/remove", WHY))


@pytest.mark.long
def test_the_whole_journey_by_keyboard_and_on_a_phone(api, store, window, tmp_path):
    def signed_in(visitor):
        opened = window(api.address)
        opened.context.add_cookies([{"name": COOKIE, "value": visitor.secret, "url": api.address}])
        return opened

    def tab_to(opened, words):
        """The next control whose label or text starts so."""
        name = "(e => (e.labels?.[0] ?? e).textContent.trim())(document.activeElement)"
        for _ in range(150):
            opened.page.keyboard.press("Tab")
            if opened.page.evaluate(
                f"document.activeElement !== document.body && {name}.startsWith({words!r})"
            ):
                return
        pytest.fail(f"Tab does not reach {words}")

    def enter(opened, entries, button):
        for words, typed in entries.items():
            tab_to(opened, words)
            opened.page.keyboard.type(typed)
        tab_to(opened, button)
        with opened.page.expect_navigation():
            opened.page.keyboard.press("Enter")

    admin, name = signed_in(Visitor.holding(api, store, ("admin",))), uuid.uuid4().hex[:8]
    (tmp_path / "dictionary.csv").write_text(DICTIONARY)
    admin.page.goto("/new-trial/redcap")
    admin.page.get_by_label("Data dictionary").set_input_files(tmp_path / "dictionary.csv")
    enter(admin, {}, "Show its fields")
    admin.inspect("redcap picks")
    picks = {"age": "Cov", "stage": "Cov", "outcome": " ", "score": "Res", "Better is": "Low"}
    enter(admin, {"Id": name, "Arms": "A\nB", "Sites": "north\nsouth", **picks}, "Create the draft")
    trial = Trial(api, ok(api.call("GET", f"/v1/trials/{name}", api.admin))["protocol"])
    ok(trial.as_admin("POST", "/activate"))

    events = {event: EVENTS[event] for event in list(EVENTS)[:3]}
    linked = Linked(store, trial, Project(shared_stand_in(), events=events))
    for record, values in {"1": {}, "2": {"age": "UNK"}, "3": {"group": "west"}}.items():
        linked.project.complete(record, event="start_arm_1", **values)
    for record in ("P8", "P9"):
        ok(trial.enrol(record, {"age": 70.5, "stage": "II"}), 201)
        linked.project.complete(record, event="start_arm_1")
    linked.unpace()
    admin.page.goto(f"/trials/{name}/redcap")
    admin.inspect("redcap unlinked")
    enter(admin, {}, "Link a project")
    admin.inspect("redcap connect")
    enter(admin, {"API address": linked.project.url, "API token": linked.project.token}, "Continue")
    writing = {"Arm": "rand_arm", "Time": "rand_time", "Receipt": "rand_receipt"}
    enter(admin, {"Form": "baseline", **writing}, "Check the settings")
    admin.inspect("redcap checked")
    enter(admin, {"Reason": "Sites use REDCap"}, "Save the link")
    linked.sync()
    linked.project.save("1", event="start_arm_1", age=71)
    linked.sync()
    admin.page.reload()
    admin.inspect("redcap linked")

    site = signed_in(Visitor.in_role(store, trial, "site"))
    site.page.goto(f"/trials/{name}")
    enter(site, {}, "REDCap")
    site.inspect("redcap differences")
    enter(site, {}, "Settle record 1")
    site.inspect("redcap settle")
    enter(site, {"REDCap is right": " ", "Reason": "Checked"}, "Settle")
    assert ok(trial.patient("1"))["current_covariates"]["age"] == 71
    ok(trial.as_admin("POST", "/redcap/remove", WHY))
