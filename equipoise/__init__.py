"""Equipoise from Python: simulate allocation rules, choose one from a pilot, verify a record.

>>> import equipoise
>>> study = equipoise.load_study("examples/parkinson-study.json", replicates=500)
>>> equipoise.simulate(study).at("atkinson", 184).loss.mean < 1
True

None of these needs a server or a database. A mistake in an input raises `InvalidInput`, whose
`mistakes` name each field and its cause.
"""

from app import __version__
from app.audit.verdict import Verdict
from app.design.output import save_design
from app.design.results import DesignResult
from app.simulation import (
    ClusterError,
    InvalidInput,
    Result,
    Results,
    Study,
    cluster_mapper,
    load_study,
    parse_study,
    save,
    simulate,
    to_csv,
    to_json,
    to_table,
)
from equipoise._design import design
from equipoise._verify import verify

__all__ = [
    "ClusterError",
    "DesignResult",
    "InvalidInput",
    "Result",
    "Results",
    "Study",
    "Verdict",
    "__version__",
    "cluster_mapper",
    "design",
    "load_study",
    "parse_study",
    "save",
    "save_design",
    "simulate",
    "to_csv",
    "to_json",
    "to_table",
    "verify",
]
