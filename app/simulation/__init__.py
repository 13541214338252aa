"""Many trials through the engine that randomizes live ones.

    from equipoise import load_study, simulate

    results = simulate(load_study("examples/parkinson-study.json"), jobs=2)
    print(results.at("atkinson", 184).loss.mean)

The names listed here are public, and `equipoise` has them too.
Array shapes use the letters of `app.engine`.
"""

from app.protocol.fields import InvalidInput
from app.simulation.output import save, to_csv, to_json, to_table
from app.simulation.results import Result, Results
from app.simulation.run import simulate
from app.simulation.study import Study, load_study, parse_study
from app.simulation.workers import ClusterError, cluster_mapper

__all__ = [
    "ClusterError",
    "InvalidInput",
    "Result",
    "Results",
    "Study",
    "cluster_mapper",
    "load_study",
    "parse_study",
    "save",
    "simulate",
    "to_csv",
    "to_json",
    "to_table",
]
