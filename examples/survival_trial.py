"""Runs the synthetic trial of survival.json on a service, up to its second interim look.

    python examples/survival_trial.py http://localhost:8000 ADMIN_TOKEN

It makes a rehearsal, whose months pass in seconds. Its patients and their times are made up: the
median is 12 months on placebo, the hazard ratio 0.6, and patients arrive over 24 months.
"""

import json
import math
import random
import sys
from pathlib import Path
from typing import Any

import httpx

PATIENTS, RECRUITMENT, LOOKS = 180, 24, (18, 27)  # The last two are in months.


def run(address: str, admin: str, trial_id: str = "survival") -> list[dict[str, Any]]:
    """Gives the two looks."""
    protocol = json.loads(Path(__file__).with_name("survival.json").read_text())
    rng, client = random.Random(1), httpx.Client(base_url=f"{address}/v1/trials", timeout=120)

    def send(token: str, method: str, path: str, **options: Any) -> Any:
        reply = client.request(
            method, path, headers={"Authorization": f"Bearer {token}"}, **options
        )
        return reply.raise_for_status().json()

    def token(role: str, site: str | None = None) -> str:
        grant = {"name": f"Example {role}", "role": role, "site": site}
        return str(send(admin, "POST", f"/{trial_id}/tokens", json=grant)["token"])

    send(admin, "POST", f"{address}/v1/trials", json=protocol | {"id": trial_id, "rehearsal": True})
    send(admin, "POST", f"/{trial_id}/activate", json={"seed": "5e" * 32})
    sites, statistician = {s: token("site", s) for s in ("north", "south")}, token("statistician")
    arrivals: dict[str, float] = {}
    risks: dict[str, float] = {}  # Each patient's hazard on placebo, over their own luck
    looks = []
    for month in LOOKS:
        for i in range(len(arrivals), min(PATIENTS, PATIENTS * month // RECRUITMENT)):
            name, site = f"P{i + 1:03}", "north" if i % 9 < 5 else "south"
            age, stage = round(rng.gauss(64, 8)), rng.choice(["III", "IV"])
            patient = {"patient_id": name, "covariates": {"age": age, "stage": stage}}
            send(sites[site], "POST", f"/{trial_id}/sites/{site}/patients", json=patient)
            hazard = math.log(2) / 12 * math.exp(0.02 * (age - 64) + 0.5 * (stage == "IV") - 0.25)
            arrivals[name], risks[name] = RECRUITMENT * i / PATIENTS, hazard / rng.expovariate(1)
        files = {site: ["patient_id,value,event"] for site in sites}
        for made in send(statistician, "GET", f"/{trial_id}/allocations?limit=1000")["items"]:
            name = made["patient_id"]
            death = 1 / risks[name] / (0.6 if made["arm"] == "maintenance" else 1)
            followed = month - arrivals[name]
            files[made["site"]].append(
                f"{name},{min(death, followed):.2f},{int(death <= followed)}"
            )
        for site, rows in files.items():
            path = f"/{trial_id}/sites/{site}/responses/import"
            send(sites[site], "POST", path, content="\n".join(rows))
        why = {"reason": f"For the committee's meeting at month {month}"}
        looks.append(send(statistician, "POST", f"/{trial_id}/looks", json=why))
    client.close()
    return looks


if __name__ == "__main__":
    for look in run(*sys.argv[1:3]):
        (found,) = look["comparisons"]
        print(f"Look {look['number']}: z = {found['z']:.2f}, boundary {look['boundary']:.2f}")
