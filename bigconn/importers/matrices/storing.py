"""Checking and storing matrices whose roles and layout are settled."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas, sizes_text
from bigconn.geometry.laplacian import lattice_indices
from bigconn.geometry.voxels import VoxelSet, source_twins, voxel_set
from bigconn.importers.check import SitePreview
from bigconn.importers.injections import InjectionData
from bigconn.importers.labels import given_labels, row_of
from bigconn.importers.matrices.rules import LAPLACIAN, Found
from bigconn.importers.request import Notes, Options
from bigconn.importers.screening import Screening
from bigconn.importers.stray import in_ventricles, stray_shares
from bigconn.importers.writer import write_problem
from bigconn.io.files.limits import check_array, check_voxels
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem


def store_matrices(
    path: PathLike,
    found: Found,
    options: Options,
    notes: Notes,
    atlas: Atlas | None,
    provenance: Callable[[], Mapping[str, Any]],
    injection_labels: Any = None,
) -> Problem:
    X, Y = _matrix(found["X"], "X"), _matrix(found["Y"], "Y")
    k = X.shape[1]
    if Y.shape[1] != k:
        raise InputError(
            f"X has shape {X.shape} and Y has shape {Y.shape}. Both must be voxels × injections, "
            "with the same number of injections."
        )
    check_voxels(len(X), len(Y))
    names = [str(name) for name in found.get("injections", range(k))]
    labels = {} if injection_labels is None else given_labels(injection_labels, k)

    def voxels(side: str, n: int) -> VoxelSet:
        parts = (found.get(role) for role in (f"{side}_coords", f"{side}_labels", LAPLACIAN[side]))
        return voxel_set(side, n, next(parts), next(parts), next(parts), options.stop_at_borders)

    source, target = voxels("source", len(X)), voxels("target", len(Y))
    missing = _mask(found["missing"], Y.shape) if "missing" in found else None
    twin = source_twins(source, target)
    if missing is None and twin is None:
        notes.warn(
            "Nothing says which target voxels lie in an injection site, so none is masked. If any "
            "does, add coordinates for both sides, or a mask of the missing entries."
        )
    elif missing is None:
        notes.assumed.append("No Omega: Y is masked at the injected voxels, where X > 0.")
    strays = found.get("strays") or in_ventricles(atlas or Atlas(), target.labels)
    if notes.sketch:
        _sketch(notes.sketch, source, target, X, names)

    def experiments() -> Iterator[InjectionData]:
        screening = Screening()
        for j, name in enumerate(names):
            x, y = X[:, j], Y[:, j]
            site = np.zeros(len(Y), bool) if twin is None else (twin >= 0) & (x[twin] > 0)
            hidden = site if missing is None else missing[:, j]
            site = hidden if twin is None else site & hidden
            invalid = None if missing is None else hidden & ~site
            stray = stray_shares(strays, y, ~hidden)
            yield InjectionData(name, x, y, site, invalid, row_of(labels, j), stray)
            seen = np.where(hidden, 0, y)
            # Targets far from the site, such as the other hemisphere, may well get nothing.
            screening.add(name, x, seen, bool(site.any()) and not seen.any())
        notes.warn(*screening.warnings())

    return write_problem(
        path,
        source,
        target,
        experiments(),
        dtype="float32" if _fits_float32(X) and _fits_float32(Y) else "float64",
        atlas=atlas,
        provenance=provenance,
        warn=notes.warn,
        facts=lambda: {"origin": notes.origin("matrices")},
    )


def _sketch(
    sketch: SitePreview, source: VoxelSet, target: VoxelSet, X: np.ndarray, names: list[str]
) -> None:
    """Without an atlas, the brain is drawn from the voxels themselves."""
    places = source.coords
    if sketch.labels is None:
        known = [side for side in (source, target) if side.coords is not None]
        known = known if source_twins(source, target) is not None else known[:1]
        stacked = [side.coords for side in known if side.coords is not None]
        indices = None if places is None else lattice_indices(np.concatenate(stacked))
        if indices is None:
            raise InputError("--check needs source_coords on a regular grid. Leave it out.")
        indices = np.pad(indices, ((0, 0), (0, 3 - indices.shape[1])))
        shape = (indices.max(axis=0) + 1).tolist()
        check_array(f"The picture of {sizes_text(shape)} voxels", shape, 8)
        labels = [np.ones(len(side)) if side.labels is None else side.labels for side in known]
        sketch.labels = np.zeros(shape, np.int64)
        sketch.labels[tuple(indices.T)] = np.maximum(np.concatenate(labels), 1)
        places = indices[: len(source)]
    assert places is not None
    for column, name in enumerate(names):
        sketch.add(name, places[X[:, column] > 0])


def _matrix(values: Any, name: str) -> np.ndarray:
    if sparse.issparse(values):
        check_array(name, values.shape, values.dtype.itemsize)
    matrix = values.toarray() if sparse.issparse(values) else np.asarray(values)
    if matrix.dtype.kind not in "biuf" or matrix.ndim != 2 or not matrix.size:
        raise InputError(
            f"{name} has shape {matrix.shape} and type {matrix.dtype}. "
            "Give a real matrix of voxels × injections, with at least one of each."
        )
    return matrix


def _mask(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    mask = _matrix(values, "The mask of missing entries")
    if mask.shape != shape or not ((mask == 0) | (mask == 1)).all():
        raise InputError(
            f"The mask of missing entries has shape {mask.shape} and values from {mask.min()} to "
            f"{mask.max()}. Give it Y's shape, {shape}, with 1 for missing and 0 for observed."
        )
    return mask.astype(bool)


def _fits_float32(matrix: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return np.array_equal(matrix, matrix.astype(np.float32), equal_nan=True)
