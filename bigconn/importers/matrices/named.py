"""A problem from named matrices, whichever of the known names and orientations they have."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas, Structure
from bigconn.geometry.voxels import checked_labels
from bigconn.importers.brain import note_place
from bigconn.importers.matrices.containers import Arrays
from bigconn.importers.matrices.rules import Found, doing_without, is_optional, settle
from bigconn.importers.matrices.storing import store_matrices
from bigconn.importers.request import LAYOUTS, Notes, Options
from bigconn.importers.stray import stray_masks
from bigconn.io.atlases.folders import atlas_reference
from bigconn.io.files.opening import located
from bigconn.io.volumes.place.indices import misplacement
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem
from bigconn.store.voxels import SIDES
from bigconn.words import listed

OPTIONS = ("side", "orientation", "atlas", "resolution", "stop_at_borders")

# Role: its names, bigconn's first and then those of the paper's authors. Letter case is ignored.
_NAMES = {
    "X": ("X", "experiment_source_matrix"),
    "Y": ("Y", "experiment_target_matrix"),
    "missing": ("Omega", "missing"),
    "observed": ("observed",),
    "Lx": ("Lx",),
    "Ly": ("Ly",),
    "source_coords": ("source_coords", "voxel_coords_source"),
    "target_coords": ("target_coords", "voxel_coords_target"),
    "source_labels": ("source_labels", "col_label_list_source"),
    "target_labels": ("target_labels", "col_label_list_target"),
    "injections": ("injections", "row_label_list"),
    **{f"{side}_{part}": (f"{side}_{part}",) for side in SIDES for part in ("ids", "acro")},
}
_MASK_WORDS = "mask|omega|missing|observed|valid(?!at)"


def import_matrices(
    arrays: Arrays, source: Path, path: PathLike, options: Options, notes: Notes
) -> Problem:
    keys = _keys(arrays, source, options, notes)
    found = {}
    for role, key in keys.items():
        with doing_without(key, is_optional(role, options), notes):
            found[role] = arrays[key]()
    with located(f"Cannot import {source}:"):
        authors = "experiment_source_matrix" in keys["X"].lower()
        settle(found, keys, options, notes, square=LAYOUTS[1] if authors else None)
        atlas = settled_atlas(found, options, notes)
        return store_matrices(path, found, options, notes, atlas, notes.provenance)


def is_data(key: str) -> bool:
    """Whether this is a name of X or of Y."""
    return _is_named(key, (*_NAMES["X"], *_NAMES["Y"]), False)


def noted_atlas(options: Options, notes: Notes) -> tuple[Atlas, np.ndarray]:
    """The atlas of --atlas, and its annotation."""
    assert options.atlas is not None
    reference = atlas_reference(options.atlas, options.resolution)
    note_place(reference, notes)
    return reference.atlas(), reference.values


def annotation_labels(
    atlas: Atlas,
    annotation: np.ndarray,
    coords: Any,
    name: str,
    notes: Notes,
    own: np.ndarray | None = None,
) -> np.ndarray:
    """The atlas's label at each of `coords`, its indices, which may have their `own` labels."""
    coords = np.asarray(coords)
    usable = coords.ndim == 2 and coords.shape[1] == 3 and coords.dtype.kind in "iuf"
    usable = usable and bool(((np.abs(coords) < 2**31) & (coords == coords.round())).all())
    own = own if own is not None and usable and len(own) == len(coords) else None
    doubt = misplacement(atlas, annotation, coords, own) if usable else ""
    if not usable or not ((coords >= 0) & (coords < annotation.shape)).all():
        raise InputError(
            f"--atlas needs {name} to be voxel indices inside its grid, {annotation.shape}. "
            + (f"They {doubt}" if doubt else "Check them and --resolution, or leave --atlas out.")
        )
    notes.warn(doubt and f"{name} {doubt}")
    labels = annotation[tuple(coords.astype(int).T)]
    if outside := int((labels == 0).sum()):
        notes.assumed.append(
            f"{name} are indices into the atlas, though {outside:,} of {len(labels):,} lie outside "
            "its brain."
        )
    return labels


def _keys(arrays: Arrays, source: Path, options: Options, notes: Notes) -> dict[str, str]:
    """The array that plays each role, on the chosen side."""
    side = options.side or "ipsi"
    keys = {}
    for role, names in _NAMES.items():
        matches = [key for key in arrays if _is_named(key, names, source.is_dir())]
        sided = [key for key in matches if _side(key) == side]
        # In the authors' files, a name without a side is of the ipsilateral targets.
        of_targets = role in ("Y", "Ly", "missing", "observed", "target_coords", "target_labels")
        plain = [] if side == "contra" and of_targets else [k for k in matches if not _side(k)]
        if len(chosen := sided or plain) > 1:
            exact = [key for key in chosen if key in names]
            if len(exact) != 1:
                raise InputError(f"{source} has {listed(chosen)} for {role}. Keep only one.")
            chosen = exact
        if chosen:
            keys[role] = chosen[0]
    for role in ("X", "Y"):
        if role not in keys:
            ending = "_contra" if role == "Y" and side == "contra" else ""
            wanted = " or ".join(name + ending for name in _NAMES[role])
            held = listed(list(arrays), most=30) or "none"
            raise InputError(
                f"{source} has no array named {wanted}; it holds {held}. Add it"
                + (", or change --side." if any(map(_side, [*arrays, ending])) else ".")
            )
    if options.side is None and _side(keys["Y"]):
        notes.assumed.append(
            "The targets are the ipsilateral ones; --side contra takes the others."
        )
    if unused := [key for key in arrays if key not in keys.values() and not _side(key)]:
        notes.assumed.append(f"These arrays are not needed: {listed(unused, most=100)}.")
    others = (key for key in arrays if key not in keys.values() and _side(key) in (None, side))
    masks = [key for key in others if re.search(_MASK_WORDS, key, re.IGNORECASE)]
    if masks and side == "ipsi" and not {"missing", "observed"} & set(keys):
        notes.warn(
            f"{listed(masks)} is not used, though it looks like a mask. Name it missing if it is "
            "1 where Y is unknown, or observed if it is 1 where Y is known."
        )
    return keys


def _is_named(key: str, names: tuple[str, ...], is_file: bool) -> bool:
    # The C++ solver's files have more words around the name: visual_Lx.mtx, Y_train_ipsi.h5.
    form = r"(.*_)?({})(_.*)?\.\w+" if is_file else r"(.*[./])?({})(_ipsi|_contra)?"
    return bool(re.fullmatch(form.format("|".join(names)), key, re.IGNORECASE))


def _side(key: str) -> str | None:
    match = re.search(r"_(ipsi|contra)(\b|_)", key.lower())
    return match[1] if match else None


def settled_atlas(found: Found, options: Options, notes: Notes) -> Atlas:
    """The atlas that --atlas gives, if any, under the file's own acronyms."""
    acronyms: dict[int, str] = {}
    for side in SIDES:
        ids, names = (list(found.pop(f"{side}_{part}", [])) for part in ("ids", "acro"))
        if len(ids) == len(names) and all(re.fullmatch(r"\d{1,18}", key) for key in ids):
            acronyms.update(zip(map(int, ids), names, strict=True))
        else:
            notes.assumed.append(f"{side}_ids and {side}_acro do not pair up, so are not used.")
    atlas = Atlas()
    if options.atlas:
        atlas, annotation = noted_atlas(options, notes)
        for side in SIDES:
            name = f"{side}_coords"
            own = _unsigned(found, f"{side}_labels", atlas, notes)
            labels = annotation_labels(atlas, annotation, found.get(name), name, notes, own)
            found.setdefault(f"{side}_labels", labels)
        found["strays"] = stray_masks(atlas, annotation, annotation != 0, found["target_coords"])
    known = [
        replace(item, acronym=acronyms.pop(item.id, item.acronym)) for item in atlas.structures
    ]
    others = [Structure(key, acronym, acronym, (key,)) for key, acronym in acronyms.items()]
    return replace(atlas, structures=(*known, *others))


def _unsigned(found: Found, role: str, atlas: Atlas, notes: Notes) -> np.ndarray | None:
    """A side's own labels, if it has any, without the sign by which iblatlas marks the left."""
    if role not in found:
        return None
    labels = checked_labels(found[role], found["X" if "source" in role else "Y"].shape[0], role)
    ids, negative = [item.id for item in atlas.structures], labels[labels < 0]
    if len(negative) and np.isin(-negative, ids).all() and not np.isin(negative, ids).any():
        notes.assumed.append(f"{role} negates some ids, as iblatlas does. The sign is dropped.")
        found[role] = labels = np.abs(labels)
    if np.isin(labels, [0, *ids]).mean() < 0.5:
        notes.warn(
            f"The atlas lacks most of the ids in {role}. If they are row numbers or of another "
            "atlas, leave them out, and the atlas's own labels are taken."
        )
    return labels
