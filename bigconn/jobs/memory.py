"""The memory of whatever is not the solver's blocks: a process, tasks, preparation, the digest.

The sizes are peaks that were measured on the benchmark machine, with a margin of about a tenth.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigconn.errors import InputError
from bigconn.executors.base import Host
from bigconn.gp.kriging import MOST_KRIGED
from bigconn.models.anatomy import Divisions, divisions_in
from bigconn.models.base import Cost, Estimator
from bigconn.models.extended import Extended
from bigconn.resources import format_size
from bigconn.store.problem import Problem, stored_problem

#: A process before it touches a block: Python, libraries, BLAS buffers, the allocator's slack.
RESERVED = 180_000_000
#: The same in the user's own process, without Dask and without the slack.
BARE_PROCESS = 90_000_000
#: The share of a limit that the solver plans with, in a worker and in the user's own process.
#: Dask pauses a worker at 80% of its limit, and blocks cannot spill.
USABLE = {True: 0.6, False: 0.8}

_DRIVER = 120_000_000  # with the libraries that it imports for its own steps
_PREPARING_A_VOXEL = 400  # it works out the borders and the local term whole
_DIGEST_A_VOXEL, _DIGEST_A_SOURCE = 130, 250  # the second is for the Laplacian and its cells
_DIGEST_AN_ENTRY, _DIGEST_A_SUM = 20, 40  # of a chunk of Y; and by region and injection
_DIGEST_A_PAIR = 48  # of the injections in one division
_LEAST_SUMS = 128


def with_process(data: int, remote: bool) -> int:
    """The peak of a process with so many bytes of data. The slack grows with what is freed."""
    return data + (RESERVED if remote else min(RESERVED, BARE_PROCESS + data // 2))


def preparing_memory(problem: Problem, estimator: Estimator) -> int:
    """Of the driver, while it writes the tables of a fit for the solver."""
    has_terms = isinstance(estimator, Extended)
    return _DRIVER + ((problem.nx + problem.ny) * _PREPARING_A_VOXEL if has_terms else 0)


def digest_memory(problem: Problem, estimator: Estimator) -> int:
    """Of the driver while it makes the digest, which is the last step of any fit."""
    groups = Divisions.of(problem, divisions_in(problem, vars(estimator)), estimator.injections)
    pairs = min(int(np.bincount(groups.homes).max()), MOST_KRIGED) ** 2
    labels, rows = problem.target.labels, stored_problem(problem).levels[0].Y.chunk_rows
    sums = max(_LEAST_SUMS, 0 if labels is None else 2 * len(np.unique(labels)))
    each = (not stored_problem(problem).is_sparse) * rows * _DIGEST_AN_ENTRY + sums * _DIGEST_A_SUM
    voxels = (problem.nx + problem.ny) * _DIGEST_A_VOXEL + problem.nx * _DIGEST_A_SOURCE
    return _DRIVER + voxels + problem.k * each + pairs * _DIGEST_A_PAIR


def require_memory(needed: int, host: Host) -> None:
    """Refuse a fit whose smallest step is too large for a process."""
    if (least := needed / _usable_share(host)) > host.memory_limit:
        raise InputError(f"This fit {does_not_fit(host.memory_limit, host.remote, least)}.")


def does_not_fit(limit: int, remote: bool, least: float) -> str:
    """The words of a refusal. They name the `least` limit that would do."""
    return (
        f"does not fit in {format_size(limit)} of memory{' a worker' if remote else ''}. It would "
        f"with --memory-limit {math.ceil(least / 1e7) * 10}MB"
    )


@dataclass(frozen=True)
class TaskMemory:
    """Of each process, while it runs a closed form's tasks or a search's drafts."""

    held: int  # bytes that they share
    at_once: int
    peak: int


def task_memory(hosts: Sequence[Host], cost: Cost, left: int = 0) -> TaskMemory:
    """Or a refusal. Earlier drafts may have `left` so many bytes, which later ones share."""
    host, held = min(hosts, key=lambda each: each.memory_limit), max(cost.held, left)
    idle = with_process(0, host.remote) + held
    require_memory(idle + cost.working, host)
    room = host.memory_limit * _usable_share(host) - idle
    at_once = max(1, min(max(each.threads for each in hosts), int(room / max(cost.working, 1))))
    return TaskMemory(held, at_once, idle + at_once * cost.working)


def _usable_share(host: Host) -> float:
    """Tasks can wait their turn, so they need no more headroom than Dask does before it pauses."""
    return 0.8 if host.remote else 1.0
