"""The targets that no experiment of a division has measured, in each class and in all together."""

from collections.abc import Iterable, Sequence

import numpy as np

UNMEASURED = "target/unmeasured"


def unmeasured_targets(
    imaged: Iterable[tuple[np.ndarray, np.ndarray]],
    homes: np.ndarray,
    classes: Sequence[np.ndarray],
) -> np.ndarray:
    """A row for each: its class from 1, or 0 for all; its group of sources; and its target.

    `imaged` has some targets at a time, and whether each fitted experiment imaged them. `homes` has
    each experiment's group, and `classes` marks each class's experiments. A group in which a class
    has no experiment at all gets no rows.
    """
    members = [np.ones(len(homes), bool), *classes]
    kinds = np.array(
        [(n, group) for n, own in enumerate(members) for group in np.unique(homes[own])]
    )
    member = np.array([members[n] & (homes == group) for n, group in kinds], "float32").T
    found = []
    for targets, valid in imaged:
        some = np.flatnonzero(~valid.all(axis=1))
        row, kind = np.nonzero(valid[some] @ member == 0)
        found.append(np.c_[kinds[kind], targets[some[row]]].astype("int32"))
    return np.concatenate(found)
