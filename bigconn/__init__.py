"""Voxel-scale brain connectivity by nonnegative spline regression.

The names listed here are the public API. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bigconn._version import __version__

if TYPE_CHECKING:
    pass

# Imported on first use, so that a command or a worker pays only for what it runs.
_HOMES = {
    "errors": [
        "FitInterrupted",
        "BigconnError",
        "ClusterError",
        "DamagedStoreError",
        "InputError",
        "StorageError",
    ],
    "space.atlas": ["Atlas", "Structure"],
    "store.problem": ["Problem", "open_problem"],
    "store.fit": ["Fit", "open_fit"],
    "store.inspect": ["info", "verify"],
    "ingest.arrays": ["import_arrays"],
    "ingest.sources": ["import_problem"],
    "ingest.synth": ["synth", "true_factors"],
    "ingest.toy": ["toy_problem"],
    "ingest.download": ["download"],
    "runtime.plan": ["Plan", "plan"],
    "solve.api": ["fit"],
    "solve.driver": ["Progress"],
    "model.connectome": ["Connectome", "open_connectome"],
    "model.export": ["export"],
    "model.distance": ["distance", "singular_values"],
    "evaluate.measures": ["mse_rel"],
    "evaluate.cv": ["cross_validate"],
    "report.demo": ["demo"],
    "report.page": ["write_report"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"bigconn.{module}"), name)
    raise AttributeError(f"module 'bigconn' has no attribute {name!r}")
