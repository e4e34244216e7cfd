"""What a fit keeps of where each class was injected, so that an answer can say what is borrowed."""

import numpy as np

from bigconn.models.anatomy import Divisions
from bigconn.models.populations import Populations
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder
from bigconn.store.problem import stored_problem

#: Each has a row for each population: its sites summed, and a 1 for each group home to one.
INJECTED, TRIED = "source/class_injected", "source/class_tried"


def write_classes(
    groups: Divisions, populations: Populations, fit: Folder
) -> dict[str, ChunkedArray]:
    if not populations:
        return {}
    members = populations.views(groups.columns).values()
    sites = stored_problem(groups.problem).sites
    tried = np.zeros((len(members), groups.of_source.max() + 1), "uint8")
    for row, own in zip(tried, members, strict=True):
        row[groups.homes[np.isin(groups.columns, own)]] = 1
    injected = np.array([sites[:, own].sum(axis=1) for own in members])
    return {
        INJECTED: ChunkedArray(fit / INJECTED, injected.shape, "float64", 1, True).filled(injected),
        TRIED: ChunkedArray(fit / TRIED, tried.shape, "uint8", len(tried), True).filled(tried),
    }
