"""Plays two centres of a Parkinson's trial over HTTP, with synthetic patients."""

from collections import deque
from typing import Any

import click
import httpx
import numpy as np

from app.trials.lifecycle.examples import PARKINSON

_TRIAL = "/v1/trials/parkinson"
_RESPONSE_DELAY = 12  # patients who enrol before an earlier one's response arrives
_DROPOUT = 0.05
_MISHAPS = {
    "corrections": {"covariates": {"bdi": 41}, "reason": "Mistyped; checked against the source"},
    "withdraw": {"reason": "Moved away from the region"},
}


def run(address: str, admin: str) -> None:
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
