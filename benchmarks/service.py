"""The service's speed and memory over real HTTP, as ratios within one run.

Things that are compared take turns, so that a slow moment of the machine slows them all.
"""

import argparse
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from rig import Rig, Trial, open_rig

from app.audit.verification import verify_bundle

READS = ["report", "analysis", "audit.csv", "audit.pdf", "audit.zip", "verification"]


def show(what: str, measured: float, reference: float, limit: float, unit: str = "ms") -> None:
    scale, ratio = (1000 if unit == "ms" else 1), measured / reference
    times = f"{measured * scale:8.2f} against {reference * scale:7.2f} {unit:<2}"
    verdict = "holds" if ratio <= limit else "FAILS"
    print(f"{what:<52}{times} = {ratio:5.2f}  (limit {limit:g}) {verdict}", flush=True)


def against_baseline(rig: Rig) -> None:
    atkinson, ranked = rig.trial("atkinson", 100), rig.trial("ranked", 100)
    rounds = []
    for _ in range(1100):
        rounds.append([rig.insert_row(), atkinson.enrol(), rig.insert_row(), ranked.enrol()])
        atkinson.respond()
        ranked.respond()
    first, plain, second, adaptive = np.median(rounds[100:], axis=0)
    show("Enrolment: atkinson, five covariates", plain, first, 3)
    show("Enrolment: ranked target, four visits", adaptive, second, 4)


def replay(rig: Rig, trial: Trial, size: int) -> None:
    """Grows the trial to `size`, and verifies its bundle against the one at a tenth of that."""
    paths = []
    for patients in (size // 10, size):
        rig.grow(trial, patients)
        paths.append(rig.directory / f"{patients}.zip")
        paths[-1].write_bytes(trial.statistician.timed("GET", f"{trial.path}/audit.zip")[1])

    def verify(path: Path) -> float:
        start = time.perf_counter()
        if not verify_bundle(path).holds:
            raise RuntimeError(f"{path} does not verify")
        return time.perf_counter() - start

    small, large = np.median([[verify(path) for path in paths] for _ in range(3)], axis=0)
    show(f"Verifying {size:,} allocations against {size // 10:,}", large, small, 12, "s")


def flat_cost(rig: Rig, large: Trial) -> None:
    rounds, size = [], large.size
    for _ in range(6):  # A new small trial each time, so that it stays near 100.
        small = rig.trial("atkinson", 75)
        rounds += [
            [t for trial in (small, large) for t in (trial.enrol(), *trial.respond())]
            for _ in range(50)
        ]
    enrol_small, respond_small, enrol_large, respond_large = np.median(rounds, axis=0)
    show(f"Enrolment at {size:,} patients against 100", enrol_large, enrol_small, 1.5)
    show(f"Response at {size:,} patients against 100", respond_large, respond_small, 1.5)


def reports(rig: Rig, small: Trial, large: Trial) -> None:
    def read(trial: Trial, name: str) -> float:
        return trial.statistician.timed("GET", f"{trial.path}/{name}")[0]

    def run() -> None:
        read(small, "audit.zip")  # The reporting process starts, and loads its libraries.
        for name in READS:
            before = [read(small, name) for _ in range(2)]
            slow = read(large, name)
            quick = float(np.median([*before, read(small, name)]))
            show(f"{name} at {large.size:,} against {small.size:,}", slow, quick, 12, "s")

    print(f"Peak memory of the service and its child processes: {peak_memory(rig, run):,.0f} MB")


def peak_memory(rig: Rig, work: Callable[[], None]) -> float:
    """Resident sizes, summed, so that shared libraries are counted more than once."""
    service, peak = psutil.Process(rig.service.pid), 0
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work)
        while not running.done():
            with suppress(psutil.NoSuchProcess):
                family = [service, *service.children(recursive=True)]
                peak = max(peak, sum(process.memory_info().rss for process in family))
            time.sleep(0.2)
        running.result()
    return peak / 1e6


def under_load(rig: Rig, large: Trial) -> None:
    trial, done = rig.trial("atkinson", 100), threading.Event()

    def enrolments(count: int) -> list[float]:
        times = []
        for _ in range(count):
            times.append(trial.enrol())
            time.sleep(0.01)
        return times

    def download() -> None:
        while not done.is_set():
            large.statistician.timed("GET", f"{large.path}/audit.zip")

    idle = enrolments(1000)
    with ThreadPoolExecutor(1) as pool, rig.design_study() as is_running:
        downloading = pool.submit(download)
        try:
            busy = enrolments(2000)
        finally:
            done.set()
        if not is_running():
            raise RuntimeError("the design study ended before the measurement did")
        downloading.result()
    idle += enrolments(1000)
    percentile = partial(np.percentile, q=99)
    show(
        "99th percentile with a study and a download running", percentile(busy), percentile(idle), 3
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=50_000, help="0 stops after the baseline")
    size = parser.parse_args().patients
    with open_rig() as rig:
        against_baseline(rig)
        if size:
            large = rig.trial("atkinson", 0)
            replay(rig, large, size * 2 // 5)
            rig.grow(large, size)
            reports(rig, rig.trial("atkinson", size // 10), large)
            flat_cost(rig, large)
            under_load(rig, large)


if __name__ == "__main__":
    main()
