"""Voxel-scale brain connectivity by nonnegative spline regression.

The names listed here are the public API. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bigconn._version import __version__ as __version__

# Imported on first use, so that a command or a worker pays only for what it runs.
_HOMES = {
    "errors": [
        "BigconnError",
        "ClusterError",
        "DamagedStoreError",
        "FitInterrupted",
        "InputError",
        "StorageError",
    ],
    "evaluate.cv": ["cross_validate"],
    "evaluate.measures": ["mse_rel"],
    "ingest.arrays": ["import_arrays"],
    "ingest.download": ["download"],
    "ingest.sources": ["import_problem"],
    "ingest.synth": ["synth", "true_factors"],
    "ingest.toy": ["toy_problem"],
    "model.connectome": ["Component", "Connectome", "open_connectome"],
    "model.coverage": ["Coverage"],
    "model.distance": ["distance", "singular_values"],
    "model.export": ["export"],
    "model.maps": ["VoxelMap"],
    "model.places": ["Voxels"],
    "model.regional": ["RegionalMatrix", "SourceRegion", "TargetRegion"],
    "report.demo": ["demo"],
    "report.page": ["write_report"],
    "report.seed": ["write_animation", "write_picture"],
    "runtime.plan": ["Plan", "plan"],
    "solve.api": ["fit"],
    "solve.driver": ["Progress"],
    "space.atlas": ["Atlas", "Structure"],
    "store.fit": ["Fit", "Settings", "open_fit"],
    "store.inspect": ["info", "verify"],
    "store.problem": ["Problem", "open_problem"],
}

if TYPE_CHECKING:
    from bigconn.errors import BigconnError as BigconnError
    from bigconn.errors import ClusterError as ClusterError
    from bigconn.errors import DamagedStoreError as DamagedStoreError
    from bigconn.errors import FitInterrupted as FitInterrupted
    from bigconn.errors import InputError as InputError
    from bigconn.errors import StorageError as StorageError
    from bigconn.evaluate.cv import cross_validate as cross_validate
    from bigconn.evaluate.measures import mse_rel as mse_rel
    from bigconn.ingest.arrays import import_arrays as import_arrays
    from bigconn.ingest.download import download as download
    from bigconn.ingest.sources import import_problem as import_problem
    from bigconn.ingest.synth import synth as synth
    from bigconn.ingest.synth import true_factors as true_factors
    from bigconn.ingest.toy import toy_problem as toy_problem
    from bigconn.model.connectome import Component as Component
    from bigconn.model.connectome import Connectome as Connectome
    from bigconn.model.connectome import open_connectome as open_connectome
    from bigconn.model.coverage import Coverage as Coverage
    from bigconn.model.distance import distance as distance
    from bigconn.model.distance import singular_values as singular_values
    from bigconn.model.export import export as export
    from bigconn.model.maps import VoxelMap as VoxelMap
    from bigconn.model.places import Voxels as Voxels
    from bigconn.model.regional import RegionalMatrix as RegionalMatrix
    from bigconn.model.regional import SourceRegion as SourceRegion
    from bigconn.model.regional import TargetRegion as TargetRegion
    from bigconn.report.demo import demo as demo
    from bigconn.report.page import write_report as write_report
    from bigconn.report.seed import write_animation as write_animation
    from bigconn.report.seed import write_picture as write_picture
    from bigconn.runtime.plan import Plan as Plan
    from bigconn.runtime.plan import plan as plan
    from bigconn.solve.api import fit as fit
    from bigconn.solve.driver import Progress as Progress
    from bigconn.space.atlas import Atlas as Atlas
    from bigconn.space.atlas import Structure as Structure
    from bigconn.store.fit import Fit as Fit
    from bigconn.store.fit import Settings as Settings
    from bigconn.store.fit import open_fit as open_fit
    from bigconn.store.inspect import info as info
    from bigconn.store.inspect import verify as verify
    from bigconn.store.problem import Problem as Problem
    from bigconn.store.problem import open_problem as open_problem
else:
    __all__ = sorted(name for names in _HOMES.values() for name in names)

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"bigconn.{module}"), name)
        raise AttributeError(f"module 'bigconn' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
