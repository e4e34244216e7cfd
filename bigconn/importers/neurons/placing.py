"""From a neuron's own axes and unit to the atlas's voxels, and whether those can be right."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigconn.errors import InputError
from bigconn.importers.brain import Brain
from bigconn.importers.neurons.swc import Morphology
from bigconn.importers.stray import in_ventricles
from bigconn.importers.tables.points import PointFrame
from bigconn.io.volumes.axes import CODES
from bigconn.io.volumes.place.size import MICROMETRES

_LIKELY_UNITS = (1.0, 1e3, 1e-3, 10.0, 20.0, 25.0, 50.0, 100.0)
_STEPS_A_VOXEL = 10
_PROBES = 400  # on each axon
# A misfit is the share of an axon that lies outside the brain or in a ventricle, and this much more
# for a soma outside the grey matter.
_STRAY_SOMA = 0.05
# Other coordinates fit clearly better if they lower the mean misfit by the first, and its sum by
# the second. One neuron's registration can be off by nearly as much.
_CLEAR_MEAN, _CLEAR_SUM = 0.01, 0.1
_ENOUGH_TO_TELL = 10  # neurons
MOST_LOST = 1 / 3


@dataclass(frozen=True)
class Coordinates:
    """How a file gives places: from the corner of the atlas's volume, along these axes."""

    axes: str
    unit_um: float

    def __str__(self) -> str:
        names = {1.0: "um", 1e3: "mm", 1e-3: "nm"}
        return f"--axes {self.axes} --unit {names.get(self.unit_um, f'{self.unit_um:g}um')}"


MOUSELIGHT = Coordinates("RIP", 1.0)


def unit_microns(text: str) -> float:
    found = re.fullmatch(r"(\d*\.?\d+)? ?(um|µm|μm|mm|nm)", str(text).strip().lower())
    if not found or not (microns := float(found[1] or 1) * MICROMETRES[found[2]]):
        raise InputError(f"--unit is {text!r}. Give um, mm or nm, or a voxel's size such as 25um.")
    return microns


class Placer:
    def __init__(self, frame: PointFrame, brain: Brain) -> None:
        assert brain.labels is not None
        self._frame, self._shape = frame, brain.labels.shape
        ventricles = in_ventricles(brain.atlas, brain.labels).get("ventricles", False)
        #: By flat index, where no axon runs. The last entry is for a place beyond the grid.
        self.is_lost = np.append(~brain.tissue | ventricles, True)
        self._is_grey = np.append(brain.default, False)

    def voxels(self, places: np.ndarray, coordinates: Coordinates, flip: bool) -> np.ndarray:
        """The flat indices of some places (..., 3), or -1 beyond the grid."""
        coords = self._frame.voxels(places * coordinates.unit_um, coordinates.axes, flip)
        inside = ((coords >= 0) & (coords < self._shape)).all(axis=-1)
        flat = np.ravel_multi_index(tuple(np.moveaxis(coords, -1, 0)), self._shape, mode="clip")
        return np.where(inside, flat, -1)

    def lengths(
        self, axon: np.ndarray, coordinates: Coordinates, flip: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The voxels that an axon passes, and its µm in each. Edges are cut into short steps."""
        starts, spans = axon[0], axon[1] - axon[0]
        lengths = np.linalg.norm(spans, axis=1) * coordinates.unit_um
        steps = np.ceil(lengths * _STEPS_A_VOXEL / self._frame.voxel_um.min())
        steps = steps.clip(1, _STEPS_A_VOXEL * sum(self._shape)).astype(int)
        edge = np.repeat(np.arange(len(steps)), steps)
        along = (np.arange(len(edge)) - (np.cumsum(steps) - steps)[edge] + 0.5) / steps[edge]
        found = self.voxels(starts[edge] + along[:, None] * spans[edge], coordinates, flip)
        voxels, number = np.unique(found, return_inverse=True)
        return voxels, np.bincount(number, (lengths / steps)[edge])

    def check(self, neurons: Sequence[Morphology], given: Coordinates | None, where: str) -> str:
        """Refuse coordinates if others fit clearly better. Returns a warning, if it cannot tell.

        Left and right cannot be told apart, and need not be, as each soma is put on the right.
        """
        probes = np.array([_probes(each) for each in neurons])
        somata = np.array([each.somata[0] for each in neurons])

        def misfit(coordinates: Coordinates) -> float:
            lost = self.is_lost[self.voxels(probes, coordinates, False)].mean()
            in_grey = self._is_grey[self.voxels(somata, coordinates, False)].mean()
            return float(lost + _STRAY_SOMA * (1 - in_grey))

        # Neurons that shrink to a point fit any brain that holds the origin.
        least_unit = self._frame.voxel_um.min() / max(np.abs(probes).max(), 1e-9)
        likely = (unit for unit in _LIKELY_UNITS if unit > least_unit)
        units = dict.fromkeys((*likely, given.unit_um if given else 1.0))
        tried = (Coordinates(axes, unit) for unit in units for axes in CODES if "R" in axes)
        if (least := misfit(best := min(tried, key=misfit))) > MOST_LOST:
            raise InputError(
                f"The neurons of {where} lie outside the brain in any order of their axes and any "
                "usual unit. Register them to this atlas, with the origin at its volume's corner."
            )
        if given is None:
            raise InputError(
                f"Nothing says how {where} gives its coordinates. The neurons fit the brain best "
                f"with `{best}`. Check that against the collection's notes, and add it."
            )
        excess = misfit(given) - least
        if excess > max(_CLEAR_MEAN, _CLEAR_SUM / len(neurons)):
            raise InputError(
                f"With `{given}`, the neurons of {where} have more axon outside the brain than "
                f"with `{best}`. Give that instead."
            )
        if len(neurons) >= _ENOUGH_TO_TELL:
            return ""
        rival = f" `{best}` fits them a little better." if excess > _CLEAR_MEAN else ""
        return f"The neurons are too few to show whether `{given}` is right.{rival}"


def _probes(neuron: Morphology) -> np.ndarray:
    """(probes, 3) places at even steps along the axon."""
    ends = np.cumsum(np.linalg.norm(neuron.axon[1] - neuron.axon[0], axis=1))
    return neuron.axon[1, np.searchsorted(ends, (np.arange(_PROBES) + 0.5) / _PROBES * ends[-1])]
