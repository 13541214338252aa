from app.protocol.named_rules import NAMED_RULES
from tests.support.client import ok, protocol
from tests.support.processes import ROOT


def test_each_listed_rule_is_ready_to_use_and_in_the_manual(api):
    listed = ok(api.call("GET", "/v1/rules", api.admin))["items"]
    page = (ROOT / "docs/reference/rules.md").read_text()
    assert len({each["id"] for each in listed}) == len(listed) == 14
    for each in listed:
        ok(api.create(protocol(rule=each["rule"])), 201)
        assert f"`{each['id']}`" in page
        assert each["when"] in page


def test_the_list_says_nothing_of_the_callers_trial(api, rng):
    trial = api.trial(blinding="blinded")
    trial.enrol_many(rng, 2)
    expected = {"items": [each.model_dump(mode="json") for each in NAMED_RULES], "next": None}
    for role in ("admin", "site", "monitor"):
        assert ok(api.call("GET", "/v1/rules", trial.token(role))) == expected
