"""How much of an estimate comes from the parts of sites that lie outside the source."""

from dataclasses import dataclass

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

    `weights` are those of the seed for the tracer, and `inside` are the sites' shares in it.
    """
    inside, at_seed = inside[own], np.maximum(shares.filled @ weights, 0)[:, None]
    at_rest = (shares.smoothed[:, own] - inside * at_seed) / np.maximum(1 - inside, 0.01)
    from_rest = (1 - inside) * np.maximum(at_rest, 0) ** ROOT
    whole = np.minimum(
        np.maximum(shares.filled[:, own], 0) ** ROOT, from_rest + inside * at_seed**ROOT
    )
    return np.where(inside == 0, 1, np.minimum(from_rest / np.maximum(whole, 1e-30), 1))


@dataclass(frozen=True)
class SpillOver:
    """Of one seed. Arrays are by target."""

    share: np.ndarray  # of the estimate, which the rest of the sites explains
    #: How many experiments have half of their site in the seed, and show half of what they should,
    #: in a signal that is not spill-over itself.
    confirming: np.ndarray
    contradicting: np.ndarray  # how many lie there too, and show less
    is_confirmed: np.ndarray  # whether the first outweigh the second

    @classmethod
    def of(
        cls,
        shares: Residuals,
        neurons: np.ndarray,
        weights: np.ndarray,
        of_tracer: np.ndarray,
        inside: np.ndarray,
    ) -> "SpillOver":
        """The weights are those of `SeedWeights`. Many neurons may each have very little."""
        own = np.flatnonzero(weights >= np.where(neurons, 1e-9, min(LEAST_WEIGHT, weights.max())))
        roots = np.maximum(shares.filled[:, own], 0) * ~shares.gaps[:, own]
        spilled = explained(shares, of_tracer, inside, own)
        rest = roots * spilled @ weights[own]
        expected = np.outer(np.maximum(shares.filled @ weights, 0) ** ROOT, inside[own])
        counts = (inside[own] >= 0.5) & ~shares.gaps[:, own]
        shows = roots**ROOT > expected / 2
        confirms, contradicts = counts & shows & (spilled < SPILL_OVER), counts & ~shows
        return cls(
            rest / (roots @ weights[own] + 1e-30),
            confirms.sum(axis=1),
            contradicts.sum(axis=1),
            confirms @ weights[own] > contradicts @ weights[own],
        )

    @property
    def prevails(self) -> np.ndarray:
        """Whether the estimate rests on injections in other regions."""
        return (self.share >= SPILL_OVER) & ~self.is_confirmed
