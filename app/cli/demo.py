"""The demo: a scratch service with synthetic trials in it, and an account for each role."""

import os
import random
import secrets
import signal
import tempfile
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import click
import httpx
import numpy as np

from app.access import passwords, people, tokens
from app.access.roles import COMMAND_LINE, Caller, Role
from app.protocol.fields import InvalidInput
from app.protocol.protocol import Protocol
from app.server import process
from app.storage.settings import Settings, SetupError
from app.storage.store import Store
from app.trials.kits import at_site, shipments, supply
from app.trials.kits.schemas import Arrival, KitOrder, NewShipment
from app.trials.kits.stock import dispensing
from app.trials.lifecycle import service as lifecycle
from app.trials.lifecycle.examples import DEPRESSION, MIGRAINE, PARKINSON
from app.trials.lifecycle.schemas import Activation
from app.trials.patients import enrolment
from app.trials.patients.schemas import Enrolment
from app.trials.trial import changing


def run(port: int | None, then_exit: bool) -> None:
    try:
        listener = process.listen("127.0.0.1", 8000 if port is None else port)
    except SetupError:
        if port is not None:
            raise
        listener = process.listen("127.0.0.1", 0)

    def play(store: Store, admin: str) -> None:
        keep_serving = False
        try:
            _play_parkinson_trial(process.address(listener), admin)
            _add_drug_trial(store)
            _add_people(store, process.address(listener))
            keep_serving = not then_exit
        finally:
            if not keep_serving:
                os.kill(os.getpid(), signal.SIGTERM)

    click.echo("Starting a scratch database. It is removed when the demo stops.")
    player = None
    # The environment is ignored, so that synthetic patients can never reach a real database.
    with (
        ThreadPoolExecutor(1) as background,
        process.stopping_cleanly(),
        tempfile.TemporaryDirectory(prefix="equipoise-demo-") as scratch,
        listener,
        process.open_service(Settings(Path(scratch)), log_level="WARNING") as service,
    ):
        with service.store.transaction() as db:
            admin = tokens.issue(db, COMMAND_LINE, tokens.Grant("demo admin", Role.ADMIN))
        player = background.submit(play, service.store, admin.token)
        service.run(listener)
    if player and (error := player.exception()):
        raise click.ClickException(f"the demo stopped early: {error}")


# Plays two centres of a Parkinson's trial over HTTP, with synthetic patients.


_TRIAL = "/v1/trials/parkinson"
_RESPONSE_DELAY = 12  # patients who enrol before an earlier one's response arrives
_DROPOUT = 0.05
_MISHAPS = {
    "corrections": {"covariates": {"bdi": 41}, "reason": "Mistyped; checked against the source"},
    "withdraw": {"reason": "Moved away from the region"},
}


def _play_parkinson_trial(address: str, admin: str) -> None:
    with httpx.Client(base_url=address, trust_env=False, timeout=60) as http:

        def call(token: str, path: str, body: object = None, method: str = "POST") -> Any:
            headers = {"Authorization": f"Bearer {token}"}
            return http.request(method, path, json=body, headers=headers).raise_for_status().json()

        title = f"{PARKINSON['title']} (synthetic demo)"
        call(admin, "/v1/trials", {**PARKINSON, "title": title})
        seed_hash = call(admin, f"{_TRIAL}/activate", {"reason": "Demonstration"})["seed_hash"]
        keys = {"admin": admin}
        grants = [("site", site["id"]) for site in PARKINSON["sites"]] + [("statistician", None)]
        for role, site in grants:
            grant = {"name": f"demo {site or role}", "role": role, "site": site}
            keys[site or role] = call(admin, f"{_TRIAL}/tokens", grant)["token"]

        rng = np.random.default_rng()
        arrivals = [site["id"] for site in PARKINSON["sites"] for _ in range(site["capacity"])]
        rng.shuffle(arrivals)
        click.echo(f"Enrolling {len(arrivals)} synthetic patients and recording their responses.")
        due: deque[tuple[str, str, dict[str, float]]] = deque()
        for number, site in enumerate(arrivals, start=1):
            patients, covariates = f"{_TRIAL}/sites/{site}/patients", _synthetic_patient(rng)
            enrolment = {"patient_id": f"P{number:03}", "covariates": covariates}
            arm = call(keys[site], patients, enrolment)["arm"]
            if rng.random() > _DROPOUT:
                response = {"value": _synthetic_response(rng, covariates, arm)}
                due.append((keys[site], f"{patients}/P{number:03}/responses", response))
            while len(due) > (_RESPONSE_DELAY if number < len(arrivals) else 0):
                call(*due.popleft())
        for action, body in _MISHAPS.items():
            number = len(arrivals) - len(action)
            site = arrivals[number - 1]
            call(keys[site], f"{_TRIAL}/sites/{site}/patients/P{number:03}/{action}", body)
        report = call(keys["statistician"], f"{_TRIAL}/report", method="GET")

    click.echo(_table(report))
    click.echo(f"Seed hash: {seed_hash}\n\nTokens for the API, at {address}/docs:")
    for name, token in keys.items():
        click.echo(f"  {name:<13} {token}")
    header = f"Authorization: Bearer {keys['statistician']}"
    click.echo(f"For the audit report:\n  curl -OJ -H '{header}' {address}{_TRIAL}/audit.pdf")


def _synthetic_patient(rng: np.random.Generator) -> dict[str, float]:
    """Depression score and disease stage on their own scales, with a correlation near 0.325."""
    depression, stage = rng.multivariate_normal([0, 0], [[1, 0.35], [0.35, 1]])
    return {
        "bdi": min(round(10 * float(np.exp(0.55 * depression))), 63),
        "hoehn_yahr": min(max(round(2 * (2.4 + 0.8 * stage)) / 2, 1), 5),
    }


def _synthetic_response(rng: np.random.Generator, covariates: dict[str, float], arm: str) -> float:
    mean = 10 + 1.4 * covariates["bdi"] + 3 * covariates["hoehn_yahr"] - 5 * (arm == "complex_care")
    return min(max(round(rng.normal(mean, 12) / 3.125), 0), 32) * 3.125  # PDQ-8 has 33 values.


def _table(report: dict[str, Any]) -> str:
    coins = {s["id"]: s.get("rule", PARKINSON["rule"])["coin"]["type"] for s in PARKINSON["sites"]}
    arms = "".join(f"{arm:>15}" for arm in PARKINSON["arms"])
    lines = ["", f"{'':<10}{'coin':<10}{'n':>4}{arms}{'responses':>11}{'loss':>8}{'bias':>8}"]
    for name, group in {**report["sites"], "overall": report["overall"]}.items():
        counts = "".join(f"{count:>15}" for count in group["counts"].values())
        lines.append(
            f"{name:<10}{coins.get(name, ''):<10}{group['n']:>4}{counts}"
            f"{group['responses']:>11}{group['loss']:>8.2f}{group['bias']:>8.3f}"
        )
    return "\n".join(lines) + (
        "\n\nLoss is the patients' worth of information lost to imbalance: on average 3 under\n"
        "random and 0.6 under atkinson. Bias runs from 0 (no guess helps) to 1 (always guessed).\n"
    )


# Gives the demo a double-blind trial with three arms, eligibility and kits.


TRIAL = "migraine"
_SUPPLIER = Caller("demo-supplier", "Demo supplier", Role.SUPPLIER, TRIAL)
_ELIGIBLE = {"consent": True, "pregnant": False}


def _add_drug_trial(store: Store) -> None:
    title = f"{MIGRAINE['title']} (synthetic demo)"
    protocol = Protocol.model_validate({**MIGRAINE, "title": title})
    lifecycle.create(store, COMMAND_LINE, protocol)
    with changing(store, TRIAL) as locked:
        lifecycle.activate(locked, COMMAND_LINE, Activation(reason="Demonstration"))
    expires = datetime.now(UTC).date() + timedelta(days=365)
    with changing(store, TRIAL) as locked:
        supply.generate(locked, _SUPPLIER, KitOrder(per_arm=40, batch="B1", expires=expires))

    click.echo(f"\nA blinded three-arm trial with eligibility and kits ({TRIAL}, synthetic):")
    for site in protocol.sites:
        staff = Caller(f"demo-{site.id}", f"Demo {site.id}", Role.SITE, TRIAL, site.id)
        with changing(store, TRIAL) as locked:
            sent, _ = shipments.send(locked, _SUPPLIER, NewShipment(site=site.id, per_arm=8))
            at_site.receive(locked, staff, site.id, sent.shipment, Arrival())
        for number in range(1, 4):
            with dispensing(store, TRIAL, site.id) as locked:
                made, _ = enrolment.enrol(locked, staff, site.id, _patient(site.id, number))
            click.echo(f"  {made.patient_id} at {site.name} is given kit {made.kit}")

    unwilling = _patient(site.id, 4, consent=False)
    try:
        with dispensing(store, TRIAL, site.id) as locked:
            enrolment.enrol(locked, staff, site.id, unwilling)
    except InvalidInput as refusal:
        click.echo(f"  {unwilling.patient_id} is refused: {refusal}")
    # One is left on its way, for the site's user to confirm.
    with changing(store, TRIAL) as locked:
        shipments.send(locked, _SUPPLIER, NewShipment(site="riverside", per_arm=4))


def _patient(site_id: str, number: int, **answers: bool) -> Enrolment:
    return Enrolment(
        patient_id=f"{site_id[:3].upper()}-{number:03}",
        covariates={"age": random.randint(18, 75), "aura": random.choice(["no", "yes"])},
        eligibility={**_ELIGIBLE, **answers},
    )


# Gives the demo an account for each role, and the trials that those roles need.


_DRAFT = "parkinson-2"
_ACCOUNTS: dict[str, list[tuple[Role, str | None, str | None]]] = {
    "admin": [(Role.ADMIN, None, None)],
    "manager": [
        (Role.MANAGER, trial, None) for trial in ("parkinson", "depression", "migraine", _DRAFT)
    ],
    "site": [
        (Role.SITE, "parkinson", "centre-2"),
        (Role.SITE, "depression", "north"),
        (Role.SITE, "migraine", "riverside"),
    ],
    "statistician": [
        (Role.STATISTICIAN, trial, None)
        for trial in ("parkinson", "depression", "migraine", _DRAFT)
    ],
    "monitor": [(Role.MONITOR, trial, None) for trial in ("parkinson", "depression", "migraine")],
    "pharmacist": [(Role.PHARMACIST, "depression", "north")],
    "supplier": [(Role.SUPPLIER, "migraine", None)],
}


def _add_people(store: Store, address: str) -> None:
    """The Parkinson's trial is full and open-label, so a blinded one and a draft are added."""
    blinded = {**DEPRESSION, "title": "A blinded trial, open for enrolment (synthetic demo)"}
    draft = {**PARKINSON, "id": _DRAFT, "title": "A draft, for a design study (synthetic demo)"}
    for protocol in (blinded, draft):
        lifecycle.create(store, COMMAND_LINE, Protocol.model_validate(protocol))
    with changing(store, "depression") as locked:
        lifecycle.activate(locked, COMMAND_LINE, Activation(reason="Demonstration"))
    patient = Enrolment(patient_id="N001", covariates={"hamd17": 22, "sleep_disturbed": "yes"})
    with dispensing(store, "depression", "north") as locked:
        allocated, _ = enrolment.enrol(locked, COMMAND_LINE, "north", patient)

    password = "-".join(secrets.token_hex(2) for _ in range(4))
    for login, roles in _ACCOUNTS.items():
        with store.transaction() as db:
            person = people.find_or_create(db, COMMAND_LINE.actor, login, f"Demo {login}")
            passwords.save(db, person, password)
            for role, trial, site in roles:
                people.grant(db, COMMAND_LINE.actor, person, role, trial, site)
    click.echo(
        f"\nServing at {address} (Ctrl-C stops it). Open it in a browser, and sign in.\n"
        f"  User names: {', '.join(_ACCOUNTS)}\n"
        f"  Password:   {password}\n"
        f"  The pharmacist can look up the code {allocated.code}."
    )
