"""The edges of the HTTP interface: bodies, errors and the API page."""

import json
import re

import pytest

from app.protocol.protocol import Protocol
from app.trials.lifecycle.examples import PROTOCOLS
from tests.support.client import ok, protocol, refused


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (b'{"id": "x",\n }', 400, "line "),
        (b'{"id": "caf\xe9"}', 400, "UTF-8"),
        (b'{"id": "\\ud800"}', 400, "Unicode"),
        (b'{"id": ' + b"1" * 5000 + b"}", 400, "too many digits"),
        (b'{"id": "a", "id": "b"}', 422, "id: is given twice"),
        (b"[]", 422, "body: must be an object"),
        (b"", 422, "body: is required"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_unreadable_body_is_explained_to_those_signed_in(api, body, status, words):
    reply = api.call("POST", "/v1/trials", api.admin, content=body)
    refused(reply, status)
    assert words in reply.json()["detail"]
    refused(api.call("POST", "/v1/trials", content=body), 401)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_is_read_as_editors_save_it_and_as_curl_labels_it(api, encoding):
    body = json.dumps(protocol(title="Müller"), ensure_ascii=False).encode(encoding)
    headers = {
        "Authorization": f"Bearer {api.admin}",
        "Content-Type": "application/x-www-form-urlencoded",
    }
    reply = api.http.post(f"{api.address}/v1/trials", content=body, headers=headers)
    assert ok(reply, 201)["title"] == "Müller"
    assert reply.headers["cache-control"] == "no-store"


def test_wrong_addresses_get_problem_documents(api):
    refused(api.call("GET", "/v2/trials", api.admin), 404)
    refused(api.call("GET", "/v1/trials/%00", api.admin), 404)
    reply = api.call("DELETE", "/v1/trials/x", api.admin)
    refused(reply, 405)
    assert reply.headers["allow"] == "GET, PUT"


def test_the_api_page_needs_no_other_host(api):
    page = api.call("GET", "/docs").text
    assets = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert len(assets) == 3
    assert "//" not in "".join(assets)
    assert all(api.call("GET", asset).status_code == 200 for asset in assets)
    assert '"validatorUrl": null' in page


def test_every_json_body_has_an_example_and_every_reference_resolves(api):
    document = ok(api.call("GET", "/openapi.json"))
    schemas = document["components"]["schemas"]

    def references(node):
        return re.findall(r'"#/components/schemas/([^"]+)"', json.dumps(node))

    assert set(references(document)) <= set(schemas)
    for path, operations in document["paths"].items():
        for operation in operations.values():
            if body := operation.get("requestBody", {}).get("content", {}).get("application/json"):
                assert "examples" in body or "examples" in schemas[references(body)[0]], path


@pytest.mark.parametrize("name", PROTOCOLS)
def test_the_example_protocols_are_valid(name):
    assert Protocol(**PROTOCOLS[name]["value"]).id == name


def test_an_unknown_parameter_is_refused_and_an_empty_one_is_left_out(api):
    trial = api.trial()
    assert (
        "level" in refused(trial.call("statistician", "GET", "/analysis?alpha=0.1"), 422)["alpha"]
    )
    assert ok(trial.call("statistician", "GET", "/allocations?limit=&after="))["items"] == []
    refused(trial.call("monitor", "GET", "/events?site=nort"), 404)
