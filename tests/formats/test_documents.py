import pytest
import yaml

from app.formats.documents import parse_document
from app.protocol.fields import InvalidInput, parse
from app.protocol.protocol import Protocol
from tests.support.client import ok, protocol, refused


def test_yaml_has_only_the_types_of_json():
    text = "a: [yes, no, off, 007, 1:30, 2026-03-01]\nb: [1e-3, 12, true, ~]\n"
    text += "1: &x {c: 1}\nd: {<<: *x}"
    assert parse_document(text.encode("utf-16"), is_yaml=True) == {
        "a": ["yes", "no", "off", "007", "1:30", "2026-03-01"],
        "b": [0.001, 12, True, None],
        "1": {"c": 1},
        "d": {"c": 1},
    }


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a: 1\na: 2", "gives 'a' twice"),
        ("a: [1\nb: 2", "not valid YAML at line 2"),
        ("a: !!python/name:len", "has the tag"),
        ("a: &a [*a]", "nested too deeply"),
        ("- a", "must hold one YAML mapping"),
    ],
)
def test_bad_yaml_is_explained(text, words):
    with pytest.raises(InvalidInput, match=words):
        parse_document(text.encode())


def test_a_protocol_may_be_sent_as_yaml(api):
    def send(text):
        headers = {"Authorization": f"Bearer {api.admin}", "Content-Type": "application/yaml"}
        return api.http.post(f"{api.address}/v1/trials", content=text, headers=headers)

    smoker = "covariates:\n- {name: smoker, type: categorical, levels: [no, yes]}\n"
    rest = {name: value for name, value in protocol().items() if name != "covariates"}
    made = ok(send(smoker + yaml.safe_dump(rest)), 201)
    assert made["protocol"]["covariates"][0]["levels"] == ["no", "yes"]
    refused(send("a: [1"), 400)
    refused(send(f"a: &a {'x' * 10_000}\nb: [{'*a, ' * 200}]"), 413)


def test_a_site_may_have_a_number_for_its_id():
    sites = parse_document(b"sites: [{id: 101}, {id: 007}]")
    assert [site.id for site in parse(Protocol, protocol(**sites)).sites] == ["101", "007"]
    with pytest.raises(InvalidInput, match=r"sites\[0\].id"):
        parse(Protocol, protocol(**parse_document(b"sites: [{id: 1.10}]")))
