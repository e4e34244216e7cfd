"""Some targets and some sources, in the forms from which `PosteriorMean` gives W between them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigconn.gp.process import CrossCovariance
from bigconn.models.base import Part


@dataclass(frozen=True)
class TargetRows:
    """Some targets' signal per unit injected, with a column for each fitted injection."""

    smoothed: np.ndarray  # Z S⁻¹, where Z is beyond the local term, and as roots if those are used
    plain: np.ndarray  # as the kernel model takes it; no columns if there is no blend


@dataclass(frozen=True)
class SourceColumns:
    """Some sources, as weights on some columns of the two parts of `TargetRows`."""

    cross: CrossCovariance
    scale: np.ndarray  # (sources,) from each one's shape to its projection, or else ones
    plain: np.ndarray  # (len(own), sources)
    own: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["SourceColumns"]) -> "SourceColumns":
        """Of one division."""
        cross = replace(parts[0].cross, values=np.hstack([part.cross.values for part in parts]))
        scale, plain = np.hstack([p.scale for p in parts]), np.hstack([p.plain for p in parts])
        return cls(cross, scale, plain, parts[0].own)

    @classmethod
    def of_tables(cls, tables: Part) -> "SourceColumns":
        cross, none = CrossCovariance(tables["touching"], tables["smoothed"]), np.zeros(0, int)
        scale = tables.get("scale", np.ones(cross.values.shape[1], cross.values.dtype))
        return cls(cross, scale, tables.get("plain", none), tables.get("own", none))

    def tables(self) -> Part:
        blended = {"plain": self.plain, "own": self.own} if len(self.own) else {}
        return {
            "touching": self.cross.sites,
            "smoothed": self.cross.values,
            "scale": self.scale,
            **blended,
        }
