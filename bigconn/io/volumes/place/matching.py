"""Putting a volume on the grid of the labels, or saying why it does not lie there."""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas, Header, sizes_text
from bigconn.io.volumes.axes import (
    CCF_AXES,
    Turn,
    axes_matrix,
    is_blank,
    is_plain,
    matrix_axes,
    stated_axes,
)
from bigconn.io.volumes.place.size import is_unset, spacing, voxel_size
from bigconn.io.volumes.pooling import Blocks, ratios
from bigconn.io.volumes.volume import LPS, Volume, header

_SLACK = 0.51  # voxels by which two headers may differ, as tools disagree on a voxel's corner


@dataclass(frozen=True)
class Grid:
    name: str
    shape: tuple[int, ...]
    voxel_um: tuple[float, ...] | None
    axes: str | None  # the true ones, whatever the header says
    header: Header | None
    blocks: Blocks | None = None  # by which the labels were pooled to this grid
    size_given: bool = False  # whether the user's word stands for the header's voxel size

    @classmethod
    def of(cls, atlas: Atlas, name: str) -> "Grid":
        """The grid of a stored atlas, with the header that its NRRD maps are written with."""
        assert atlas.shape is not None
        place, axes = atlas.header, atlas.axes
        if atlas.affine is not None:
            axes = axes or matrix_axes(atlas.affine)
            place = place or header("nrrd", atlas.affine, "mm", True)
        elif place is None and axes == CCF_AXES:
            place = allen_header(atlas.voxel_um or (1, 1, 1))
        elif place is None and axes and atlas.voxel_um:
            place = header("nrrd", axes_matrix(axes, np.divide(atlas.voxel_um, 1e3)), "mm", True)
        return cls(name, atlas.shape, atlas.voxel_um, axes, place)

    @property
    def header_is_true(self) -> bool:
        return bool(self.header and self.axes and stated_axes(self.header) == self.axes)


@dataclass(frozen=True)
class Match:
    """How a volume comes onto a grid: first pooled, then turned."""

    volume: Volume
    blocks: Blocks
    turn: Turn
    # On what the turn rests: "given" by the user, "stated" by the volume, "same" header as the
    # labels', or "assumed" for want of any.
    basis: str = "assumed"


def allen_header(voxel_um: tuple[float, ...]) -> Header:
    """The Allen Institute's NRRD files say LPS, in µm, though their axes are PIR."""
    return header("nrrd", LPS @ np.diag([*voxel_um, 1]), "", True)


def match(
    volume: Volume,
    grid: Grid,
    *,
    axes: str | None = None,
    voxel_um: tuple[float, ...] | None = None,
    pool: bool = False,
    answer: str = "Save it with a header that names them.",
) -> Match:
    """`axes` and `voxel_um` are the user's word on the volume. With `pool` it may be finer.

    `answer` says how the user can settle a doubt about the axes.
    """
    own = volume.header
    if voxel_um is None and not volume.nominal and not is_unset(own):
        voxel_um = voxel_size(own, volume.shape).voxel_um
    pair = _Pair(volume, grid, voxel_um, pool, answer)
    if told := axes or volume.axes:
        if not grid.axes:
            raise InputError(
                f"The axes of {volume.path} are {told}, but those of {grid.name} are unknown. Add "
                "--axes or --orientation for the labels."
            )
        found = pair.required(Turn.between(told, grid.axes), "given" if axes else "stated", told)
        return pair.in_place(found) if pair.alike(found) and not axes else found
    if not own.oriented:
        return pair.unoriented()
    if not (stated := stated_axes(own)):
        raise pair.refusal("lies at a slant to every axis, going by its header")
    return pair.oriented(stated)


def question(name: str, reason: str, answer: str) -> InputError:
    return InputError(f"The axes of {name} are in doubt: {reason}. {answer}")


@dataclass(frozen=True)
class _Pair:
    volume: Volume
    grid: Grid
    voxel_um: tuple[float, ...] | None  # of the volume
    pool: bool
    answer: str

    def unoriented(self) -> Match:
        """In the grid's order, or else in the reverse: TIFF has z first, where NRRD has x."""
        theirs = self.grid.header
        crossed = theirs and (theirs.kind in ("nrrd", "nifti")) != bool(self.volume.slow_axis)
        found = self.fitted(Turn(), "assumed")
        if not found and crossed:
            found = self.fitted(Turn((2, 1, 0)), "assumed")
        found = found or self.required(Turn(), "assumed")
        return replace(self.in_place(found), basis="same") if self.alike(found) else found

    def oriented(self, stated: str) -> Match:
        own, grid = self.volume.header, self.grid
        frame = matrix_axes(grid.header.matrix) if grid.header else None
        comparable = grid.header is not None and grid.header.oriented and frame is not None
        # Tools hand a false header on, and turn the array by it. Two headers that put each voxel
        # in one place then agree with each other, whether or not they are true.
        relative = self.fitted(Turn.between(stated, frame), "same") if frame else None
        anatomical = self.fitted(Turn.between(stated, grid.axes), "stated") if grid.axes else None
        if relative and self.shift(relative) <= _SLACK and (comparable or stated == frame):
            if anatomical and anatomical.turn != relative.turn and stated != frame:
                raise self.question(f"its header, {stated}, may be true or be like the labels'")
            return relative
        if self.volume.doubt:
            raise self.question(self.volume.doubt)
        unturned = self.fitted(Turn(), "assumed")
        if comparable and relative and (stated == frame or grid.header_is_true or not grid.axes):
            return self.in_place(relative)
        if unturned and (is_blank(own) or (is_plain(own) and not anatomical)):
            return unturned
        if stated == frame and not anatomical:
            return self.required(Turn(), "same")
        if comparable and frame and (grid.header_is_true or not grid.axes):
            return self.in_place(self.required(Turn.between(stated, frame), "same", stated))
        if not grid.axes:
            return self.required(Turn(), "assumed")
        found = self.required(Turn.between(stated, grid.axes), "stated", stated)
        # The grid has no origin that others share, so only the directions can be compared.
        straight = axes_matrix(stated, spacing(own).tolist())[:3, :3]
        slant = np.linalg.solve(straight, np.array(own.matrix)[:3, :3]) - np.eye(3)
        if (shift := (np.abs(slant) @ found.blocks.shape).max()) > _SLACK:
            raise self.refusal(f"is rotated by up to {shift:.3g} voxels, going by its header")
        return found

    def fitted(self, turn: Turn, basis: str) -> Match | None:
        factors = self._factors(turn)
        if isinstance(factors, str):
            return None
        grid = self.grid
        axes = grid.axes or (stated_axes(grid.header) if grid.header else None)
        shape = turn.sizes(self.volume.shape)
        blocks = Blocks.of(shape, factors, grid.blocks.axes if grid.blocks else axes, grid.shape)
        return Match(self.volume, blocks.turned(turn.inverse()), turn, basis)

    def required(self, turn: Turn, basis: str, axes: str | None = None) -> Match:
        if found := self.fitted(turn, basis):
            return found
        reason = str(self._factors(turn))
        if axes and turn != Turn():
            reason += f", once its axes, {axes}, are turned"
        if any(self.fitted(Turn(order), basis) for order in permutations(range(3))):
            raise self.question(f"it {reason}, and would fit in another order")
        if not self.pool and replace(self, pool=True).fitted(turn, basis):
            size = f"{self.grid.voxel_um[0]:g}" if self.grid.voxel_um else "UM"
            raise InputError(f"{self.volume.path} {reason}. Add --resolution {size} to pool it.")
        raise self.refusal(reason)

    def alike(self, found: Match) -> bool:
        """Whether both headers name no axes, yet give places that can be compared."""
        own, theirs = self.volume.header, self.grid.header
        if theirs is None or own.oriented or theirs.oriented or own.kind != theirs.kind:
            return False
        return found.turn == Turn()

    def shift(self, found: Match) -> float:
        """The most voxels by which the two headers differ on the place of a voxel."""
        assert self.grid.header is not None
        theirs = np.array(self.grid.header.matrix)
        own = self.volume.header.matrix @ found.blocks.matrix()
        own = own @ found.turn.matrix(found.blocks.shape)
        # The sizes were compared in µm; the headers may count in different units.
        lengths = (np.linalg.norm(matrix[:3, :3], axis=0) for matrix in (theirs, own))
        ratio = next(lengths) / next(lengths)
        own[:3, :3] *= ratio
        own[:3, 3] *= ratio.mean()
        error = np.linalg.solve(theirs, own) - np.eye(4)
        return float((np.abs(error[:3]) @ [*self.grid.shape, 1]).max())

    def in_place(self, found: Match) -> Match:
        own = self.volume.header
        placeless = not own.oriented and (is_unset(own) or self.grid.voxel_um is None)
        if not placeless and (shift := self.shift(found)) > _SLACK:
            raise self.refusal(
                f"is shifted or rotated by up to {shift:.3g} voxels, going by its header"
            )
        return found

    def refusal(self, reason: str) -> InputError:
        return InputError(
            f"{self.volume.path} {reason}. Resample it onto the grid of {self.grid.name}."
        )

    def question(self, reason: str) -> InputError:
        return question(str(self.volume.path), reason, self.answer)

    def _factors(self, turn: Turn) -> tuple[float, ...] | str:
        """How many of the volume's voxels make one of the grid's along each axis, or why none."""
        grid, shape = self.grid, turn.sizes(self.volume.shape)
        sizes = self.voxel_um and turn.sizes(self.voxel_um)
        like_labels = grid.blocks is not None and shape == grid.blocks.fine
        if grid.blocks and like_labels and (grid.size_given or not sizes):
            return grid.blocks.factors
        factors: tuple[float, ...] = (1, 1, 1)
        multiple = shape[0] // grid.shape[0]
        # A map of ours carries the labels' own spacing, even where the user has corrected that.
        steps = turn.sizes(spacing(self.volume.header).tolist())
        ours = not grid.blocks and grid.header and np.allclose(steps, spacing(grid.header))
        if sizes and grid.voxel_um and not ours:
            factors = ratios(grid.voxel_um, sizes)
            if grid.blocks and like_labels and np.allclose(factors, grid.blocks.factors, 1e-3):
                factors = grid.blocks.factors
            if min(factors) < 1 or (max(factors) > 1 and not self.pool):
                return (
                    f"has another resolution: voxels of {sizes_text(sizes)} µm, not "
                    f"{sizes_text(grid.voxel_um)} µm{' or less' if self.pool else ''}"
                )
        elif self.pool and not sizes and shape == tuple(multiple * n for n in grid.shape):
            factors = (multiple,) * 3
        if Blocks.of(shape, factors, near=grid.shape).shape != grid.shape:
            wanted = np.multiply(grid.shape, factors).round().tolist()
            return f"has shape {sizes_text(shape)}, not {sizes_text(wanted)}"
        return factors
