"""The direct method's W from neurons alone, with work that follows their axons.

Z stays sparse, and S⁻¹ goes with the sources instead: F is Z times S⁻¹ C.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from bigconn.gp.process import CrossCovariance
from bigconn.models.anatomy import Divisions
from bigconn.models.direct.mean import PosteriorMean, field_rows
from bigconn.models.direct.sides import TargetRows
from bigconn.models.extension import responses
from bigconn.models.settings import Settings, extension_of
from bigconn.models.terms.class_gains import injection_gains, target_groups
from bigconn.store.derived import derived
from bigconn.store.problem import Problem, stored_problem


class SparseMean(PosteriorMean):
    def _reader(self, problem: Problem, columns: list[int]) -> Callable[[slice], Any]:
        axons, extension = stored_problem(problem).axons, self._extension
        assert axons is not None
        per_unit, gains = 1 / responses(extension), injection_gains(self.groups, extension)
        of_row = None if gains is None else target_groups(problem, extension.divisions)

        def read(rows: slice) -> tuple[sparse.csr_array, None, np.ndarray]:
            units = axons[rows][:, columns].astype(self._dtype)
            units.data *= per_unit[units.indices]
            if gains is not None and of_row is not None:
                units.data /= gains[np.repeat(of_row[rows], np.diff(units.indptr)), units.indices]
            return units, None, np.zeros((units.shape[0], 0))

        return read

    def _solved(self, units: Any, seen: Any) -> Any:
        return units.power(1 / self._degree).astype(self._dtype)

    def _for_targets(self, cross: CrossCovariance) -> CrossCovariance:
        solved = self._process.solved(cross)
        return CrossCovariance(solved.sites, solved.values.astype(self._dtype, "C"))

    def _fields(
        self, targets: TargetRows, cross: CrossCovariance
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Only for the targets that one of the division's neurons reaches."""
        own: Any = targets.smoothed[:, cross.sites]
        reached, height = np.flatnonzero(np.diff(own.indptr)), field_rows(cross)
        for rows in (reached[i : i + height] for i in range(0, len(reached), height)):
            yield rows, self._undone(own[rows] @ cross.values)


def is_sparse(problem: Problem, shapes: bool, has_local: bool, blend: float) -> bool:
    """Each of those terms would fill Z."""
    return stored_problem(problem).is_sparse and not (shapes or has_local or blend)


def posterior_mean(groups: Divisions, settings: Settings) -> PosteriorMean:
    own = extension_of(settings)
    stays_sparse = is_sparse(groups.problem, own.shapes, bool(own.local_widths), own.blend)
    return (SparseMean if stays_sparse else PosteriorMean)(groups, settings)


def shared_mean(groups: Divisions, settings: Settings) -> PosteriorMean:
    """For the parts of one fit."""
    return derived(
        groups.problem, "closed form", lambda: posterior_mean(groups, settings), settings
    )
