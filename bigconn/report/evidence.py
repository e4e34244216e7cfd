"""The experiments behind each entry of the regional matrix, as `bigconn evidence` lists them.

An experiment's weight goes by the source, and what it measured by the target. So the page holds
those two tables, and not one for each connection.
"""

from typing import Any

import numpy as np

from bigconn.analysis.answers.evidence import UNIT
from bigconn.analysis.answers.regional_matrix import RegionalMatrix
from bigconn.analysis.connectome import Connectome, inference_of
from bigconn.analysis.reliability.spill_over import LEAST_WEIGHT
from bigconn.errors import InputError
from bigconn.geometry.groups import half
from bigconn.report.midline import shared_areas
from bigconn.report.packing import packed
from bigconn.space.regions import HEMISPHERES, Areas
from bigconn.space.voxels import space_of

_MAX_MEASURED = 2_000_000
_BITS = 9  # enough for the two digits that are shown
_NOT_KEPT = -1.0  # NaN stands for what an experiment did not measure


class PageEvidence:
    """That of one connectome."""

    def __init__(self, connectome: Connectome) -> None:
        self._connectome, self._inference = connectome, inference_of(connectome)
        self._posterior = self._inference.posterior
        self._observations = self._posterior.observations
        source, target = space_of(connectome.source), space_of(connectome.target)
        sided = source.right is not None and target.right is not None
        self._sources: Areas = source.areas if sided else source.regions.by_side(None)
        self._targets: Areas = target.areas if sided else target.regions.by_side(None)

    @classmethod
    def of(cls, connectome: Connectome) -> "PageEvidence | None":
        """None for a fit that keeps nothing of its experiments."""
        try:
            return cls(connectome)
        except InputError:
            return None

    def weights(self) -> dict[str, list[str]]:
        """Each row's experiments by weight, one row after another. `listed` counts them."""
        observations, rows = self._observations, self._sources.rows()
        seeds = self._inference.sources([(own, None) for own in self._sources.members(rows)])
        weights = np.zeros((len(rows), len(observations.ids)))
        if seeds.weights:
            dark = ~(np.nansum(observations.patterns, axis=0) > 0)
            for row, own in zip(seeds.reached, seeds.weights.weights.T, strict=True):
                weights[row] = self._posterior.process.passed_on(dark, own) if dark.any() else own
        row, experiment = np.nonzero(np.abs(weights) >= LEAST_WEIGHT)
        order = np.lexsort([-weights[row, experiment], row])
        row, experiment = row[order], experiment[order]
        inside = self._sources.sums(observations.X).toarray()[rows] / observations.doses
        return {
            "listed": packed(np.bincount(row, minlength=len(rows)), "i4"),
            "experiment": packed(experiment, "i4"),
            "weight": packed(weights[row, experiment], "f4", _BITS),
            "inside": packed(inside[row, experiment], "f4", _BITS),
        }

    def experiments(self, matrix: RegionalMatrix) -> dict[str, Any]:
        """What all classes share. `areas` has each column's row of `measured`, by source side."""
        observations, sources, targets = self._observations, self._sources, self._targets
        groups, _ = self._inference.whole_groups(targets.index)
        measured = np.full((targets.count, len(observations.ids)), _NOT_KEPT)
        if len(whole := np.unique(groups[groups >= 0])):
            measured[whole] = observations.totals(groups)[0][whole] / self._posterior.factors
        if len(whole) * len(observations.ids) > _MAX_MEASURED:
            measured[~np.isnan(measured)] = _NOT_KEPT
        places = {item: place for place, item in enumerate(targets.regions.structures)}
        regions = np.array([places[column.structure] for column in matrix.targets])
        crossed = np.array([column.side == "contra" for column in matrix.targets])
        return {
            "ids": observations.ids,
            "classes": observations.digest.classes,
            "regions": [
                sources.structure(area).acronym if area >= 0 else ""
                for area in sources.index[observations.digest.homes].tolist()
            ],
            "areas": {
                side: half(regions, crossed != (side == "right")).tolist()
                for side in (HEMISPHERES if targets.sided else [""])
            },
            "shared": shared_areas(self._connectome).tolist(),
            "unit": UNIT,
            "arrays": {"measured": packed(measured, "f4", _BITS)},
        }
