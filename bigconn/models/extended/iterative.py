"""What an extended fit stores for the solver and beside its factors: borders, and the blend."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csgraph

from bigconn.models.anatomy import NO_DATA, Groups
from bigconn.models.extended.borders import edge_weights, source_laplacian
from bigconn.models.extended.extension import responses
from bigconn.models.kernel import WeightedMean
from bigconn.models.settings import Settings, extension_of
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder
from bigconn.store.problem import Problem, stored_problem


def write_borders(problem: Problem, settings: Settings, fit: Folder) -> dict[str, ChunkedArray]:
    """The source's Laplacian at each level, where the anatomy changes it, and who has data."""
    extension = extension_of(settings)
    groups = Groups.by_division(problem, extension.divisions, settings.injections)
    if extension.border_weight == 1 and not np.ptp(groups.of_source):
        return {}
    arrays = {}
    for index, level in enumerate(stored_problem(problem).levels[: settings.levels]):
        weights = edge_weights(problem, groups.of_source, extension.border_weight, index)
        name = f"levels/{index}/source/weights"
        arrays[name] = replace(level.source.weights, folder=fit / name).filled(weights)
    if not np.ptp(groups.of_source):
        return arrays
    # The cut leaves small islands. One that only a site's rim touches could take any values.
    laplacian = source_laplacian(problem, groups.of_source, 1.0)
    groups = replace(groups, of_source=csgraph.connected_components(laplacian, directed=False)[1])
    for index, level in enumerate(stored_problem(problem).levels[: settings.levels]):
        name, member = f"levels/{index}/source/informed", level.source.member
        informed = groups.marked[member.read()] != NO_DATA
        arrays[name] = replace(member, folder=fit / name, dtype="uint8").filled(informed)
    return arrays | groups.written(fit)


def write_blend(problem: Problem, settings: Settings, fit: Folder) -> dict[str, ChunkedArray]:
    """The kernel model's columns of U and of V, at the typical dose and times its share."""
    extension, level = extension_of(settings), stored_problem(problem).levels[0]
    if not extension.blend:
        return {}
    groups = Groups.by_division(problem, extension.divisions, settings.injections)
    mean, scales = (
        WeightedMean(groups, extension.blend_width),
        extension.blend / responses(extension),
    )
    return {
        name: ChunkedArray(
            fit / name, (like.shape[0], len(scales)), settings.dtype, like.chunk_rows
        ).made_of(rows)
        for name, like, rows in (
            ("target/blend", level.Y, lambda start, stop: mean.U(slice(start, stop)) * scales),
            ("source/blend", level.X, lambda start, stop: mean.V(np.arange(start, stop))),
        )
    }
