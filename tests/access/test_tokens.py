from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import text

from app.access import failures, tokens
from app.access.roles import COMMAND_LINE, Role
from tests.support.client import ok, refused

pytestmark = pytest.mark.usefixtures("no_failed_sign_ins")
WHY = {"reason": "Left the trial"}


def in_days(days):
    return (datetime.now(UTC) + timedelta(days=days)).isoformat()


def issue(trial, **fields):
    return trial.as_admin("POST", "/tokens", {"name": "Monitor", "role": "monitor", **fields})


@pytest.mark.parametrize(
    ("action", "status", "event"),
    [("revoke", "revoked", "token_revoked"), ("expire", "expired", "token_expiry_set")],
)
def test_a_token_can_be_listed_and_ended(api, action, status, event):
    trial = api.trial()
    issued = ok(issue(trial, expires_at=in_days(30)), 201)
    ok(api.call("GET", trial.path, issued["token"]))
    ok(api.call("POST", f"/v1/tokens/{issued['id']}/{action}", api.admin, WHY))

    reply = api.call("GET", trial.path, issued["token"])
    refused(reply, 401)
    assert status in reply.text
    listing = trial.as_admin("GET", "/tokens")
    assert [(t["id"], t["status"]) for t in ok(listing)["items"]] == [(issued["id"], status)]
    assert issued["token"] not in listing.text
    assert [(e["data"]["token_id"], e["reason"]) for e in trial.events(event)] == [
        (issued["id"], WHY["reason"])
    ]
    later = {**WHY, "expires_at": in_days(1)}
    refused(api.call("POST", f"/v1/tokens/{issued['id']}/expire", api.admin, later), 409)


def test_an_expiry_can_be_set_ahead_but_a_token_is_not_born_expired(api):
    trial = api.trial()
    assert "expires_at" in refused(issue(trial, expires_at=in_days(-1)), 422)
    issued = ok(issue(trial), 201)
    body = {**WHY, "expires_at": "2099-01-01T00:00:00Z"}
    changed = ok(api.call("POST", f"/v1/tokens/{issued['id']}/expire", api.admin, body))
    assert (changed["status"], changed["expires_at"]) == ("active", body["expires_at"])
    assert len(ok(trial.as_admin("GET", "/tokens"))["items"]) == 1


def test_admin_tokens_are_listed_revoked_and_recorded(api, store):
    with store.transaction() as db:
        other = tokens.issue(db, COMMAND_LINE, tokens.Grant("Deputy", Role.ADMIN))
    listed = ok(api.call("GET", "/v1/tokens", other.token))["items"]
    assert {token["role"] for token in listed} == {"admin"}
    ok(api.call("POST", f"/v1/tokens/{other.id}/revoke", api.admin, WHY))
    refused(api.call("GET", "/v1/trials", other.token), 401)
    events = ok(api.call("GET", "/v1/events", api.admin))["items"]
    about = [
        (e["type"], e["actor"]["name"]) for e in events if e["data"].get("token_id") == other.id
    ]
    assert about == [("token_issued", "command line"), ("token_revoked", "test admin")]


def test_failed_sign_ins_are_limited_without_locking_anyone_out(api, store):
    for _ in range(failures.LIMIT):
        refused(api.call("GET", "/v1/trials", "eq_guess"), 401)
    reply = api.call("GET", "/v1/trials", "eq_guess")
    refused(reply, 429, "too-many-failures")
    assert 0 < int(reply.headers["retry-after"]) <= 600
    ok(api.call("GET", "/v1/tokens", api.admin))

    with store.transaction() as db:
        db.execute(text("UPDATE sign_in_failures SET since = since - interval '10 minutes'"))
    for _ in range(2):
        refused(api.call("GET", "/v1/trials", "eq_guess"), 401)
