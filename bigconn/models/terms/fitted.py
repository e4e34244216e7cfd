"""A stored fit's terms, as the solver and the queries apply them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigconn.geometry.local import LocalTerm
from bigconn.models.classes import Classes
from bigconn.models.dose_law import dose_law
from bigconn.models.extension import residual_scales, responses
from bigconn.models.settings import Settings, fitted_gains
from bigconn.models.terms.local import local_term
from bigconn.store.voxels import HasVoxels


@dataclass(frozen=True)
class Terms:
    """What a fit adds to W = U Vᵀ and to the paper's loss. By default, nothing."""

    alpha: float = 1.0  # the source's Laplacian counts this many times
    scales: tuple[np.ndarray, np.ndarray] | None = None  # of the fitted columns of X and of Y
    gains: Sequence[float] | np.ndarray | float = 1.0  # of the fitted injections
    dose_exponent: float = 1.0
    dose_curvature: float = 0.0
    typical_dose: float | None = None
    #: K, in stored order if the second argument is true, and else in the user's.
    local: Callable[[HasVoxels, bool], LocalTerm] | None = None
    #: How many columns belong to each injected division. If it is empty, all span every source.
    division_ranks: Sequence[int] = ()
    classes: Classes | None = None

    def K(self, store: HasVoxels, stored: bool = True) -> LocalTerm | None:
        return self.local(store, stored) if self.local else None

    def dose_law(self, doses: np.ndarray) -> np.ndarray:
        """The factor on W x for new injections of these sums."""
        relative = np.where(doses > 0, doses / (self.typical_dose or 1.0), 1.0)
        return dose_law(relative, self.dose_exponent, self.dose_curvature)


def terms_of(settings: Settings) -> Terms:
    if (extension := settings.extension) is None:
        gains = fitted_gains(settings)
        return Terms() if gains is None else Terms(scales=(gains, np.ones(len(gains))), gains=gains)
    scales, share = residual_scales(extension), 1 - extension.blend
    return Terms(
        alpha=extension.alpha,
        scales=(scales * responses(extension), scales * share),
        gains=extension.gains,
        dose_exponent=extension.dose_exponent,
        dose_curvature=extension.dose_curvature,
        typical_dose=extension.typical_dose,
        local=partial(local_term, extension, share) if any(extension.local_heights) else None,
        division_ranks=extension.division_ranks,
        classes=extension.classes,
    )
