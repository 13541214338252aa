"""Enrolment over real HTTP, as ratios within one run. Name some parts to run only those.

Things that are compared take turns, so that a slow moment of the machine slows them all.
"""

import argparse
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from rig import COVARIATES, Client, Rig, Trial, open_rig, show

FACTORS = [{"name": "site", "type": "categorical"}, COVARIATES[0], {**COVARIATES[1], "cuts": [50]}]
COINS = [
    {"type": "minimization", "chance": 0.8},
    {"type": "blocks", "sizes": [4, 6]},
    {"type": "big_stick", "limit": 3},
]
CLIENTS = 8


def in_turns(rounds: int, *requests: Callable[[], float]) -> list[float]:
    """The median time of each, after a tenth as many rounds to warm up."""
    times = [[request() for request in requests] for _ in range(rounds + rounds // 10)]
    return list(np.median(times[-rounds:], axis=0))


def drug_trial(rig: Rig) -> Callable[[], float]:
    """Blinded, with eligibility, kits and a webhook. The site is restocked as a real one is."""
    questions = [{"id": f"q{i}", "text": f"Question {i}?", "expect": True} for i in range(5)]
    trial = rig.trial("atkinson", 0, blinding="blinded", kits=True, eligibility=questions)
    supplier = rig.client(trial.id, "supplier")
    rig.admin.json("POST", f"{trial.path}/webhooks", {"url": rig.receiver})
    answers = {question["id"]: True for question in questions}

    def enrol() -> float:
        if trial.size % 50 == 0:
            order = {"per_arm": 25 if trial.size else 50, "site": "a"}
            supplier.json("POST", f"{trial.path}/kits/generate", order)
        return trial.enrol(eligibility=answers)

    return enrol


def baseline(rig: Rig) -> None:
    atkinson, ranked = rig.trial("atkinson", 100), rig.trial("ranked", 100)

    def responding(trial: Trial) -> Callable[[], float]:
        return lambda: (trial.enrol(), trial.respond())[0]

    for what, enrol, limit in (
        ("atkinson, five covariates", responding(atkinson), 2),
        ("ranked target, four visits", responding(ranked), 3),
        ("with eligibility, a kit and a notice", drug_trial(rig), 3),
    ):
        show(f"Enrolment: {what}", *in_turns(1000, rig.insert_row, enrol)[::-1], limit)


def throughput(rig: Rig) -> None:
    def rate(requests: Sequence[Callable[[], float]], each: int = 100) -> float:
        start = time.perf_counter()
        with ThreadPoolExecutor(len(requests)) as pool:
            list(pool.map(lambda request: [request() for _ in range(each)], requests))
        return each * len(requests) / (time.perf_counter() - start)

    inserts = [partial(rig.insert_row, Client(rig.baseline.port)) for _ in range(CLIENTS)]
    apart = [rig.trial("atkinson", 20).enrol for _ in range(CLIENTS)]
    one = rig.trial(
        "atkinson", 0, sites=[{"id": f"s{i}"} for i in range(CLIENTS)], history="pooled"
    )
    together = [rig.at_site(one, f"s{i}").enrol for i in range(CLIENTS)]
    bare, *rates = np.median(
        [list(map(rate, (inserts, apart, together))) for _ in range(5)], axis=0
    )
    for what, found in zip((f"{CLIENTS} trials", "one trial"), rates, strict=True):
        print(
            f"Enrolments a second, {CLIENTS} clients, {what}: {found:.0f} against {bare:.0f} "
            f"inserts = {found / bare:.2f}" + "  (aim 0.5 or more)" * (what != "one trial"),
            flush=True,
        )


def sites(rig: Rig) -> None:
    for coin in COINS:
        enrolling = []
        for count in (2000, 12):
            trial = rig.trial(
                "atkinson",
                0,
                covariates=FACTORS,
                rule={"coin": coin},
                history="pooled",
                capacity=100_000,
                sites=[{"id": f"s{i}", "name": f"Hospital {i}"} for i in range(count)],
            )
            enrolling.append(rig.at_site(trial, f"s{count - 1}").enrol)
        show(
            f"Enrolment at 2,000 sites against 12: {coin['type']}", *in_turns(300, *enrolling), 1.2
        )


def patients(rig: Rig, size: int = 500_000) -> None:
    large, rounds = rig.trial("atkinson", 0), []
    rig.import_patients(large, size)
    for _ in range(6):  # A new small trial each time, so that it stays near 100.
        small = rig.trial("atkinson", 75)
        rounds += [
            [t for trial in (small, large) for t in (trial.enrol(), *trial.respond())]
            for _ in range(50)
        ]
    enrol_small, respond_small, enrol_large, respond_large = np.median(rounds, axis=0)
    show(f"Enrolment at {size:,} patients against 100", enrol_large, enrol_small, 1.2)
    show(f"Response at {size:,} patients against 100", respond_large, respond_small, 1.2)


def adaptive(rig: Rig, size: int = 50_000) -> None:
    """Four arms, with the target worked out for every patient."""
    rule = {"coin": {"type": "tracking"}, "target": {"type": "thompson", "floor": 0.1}}
    arms = list("ABCD")
    plain, small = (rig.trial("atkinson", 100, arms=arms, **own) for own in ({}, {"rule": rule}))
    large = rig.trial("atkinson", 0, arms=arms, rule=rule)
    rig.import_patients(large, size)
    rig.grow(large, size + 200)  # The imported patients are on two of the arms.

    def responding(trial: Trial) -> Callable[[], float]:
        return lambda: (trial.enrol(), trial.respond())[0]

    usual, early, late = in_turns(500, *map(responding, (plain, small, large)))
    show("Enrolment: tracking with thompson against atkinson", early, usual, 1.3)
    show(f"The same at {size:,} patients against under 700", late, early, 1.2)


def load(rig: Rig) -> None:
    trial, large, done = rig.trial("atkinson", 100), rig.trial("atkinson", 0), threading.Event()
    rig.import_patients(large, 10_000)

    def enrolments(count: int) -> list[float]:
        times = []
        for _ in range(count):
            times.append(trial.enrol())
            time.sleep(0.01)
        return times

    def download() -> None:
        while not done.is_set():
            large.statistician.timed("GET", f"{large.path}/audit.zip")

    idle = enrolments(500)
    with ThreadPoolExecutor(1) as pool, rig.design_study() as is_running:
        downloading = pool.submit(download)
        try:
            busy = enrolments(1000)
        finally:
            done.set()
        if not is_running():
            raise RuntimeError("the design study ended before the measurement did")
        downloading.result()
    idle += enrolments(500)
    percentile = partial(np.percentile, q=99)
    show(
        "99th percentile with a study and a download running", percentile(busy), percentile(idle), 3
    )


def main() -> None:
    parts = {
        part.__name__: part for part in (baseline, throughput, sites, patients, adaptive, load)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    with open_rig() as rig:
        for name in parser.parse_args().parts or parts:
            parts[name](rig)


if __name__ == "__main__":
    main()
