"""A trial on a running service, as its users' software would drive it."""

import io
import uuid
from urllib.parse import quote

import httpx
from pypdf import PdfReader

from tests.support import designs

SEED = bytes(range(32)).hex()


def protocol(**fields):
    base = {
        "id": f"t-{uuid.uuid4().hex[:12]}",
        **designs.design(),
        "rule": {"coin": {"type": "atkinson"}},
        "sites": [{"id": "north"}, {"id": "south"}],
    }
    return {**base, **fields}


def ok(reply, status=200):
    assert reply.status_code == status, reply.text
    return reply.json()


def refused(reply, status, code=None):
    """Check that the reply is a problem document; give its mistakes by field."""
    problem = ok(reply, status)
    assert reply.headers["content-type"] == "application/problem+json"
    assert problem["status"] == status
    assert code is None or problem["type"] == f"urn:equipoise:{code}"
    return {error["field"]: error["message"] for error in problem["errors"]}


def pdf_text(reply):
    assert (reply.status_code, reply.headers["content-type"]) == (200, "application/pdf")
    pages = PdfReader(io.BytesIO(reply.content)).pages
    return " ".join(" ".join(page.extract_text() for page in pages).split())


class Api:
    def __init__(self, address, admin):
        self.address, self.admin = address, admin
        self._transport = httpx.HTTPTransport(trust_env=False, verify=False)
        self.http = httpx.Client(transport=self._transport, trust_env=False, timeout=300)

    def call(self, method, path, token=None, body=None, **options):
        """Straight to the transport: the client's cookie jar and redirects would go unused."""
        headers = {"Accept": "*/*"} | ({"Authorization": f"Bearer {token}"} if token else {})
        options |= {"headers": headers, "extensions": {"timeout": self.http.timeout.as_dict()}}
        request = httpx.Request(method, self.address + path, json=body, **options)
        reply = self._transport.handle_request(request)
        reply.request = request
        reply.read()
        return reply

    def create(self, document):
        return self.call("POST", "/v1/trials", self.admin, document)

    def draft(self, **fields):
        document = protocol(**fields)
        ok(self.create(document), 201)
        return Trial(self, document)

    def trial(self, seed=None, **fields):
        """An active trial. With a seed it is a rehearsal."""
        trial = self.draft(**fields, **({"rehearsal": True} if seed else {}))
        ok(trial.as_admin("POST", "/activate", {"seed": seed}))
        return trial


class Trial:
    def __init__(self, api, document):
        self.api, self.protocol, self.id = api, document, document["id"]
        self.path = f"/v1/trials/{self.id}"
        self.first_site = document["sites"][0]["id"]
        self._tokens = {}

    def token(self, role, site=None):
        if role == "admin":
            return self.api.admin
        if role in ("site", "pharmacist"):
            site = site or self.first_site
        if (role, site) not in self._tokens:
            grant = {"name": f"{role} {site or ''}", "role": role, "site": site}
            self._tokens[role, site] = ok(self.as_admin("POST", "/tokens", grant), 201)["token"]
        return self._tokens[role, site]

    def call(self, role, method, path, body=None, site=None, **options):
        return self.api.call(method, self.path + path, self.token(role, site), body, **options)

    def as_admin(self, method, path, body=None):
        return self.call("admin", method, path, body)

    def at_site(self, method, path, body=None, site=None, role="site", **options):
        site = site or self.first_site
        return self.call(role, method, f"/sites/{site}{path}", body, site, **options)

    @property
    def answers(self):
        """Those of an eligible patient."""
        return {each["id"]: each["expect"] for each in self.protocol.get("eligibility", [])}

    def supply(self, path, body):
        return self.call("supplier", "POST", path, body)

    def stock_up(self, per_arm, site=None, **packing):
        """Put kits on a site's shelf, and give each one's arm by its code."""
        order = {"per_arm": per_arm, "site": site or self.first_site, **packing}
        return {k["code"]: k["arm"] for k in ok(self.supply("/kits/generate", order), 201)["kits"]}

    def kits(self):
        return {kit["code"]: kit for kit in self.everything("/kits", "supplier", limit=10_000)}

    def verdict(self):
        return ok(self.call("monitor", "GET", "/verification"))

    def enrol(self, patient_id, covariates, site=None):
        body = {"patient_id": patient_id, "covariates": covariates}
        body |= {"eligibility": self.answers} if self.answers else {}
        return self.at_site("POST", "/patients", body, site)

    def enrol_many(self, rng, count, site=None, prefix="P"):
        return [
            ok(self.enrol(f"{prefix}{i}", designs.patient(rng), site), 201) for i in range(count)
        ]

    def act(self, patient_id, action, site=None, **body):
        return self.at_site("POST", f"/patients/{quote(patient_id, safe='')}/{action}", body, site)

    def respond(self, patient_id, value, visit=None, site=None):
        return self.act(patient_id, "responses", site, value=value, visit=visit)

    def upload(self, what, content, role="site", site=None, **params):
        """Import `responses` or `allocations` from text or bytes."""
        path = f"/{what}/import"
        return self.at_site("POST", path, None, site, role, content=content, params=params)

    def patient(self, patient_id, site=None):
        return self.at_site("GET", f"/patients/{quote(patient_id, safe='')}", site=site)

    def everything(self, path, role="statistician", limit=1000):
        items, after = [], 0
        while after is not None:
            page = ok(self.call(role, "GET", path, params={"after": after, "limit": limit}))
            items, after = items + page["items"], page["next"]
        return items

    def allocations(self):
        return self.everything("/allocations")

    def events(self, *types):
        return [e for e in self.everything("/events") if not types or e["type"] in types]

    def report(self, **params):
        return ok(self.call("statistician", "GET", "/report", params=params))

    def download(self, name):
        reply = self.call("statistician", "GET", f"/{name}")
        assert reply.status_code == 200, reply.text
        return reply.content
