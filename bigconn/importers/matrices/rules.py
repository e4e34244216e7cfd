"""The rules that make a problem of arrays by role, whether they come from a file or from memory."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from bigconn.errors import InputError
from bigconn.geometry.voxels import checked_coords, checked_labels
from bigconn.importers.request import LAYOUTS, Notes, Options
from bigconn.io.files.tables import as_text, as_texts
from bigconn.store.voxels import SIDES

Found = dict[str, Any]  # arrays by role

LAPLACIAN = {"source": "Lx", "target": "Ly"}


def settle(
    found: Found, keys: Mapping[str, str], options: Options, notes: Notes, square: str | None
) -> None:
    """Bring the arrays into the form that is stored. `keys` has the user's name for each role.

    `square` is the layout that goes without saying when X and Y are both square, if one does.
    """
    if options.orientation not in (None, *LAYOUTS):
        raise InputError(
            f"--orientation {options.orientation} is for volumes. Give {' or '.join(LAYOUTS)}."
        )
    _plain_arrays(found, keys, options, notes)
    _complete(found, options, notes)
    _orient(found, keys, options, notes, square)
    _settle_mask(found, options, notes)
    _drop_unusable(found, keys, options, notes)


def is_optional(role: str, options: Options) -> bool:
    """Whether the numbers of the problem are the same without this array."""
    if role.endswith("_labels"):
        return not options.stop_at_borders or options.atlas is not None
    return role == "injections" or role.endswith(("_ids", "_acro"))


@contextmanager
def doing_without(key: str, optional: bool, notes: Notes) -> Iterator[None]:
    """An error in an `optional` array ends the block with a warning only."""
    try:
        yield
    except InputError as error:
        if not optional:
            raise
        notes.warn(f"{key} is not used. {error}")


def _texts(values: Any) -> list[str]:
    if not isinstance(values, np.ndarray):
        return list(map(as_text, values))
    if values.dtype.kind == "V":
        raise InputError("It is a struct or an object. Give numbers, or cells of text.")
    return as_texts(values, "It")


def _plain_arrays(found: Found, keys: Mapping[str, str], options: Options, notes: Notes) -> None:
    for role in list(found):
        values = found.pop(role)
        with doing_without(keys[role], is_optional(role, options), notes):
            if sparse.issparse(values) and role.startswith((*SIDES, "injections")):
                values = values.toarray()
            if role == "injections" or role.endswith(("_ids", "_acro")):
                values = np.array(_texts(values), object)
            elif not sparse.issparse(values):
                values = _array(values, keys[role])
            if values.dtype.kind == "c":
                raise InputError(f"{keys[role]} is complex. Give real numbers.")
            if 0 not in values.shape or role in ("X", "Y"):  # [] is MATLAB's way to leave one out
                found[role] = values


def _array(values: Any, key: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{key} has rows of unlike lengths. Give a plain array.") from None
    if array.dtype.kind in "OV":
        raise InputError(f"{key} is a struct or holds objects. Give a plain array of numbers.")
    return array


def _complete(found: Found, options: Options, notes: Notes) -> None:
    """Make up for the arrays that older files lack, and say how."""
    alike = sorted(found["X"].shape) == sorted(found["Y"].shape) and options.side != "contra"
    if alike and not {"Ly", "target_coords"} & set(found):
        notes.assumed.append("No Ly or target_coords: the targets are the source voxels.")
        pairs = {"Ly": "Lx", "target_coords": "source_coords", "target_labels": "source_labels"}
        for role, twin in pairs.items():
            if twin in found:
                found.setdefault(role, found[twin])
    for side, laplacian in LAPLACIAN.items():
        if laplacian not in found and f"{side}_coords" not in found:
            raise InputError(
                f"Nothing says which {side} voxels touch. Add {side}_coords or {laplacian}."
            )
        if f"{side}_coords" not in found:
            notes.assumed.append(f"No {side}_coords: {laplacian} alone places the {side} voxels.")
    built = [name for name in LAPLACIAN.values() if name not in found]
    if built and not options.stop_at_borders:
        notes.assumed.append(
            f"No {' or '.join(built)}: smoothing joins face neighbours, across region borders."
        )


def _orient(
    found: Found, keys: Mapping[str, str], options: Options, notes: Notes, square: str | None
) -> None:
    """Turn every matrix so that its rows are voxels."""
    flipped: dict[str, bool | None] = {}  # None for a square matrix
    for role, side in (("X", "source"), ("Y", "target")):
        shape, name = found[role].shape, f"{side}_coords"
        if len(shape) != 2:
            raise InputError(f"{keys[role]} has shape {shape}. Give a matrix, voxels × injections.")
        coords = found.get(name)
        if coords is not None and coords.ndim == 2 and len(coords) <= 3 < coords.shape[1]:
            found[name] = coords.T
        geometry = LAPLACIAN[side] if LAPLACIAN[side] in found else name
        n = (found[geometry].shape or (0,))[0]
        if n not in shape:
            raise InputError(
                f"{keys[role]} has shape {shape}, but {keys.get(geometry, geometry)} has shape "
                f"{found[geometry].shape}. They must agree on the number of {side} voxels."
            )
        flipped[role] = None if shape[0] == shape[1] else shape[0] != n
    told = {flip for flip in flipped.values() if flip is not None}
    if options.orientation:
        default = options.orientation == "injections-by-voxels"
        if told - {default}:
            raise InputError(
                f"--orientation is {options.orientation}, but X has shape {found['X'].shape} and Y "
                f"{found['Y'].shape}, which the numbers of voxels contradict. Leave it out."
            )
    elif told or square:
        default = max(told, default=square == "injections-by-voxels")
    else:
        raise InputError(
            f"X and Y are square, {found['X'].shape}. Are their rows voxels or injections? Add "
            "--orientation, as voxels-by-injections or as injections-by-voxels."
        )
    if None in flipped.values() and not options.orientation:
        rows = "injections" if default else "voxels"
        notes.assumed.append(f"The rows of a square matrix are {rows}, as elsewhere in the file.")
    for role, flip in flipped.items():
        flipped[role] = default if flip is None else flip
        found[role] = found[role].T if flipped[role] else found[role]
    for role in {"missing", "observed"} & set(found):
        turned = found[role].shape == found["Y"].shape[::-1]
        if turned and (flipped["Y"] or found[role].shape != found["Y"].shape):
            found[role] = found[role].T


def _settle_mask(found: Found, options: Options, notes: Notes) -> None:
    observed = found.pop("observed", None)
    if observed is not None:
        observed = observed.toarray() if sparse.issparse(observed) else observed
        if "missing" in found or not np.isin(observed, (0, 1)).all():
            raise InputError(
                "observed must hold only 0 and 1, and cannot come with Omega. Mend it."
            )
        found["missing"] = observed == 0
    elif "missing" in found and found["missing"].dtype.kind in "biuf":
        if (share := (found["missing"] != 0).sum() / np.prod(found["missing"].shape)) > 0.5:
            notes.warn(
                f"Omega is 1 where data are missing, though that masks {share:.0%} of Y. If it "
                "marks the observed entries, as in the paper's text, rename it to observed."
            )
    elif "missing" not in found and options.side == "contra":
        found["missing"] = np.zeros(found["Y"].shape, bool)
        notes.assumed.append("No Omega_contra: no contralateral target is masked.")


def _drop_unusable(found: Found, keys: Mapping[str, str], options: Options, notes: Notes) -> None:
    """Go on without an array that cannot mean what its name says, if no number depends on it."""
    k = found["X"].shape[1]
    if "injections" in found and (count := len(found["injections"])) != k:
        del found["injections"]
        reason = f"It has {count} names for {k} injections. Give one each."
        notes.warn(f"{keys['injections']} is not used. {reason}")
    for side, matrix in zip(SIDES, "XY", strict=True):
        # Coordinates find the sites unless a mask does, and join voxels unless a Laplacian does.
        spare = {"missing", LAPLACIAN[side]} <= set(found)
        spare &= not (options.atlas or options.stop_at_borders)
        for role, check, optional in (
            (f"{side}_labels", checked_labels, is_optional(f"{side}_labels", options)),
            (f"{side}_coords", checked_coords, spare),
        ):
            if role in found and optional:
                with doing_without(keys.get(role, role), optional, notes):
                    check(values := found.pop(role), found[matrix].shape[0], "It")
                    found[role] = values
