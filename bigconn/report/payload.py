"""What the page's script draws from, cut down to a size that a browser opens at once."""

import base64
from typing import Any

import numpy as np
from matplotlib import colormaps
from threadpoolctl import threadpool_limits

from bigconn.model.connectome import Connectome
from bigconn.model.coverage import FAR, STATUSES
from bigconn.model.regional import RegionalMatrix
from bigconn.report.figures import COLOURS
from bigconn.report.topview import TopView

# Both grow by a third in base 64. With them the page stays under 30 MB.
_FACTOR_BYTES = 15_000_000
MAX_MATRIX_ENTRIES = 300_000


def palette() -> list[list[int]]:
    return colormaps[COLOURS](np.arange(256), bytes=True)[:, :3].tolist()


def explorer_data(
    connectome: Connectome, source: TopView, target: TopView
) -> tuple[dict[str, Any], list[str]]:
    """The explorer's data, and a sentence for each way in which it is less than the fit."""
    U, V = target.flattened(connectome._U), source.flattened(connectome._V)
    notes = [
        f"The {len(view.voxels):,} {view.voxels.side} voxels are reduced to {len(view.cells):,} "
        "pixels" + f", each {view.binning} voxels wide" * (view.binning > 1) + "."
        for view in (source, target)
        if len(view.cells) < len(view.voxels)
    ]
    if connectome.rank > (rank := _FACTOR_BYTES // (2 * (len(U) + len(V)))):
        with threadpool_limits(1):  # threaded LAPACK crawls when a fit is using the cores
            U, V, error = _truncated(U, V, rank)
        notes.append(
            f"Rank {connectome.rank:,} is reduced to {U.shape[1]:,} by SVD, which changes the "
            f"flattened matrix by {error:.2%} in the Frobenius norm."
        )
    notes.append("The factors are rounded to 16 bits.")
    coverage = connectome.coverage
    data = {
        "rank": U.shape[1],
        "unit": coverage.unit,
        "start": _central_pixel(source, source.sums(connectome.fit.injected) > 0),
        "source": _side(source, V, target)
        | {
            "flagged": _packed(source.means(coverage.flagged) >= 0.5, "u1"),
            "distance": _packed(source.means(coverage.distance), "f4"),
        },
        "target": _side(target, U, source),
    }
    return data, notes


def matrix_data(matrix: RegionalMatrix) -> dict[str, Any]:
    return {
        "rows": [
            {
                "name": row.structure.acronym + (f" {row.hemisphere}" if row.hemisphere else ""),
                "voxels": row.voxels,
                "flagged": row.status in STATUSES[FAR:],
            }
            for row in matrix.sources
        ],
        "columns": [[column.structure.acronym, column.side or ""] for column in matrix.targets],
        "strength": _packed(matrix.values(), "f4"),
        "targetVoxels": _packed(matrix._target_voxels, "i4"),
    }


def _side(view: TopView, factor: np.ndarray, other: TopView) -> dict[str, Any]:
    # A scale for each column and then a gain for each pixel, so that weak seeds keep their digits.
    scale = np.abs(factor).max(axis=0)
    factor = factor / np.where(scale > 0, scale, 1)
    gain = np.abs(factor).max(axis=1, keepdims=True) / 32767
    assert view.voxels.coords is not None  # a view has them
    coords = view.voxels.coords[view.top]
    elsewhere = other.positions(coords)
    return {
        "shape": view.shape,
        "aspect": view.aspect,
        "cells": _packed(view.cells, "i4"),
        "counts": _packed(view.counts, "i4"),
        "coords": _packed(coords, "f4"),
        "elsewhere": None if elsewhere is None else _packed(elsewhere, "f4"),
        "areas": [f"{side} {region}".strip() for region, side in view.areas[0]],
        "area": _packed(view.areas[1], "i4"),
        "outlines": _packed(view.outlines, "u2"),
        "captions": view.captions,
        "scale": scale.tolist(),
        "gain": _packed(gain, "f4"),
        "factor": _packed(np.rint(factor / np.where(gain > 0, gain, 1)), "i2"),
    }


def _truncated(U: np.ndarray, V: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Factors of the best approximation of U Vᵀ at this rank, and its relative error."""
    basis, triangle = np.linalg.qr(V)
    U = U @ triangle.T  # U Vᵀ is now U basisᵀ, with an orthonormal basis
    energy, directions = np.linalg.eigh(U.T @ U)
    lost = max(energy[:-rank].sum(), 0) / (energy.sum() or 1)
    return U @ directions[:, -rank:], basis @ directions[:, -rank:], float(np.sqrt(lost))


def _central_pixel(view: TopView, candidates: np.ndarray) -> int:
    points = np.stack(np.divmod(view.cells, view.shape[1]), axis=1)
    offsets = np.linalg.norm(points - points[candidates].mean(axis=0), axis=1)
    return int(np.where(candidates, offsets, np.inf).argmin())


def _packed(array: np.ndarray, dtype: str) -> str:
    return base64.b64encode(np.ascontiguousarray(array, f"<{dtype}").tobytes()).decode()
