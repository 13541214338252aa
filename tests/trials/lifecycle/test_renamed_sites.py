"""Roles, tokens and kits follow a draft's site to its new id, and never to another site."""

import pytest

from app.access import tokens
from app.access.roles import COMMAND_LINE, Role
from tests.support.client import ok, pdf_text, refused
from tests.support.pages import Visitor

NORTH, SOUTH = {"id": "north", "name": "North"}, {"id": "south"}


def put(trial, sites, *renames):
    document = {**trial.protocol, "sites": sites}
    return trial.call("admin", "PUT", "", document, params={"rename": list(renames)})


@pytest.mark.parametrize(
    ("sites", "renames", "expected"),
    [
        ([SOUTH, {"id": "leeds", "name": "north"}], (), ["leeds", "south"]),
        ([NORTH, {"id": "york"}], (), ["north", "york"]),
        ([{"id": "leeds", "name": "Leeds"}, SOUTH], (), ["north", "south"]),
        ([{"id": "leeds"}, {"id": "york"}], (), ["north", "south"]),
        ([{"id": "york"}, NORTH], (), ["north", "south"]),
        ([NORTH, {"id": "york"}], ("south=",), ["north", "south"]),
        ([{"id": "leeds"}, {"id": "york"}], ("north=york", "south=leeds"), ["york", "leeds"]),
        ([NORTH, SOUTH], ("north=south", "south=north"), ["south", "north"]),
    ],
)
def test_a_rename_is_stated_or_plain_to_see(api, sites, renames, expected):
    trial = api.draft(sites=[NORTH, SOUTH])
    for site in ("north", "south"):
        trial.token("site", site)
    ok(put(trial, sites, *renames))
    assert [token["site"] for token in ok(trial.as_admin("GET", "/tokens"))["items"]] == expected


@pytest.mark.parametrize("rename", ["north", "west=leeds", "north=west", "north=south"])
def test_a_rename_that_cannot_be_is_refused(api, rename):
    trial = api.draft(sites=[NORTH, SOUTH])
    assert "rename" in refused(put(trial, [{"id": "leeds"}, SOUTH], rename), 422)
    assert trial.events("draft_edited") == []


def test_the_renamed_site_enrols_with_its_kits_and_the_record_replays(api, store):
    trial = api.draft(sites=[NORTH, SOUTH], kits=True)
    nurse, token = Visitor.in_role(store, trial, "site"), trial.token("site")
    shelf = trial.stock_up(1)
    ok(trial.supply("/kits/generate", {"per_arm": 1}), 201)
    ok(trial.supply("/shipments", {"site": "north", "per_arm": 1}), 201)
    for _ in range(2):
        ok(put(trial, [{"id": "leeds"}, SOUTH], "north=leeds"))
    ok(trial.as_admin("POST", "/activate"))

    here, patient = f"{trial.path}/sites/leeds", {"age": 50, "stage": "I"}
    made = api.call("POST", f"{here}/patients", token, {"patient_id": "1", "covariates": patient})
    assert ok(made, 201)["kit"] in shelf
    assert nurse.submit(f"/trials/{trial.id}/sites/leeds/stock/1").status_code == 200
    first, second = (event["data"] for event in trial.events("draft_edited"))
    assert (first["renamed_sites"], "renamed_sites" in second) == ({"north": "leeds"}, False)
    assert trial.verdict()["holds"]
    assert "it holds" in pdf_text(trial.call("monitor", "GET", "/audit.pdf"))


def test_a_site_keeps_its_id_while_a_role_there_awaits_approval(api, store):
    trial = api.draft(sites=[NORTH, SOUTH])
    with store.transaction() as db:
        grants = (tokens.Grant(f"Approver {i}", Role.ADMIN) for i in (1, 2))
        approvers = [tokens.issue(db, COMMAND_LINE, grant).id for grant in grants]
    ok(trial.as_admin("POST", "/safeguards/approvers", {"approvers": approvers, "reason": "SOP"}))
    grant = {"name": "Pharmacy", "role": "pharmacist", "site": "north"}
    refused(trial.as_admin("POST", "/tokens", grant), 409, "approval-needed")
    swap = put(trial, [NORTH, SOUTH], "north=south", "south=north")
    assert "awaits approval" in refused(swap, 422)["rename"]
    ok(put(trial, [NORTH, {"id": "york"}], "south=york"))
