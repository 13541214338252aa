"""Switching between roles and sites, in a rehearsal and in a live trial."""

import re

from tests.support.client import ok
from tests.support.pages import Visitor, text

PATIENT = {"covariates.age": 50, "covariates.stage": "I", "patient_id": "P1"}


def tabs(reply):
    return re.findall(r">([^<]+)</a>", re.search(r'class="tabs".*?</nav>', reply.text, re.S)[0])


def test_a_rehearsal_shows_one_role_at_one_site_at_a_time(api, store):
    sites = [{"id": f"s{i}", "name": f"Hospital {i}"} for i in range(21)]
    draft = api.draft(blinding="blinded", kits=True, sites=sites)
    admin = Visitor.in_role(store, draft, "admin")
    first = admin.submit(f"/trials/{draft.id}/rehearse", kits="on")
    base = first.url.path
    assert tabs(first) == [
        "Overview",
        "Kits",
        "Design",
        "Close-out",
        "Emergencies",
        "People and tokens",
    ]
    assert "1 site has too few kits to enrol Hospital 20" in text(first)

    def act_as(role, site=""):
        return admin.submit(f"{base}/act-as", acting_role=role, acting_site=site)

    assert tabs(act_as("site", "s3")) == ["Overview", "Patients", "Stock"]
    overview = text(admin.get(base))
    assert "Hospital 3" in overview
    assert not re.search("Hospital 4|Seed hash|Amend|Atkinson", overview)
    assert tabs(admin.get(f"{base}/sites/s3/stock")) == ["Overview", "Patients", "Stock"]
    assert "is given kit" in text(admin.submit(admin.submit(f"{base}/sites/s3/enrol", PATIENT).url))
    assert "P1" in text(act_as("pharmacist", "s3"))
    assert "Patients at Hospital 20" in text(act_as("site", "s20"))

    assert "Patient list" in tabs(act_as("monitor", "s3"))
    assert "Blinded audit report" in text(admin.get(f"{base}/audit"))
    # A page of another role that they hold is still theirs.
    assert "People and tokens" in tabs(admin.get(f"{base}/access"))
    act_as("statistician")
    assert "Blinded audit report" not in text(admin.get(f"{base}/audit"))
    assert "Amend" in text(act_as("admin"))
    assert "acting_role" not in admin.get(f"/trials/{draft.id}").text


def test_switching_gives_no_role_in_a_live_trial(api, store):
    trial = api.trial(blinding="blinded", sites=[{"id": name} for name in "abcd"])
    roles = [("site", trial.id, name) for name in "abc"]
    nurse, base = Visitor.holding(api, store, ("admin",), *roles), f"/trials/{trial.id}"
    granted = len(trial.events("role_granted"))
    reply = nurse.submit(f"{base}/act-as", acting_role="site", acting_site="b")
    assert tabs(reply) == ["Overview", "Patients"]
    for role, site in (("site", "d"), ("site", "\0"), ("pharmacist", "a"), ("statistician", "")):
        text(nurse.submit(f"{base}/act-as", acting_role=role, acting_site=site), 422)
    nurse.http.cookies.clear(path=base, domain="127.0.0.1")
    nurse.http.cookies.set("equipoise_acting", "statistician:", "127.0.0.1")
    assert nurse.get(f"{base}/monitoring").status_code == 403
    assert len(trial.events("role_granted")) == granted
    assert ok(trial.as_admin("GET", ""))["rehearsal"] is False


def test_only_an_admin_joins_further_sites_of_a_rehearsal(api, store):
    trial = api.trial(seed="1" * 64)
    nurse, address = Visitor.in_role(store, trial, "site"), f"/trials/{trial.id}/act-as"
    assert "south" not in nurse.get(address).text
    text(nurse.submit(address, acting_role="site", acting_site="south"), 422)


def test_a_trial_whose_control_is_closed_can_be_rehearsed(api, store):
    trial = api.trial(arms=["low", "usual", "high"], control="usual")
    ok(trial.as_admin("POST", "/amendments", {"close_arms": ["usual"], "reason": "Harm"}), 201)
    copy = Visitor.in_role(store, trial, "admin").submit(f"/trials/{trial.id}/rehearse").url.path
    assert copy.endswith("-rehearsal-1")
    assert ok(api.call("GET", f"/v1{copy}", api.admin))["protocol"]["arms"] == ["low", "high"]
