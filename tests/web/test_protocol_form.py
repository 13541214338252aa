"""The protocol's forms ask for every field, lose nothing, and put each mistake beside its box."""

import json
import re
import uuid

import pytest

from app.formats.documents import parse_document
from app.protocol.protocol import Protocol
from app.trials.lifecycle.examples import PROTOCOLS
from app.trials.trial import stored
from app.web import protocol_form
from app.web.setup import draft
from app.web.setup.draft import STEPS, compose
from tests.support import designs
from tests.support.client import ok, protocol
from tests.support.pages import Visitor, fields_of, text
from tests.support.processes import ROOT
from tests.support.setups import confirm, go_on

NEW = "/new-trial/protocol"
ELABORATE = {
    "title": "Étude <b>1</b>",
    "covariates": [
        {**designs.AGE, "cuts": [50.123456789012345, 65]},
        {**designs.STAGE, "levels": ["I, early", "2", "yes"]},
        {"name": "dose", "type": "continuous", "centre": -1e-7},
    ],
    "terms": [["age", "age"], ["age", "stage"]],
    "response": {
        **designs.VISITS,
        "min": 0,
        "correlation": {"type": "matrix", "matrix": [[2, 0.5, 0], [0.5, 1, -0.1], [0, -0.1, 1]]},
        "transform": {"type": "box_cox", "lambda": 0, "shift": 1},
        "adjust_for": ["age", "stage"],
        "primary_visit": "m3",
    },
    "rule": {
        "coin": {"type": "minimization", "weights": {"age": 2, "dose": 0}},
        "target": {"type": "ranked", "proportions": [2 / 3, 1 / 3], "tolerance": 1.5},
        "run_in": 0,
        "regularize": "always",
        "information": "observed",
        "cohort_size": 3,
        "period_centre": "unweighted",
    },
    "sites": [
        {
            "id": "north",
            "name": "St Thomas' Hospital",
            "time_zone": "Europe/London",
            "capacity": 9,
            "rule": {"coin": {"type": "blocks", "sizes": [2, 4], "strata": []}},
        },
        {"id": "south"},
    ],
    "blinding": "blinded",
    "acknowledge_predictable": True,
    "capacity": 50,
    "eligibility": [designs.CONSENT, {"id": "pregnant", "text": "Pregnant?", "expect": False}],
    "patient_ids": {"unique": "trial", "format": "AAA-999"},
    "kits": True,
    "low_stock": 0,
}
# What no box shows, or what a box would read back as something else.
AWKWARD = {
    "title": "Two\nlines",
    "arms": ["A", "B"],
    "control": "A",
    "history": "pooled",
    "covariates": [
        {"name": "site", "type": "categorical", "levels": ["south", "north"]},
        {"name": "-", "type": "categorical", "levels": ["a", "b"]},
        {"name": "w * h", "type": "continuous"},
    ],
    "terms": [["w * h", "w * h"]],
    "response": {
        "name": "cure",
        "type": "binary",
        "levels": ["no", "yes"],
        "better": "higher",
        "visits": ["day 28"],
    },
    "rule": {
        "coin": {"type": "big_stick", "limit": 2, "strata": ["-"]},
        "target": {"type": "fixed", "ratio": [3, 3], "keep_ratio": True},
    },
    "eligibility": [{"id": "adult", "text": "Over 18?\nSee the notes."}],
    "low_stock": 7,
    "rehearsal": True,
}
EXAMPLES = {name: example["value"] for name, example in PROTOCOLS.items()}
EXAMPLES |= {"elaborate": protocol(**ELABORATE), "awkward": protocol(**AWKWARD)}
for name in ("parkinson.json", "sepsis.json"):
    EXAMPLES[name] = parse_document((ROOT / "examples" / name).read_bytes())


@pytest.fixture(scope="module")
def admin(api, store):
    return Visitor.holding(api, store, ("admin",))


def protocol_of(trial):
    return ok(trial.as_admin("GET", ""))["protocol"]


def beside(reply, name):
    """The error drawn just before the field of this name."""
    if name == "arms":  # The rows together
        return reply.text.partition('data-rows="arms"')[0].rpartition("<legend")[2]
    before = reply.text.partition(f'name="{name}"')[0].rpartition('class="field')[2]
    return " ".join(re.findall(r'class="error">([^<]*)', before))


def leaves(schema, definitions, path=""):
    """The path of each value that a protocol can hold."""
    if "$ref" in schema:
        yield from leaves(definitions[schema["$ref"].rpartition("/")[2]], definitions, path)
    elif members := schema.get("anyOf") or schema.get("oneOf"):
        for member in (each for each in members if each != {"type": "null"}):
            yield from leaves(member, definitions, path)
    elif "properties" in schema:
        for name, part in schema["properties"].items():
            yield from leaves(part, definitions, f"{path}.{name}".lstrip("."))
    elif schema.get("items", {}).keys() & {"$ref", "oneOf"}:
        yield from leaves(schema["items"], definitions, f"{path}[]")
    else:
        yield path, schema.get("enum") or [schema.get("const")]


def test_every_field_of_a_protocol_is_described_and_asked_for(admin):
    schema, page = Protocol.model_json_schema(), admin.get(NEW).text
    boxless = {each.path for each in protocol_form.of_step("elsewhere")}
    paths = set()
    for path, values in leaves(schema, schema["$defs"]):
        paths.add(path)
        described = protocol_form.FIELDS.get(path.replace("sites[].rule", "rule"))
        assert described, f"Describe {path} in app/web/setup/fields.yaml"
        assert set(values) - {None} <= described.choices.keys(), f"Offer every choice of {path}"
        if path not in {*boxless, "rule.target.ratio"}:  # The arms' shares give that.
            assert f'name="{path.replace("[]", "[0]")}"' in page
    assert boxless & paths == {"arms", "control", "closed_arms", "response.levels"}
    assert {e.path for step in STEPS for e in protocol_form.of_step(step) if not e.by_step} <= paths


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("capacity", "Number of patients"),
        ("arms[1]", "Arm 2"),
        ("rule.coin", "Method"),
        ("rule.coin.weights.age", "Weights"),
        ("covariates[0].cuts[1]", "Factor 1, cut points"),
        ("sites[2].rule.target.ratio", "Site 3, ratio"),
        ("add_sites[0].time_zone", "New site 1, time zone"),
        ("covariates.age", None),
        ("reason", None),
    ],
)
def test_a_path_has_the_label_of_its_box(path, words):
    assert protocol_form.label(path) == words


@pytest.mark.parametrize("name", EXAMPLES)
def test_no_form_that_is_saved_as_it_came_changes_a_protocol(api, admin, name):
    trial = api.draft(**{"response": None, **EXAMPLES[name], "id": uuid.uuid4().hex})
    before, base = protocol_of(trial), f"/trials/{trial.id}"
    for step in STEPS:
        text(go_on(admin, admin.get(f"{base}/setup/{step}")))
    assert trial.events("draft_edited") == []
    assert "Saved" in text(go_on(admin, admin.get(f"{base}/edit")))
    assert protocol_of(trial) == before

    file = {"file": ("p.json", admin.get(f"{base}/protocol.json").content)}
    text(go_on(admin, admin.submit("/new-trial", files=file), id=f"{trial.id}-2"))
    copy = ok(api.call("GET", f"/v1/trials/{trial.id}-2", api.admin))["protocol"]
    assert copy == {**before, "id": f"{trial.id}-2"}

    ok(trial.as_admin("POST", "/activate"))
    unchanged = go_on(admin, admin.get(f"{base}/amend"), reason="None")
    assert "Nothing was changed" in text(unchanged, 409)


@pytest.mark.parametrize("name", designs.every_rule(3))
def test_every_rule_survives_the_form(name):
    document = stored(Protocol(**protocol(**designs.design(3), rule=designs.every_rule(3)[name])))
    forms = {name: step.form(document) for name, step in STEPS.items()}
    blank = draft.starting_document("open")
    del blank["control"]  # It would then be named, though it is the first arm.
    made, mistakes = compose(blank, forms)
    assert (stored(made), any(mistakes.values())) == (document, False)


def test_opening_a_draft_and_saving_it_changes_nothing(api, admin):
    trial = api.draft(**ELABORATE)
    before, edit = protocol_of(trial), f"/trials/{trial.id}/edit"
    assert "Saved" in text(admin.submit(edit, fields_of(admin.get(edit))))
    assert protocol_of(trial) == before
    assert len(trial.events("draft_edited")) == 1


def test_a_downloaded_protocol_opens_in_the_form(api, admin):
    trial = api.draft(**ELABORATE)
    file = admin.get(f"/trials/{trial.id}/protocol.json").content
    form = fields_of(admin.submit("/new-trial", files={"file": ("p.json", file)}))
    text(admin.submit(NEW, form, id=f"{trial.id}-copy"))
    assert admin.get(f"/trials/{trial.id}-copy/protocol.json").json() == {
        **json.loads(file),
        "id": f"{trial.id}-copy",
    }
    for content, words in [(b"{", "not valid JSON"), (b'{"arms": ["A"]}', "at least 2")]:
        assert words in text(admin.submit("/new-trial", files={"file": ("p.json", content)}), 422)


@pytest.mark.parametrize(
    ("change", "field", "words"),
    [
        ({"arms[0].name": "A", "arms[1].name": "A"}, "arms", "Duplicate"),
        ({"covariates[1].max": "five"}, "covariates[1].max", "be a number"),
        ({"covariates[0].cuts": "2,5"}, "covariates[0].cuts", "be a number"),
        ({"response.better": None}, "response.better", "required"),
        ({"rule.coin.type": "bayes", "rule.coin.gamma": ""}, "rule.coin.gamma", "required"),
        (
            {"rule.coin.type": "minimization", "covariates[0].cuts": ""},
            "covariates[0].cuts",
            "needs at least one cut",
        ),
        ({"sites[0].rule.target.ratio": "1:2:3"}, "sites[0].rule.target.ratio", "2 arms"),
        ({"sites[1].capacity": "0"}, "sites[1].capacity", "greater than"),
    ],
)
def test_a_mistake_is_beside_its_field_and_what_was_typed_stays(admin, change, field, words):
    form = {**fields_of(admin.get(NEW, example="parkinson")), **change}
    form = {name: typed for name, typed in form.items() if typed is not None}
    reply = admin.submit(NEW, form)
    assert reply.status_code == 422
    assert words in beside(reply, field)
    assert fields_of(reply) == form


def test_rows_are_added_and_removed_and_the_rule_is_explained(admin):
    form = fields_of(admin.get(NEW, example="parkinson"))
    form = fields_of(admin.submit(NEW, {**form, "sites[2].id": "east"}, do="more"))
    emptied = dict.fromkeys(["sites[0].id", "sites[0].name", "sites[0].capacity"], "")
    reply = admin.submit(NEW, form | emptied, do="check")
    ids = {
        name: value
        for name, value in fields_of(reply).items()
        if re.fullmatch(r"sites.*\]\.id", name) and value
    }
    assert ids == {"sites[0].id": "centre-2", "sites[1].id": "east"}
    assert "Atkinson's optimum biased coin favours" in text(reply)
    assert "simple randomization, with no balancing" not in text(reply)


def test_an_amendment_changes_what_was_changed_and_a_stale_form_nothing(api, admin):
    trial = api.trial(**ELABORATE)
    before, amend = protocol_of(trial), f"/trials/{trial.id}/amend"
    form = {**fields_of(admin.get(amend)), "reason": "Amendment 1"}
    assert "Nothing was changed" in text(admin.submit(amend, form), 409)
    changed = {**form, "sites[0].capacity": "", "add_sites[0].id": "east"}
    assert "capacity: 9 → none; east added" in text(confirm(admin, admin.submit(amend, changed)))
    north, south = before["sites"]
    assert protocol_of(trial) == {
        **before,
        "sites": [{**north, "capacity": None}, south, {**south, "id": "east"}],
    }
    stale = admin.submit(amend, {**form, "sites[1].name": "Typed", "close.1": "on"})
    assert "while this form was open" in text(stale, 409)
    merged = {"version": "2", "sites[0].capacity": "", "sites[1].name": "Typed", "close.1": "on"}
    assert merged.items() <= fields_of(stale).items()


def test_an_amendment_shows_only_what_can_change_and_an_emptied_box_is_the_default(api, admin):
    trial = api.trial(**ELABORATE)
    before, page = protocol_of(trial), admin.get(f"/trials/{trial.id}/amend")
    parts = {re.split(r"[.\[]", name)[0] for name in fields_of(page)}
    assert not parts & {"id", "title", "arms", "blinding", "kits", "covariates", "response"}
    emptied = ["capacity", "low_stock", "patient_ids.format", "sites[0].rule.coin.type"]
    changes = dict.fromkeys([*emptied, "eligibility[0].text", "eligibility[1].text"], "")
    page = go_on(admin, page, changes | {"add_sites[0].name": "North"}, do="more")
    assert protocol_of(trial) == before
    text(confirm(admin, go_on(admin, page, {"add_sites[1].name": "York"}, reason="Amendment 1")))
    after = protocol_of(trial)
    assert before.keys() - after.keys() == {"capacity", "low_stock", "eligibility"}
    assert after["patient_ids"] == {"unique": "trial", "format": None}
    sites = [(site["id"], site["rule"]) for site in after["sites"]]
    assert sites == [(each, None) for each in ("north", "south", "north-2", "york")]


def test_one_page_turns_adaptive_shares_into_a_ratio_and_takes_a_table_of_sites(api, admin):
    trial = api.draft(rule=PROTOCOLS["depression"]["value"]["rule"])
    changes = {"rule.target.type": "fixed", "arms[0].share": "2", "table": "York"}
    text(go_on(admin, admin.get(f"/trials/{trial.id}/edit"), changes))
    after = protocol_of(trial)
    assert after["rule"]["target"] == {"type": "fixed", "ratio": [2, 1], "keep_ratio": True}
    assert [site["id"] for site in after["sites"]] == ["north", "south", "york"]


@pytest.mark.parametrize("form", ["setup/sites", "edit", "amend"])
def test_in_a_long_list_a_site_has_the_boxes_of_a_method_when_they_are_asked_for(api, admin, form):
    make = api.trial if form == "amend" else api.draft
    trial = make(sites=[{"id": f"s{i}"} for i in range(51)])
    page = admin.get(f"/trials/{trial.id}/{form}")
    assert "sites[7].rule.coin.type" not in fields_of(page)
    address = re.search(r'formaction="([^"]*=s7)#', page.text)[1]
    page = admin.submit(address, fields_of(page) | {"sites[3].name": "Typed"}, do="more")
    assert "sites[7].rule.coin.type" in fields_of(page)
    sent = go_on(admin, page, {"sites[7].rule.coin.type": "random"}, reason="Amendment 1")
    text(confirm(admin, sent) if form == "amend" else sent)
    sites = protocol_of(trial)["sites"]
    assert [(s["id"], s["rule"]["coin"]) for s in sites if s["rule"]] == [
        ("s7", {"type": "random"})
    ]
    assert sites[3]["name"] == "Typed"


def test_a_refused_amendment_names_the_site(api, admin):
    page = admin.get(f"/trials/{api.trial().id}/amend")
    reply = go_on(admin, page, {"sites[1].capacity": "many"}, reason="Amendment 1")
    assert "south, capacity: must be a whole number" in text(reply, 422)


def test_an_amendment_does_not_add_a_site_that_is_there_under_a_new_id(api, admin):
    trial = api.trial(sites=[{"id": "hull", "name": "Hull"}, {"id": "york"}])
    page = admin.get(f"/trials/{trial.id}/amend")
    reply = go_on(admin, page, {"add_sites[0].name": "HULL"}, reason="Amendment 1")
    assert "twice" in beside(reply, "add_sites[0].name")
    assert len(protocol_of(trial)["sites"]) == 2


def test_a_rehearsal_is_a_marked_copy_in_which_the_admin_can_do_everything(api, admin):
    trial = api.draft()
    for number in (1, 2):
        reply = admin.submit(f"/trials/{trial.id}/rehearse")
        assert reply.url.path == f"/trials/{trial.id}-rehearsal-{number}"
    assert "Do not treat a patient by it" in admin.get(f"{reply.url.path}/sites/south/enrol").text
    assert admin.get(f"{reply.url.path}/trail").status_code == 200
    assert admin.get(f"/trials/{trial.id}/trail").status_code == 403
    assert ok(trial.as_admin("GET", ""))["status"] == "draft"
