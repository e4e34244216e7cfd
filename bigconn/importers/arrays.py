"""A problem from matrices in memory."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas
from bigconn.importers.matrices.named import settled_atlas
from bigconn.importers.matrices.rules import settle
from bigconn.importers.matrices.storing import store_matrices
from bigconn.importers.request import LAYOUTS, Notes, Options
from bigconn.io.files.opening import local_path
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem


def import_arrays(
    path: PathLike,
    X: Any,
    Y: Any,
    *,
    source_coords: Any = None,
    target_coords: Any = None,
    source_labels: Any = None,
    target_labels: Any = None,
    Lx: Any = None,
    Ly: Any = None,
    missing: Any = None,
    observed: Any = None,
    orientation: str | None = None,
    stop_at_borders: bool = False,
    injections: Sequence[str] | None = None,
    injection_labels: Mapping[str, Sequence[Any]] | None = None,
    atlas: Atlas | PathLike | None = None,
    resolution: float | None = None,
    provenance: Mapping[str, Any] | None = None,
) -> Problem:
    """Store injections `X` (nx, k) and their projections `Y` (ny, k) as a problem at `path`.

    The rules are those for the same arrays in a file, which docs/how-to/data.md gives.
    The sources need
    coordinates or a Laplacian, and so do targets that differ from them.

    Parameters
    ----------
    path : path or URL
        The store to create.
    X : array_like
        (nx, k) the signal injected at each source voxel.
    Y : array_like
        (ny, k) the signal seen at each target voxel.
    source_coords, target_coords : array_like, optional
        (n, 1 to 3) each voxel's place on a regular grid.
    source_labels, target_labels : array_like, optional
        (n,) each voxel's structure id.
    Lx, Ly : sparse matrix or array_like, optional
        The Laplacians of the sources and the targets, of either sign. By default face neighbours
        are joined.
    missing : array_like, optional
        (ny, k) true where `Y` is unknown, like the `Omega` of the paper's authors. Without a mask,
        `Y` is masked at the target voxels that are injected source voxels.
    observed : array_like, optional
        The opposite of `missing`, in its place.
    orientation : {"voxels-by-injections", "injections-by-voxels"}, optional
        How square matrices lie. The default is the first.
    stop_at_borders : bool
        Do not smooth between voxels with different labels.
    injections : sequence of str, optional
        A name for each injection.
    injection_labels : mapping or DataFrame, optional
        What else is known of the injections, such as ``{"line": [...], "sex": [...]}``. Each label
        has a value for every injection, in their order, and None where it is unknown.
    atlas : Atlas or path, optional
        The grid that the coordinates index, and the ontology of the labels. The folder of an Allen
        cache or a BrainGlobe atlas also gives labels to voxels that have none.
    resolution : float, optional
        The voxel size of that folder's grid, in µm. The default is its coarsest.
    provenance : mapping, optional
        JSON values to keep with the problem.

    Returns
    -------
    Problem
        Any warning is logged, and kept in its ``provenance["warnings"]``.
    """
    given = {
        **{"source_coords": source_coords, "target_coords": target_coords},
        **{"source_labels": source_labels, "target_labels": target_labels},
        **{"Lx": Lx, "Ly": Ly, "missing": missing, "observed": observed, "injections": injections},
    }
    found = {"X": X, "Y": Y} | {role: item for role, item in given.items() if item is not None}
    if not isinstance(atlas, Atlas | str | os.PathLike | None):
        raise InputError(f"atlas is a {type(atlas).__name__}. Give an Atlas, or an atlas's folder.")
    folder = None if atlas is None or isinstance(atlas, Atlas) else local_path(atlas, "atlas")
    if resolution is not None and folder is None:
        raise InputError("resolution chooses the grid of an atlas's folder. Give one as atlas.")
    options = Options(
        orientation=orientation,
        stop_at_borders=stop_at_borders,
        atlas=folder,
        resolution=resolution,
    )
    notes = Notes("")
    settle(found, {role: role for role in found}, options, notes, square=LAYOUTS[0])
    if not isinstance(atlas, Atlas | None):
        atlas = settled_atlas(found, options, notes)

    def record() -> dict[str, Any]:
        return {**(provenance or {}), **({"warnings": notes.warnings} if notes.warnings else {})}

    return store_matrices(path, found, options, notes, atlas, record, injection_labels)
