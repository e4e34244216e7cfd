"""Norms, distances and singular values of fits, from r × r products: W is never formed."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from bigconn.analysis.connectome import Connectome, blanks_of, open_connectome, weights_of
from bigconn.analysis.weights import StoredFactor, Weights
from bigconn.errors import InputError
from bigconn.flags import get_logger
from bigconn.geometry.local import LocalTerm
from bigconn.results.fit import Fit, FitLike, stored_fit
from bigconn.store.chunks import ChunkedArray
from bigconn.store.joined import picked
from bigconn.store.voxels import SIDES, shared_rows

log = get_logger(__name__)

_BATCH_ENTRIES = 2**23


def distance(fit: FitLike, reference: FitLike) -> float:
    """‖W − W_ref‖ / ‖W_ref‖ in the Frobenius norm, over the voxels for which both have data.

    Parameters
    ----------
    fit, reference : path, Fit or Connectome
        The fits of W and W_ref. A Connectome with `local=False` counts without its local term.
    """
    sides = open_connectome(fit), open_connectome(reference)
    fits = sides[0].fit, sides[1].fit
    if fits[0].kind != fits[1].kind:
        raise InputError(
            f"{fits[0].path} is of {fits[0].kind} and {fits[1].path} of {fits[1].kind}, whose "
            "units differ. Compare answers of one kind."
        )
    shared = [_shared(sides, side) for side in SIDES]
    if not all(len(rows[0]) for rows in shared):
        raise InputError(
            f"{fits[0].path} and {fits[1].path} are on different voxels, and share none. Compare "
            "fits on one atlas, whose targets are both voxels or both regions."
        )
    W, W_ref = (_within(each, *rows) for each, *rows in zip(sides, *shared, strict=True))
    if not (norm := _inner(W_ref, W_ref)):
        raise InputError(f"{fits[1].path} is zero, so nothing is relative to it. Swap the fits.")
    return float(np.sqrt(max(_inner(W, W) - 2 * _inner(W, W_ref) + norm, 0) / norm))


def singular_values(fit: FitLike) -> np.ndarray:
    """The singular values of U Vᵀ, largest first. Those below 1e-7 of the largest are rounding.

    Parameters
    ----------
    fit : path, Fit or Connectome
        The fit. Its local term, if it has one, is left out with a warning.
    """
    if weights_of(opened := open_connectome(fit)).K:
        log.warning("The singular values are those of U Vᵀ. They leave out the local term.")
    inner = _reduced(opened.fit)[2]
    return np.sqrt(np.maximum(np.linalg.eigvalsh(inner)[::-1], 0))


def truncation(fit: Fit, rank: int) -> tuple[np.ndarray, np.ndarray, float]:
    """A and B for which (U A)(V B)ᵀ is nearest to U Vᵀ at this rank, and its relative error."""
    gram, root, inner = _reduced(fit)
    energy, directions = np.linalg.eigh(inner)
    if energy[-1] <= 0:
        return np.zeros((len(gram), 1)), np.zeros((len(gram), 1)), 0.0
    kept = np.flatnonzero(energy > 1e-14 * energy[-1])[-rank:]
    left = directions[:, kept] if root is None else root @ directions[:, kept]
    lost = max(1 - energy[kept].sum() / energy.sum(), 0)
    return left, gram @ left / energy[kept], float(np.sqrt(lost))


def _shared(sides: Sequence[Connectome], side: str) -> list[np.ndarray]:
    """For each of two, its stored rows of the voxels for which both have data."""
    rows = shared_rows(sides[0].fit, sides[1].fit, side)
    blanks = (
        blanks_of(each)[SIDES.index(side)][getattr(each.fit, side).order[own]]
        for each, own in zip(sides, rows, strict=True)
    )
    kept = ~np.logical_or(*blanks)
    if not kept.all() or any(len(kept) < len(getattr(each.fit, side)) for each in sides):
        log.info("Comparing the %s %ss that both fits have data for.", f"{kept.sum():,}", side)
    return [own[kept] for own in rows]


def _within(connectome: Connectome, sources: np.ndarray, targets: np.ndarray) -> Weights:
    """Its W on some stored rows."""
    W, part = weights_of(connectome), copy(connectome.fit)
    part.source, part.target = part.source.on_rows(sources), part.target.on_rows(targets)
    term = stored_fit(part).terms.local
    return Weights(
        StoredFactor(picked(W.U.array, targets), part.target),
        StoredFactor(picked(W.V.array, sources), part.source),
        term(part, False) if W.K and term else None,
    )


def _inner(first: Weights, second: Weights) -> float:
    U, V = _product(first.U.array, second.U.array), _product(first.V.array, second.V.array)
    total = float(np.vdot(U, V))
    if first is second and first.K:
        total += 2 * _mixed(first.K, first)
    else:
        total += sum(_mixed(a.K, b) for a, b in ((first, second), (second, first)) if a.K)
    return total + (first.K.inner(second.K) if first.K and second.K else 0)


def _mixed(K: LocalTerm, weights: Weights) -> float:
    """⟨K, U Vᵀ⟩, from a few columns of the factors at a time."""
    (ny, rank), total = weights.U.array.shape, 0.0
    width = max(1, _BATCH_ENTRIES // max(ny, len(weights.V.voxels)))
    for start in range(0, rank, width):
        picker = np.eye(rank, min(width, rank - start), -start, weights.U.dtype)
        pairs = zip(weights.U.times(picker).T, weights.V.times(picker).T, strict=True)
        total += sum(float(u @ K.times(v)) for u, v in pairs)
    return total


def _reduced(fit: Fit) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """UᵀU, an R with R Rᵀ = VᵀV, and Rᵀ UᵀU R, whose eigenvalues are those of WᵀW."""
    U, V = stored_fit(fit).factors()
    gram = _product(U, U)
    if fit.settings.rank == "full":  # V is a permutation
        return gram, None, gram
    values, vectors = np.linalg.eigh(_product(V, V))
    root = vectors * np.sqrt(np.maximum(values, 0))
    return gram, root, root.T @ gram @ root


def _product(first: ChunkedArray, second: ChunkedArray) -> np.ndarray:
    """firstᵀ second, in float64 because a distance is a small difference of these."""
    total = np.zeros((first.shape[1], second.shape[1]))
    height = max(first.chunk_rows, second.chunk_rows, 2048)
    for start in range(0, first.shape[0], height):
        down, left = _used_columns(first.read(start, start + height))
        across, right = (
            (down, left) if second is first else _used_columns(second.read(start, start + height))
        )
        total[np.ix_(down, across)] += left.T @ right
    return total


def _used_columns(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that are not zero, and their values. Each division has only some columns of V."""
    used = np.flatnonzero(rows.any(axis=0))
    return used, rows.take(used, axis=1).astype(np.float64)
