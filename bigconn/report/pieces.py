"""The explorer's cells, cut into pieces whose voxels all rest on the same data.

A cell is drawn as one value. Its pieces let the page count what has no data voxel by voxel.
"""

from typing import Any

import numpy as np

from bigconn.report.cells import ExplorerCells
from bigconn.report.choices import Choice
from bigconn.report.packing import packed


def pieces_data(choice: Choice, source: ExplorerCells, target: ExplorerCells) -> dict[str, Any]:
    """The choice's masks, and each piece's group in them.

    A source's piece also has its status, and a target's whether it lies on the midline.
    """
    gaps, own = choice.gaps, choice.own_gaps
    return {
        "unmeasured": {"group": (1 * gaps.table).tolist(), "ownGroup": (1 * own.table).tolist()},
        "source": _pieces(source, group=gaps.columns, ownGroup=own.columns, status=choice.codes),
        "target": _pieces(target, group=gaps.rows, ownGroup=own.rows, midline=target.midline),
    }


def _pieces(cells: ExplorerCells, **kinds: np.ndarray) -> dict[str, Any]:
    """In the order of the cells. `others` is what a piece lacks of its cell, so mostly zero."""
    drawn = cells.by_cell.index >= 0
    keys = [each[drawn].astype(np.int64) for each in (cells.by_cell.index, *kinds.values())]
    shape = [each.max() + 1 for each in keys]
    found, members = np.unique(np.ravel_multi_index(keys, shape), return_counts=True)
    cell, *own = np.unravel_index(found, shape)
    arrays = {name: packed(each, "i4") for name, each in zip(kinds, own, strict=True)}
    # The members of a cell that is a whole region are regions too, and share its voxels evenly.
    whole = cells.by_cell.sums()[cell]
    others = (whole - members) * cells.counts[cell] / whole
    arrays |= {"perCell": packed(np.bincount(cell), "i4"), "others": packed(others, "f4")}
    return {"arrays": arrays}
