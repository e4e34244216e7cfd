"""How work is cut: rows into tiles and blocks, and blocks into a run for each process."""

import math
from dataclasses import dataclass
from functools import cached_property

TILE_ENTRIES = 2**18
_RUN_BITS = 4


def tile_rows(rank: int) -> int:
    """Rows that a kernel takes at a time: few enough for the cache, enough for GEMM's full rate."""
    return max(TILE_ENTRIES // rank, 2 * rank)


@dataclass(frozen=True)
class Split:
    """One side's blocks, dealt out in runs. Stored order makes a run compact in space."""

    voxels: int
    rows: int  # in a block
    processes: int

    @cached_property
    def blocks(self) -> int:
        return math.ceil(self.voxels / self.rows)

    @cached_property
    def run(self) -> int:
        """Blocks a process, rounded up to a few bits, so runs end at large cells of the tree."""
        least = math.ceil(self.blocks / self.processes)
        unit = 1 << max(0, least.bit_length() - _RUN_BITS)
        return math.ceil(least / unit) * unit

    @property
    def owners(self) -> int:
        return math.ceil(self.blocks / self.run)

    def owner(self, block: int) -> int:
        return block // self.run

    def owned(self, process: int) -> range:
        return range(
            min(process * self.run, self.blocks), min((process + 1) * self.run, self.blocks)
        )


@dataclass(frozen=True)
class Partition:
    """One level's blocks. They fix the rounding of a fit; the number of processes does not."""

    source: Split
    target: Split

    @property
    def processes(self) -> int:
        return self.source.processes
