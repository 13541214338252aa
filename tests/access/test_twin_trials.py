"""Two blinded trials that differ only in their arms look the same to each blinded role.

The routes and pages are the application's own. A new one fails here until it can be reached: it
needs a value for each parameter of its path and, if it changes anything, a request that it accepts.
"""

import difflib
import re
from itertools import product
from types import SimpleNamespace

import pytest
from fastapi.routing import iter_route_contexts

from app.access.guard import guard_of
from app.events.kits import KitsChanged
from app.integrations.notices import NoticeType
from app.trials.patients.listings import Finding
from tests.support import designs, jobs, redcap
from tests.support.client import ok, refused
from tests.support.pages import PASSWORD, Visitor, fields_of, text
from tests.support.routes import PUBLIC, D, P, S, T
from tests.support.twins import ARMS, BLINDED_ROLES, HOOK, PATIENT, WHY, appearance, make_twins

pytestmark = pytest.mark.long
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
    P + "/{patient_id}/offer-transfer": [{"site": "south", **WHY}],
    P + "/{patient_id}/withdraw": [WHY, {"scope": "data", **WHY}, {"scope": "treatment", **WHY}],
    S + "/screening": [{"reason": "not_eligible", "question": "consent"}],
    T + "/amendments/preview": [{"add_arms": ["third"], **WHY}, {"stop_dosing": ARMS[:1], **WHY}],
    S + "/damaged-kits": [{"kit": "SPARE", **WHY}],
    T + "/webhooks": [HOOK],
    T + "/contacts": [{"contacts": [{"name": "Safety desk", "phone": "555 0100"}]}],
    T + "/webhooks/{webhook_id}/rotate": [{"overlap_hours": 0, **WHY}],
    T + "/recruitment/plan": [{"patients": 300, "last_day": "2199-01-01", **WHY}],
    "/v1/deliveries/resend": [{"ids": []}],
    S + "/manual-allocations": [
        GUESS,
        *({"patient_id": name, **ELIGIBLE, "kit": "SPARE1", **WHY} for name in ("O3", "O3", "O4")),
    ],
    P + "/{patient_id}/kits": [
        *({"visit": visit} for visit in ("week 1", "week 1", "month 1")),
        {"kit_type": "large", **WHY},
        {"replaces": "WRONG2", **WHY},
    ],
    P + "/{patient_id}/handed-over": [{"kit": "SPARE2", **WHY}],
    S + "/returned-kits": [{"kit": "WRONG1", "units_left": 2}],
    S + "/destroyed-kits": [{"codes": ["SPARE3"], **WHY}],
    # A stop on every arm, unlike one on some, shows nothing.
    T + "/dosing/stop": [WHY, {"arms": ARMS, **WHY}],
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


def reviewed(form):
    return [form, {**form, "confirmed": "1"}]


FORMS = {
    "/account": {"again": "x"},
    AT_SITE + "/enrol": {"patient_id": "Typed", **VALUES},
    AT_SITE + "/by-hand": [
        {"patient_id": "M", "arm": ARMS[0], "kit": "SPARE4", "confirmed": "1", **VALUES, **WHY},
        *reviewed({"patient_id": "O5", "kit": "SPARE4", **VALUES, **WHY}),
    ],
    AT_SITE + "/patients/{sequence}/kit": {"purpose": "visit", "visit": "month 1", **WHY},
    AT_SITE + "/patients/{sequence}/handed-over": reviewed({"kit": "SPARE5", **WHY}),
    AT_SITE + "/stock/return": {"kit": "OUTAGE"},
    AT_SITE + "/stock/destroy": reviewed({"codes": "SPARE6", **WHY}),
    PAGE + "/dosing": [
        {"scope": "arms", "arm.0": "on", **WHY},  # It is not confirmed.
        *reviewed({"scope": "site", "site": "north", **WHY}),
    ],
    AT_SITE + "/patients/{sequence}": {"value": "7"},
    AT_SITE + "/patients/{sequence}/correct": {**VALUES, **WHY},
    AT_SITE + "/patients/{sequence}/eligibility": {**VALUES, **WHY},
    AT_SITE + "/patients/{sequence}/id": {"patient_id": "Renamed", **WHY},
    AT_SITE + "/patients/{sequence}/transfer": reviewed({"site": "south", **WHY}),
    AT_SITE + "/patients/{sequence}/actions/withdraw": {"scope": "treatment", **WHY},
    AT_SITE + "/transfers": {"answer": "declined", **WHY},
    AT_SITE + "/screening": {"reason": "declined"},
    AT_SITE + "/patients/{sequence}/actions/unblind": {"password": PASSWORD, **WHY},
    AT_SITE + "/stock": {"kit": "SPARE", **WHY},
    PAGE + "/webhooks": HOOK,
    PAGE + "/webhooks/{webhook_id}/rotate": {"overlap_hours": "0", **WHY},
    PAGE + "/target": {"patients": "200", "last_day": "2199-01-01", **WHY},
    PAGE + "/setup/people": {"do": "more", "table": "name,email,role\nGuest,guest,monitor"},
    PAGE + "/unblind": {"search": "P1"},
    "/deliveries": {"resend": "0"},
    PAGE + "/access/token": {"name": "typed", "role": "monitor"},
    PAGE + "/access/person": {"name": "Twin guest", "login": "twin-guest", "role": "monitor"},
}
# A filter or an order could sort patients or sites by something that follows the arms.
QUERIES = {
    T + "/open-report.pdf": ["?look=1"],
    PAGE + "/committee/open-report": ["?look=1"],
    T + "/emergency-search": ["?search=P1", "?search=wrong-1"],
    **{T + end: ["?limit=1000"] for end in ("/events", "/notices")},
    S + "/accountability.csv": ["?by=patient", "?by=balance"],
    AT_SITE + "/stock/accountability": ["?by=patient"],
    PAGE: ["?order=quiet", "?show=low_stock", "?show=out_of_stock"],
    PAGE + "/patients": [*(f"?only={finding}" for finding in Finding), "?q=placebo"],
}
# Their refusals are compared. A site may give no arm, and the rest touch no allocation.
REFUSED = {
    *[(method, AT_SITE + "/import-allocations") for method in ("GET", "POST")],
    ("POST", S + "/allocations/import"),
    # Only after the lock, or the release. tests/trials/close_out has twins that get so far.
    *[("POST", path) for path in (T + "/release-allocations", PAGE + "/close-out/release")],
    *[("GET", path) for path in (S + "/arms.csv", AT_SITE + "/arms.csv")],
    *[("GET", path) for path in (T + "/archive.zip", PAGE + "/close-out/archive.zip")],
    # Only for a draft
    ("PUT", T),
    ("POST", T + "/activate"),
    ("POST", D + "/{job}/adopt"),
    *[("POST", PAGE + end) for end in ("/edit", "/activate", "/design/{job}")],
    ("POST", PAGE + "/setup/{step}"),
    # These start something new, or concern an account.
    *[("POST", path) for path in ("/new-trial/start", "/new-trial/{setup}", "/new-trial/manager")],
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
        return 2.5, path.startswith("/v1"), False
    if path.endswith(("/quarantine", "/release")) and method != "GET":
        return 2.1, path.startswith("/v1"), path.endswith("/release")
    if "/dosing" in path and method != "GET":
        return 2.7, path.startswith("/v1"), path.endswith("/resume")
    if path.endswith(("/close", "/void", "/remove", "/revoke")) and method != "GET":
        return 3, path == T + "/close", path.startswith("/v1")
    if path.endswith(("/kit", "/kits")) and method != "GET":
        return -1, False, False
    return (2 if method == "GET" else path.endswith(("/pause", "/resume"))), False, False


def send(twin, role, method, path, address):
    if "redcap" in path and method != "GET":
        yield from redcap.send_as_twin(twin, role, method, path, address)
        return
    if path.startswith("/v1") and method == "GET":
        for query in ["", *QUERIES.get(path, [])]:
            yield twin.api.call(method, address + query, twin.trial.token(role))
        return
    if path.startswith("/v1"):
        for body in BODIES.get(path, [WHY]):
            if path.endswith(("/safeguards/approve", "/safeguards/decline")):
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
    elif path.endswith("/safeguards") and method != "GET":
        form = {"request": twin.requests[2], "approve": "1", **WHY}
    elif path.endswith("/amend"):
        form = fields_of(visitor.get(address)) | {"sites[0].capacity": "98", **WHY}
        form = reviewed(form)
    elif path.endswith("/transfers"):
        address += f"?offer={twin.offer(is_incoming=True)}" if method != "GET" else ""
    if method == "GET":
        for query in ["", *QUERIES.get(path, [])]:
            yield visitor.get(address + query)
    else:
        for each in form if isinstance(form, list) else [form]:
            sent = {**each, "csrf": twin.csrf[role]}
            yield visitor.http.post(address, data=sent, files=files, follow_redirects=False)


def visit(twin, role, method, path):
    names = re.findall(r"\{(\w+)\}", path)
    # A patient who is renamed or moved cannot be reached again, so these have their own.
    own = {"patient_id": ["Q0"], "sequence": [13 + path.endswith("/id")]}
    parameters = twin.parameters | (own if path.endswith(("/id", "/transfer")) else {})
    if "transfer_id" in names:
        parameters["transfer_id"] = [twin.offer(is_incoming=not path.endswith("/cancel"))]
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


def test_no_design_study_tells_them_apart(store, twins, routes):
    for twin in twins:
        asked = {"seed": 1, "effect": 2, "power": 0.8, "power_replicates": 5}
        twin.parameters["job"] = [jobs.finished_study(store, twin.trial, **asked)]
    differences = compare(twins, [route for route in routes if "{job}" in route[1]])
    assert not differences, str(differences)


def test_a_manager_and_the_role_safety_read_the_same_of_both(application, twins):
    """A manager's changes are an admin's, which are compared below."""
    reads = [
        (method, route.path_format, role)
        for route in iter_route_contexts(application.routes)
        if route.path not in PUBLIC and "{job}" not in route.path
        for method in route.methods
        for role in ("manager", "safety")
        if role in guard_of(route).roles and (method == "GET" or route.path == PAGE + "/unblind")
    ]
    differences = compare(twins, reads)
    assert not differences, str(differences)


def test_the_twins_have_had_every_change_and_notice_of_the_supply(twins):
    for one, other in zip(*(twin.replies for twin in twins), strict=True):
        assert one.is_success, one.text
        assert appearance(one) == appearance(other)
    for twin in twins:
        trial = twin.trial
        # The comparison itself reports kits as damaged and returned.
        happened = {event["type"] for event in trial.everything("/events", "monitor")}
        assert set(KitsChanged.types()) - happened == {"kit_damaged", "kit_returned"}
        notices = [trial.everything("/notices", role) for role in ("supplier", "site", "admin")]
        south = ok(trial.call("site", "GET", "/notices", site="south"))["items"]
        raised = {notice["type"] for some in (*notices, south) for notice in some}
        assert raised >= {kind for kind in NoticeType if re.match("kits|trial.dosing", kind)}


def with_arms(api, store, admin, number, arms):
    """Of its five patients, P3 has been withdrawn and P4 is void."""
    three = {"arms": ["A", "B", "C"], "blinding": "blinded", "supply": designs.SUPPLY}
    trial = api.trial(f"{number:064x}", id=f"twin-{number}", kits=True, **three)
    trial.stock_up(6)
    for i, arm in enumerate(arms):
        made = {"patient_id": f"P{i}", "covariates": PATIENT, "arm": arm, **WHY}
        ok(trial.at_site("POST", "/manual-allocations", made, role="pharmacist"), 201)
    ok(trial.act("P3", "withdraw", **WHY))
    ok(trial.act("P4", "void", **WHY))
    visitors = {r: Visitor.in_role(store, trial, r, name=f"Twin {r}") for r in ("site", "monitor")}
    parameters = {"trial": [trial.id], "site": ["north"], "sequence": range(1, 6)}
    parameters["patient_id"] = [f"P{i}" for i in range(5)]
    return SimpleNamespace(
        api=api, trial=trial, visitors=visitors | {"admin": admin}, parameters=parameters
    )


def test_a_stop_on_one_arm_shows_who_is_being_treated_with_it_and_no_more(api, store, routes):
    admin = Visitor.holding(api, store, ("admin",))
    twins = [with_arms(api, store, admin, *each) for each in ((3, "ABCAA"), (4, "ACBBC"))]
    for trial in (twin.trial for twin in twins):
        page, form = f"/trials/{trial.id}/dosing", {"scope": "arms", "arm.0": "on", **WHY}
        review = text(admin.submit(page, form))
        assert (
            "admins and monitors, will see which of the patients in treatment are on A." in review
        )
        assert "It follows" not in review
        assert not trial.events("dosing_stopped", "unblinded_by_stop")
        text(admin.submit(page, form, confirmed="1"))
        assert [e["data"]["patient_id"] for e in trial.events("unblinded_by_stop")] == ["P0"]
        own = trial.everything("/sites/north/patients", "site")
        assert [p["patient_id"] for p in own if p["unblinded"]] == ["P0"]
        assert [p["patient_id"] for p in own if p.get("dosing_stopped")] == ["P0"]
        refused(trial.act("P0", "kits", visit="week 1"), 409)
        ok(trial.act("P1", "kits", visit="week 1"), 201)
        assert trial.verdict()["holds"]
    for name in ("P3", "P4"):
        assert len({appearance(t.trial.act(name, "kits", visit="week 1")) for t in twins}) == 1
    reads = [
        (method, path, role)
        for method, path, role in routes
        if method == "GET" and "{trial}" in path and "redcap" not in path
        if set(re.findall(r"\{(\w+)\}", path)) <= set(twins[0].parameters)
        if not path.endswith(("/confirm", "/id", "/transfer"))
    ]
    differences = compare(twins, reads)
    assert not differences, str(differences)


def test_only_an_emergency_unblinding_tells_them_apart(twins, routes):
    """It ends by closing the trials, so it comes last."""
    differences = compare(twins, [route for route in routes if "{job}" not in route[1]])
    for path in UNBLINDINGS:
        assert "placebo" in differences.pop(("POST", path, "site"))
    assert not differences, str(differences)
