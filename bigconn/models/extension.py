"""The extended model's stored form."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bigconn.models.classes import Classes
from bigconn.models.dose_law import dose_law
from bigconn.models.populations import Populations, is_apart, is_mixed
from bigconn.store.problem import Problem, stored_problem


@dataclass(frozen=True)
class Extension:
    """What the extended model adds to the paper's. Lengths are in voxels.

    Attributes
    ----------
    alpha : float
        The source's Laplacian counts this many times.
    dose_exponent : float
        The signal grows as the dose to this power.
    weight_exponent : float
        An injection's squared error counts as its dose to minus this power.
    gain_share : float
        How far the estimated uptake is trusted, from 0 to 1.
    local_widths, local_heights : list of float
        The standard deviations of the local term's Gaussians, and their fitted heights.
    doses, gains : list of float
        The sum and the estimated uptake of each fitted injection, with the gain of its batch.
    dose_curve : bool
        Whether the signal per unit may fall off on both sides of the typical dose.
    dose_curvature : float
        The estimated strength of that.
    method : str
        "iterative" for the solver, or "direct" for the closed form.
    roots : bool or float
        Whether square roots are smoothed, or else the degree of another root.
    shapes : bool
        Whether a projection's shape and its strength are smoothed apart.
    divisions : list of int
        The ids of the regions that share no data. The sources in none of them make up one more.
    empty_divisions : list of int
        The places in that list of those that have sources, and no injection.
    border_weight : float
        The weight of the Laplacian's edges between two regions.
    local_reach : str
        The targets that the local term reaches: those in the source's "tissue", or in a store of
        format 2 only those that are "sources" too.
    blend, blend_width : float
        The kernel model's share of W, and its width.
    reach : float
        The distance beyond which the direct method relies on a division's mean.
    division_ranks : list of int
        How many columns belong to each injected division, in their order. If it is empty, every
        column spans all the sources.
    classes : Classes or None
        The classes that each have a connectome.
    class_share : float
        How much of its variation over the source each class shares with the others.
    class_gains : dict
        For each class and each injected division, a gain on each division of the target, on the
        left and then on the right.
    local_gains : dict
        For each class, the gain on the local term.
    neurons : list of bool
        Whether each fitted experiment is a single neuron. Empty if none is.
    kind_share : float
        How much of its variation over the source a kind of experiment shares with the other.
    neuron_noise : float
        The variance of a neuron about the mean, over that of a typical injection.
    """

    alpha: float
    dose_exponent: float
    weight_exponent: float
    gain_share: float
    local_widths: list[float]
    local_heights: list[float]
    doses: list[float]
    gains: list[float]
    # The defaults are what a store of format 2 means by leaving these out.
    dose_curve: bool = False
    dose_curvature: float = 0.0
    method: str = "iterative"
    roots: bool | float = False
    shapes: bool = False
    divisions: list[int] = field(default_factory=list)
    empty_divisions: list[int] = field(default_factory=list)
    border_weight: float = 1.0
    local_reach: str = "sources"
    blend: float = 0.0
    blend_width: float = 0.0
    reach: float = 0.0
    division_ranks: list[int] = field(default_factory=list)
    classes: Classes | None = None
    class_share: float = 1.0
    class_gains: dict[str, list[list[float]]] = field(default_factory=dict)
    local_gains: dict[str, float] = field(default_factory=dict)
    neurons: list[bool] = field(default_factory=list)
    kind_share: float = 1.0
    neuron_noise: float = 1.0

    @property
    def typical_dose(self) -> float:
        """The geometric mean of the doses. W is the response per unit injected at this dose."""
        doses = np.array(self.doses)[~are_neurons(self)]
        return float(np.exp(np.log(doses).mean())) if len(doses) else 1.0


def are_neurons(extension: Extension) -> np.ndarray:
    return np.array(extension.neurons or [False] * len(extension.doses))


def relative_doses(extension: Extension) -> np.ndarray:
    """Over the typical one. A neuron has no dose, and counts as typical."""
    return np.where(are_neurons(extension), 1, np.array(extension.doses) / extension.typical_dose)


def populations_of(problem: Problem, extension: Extension) -> Populations:
    neurons = stored_problem(problem).neurons
    return Populations.of(extension.classes, neurons, is_mixed(are_neurons(extension)))


def root_degree(extension: Extension) -> float:
    return 2 if extension.roots is True else extension.roots or 1


def responses(extension: Extension) -> np.ndarray:
    """The factor on W x for each fitted injection."""
    relative = relative_doses(extension)
    return dose_law(relative, extension.dose_exponent, extension.dose_curvature) * extension.gains


def local_gains(problem: Problem, extension: Extension, columns: Sequence[int]) -> np.ndarray:
    """The factor on K x for these injections of the problem, by their populations."""
    keys = populations_of(problem, extension).of_injection
    return np.array([local_gain(extension, keys[j]) for j in columns])


def local_gain(extension: Extension, population: str | None) -> float:
    """K is calibrated on the tracer, and in its unit."""
    return 0.0 if is_apart(population) else extension.local_gains.get(population or "", 1.0)


def residual_scales(extension: Extension) -> np.ndarray:
    """The root of each fitted injection's weight. Their size keeps λ's meaning as a length."""
    doses = relative_doses(extension)
    scales = doses ** (-extension.weight_exponent / 2)
    return scales * np.linalg.norm(doses) / np.linalg.norm(scales * responses(extension) * doses)
