"""Two blinded trials that differ only in their arms look the same to each blinded role.

The routes and pages are the application's own. A new one fails here until it can be reached: it
needs a value for each parameter of its path and, if it changes anything, a request that it accepts.
"""

import difflib
import re
from itertools import product

import pytest
from fastapi.routing import iter_route_contexts

from app.access.guard import guard_of
from app.trials.patients.listings import Finding
from tests.support import jobs, redcap
from tests.support.pages import PASSWORD, fields_of
from tests.support.routes import PUBLIC, D, P, S, T
from tests.support.twins import ARMS, BLINDED_ROLES, HOOK, PATIENT, appearance, make_twins

WHY = {"reason": "For the record"}
ELIGIBLE = {"covariates": PATIENT, "eligibility": {"consent": True}}
GUESS = {"patient_id": "M", **ELIGIBLE, "arm": ARMS[0], **WHY}
# Any other route is sent WHY.
BODIES = {
    P: [{"patient_id": name, **ELIGIBLE} for name in ("New", "M", "P1", "P2")],
    P + "/check": [{"patient_id": name, **ELIGIBLE} for name in ("Next", "M", "P1", "M-")],
    P + "/{patient_id}/responses": [{"value": 7}],
    P + "/{patient_id}/corrections": [
        {"covariates": {"age": 71}, **WHY},
        {
            "covariates": {"age": 17},
            "outside_range": True,
            "eligibility": {"consent": False},
            **WHY,
        },
    ],
    P + "/{patient_id}/transfer": [{"site": "south", **WHY}],
    S + "/damaged-kits": [{"kit": "SPARE", **WHY}],
    T + "/webhooks": [HOOK],
    T + "/webhooks/{webhook_id}/rotate": [{"overlap_hours": 0, **WHY}],
    T + "/recruitment/plan": [{"patients": 300, "last_day": "2199-01-01", **WHY}],
    "/v1/deliveries/resend": [{"ids": []}],
    S + "/manual-allocations": [GUESS],
    S + "/responses/import": ["patient_id,value\nQ0,5\n"],
    S + "/allocations/import": [f"patient_id,arm,age,stage\nE1,{ARMS[0]},50,I\n"],
    T + "/amendments": [{"rule": {"coin": {"type": "efron"}, "target": {"type": "fixed"}}, **WHY}],
    T + "/tokens": [{"name": "another", "role": "monitor"}],
    T + "/safeguards/investigators": [{"investigators": [], **WHY}],
    T + "/safeguards/approvers": [{"approvers": [], **WHY}],
    "/v1/tokens/{token_id}/expire": [{"expires_at": "2999-01-01T00:00:00Z", **WHY}],
}
PAGE = "/trials/{trial}"
AT_SITE = PAGE + "/sites/{site}"
VALUES = {"covariates.age": "72", "covariates.stage": "II", "eligibility.consent": "yes"}
FORMS = {
    "/account": {"again": "x"},
    AT_SITE + "/enrol": {"patient_id": "Typed", **VALUES},
    AT_SITE + "/by-hand": {"patient_id": "M", "arm": ARMS[0], "confirmed": "1", **VALUES, **WHY},
    AT_SITE + "/patients/{sequence}": {"value": "7"},
    AT_SITE + "/patients/{sequence}/correct": {**VALUES, **WHY},
    AT_SITE + "/patients/{sequence}/eligibility": {**VALUES, **WHY},
    AT_SITE + "/patients/{sequence}/id": {"patient_id": "Renamed", **WHY},
    AT_SITE + "/patients/{sequence}/transfer": {"site": "south", **WHY},
    AT_SITE + "/patients/{sequence}/actions/unblind": {"password": PASSWORD, **WHY},
    AT_SITE + "/stock": {"kit": "SPARE", **WHY},
    PAGE + "/webhooks": HOOK,
    PAGE + "/webhooks/{webhook_id}/rotate": {"overlap_hours": "0", **WHY},
    PAGE + "/target": {"patients": "200", "last_day": "2199-01-01", **WHY},
    PAGE + "/setup/people": {"do": "more", "table": "name,email,role\nGuest,guest,monitor"},
    "/deliveries": {"resend": "0"},
    PAGE + "/access/token": {"name": "typed", "role": "monitor"},
    PAGE + "/access/person": {"name": "Twin guest", "login": "twin-guest", "role": "monitor"},
}
# A filter or an order could sort patients or sites by something that follows the arms.
QUERIES = {
    PAGE: ["?order=quiet", "?show=low_stock", "?show=out_of_stock"],
    PAGE + "/patients": [*(f"?only={finding}" for finding in Finding), "?q=placebo"],
}
# Their refusals are compared. A site may give no arm, and the rest touch no allocation.
REFUSED = {
    *[(m, AT_SITE + end) for m in ("GET", "POST") for end in ("/by-hand", "/import-allocations")],
    ("POST", S + "/manual-allocations"),
    ("POST", S + "/allocations/import"),
    # Only for a draft
    ("PUT", T),
    ("POST", T + "/activate"),
    ("POST", D + "/{job}/adopt"),
    *[("POST", PAGE + end) for end in ("/edit", "/activate", "/design/{job}")],
    ("POST", PAGE + "/setup/{step}"),
    # These start something new, or concern an account.
    *[("POST", path) for path in ("/new-trial/start", "/new-trial/{setup}")],
    *[("POST", path) for path in ("/v1/trials", "/new-trial", "/new-trial/protocol", D)],
    *[("POST", path) for path in ("/account", "/people", PAGE + "/design")],
    *[("POST", path) for path in ("/account/second-factor", "/account/sign-on")],
    ("POST", D + "/{job}/cancel"),
    ("POST", "/v1/redcap/drafts"),
    ("POST", AT_SITE + "/redcap"),
}
UNBLINDINGS = {P + "/{patient_id}/unblind", AT_SITE + "/patients/{sequence}/actions/unblind"}


def turn(route):
    """Changes come before reads, and what cannot be undone comes after what it would prevent."""
    method, path, _ = route
    if path.endswith(("/lock", "/unlock")) and method != "GET":
        return 4, False, False
    if path.endswith(("/id", "/transfer")) and method != "GET":
        return 2.5, False, False
    if path.endswith(("/close", "/void", "/remove", "/revoke")) and method != "GET":
        return 3, path == T + "/close", path.startswith("/v1")
    if path.endswith(("/kit", "/kits")) and method != "GET":
        return -1, False, False
    return (2 if method == "GET" else path.endswith(("/pause", "/resume"))), False, False


def send(twin, role, method, path, address):
    if "redcap" in path and method != "GET":
        yield from redcap.send_as_twin(twin, role, method, path, address)
        return
    if path.startswith("/v1"):
        for body in [None] if method == "GET" else BODIES.get(path, [WHY]):
            if path.endswith(("/approve", "/decline")):
                body = {"request": twin.requests[path.endswith("/decline")], **WHY}
            sent = {"content": body} if isinstance(body, str) else {"body": body}
            yield twin.api.call(method, address, twin.trial.token(role), **sent)
        return
    visitor, form, files = twin.visitors[role], FORMS.get(path, WHY), None
    if path.endswith("/confirm"):
        address = str(visitor.enrol(twin.trial, "Confirmed", PATIENT).url)
    elif path.endswith("/import-responses"):
        files = {"file": ("responses.csv", b"patient_id,value\nQ1,5\n")}
    elif path.endswith("/act-as"):
        form = {"acting_role": role, "acting_site": "north"}
    elif path.endswith("/safeguards"):
        form = {"request": twin.requests[2], "approve": "1", **WHY}
    elif path.endswith("/amend"):
        form = fields_of(visitor.get(address)) | {"sites[0].capacity": "98", **WHY}
    if method == "GET":
        for query in ["", *QUERIES.get(path, [])]:
            yield visitor.get(address + query)
    else:
        form = {**form, "csrf": twin.csrf[role]}
        yield visitor.http.post(address, data=form, files=files, follow_redirects=False)


def visit(twin, role, method, path):
    names = re.findall(r"\{(\w+)\}", path)
    # A patient who is renamed or moved cannot be reached again, so these have their own.
    own = {"patient_id": ["Q0"], "sequence": [13 + path.endswith("/id")]}
    parameters = twin.parameters | (own if path.endswith(("/id", "/transfer")) else {})
    if "webhook_id" in names:  # The route removes one, and the page the other.
        parameters["webhook_id"] = [parameters["webhook_id"][path.startswith("/v1")]]
    if "difference_id" in names:  # The page shows and dismisses one, and the route accepts one.
        parameters["difference_id"] = [parameters["difference_id"][path.startswith("/v1")]]
    for values in product(*(parameters[name] for name in names)):
        given = dict(zip(names, values, strict=True))
        name = path.replace("{action}", given.get("action", ""))
        for reply in send(twin, role, method, path, path.format(**given)):
            yield name, reply


@pytest.fixture(scope="module")
def twins(api, store):
    return make_twins(api, store)


@pytest.fixture(scope="module")
def routes(application):
    """Whoever holds another role is refused by the guard, before the trial is read."""
    return [
        (method, route.path_format, role)
        for route in iter_route_contexts(application.routes)
        if route.path not in PUBLIC
        for method in sorted(route.methods)
        for role in BLINDED_ROLES
        if role in guard_of(route).roles
    ]


def compare(twins, routes):
    """What differs, by route and role."""
    differences, reached = {}, set()
    for method, path, role in sorted(routes, key=turn):
        visits = (visit(twin, role, method, path) for twin in twins)
        for (name, one), (_, other) in zip(*visits, strict=True):
            assert not one.is_server_error, (method, path, role)
            if not one.is_error and "/sign-in" not in f"{one.url} {one.headers}":
                reached.add((method, path))
            if (first := appearance(one)) != (second := appearance(other)):
                changes = difflib.unified_diff(first.split(), second.split(), n=3, lineterm="")
                differences[method, name, role] = " ".join(changes)[:600]
    assert {(method, path) for method, path, _ in routes} - reached - REFUSED == set()
    return differences


@pytest.mark.long
def test_no_design_study_tells_them_apart(store, twins, routes):
    for twin in twins:
        twin.parameters["job"] = [jobs.finished_study(store, twin.trial, seed=1)]
    differences = compare(twins, [route for route in routes if "{job}" in route[1]])
    assert not differences, str(differences)


def test_only_an_emergency_unblinding_tells_them_apart(twins, routes):
    """It ends by closing the trials, so it comes last."""
    differences = compare(twins, [route for route in routes if "{job}" not in route[1]])
    for path in UNBLINDINGS:
        assert "placebo" in differences.pop(("POST", path, "site"))
    assert not differences, str(differences)
