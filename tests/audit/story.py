"""Makes a real service write every type of event, with and without each optional field.

`python -m tests.audit.story` adds what is new to tests/data/events.jsonl, and changes no line that
is there. So a new type of event needs a chapter of its own, with a trial of its own.
"""

import json
import re
import tempfile
from contextlib import closing
from pathlib import Path

from app.storage.settings import Outbound, Settings
from app.storage.store import open_store
from tests.support import designs, jobs, redcap
from tests.support.client import SEED, ok
from tests.support.code_breaks import break_report, make_file
from tests.support.pages import PASSWORD, Visitor, link_in, text
from tests.support.processes import Installation
from tests.support.sign_in import set_up_app
from tests.support.stand_in_provider import SECRET, standing_in
from tests.support.stored_events import STORED

PATIENT, WHY = {"age": 70, "stage": "II"}, {"reason": "Synthetic, café"}
EARLIER = "2020-02-03T04:05:06Z"


def lifecycle(story):
    trial = story.api.draft(id="lifecycle", rehearsal=True, sites=[{"id": "north"}, {"id": "old"}])
    ok(trial.as_admin("PUT", "", {**trial.protocol, "title": "Naïve"}))
    renamed = {**trial.protocol, "sites": [{"id": "north"}, {"id": "south", "name": "South"}]}
    ok(trial.call("admin", "PUT", "", renamed, params={"rename": "old=south"}))
    study = jobs.finished_study(story.store, trial)
    ok(trial.as_admin("POST", f"/design-studies/{study}/adopt", {"rules": {"north": "random"}}))
    ok(trial.as_admin("POST", "/activate", {"seed": SEED}))
    ok(trial.as_admin("POST", "/amendments", {"add_sites": [{"id": "east"}], **WHY}), 201)
    ok(trial.as_admin("PUT", "/recruitment/plan", {"patients": 2000, **WHY}))
    days = {"first_day": "2026-01-01", "last_day": "2029-01-01"}
    ok(trial.as_admin("PUT", "/recruitment/plan", {"patients": 50, **days, **WHY}))
    for change in ("sites/north/pause", "pause", "resume", "close", "lock", "unlock"):
        ok(trial.as_admin("POST", f"/{change}", WHY))


def patients(story):
    response = {**designs.VISITS, "min": 0, "max": 100}
    trial = story.api.trial(SEED, id="patients", response=response, blinding="blinded")
    rows = f"patient_id,arm,age,stage,allocated_at\nE1,A,50,I,{EARLIER}\nE2,B,60,III,\n"
    ok(trial.upload("allocations", rows, role="pharmacist"))
    codes = {name: ok(trial.enrol(name, PATIENT), 201)["code"] for name in ("P1", "P2")}
    by_hand = {"patient_id": "M1", "covariates": PATIENT, "arm": "B", **WHY}
    ok(trial.at_site("POST", "/manual-allocations", by_hand, role="pharmacist"), 201)
    ok(trial.upload("responses", "patient_id,visit,value\nE1,m1,12.5\n"))

    def follow(name, site, is_outside):
        def correct(**change):
            body = {**change, "outside_range": is_outside, **WHY}
            ok(trial.at_site("POST", f"/patients/{name}/corrections", body, site), 201)

        ok(trial.respond(name, 30, "m1", site), 201)
        correct(covariates={"age": 17 if is_outside else 71.5})
        correct(response={"visit": "m1", "value": 101 if is_outside else None})
        ok(trial.act(name, "unblind", site, **WHY))
        ok(trial.at_site("GET", f"/codes/{codes[name]}", None, site, "pharmacist"))
        ok(trial.act(name, "withdraw", site, **WHY))

    follow("P1", "north", is_outside=False)
    ok(trial.at_site("POST", "/patients/P1/corrections", {"patient_id": "P01", **WHY}), 201)
    ok(trial.act("P01", "void", **WHY))
    ok(trial.at_site("POST", "/patients/P2/transfer", {"site": "south", **WHY}))
    follow("P2", "south", is_outside=True)
    ok(trial.at_site("POST", "/patients/P2/corrections", {"patient_id": "S2", **WHY}, "south"), 201)
    ok(trial.act("S2", "void", "south", **WHY))
    ok(trial.at_site("POST", "/patients/M1/transfer", {"site": "south", **WHY}))
    back = {"site": "north", "patient_id": "M2", **WHY}
    ok(trial.at_site("POST", "/patients/M1/transfer", back, "south"))


def kits(story):
    trial = story.api.trial(
        SEED, id="kits", blinding="blinded", kits=True, eligibility=[designs.CONSENT]
    )
    listed = [{"code": f"{arm}{n}", "arm": arm} for arm in "AB" for n in range(1, 6)]
    ok(trial.supply("/kits", {"kits": listed}), 201)
    filled = [{**kit, "batch": "L1", "expires": "2999-01-01"} for kit in listed[:2]]
    ok(trial.supply("/kits", {"kits": filled}))
    sent = [kit["code"] for kit in listed if kit["code"][1] != "5"]
    ok(trial.supply("/shipments", {"site": "north", "codes": sent}), 201)
    ok(trial.at_site("POST", "/shipments/1/receive"))
    ok(trial.at_site("POST", "/damaged-kits", {"kit": "A1", **WHY}))
    ok(trial.supply("/kits/withdraw", {"codes": ["B1"], **WHY}))
    first = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    second = ok(trial.act("P1", "kits", replaces=first, **WHY), 201)["kit"]
    corrections = "/patients/P1/corrections"
    ok(trial.at_site("POST", corrections, {"eligibility": {"consent": False}, **WHY}), 201)
    trial.stock_up(2, "south", batch="L2", expires="2999-01-01")
    ok(trial.at_site("POST", "/patients/P1/transfer", {"site": "south", **WHY}))
    ok(trial.at_site("POST", "/damaged-kits", {"kit": second, **WHY}, "south"))
    ok(trial.act("P1", "kits", "south", request_id="visit-2", **WHY), 201)
    ok(trial.at_site("POST", corrections, {"eligibility": {"consent": True}, **WHY}, "south"), 201)
    by_hand = {"patient_id": "M1", "covariates": PATIENT, "eligibility": trial.answers, **WHY}
    ok(trial.supply("/kits", {"kits": [{"code": "B6", "arm": "B", "site": "north"}]}), 201)
    by_hand |= {"arm": "B", "kit": "B6"}
    ok(trial.at_site("POST", "/manual-allocations", by_hand, role="pharmacist"), 201)
    ok(trial.supply("/kits", {"kits": [{"code": "C1", "arm": "C"}], "new_arm": "C"}), 201)
    for change in ("close", "lock"):
        ok(trial.as_admin("POST", f"/{change}", WHY))
    ok(trial.supply("/kits/withdraw", {"batch": "L2", **WHY}))


def access(story):
    api, admin = story.api, story.admin
    trial = api.trial(id="access", blinding="blinded")

    def issue(name, role, **more):
        return trial.as_admin("POST", "/tokens", {"name": name, "role": role, **more})

    def safeguard(action, token=api.admin, **body):
        return ok(api.call("POST", f"{trial.path}/safeguards/{action}", token, {**body, **WHY}))

    def waiting():
        return ok(trial.as_admin("GET", "/safeguards"))["requests"][-1]["number"]

    def grant(login, role):
        fields = {"name": login.title(), "login": login, "role": role, "site": "north"}
        return admin.submit(f"/trials/{trial.id}/access/person", fields)

    spare = ok(issue("Spare", "monitor", expires_at="2999-01-01T00:00:00Z"), 201)["id"]
    sooner = {"expires_at": "2998-01-01T00:00:00Z", **WHY}
    ok(api.call("POST", f"/v1/tokens/{spare}/expire", api.admin, sooner))
    ok(api.call("POST", f"/v1/tokens/{spare}/revoke", api.admin, WHY))
    story.invitation = link_in(grant("nurse", "site"))
    removal = re.search(r'"(/trials/[^"]*/remove)"', admin.get(f"/trials/{trial.id}/access").text)
    text(admin.submit(removal[1], WHY))

    ok(trial.enrol("P1", PATIENT), 201)
    safeguard("investigators", investigators=[ok(issue("Dr Lee", "site", site="south"), 201)["id"]])
    ok(trial.act("P1", "unblind", **WHY))
    safeguard("investigators", investigators=[])

    second = story.command("admin-token", "--name", "Second admin").strip()
    admins = ok(trial.as_admin("GET", "/safeguards"))["admins"]
    safeguard("approvers", approvers=[each["id"] for each in admins])
    ok(issue("Analyst", "statistician"), 409)
    safeguard("approve", second, request=waiting())
    ok(issue("Analyst", "statistician"), 201)
    text(grant("chemist", "pharmacist"))
    safeguard("approve", second, request=waiting())
    safeguard("approvers", approvers=[])
    safeguard("decline", second, request=waiting())
    story.command("end-second-approval", trial.id, "--reason", "Synthetic")


def accounts(story):
    """These are in the service's own chain."""
    nurse = Visitor(story.api.address)

    def sign_on(path):
        url = nurse.submit(path, sign_on="1").headers["refresh"].removeprefix("0; url=")
        return nurse.get(story.provider.authorize(url, "nurse"))

    assert sign_on(story.invitation).url.path == "/"
    app, _ = set_up_app(story.admin)
    again = Visitor(story.api.address)
    again.submit("/sign-in", login="admin", password=PASSWORD)
    assert again.submit("/sign-in/second-factor", code=app.code()).url.path == "/"


def connections(story):
    trial = story.api.trial(SEED, id="connections")
    hook = ok(trial.as_admin("POST", "/webhooks", {"url": "http://127.0.0.1:9/hook"}), 201)["id"]
    for change in ("rotate", "remove"):
        ok(trial.as_admin("POST", f"/webhooks/{hook}/{change}", WHY))
    ok(trial.enrol("P1", {"age": 72, "stage": "II"}), 201)
    linked = redcap.with_differences(story.store, trial, "P1", path="project")
    for difference, action in zip(linked.ids, ("dismiss", "accept"), strict=True):
        ok(linked.settle({"id": difference}, action))
    ok(linked.put(poll_seconds=3_000, token=None))
    ok(trial.as_admin("POST", "/redcap/remove", WHY))


def recovery(story):
    """The restore is marked in every trial that there is by then."""
    target = {"type": "fixed", "ratio": [2, 1], "keep_ratio": True}
    sites = [{"id": "north"}, {"id": "south", "rule": {"coin": {"type": "blocks", "sizes": [4]}}}]
    rule = {"coin": {"type": "minimization", "chance": 0.8}, "target": target}
    trial = story.api.trial(SEED, id="recovery", rule=rule, sites=sites)
    story.command("mark-restored", "--no-pause")
    now = trial.events("database_restored")[0]["data"]["backup_made_at"]
    lost = {"patient_id": "L1", "covariates": PATIENT, "arm": "A", "allocated_at": now, **WHY}
    ok(trial.at_site("POST", "/manual-allocations", lost), 201)
    ok(trial.as_admin("POST", "/recovery/complete", WHY))
    for site in ("north", "south"):
        ok(trial.enrol("P1", PATIENT, site), 201)


def stages(story):
    trial = story.api.trial(SEED, id="stages", covariates=[])
    ok(trial.upload("allocations", "patient_id,arm,stage\nE1,A,1\nE2,B,2\n"))


def supply(story):
    """A kit's code gives its arm and its type: AS1 is a small kit of A."""
    trial = story.api.trial(SEED, id="supply", blinding="blinded", kits=True, supply=designs.SUPPLY)

    def by_supplier(path, status=200, **body):
        ok(trial.supply(path, {**body, **WHY}), status)

    def by_site(path, status=200, at="north", **body):
        return ok(trial.at_site("POST", path, {**body, **WHY}, at), status)

    def listed(kit_type, numbers, **packing):
        packing |= {"kit_type": kit_type, "expires": "2999-01-01"}
        codes = [f"{arm}{kit_type[0].upper()}{n}" for arm in "AB" for n in numbers]
        return [{"code": code, "arm": code[0], "batch": f"L{code[0]}", **packing} for code in codes]

    shelf = listed("small", range(1, 7), site="north") + listed("large", (1, 2), site="north")
    by_supplier("/kits", 201, kits=shelf + listed("small", range(7, 12)))
    by_supplier("/kits/generate", 201, per_arm=1, request_id="order-1")

    by_supplier("/shipments", 201, site="south", codes=["AS7", "BS7"], request_id="box-1")
    by_supplier("/shipments/1/cancel")
    by_supplier("/shipments", 201, site="south", codes=["AS1", "BS1"], origin="north")
    by_supplier("/shipments/2/cancel")
    by_supplier("/shipments", 201, site="south", codes=["AS7", "AS8", "BS7", "BS8"])
    by_site("/shipments/3/receive", at="south", missing=["BS8"])
    by_supplier("/shipments/3/lost")

    for change in ("quarantine", "release"):
        by_supplier(f"/kits/{change}", batch="LA")
        by_site(f"/kits/{change}")
    by_supplier("/kits/extend", batch="LB", expires="2999-06-30")

    for name, kit in (("M1", "AS1"), ("M2", "AS2")):
        by_site("/manual-allocations", 201, patient_id=name, covariates=PATIENT, kit=kit)
    ok(trial.enrol("P1", PATIENT), 201)
    ok(trial.act("P1", "kits", visit="week 1"), 201)
    by_site("/patients/P1/kits", 201, kit_type="large")
    by_supplier("/kits", 201, kits=listed("small", (12,), site="north"))
    by_site("/patients/M1/handed-over", 201, kit="BS12", instead_of="AS1")
    by_site("/returned-kits", kit="BS12", units_left=3)
    by_site("/patients/M2/transfer", site="south")
    by_site("/patients/M2/handed-over", 201, "south", kit="AS7", visit="week 1")
    by_site("/returned-kits", at="south", kit="AS2")

    by_site("/destroyed-kits", codes=["AS1"])
    by_supplier("/kits/collect", codes=["AS12", "BS12", "BS8"])
    by_supplier("/kits/destroy", codes=["BS12", "BS8"])

    for change in ("stop", "resume"):
        for scope in ({"arms": ["A"]}, {"site": "north"}, {}):
            ok(trial.as_admin("POST", f"/dosing/{change}", {**scope, **WHY}))
    by_supplier("/resupply", 201, request_id="week-1")
    return trial


def emergencies(story):
    trial = story.api.trial(SEED, id="emergencies", blinding="blinded", kits=True)
    codes = trial.stock_up(2)
    given = ok(trial.enrol("P1", PATIENT), 201)["kit"]
    ok(trial.as_admin("PUT", "/contacts", {"contacts": [{"name": "Desk", "phone": "555 0100"}]}))
    ok(trial.call("safety", "POST", "/sites/north/patients/P1/unblind", WHY))
    file = make_file(trial)[0]
    for opened in (given, min(codes.keys() - {given})):
        ok(trial.call("safety", "POST", "/code-breaks", break_report(file, opened)), 201)


def looks(story):
    fields = {"response": designs.SURVIVAL, "covariates": [], "interim": {"total": 10}}
    trial = story.api.trial(SEED, id="looks", **fields)
    for i in range(6):
        ok(trial.enrol(f"P{i}", {}), 201)
        ok(trial.act(f"P{i}", "responses", value=10 + i, event=i < 5), 201)
    ok(trial.call("statistician", "POST", "/looks", WHY), 201)
    ok(trial.act("P5", "responses", value=20, event=True), 201)
    ok(trial.call("statistician", "POST", "/looks", {"final": True, **WHY}), 201)


def platform(story):
    target = {"type": "thompson", "update_every": 2}
    trial = story.api.trial(
        SEED,
        id="platform",
        arms=["A", "B", "C"],
        optional_arms=["B", "C"],
        caps=[{"covariate": "stage", "level": "II", "most": 3}],
        rule={"coin": {"type": "tracking"}, "target": target, "run_in": 0},
        sites=[{"id": "north"}, {"id": "south", "unavailable_arms": ["C"]}],
    )
    ok(trial.enrol("P1", PATIENT), 201)
    ok(trial.enrol("P2", PATIENT, "south"), 201)
    by_hand = {"patient_id": "P3", "covariates": PATIENT, "unavailable_arms": ["B"], "arm": "A"}
    ok(trial.at_site("POST", "/manual-allocations", {**by_hand, **WHY}), 201)


def optional_kit(story):
    trial = story.api.trial(SEED, id="ruled-out", arms=list("ABC"), optional_arms=["C"], kits=True)
    kit = next(code for code, arm in trial.stock_up(2).items() if arm == "C")
    by_kit = {"patient_id": "P1", "covariates": PATIENT, "kit": kit}
    ok(trial.at_site("POST", "/manual-allocations", {**by_kit, **WHY}), 201)
    ok(trial.act("P1", "kits", **WHY), 201)


def conduct(story):
    ids = {"site_format": "#-9"}
    sites = [{"id": "north", "number": "01"}, {"id": "south"}]
    options = {"patient_ids": ids, "sites": sites, "eligibility": [designs.CONSENT]}
    trial = story.api.trial(SEED, id="conduct", open_sites_one_by_one=True, **options)
    for site in ("north", "south"):
        ok(trial.as_admin("POST", f"/sites/{site}/open", WHY))
    ok(trial.at_site("POST", "/screening", {"reason": "declined"}), 201)
    entry = {"reason": "not_eligible", "question": "consent", "request_id": "first"}
    ok(trial.at_site("POST", "/screening", entry), 201)
    ok(trial.at_site("POST", "/screening/1/retract", WHY))
    ok(trial.enrol("01-1", PATIENT), 201)
    ok(trial.respond("01-1", 30), 201)
    for here, there in (("north", "south"), ("south", "north")):
        ok(trial.act("01-1", "withdraw", here, scope="data", **WHY))
        ok(trial.act("01-1", "reinstate", here, **WHY))
        for answer, by in (("decline", there), ("cancel", here), ("accept", there)):
            offer = trial.at_site(
                "POST", "/patients/01-1/offer-transfer", {"site": there, **WHY}, here
            )
            ok(trial.at_site("POST", f"/transfers/{ok(offer, 201)['id']}/{answer}", WHY, by))


def close_out(story):
    trial = story.api.trial(SEED, id="close-out", blinding="blinded")
    ok(trial.enrol("P1", PATIENT), 201)
    for step in ("close", "lock", "release-allocations", "unlock"):
        ok(trial.call("manager", "POST", f"/{step}", WHY))


CHAPTERS = [
    recovery,
    lifecycle,
    patients,
    kits,
    access,
    accounts,
    connections,
    stages,
    supply,
    emergencies,
    platform,
    looks,
    optional_kit,
    conduct,
    close_out,
]


class Story:
    """A new service, with its first admin. The `store` is only for doing a worker's part."""

    def __init__(self, installation, provider):
        self.installation, self.provider = installation, provider
        installation.environment |= {
            "EQUIPOISE_OUTBOUND_HOSTS": "127.0.0.1",
            "EQUIPOISE_OIDC_ISSUER": provider.issuer,
            "EQUIPOISE_OIDC_CLIENT_ID": "equipoise",
            "EQUIPOISE_OIDC_CLIENT_SECRET": SECRET,
        }
        service = installation.serve()
        self.api, self.admin = installation.api(service), Visitor(service.address)
        account = {"login": "admin", "name": "Ada Admin", "password": PASSWORD, "again": PASSWORD}
        text(self.admin.submit(service.expect(r"(/invitation/\S+)")[1], account))

    def command(self, *arguments):
        done = self.installation.run(*arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def tell(self):
        settings = Settings(self.installation.data_dir, outbound=Outbound(hosts="127.0.0.1"))
        with open_store(settings) as self.store:
            for chapter in CHAPTERS:
                chapter(self)

    def examples(self):
        """Each event, with its hash and, if it is a trial's, the data that a monitor is given."""
        for whole in self._get("/v1/events", self.api.admin):
            yield {"hash": whole["hash"], "event": json.loads(whole["body"])}
        for trial in sorted(each["id"] for each in self._get("/v1/trials", self.api.admin)):
            readers = [self._token(trial, role) for role in ("statistician", "monitor")]
            lists = [self._get(f"/v1/trials/{trial}/events", reader) for reader in readers]
            for whole, blinded in zip(*lists, strict=True):
                event = json.loads(whole["body"])
                yield {"hash": whole["hash"], "event": event, "blinded": blinded["data"]}

    def _token(self, trial, role):
        grant = {"name": "Reader", "role": role}
        return ok(self.api.call("POST", f"/v1/trials/{trial}/tokens", self.api.admin, grant), 201)[
            "token"
        ]

    def _get(self, path, token):
        return ok(self.api.call("GET", path, token))["items"]


def told(installation):
    with standing_in("standard") as provider:
        story = Story(installation, provider)
        story.tell()
        return list(story.examples())


def add_what_is_new(examples):
    """Whole trials that are not stored yet, and new types of event in the service's own chain."""

    def key(example):
        return example["event"]["chain" if "blinded" in example else "type"], "blinded" in example

    with STORED.open("a+") as file:
        file.seek(0)
        known = {key(json.loads(line)) for line in file}
        for example in examples:
            if key(example) not in known:
                print(json.dumps(example, separators=(",", ":")), file=file)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, closing(Installation(Path(scratch))) as new:
        add_what_is_new(told(new))
