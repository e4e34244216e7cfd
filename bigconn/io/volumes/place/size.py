"""The size of a voxel, from a header whose unit may be missing or wrong."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigconn.geometry.atlas import Header, sizes_text

MICROMETRES = {
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
    **dict.fromkeys(("um", "µm", "μm", "micron", "micrometer", "micrometre"), 1.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e4),
    **dict.fromkeys(("m", "meter", "metre"), 1e6),
}
# No tracing study has voxels outside this range, or a field of view beyond this width.
_VOXEL_UM = (1, 5000)
_WIDEST_UM = 500_000


@dataclass(frozen=True)
class Size:
    voxel_um: tuple[float, ...] | None
    note: str = ""  # what was assumed, as words that follow the file's name
    corrected: bool = False  # whether the header's own unit was overruled


def spacing(header: Header) -> np.ndarray:
    return np.linalg.norm(np.array(header.matrix)[:3, :3], axis=0)


def is_unset(header: Header) -> bool:
    """Whether the spacing is 1 on every axis, as tools write when they know none."""
    return np.allclose(spacing(header), 1)


def micrometres(unit: str) -> float | None:
    return MICROMETRES.get(unit.strip().lower().removesuffix("s"))


def common_unit(units: Sequence[str]) -> tuple[str, np.ndarray]:
    """One unit for three axes that each name their own, and the factors that lead to it."""
    sizes = [micrometres(unit) for unit in units[:3]]
    if len(sizes) < 3 or None in sizes or len(set(sizes)) == 1:
        return units[0], np.ones(3)
    return "um", np.array(sizes)


def voxel_size(header: Header, shape: Sequence[int]) -> Size:
    """The header's own unit if a brain can have that size, or else mm or µm, whichever it can."""
    steps, stated = spacing(header), micrometres(header.unit)
    if is_unset(header) and stated != 1e3:
        return Size(None)

    def plausible(scale: float) -> bool:
        fine = _VOXEL_UM[0] <= steps.max() * scale < _VOXEL_UM[1]
        return fine and (steps * shape).max() * scale <= _WIDEST_UM

    # OME's readers have turned mm into µm already, so a false mm shows there as a factor of 1,000.
    scale = next((s for s in (stated, 1e3, 1, 1e-3) if s and plausible(s)), None)
    said = f"gives its voxels as {sizes_text(steps.tolist())} {header.unit}".rstrip()
    if scale is None:
        return Size(None, f"{said}, which fits no brain, so their size is unknown", True)
    sizes = tuple(float(f"{step * scale:.6g}") for step in steps)
    if scale == stated:
        default = f"{said}, which is what tools write when they know no size"
        return Size(sizes, default, True) if is_unset(header) else Size(sizes)
    if stated is None:
        return Size(sizes, f"names no unit: its voxels are {sizes_text(sizes)} µm")
    return Size(sizes, f"{said}, which fits no brain: they are {sizes_text(sizes)} µm", True)
