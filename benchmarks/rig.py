"""A real service and the baseline on one scratch PostgreSQL, with synthetic trials to time."""

import http.client
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from app.access import tokens
from app.access.roles import COMMAND_LINE, Role
from app.design.settings import DesignSettings
from app.jobs import service as jobs
from app.jobs.queue import JobKind
from app.protocol.protocol import Protocol
from app.storage.settings import Settings
from app.storage.store import Store, open_store
from app.trials.imports import service as imports
from app.trials.lifecycle import service as lifecycle
from app.trials.lifecycle.examples import PARKINSON
from app.trials.patients import corrections, enrolment
from app.trials.patients.schemas import Correction, Enrolment
from app.trials.trial import changing

COVARIATES = [
    {"name": "sex", "type": "categorical", "levels": ["female", "male"]},
    *({"name": name, "type": "continuous"} for name in ("age", "stage", "bdi", "moca")),
]
ONE_RESPONSE = {"name": "score", "better": "lower"}
VISITS = ["v1", "v2", "v3", "v4"]
DESIGNS: dict[str, dict[str, Any]] = {
    "atkinson": {"response": ONE_RESPONSE, "rule": {"coin": {"type": "atkinson"}}},
    "ranked": {
        "response": {**ONE_RESPONSE, "visits": VISITS, "correlation": {"type": "ar1", "rho": 0.5}},
        "rule": {
            "coin": {"type": "bayes", "gamma": 0.1},
            "target": {"type": "ranked", "proportions": [0.8, 0.2]},
        },
    },
}


def show(what: str, measured: float, reference: float, limit: float, unit: str = "ms") -> None:
    scale, ratio = (1000 if unit == "ms" else 1), measured / reference
    times = f"{measured * scale:8.2f} against {reference * scale:7.2f} {unit:<2}"
    verdict = "holds" if ratio <= limit else "FAILS"
    print(f"{what:<56}{times} = {ratio:5.2f}  (limit {limit:g}) {verdict}", flush=True)


class Client:
    """The standard library's, on one connection: a heavier client would flatter the ratios."""

    def __init__(self, port: int, token: str = "") -> None:
        self.port = port
        self._connection = http.client.HTTPConnection("127.0.0.1", port, timeout=1800)
        self._headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        self._used = 0.0

    def timed(self, method: str, path: str, body: object = None) -> tuple[float, bytes]:
        content = body if isinstance(body, bytes | None) else json.dumps(body).encode()
        if time.monotonic() - self._used > 2:  # The server closes an idle connection.
            self._connection.close()
            self._connection.connect()
        start = time.perf_counter()
        self._connection.request(method, path, content, self._headers)
        reply = self._connection.getresponse()
        answer = reply.read()
        elapsed, self._used = time.perf_counter() - start, time.monotonic()
        if reply.status >= 300:
            raise RuntimeError(f"{method} {path}: {reply.status} {answer[:300]!r}")
        return elapsed, answer

    def json(self, method: str, path: str, body: object = None) -> Any:
        return json.loads(self.timed(method, path, body)[1])


@dataclass
class Trial:
    id: str
    visits: list[str | None]
    site: Client
    statistician: Client
    site_id: str = "a"
    covariates: list[str] = field(default_factory=lambda: [c["name"] for c in COVARIATES])
    size: int = 0
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(1))

    @property
    def path(self) -> str:
        return f"/v1/trials/{self.id}"

    def next_patient(self) -> dict[str, Any]:
        self.size += 1
        values: dict[str, object] = {
            name: round(self.rng.normal(50, 10), 1) for name in self.covariates
        }
        values["sex"] = ["female", "male"][self.rng.integers(2)]
        return {"patient_id": f"P{self.size}", "covariates": values}

    def responses(self) -> list[dict[str, Any]]:
        return [{"value": round(self.rng.normal(30, 5), 1), "visit": v} for v in self.visits]

    def enrol(self, **more: object) -> float:
        path = f"{self.path}/sites/{self.site_id}/patients"
        return self.site.timed("POST", path, self.next_patient() | more)[0]

    def table(self, rows: int) -> bytes:
        """The next patients as a file, which serves to import both allocations and responses."""
        lines = [",".join(["patient_id", "arm", *self.covariates, "value"])]
        for _ in range(rows):
            values = self.next_patient()["covariates"].values()
            cells = [f"P{self.size}", "AB"[self.size % 2], *values, self.size % 50]
            lines.append(",".join(map(str, cells)))
        return "\n".join(lines).encode()

    def respond(self) -> list[float]:
        path = f"{self.path}/sites/{self.site_id}/patients/P{self.size}/responses"
        return [self.site.timed("POST", path, response)[0] for response in self.responses()]


@dataclass
class Rig:
    directory: Path
    store: Store
    service: subprocess.Popen[bytes]
    port: int
    admin: Client
    baseline: Client
    receiver: str  # For webhooks
    trials: int = 0

    def trial(self, design: str, patients: int, **fields: Any) -> Trial:
        """Unless `fields` say otherwise it has one site, whose history is all of the trial."""
        self.trials += 1
        name, sites = f"{design}-{self.trials}", [{"id": "a", "capacity": 10**6}]
        protocol = {"id": name, "arms": ["A", "B"], "covariates": COVARIATES, "sites": sites}
        protocol |= DESIGNS[design] | fields
        self.admin.json("POST", "/v1/trials", protocol)
        self.admin.json("POST", f"/v1/trials/{name}/activate")
        first = protocol["sites"][0]["id"]
        trial = Trial(
            name,
            protocol["response"].get("visits", [None]),
            self.client(name, "site", site=first),
            self.client(name, "statistician"),
            first,
            [c["name"] for c in protocol["covariates"] if c["name"] != "site"],
        )
        self.grow(trial, patients)
        return trial

    def client(self, trial_id: str, role: str, **site: str) -> Client:
        grant = {"name": "Benchmark", "role": role, **site}
        issued = self.admin.json("POST", f"/v1/trials/{trial_id}/tokens", grant)
        return Client(self.port, issued["token"])

    def at_site(self, trial: Trial, site_id: str) -> Trial:
        """The same trial, as another site's software drives it."""
        site = self.client(trial.id, "site", site=site_id)
        return replace(trial, site=site, site_id=site_id, size=0, rng=trial.rng.spawn(1)[0])

    def import_patients(self, trial: Trial, patients: int) -> None:
        """The quickest way to a large trial. The database then analyses it, as it soon would."""
        while rows := min(patients - trial.size, 100_000):
            imports.import_allocations(
                self.store, COMMAND_LINE, trial.id, trial.site_id, trial.table(rows)
            )
        with self.store.statements() as db:
            db.exec_driver_sql("VACUUM ANALYZE")
            db.exec_driver_sql("CHECKPOINT")

    def grow(self, trial: Trial, patients: int) -> None:
        """Without HTTP. One patient in 500 is corrected, and the responses come by import."""
        place, lines = (self.store, COMMAND_LINE, trial.id, "a"), []
        while trial.size < patients:
            request = Enrolment.model_validate(trial.next_patient())
            with changing(self.store, trial.id) as locked:
                enrolment.enrol(locked, COMMAND_LINE, "a", request)
            lines += [f"P{trial.size},{r['visit'] or ''},{r['value']}" for r in trial.responses()]
            if trial.size % 500 == 0:
                correction = Correction(covariates={"age": 64}, reason="Benchmark")
                corrections.correct(*place, f"P{trial.size - 7}", correction)
        if lines:
            imports.import_responses(*place, "\n".join(["patient_id,visit,value", *lines]).encode())

    @contextmanager
    def design_study(self) -> Iterator[Callable[[], bool]]:
        """A long study, run by the service's own worker. Gives a way to ask if it still runs."""
        protocol = Protocol.model_validate(PARKINSON)
        lifecycle.create(self.store, COMMAND_LINE, protocol)
        pilot = (Path(__file__).parents[1] / "examples/parkinson-pilot.csv").read_bytes()
        settings = DesignSettings(replicates=10_000_000)
        job = jobs.start_study(self.store, COMMAND_LINE, protocol.id, pilot, settings)

        def is_running() -> bool:
            return jobs.read_study(self.store, protocol.id, job.id).status == "running"

        try:
            for _ in range(600):
                if is_running():
                    break
                time.sleep(0.1)
            yield is_running
        finally:
            with changing(self.store, protocol.id) as locked:
                jobs.cancel(locked, COMMAND_LINE, JobKind.DESIGN_STUDY, job.id)

    def insert_row(self, client: Client | None = None) -> float:
        return (client or self.baseline).timed("POST", "/rows", {"patient_id": "P1"})[0]


@contextmanager
def open_rig() -> Iterator[Rig]:
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="equipoise-")))
        store = stack.enter_context(open_store(Settings(directory / "data")))
        with store.transaction() as db:
            token = tokens.issue(db, COMMAND_LINE, tokens.Grant("benchmark", Role.ADMIN)).token
        url, baseline = store.engine.url.render_as_string(), Path(__file__).with_name("baseline.py")
        service, port = stack.enter_context(
            _running(directory, "-m", "app", "serve", "--port", "0")
        )
        _, baseline_port = stack.enter_context(_running(directory, str(baseline), url))
        receiver = f"http://127.0.0.1:{baseline_port}/notices"
        yield Rig(
            directory, store, service, port, Client(port, token), Client(baseline_port), receiver
        )


def _environment(directory: Path) -> dict[str, str]:
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("EQUIPOISE_")}
    own = {"EQUIPOISE_DATA_DIR": str(directory / "data"), "EQUIPOISE_OUTBOUND_HOSTS": "127.0.0.1"}
    return inherited | own


@contextmanager
def _running(directory: Path, *arguments: str) -> Iterator[tuple[subprocess.Popen[bytes], int]]:
    with tempfile.NamedTemporaryFile(dir=directory) as log:
        process = subprocess.Popen(
            [sys.executable, *arguments],
            stdout=log,
            stderr=log,
            env=_environment(directory),
        )
        try:
            for _ in range(600):
                if found := re.search(
                    r"serving at http://127.0.0.1:(\d+)", Path(log.name).read_text()
                ):
                    break
                time.sleep(0.1)
            else:
                raise RuntimeError(f"{arguments} did not start")
            yield process, int(found[1])
        finally:
            process.terminate()
            process.wait()
