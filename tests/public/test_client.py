"""`equipoise.Client`, against the service and through a proxy that loses or spoils answers."""

import doctest
import pickle
import subprocess
import sys
import threading
from collections import deque
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import equipoise
from app.audit.views import EventView
from app.trials.kits.schemas import GivenKit
from app.trials.lifecycle.examples import PARKINSON
from app.trials.lifecycle.schemas import TrialView
from app.trials.patients import schemas
from equipoise import Client, NoAnswer, Refused, _connection, client, errors, replies
from tests.support import designs
from tests.support.receivers import free_port

PATIENT = {"age": 70, "stage": "II"}
WHY = {"reason": "For the record"}


@pytest.fixture(autouse=True)
def _direct_and_quick(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(_connection, "LONGEST_PAUSE", 0)


def client_for(trial, role="site", site="north", url=None, **options):
    token = trial.token(role, site if role == "site" else None)
    return Client(url or trial.api.address, token, trial.id, site, timeout=300, **options)


@pytest.fixture
def proxy(api):
    """It passes each request on, and then meets the next of its `faults`, if any is left."""

    class Proxy(BaseHTTPRequestHandler):
        def forward(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            token = self.headers["Authorization"].removeprefix("Bearer ")
            reply = api.call(self.command, self.path, token, content=body)
            server.calls += 1
            fault = server.faults.popleft() if server.faults else None
            if fault == "hang up":
                return
            content = b"<html>A proxy's page</html>" if fault else reply.content
            self.send_response(fault or reply.status_code)
            self.send_header("Content-Type", "text/html" if fault else "application/json")
            self.send_header("Content-Length", str(len(content)))
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_POST = forward

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as server:
        server.faults, server.calls = deque(), 0
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_the_docstrings_examples_run(api):
    trial = api.trial(**{name: value for name, value in PARKINSON.items() if name != "id"})
    site = client_for(trial, site="centre-2")
    site.enrol("P1", {"bdi": 12, "hoehn_yahr": 2.5})
    names = {"site": site, "statistician": client_for(trial, "statistician"), "Refused": Refused}
    names |= {"URL": api.address, "SITE_TOKEN": trial.token("site", "centre-2"), "TRIAL": trial.id}
    failed, attempted = doctest.testmod(client, extraglobs=names)
    assert (failed, attempted > 10) == (0, True)


def test_a_patients_whole_course_survives_the_loss_of_every_first_answer(api, proxy):
    protocol = {"blinding": "blinded", "kits": True, "eligibility": [designs.CONSENT]}
    trial = api.trial(**protocol, response=designs.VISITS)
    trial.stock_up(5)
    proxy.faults.extend(x for fault in ["hang up", 502, 200, 429] * 3 for x in (fault, None))
    name = "01/0 2?3#ü"
    with client_for(trial, url=proxy.url) as site:
        made = site.enrol(name, {"age": np.int64(70), "stage": "II"}, {"consent": np.True_})
        further = site.give_kit(name, **WHY)
        assert site.record_response(name, Decimal("12.5"), "m1").value == 12.5
        assert site.correct_response(name, None, "m1", **WHY).responses == []
        patient = site.correct(name, covariates={"age": 17}, new_id="B", outside_range=True, **WHY)
        assert (patient.ineligible, patient.kits) == (True, [made.kit, further.kit])
        assert site.withdraw("B", scope="treatment", **WHY).withdrawal["scope"] == "treatment"
        assert site.reinstate("B", **WHY).status == "enrolled"
        assert site.withdraw("B", **WHY).status == site.patient("B").status == "withdrawn"
        arm = site.unblind("B", **WHY).arm
        assert site.transfer("B", "south", **WHY).site == "south"
    assert client_for(trial, site="south").void("B", **WHY).status == "void"
    (stored,) = trial.allocations()
    assert (made.arm, made.receipt, arm, proxy.calls) == (
        None,
        stored["receipt"],
        stored["arm"],
        22,
    )


def test_a_request_that_would_act_twice_is_not_repeated(api, proxy):
    trial = api.trial()
    admin, path = client_for(trial, "admin", url=proxy.url), f"{trial.path}/tokens"
    proxy.faults.append("hang up")
    with pytest.raises(NoAnswer, match="after 1 attempt "):
        admin.request("POST", path, {"name": "Once", "role": "monitor"})
    assert [token["name"] for token in admin.items(path)] == ["Once"]
    nobody = client_for(trial, "admin", url=f"http://127.0.0.1:{free_port()}", retries=2)
    with pytest.raises(NoAnswer, match="after 3 attempts"):
        nobody.request("POST", path, {})
    proxy.faults.append(307)
    with pytest.raises(Refused, match="not followed"):
        admin.trial()
    assert proxy.calls == 3


def test_each_refusal_is_an_exception_of_its_kind(api, no_failed_sign_ins):
    site = client_for(trial := api.trial())
    site.enrol("P1", PATIENT)
    for call, kind, code in [
        (
            lambda: Client(api.address, "eq_x", trial.id).trial(),
            errors.NotSignedIn,
            "not-signed-in",
        ),
        (lambda: next(site.allocations()), errors.Forbidden, "forbidden"),
        (lambda: site.patient("P2"), errors.NotFound, "not-found"),
        (lambda: site.enrol("P1", PATIENT | {"age": 71}), errors.Conflict, "patient-differs"),
        (lambda: site.enrol("P2", {"age": float("nan")}), errors.Invalid, "invalid"),
    ]:
        with pytest.raises(kind) as caught:
            call()
        assert (caught.value.code, bool(caught.value.request_id)) == (code, True)
    assert pickle.loads(pickle.dumps(caught.value)).errors.keys() == {
        f"covariates.{n}" for n in PATIENT
    }
    for mistake, words in [
        (lambda: Client("trials.example.org", "eq_x"), "url must"),
        (lambda: Client(api.address, " "), "token must"),
        (lambda: Client(api.address, "eq_x", trial.id).enrol("P1"), "needs a site"),
        (lambda: site.void("..", **WHY), "needs a patient_id"),
        (lambda: site.request("GET", api.address + "/v1/trials"), "path must"),
    ]:
        with pytest.raises(ValueError, match=words):
            mistake()


@pytest.mark.long
def test_lists_are_paged_and_a_download_verifies(api, rng, tmp_path):
    trial = api.trial()
    ids = [made["patient_id"] for made in trial.enrol_many(rng, 5)]
    reader = client_for(trial, "statistician")
    assert [
        each["patient_id"] for each in reader.items(f"{trial.path}/allocations", limit=2)
    ] == ids
    assert [made.patient_id for made in reader.allocations()] == ids
    assert [event.data["patient_id"] for event in reader.events("patient_allocated")] == ids
    assert list(reader.report(points=1)["sites"]) == ["north", "south"]
    assert "pooled" in reader.analysis()
    assert equipoise.verify(reader.download("audit.zip", tmp_path / "audit.zip")).allocations == 5


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        *((getattr(replies, name), getattr(schemas, name)) for name in ("Allocated", "Allocation")),
        *((getattr(replies, name), getattr(schemas, name)) for name in ("Checked", "Revealed")),
        (replies.Patient, schemas.PatientView),
        (replies.Transferred, schemas.Transferred),
        (replies.GivenKit, GivenKit),
        (replies.Trial, TrialView),
        (replies.Event, EventView),
    ],
)
def test_a_reply_asks_for_no_more_than_the_service_always_sends(ours, theirs):
    for name, field in ours.model_fields.items():
        assert not (field.is_required() and theirs.model_fields[name].exclude_if), name


def test_importing_the_client_loads_no_numerical_library_or_server():
    code = "import sys; from equipoise import Client; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "httpx" in loaded.split()
    assert not {"numpy", "scipy", "sqlalchemy", "fastapi"} & set(loaded.split())
    assert "Client" in dir(equipoise)
    assert not hasattr(equipoise, "Clients")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("SSL_CERT_FILE", "missing.pem"),
        ("SSL_CERT_FILE", __file__),
        ("https_proxy", "http://ann:secret#1@127.0.0.1:9"),
        ("no_proxy", "localhost,fd00::/8"),
    ],
    ids=["missing", "not PEM", "password", "range"],
)
def test_a_setting_that_cannot_be_used_is_named(monkeypatch, name, value):
    monkeypatch.setenv("no_proxy", "localhost")
    monkeypatch.setenv(name, value)
    with pytest.raises(ValueError, match=name.upper()) as raised:
        Client("https://127.0.0.1:9", "eq_1")
    assert "secret" not in str(raised.value)
