"""The accountability log and the packing list, in a synthetic trial where much goes wrong."""

import csv
import io
from collections import Counter
from types import SimpleNamespace

import pytest

from app.audit.concealment import WITHHELD
from tests.support.client import SEED, ok, pdf_text, refused
from tests.support.pages import Visitor, text

PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "Synthetic"}
ARMS, SECRETS = ["verumab", "shamol"], ["verumab", "shamol", "LOT-77", "2999-01"]
SUPPLY = {
    "kit_types": ["bottle", "pen"],
    "schedule": [{"visit": "start", "day": 0}, {"visit": "month 1", "day": 30, "kits": {"pen": 1}}],
}
SITES = [{"id": "north", "name": "St Anne's", "time_zone": "Asia/Tokyo"}, {"id": "south"}]
HEADINGS = {"at_site": "on_shelf", "given": "with_patients", "replaced": "with_patients"}
HEADINGS |= {name: name for name in ("returned", "damaged", "set_aside")}
SHOWN = "patient_id", "patient_status", "kit", "visit", "units_left"
FATES = ["replaced_by", "set_aside_at", "handed_to_another_at", "damaged_at", "returned_at"]
FATES += ["sent_away_at", "destroyed_at"]


def log(trial, site="north", role="monitor"):
    return ok(trial.call(role, "GET", f"/sites/{site}/accountability"))


@pytest.fixture(scope="module")
def story(api):
    trial = api.trial(SEED, arms=ARMS, blinding="blinded", kits=True, supply=SUPPLY, sites=SITES)
    packing = {"batch": "LOT-77", "expires": "2999-01-01"}

    def send(**order):
        return ok(trial.supply("/shipments", order), 201)["codes"]

    def spare():
        shelf = ok(trial.at_site("GET", "/kits"))["items"]
        return next(k["code"] for k in shelf if (k["status"], k["kit_type"]) == ("at_site", "pen"))

    for arm in ARMS:
        ok(trial.supply("/kits/generate", {"counts": {arm: 7}, "site": "north", **packing}), 201)
    ok(trial.supply("/kits/generate", {"per_arm": 6, **packing}), 201)
    first = send(site="north", per_arm=2)
    ok(trial.at_site("POST", "/damaged-kits", {"kit": first[0], "reason": "Crushed shamol?"}))
    ok(trial.at_site("POST", "/shipments/1/receive", {"missing": first[1:3]}))
    ok(trial.supply("/shipments/1/lost", WHY))
    send(site="south", per_arm=1)
    ok(trial.supply("/shipments/2/cancel", WHY))
    send(site="south", origin="north", per_arm=1)
    ok(trial.supply("/shipments/3/cancel", WHY))
    moved = send(site="south", origin="north", per_arm=1)
    ok(trial.at_site("POST", "/shipments/4/receive", site="south"))

    kit = {p: ok(trial.enrol(p, PATIENT), 201)["kit"] for p in ("Ann", "Bob", "Cyd", "Dee", "Eve")}
    new = ok(trial.act("Ann", "kits", replaces=kit["Ann"], reason="Ann dropped it"), 201)["kit"]
    ok(trial.at_site("POST", "/returned-kits", {"kit": kit["Ann"], "units_left": 3}))
    ok(trial.at_site("POST", "/destroyed-kits", {"codes": [kit["Ann"], spare()], **WHY}))
    ok(trial.at_site("POST", "/patients/Ann/corrections", {"patient_id": "Anna", **WHY}), 201)
    ok(trial.act("Bob", "handed-over", kit=(wrong := spare()), instead_of=kit["Bob"], **WHY), 201)
    ok(trial.act("Dee", "handed-over", kit=kit["Eve"], **WHY), 201)
    ok(trial.act("Eve", "void", **WHY))
    transfer = {"site": "south", "patient_id": "Sid", **WHY}
    ok(trial.at_site("POST", "/patients/Cyd/transfer", transfer))
    later = ok(trial.act("Sid", "kits", "south", visit="month 1", **WHY), 201)["kit"]
    ok(trial.at_site("POST", "/returned-kits", {"kit": kit["Cyd"], "reason": "Sid's"}, "south"))
    ok(trial.at_site("POST", "/returned-kits", {"kit": kit["Dee"]}))
    taken = sorted([kit["Dee"], spare()])
    ok(trial.supply("/kits/collect", {"codes": [*taken, first[1]], "reason": "LOT-77 recalled"}))
    ok(trial.supply("/kits/destroy", {"codes": [kit["Dee"]], **WHY}))
    ok(trial.supply("/kits/quarantine", {"batch": "LOT-77", **WHY}))
    assert trial.verdict()["holds"]
    found = {"first": first, "moved": moved, "taken": taken, "new": new, "wrong": wrong}
    return SimpleNamespace(trial=trial, kit=kit, later=later, **found)


def test_every_balance_adds_up_and_agrees_with_the_table_of_kits(story):
    trial, kits = story.trial, story.trial.kits().values()
    logs = {site: log(trial, site) for site in ("north", "south")}
    logs[None] = ok(trial.call("supplier", "GET", "/kits/accountability"))
    headings = {**HEADINGS, "in_depot": "on_shelf"}
    held = Counter((k["site"], k["kit_type"], headings.get(k["status"])) for k in kits)
    totals = {site: Counter() for site in logs}
    for site, found in logs.items():
        last = {each["balance"]["kit_type"]: each["balance"] for each in found["movements"]}
        assert found["reconciliation"] == [last["bottle"], last["pen"]]
        for each in found["movements"]:
            _, received, *others = each["balance"].values()
            assert received == sum(others)
            assert min(others) >= 0
            assert each["codes"] == sorted(each["codes"])
        for balance in found["reconciliation"]:
            kit_type = balance.pop("kit_type")
            totals[site].update(balance)
            for heading in HEADINGS.values():
                assert balance[heading] == held[site, kit_type, heading], (site, heading)
    ends = [[each[n] for n in ("received", "sent_away", "destroyed")] for each in totals.values()]
    assert ends == [[28 + 6, 4 + 2, 2], [4, 0, 0], [24 + 3, 8, 1]]


def test_a_site_finds_the_codes_that_the_supplier_moved_or_took_back(story):
    lines = log(story.trial, role="site")["movements"]

    def codes(kind, shipment=None):
        found = [e for e in lines if (e["kind"], e["shipment"]) == (kind, shipment)]
        return sorted(code for each in found for code in each["codes"])

    assert (codes("sent", 4), codes("collected")) == (story.moved, story.taken)
    assert codes("lost", 1) == story.first[1:3]
    assert codes("sent", 3) == codes("cancelled", 3) != []
    # The arms were listed one after the other.
    assert [len(each["codes"]) for each in lines if each["kind"] == "listed"] == [14, 14]
    reasons = {each["reason"] for each in lines}
    assert {"Crushed [arm]?", "Ann dropped it", WITHHELD} <= reasons


def test_the_log_by_patient_follows_each_kit(story):
    def rows(site):
        return [
            (*(e[name] for name in SHOWN), *(name for name in FATES if e[name]))
            for e in log(story.trial, site)["patients"]
        ]

    kit, replaced = story.kit, ("replaced_by", "returned_at", "destroyed_at")
    assert rows("north") == [
        ("Anna", "enrolled", kit["Ann"], "start", 3, *replaced),
        ("Anna", "enrolled", story.new, "start", None),
        ("Bob", "enrolled", kit["Bob"], "start", None, "set_aside_at"),
        ("Bob", "enrolled", story.wrong, "start", None),
        ("Cyd", "transferred", kit["Cyd"], "start", None, "returned_at"),
        ("Dee", "enrolled", kit["Dee"], "start", None, "returned_at", "sent_away_at"),
        ("Dee", "enrolled", kit["Eve"], None, None),
        ("Eve", "void", kit["Eve"], "start", None, "handed_to_another_at"),
    ]
    assert rows("south") == [
        ("Sid", "enrolled", kit["Cyd"], "start", None, "returned_at"),
        ("Sid", "enrolled", story.later, "month 1", None),
    ]


@pytest.mark.parametrize("role", ["site", "monitor", "admin", "supplier"])
def test_each_form_shows_only_what_its_reader_may_know(story, store, role):
    trial, path = story.trial, "/sites/north/accountability"
    visitor = Visitor.in_role(store, trial, role)
    page = f"/trials/{trial.id}/sites/north/stock/accountability"
    forms = [trial.call(role, "GET", path + ending).text for ending in ("", ".csv")]
    forms += [pdf_text(visitor.get(f"{page}.pdf")), text(visitor.get(page))]
    has_patients = role in ("site", "monitor")
    for form in forms:
        assert all(code in form for code in story.taken)
        assert ("Ann" in form.replace("St Anne", "")) == has_patients
        assert "Sid" not in form
        # The supplier reads their own reasons.
        assert [s for s in SECRETS if s in form] == (["LOT-77"] if role == "supplier" else [])
    by_patient = visitor.get(page, by="patient")
    assert ("with 3 units left" in text(by_patient, 200 if has_patients else 403)) == has_patients
    links = {"site": "sites/north/stock", "supplier": "kits"}.get(role, "stock")
    assert f'href="{page}"' in visitor.get(f"/trials/{trial.id}/{links}").text


def test_an_admin_who_works_at_a_site_gets_its_patients_and_no_others(story, api, store):
    both = Visitor.holding(api, store, ("admin", None, None), ("site", story.trial.id, "north"))
    page = f"/trials/{story.trial.id}/sites/%s/stock/accountability"
    assert "Anna" in text(both.get(page % "north"))
    assert "Sid" not in text(both.get(page % "south"))


def test_the_csv_has_the_rows_of_the_reply(story):
    def rows(by, role="monitor"):
        reply = story.trial.call(role, "GET", "/sites/north/accountability.csv", params={"by": by})
        return list(csv.DictReader(io.StringIO(reply.content.decode("utf-8-sig"))))

    found = log(story.trial)
    shelf = [each["balance"]["on_shelf"] for each in found["movements"]]
    assert [int(row["on_shelf"]) for row in rows("site")] == shelf
    assert [row["kit"] for row in rows("patient")] == [each["kit"] for each in found["patients"]]
    assert sum(int(row["received"]) for row in rows("balance", "admin")) == 34


def test_a_drafts_renamed_site_keeps_its_log_and_its_packing_list(api):
    trial = api.draft(kits=True)
    refused(api.trial().call("monitor", "GET", "/sites/north/accountability"), 409)
    trial.stock_up(1)
    ok(trial.supply("/kits/generate", {"per_arm": 1}), 201)
    ok(trial.supply("/shipments", {"site": "north", "per_arm": 1}), 201)
    sites = [{"id": "east"}, {"id": "south"}]
    edited = {**trial.protocol, "sites": sites}
    ok(trial.call("admin", "PUT", "", edited, params={"rename": "north=east"}))
    assert log(trial, "east")["reconciliation"][0]["on_shelf"] == len(trial.protocol["arms"])
    assert "east" in pdf_text(
        trial.call("supplier", "GET", "/sites/east/shipments/1/packing-list.pdf")
    )


def test_the_packing_list_has_the_codes_as_sent_and_nothing_of_arms(story):
    trial, path = story.trial, "/shipments/1/packing-list.pdf"
    printed = pdf_text(trial.at_site("GET", path))
    assert printed == pdf_text(trial.call("supplier", "GET", f"/sites/north{path}"))
    places = [printed.index(code) for code in story.first]
    assert places == sorted(places)
    for words in ("shipment 1", "St Anne's", "8 kits (bottle: 4; pen: 4)", "☐", "Received by"):
        assert words in printed
    assert not any(secret in printed for secret in SECRETS)
    refused(trial.at_site("GET", path, site="south"), 404)
    refused(trial.at_site("GET", "/shipments/9/packing-list.pdf"), 404)
    assert "has been cancelled" in pdf_text(trial.at_site("GET", "/shipments/3/packing-list.pdf"))
