"""A problem with only some of its targets, held in memory.

A few settings need no more than some thousands of targets to be judged by. Models and measures
take such a problem as they take any other. The solver does not, as it has no Laplacian of targets.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from bigconn.store.chunks import ChunkedArray, HeldArray, runs
from bigconn.store.derived import derived
from bigconn.store.joined import picked
from bigconn.store.problem import Problem, stored_problem
from bigconn.store.sparse import Ones, SparseRows
from bigconn.store.voxels import HasVoxels, shared_rows

_LARGE_ENTRIES = 10**7
_SAMPLE_ENTRIES, _LEAST_TARGETS = 2**22, 4096
_SPARSE_TARGETS = 2**15  # an axon reaches some dozens of these
_SPAN_ENTRIES = 2**22


def is_large(problem: Problem) -> bool:
    return problem.ny * problem.k > _LARGE_ENTRIES and not problem.target.are_regions


def sample_size(problem: Problem) -> int:
    """The number of targets in `thinned`."""
    wanted = max(_LEAST_TARGETS, _SAMPLE_ENTRIES // problem.k)
    if stored_problem(problem).is_sparse:
        wanted = _SPARSE_TARGETS
    return min(wanted, problem.ny) if is_large(problem) else problem.ny


def is_sample(problem: Problem) -> bool:
    """Whether it is what `thinned` gives."""
    return thinned(whole(problem)) is problem


def thinned(problem: Problem) -> Problem:
    """A large problem on targets that are spread evenly, and any other as it is."""
    if (count := sample_size(problem)) == problem.ny:
        return problem
    # One from each run of the stored order, at random so as not to fall in step with the grid.
    edges = np.linspace(0, problem.ny, count + 1).astype(int)
    rows = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    return derived(problem, "thinned", lambda: on_targets(problem, rows))


def on_targets(problem: Problem, rows: np.ndarray) -> Problem:
    """With these stored rows of the target, which rise."""
    if len(rows) == problem.ny:
        return problem
    stored, part = stored_problem(problem), copy.copy(problem)
    level = stored.levels[0]

    def held(values: np.ndarray) -> ChunkedArray:
        return HeldArray.of(values, level.Y.chunk_rows)

    part.target = problem.target.on_rows(rows)
    part.atlas = problem.atlas
    kept = vars(part)["_stored"] = copy.copy(stored)
    kept.sites, kept.doses, kept.positions = stored.sites, stored.doses, stored.positions
    if isinstance(level.Y, SparseRows):
        Y = level.Y.on_rows(rows)
        kept.levels, kept.valid = [replace(level, Y=Y, M=Ones.like(Y))], Ones.like(Y)
    else:
        kept.levels = [replace(level, Y=held(level.Y.take(rows)), M=held(level.M.take(rows)))]
        kept.valid = held(stored.valid.take(rows))
    kept.derived = {"whole": whole(problem)}
    return part


def on_voxels_of(problem: Problem, fit: HasVoxels) -> Problem:
    """On another's voxels. The targets that it lacks are unobserved, and the rest are dropped."""
    stored, part = stored_problem(problem), copy.copy(problem)
    level, (targets, own) = stored.levels[0], shared_rows(fit, problem, "target")
    sources, theirs = shared_rows(fit, problem, "source")

    def moved(array: ChunkedArray) -> ChunkedArray:
        return picked(array, np.bincount(targets, own + 1, len(fit.target)).astype(int) - 1)

    part.source, part.target, part.atlas = fit.source, fit.target, fit.atlas
    kept = vars(part)["_stored"] = copy.copy(stored)
    entries = np.ones(len(sources)), (sources, theirs)
    kept.sites = sparse.csr_array(entries, (len(fit.source), problem.nx)) @ stored.sites
    kept.doses, kept.derived = stored.doses, {}
    kept.levels = [replace(level, Y=moved(level.Y), M=moved(level.M))]
    return part


def whole(problem: Problem) -> Problem:
    """With all of its targets. What depends on the sources alone is derived from that."""
    return stored_problem(problem).derived.get("whole", problem)


def span_rows(problem: Problem) -> int:
    """How many targets to work on at a time."""
    rows = stored_problem(problem).levels[0].Y.chunk_rows
    return rows * max(1, min(_SPAN_ENTRIES // problem.k, 2**14) // rows)


def spans(problem: Problem) -> Iterator[slice]:
    return runs(problem.ny, span_rows(problem))
