"""The counts that end an import, chosen so that a mistake stands out."""

from typing import Any

import numpy as np
from scipy.sparse import csgraph

from bigconn.errors import InputError
from bigconn.geometry.voxels import VoxelSet

# A source voxel is far if no injected voxel lies within this many edges of the Laplacian's graph.
FAR_STEPS = 10


class Tally:
    """Gathers a problem's summary one experiment at a time, in the user's voxel order."""

    def __init__(
        self,
        source: VoxelSet,
        target: VoxelSet,
        source_component: np.ndarray,
        target_component: np.ndarray,
    ) -> None:
        self._source, self._target = source, target
        self._source_component, self._target_component = source_component, target_component
        self._injected = np.zeros(len(source), bool)
        self._seen = np.zeros(len(target), np.int64)
        self._injections = self._gapless = 0
        self._wider = 0  # injections that spread further than their projections

    def add(self, sources: np.ndarray, observed: np.ndarray | None) -> None:
        """For an experiment in these voxels. None stands for one that has no gap."""
        self._injected[sources] = True
        self._injections += 1
        if observed is None:
            self._gapless += 1
        else:
            self._seen += observed

    def compare(self, x: np.ndarray, y: np.ndarray) -> None:
        """In voxels and as a share of them, since either side may be a small region."""
        factor = 1.5 * max(1, len(x) / len(y))
        pairs = zip(_spread(x), _spread(y), strict=True)
        self._wider += any(wide > factor * narrow > 0 for wide, narrow in pairs)

    def warning(self) -> str:
        if 2 * self._wider <= self._injections:
            return ""
        return (
            f"In {self._wider:,} of {self._injections:,} experiments the injection, X, covers far "
            "more voxels than the projection, Y. Check that the two are not swapped."
        )

    def summary(self) -> dict[str, Any]:
        if not (counts := self._seen + self._gapless).any():
            raise InputError(
                "Every entry of Y is masked, so there is nothing to fit. Check that the mask "
                "marks the missing entries, not the observed ones, and that X and Y are not "
                "swapped."
            )
        reached = np.bincount(self._source_component, self._injected) > 0
        seen = np.bincount(self._target_component, counts) > 0
        steps = csgraph.dijkstra(
            abs(self._source.laplacian),
            indices=np.flatnonzero(self._injected),
            unweighted=True,
            limit=FAR_STEPS,
            min_only=True,
        )
        return {
            "source_voxels": len(self._source),
            "target_voxels": len(self._target),
            "injections": self._injections,
            "masked_share": 1 - float(counts.mean()) / self._injections,
            "source_components": len(reached),
            "target_components": len(seen),
            "unreached_source_components": int((~reached).sum()),
            "unreached_source_voxels": int((~reached[self._source_component]).sum()),
            "injected_source_voxels": int(self._injected.sum()),
            "far_source_voxels": int(np.isinf(steps).sum()),
            "unobserved_target_components": int((~seen).sum()),
            "unobserved_target_voxels": int((~seen[self._target_component]).sum()),
        }


def _spread(values: np.ndarray) -> tuple[int, int]:
    """The voxels with any signal, and those above a hundredth of the peak, past any background."""
    return int((values > 0).sum()), int((values > values.max() / 100).sum())
