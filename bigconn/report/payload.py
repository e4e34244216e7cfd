"""What the page's script draws from, cut down to a size that a browser opens at once."""

import base64
import gzip
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from threadpoolctl import threadpool_limits

from bigconn.pictures.paper import COLOURS
from bigconn.query.connectome import Connectome, blanks_of, weights_of
from bigconn.query.distance import truncation
from bigconn.query.maps import ANTEROGRADE_UNIT, RETROGRADE_UNIT
from bigconn.query.places import space_of
from bigconn.query.products import Weights
from bigconn.query.regional import RegionalMatrix, divisors
from bigconn.report.cells import MAX_REGIONS, Cells, both_sides
from bigconn.space.local import Points

# With these limits the page stays under 30 MB, though its data grow by a third in base 64.
_FACTOR_BYTES = 16_000_000
_MAX_TOTALS = 450_000
MAX_MATRIX_ENTRIES = 300_000


def palette() -> list[list[int]]:
    return colormaps[COLOURS](np.arange(256), bytes=True)[:, :3].tolist()


@dataclass(frozen=True)
class _Rounded:
    """A factor, as gain × code × |code| × scale: squares keep the digits of small entries."""

    codes: np.ndarray  # (m, r)
    gain: np.ndarray  # (m,)
    scale: np.ndarray  # (r,)

    @classmethod
    def of(cls, factor: np.ndarray, width: int) -> "_Rounded":
        """Round to `width` bytes an entry. This overwrites `factor`."""
        kind = np.dtype(f"{'i' if (factor < 0).any() else 'u'}{width}")
        scale = np.maximum(factor.max(axis=0), -factor.min(axis=0))
        factor /= np.where(scale > 0, scale, 1)
        gain = np.maximum(factor.max(axis=1), -factor.min(axis=1)) / np.iinfo(kind).max ** 2
        factor /= np.where(gain > 0, gain, 1)[:, None]
        codes = np.empty(factor.shape, kind)
        for code, column in zip(codes.T, factor.T, strict=True):
            code[:] = np.rint(np.copysign(np.sqrt(np.abs(column)), column))
        return cls(codes, gain.astype(np.float32), scale)


def explorer_data(connectome: Connectome) -> tuple[dict[str, Any], list[str]]:
    """The explorer's data, and a sentence for each way in which it is less than the fit."""
    source, target = both_sides(space_of(connectome.source), space_of(connectome.target))
    notes = [note for cells in (source, target) for note in _cell_notes(cells)]
    weights, room = weights_of(connectome), _FACTOR_BYTES // (len(source) + len(target))
    left = right = None
    if connectome.rank > room and not _packs_small(weights, source, target, room):
        with threadpool_limits(1):  # threaded LAPACK crawls when a fit is using the cores
            left, right, error = truncation(connectome.fit, room)
        notes.append(
            f"Rank {connectome.rank:,} is reduced to {left.shape[1]:,} by SVD, which changes "
            f"{'U Vᵀ' if weights.K else 'W'} by {error:.2%} in the Frobenius norm."
        )
    width = 2 if 2 * connectome.rank <= room else 1
    notes.append(f"The factors are rounded to {8 * width} bits.")
    rounded = []
    for factor, cells, turn in ((weights.U, target, left), (weights.V, source, right)):
        means = factor.group_sums(cells.cell + 1, len(cells) + 1, turn)[1:]
        means /= cells.counts[:, None]
        rounded.append(_Rounded.of(means, width))
    U, V = rounded
    # The reductions are small beside all of W, but need not be beside a weak region's part of it.
    totals = None
    if source.named and target.named and source.area_count * target.area_count <= _MAX_TOTALS:
        totals = _packed(weights.group_sums(target.voxel_area, source.voxel_area), "f4")
        notes.append("With a region as the seed, the table is free of all these reductions.")
    elif source.named or target.named:
        notes.append("The table is summed from these reduced values.")
    local: dict[str, Any] | None = None
    if (K := weights.K) and source.box is target.box and source.stride == 1:
        steps = [1.0 if axis is None else float(K.steps[axis]) for axis in source.box.axes]
        local = {"widths": K.widths, "heights": K.heights, "steps": steps}
        local["tissues"] = _tissues(source, K.columns), _tissues(target, K.rows)
    elif K:
        notes.append("The maps leave out the local term, which needs every voxel on one grid.")
    coverage, injected = connectome.coverage, connectome.fit.injected
    blank = blanks_of(connectome)[0]
    distances = source.sums(np.where(blank, 0, coverage.distance))
    data = {
        "rank": U.codes.shape[1],
        "totals": totals,
        "local": local,
        "shared": source.box is target.box,
        "units": {"source": ANTEROGRADE_UNIT, "target": RETROGRADE_UNIT},
        "distanceUnit": coverage.unit,
        "first": {"area": int(np.bincount(source.voxel_area, injected > 0).argmax())}
        if source.named
        else {"cell": int(source.sums(injected).argmax())},
        "source": _side(
            source,
            V,
            flagged=_packed(source.sums(coverage.flagged), "i4"),
            blank=_packed(source.sums(blank), "i4"),
            distance=_packed(distances, "f4"),
        ),
        "target": _side(target, U) | {"whole": bool(target.space.columns)},
    }
    return data, notes


def _packs_small(weights: Weights, source: Cells, target: Cells, room: int) -> bool:
    """Whether the factors fit once their zeros are compressed, which an SVD would fill in.

    A fit that keeps divisions apart has a V that is mostly zero.
    """
    nx, rank = weights.V.array.shape
    if rank > 2 * room:  # they have to fit in memory too
        return False
    filled = np.mean(weights.V.rows(np.arange(0, nx, 1 + nx // 2000)) != 0)
    return bool((filled * len(source) + len(target)) * rank <= _FACTOR_BYTES / 2)


def matrix_data(matrix: RegionalMatrix) -> dict[str, Any]:
    source_voxels, target_voxels = divisors(matrix)
    return {
        "rows": [
            {
                "name": row.structure.acronym + (f" {row.hemisphere}" if row.hemisphere else ""),
                "voxels": voxels,
                "flagged": row.flagged,
            }
            for row, voxels in zip(matrix.sources, source_voxels.tolist(), strict=True)
        ],
        "columns": [[column.structure.acronym, column.side or ""] for column in matrix.targets],
        "strength": _packed(matrix.values(), "f4"),
        "targetVoxels": _packed(target_voxels, "i4"),
    }


def _cell_notes(cells: Cells) -> list[str]:
    side, count = cells.space.side, len(cells.cell)
    notes = {
        "The targets are whole regions, so each is filled evenly with its mean. It is drawn on the "
        "source voxels or on their mirror image, and one without any is in the table only.": bool(
            cells.space.columns
        ),
        f"The {count:,} {side} voxels are reduced to {len(cells):,} cells, each the mean of one "
        f"region's voxels in a cube {cells.binning} voxels wide.": cells.binning > 1,
        f"Slices of the {side} show one voxel in {cells.stride} along each axis.": cells.stride > 1,
        f"The {side} has over {MAX_REGIONS:,} regions, which are therefore not shown.": (
            cells.space.labels is not None and not cells.named
        ),
    }
    return list(filter(notes.get, notes))


def _side(cells: Cells, factor: _Rounded, **more: list[str]) -> dict[str, Any]:
    arrays = {
        "grid": _packed(cells.grid(), "i4"),
        "counts": _packed(cells.counts, "i4"),
        "area": _packed(cells.area, "i2"),
        "home": _packed(cells.homes(), "i4"),
        "gain": _packed(factor.gain, "f4"),
        "codes": _packed(factor.codes, factor.codes.dtype.str[1:]),
    }
    tables = {"areas": cells.areas(), "scale": factor.scale.tolist(), "arrays": arrays | more}
    return cells.geometry() | tables


def _tissues(cells: Cells, points: Points) -> list[str]:
    """At each point of the slices, the tissue within which the local term acts, or -1."""
    tissues = np.full(points.count, -1)
    tissues[points.members] = points.tissues
    return _packed(cells.grid(tissues), "i4")


def _packed(array: np.ndarray, dtype: str) -> list[str]:
    data = gzip.compress(np.ascontiguousarray(array, f"<{dtype}").tobytes(), 4, mtime=0)
    return [dtype, base64.b64encode(data).decode()]
