"""How much of an estimate comes from the parts of sites that lie outside the source."""

import numpy as np

from bigconn.analysis.reliability.calibration import ROOT, Residuals
from bigconn.analysis.reliability.covariances import Shares
from bigconn.analysis.reliability.observations import Observations

#: From this share, an experiment's signal or a whole estimate counts as spill-over.
SPILL_OVER = 0.5
#: An experiment with less weight than this hardly counts.
LEAST_WEIGHT = 0.01
_CHIEF_REGION = 0.2  # of a seed


def shares_inside(observations: Observations, seed: Shares) -> np.ndarray:
    """(k,) of each site, in the seed or elsewhere in its chief regions."""
    regions, X = observations.sources.regions, observations.X
    inside = (np.bincount(regions[seed[0]], seed[1], regions.max() + 1) >= _CHIEF_REGION)[regions]
    inside[seed[0]] = True
    return np.minimum(X.T @ inside / observations.doses, 1)


def explained(
    shares: Residuals, weights: np.ndarray, inside: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """(targets, own) the part of each experiment's signal that the rest of its site accounts for.

    `weights` are those of the seed, and `inside` are the sites' shares in it.
    """
    inside, at_seed = inside[own], np.maximum(shares.filled @ weights, 0)[:, None]
    at_rest = (shares.smoothed[:, own] - inside * at_seed) / np.maximum(1 - inside, 0.01)
    from_rest = (1 - inside) * np.maximum(at_rest, 0) ** ROOT
    whole = np.minimum(
        np.maximum(shares.filled[:, own], 0) ** ROOT, from_rest + inside * at_seed**ROOT
    )
    return np.where(inside == 0, 1, np.minimum(from_rest / np.maximum(whole, 1e-30), 1))


def spilt(shares: Residuals, weights: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """(targets,) the mean of that over the sites that touch the seed, or 1 if they show nothing.

    The other sites are not mixtures, and the posterior's variance allows for their distance.
    """
    own = np.flatnonzero((weights >= min(LEAST_WEIGHT, weights.max())) & (inside > 0))
    parts = np.maximum(shares.filled[:, own], 0) * ~shares.gaps[:, own] * (weights * inside)[own]
    rest = parts * explained(shares, weights, inside, own)
    return (rest.sum(axis=1) + 1e-30) / (parts.sum(axis=1) + 1e-30)
