"""The console proposes a file's mapping, previews it and remembers it. The files are synthetic."""

import html
import re

import pytest

from app.formats.tables.limits import LARGEST_FILE
from app.web.page import COOKIE
from tests.support import designs, jobs
from tests.support.client import ok
from tests.support.pages import Visitor, fields_of, text

ARMS = ["verumab", "shamol"]
EXPORT = """\
record_id,centre,week,treat,age_years,stage,pain
1,north,0,0,50,1,30
1,north,1,0,50,1,28
2,north,0,1,61,2,-999
2,north,2,1,61,2,22
1,south,0,1,70,1,9
"""
PATIENTS = "patient_id,arm,age,stage\n1,{},50,I\n2,{},61,II\n"
VISITS = {**designs.VISITS, "visits": ["week 1", "week 2"]}


def upload(visitor, path, content=EXPORT, field="file"):
    return visitor.submit(path, files={field: ("export.csv", content)})


def choose(visitor, reply, choices=None, **fields):
    """Send the page's form again. `choices` are by a code's column and its label."""
    for (column, label), choice in (choices or {}).items():
        group = reply.text.partition(f"What the values of {column} mean")[2]
        name = re.search(rf'>“{label}”</label>.*?name="(code\.\w+)"', group, re.S)[1]
        fields[name] = choice
    return visitor.submit(reply.url.path, fields_of(reply) | fields)


def page_of(trial, what, site="north"):
    return f"/trials/{trial.id}/sites/{site}/import-{what}"


CODES = {("treat", "0"): "is verumab", ("treat", "1"): "is shamol"}
CODES |= {("stage", "1"): "is I", ("stage", "2"): "is II"}


def test_a_mapping_is_proposed_previewed_and_remembered(api, store):
    trial = api.trial(arms=ARMS, response=VISITS)
    site = Visitor.in_role(store, trial, "site")
    first = upload(site, page_of(trial, "allocations"))
    proposed = {name: value for name, value in fields_of(first).items() if "columns." in name}
    expected = ["record_id", "treat", "age_years", "stage", "", "centre", ""]
    assert list(proposed.values()) == expected
    # Which arm a bare code is cannot be guessed, and is one mistake however many rows hold it.
    assert "rows 2, 3, column treat: must be one of" in text(first, 422)
    preview = choose(site, first, CODES)
    assert "2 new, not saved yet" in text(preview)
    assert "Left out 1 row in which centre is 'south'" in text(preview)
    swapped = choose(site, preview, {("treat", "0"): "is shamol"})
    assert "not saved yet" in text(swapped)
    assert "not saved yet" in text(choose(site, preview, again=""))
    mistyped = choose(site, preview, time_zone="Leeds")
    assert "must be an IANA time zone" in text(mistyped, 422)
    assert fields_of(mistyped)["carried"] == fields_of(preview)["carried"]
    assert trial.allocations() == []
    assert "2 new, now saved" in text(choose(site, preview))
    assert [each["arm"] for each in trial.allocations()] == ARMS

    reply = upload(site, page_of(trial, "responses"))
    assert "Column for score: is required" in text(reply, 422)
    preview = choose(
        site, reply, {("week", "0"): "skip"}, **{"columns.value": "pain"}, missing="-9"
    )
    assert "2 new, now saved" in text(choose(site, preview))
    assert trial.allocations()[1]["responses"] == [{"visit": "week 2", "value": 22}]

    colleague = Visitor.in_role(store, trial, "site")
    later = EXPORT + "3,north,0,1,44,2,30\n1,north,2,0,50,1,25\n2,north,1,1,61,2,-9\n"
    for what in ("allocations", "responses"):
        preview = upload(colleague, page_of(trial, what), later)
        assert "1 new, now saved" in text(choose(colleague, preview))
    south = Visitor.in_role(store, trial, "site", "south")
    assert upload(south, page_of(trial, "allocations", "south")).status_code == 422


def test_a_wide_file_is_recognized(api, store):
    trial = api.trial(response=VISITS)
    ok(trial.upload("allocations", PATIENTS.format("A", "B")))
    content = '"",score_pre,Score (week 1),Score (week 2)\n1,9,8,7\n2,6,,5\n'
    preview = upload(Visitor.in_role(store, trial, "site"), page_of(trial, "responses"), content)
    assert "3 new, not saved yet" in text(preview)
    fields = fields_of(preview)
    assert (fields["shape"], fields["columns.patient_id"]) == ("wide", "#1")


def test_a_blinded_site_sees_the_same_whatever_the_arms(api, store):
    seen = []
    for arms in (ARMS, ARMS[::-1]):
        trial = api.trial(arms=ARMS, response=VISITS, blinding="blinded")
        pharmacist, site = (Visitor.in_role(store, trial, role) for role in ("pharmacist", "site"))
        codes = CODES | {("treat", "0"): f"is {arms[0]}", ("treat", "1"): f"is {arms[1]}"}
        preview = choose(pharmacist, upload(pharmacist, page_of(trial, "allocations")), codes)
        assert "now saved" in text(choose(pharmacist, preview))
        assert upload(site, page_of(trial, "allocations")).status_code == 403
        content = "id,visit,given,group,score\n1,week 1,{},1,3\n2,week 1,{},0,4\n".format(*arms)
        replies = [upload(site, page_of(trial, "responses"), content)]
        for field in ("columns.visit", "columns.value", "only"):
            replies += [choose(site, replies[0], again="", **{field: h}) for h in ("given", "#3")]
        seen.append([text(reply, reply.status_code) for reply in replies])
        assert not re.search("verumab|shamol|given|group|treat", " ".join(seen[-1]))
    assert seen[0] == seen[1]
    assert "Columns that may show the arms were not used." in seen[0][0]


def test_a_pilot_that_needs_a_guess_is_shown_first_and_each_role_has_its_own(api, store):
    trial = api.draft(response=VISITS)
    statistician, admin = (Visitor.in_role(store, trial, r) for r in ("statistician", "admin"))
    path = f"/trials/{trial.id}/design"
    first = upload(statistician, path, field="pilot")
    assert (first.status_code, fields_of(first)["shape"]) == (422, "long")
    stages = {key: choice for key, choice in CODES.items() if "stage" in key}
    preview = choose(statistician, first, stages, **{"columns.score": "pain"})
    assert "Patient age stage score (response) 1 50 I none 2 61 II 22 3 70 I none" in text(preview)
    assert "queued" in text(choose(statistician, preview, replicates="100")).lower()
    assert "3 patients" in text(upload(statistician, path, field="pilot"))
    assert fields_of(upload(admin, path, field="pilot"))["columns.score"] == ""
    jobs.cancel_all(store)


def test_a_files_text_stays_text_and_its_size_is_limited(api, store):
    trial = api.trial()
    site, markup = Visitor.in_role(store, trial, "site"), "<img src=x onerror=alert(1)>"
    content = f"patient_id,arm,age,stage {markup}\n1,{markup},50,{markup}\n"
    reply = upload(site, page_of(trial, "allocations"), content)
    assert markup not in reply.text
    assert markup in html.unescape(reply.text)
    assert upload(site, page_of(trial, "responses"), bytes(LARGEST_FILE + 1)).status_code == 413


@pytest.mark.long
@pytest.mark.parametrize("has_scripts", [True, False])
def test_a_file_is_mapped_by_keyboard_on_accessible_pages(
    api, store, window, tmp_path, has_scripts
):
    def opened_by(role, path, label):
        opened = window(api.address, java_script_enabled=has_scripts)
        secret = Visitor.in_role(store, trial, role).secret
        opened.context.add_cookies([{"name": COOKIE, "value": secret, "url": api.address}])
        opened.page.goto(path)
        opened.page.get_by_label(label).set_input_files(tmp_path / "export.csv")
        return opened

    def tab_to(opened, target):
        for _ in range(60):
            if target.and_(opened.page.locator(":focus")).count():
                return
            opened.page.keyboard.press("Tab")
        pytest.fail(f"the keyboard does not reach {target}")

    def pick(opened, column, label, typed):
        group = opened.page.get_by_role("group", name=f"What the values of {column} mean")
        tab_to(opened, group.get_by_label(f"“{label}”"))
        opened.page.keyboard.type(typed)

    def press(opened, name, page_name, status=200):
        tab_to(opened, opened.page.get_by_role("button", name=name, exact=True))
        with opened.page.expect_navigation():
            opened.page.keyboard.press("Enter")
        if status != 200:
            opened.expect_refusal(status)
        if has_scripts and page_name:
            opened.inspect(page_name)

    trial = api.trial(arms=ARMS, response=VISITS)
    (tmp_path / "export.csv").write_text(EXPORT)
    site = opened_by("site", page_of(trial, "allocations"), "File")
    press(site, "Preview", "mapping with codes to choose", 422)
    for (column, label), choice in CODES.items():
        pick(site, column, label, choice.removeprefix("is "))
    press(site, "Preview", "mapping with its preview")
    press(site, "Import", None)
    assert [(a["arm"], a["covariates"]["stage"]) for a in trial.allocations()] == [
        ("verumab", "I"),
        ("shamol", "II"),
    ]
    if has_scripts:
        statistician = opened_by("statistician", f"/trials/{trial.id}/design", "Pilot data")
        press(statistician, "Preview the pilot", None, 422)
        pick(statistician, "stage", "1", "I")
        pick(statistician, "stage", "2", "II")
        press(statistician, "Preview", "pilot with its preview")
        assert "3 patients, and no response" in statistician.reads()
