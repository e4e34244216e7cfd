"""Choosing a fit's blocks, how many processes share each level, and where they keep them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from bigconn.errors import InputError
from bigconn.geometry.order import cell_rows
from bigconn.jobs.iterative.costs import Allocation, Blocking, Costs, SideCosts, Sizes
from bigconn.jobs.iterative.sampler import HaloSampler
from bigconn.jobs.memory import does_not_fit, with_process
from bigconn.resources import cores_allowed
from bigconn.store.problem import StoredProblem

BlockRows = list[list[int]]  # source and target, for each level

#: A worker is not left idle to gain on an iteration that is quicker than this, in seconds.
QUICK = 0.05
_LEAST_BLOCK_ENTRIES = 2**15
_LEAST_ROWS = 256
_WORTHWHILE = 1.1


@dataclass(frozen=True)
class Arrangement:
    alloc: Allocation
    levels: list[Costs]

    @property
    def processes(self) -> int:
        return self.levels[0].alloc.processes

    @property
    def in_memory_from(self) -> int:
        """The finest level that is held in memory; the number of levels if none is."""
        count = len(self.levels)
        levels = range(self.alloc.out_of_core, count)
        return next((i for i in levels if self._peak(i) <= self.alloc.budget), count)

    @property
    def holdings(self) -> str:
        on_disk = "scratch" if self.alloc.scratch else "fit's folder"
        return on_disk if self.in_memory_from else "memory"

    @property
    def peak_memory(self) -> int:
        return self._peak(self.in_memory_from)

    @property
    def disk_bytes(self) -> int:
        """Of each process. While a level is refined, the one below is still there."""
        return _most_of_two([each.held_bytes for each in self.levels[: self.in_memory_from]])

    @property
    def seconds(self) -> float:
        """An iteration at the finest level, on the reference core."""
        return max(self.levels[0].seconds(self.holdings), QUICK * self.alloc.remote)

    def _peak(self, in_memory_from: int) -> int:
        held = _most_of_two([each.held_bytes for each in self.levels[in_memory_from:]])
        working = max(each.working_bytes for each in self.levels)
        return with_process(held + working, self.alloc.remote)


class Arranger:
    """Its choices follow from its arguments and the cores allowed, never from a timing."""

    def __init__(self, problem: StoredProblem, sizes: Sizes) -> None:
        self._problem, self._sizes = problem, sizes
        self._voxels = [(len(level.source), len(level.target)) for level in problem.levels]
        self._samplers = (
            HaloSampler(problem.levels[0].source),
            HaloSampler(problem.levels[0].target),
        )
        self._cores = cores_allowed()

    def uniform(self, rows: int) -> BlockRows:
        return [[min(n, rows) for n in pair] for pair in self._voxels]

    def best(self, alloc: Allocation, blocks: BlockRows | None = None) -> Arrangement | None:
        """The quickest that fits, with the given blocks or else any. It may leave workers idle."""
        options = list(self._options(alloc, blocks))
        least = min((each.seconds for each in options), default=0)
        return next((each for each in reversed(options) if each.seconds <= least), None)

    def by_speed(self, alloc: Allocation, blocks: BlockRows) -> Arrangement | None:
        """On all the processes of an allocation that has speeds, if that fits."""
        found = self._arranged(alloc, blocks)
        return found if found.peak_memory <= alloc.budget else None

    def worth_having(self, alloc: Allocation, blocks: BlockRows | None = None) -> int | None:
        """The fewest such workers that come within 10% of the time that any number would take."""
        most = math.ceil(max(self._voxels[0]) / (min(blocks[0]) if blocks else _LEAST_ROWS / 2))
        options = list(self._options(replace(alloc, processes=2 * most), blocks))
        least = min((each.seconds for each in options), default=0)
        return next(
            (each.processes for each in options if each.seconds <= _WORTHWHILE * least), None
        )

    def refusal(self, alloc: Allocation, blocks: BlockRows | None = None) -> InputError:
        """Names a memory limit that would do, and a rank that would."""
        one = replace(alloc, processes=1)
        least = alloc.limit_for(min(each.peak_memory for each in self._tries(one, blocks)))

        def fits(rank: int) -> bool:
            lower = Arranger(self._problem, self._sizes.at_rank(rank))
            lower._samplers = self._samplers
            return lower.best(one, blocks) is not None

        ranks = (int(self._sizes.rank * 0.8**step) for step in range(1, 60))
        has_room = alloc.budget > with_process(0, alloc.remote)
        rank = next((r for r in ranks if r >= 1 and has_room and fits(r)), None)
        fault = f"Rank {self._sizes.rank} {does_not_fit(alloc.memory_limit, alloc.remote, least)}"
        return InputError(f"{fault}, or at rank {rank}." if rank else f"{fault}.")

    def _options(self, alloc: Allocation, blocks: BlockRows | None) -> Iterator[Arrangement]:
        """By rising count. The counts tried do not depend on the most, so more is never slower."""
        for processes in _counts(alloc.processes):
            tries = self._tries(replace(alloc, processes=processes), blocks)
            if fitting := next((each for each in tries if each.peak_memory <= alloc.budget), None):
                yield fitting

    def _tries(self, alloc: Allocation, blocks: BlockRows | None) -> Iterator[Arrangement]:
        """With the best blocks, and then ever smaller ones."""
        if blocks:
            yield self._arranged(alloc, blocks)
            return
        # Blocks larger than this fall out of the cache; the first is for summing r × r matrices.
        limit, last = max(2 * self._sizes.widest, 8192), None
        parts = max(alloc.processes * alloc.threads, self._cores)
        while limit >= _LEAST_ROWS:
            rows = [
                [_cheapest_rows(n, limit, self._sizes, parts, bool(i)) for i, n in enumerate(pair)]
                for pair in self._voxels
            ]
            if rows != last:
                yield self._arranged(alloc, last := rows)
            limit //= 2

    def _arranged(self, alloc: Allocation, blocks: BlockRows) -> Arrangement:
        sides = [each.blocking(rows) for each, rows in zip(self._samplers, blocks[0], strict=True)]
        levels = [Costs.of(sides[0], sides[1], self._sizes, alloc)]
        for voxels, rows in zip(self._voxels[1:], blocks[1:], strict=True):
            source, target = map(_estimated_like(sides[1]), voxels, rows)
            most = levels[-1].alloc.processes
            counts = {most, *(1 << bit for bit in range(most.bit_length()))}
            fewer = (replace(alloc, processes=count, speeds=()) for count in sorted(counts))
            options = (Costs.of(source, target, self._sizes, each) for each in fewer)
            quickest = min(options, key=lambda costs: costs.seconds("memory"))
            if alloc.speeds:
                uneven = replace(quickest.alloc, speeds=alloc.speeds)
                quickest = Costs.of(source, target, self._sizes, uneven)
            levels.append(quickest)
        return Arrangement(alloc, levels)


def _most_of_two(sizes: Sequence[int]) -> int:
    return max((sum(sizes[i : i + 2]) for i in range(len(sizes))), default=0)


def _counts(most: int) -> Iterator[int]:
    """Every count up to 32, and then steps of at most 6%."""
    count = 1
    while count <= most:
        yield count
        count += 1 << max(0, count.bit_length() - 5)


@lru_cache(maxsize=4096)
def _cheapest_rows(voxels: int, limit: int, sizes: Sizes, parts: int, is_target: bool) -> int:
    """Cells of the k-d tree have the least halo; at high rank an even share can matter more.

    The choice is the same for threads and for workers, and so are the factors.
    """
    options = [cell_rows(voxels, limit)]
    while (rows := options[-1]) > _LEAST_ROWS and rows * sizes.rank >= 2 * _LEAST_BLOCK_ENTRIES:
        options.append(cell_rows(voxels, rows - 1))
    even = math.ceil(voxels / parts / math.ceil(voxels / parts / limit))
    if even > options[-1]:
        options.append(even)

    def seconds(rows: int) -> float:
        blocking = Blocking.estimated(voxels, rows)
        return SideCosts(blocking, sizes, Allocation(parts, 1, 1, False), is_target).compute_seconds

    return min(options, key=seconds)


def _estimated_like(measured: Blocking) -> Callable[[int, int], Blocking]:
    """Estimates, scaled up if a Laplacian is denser than a lattice's."""
    expected = Blocking.estimated(measured.voxels, measured.rows).mean_halo - 1
    scale = max(1, (measured.mean_halo - 1) / expected) if expected else 1

    def estimated(voxels: int, rows: int) -> Blocking:
        plain = Blocking.estimated(voxels, rows)
        return Blocking(voxels, rows, *(1 + scale * (h - 1) for h in (plain.halo, plain.mean_halo)))

    return estimated
