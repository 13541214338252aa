"""Equipoise from Python: call a service, simulate rules, choose one from a pilot, verify a record.

>>> import equipoise
>>> study = equipoise.load_study("examples/parkinson-study.json", replicates=500)
>>> equipoise.simulate(study).at("atkinson", 184).loss.mean < 1
True

Only `Client` needs a server. To the others, a mistake in an input raises `InvalidInput`, whose
`mistakes` name each field and its cause.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from app import __version__

if TYPE_CHECKING:
    from app.audit.replay import Verdict
    from app.design.results import DesignResult, save_design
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
    from equipoise.client import Client
    from equipoise.errors import NoAnswer, Refused

__all__ = [
    "Client",
    "ClusterError",
    "DesignResult",
    "InvalidInput",
    "NoAnswer",
    "Refused",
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

# A name's module is loaded when the name is first used, so that `Client` does not wait for NumPy.
_MODULES = dict.fromkeys(__all__, "app.simulation") | {
    "Client": "equipoise.client",
    "NoAnswer": "equipoise.errors",
    "Refused": "equipoise.errors",
    "DesignResult": "app.design.results",
    "Verdict": "app.audit.replay",
    "design": "equipoise._design",
    "save_design": "app.design.results",
    "verify": "equipoise._verify",
}

if not TYPE_CHECKING:  # Otherwise a type checker would take any misspelt name for a real one.

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'equipoise' has no attribute {name!r}")
        module = import_module(_MODULES[name])
        own = (each for each in __all__ if _MODULES[each] == module.__name__ and each[0] != "_")
        globals().update({each: getattr(module, each) for each in own})
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
