"""Simulates the studies behind the papers' published figures, and says whether each comes out."""

import csv
import math
from collections import Counter
from collections.abc import Sequence
from importlib.resources import files
from itertools import groupby
from typing import Any, Literal

from pydantic import BaseModel

from app.simulation.output import align
from app.simulation.results import Estimate, Result
from app.simulation.run import Progress, simulate
from app.simulation.workers import local_mapper

Settings = dict[str, Any]
Verdict = Literal["agrees", "known difference", "differs"]

# The Parkinson paper's Table 1. Its pilot data are not public, so normal covariates stand in.
_FACTORS = ["gender", "age", "hy", "bdi", "moca"]
_CORRELATION = [
    [1.0, 0.0792, 0.0180, -0.1218, -0.0376],
    [0.0792, 1.0, 0.2266, -0.0513, -0.4766],
    [0.0180, 0.2266, 1.0, 0.3250, -0.6435],
    [-0.1218, -0.0513, 0.3250, 1.0, -0.2689],
    [-0.0376, -0.4766, -0.6435, -0.2689, 1.0],
]
_TWO = ["hy", "bdi"]
# The factors of the design, and those of the analysis.
_PARKINSON = {
    "bdi": (["bdi"], ["bdi"]),
    "hy+bdi": (_TWO, _TWO),
    "all five": (_FACTORS, _FACTORS),
    "design five; analyse hy+bdi": (_FACTORS, _TWO),
    "design hy+bdi; analyse five": (_TWO, _FACTORS),
    "two independent normal": (_TWO, _TWO),
}
_PARKINSON_COINS = {
    "D": "deterministic",
    "R": "random",
    "RwS": "stratified_random",
    "A": "atkinson",
    "E": "efron",
    "MwC": "minimization",
}


def study_of(paper: str, scenario: str) -> Settings:
    """For a scenario of `published.csv`, with all its rules. It lacks only its size and seed."""
    if paper == "parkinson":
        return _parkinson(scenario)
    if paper == "longitudinal":
        return _longitudinal(rho=float(scenario.removeprefix("rho ")))
    if scenario.startswith("fluoxetine"):
        return _fluoxetine(target=float(scenario.removeprefix("fluoxetine; target ")))
    if scenario.startswith("delta"):
        return _two_arms(delta=float(scenario.removeprefix("delta ")))
    return _three_arms("off" if scenario.endswith("unregularized") else "squares")


def _parkinson(scenario: str) -> Settings:
    def factor(name: str) -> Settings:
        if name == "gender":
            return {"name": name, "type": "categorical", "levels": ["0", "1"]}
        return {"name": name, "type": "continuous", "cuts": [0]}

    designed, analysed = _PARKINSON[scenario]
    others = [name for name in analysed if name not in designed]
    order = [_FACTORS.index(name) for name in designed + others]
    correlation = [[_CORRELATION[i][j] for j in order] for i in order]
    return {
        "arms": ["1", "2"],
        "covariates": [factor(name) for name in designed],
        "other_covariates": [factor(name) for name in others],
        "population": {
            "type": "normal",
            "correlation": None if "independent" in scenario else correlation,
        },
        "analysis": {"covariates": analysed},
        "rules": {name: {"coin": {"type": coin}} for name, coin in _PARKINSON_COINS.items()},
    }


def _fluoxetine(target: float) -> Settings:
    """The ranked-targets paper's §10."""
    marginals = {"z1": {"values": [-1, 1]}, "z2": {"sd": 3.514}}
    return {
        "arms": ["1", "2"],
        "covariates": _centred(2),
        "population": {"type": "normal", "marginals": marginals},
        "truth": {"arm_effects": [3.795, 0], "sd": 6.97},
        "rules": {"G": {"coin": _bayes(0.03), "target": _ranked(target, 1 - target), "run_in": 10}},
    }


def _two_arms(delta: float) -> Settings:
    """The ranked-targets paper's §9."""
    coins = {"G": _bayes(0.03), "H": {"type": "doubly_adaptive"}, "R": {"type": "random"}}
    return {
        "arms": ["1", "2"],
        "covariates": _centred(4),
        "truth": {"arm_effects": [delta, 0]},
        "rules": {
            name: {"coin": coin, "target": _ranked(0.8, 0.2), "run_in": 10}
            for name, coin in coins.items()
        },
    }


def _three_arms(regularize: str) -> Settings:
    """The ranked-targets paper's §6."""
    rule = {"coin": _bayes(0.01), "target": _ranked(0.8, 0.15, 0.05), "run_in": 9}
    return {
        "arms": ["1", "2", "3"],
        "covariates": _centred(3),
        "truth": {"arm_effects": [6.0, 2.65, 2.0]},
        "rules": {"G": {**rule, "regularize": regularize}},
    }


def _longitudinal(rho: float) -> Settings:
    """The longitudinal paper's §4 and §7."""
    ranked, link = _ranked(0.8, 0.2), {"type": "link", "scale": 0.5941}
    rules = {
        "D": ({"type": "deterministic"}, {"type": "fixed", "ratio": [4, 1]}),
        "RA": ({"type": "random"}, ranked),
    }
    for letter, target in ("G", ranked), ("L", link):
        rules |= {f"{letter}({gamma})": (_bayes(gamma), target) for gamma in (0.1, 0.01, 0.001)}
    procedure = {
        "run_in": 6,
        "regularize": "always",
        "information": "observed",
        "cohort_size": 3,
        "period_centre": "unweighted",
    }
    return {
        "arms": ["1", "2"],
        "covariates": _centred(4),
        "response": {
            "name": "y",
            "better": "higher",
            "visits": ["1", "2", "3", "4"],
            "correlation": {"type": "ar1", "rho": rho},
        },
        "truth": {
            "arm_effects": [0.5, 0],
            "sd": 1 / math.sqrt(1 - rho**2),  # The paper's σ = 1 is that of the innovations.
            "cohort_size": 3,
            "delay": [1, 2, 3, 4],
        },
        "rules": {
            name: {"coin": coin, "target": target, **procedure}
            for name, (coin, target) in rules.items()
        },
    }


def _centred(count: int) -> list[Settings]:
    return [{"name": f"z{i + 1}", "type": "continuous", "centre": 0} for i in range(count)]


def _bayes(gamma: float) -> Settings:
    return {"type": "bayes", "gamma": gamma}


def _ranked(*proportions: float) -> Settings:
    return {"type": "ranked", "proportions": list(proportions)}


class Published(BaseModel):
    """A printed figure, beside that of a separate program which follows the same methods."""

    paper: str
    table: str
    scenario: str
    rule: str
    n: int
    measure: str
    published: float
    independent: float
    tolerance: float
    # `independent` marks a known difference: the methods do not give the printed figure.
    compare_with: Literal["published", "independent"]

    def judge(self, ours: float | None) -> Verdict:
        is_known = self.compare_with == "independent"
        wanted = self.independent if is_known else self.published
        if ours is None or abs(ours - wanted) > self.tolerance:
            return "differs"
        return "known difference" if is_known else "agrees"


class Reproduced(Published):
    ours: float | None
    se: float | None
    verdict: Verdict


class Reproduction(BaseModel):
    figures: list[Reproduced]
    replicates: int
    seed: int

    def to_table(self) -> str:
        parts = []
        for (paper, table), figures in groupby(self.figures, lambda f: (f.paper, f.table)):
            header = "scenario rule measure n published independent tolerance ours se verdict"
            rows = [header.split(), *map(_cells, figures)]
            parts.append(f"{paper}, {table}\n{align(rows, 3)}")
        count = Counter(figure.verdict for figure in self.figures)
        parts.append(
            f"{len(self.figures)} figures, from {self.replicates:,} trials each with seed "
            f"{self.seed}: {count['agrees']} agree, {count['known difference']} are known "
            f"differences, {count['differs']} differ."
        )
        return "\n\n".join(parts) + "\n"


def published() -> list[Published]:
    text = files("app.simulation").joinpath("published.csv").read_text(encoding="utf-8")
    return [Published.model_validate(row) for row in csv.DictReader(text.splitlines())]


def reproduce(
    figures: Sequence[Published],
    *,
    replicates: int,
    seed: int,
    jobs: int = 1,
    progress: Progress | None = None,
) -> Reproduction:
    found: list[Reproduced] = []
    scenarios = [list(group) for _, group in groupby(figures, lambda f: (f.paper, f.scenario))]
    finished, total = 0, replicates * sum(len({f.rule for f in each}) for each in scenarios)

    def report(done: int, _: int) -> None:
        if progress:
            progress(finished + done, total)

    with local_mapper(jobs) as mapper:
        for rows in scenarios:
            study, sizes = study_of(rows[0].paper, rows[0].scenario), [f.n for f in rows]
            study["rules"] = {row.rule: study["rules"][row.rule] for row in rows}
            study |= {"patients": max(sizes), "checkpoints": sizes}
            study |= {"replicates": replicates, "seed": seed}
            tests = any(row.measure == "t_statistic" for row in rows)
            results = simulate(study, mapper=mapper, progress=report, tests=tests)
            finished += replicates * len(study["rules"])
            for row in rows:
                ours = _estimate(results.at(row.rule, row.n), row.measure)
                verdict = row.judge(ours.mean)
                found.append(Reproduced(**dict(row), ours=ours.mean, se=ours.se, verdict=verdict))
    return Reproduction(figures=found, replicates=replicates, seed=seed)


def _estimate(result: Result, measure: str) -> Estimate:
    if measure == "t_statistic":  # The paper subtracts the second arm from the first.
        t = result.comparisons["2"].t
        return Estimate(mean=t.mean and -t.mean, se=t.se)
    shares = {f"proportion_{arm}": share for arm, share in result.shares.items()}
    return {"loss": result.loss, "bias": result.bias, **shares}[measure]


def _cells(figure: Reproduced) -> list[str]:
    given = (figure.n, figure.published, figure.independent, figure.tolerance)
    ours = ("-" if value is None else f"{value:z.4f}" for value in (figure.ours, figure.se))
    names = [figure.scenario, figure.rule, figure.measure]
    return [*names, *(f"{value:g}" for value in given), *ours, figure.verdict]
