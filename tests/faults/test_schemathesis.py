"""Generated requests, valid and not, get no 5xx and no reply that breaks the schema."""

import re
from functools import cache

import numpy as np
import pytest
import schemathesis
from hypothesis import given, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from tests.support import designs, jobs
from tests.support.client import ok
from tests.support.routes import RULES, D

CHECKS = [
    not_a_server_error,
    status_code_conformance,
    content_type_conformance,
    response_schema_conformance,
]


@pytest.fixture(scope="module")
def schema(api):
    return schemathesis.openapi.from_dict(ok(api.call("GET", "/openapi.json")))


def prepared(api, is_draft, has_kits):
    """A trial, and a real value in it for each parameter of a path."""
    kits = {"kits": True, "supply": designs.SUPPLY} if has_kits else {}
    trial = api.draft() if is_draft else api.trial(blinding="blinded", **kits)
    if has_kits:
        trial.stock_up(8)
    code = None if is_draft else trial.enrol_many(np.random.default_rng(2011), 6)[0]["code"]
    spare = ok(trial.as_admin("POST", "/tokens", {"name": "Spare", "role": "monitor"}), 201)["id"]
    real = {"trial": trial.id, "site": "north", "patient_id": "P1", "code": code, "token_id": spare}
    real |= {"transfer_id": "x", "entry": 1}
    return trial, real | {"shipment": 1, "webhook_id": "x", "difference_id": "x"}


read_only = cache(prepared)


@pytest.mark.parametrize(
    "examples",
    [2, pytest.param(30, marks=pytest.mark.long), pytest.param(200, marks=pytest.mark.soak)],
)
@pytest.mark.parametrize("route", RULES, ids=" ".join)
def test_generated_requests(api, schema, route, examples):
    method, path = route
    is_draft = method == "PUT" or path.endswith("activate")
    has_kits = bool(re.search("kits|shipments|resupply|handed-over|visits|accountability", path))
    trial, real = (read_only if method == "GET" and "{job}" not in path else prepared)(
        api, is_draft, has_kits
    )
    real = dict(real)
    if "{job}" in path:
        started = jobs.start_study(trial) if D in path else jobs.start_test(trial)
        real["job"] = ok(started, 202)["id"]
    headers = {"Authorization": f"Bearer {trial.token(RULES[route][-1])}"}
    operation = schema[path][method]
    if not (operation.body or operation.query):
        examples = max(
            2, examples // 10
        )  # Only the path varies, and mostly that is replaced below.

    @given(
        st.one_of(operation.as_strategy(generation_mode=mode) for mode in GenerationMode),
        st.sampled_from([True, True, True, False]),
    )
    @settings(max_examples=examples)
    def check(case, aims_at_the_trial):
        if aims_at_the_trial:  # Otherwise nearly every request would stop at a 404.
            case.path_parameters = {name: real[name] for name in real if f"{{{name}}}" in path}
        case.call_and_validate(base_url=api.address, headers=headers, checks=CHECKS, timeout=300)

    check()
