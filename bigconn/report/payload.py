"""What the page's script draws from, cut down to a size that a browser opens at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps

from bigconn.analysis.answers.regional_matrix import MEASURES, RegionalMatrix, divisors
from bigconn.analysis.answers.voxel_map import ANTEROGRADE_UNIT, RETROGRADE_UNIT
from bigconn.analysis.connectome import Connectome, weights_of
from bigconn.analysis.weights import Weights
from bigconn.geometry.local import TissueVoxels
from bigconn.plotting.figures import COLOURS
from bigconn.report.cells import MAX_REGIONS, ExplorerCells, both_sides, coarsened, names_of
from bigconn.report.choices import Choice
from bigconn.report.factors import ExplorerFactors
from bigconn.report.midline import shared_areas
from bigconn.report.packing import packed
from bigconn.report.pieces import pieces_data
from bigconn.results.fit import open_fit
from bigconn.space.regions import HEMISPHERES, side_of
from bigconn.space.voxels import space_of

# With these limits the page stays under 30 MB, though its data grow by a third in base 64.
_FACTOR_BYTES = 18_500_000  # less the tables and the experiments
MAX_TOTALS = 450_000  # entries of the regional matrix
_LEAST_RANK = 64  # to make room for classes, the cells grow before the rank falls below this


def palette() -> list[list[int]]:
    return colormaps[COLOURS](np.arange(256), bytes=True)[:, :3].tolist()


def explorer_data(
    connectome: Connectome, choices: Sequence[Choice], matrix: RegionalMatrix | None, taken: int = 0
) -> tuple[dict[str, Any], list[str]]:
    """The explorer's data, and a sentence for each way in which it is less than the fit.

    `taken` bytes of the factors' share hold the experiments.
    """
    source, target = both_sides(space_of(connectome.source), space_of(connectome.target))
    one_U = target.named and source.named and not target.space.whole_regions
    copies = len(choices), 1 if one_U else len(choices)
    budget = _FACTOR_BYTES - taken - sum(choice.size() for choice in choices)
    if len(choices) > 1:
        most = budget // min(connectome.rank, _LEAST_RANK)
        source, target = coarsened((source, target), copies, most)
    notes = [note for cells in (source, target) for note in _cell_notes(cells)]
    first = weights_of(connectome)
    factors = ExplorerFactors(first, source, target, copies, budget)
    notes.append(f"The factors are rounded to {8 * factors.width} bits.")
    # The reductions are small beside all of W, but need not be beside a weak region's part of it.
    entries = _entries(matrix, source, target) if matrix else None
    if entries:
        entries["unshared"] = target.places_of(shared_areas(connectome)).tolist()
        notes.append("With a region as the seed, the table is free of all these reductions.")
    elif source.named or target.named:
        notes.append("The table is summed from these reduced values.")
    local: dict[str, Any] | None = None
    if (K := first.K) and source.box is target.box and source.stride == 1:
        steps = [1.0 if axis is None else float(K.steps[axis]) for axis in source.box.axes]
        local = {"steps": steps, "tissues": [_tissues(source, K.columns), _tissues(target, K.rows)]}
    elif K:
        notes.append("The maps leave out the local term, which needs every voxel on one grid.")

    def drawn(choice: Choice) -> dict[str, Any]:
        fit, weights = connectome.fit, first
        if choice is not choices[0]:
            fit = open_fit(fit, cell_class=choice.cell_class)
            weights = Weights.of(fit, connectome.local)
        data = factors.data(fit, weights)
        data["source"]["arrays"] |= _distances(source, choice)
        data["pieces"], K = pieces_data(choice, source, target), weights.K
        return data | {"widths": K.widths if K else [], "heights": K.heights if K else []}

    injected = connectome.fit.injected
    data = {
        "choices": [drawn(choice) for choice in choices],
        "entries": entries,
        "local": local,
        "shared": source.box is target.box,
        "units": {"source": ANTEROGRADE_UNIT, "target": RETROGRADE_UNIT},
        "distanceUnit": connectome.coverage.unit,
        "first": {"area": int(source.by_area.sums(injected > 0).argmax())}
        if source.named
        else {"cell": int(source.by_cell.sums(injected).argmax())},
        "source": _side(source),
        "target": _side(target) | {"whole": bool(target.space.whole_regions)},
    }
    return data, notes


def matrix_data(matrix: RegionalMatrix) -> dict[str, Any]:
    """What the matrices of all the choices share."""
    source_voxels, target_voxels = divisors(matrix)
    return {
        "rows": [
            names_of(row.structure) | {"hemisphere": row.hemisphere or "", "voxels": voxels}
            for row, voxels in zip(matrix.sources, source_voxels.tolist(), strict=True)
        ],
        "columns": [
            names_of(each.structure) | {"side": each.side or ""} for each in matrix.targets
        ],
        "measures": MEASURES,
        "arrays": {"targetVoxels": packed(target_voxels, "f4")},
    }


def _entries(
    matrix: RegionalMatrix, source: ExplorerCells, target: ExplorerCells
) -> dict[str, Any] | None:
    """Each source area's row of the matrix; and for each hemisphere, each target area's column."""
    sided = source.space.right is not None
    if not (source.named and target.named) or sided != (target.space.right is not None):
        return None
    rows = {(row.structure.id, row.hemisphere): i for i, row in enumerate(matrix.sources)}
    columns = {(each.structure.id, each.side): j for j, each in enumerate(matrix.targets)}
    return {
        "rows": [rows[item.id, hemisphere] for item, hemisphere in source.regions()],
        "columns": {
            own or "": [
                columns.get((item.id, side_of(hemisphere, own)), -1)
                for item, hemisphere in target.regions()
            ]
            for own in (HEMISPHERES if sided else [None])
        },
    }


def _distances(source: ExplorerCells, choice: Choice) -> dict[str, list[str]]:
    """For each cell, how many voxels have a distance from an injection, and the sum of those."""
    sums = source.by_cell.sums
    return {
        "measured": packed(sums(np.isfinite(choice.distance)), "i4"),
        "distance": packed(sums(np.nan_to_num(choice.distance)), "f4", 12),
    }


def _cell_notes(cells: ExplorerCells) -> list[str]:
    side, count = cells.space.side, len(cells.space.stored)
    notes = {
        "The targets are whole regions, so each is filled evenly with its mean. It is drawn on the "
        "source voxels or on their mirror image, and one without any is in the table only.": bool(
            cells.space.whole_regions
        ),
        f"The {count:,} {side} voxels are reduced to {len(cells):,} cells, each the mean of one "
        f"region's voxels in a cube {cells.binning} voxels wide.": cells.binning > 1,
        f"Slices of the {side} show one voxel in {cells.stride} along each axis.": cells.stride > 1,
        f"The {side} has over {MAX_REGIONS:,} regions, which are therefore not shown.": (
            cells.space.labels is not None and not cells.named
        ),
    }
    return list(filter(notes.get, notes))


def _side(cells: ExplorerCells) -> dict[str, Any]:
    arrays = {
        "grid": packed(cells.grid(), "i4"),
        "counts": packed(cells.counts, "i4"),
        "area": packed(cells.area, "i2"),
        "home": packed(cells.homes(), "i4"),
    }
    return cells.geometry() | {"areas": cells.areas(), "arrays": arrays}


def _tissues(cells: ExplorerCells, points: TissueVoxels) -> list[str]:
    """At each point of the slices, the tissue within which the local term acts, or -1."""
    tissues = np.full(points.count, -1)
    tissues[points.members] = points.tissues
    return packed(cells.grid(tissues), "i4")
