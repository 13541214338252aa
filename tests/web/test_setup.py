"""Setting up a trial in steps: nothing typed is lost, and the draft is what was meant."""

import csv
import io
import re
import uuid
from urllib.parse import unquote

import openpyxl
import pytest

from app.trials.lifecycle.examples import PROTOCOLS
from app.web.setup import sites as site_table
from app.web.setup.draft import STEPS
from tests.support import designs
from tests.support.client import ok
from tests.support.pages import Visitor, fields_of, text
from tests.support.setups import go_on
from tests.web.test_protocol_form import ELABORATE

AGE = {"covariates[0].name": "Age", "covariates[0].type": "continuous"}
SEX = {"covariates[0].name": "Sex", "covariates[0].levels": "F\nM"}
NAMED = [{"id": "north", "name": "North Hospital"}, {"id": "south", "name": "South Hospital"}]
SITE_FIRST = {
    "history": "pooled",
    "covariates": [
        {"name": "site", "type": "categorical", "levels": ["south", "north"]},
        designs.AGE,
    ],
    "rule": {
        "coin": {"type": "big_stick", "limit": 2},
        "target": {"type": "fixed", "ratio": [3, 3], "keep_ratio": True},
    },
    "response": {"name": "cure", "type": "binary", "levels": ["no", "yes"], "better": "higher"},
    "rehearsal": True,
}


@pytest.fixture(scope="module")
def admin(api, store):
    return Visitor.holding(api, store, ("admin",), name="Trial manager")


def protocol_of(trial):
    return ok(trial.as_admin("GET", ""))["protocol"]


def step(admin, trial, name):
    return admin.get(f"/trials/{trial.id}/setup/{name}")


def begin(admin, kind="open", **fields):
    name = f"s-{uuid.uuid4().hex[:12]}"
    first = {"id": name, "title": f"Title of {name}", "arms[0].name": "New", **fields}
    return name, go_on(admin, admin.get("/new-trial/start", kind=kind), first)


@pytest.mark.parametrize(
    ("kind", "factor"), [("blinded", {}), ("open", AGE), ("pharmacy", SEX), ("adaptive", AGE)]
)
def test_each_kind_makes_a_sound_draft_with_its_recommended_method(api, admin, kind, factor):
    name, page = begin(admin, kind, **{"arms[0].share": "2"})
    outcome = {"response.type": "binary", "response.name": "Death", "event_is": "lower"}
    for changes in (factor, {}, outcome, {}, {"table": "Leeds\nSt Mary's, London"}):
        page = go_on(admin, page, changes)
    assert page.url.path == f"/trials/{name}/setup/people"
    made = ok(api.call("GET", f"/v1/trials/{name}", api.admin))
    protocol = made["protocol"]
    assert (protocol["rule"]["coin"]["type"], made["warnings"]) == ("tracking", [])
    assert protocol["rule"]["target"].get("ratio") == (None if kind == "adaptive" else [2, 1])
    site = next(each for each in protocol["covariates"] if each["name"] == "site")
    assert site["levels"] == ["leeds", "st-marys-london"]
    assert protocol["control"] == protocol["arms"][1]


def test_an_incomplete_set_up_is_saved_resumed_by_another_admin_and_discarded(api, store, admin):
    name, page = begin(admin)
    wrong = {**AGE, "covariates[0].min": "eighteen"}
    assert "Factor 1, lowest allowed: must be a number" in text(go_on(admin, page, wrong), 422)
    page = go_on(admin, admin.get(page.url.path), {"covariates[0].max": "99"}, do="later")
    assert "Your set-up is saved" in text(page)
    assert api.call("GET", f"/v1/trials/{name}", api.admin).status_code == 404

    deputy = Visitor.holding(api, store, ("admin",))
    address = re.search(rf'href="([^"]+)">Title of {name}', deputy.get("/new-trial").text)[1]
    assert "Factors : needs attention Method : not started" in text(deputy.get(address))
    kept = fields_of(deputy.get(f"{address}/factors"))
    assert (kept["covariates[0].min"], kept["covariates[0].max"]) == ("eighteen", "99")
    assert "Discarded" in text(deputy.submit(address, sure="on"))
    assert deputy.get(address).status_code == 404


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"arms[0].name": ""}, "Arms: name at least two"),
        ({"arms[0].name": "usual  CARE"}, "Arms: duplicate"),
        ({"arms[1].share": "nan"}, "Arm 2, share: must be a number"),
        ({"control": "arms[2]"}, "choose which one is the control"),
        ({"id": "no spaces"}, "Short name: must be letters"),
        ({"capacity": "1,200"}, "Number of patients: must be a whole number"),
        ({"title": "A\0"}, "Title: must not contain control"),
    ],
)
def test_a_mistake_in_the_arms_is_named_in_the_pages_words(admin, fields, words):
    assert words in text(begin(admin, **fields)[1], 422)


def test_an_example_is_a_draft_once_it_has_a_free_name(api, admin):
    page = admin.get("/new-trial/start", kind="migraine")
    page = go_on(admin, page, id=api.draft().id)
    assert "Short name: is taken" in text(page, 422)
    name = uuid.uuid4().hex
    assert go_on(admin, page, id=name).url.path == f"/trials/{name}/setup/factors"
    example = {**PROTOCOLS["migraine"]["value"], "id": f"{name}-by-api"}
    made = ok(api.call("GET", f"/v1/trials/{name}", api.admin))["protocol"]
    assert made == {**ok(api.create(example), 201)["protocol"], "id": name}


@pytest.mark.parametrize("fields", [ELABORATE, SITE_FIRST], ids=["elaborate", "site first"])
def test_a_draft_made_by_api_goes_through_every_step_unchanged(api, admin, fields):
    trial = api.draft(**fields)
    before, page = protocol_of(trial), step(admin, trial, "arms")
    for _ in STEPS:
        page = go_on(admin, page)
    assert page.url.path.endswith("/people")
    assert trial.events("draft_edited") == []

    renamed = {"sites[0].name": "Elsewhere"}
    text(go_on(admin, step(admin, trial, "sites"), renamed))
    text(go_on(admin, step(admin, trial, "arms"), title="Retitled"))
    before["sites"][0]["name"], before["title"] = "Elsewhere", "Retitled"
    assert protocol_of(trial) == before


@pytest.mark.parametrize(
    ("name", "levels"),
    [("Site", "a\nb"), ("site", "north\nsouth"), ("Hospital", "a\nb"), ("Where", "South\nNorth")],
)
def test_no_form_takes_a_factor_that_only_looks_like_the_site(api, admin, name, levels):
    trial = api.draft(history="pooled")
    before = protocol_of(trial)
    row = {"name": name, "type": "categorical", "levels": levels}
    row = {f"covariates[2].{key}": value for key, value in row.items()}
    for page in (admin.get(f"/trials/{trial.id}/edit"), step(admin, trial, "factors")):
        assert "could name another" in text(go_on(admin, page, row), 422)
    assert protocol_of(trial) == before


def test_the_tick_box_ties_the_factor_to_the_site_that_enrols(api, admin):
    trial = api.draft()
    text(go_on(admin, step(admin, trial, "factors"), balance_sites="on"))
    text(go_on(admin, step(admin, trial, "sites"), table="York"))
    ok(trial.as_admin("POST", "/activate"))
    patient = {"age": 50, "stage": "I"}
    assert trial.enrol("P1", {**patient, "site": "york"}).status_code == 422
    ok(trial.enrol("P1", patient, "york"), 201)
    assert trial.allocations()[0]["covariates"]["site"] == "york"


def test_a_change_that_another_step_must_follow_waits_and_holds_back_activation(api, admin):
    trial = api.draft(rule={"coin": {"type": "blocks", "sizes": [4]}})
    review, before = f"/trials/{trial.id}/activate", protocol_of(trial)
    page = go_on(admin, step(admin, trial, "arms"), {"arms[2].name": "C"})
    assert "not in the draft until you mend Method" in text(page)
    assert protocol_of(trial) == before
    assert "Finish or discard them first" in text(admin.submit(review, reason="Approved"), 409)
    page = step(admin, trial, "method")
    assert "a block of 4 cannot be split" in text(page)
    text(go_on(admin, page, {"rule.coin.sizes": "3, 6"}))
    assert protocol_of(trial)["arms"][2:] == ["C"]

    text(go_on(admin, step(admin, trial, "arms"), {"arms[3].name": "D"}))
    assert "not in the draft" not in text(admin.submit(review, do="discard"))
    assert fields_of(step(admin, trial, "arms"))["arms[3].name"] == ""


def test_minimization_asks_for_bands_where_it_is_chosen(api, admin):
    trial = api.draft(covariates=[{"name": "age", "type": "continuous", "min": 18}])
    page = go_on(admin, step(admin, trial, "method"), {"rule.coin.type": "minimization"})
    assert "Cut points for age: minimization needs" in text(page, 422)
    page = go_on(admin, page, {"bands.age": "5"})
    assert "must lie between the lowest and highest" in text(page, 422)
    text(go_on(admin, page, {"bands.age": "50, 65"}))
    protocol = protocol_of(trial)
    assert (protocol["covariates"][0]["cuts"], protocol["rule"]["coin"]["chance"]) == (
        [50, 65],
        0.8,
    )


def test_a_site_is_given_its_own_method_unless_the_sites_are_balanced_together(api, admin):
    trial, coin = api.draft(), "sites[1].rule.coin.type"
    page = go_on(admin, step(admin, trial, "sites"), {coin: "blocks"})
    assert "Site 2, block sizes: is required" in text(page, 422)
    text(go_on(admin, page, {"sites[1].rule.coin.sizes": "4, 6"}))
    north, south = protocol_of(trial)["sites"]
    assert (north["rule"], south["rule"]["coin"]["sizes"]) == (None, [4, 6])

    page = go_on(admin, step(admin, trial, "factors"), balance_sites="on")
    assert "until you mend Sites" in text(page)
    page = step(admin, trial, "sites")
    assert "Site 2, method: must be the trial's" in text(page)
    text(go_on(admin, page, {coin: ""}))
    after = protocol_of(trial)
    assert (after["history"], after["sites"][1]["rule"]) == ("pooled", None)
    assert coin not in fields_of(step(admin, trial, "sites"))


def test_a_page_that_is_out_of_date_overwrites_and_activates_nothing(api, admin):
    trial = api.draft()
    arms, review = step(admin, trial, "arms"), admin.get(f"/trials/{trial.id}/activate")
    ok(trial.as_admin("PUT", "", {**trial.protocol, "title": "Theirs"}))
    assert "Read it again" in text(go_on(admin, review, reason="Approved"), 409)
    again = go_on(admin, arms, title="Mine")
    assert "changed elsewhere" in text(again, 409)
    assert protocol_of(trial)["title"] == "Theirs"
    text(go_on(admin, again))
    assert protocol_of(trial)["title"] == "Mine"


def test_a_table_of_sites_adds_and_updates_and_a_bad_one_is_kept(api, admin):
    trial = api.draft(sites=NAMED)
    page = go_on(admin, step(admin, trial, "sites"), table="York\tEurope/London")
    assert "must start with a row of headings" in text(page, 422)
    assert fields_of(step(admin, trial, "sites"))["table"] == "York\tEurope/London"

    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in (
        ["Hospital", "Time Zone", "Capacity"],
        ["north hospital", None, 30],
        ["Hôpital", "Paris"],
    ):
        book.active.append(row)
    book.save(content)
    page = go_on(admin, page, table="", files={"file": ("sites.xlsx", content.getvalue())})
    assert "Site 3, time zone: must be one such as" in text(page, 422)
    text(go_on(admin, page, {"sites[2].time_zone": "Europe/Paris", "usual_zone": "europe/london"}))
    assert [(s["id"], s["time_zone"], s["capacity"]) for s in protocol_of(trial)["sites"]] == [
        ("north", "Europe/London", 30),
        ("south", "Europe/London", None),
        ("hopital", "Europe/Paris", None),
    ]


@pytest.mark.parametrize("page", ["setup/sites", "edit"])
def test_staff_follow_sites_that_swap_ids_in_a_form(api, store, admin, page):
    trial = api.draft(sites=NAMED)
    nurse, base = Visitor.in_role(store, trial, "site"), f"/trials/{trial.id}"
    text(
        go_on(admin, admin.get(f"{base}/{page}"), {"sites[0].id": "south", "sites[1].id": "north"})
    )
    assert "North Hospital" in text(nurse.get(base))
    assert nurse.get(f"{base}/sites/north").status_code == 404


def people_table(trial, *rows):
    lines = [f"{name}\t{name}@{trial.id}.example.org\t{role}\t{site}" for name, role, site in rows]
    return "\n".join(["Full name\tE-mail\tRole\tHospital", *lines])


def test_a_table_of_people_gives_every_link_at_once_and_can_be_sent_again(api, admin):
    trial = api.draft(sites=NAMED)
    table = people_table(
        trial,
        ("=nurse", "Nurse", "north hospital"),
        ("=nurse", "site", "south"),
        ("cra", "CRA", ""),
    )
    page = go_on(admin, step(admin, trial, "people"), table=table)
    file = unquote(re.search(r'href="data:text/csv;charset=utf-8,([^"]+)"', page.text)[1])
    _, nurse, monitor = csv.reader(io.StringIO(file))
    assert (nurse[0], monitor[0]) == ("'=nurse", "cra")
    assert go_on(admin, step(admin, trial, "people"), table=table).url.path.endswith("/activate")
    granted = [(e["data"]["role"], e["data"]["site"]) for e in trial.events("role_granted")]
    assert granted == [("site", "north"), ("site", "south"), ("monitor", None)]
    assert "Welcome, =nurse" in text(Visitor(api.address).get(nurse[2]))

    renewed = text(admin.submit(f"/trials/{trial.id}/setup/people", do="links"))
    assert len(set(re.findall(r"/invitation/\S+", renewed))) == 2
    assert Visitor(api.address).get(nurse[2]).status_code == 410


def test_one_wrong_row_adds_nobody_and_an_admin_cannot_unblind_themselves(api, admin):
    trial = api.draft(sites=NAMED, blinding="blinded")
    table = people_table(
        trial,
        ("a", "nurse", "north"),
        ("b", "nurse", "Leeds"),
        ("c", "surgeon", ""),
        ("a", "statistician", ""),
        ("d", "monitor", "north"),
    )
    table += f"\nTrial manager\t{admin.person.login.upper()}\tstatistician\t"
    page = go_on(admin, step(admin, trial, "people"), table=table)
    for words in (
        "Person 2, site: 'Leeds' is not one of the trial's sites",
        "Person 3, role: 'surgeon' is not a role",
        "Person 4, role: a statistician can predict allocations, so cannot also enrol",
        "Person 5, site: must be “Whole trial”",
        "Person 6, role: would show you the arms",
    ):
        assert words in text(page, 422)
    assert f'href="/trials/{trial.id}/access/person"' in page.text
    assert trial.events("role_granted") == []
    assert trial.id not in admin.get("/people").text.replace(f"/trials/{trial.id}", "")
    assert fields_of(step(admin, trial, "people"))["people[1].site"] == "Leeds"


def test_the_review_says_what_is_missing_as_the_supplier_stocks_the_sites(api, store, admin):
    trial = api.draft(sites=[*NAMED, {"id": "east"}], blinding="blinded", kits=True)
    review, stock = f"/trials/{trial.id}/activate", f"/trials/{trial.id}/kits/sites"
    seen = text(admin.get(review))
    for words in ("No staff to enrol patients at any site", "no supplier", "Too few kits to enrol"):
        assert words in seen
    supplier, nurse = (Visitor.in_role(store, trial, role) for role in ("supplier", "site"))
    trial.token("site", "east")
    one, other = (f"counts.{arm}" for arm in trial.protocol["arms"])
    order = {one: "2", other: "1", "to.north": "on", "to.south": "on"}

    assert "must mix" in text(supplier.submit(stock, {**order, other: ""}, source="new"), 422)
    assert "has passed" in text(
        supplier.submit(stock, order, source="new", expires="2001-01-01"), 422
    )
    ok(trial.supply("/kits/generate", {"per_arm": 3}), 201)
    assert "only 1 of the 2 sites" in text(supplier.submit(stock, order, source="depot"), 409)
    assert {kit["status"] for kit in trial.kits().values()} == {"in_depot"}

    text(supplier.submit(stock, order, source="new"))
    text(nurse.submit(f"/trials/{trial.id}/sites/north/stock/1"))
    seen = text(admin.get(review))
    assert "No staff to enrol patients at South Hospital." in seen
    assert "Too few kits to enrol at east." in seen
    assert "Kits are on their way to South Hospital." in seen
    assert [name for name in fields_of(supplier.get(stock)) if "to." in name] == ["to.east"]
    assert trial.verdict()["holds"]


@pytest.mark.parametrize(
    ("coin", "words"),
    [
        ({"type": "random"}, "does not balance the arms on age and stage"),
        ({"type": "blocks", "sizes": [8], "strata": ["stage"]}, "6 strata for 40 patients"),
    ],
)
def test_the_review_warns_of_a_balance_that_the_method_cannot_give(api, admin, coin, words):
    trial = api.draft(rule={"coin": coin}, capacity=40)
    assert words in text(admin.get(f"/trials/{trial.id}/activate"))


def test_a_site_with_kits_can_be_renamed_but_not_removed(api, admin):
    trial = api.draft(sites=NAMED, kits=True)
    trial.stock_up(1)
    page = go_on(admin, step(admin, trial, "sites"), {"sites[0].id": "", "sites[0].name": ""})
    assert "must keep 'north', which has been sent kits" in text(page, 422)
    assert "not in the draft" not in text(
        admin.submit(f"/trials/{trial.id}/activate", do="discard")
    )
    page = go_on(admin, step(admin, trial, "sites"), {"sites[0].id": "x", "sites[2].capacity": "9"})
    assert "Site 3, name: is required" in text(page, 422)
    text(go_on(admin, page, {"sites[2].capacity": ""}))
    assert {kit["site"] for kit in trial.kits().values()} == {"x"}


def test_a_deterministic_method_is_warned_of_in_plain_words(api, admin):
    trial = api.draft(rule={"coin": {"type": "deterministic"}})
    seen = text(admin.submit(f"/trials/{trial.id}/activate", reason="Approved"), 422)
    assert "accept that under Method, Advanced" in seen
    assert "acknowledge_predictable" not in seen


def test_a_table_of_sites_may_have_totals_and_thousands_separators():
    table = "Name;Capacity\n---;---\nLeeds;1.000\nYork;80\nTotal;1.080\n"
    found = site_table.with_tables({"table": table}, {}, [])
    assert [text for name, text in sorted(found.items()) if name.startswith("sites[")] == [
        *("1000", "Leeds", "80", "York")
    ]
