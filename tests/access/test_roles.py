"""Every route, with every role. A new route fails here until its rule is stated."""

import pytest
from fastapi.routing import iter_route_contexts
from sqlalchemy import select

from app.access.guard import guarded_router
from app.storage.tables import events, tokens
from tests.support import jobs
from tests.support.client import ok, refused
from tests.support.routes import PAGES, PUBLIC, ROLES, RULES, R, S, T, awaits_release

pytestmark = pytest.mark.usefixtures("no_failed_sign_ins")

CODES, JOBS = {}, {}


@pytest.fixture(scope="module")
def trials(api, store):
    both = api.trial(blinding="blinded", kits=True), api.trial()
    both[0].stock_up(2, "south")
    ok(both[0].supply("/shipments", {"site": "north", "origin": "south", "per_arm": 1}), 201)
    both[0].stock_up(1)
    for site in ("north", "south"):
        CODES[site] = ok(both[0].enrol("P1", {"age": 70, "stage": "II"}, site), 201)["code"]
    JOBS["study"] = jobs.finished_study(store, both[0], effect=2, power=0.8, power_replicates=5)
    JOBS["test"] = ok(both[0].call("statistician", "POST", "/rerandomization-tests"), 202)["id"]
    return both


def send(api, route, token, trial, site="north"):
    """With a body that no route accepts, so that a request which gets through changes nothing."""
    method, path = route
    names = {"patient_id": "P1", "code": CODES.get(site), "token_id": "x"}
    names |= {
        "shipment": 1,
        "webhook_id": "x",
        "difference_id": "x",
        "transfer_id": "x",
        "entry": 1,
    }
    path = path.format(trial=trial, site=site, job=JOBS["test" if R in path else "study"], **names)
    return api.call(method, path, token, None if method == "GET" else {"unknown": 1})


def test_every_route_has_a_stated_rule(application):
    routes = [r for r in iter_route_contexts(application.routes) if r.path not in PUBLIC]
    assert {(method, r.path_format) for r in routes for method in r.methods or "*"} == {
        *RULES,
        *PAGES,
    }


@pytest.mark.parametrize("route", RULES, ids=" ".join)
def test_only_the_stated_roles_get_through(api, trials, route):
    trial = trials[0]
    for token in (None, "eq_forged"):
        reply = send(api, route, token, trial.id)
        refused(reply, 401, "not-signed-in")
        assert reply.headers["www-authenticate"] == "Bearer"
    for role in ROLES:
        allowed = 200 if route[0] == "GET" else 422
        allowed = 409 if awaits_release(route[1], role) else allowed
        # This trial is blinded, so only the pharmacist may import arms.
        is_blinded = (role, route[1]) == ("site", S + "/allocations/import")
        expected = allowed if role in RULES[route] and not is_blinded else 403
        assert send(api, route, trial.token(role), trial.id).status_code == expected, role


@pytest.mark.parametrize("route", [route for route in RULES if T in route[1]], ids=" ".join)
def test_another_trial_looks_like_one_that_does_not_exist(api, trials, route):
    trial, outsiders = trials
    for role in ROLES[1:]:
        real = send(api, route, outsiders.token(role), trial.id)
        refused(real, 404)
        assert real.text == send(api, route, outsiders.token(role), "no-such-trial").text


@pytest.mark.parametrize("route", [route for route in RULES if S in route[1]], ids=" ".join)
def test_another_site_looks_like_one_that_does_not_exist(api, trials, route):
    trial = trials[0]
    for role in ("site", "pharmacist"):
        real = send(api, route, trial.token(role, "north"), trial.id, "south")
        refused(real, 404)
        assert real.text == send(api, route, trial.token(role, "north"), trial.id, "nowhere").text


def test_a_site_sees_its_own_trial_and_site_and_no_rule(api, trials):
    trial = trials[0]
    listed = ok(api.call("GET", "/v1/trials", trial.token("site")))["items"]
    assert [each["id"] for each in listed] == [trial.id]
    reply = trial.call("site", "GET", "")
    assert [c["name"] for c in ok(reply)["protocol"]["covariates"]] == ["age", "stage"]
    assert "atkinson" not in reply.text
    assert "south" not in reply.text


def test_a_route_cannot_be_made_without_a_guard():
    with pytest.raises(TypeError, match="which roles"):
        guarded_router("Test").get("/v1/open")(lambda: None)


@pytest.mark.parametrize(
    ("grant", "field"),
    [
        ({"role": "admin"}, "role"),
        ({"role": "site"}, "site"),
        ({"role": "site", "site": "nowhere"}, "site"),
        ({"role": "statistician", "site": "north"}, "site"),
    ],
)
def test_a_grant_must_fit_its_role(trials, grant, field):
    assert field in refused(trials[0].as_admin("POST", "/tokens", {"name": "x", **grant}), 422)


def test_tokens_are_stored_only_as_hashes(trials, store):
    token = trials[0].token("site")
    with store.snapshot() as db:
        stored = str(db.execute(select(tokens)).all()) + "".join(db.scalars(select(events.c.body)))
    assert trials[0].id in stored
    assert token.removeprefix("eq_") not in stored
