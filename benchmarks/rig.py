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
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from app.access import tokens
from app.access.roles import COMMAND_LINE, Role
from app.design.settings import DesignSettings
from app.jobs import design_studies
from app.protocol.protocol import Protocol
from app.storage.settings import Settings
from app.storage.store import Store, open_store
from app.trials import imports
from app.trials.lifecycle import service as lifecycle
from app.trials.lifecycle.examples import PARKINSON
from app.trials.patients import corrections, enrolment
from app.trials.patients.requests import Correction, Enrolment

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


class Client:
    """The standard library's, on one connection: a heavier client would flatter the ratios."""

    def __init__(self, port: int, token: str = "") -> None:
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
    size: int = 0
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(1))

    @property
    def path(self) -> str:
        return f"/v1/trials/{self.id}"

    def next_patient(self) -> dict[str, Any]:
        self.size += 1
        values: dict[str, object] = {
            c["name"]: round(self.rng.normal(50, 10), 1) for c in COVARIATES
        }
        values["sex"] = ["female", "male"][self.rng.integers(2)]
        return {"patient_id": f"P{self.size}", "covariates": values}

    def responses(self) -> list[dict[str, Any]]:
        return [{"value": round(self.rng.normal(30, 5), 1), "visit": v} for v in self.visits]

    def enrol(self) -> float:
        return self.site.timed("POST", f"{self.path}/sites/a/patients", self.next_patient())[0]

    def respond(self) -> list[float]:
        path = f"{self.path}/sites/a/patients/P{self.size}/responses"
        return [self.site.timed("POST", path, response)[0] for response in self.responses()]


@dataclass
class Rig:
    directory: Path
    store: Store
    service: subprocess.Popen[bytes]
    port: int
    admin: Client
    baseline: Client
    trials: int = 0

    def trial(self, design: str, patients: int) -> Trial:
        """One site, whose history is then all of the trial."""
        self.trials += 1
        name = f"{design}-{self.trials}"
        protocol = {"id": name, "arms": ["A", "B"], "covariates": COVARIATES, **DESIGNS[design]}
        self.admin.json(
            "POST", "/v1/trials", {**protocol, "sites": [{"id": "a", "capacity": 10**6}]}
        )
        self.admin.json("POST", f"/v1/trials/{name}/activate")
        grants = [{"role": "site", "site": "a"}, {"role": "statistician"}]
        issued = [
            self.admin.json("POST", f"/v1/trials/{name}/tokens", {"name": "x", **g}) for g in grants
        ]
        site, statistician = (Client(self.port, each["token"]) for each in issued)
        trial = Trial(name, protocol["response"].get("visits", [None]), site, statistician)
        self.grow(trial, patients)
        return trial

    def grow(self, trial: Trial, patients: int) -> None:
        """Without HTTP. One patient in 500 is corrected, and the responses come by import."""
        place, lines = (self.store, COMMAND_LINE, trial.id, "a"), []
        while trial.size < patients:
            request = Enrolment.model_validate(trial.next_patient())
            enrolment.enrol(*place, request)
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
        job = design_studies.start(self.store, COMMAND_LINE, protocol.id, pilot, settings)

        def is_running() -> bool:
            return design_studies.read(self.store, protocol.id, job.id).status == "running"

        try:
            for _ in range(600):
                if is_running():
                    break
                time.sleep(0.1)
            yield is_running
        finally:
            design_studies.cancel(self.store, COMMAND_LINE, protocol.id, job.id)

    def insert_row(self) -> float:
        return self.baseline.timed("POST", "/rows", {"patient_id": "P1"})[0]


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
        yield Rig(directory, store, service, port, Client(port, token), Client(baseline_port))


@contextmanager
def _running(directory: Path, *arguments: str) -> Iterator[tuple[subprocess.Popen[bytes], int]]:
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("EQUIPOISE_")}
    environment = {**inherited, "EQUIPOISE_DATA_DIR": str(directory / "data")}
    with tempfile.NamedTemporaryFile(dir=directory) as log:
        process = subprocess.Popen(
            [sys.executable, *arguments], stdout=log, stderr=log, env=environment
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
