"""What a label volume shows of its own axes: its symmetry, and where known structures lie."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigconn.geometry.atlas import Structure
from bigconn.io.volumes.pooling import SAMPLE, thinned

# Acronym: id in the Allen mouse ontology, and rough centre in mm behind the front of the CCF and
# below its top. Each is compact, so that a crop cannot move its centre far. The centres are
# computed from the Allen Institute's CCFv3 annotation.
LANDMARKS = {
    **{"MOB": (507, 1.4, 4.4), "AON": (159, 2.8, 5.2), "ORB": (714, 2.9, 3.7)},
    **{"ACA": (31, 4.6, 2.2), "SSp-bfd": (329, 6.7, 1.8), "AUD": (247, 7.9, 2.9)},
    **{"VISp": (385, 9.1, 1.2), "CP": (672, 5.3, 4.2), "ACB": (56, 4.2, 5.8)},
    **{"OT": (754, 4.4, 6.9), "LSr": (258, 4.7, 4.2), "MEA": (403, 6.8, 6.4)},
    **{"GPe": (1022, 6.1, 4.8), "LA": (131, 7.3, 5.2), "VPM": (733, 7.1, 4.1)},
    **{"MD": (362, 6.8, 3.9), "LP": (218, 7.5, 3.1), "VM": (685, 6.8, 5.0)},
    **{"LHA": (194, 6.7, 6.0), "VMH": (693, 6.8, 6.7), "MPO": (523, 5.3, 6.2)},
    **{"MRN": (128, 8.9, 3.9), "SNr": (381, 8.4, 5.2), "RN": (214, 8.7, 4.3)},
    **{"APN": (215, 8.1, 3.3), "IC": (4, 10.4, 2.1), "SCs": (302, 9.2, 1.6)},
    **{"PG": (931, 9.0, 6.4), "PRNr": (146, 9.5, 5.3), "PRNc": (1093, 10.2, 5.9)},
    **{"GRN": (1048, 11.4, 6.2), "SPVI": (437, 12.1, 5.9), "MV": (202, 11.3, 4.8)},
    **{"IO": (83, 12.0, 7.1), "VII": (661, 10.9, 6.8), "IP": (91, 11.5, 3.9)},
    **{"FL": (1049, 10.5, 5.2), "SIM": (1007, 11.1, 2.5)},
}
# The same for the 12 major divisions, which serve where labels are no finer than that.
DIVISIONS = {
    **{"Isocortex": (315, 5.8, 2.5), "OLF": (698, 3.6, 5.3), "HPF": (1089, 8.5, 3.7)},
    **{"CTXsp": (703, 6.7, 5.8), "STR": (477, 5.2, 4.8), "PAL": (803, 5.4, 5.6)},
    **{"TH": (549, 7.0, 4.0), "HY": (1097, 6.6, 6.0), "MB": (313, 9.2, 3.3)},
    **{"P": (771, 9.9, 5.5), "MY": (354, 11.7, 6.0), "CB": (512, 11.7, 3.4)},
}
LEAST_OVERLAP = 0.9  # the share of the brain that its mirror image must cover


@dataclass(frozen=True)
class Symmetry:
    """For each axis, how the brain compares with its mirror image about the middle of the grid."""

    overlap: tuple[float, ...]  # the share of the brain that the image covers
    agreement: tuple[float, ...]  # the share that it covers with the same label

    @classmethod
    def of(cls, labels: np.ndarray) -> "Symmetry":
        overlap, agreement = [], []
        for axis in range(3):
            lines = _lines(labels, axis)
            inside = lines != 0
            overlap.append(float((inside & inside[:, ::-1]).sum() / inside.sum()))
            agreement.append(float((inside & (lines == lines[:, ::-1])).sum() / inside.sum()))
        return cls(tuple(overlap), tuple(agreement))

    @property
    def axis(self) -> int | None:
        """The one axis that is clearly more symmetric than the others, if there is one."""
        for shares, least, lead in ((self.agreement, 0.5, 0.1), (self.overlap, 0.9, 0.04)):
            second, best = np.argsort(shares)[1:].tolist()
            if shares[best] >= max(least, shares[second] + lead):
                return best if self.overlap[best] >= LEAST_OVERLAP else None
        return None


def midline_offset(labels: np.ndarray, axis: int) -> float:
    """Voxels from the middle of an axis to a clearly better plane of symmetry; 0 without one."""
    lines = _lines(labels, axis, SAMPLE // 16)
    width = lines.shape[1]

    def agreement(shift: int) -> float:
        part = lines[:, shift:] if shift > 0 else lines[:, : width + shift]
        inside = part != 0
        # A sliver at the edge, or the inside of one label, is symmetric about any plane.
        varied = inside.any(axis=1) & (part != part[:, :1]).any(axis=1)
        if inside[varied].sum() < (lines != 0).sum() / 3:
            return 0
        return float((inside & (part == part[:, ::-1])).sum() / inside.sum())

    # The CCF's own midline, sampled at every fourth voxel, lies half a voxel off the middle.
    slack = max(1, width // 100)
    shares = {shift: agreement(shift) for shift in range(2 - width, width - 1)}
    near = max((shares[shift] for shift in shares if abs(shift) <= slack), default=0)
    best = max(shares, key=lambda shift: (shares[shift], -abs(shift)), default=0)
    return best / 2 if near and shares[best] >= max(0.6, near + 0.1) else 0


def is_allen(structures: Sequence[Structure]) -> bool:
    """Whether this is the Allen mouse ontology, or a good part of it."""
    known = {(key, acronym) for acronym, (key, _, _) in (LANDMARKS | DIVISIONS).items()}
    return sum((item.id, item.acronym) in known for item in structures) >= len(DIVISIONS)


def anatomy(labels: np.ndarray, structures: Sequence[Structure]) -> dict[int, str]:
    """The letter of each axis along which the Allen mouse atlas's structures fall in order."""
    sample = thinned(labels)
    coords = np.argwhere(sample)
    ids, inverse = np.unique(sample[sample != 0], return_inverse=True)
    counts = np.bincount(inverse)
    sums = np.stack([np.bincount(inverse, along) for along in coords.T], axis=1)
    named = {(item.id, item.acronym) for item in structures}
    # Without acronyms, a lab's own numbers may be the Allen's by chance, so more must agree.
    for table, least in ((LANDMARKS, 4 if named else 8), (DIVISIONS, 4 if named else 8)):
        centres, expected = [], []
        for acronym, (key, *centre) in table.items():
            family = [key, *(item.id for item in structures if key in item.path)]
            if (held := np.isin(ids, family)).any() and (not named or (key, acronym) in named):
                centres.append(sums[held].sum(axis=0) / counts[held].sum())
                expected.append(centre)
        if len(centres) >= least:
            return _ordered(np.array(centres), np.array(expected))
        if table is LANDMARKS and len(ids) > 4 * len(DIVISIONS):
            break  # a small crop of fine labels, in which a division's centre could be anywhere
    return {}


def _ordered(centres: np.ndarray, expected: np.ndarray) -> dict[int, str]:
    letters: dict[int, str] = {}
    for along, ends in zip(expected.T, ("AP", "SI"), strict=True):
        offsets, along = centres - centres.mean(axis=0), along - along.mean()
        if along.std() < 0.8:  # mm: too little to tell, beside the structures' own sizes
            continue
        lengths = np.linalg.norm(offsets, axis=0) * np.linalg.norm(along)
        fits = along @ offsets / np.maximum(lengths, 1e-9)
        second, best = np.argsort(np.abs(fits))[1:].tolist()
        if abs(fits[best]) >= max(0.9, abs(fits[second]) + 0.25):
            if best in letters:
                return {}
            letters[best] = ends[int(fits[best] > 0)]
    return letters


def _lines(labels: np.ndarray, axis: int, voxels: int = SAMPLE) -> np.ndarray:
    """Evenly chosen lines of voxels along an axis, each with some of the brain on it."""
    stack = np.moveaxis(labels, axis, 2)
    places = np.argwhere(stack.any(axis=2))
    step = -(-len(places) * stack.shape[2] // voxels)
    return stack[tuple(places[::step].T)]
