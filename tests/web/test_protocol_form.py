"""The protocol form loses nothing, and puts each mistake beside its field."""

import json
import re

import pytest

from app.protocol.protocol import Protocol
from app.trials.trial import stored
from app.web import protocol_form
from tests.support import designs
from tests.support.client import ok, protocol
from tests.support.pages import Visitor, fields_of, text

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


@pytest.fixture(scope="module")
def admin(api, store):
    return Visitor.holding(api, store, ("admin",))


def protocol_of(trial):
    return ok(trial.as_admin("GET", ""))["protocol"]


def beside(reply, name):
    """The error drawn just before the field of this name."""
    before = reply.text.partition(f'name="{name}"')[0].rpartition("<label")[2]
    return " ".join(re.findall(r'class="error">([^<]*)', before))


@pytest.mark.parametrize("name", designs.every_rule(3))
def test_every_rule_survives_the_form(name):
    document = stored(Protocol(**protocol(**designs.design(3), rule=designs.every_rule(3)[name])))
    form = dict(protocol_form.write(document, protocol_form.PROTOCOL))
    assert stored(Protocol(**protocol_form.read(form, protocol_form.PROTOCOL))) == document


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
        ({"arms": "A\nA"}, "arms", "Duplicate"),
        ({"covariates[1].max": "five"}, "covariates[1].max", "valid number"),
        ({"covariates[0].cuts": "2,5"}, "covariates[0].cuts", "valid number"),
        ({"response.better": ""}, "response.better", "required"),
        ({"rule.coin.type": "bayes"}, "rule.coin.gamma", "required"),
        (
            {"rule.coin.type": "minimization", "covariates[0].cuts": ""},
            "rule.coin.type",
            "needs cuts",
        ),
        ({"sites[0].rule.target.ratio": "1:2:3"}, "sites[0].rule.target.ratio", "2 arms"),
        ({"sites[1].capacity": "0"}, "sites[1].capacity", "greater than"),
    ],
)
def test_a_mistake_is_beside_its_field_and_what_was_typed_stays(admin, change, field, words):
    form = {**fields_of(admin.get(NEW, example="parkinson")), **change}
    reply = admin.submit(NEW, form)
    assert reply.status_code == 422
    assert words in beside(reply, field)
    assert fields_of(reply) == form


def test_rows_are_added_and_removed_and_the_rule_is_explained(admin):
    form = fields_of(admin.get(NEW, example="parkinson"))
    form = fields_of(admin.submit(NEW, form, do="add sites"))
    reply = admin.submit(NEW, {**form, "sites[2].id": "east"}, do="remove sites[0]")
    ids = {
        name: value
        for name, value in fields_of(reply).items()
        if re.fullmatch(r"sites.*\]\.id", name)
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
    assert "north capacity: 9 → none; east added" in text(admin.submit(amend, changed))
    north, south = before["sites"]
    assert protocol_of(trial) == {
        **before,
        "sites": [{**north, "capacity": None}, south, {**south, "id": "east"}],
    }
    stale = admin.submit(amend, {**form, "sites[1].name": "Typed", "close.1": "on"})
    assert "while this form was open" in text(stale, 409)
    merged = {"version": "2", "sites[0].capacity": "", "sites[1].name": "Typed", "close.1": "on"}
    assert merged.items() <= fields_of(stale).items()


def test_a_rehearsal_is_a_marked_copy_in_which_the_admin_can_do_everything(api, admin):
    trial = api.draft()
    for number in (1, 2):
        reply = admin.submit(f"/trials/{trial.id}/rehearse")
        assert reply.url.path == f"/trials/{trial.id}-rehearsal-{number}"
    assert "Do not treat a patient by it" in admin.get(f"{reply.url.path}/sites/south/enrol").text
    assert admin.get(f"{reply.url.path}/trail").status_code == 200
    assert admin.get(f"/trials/{trial.id}/trail").status_code == 403
    assert ok(trial.as_admin("GET", ""))["status"] == "draft"
