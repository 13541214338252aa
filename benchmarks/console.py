"""Times the pages of a running trial at three sizes, on a scratch database."""

import statistics
import tempfile
import time
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path

from fastapi.testclient import TestClient
from sqlalchemy import insert, text

from app.access import people, sessions
from app.access.roles import COMMAND_LINE, Role
from app.events.event import timestamp
from app.events.patients import MANUAL, CodeResolved, PatientAllocated
from app.protocol.protocol import Protocol
from app.server.application import create_app
from app.storage import tables
from app.storage.settings import Settings
from app.storage.statements import as_row, copy_in
from app.storage.store import Store, open_store
from app.trials.lifecycle import amendments
from app.trials.lifecycle import service as lifecycle
from app.trials.lifecycle.examples import PARKINSON
from app.trials.lifecycle.schemas import Activation, Amendment
from app.trials.patients import codes
from app.trials.patients.enrolment import undrawn
from app.trials.patients.repository import Patient
from app.trials.trial import changing
from app.web.page import COOKIE

SIZES = [(500, 12), (50_000, 2_000), (50_000, 1)]  # Patients and sites
PAGES = [
    (Role.ADMIN, ""),
    (Role.ADMIN, "/stock"),
    (Role.MONITOR, "/patients"),
    (Role.MONITOR, "/patients?q=p49"),
    (Role.MONITOR, "/trail"),
    (Role.PHARMACIST, "/sites/s0/pharmacy"),
    (Role.SITE, "/sites/s0"),
    (Role.MONITOR, "/patients.csv"),
]


def make_trial(store: Store, size: int, site_count: int) -> str:
    """Synthetic and written in bulk, so its record would not verify. One site has no kits."""
    names, has_kits = [f"s{i}" for i in range(site_count)], site_count > 1
    own = {"id": f"t-{size}-{site_count}", "blinding": "blinded", "kits": has_kits}
    protocol = Protocol(**PARKINSON | own | {"sites": [{"id": name} for name in names]})
    lifecycle.create(store, COMMAND_LINE, protocol)
    with changing(store, protocol.id) as locked:
        lifecycle.activate(locked, COMMAND_LINE, Activation())
    for capacity in (10**5, 10**6):
        amendment = Amendment(capacity=capacity, reason="Benchmark")
        with changing(store, protocol.id) as locked:
            amendments.amend(locked, COMMAND_LINE, amendment)
    with changing(store, protocol.id) as trial:
        counts, made, now = Counter[str](), [], datetime.now(UTC)
        for i, code in enumerate(codes.many(trial, size)):
            site, at = names[i % site_count], now - timedelta(1000 * (1 - i / size))
            counts[site] += 1
            decision = undrawn(protocol.arms[i % 2], "coin" if i else MANUAL)
            values = {"bdi": 12.0, "hoehn_yahr": 2.5}
            made.append(
                PatientAllocated(
                    site=site,
                    patient_id=f"P{i}",
                    sequence=counts[site],
                    protocol_version=trial.protocol_version,
                    covariates=values,
                    code=code,
                    **decision,
                    allocated_at=timestamp(at),
                )
            )
        trial.emit_many(COMMAND_LINE, list(map(trial.unlinked, made)), "Benchmark")
        rows = [Patient.allocated(each, each.stamp) for each in made]
        copy_in(trial.db, tables.patients, (as_row(tables.patients, vars(row)) for row in rows))
        for site, count in counts.items():
            trial.update_site(site, last_sequence=count, enrolled=count)
        if has_kits:
            kit = {"trial_id": trial.id, "status": "at_site", "withdrawn": False}
            shelves = [
                kit
                | {
                    "key": f"k{i}",
                    "code": f"K{i}",
                    "arm": row.arm,
                    "site_id": names[i // 2 % site_count],
                }
                for i, row in enumerate(rows)
            ]
            trial.db.execute(insert(tables.kits), shelves)
        else:
            looked_up = [CodeResolved(**row.reference, code=row.code) for row in rows[:-5]]
            trial.emit_many(COMMAND_LINE, list(map(trial.unlinked, looked_up)), "Benchmark")
    return protocol.id


def sign_in(store: Store, trial_id: str, role: Role) -> dict[str, str]:
    with store.transaction() as db:
        person = people.find_or_create(db, COMMAND_LINE.actor, f"{role}-{trial_id}", "Benchmark")
        place = () if role == Role.ADMIN else (trial_id, "s0") if role.is_local else (trial_id,)
        people.grant(db, COMMAND_LINE.actor, person, role, *place)
        db.execute(text("UPDATE people SET password_hash = 'unusable'"))
        return {"Cookie": f"{COOKIE}={sessions.start(db, person)}"}


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, open_store(Settings(Path(scratch))) as store:
        trial_ids = [make_trial(store, *size) for size in SIZES]
        with store.statements() as db:
            db.execute(text("ANALYZE"))
        print("Milliseconds, and times the first, for (patients, sites):", *SIZES)
        with TestClient(create_app(store), follow_redirects=False) as client:
            for role, page in PAGES:
                medians = []
                for trial_id in trial_ids:
                    headers, times = sign_in(store, trial_id, role), []
                    for _ in range(1 if page.endswith(".csv") else 5):
                        start = time.perf_counter()
                        client.get(f"/trials/{trial_id}{page}", headers=headers).raise_for_status()
                        times.append(time.perf_counter() - start)
                    medians.append(statistics.median(times))
                cells = (f"{1000 * each:7.0f} ({each / medians[0]:4.1f})" for each in medians)
                print(f"{role:11}{page or '/':22}", *cells)


if __name__ == "__main__":
    main()
