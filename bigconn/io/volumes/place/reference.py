"""Placing the volume that all others are registered to: its voxel size, axes and midline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas, Structure, sizes_text
from bigconn.io.volumes import numbering, pooling
from bigconn.io.volumes.axes import (
    CCF_AXES,
    CCF_EXTENT_UM,
    CODES,
    ENDS,
    OPPOSITE,
    is_blank,
    is_plain,
    lateral_axis,
    stated_axes,
)
from bigconn.io.volumes.place import evidence
from bigconn.io.volumes.place.matching import Grid
from bigconn.io.volumes.place.size import Size, spacing, voxel_size
from bigconn.io.volumes.volume import Volume

_UNKNOWN = Size(None)
_WIDEST_MOUSE_UM = 30_000
_LEAST_AGREEMENT = 0.4  # of the Allen atlas's labels with their mirror image


@dataclass(frozen=True)
class Reference:
    """A label or mask volume, with all that is known of its place."""

    grid: Grid
    values: np.ndarray  # labels, or True inside the brain
    structures: tuple[Structure, ...] = ()
    size: Size = _UNKNOWN
    basis: str = ""  # on what the axes rest
    obstacle: str = ""  # why the hemispheres cannot be told apart, with the remedy
    warnings: tuple[str, ...] = ()  # on its axes, and on what its file says and is not followed
    own: bool = False  # a lab's own file, whose header its maps must carry
    remarks: tuple[str, ...] = ()  # on how its values were read
    name: str | None = None  # these two are as in `Atlas`
    version: str | None = None

    def atlas(self) -> Atlas:
        """What a problem keeps. `Atlas.axes` also promises a midline in the middle of the grid."""
        grid, affine = self.grid, None
        if self.own and grid.header and grid.voxel_um and grid.header_is_true:
            matrix = np.array(grid.header.matrix)
            matrix[:3] *= np.mean(grid.voxel_um / spacing(grid.header)) / 1e3
            affine = tuple(map(tuple, matrix.tolist()))
        writable = self.own and grid.header and grid.header.kind in ("nrrd", "nifti")
        return Atlas(
            grid.shape,
            grid.voxel_um,
            None if self.obstacle else grid.axes,
            affine,
            self.structures,
            grid.header if writable else None,
            self.name,
            self.version,
        )


def read_reference(
    volume: Volume,
    structures: tuple[Structure, ...] = (),
    *,
    labelled: bool = True,
    axes: str | None = None,
    voxel_um: tuple[float, ...] | None = None,
    resolution: float | None = None,
) -> Reference:
    """Read labels or a mask, pooled to `resolution`. `axes` and `voxel_um` are the user's word."""
    size = Size(voxel_um) if voxel_um else voxel_size(volume.header, volume.shape)
    claim, basis = _claim(volume, size, axes)
    factors = pooling.factors(volume, size.voxel_um, resolution)
    blocks = pooling.Blocks.of(volume.shape, factors, claim)
    values = pooling.labels(volume, blocks) if labelled else pooling.inside(volume, blocks)
    if not values.any():
        raise InputError(f"{volume.path} leaves no voxel in the brain. Check it.")
    if negated := numbering.negated_side(values, structures):
        values = np.abs(values)
    sizes = size.voxel_um and tuple(
        float(f"{length:.6g}") for length in np.multiply(size.voxel_um, factors)
    )
    grid = Grid(
        str(volume.path),
        values.shape,
        sizes,
        claim,
        blocks.header(volume.header),
        blocks,
        size_given=voxel_um is not None,
    )
    reference = Reference(grid, values, structures, size, basis, own=True)
    _check_width(reference)
    return _annotated(_weighed(reference, volume), volume, negated)


def _annotated(reference: Reference, volume: Volume, negated: tuple[int, bool] | None) -> Reference:
    """With words for what else the file says. `negated` is the side whose ids were negative."""
    name, axes = volume.path.name, reference.grid.axes
    remarks = [f"{volume.calibration}: {name}."] if volume.calibration else []
    warnings = [*reference.warnings, *filter(None, [volume.warning])]
    if negated:
        remarks.append(
            f"{name} negates the ids of one side, as iblatlas does. The sign is dropped."
        )
        axis, first = negated
        if axes and axes[axis] != "LR"[first]:
            end = ENDS[axes[axis].translate(OPPOSITE) if first else axes[axis]]
            warnings.append(
                f"iblatlas negates ids on the left, but the axes {axes} put the negative ids of "
                f"{name} at the {end} end. Check --axes, and the picture from --check."
            )
    return replace(reference, remarks=tuple(remarks), warnings=tuple(warnings))


def _claim(volume: Volume, size: Size, given: str | None) -> tuple[str | None, str]:
    """The axes that the best witness names, and who that is."""
    stated = stated_axes(volume.header)
    if given:
        return given, "as given"
    if volume.axes:
        return volume.axes, f"from {volume.axes_source}"
    if _ccf_lines(volume.shape, size) == ["AP", "SI", "LR"] and not volume.doubt:
        allens = stated == "LPS" and is_plain(volume.header)
        if allens or (stated is None and volume.header.kind == "nrrd"):
            return CCF_AXES, "as in the Allen Institute's files, whose headers misname them"
    return stated, "from the header"


def _ccf_lines(shape: Sequence[int], size: Size) -> list[str] | None:
    """The line along which each axis runs, if the volume has the extent of the whole CCF."""
    extent = np.multiply(shape, size.voxel_um or 0)
    lines = [
        line
        for length in extent
        for line, known in zip(("AP", "SI", "LR"), CCF_EXTENT_UM, strict=True)
        if abs(length - known) < 1
    ]
    return lines if len(set(lines)) == 3 else None


def _weighed(reference: Reference, volume: Volume) -> Reference:
    """Hold the claimed axes against the content. Without belief in them, go on without them."""
    claim, name = reference.grid.axes, volume.path
    anatomy = evidence.anatomy(reference.values, reference.structures)
    symmetry = evidence.Symmetry.of(reference.values)
    lines = _ccf_lines(volume.shape, reference.size)
    allowed = [anatomy.get(axis) or (lines[axis] if lines else "LRPAIS") for axis in range(3)]
    fitting = [code for code in CODES if all(map(str.__contains__, allowed, code))]
    options = " or ".join(f"--axes {code}" for code in fitting) if 0 < len(fitting) < 3 else None
    remedy = f"Add {options or '--axes, such as --axes PIR, or --orientation for BrainGlobe'}."

    def unknown(reason: str, warn: bool) -> Reference:
        obstacle = f"{reason}. {remedy}"
        warnings = (f"The axes are unknown, as {obstacle}",) if warn else ()
        grid = replace(reference.grid, axes=None)
        return replace(reference, grid=grid, basis="", obstacle=obstacle, warnings=warnings)

    if claim is None:
        return unknown(f"the header of {name} names no axes", False)
    from_header = reference.basis == "from the header"
    suspect = from_header and is_plain(volume.header)
    if from_header and volume.doubt:
        return unknown(f"the header of {name} is in doubt: {volume.doubt}", True)
    if claim not in fitting:
        found = " and ".join(f"axis {a} runs towards {ENDS[end]}" for a, end in anatomy.items())
        seen = f"its structures show that {found}" if anatomy else "its extent is the CCF's, turned"
        reason = f"the axes of {name} are {claim}, {reference.basis}, but {seen}"
        if suspect:
            return unknown(reason, True)
        raise InputError(f"T{reason[1:]}. {remedy.replace('Add', 'Give')}")

    lateral, warnings = lateral_axis(claim), reference.warnings
    # In a brain that was cut on one side, another axis may well be the most symmetric.
    weighty = suspect or symmetry.overlap[lateral] >= evidence.LEAST_OVERLAP
    if weighty and len(anatomy) < 2 and not lines and symmetry.axis not in (None, lateral):
        reason = (
            f"the axes of {name} are {claim}, {reference.basis}, but the brain is most symmetric "
            f"along axis {symmetry.axis}, not {lateral}"
        )
        if from_header:
            return unknown(reason, True)
        warnings += (f"T{reason[1:]}. Look at the picture from --check.",)
    if suspect and len(anatomy) < 2:
        borne_out = (lines or symmetry.axis == lateral) and not is_blank(volume.header)
        if not borne_out:
            return unknown(
                f"the header of {name} says {claim}, as tools write when they know no axes, and "
                "its content does not confirm that",
                True,
            )
    basis = reference.basis
    if len(anatomy) == 2:
        basis += "; the structures bear out all but left and right"
    allen = bool(anatomy) or evidence.is_allen(reference.structures)
    obstacle = _no_midline(reference, symmetry, lateral, allen)
    return replace(reference, basis=basis, obstacle=obstacle, warnings=warnings)


def _no_midline(reference: Reference, symmetry: evidence.Symmetry, axis: int, allen: bool) -> str:
    """Why the middle of the grid cannot be taken for the midline; empty if it can."""
    brain, overlap = f"the brain in {reference.grid.name}", symmetry.overlap[axis]
    if overlap < evidence.LEAST_OVERLAP:
        reason = f"{brain} covers {overlap:.0%} of its mirror image along axis {axis}"
    elif offset := evidence.midline_offset(reference.values, axis):
        reason = f"{brain} has its midline {abs(offset):g} voxels from the middle of axis {axis}"
    elif allen and symmetry.agreement[axis] < _LEAST_AGREEMENT:
        share = symmetry.agreement[axis]
        reason = f"only {share:.0%} of {brain} has the label of its mirror image along axis {axis}"
    else:
        return ""
    remedy = "Centre it, or leave out --mirror and --target-hemisphere."
    if symmetry.axis not in (None, axis):
        remedy += f" If axis {symmetry.axis} runs from side to side, say so with --axes."
    return f"{reason}. {remedy}"


def _check_width(reference: Reference) -> None:
    """Headers are often scaled tenfold, to suit tools that were made for human brains."""
    grid = reference.grid
    if grid.size_given or not grid.voxel_um or not evidence.is_allen(reference.structures):
        return
    others = ((1, 2), (0, 2), (0, 1))
    planes = [np.count_nonzero(reference.values.any(axis=pair)) for pair in others]
    if (width := max(np.multiply(planes, grid.voxel_um))) > _WIDEST_MOUSE_UM:
        raise InputError(
            f"{grid.name} has voxels of {sizes_text(reference.size.voxel_um or ())} µm by its "
            f"header, which makes a mouse's brain {width / 1e3:.0f} mm long. Give their true size "
            "with --voxel-size."
        )
