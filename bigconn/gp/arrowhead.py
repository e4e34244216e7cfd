"""S⁻¹, and products with it, with less work where most sites are linked only within their group.

Those inside one division make a group, and those that cross a border link the groups. S is then
block diagonal but for the linking sites, and only their Schur complement is dense.
"""

from collections.abc import Callable

import numpy as np

_LEAST_SITES, _LEAST_IN_A_GROUP = 1000, 16  # with fewer, one dense product is as quick
_MOST_LINKING = 0.7


def inverted(
    S: np.ndarray, dtype: str
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray] | None]:
    """S⁻¹, and a function from Z to Z S⁻¹, or None if the plain product is no slower."""
    if len(S) < _LEAST_SITES or len(groups := _groups(S != 0)) < 2:
        return np.linalg.inv(S), None
    linking = np.setdiff1d(np.arange(len(S)), np.concatenate(groups))
    if len(linking) > _MOST_LINKING * len(S):
        return np.linalg.inv(S), None
    among, parts = S[np.ix_(linking, linking)], []
    for own in groups:
        near = np.flatnonzero(S[own[0], linking])
        alone, across = np.linalg.inv(S[np.ix_(own, own)]), S[np.ix_(own, linking[near])]
        parts.append((own, near, alone, coupling := alone @ across))
        among[np.ix_(near, near)] -= across.T @ coupling

    inverse = np.empty_like(S)
    inverse[np.ix_(linking, linking)] = among = np.linalg.inv(among)
    for own, near, _, coupling in parts:
        inverse[np.ix_(linking, own)] = among[:, near] @ -coupling.T
    for own, near, alone, coupling in parts:
        inverse[own] = -coupling @ inverse[linking[near]]
        inverse[np.ix_(own, own)] += alone

    among = among.astype(dtype)
    parts = [(own, near, a.astype(dtype), c.astype(dtype)) for own, near, a, c in parts]

    def times(Z: np.ndarray) -> np.ndarray:
        found = Z.T.copy()  # a site's values are then a row, which is quick to pick
        rest = found[linking]
        for own, near, _, coupling in parts:
            rest[near] -= coupling.T @ found[own]
        found[linking] = rest = among @ rest
        for own, near, alone, coupling in parts:
            found[own] = alone @ found[own] - coupling @ rest[near]
        return found.T

    return inverse, times


def work_share(touches: np.ndarray) -> float:
    """Roughly, of S⁻¹ over a dense one. `touches` marks the sites in each division, a row each."""
    linking, largest = np.mean(touches.sum(axis=0) > 1), touches.mean(axis=1).max()
    is_dense = touches.shape[1] < _LEAST_SITES or linking > _MOST_LINKING
    return 1.0 if is_dense else float(max(linking, largest))


def _groups(linked: np.ndarray) -> list[np.ndarray]:
    """Sets of sites that have the same links, and none with another set."""
    alike: dict[bytes, list[int]] = {}
    for site, links in enumerate(linked):
        alike.setdefault(links.tobytes(), []).append(site)
    groups, is_linked = [], np.zeros(len(linked), bool)
    for own in sorted(alike.values(), key=lambda own: linked[own[0]].sum()):
        if len(own) >= _LEAST_IN_A_GROUP and not is_linked[own[0]]:
            groups.append(np.array(own))
            is_linked |= linked[own[0]]
    return groups
