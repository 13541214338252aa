"""Times imports of 5,000 and 50,000 synthetic rows, on a scratch database."""

import tempfile
import time
from pathlib import Path

import numpy as np

from app.access.roles import COMMAND_LINE
from app.protocol.protocol import Protocol
from app.storage.settings import Settings
from app.storage.store import open_store
from app.trials import imports
from app.trials.lifecycle import service as lifecycle
from app.trials.lifecycle.examples import PARKINSON
from app.trials.lifecycle.requests import Activation


def main() -> None:
    rng = np.random.default_rng(1)
    with tempfile.TemporaryDirectory() as scratch, open_store(Settings(Path(scratch))) as store:
        for rows in (5_000, 50_000):
            protocol = Protocol(**PARKINSON | {"id": f"rows-{rows}", "sites": [{"id": "one"}]})
            lifecycle.create(store, COMMAND_LINE, protocol)
            lifecycle.activate(store, COMMAND_LINE, protocol.id, Activation())
            lines = ["patient_id,arm,bdi,hoehn_yahr,value"]
            for i, (bdi, stage, value) in enumerate(rng.uniform(0, [63, 5, 100], (rows, 3))):
                lines.append(f"{i:06},{protocol.arms[i % 2]},{bdi:.0f},{stage:.1f},{value:.2f}")
            for work in (imports.import_allocations, imports.import_responses):
                start = time.perf_counter()
                done = work(store, COMMAND_LINE, protocol.id, "one", "\n".join(lines).encode())
                print(
                    f"{work.__name__}: {done.imported:,} rows, {time.perf_counter() - start:.1f} s"
                )


if __name__ == "__main__":
    main()
