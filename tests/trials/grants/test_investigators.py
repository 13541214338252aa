"""Who may unblind, and how the console makes sure of who they are."""

import pytest

from app.access import failures
from app.audit.verification import verify_bundle
from tests.support.client import ok, refused
from tests.support.histories import events_of, forged, pack, unpack
from tests.support.pages import PASSWORD, Visitor, text

pytestmark = pytest.mark.usefixtures("no_failed_sign_ins")
WHY = {"reason": "Anaphylaxis"}


@pytest.fixture
def trial(api):
    trial = api.trial(blinding="blinded")
    for site in ("north", "south"):
        ok(trial.enrol("P1", {"age": 70, "stage": "II"}, site), 201)
    trial.page = f"/trials/{trial.id}/sites/north/patients/1/actions/unblind"
    return trial


def name(trial, *ids):
    body = {"investigators": ids, "reason": "As in the delegation log"}
    return trial.as_admin("POST", "/safeguards/investigators", body)


def test_the_console_asks_for_the_password_each_time(api, store, trial):
    nurse, stranger = Visitor.in_role(store, trial, "site"), Visitor(api.address)
    for given, words in (({}, "is required"), ({"password": "wrong"}, "not your password")):
        reply = nurse.submit(trial.page, WHY, **given)
        assert words in text(reply, 422)
        assert "Anaphylaxis</textarea>" in reply.text
    assert trial.events("patient_unblinded") == []

    # A stranger who blocks the nurse's sign-in does not block an emergency.
    for _ in range(failures.ACCOUNT_LIMIT + 1):
        reply = stranger.submit("/sign-in", login=nurse.person.login, password="wrong")
    assert reply.status_code == 429
    arm = trial.allocations()[0]["arm"]
    assert f"allocated to {arm}" in text(nurse.submit(trial.page, WHY, password=PASSWORD))
    statuses = [nurse.submit(trial.page, WHY, password="wrong").status_code for _ in range(11)]
    assert statuses == [422] * 10 + [429]


def test_only_the_named_unblind_at_a_site_that_has_one(store, trial):
    doctor = Visitor.in_role(store, trial, "site", name="North investigator")
    nurse = Visitor.in_role(store, trial, "site")
    monitor = Visitor.in_role(store, trial, "monitor")
    assert "investigators[1]" in refused(name(trial, doctor.person.id, monitor.person.id), 422)
    assert ok(name(trial, doctor.person.id))["sites_without_investigator"] == ["south"]

    reply = trial.act("P1", "unblind", **WHY)
    refused(reply, 403, "not-an-investigator")
    assert "ask North investigator" in reply.text
    assert "ask North investigator" in text(nurse.get(trial.page))
    assert nurse.submit(trial.page, WHY, password=PASSWORD).status_code == 403
    assert "allocated to" in text(doctor.submit(trial.page, WHY, password=PASSWORD))
    ok(trial.act("P1", "unblind", "south", **WHY))
    flags = [e["data"].get("no_investigator") for e in trial.events("patient_unblinded")]
    assert flags == [None, True]
    told = text(monitor.get("/notices"))
    assert "limited emergency unblinding to North investigator" in told
    assert told.count("had no named investigator") == 1
    assert "Investigators named: North investigator" in text(
        monitor.get(f"/trials/{trial.id}/trail")
    )

    ok(name(trial))
    ok(trial.act("P1", "unblind", **WHY))
    assert trial.verdict()["holds"]


@pytest.mark.parametrize("how", ["role removed", "disabled", "reset", "token revoked"])
def test_when_the_last_investigator_leaves_the_site_can_still_unblind(api, store, trial, how):
    admin, doctor = (Visitor.in_role(store, trial, role) for role in ("admin", "site"))
    token = ok(
        trial.as_admin("POST", "/tokens", {"name": "Pager", "role": "site", "site": "north"}), 201
    )
    ok(name(trial, token["id"] if how == "token revoked" else doctor.person.id))
    refused(trial.act("P1", "unblind", **WHY), 403)
    if how == "token revoked":
        ok(api.call("POST", f"{trial.path}/sites/north/patients/P1/unblind", token["token"], WHY))
        ok(api.call("POST", f"/v1/tokens/{token['id']}/revoke", api.admin, WHY))
    elif how == "role removed":
        link = admin.get(f"/trials/{trial.id}/access").text.partition("/access/roles/")[2]
        text(admin.submit(f"/trials/{trial.id}/access/roles/{link[:16]}/remove", WHY))
    else:
        text(admin.submit(f"/people/{doctor.person.id}/{how.removesuffix('d')}", WHY))
    ok(trial.act("P1", "unblind", **WHY))
    shown = text(admin.get(f"/trials/{trial.id}/access/safeguards"))
    assert "No named investigator can act at north, south" in shown


def test_investigators_can_be_named_and_act_in_a_locked_trial(store, trial):
    admin, doctor = (Visitor.in_role(store, trial, role) for role in ("admin", "site"))
    for step in ("/close", "/lock"):
        ok(trial.as_admin("POST", step, WHY))
    page = f"/trials/{trial.id}/access/safeguards/investigators"
    text(admin.submit(page, {f"named-{doctor.person.id}": "on", **WHY}))
    refused(trial.act("P1", "unblind", **WHY), 403)
    assert "allocated to" in text(doctor.submit(trial.page, WHY, password=PASSWORD))


@pytest.mark.long
def test_a_replay_finds_an_unblinding_by_someone_unnamed(store, trial, tmp_path):
    doctor = Visitor.in_role(store, trial, "site")
    ok(name(trial, doctor.person.id))
    text(doctor.submit(trial.page, WHY, password=PASSWORD))
    files = unpack(trial.download("audit.zip"))
    assert verify_bundle(pack(files, tmp_path / "true.zip")).failure is None
    events = events_of(files)
    next(e for e in events if e["type"] == "patient_unblinded")["actor"]["id"] = "another"
    failure = verify_bundle(pack(forged(files, events), tmp_path / "forged.zip")).failure
    assert "not a named investigator" in str(failure)
