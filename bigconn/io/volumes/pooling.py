"""Reading a volume onto a coarser grid a few planes at a time, so that it is never held whole."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bigconn.errors import InputError
from bigconn.geometry.atlas import Header, sizes_text
from bigconn.io.files.limits import check_array
from bigconn.io.volumes.axes import Turn
from bigconn.io.volumes.volume import Volume, header

#: Sums of overlaps are rounded, and a block that is just full enough must stay so.
NEARLY = 1 - 1e-9
SAMPLE = 2**21  # voxels, which bounds the work of judging a fine volume
_TICKS = 2**12  # to a voxel's side. Labels vote in whole numbers, so that a tie is exact.
_VOTES = 2**16  # counted at a time


@dataclass(frozen=True)
class Blocks:
    """A fine grid cut into equal blocks. Those on its faces may overhang it.

    Where a factor is no whole number, neighbouring blocks share a fine voxel by their overlap.
    """

    fine: tuple[int, ...]
    shape: tuple[int, ...]
    factors: tuple[float, ...]
    before: tuple[float, ...]  # the overhang at the start of each axis, in fine voxels
    axes: str | None = None

    @classmethod
    def of(
        cls,
        fine: Sequence[int],
        factors: Sequence[float],
        axes: str | None = None,
        near: Sequence[int] = (0, 0, 0),
    ) -> "Blocks":
        """Both ends share the overhang, so that the midline stays in the middle.

        An odd voxel goes to the right, back or bottom, so that the order of storage has no effect.
        The blocks have the shape `near` if `fine` is that extent, rounded to whole voxels.
        """
        shape, before = [], []
        for size, factor, end, wanted in zip(fine, factors, axes or "RPI", near, strict=True):
            rounded = wanted and abs(wanted * factor - size) < NEARLY
            shape.append(wanted if rounded else math.ceil(size / factor * NEARLY))
            spare = shape[-1] * factor - size
            before.append(spare / 2 if factor % 1 else (spare + (end in "LAS")) // 2)
        return cls(tuple(fine), tuple(shape), tuple(factors), tuple(before), axes)

    @property
    def pools(self) -> bool:
        return max(self.factors) > 1

    def turned(self, turn: Turn) -> "Blocks":
        after = np.multiply(self.shape, self.factors) - self.fine - self.before
        before = np.where(turn.flips, turn.sizes(after.tolist()), turn.sizes(self.before))
        fine, shape, factors = map(turn.sizes, (self.fine, self.shape, self.factors))
        return Blocks(fine, shape, factors, tuple(before.tolist()))

    def matrix(self) -> np.ndarray:
        """From a block's index to the fine index of its centre, 4 × 4."""
        matrix = np.diag([*self.factors, 1.0])
        matrix[:3, 3] = np.subtract(self.factors, 1) / 2 - self.before
        return matrix

    def header(self, fine: Header) -> Header:
        """That of the blocks, from that of the fine grid."""
        return header(fine.kind, fine.matrix @ self.matrix(), fine.unit, fine.oriented)

    def edges(self, axis: int) -> np.ndarray:
        """Where the blocks begin and end, in fine voxels from the grid's face."""
        inner = np.arange(1, self.shape[axis]) * self.factors[axis] - self.before[axis]
        return np.concatenate([[0], inner.round(9), [self.fine[axis]]])

    def overlaps(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """For each block, a row of fine indices and a row of the share of each that it holds."""
        edges = self.edges(axis)[:, None]
        width = int((np.ceil(edges[1:]) - np.floor(edges[:-1])).max())
        indices = edges[:-1].astype(int) + np.arange(width)
        shares = np.minimum(indices + 1, edges[1:]) - np.maximum(indices, edges[:-1])
        return np.minimum(indices, self.fine[axis] - 1), np.maximum(shares, 0)

    def counts(self) -> np.ndarray:
        """The fine voxels in each block."""
        first, second, third = np.ix_(*(np.diff(self.edges(axis)) for axis in range(3)))
        return first * second * third

    def divisors(self) -> np.ndarray:
        """What turns each block's sum into its density. It broadcasts against the blocks.

        Pooling by overlap takes an overhang for empty, which keeps the volume's total.
        """
        whole = not any(factor % 1 for factor in self.factors)
        return self.counts() if whole else np.full((1, 1, 1), math.prod(self.factors))


def ratios(coarse_um: Sequence[float], fine_um: Sequence[float]) -> tuple[float, ...]:
    """How many fine voxels make a coarse one along each axis. Headers round, so nearly is whole."""
    exact = np.divide(coarse_um, fine_um).tolist()
    return tuple(round(n) if math.isclose(n, round(n), rel_tol=1e-3) else n for n in exact)


def factors(
    volume: Volume, voxel_um: Sequence[float] | None, resolution: float | None
) -> tuple[float, ...]:
    """How many voxels along each axis make one of `resolution` µm."""
    if resolution is None:
        return (1, 1, 1)
    if voxel_um is None:
        raise InputError(
            f"--resolution needs the size of the voxels of {volume.path}, and its header gives "
            "none. Add --voxel-size."
        )
    if min(found := ratios([resolution] * 3, voxel_um)) < 1:
        raise InputError(
            f"--resolution is {resolution:g}, and {volume.path} has voxels of "
            f"{sizes_text(voxel_um)} µm. Give {max(voxel_um):g} or more, or resample the volumes."
        )
    return found


def thinned(values: np.ndarray) -> np.ndarray:
    """A sample of a volume's voxels, at even steps along each axis."""
    step = max(1, round((values.size / SAMPLE) ** (1 / 3)))
    return values[::step, ::step, ::step]


def sums(
    volume: Volume, blocks: Blocks, planes: Iterable[Sequence[np.ndarray]], layers: int
) -> np.ndarray:
    """(layers, *blocks.shape) sums over each block. `planes` has `layers` arrays for each plane."""
    check_array(f"{volume.path}, once pooled,", blocks.shape, 8 * layers)
    totals = np.zeros((layers, *blocks.shape))
    stack = np.moveaxis(totals, volume.slow_axis + 1, 0)
    rows, columns = (_adder(blocks, axis) for axis in range(3) if axis != volume.slow_axis)
    owners = _adder(blocks, volume.slow_axis).T.tolil()
    for index, parts in enumerate(planes):
        pooled = np.stack([(columns @ (rows @ part.astype(float, "C")).T).T for part in parts])
        for owner, share in zip(owners.rows[index], owners.data[index], strict=True):
            stack[owner] += share * pooled
    return totals


def _adder(blocks: Blocks, axis: int) -> sparse.csr_array:
    """The matrix that sums each block's voxels along one axis."""
    indices, shares = blocks.overlaps(axis)
    held = shares > 0
    return sparse.csr_array((shares[held], (np.nonzero(held)[0], indices[held])))


def means(volume: Volume, blocks: Blocks) -> np.ndarray:
    """A block with a negative value is NaN, so that the mean cannot hide it."""
    if not blocks.pools:
        return volume.read()
    planes = ([np.where(plane < 0, np.nan, plane)] for plane in volume.planes())
    return sums(volume, blocks, planes, 1)[0] / blocks.divisors()


def inside(volume: Volume, blocks: Blocks) -> np.ndarray:
    """True where half or more of a block is in a mask, which holds 0.5 or more there."""
    if not blocks.pools:
        return volume.read() >= 0.5
    planes = ([plane >= 0.5] for plane in volume.planes())
    return 2 * sums(volume, blocks, planes, 1)[0] >= NEARLY * blocks.counts()


def labels(volume: Volume, blocks: Blocks) -> np.ndarray:
    """The label that fills most of each block, the lowest of equals; 0 if under half has any."""
    planes = _whole_numbers(volume)
    dtype = np.dtype(np.int64 if volume.dtype.kind == "f" else volume.dtype.newbyteorder("="))
    check_array(str(volume.path), blocks.shape, dtype.itemsize)
    result, slow = np.zeros(blocks.shape, dtype), volume.slow_axis
    stack = np.moveaxis(result, slow, 0)
    if not blocks.pools:
        for index, plane in enumerate(planes):
            stack[index] = plane
        return result
    overlaps = [blocks.overlaps(axis) for axis in (slow, *(n for n in range(3) if n != slow))]
    depths, rows, columns = (indices for indices, _ in overlaps)
    deep, high, wide = (np.rint(shares * _TICKS).astype(np.int64) for _, shares in overlaps)
    check_array(f"A slab of {volume.path}", (depths.shape[1], *volume.plane_shape), 8)
    step = max(1, _VOTES // (depths.shape[1] * rows.shape[1] * columns.size))
    for index, slab in enumerate(_slabs(planes, depths, dtype)):
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            cells = slab[:, rows[part]][..., columns].transpose(1, 3, 0, 2, 4)
            cells = cells.reshape(*cells.shape[:2], -1)
            winners, mixed = cells[..., 0].copy(), (cells != cells[..., :1]).any(axis=2)
            row, column = np.nonzero(mixed)
            votes = np.einsum("i,nj,nk->nijk", deep[index], high[part][row], wide[column])
            winners[mixed] = _commonest(cells[mixed], votes.reshape(-1, cells.shape[2]))
            stack[index, part] = winners
    return result


def _slabs(
    planes: Iterator[np.ndarray], depths: np.ndarray, dtype: np.dtype
) -> Iterator[np.ndarray]:
    """The planes that each row of `depths` lists. Two rows may list the same one."""
    held: dict[int, np.ndarray] = {}
    numbered = enumerate(planes)
    for wanted in depths.tolist():
        held = {number: plane for number, plane in held.items() if number >= wanted[0]}
        while wanted[-1] not in held:
            held.update([next(numbered)])
        yield np.array([held[number] for number in wanted], dtype)
    next(numbered, None)  # the checks at the file's end


def _commonest(cells: np.ndarray, votes: np.ndarray) -> np.ndarray:
    """The value other than 0 with the most votes in each row; 0 if that has over half of them."""
    order = np.argsort(cells, axis=1)
    cells, votes = (np.take_along_axis(values, order, 1) for values in (cells, votes))
    totals = np.cumsum(votes, axis=1)
    fresh = np.ones(cells.shape, bool)
    fresh[:, 1:] = cells[:, 1:] != cells[:, :-1]
    runs = (totals - np.maximum.accumulate(fresh * (totals - votes), axis=1)) * (cells != 0)
    kept = 2 * votes.sum(axis=1, where=cells != 0) >= totals[:, -1]
    return cells[np.arange(len(cells)), runs.argmax(axis=1)] * kept


def _whole_numbers(volume: Volume) -> Iterator[np.ndarray]:
    """The planes of labels, even if they were saved as floats that hold them exactly."""
    largest, exact = 0.0, False
    for plane in volume.planes():
        if plane.dtype.kind == "f":
            if not (whole := (np.abs(plane) < 2**53) & (plane == np.rint(plane))).all():
                raise InputError(
                    f"{volume.path} holds {plane[~whole][0]}, which is no label. Save whole "
                    "numbers, and resample labels by nearest neighbour."
                )
            # A float64 file may have been through float32, as it has if all its large ids fit one.
            large = np.abs(plane[np.abs(plane) > 2**24])
            largest = max(largest, large.max(initial=0))
            exact |= not np.array_equal(large, large.astype(np.float32))
        yield plane
    if largest and not exact:
        raise InputError(
            f"{volume.path} holds labels as floats, up to {largest:.0f}, and float32 rounds "
            f"ids above {2**24:,} into one another. Save the original as integers."
        )
