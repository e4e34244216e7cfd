"""One side of the problem at one level, as one process holds it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from bigconn.errors import StorageError
from bigconn.geometry.blocks import Stencil, stencil_arrays
from bigconn.solver.blocks.communicator import Communicator
from bigconn.solver.blocks.halos import Halos
from bigconn.solver.blocks.partition import Split
from bigconn.solver.blocks.threads import Threads
from bigconn.solver.blocks.tree import Terms, allreduce
from bigconn.solver.blocks.workspace import Arrays, Generation, Workspace
from bigconn.store.chunks import ChunkedArray
from bigconn.store.folder import Folder
from bigconn.store.problem import StoredGrid

T = TypeVar("T")

#: A smaller block is read too quickly to be worth fetching ahead.
AHEAD_BYTES = 2**20


@dataclass(frozen=True)
class LevelContext:
    """What one process has to work with at one level."""

    comm: Communicator
    threads: Threads  # over blocks
    lanes: Threads  # for work between passes over the blocks: one for every core that it has
    workspace: Workspace


class Side:
    """Its constructor reads the problem's store; no later pass needs to."""

    def __init__(
        self,
        context: LevelContext,
        split: Split,
        grid: StoredGrid,
        rank: int,
        dtype: str,
        data: Callable[[int, int], Arrays],
    ) -> None:
        """`data` gives the arrays to keep beside a block, from its first row and its end."""
        self.split, self.grid, self.rank, self.dtype = split, grid, rank, dtype
        self._context, self._workspace = context, context.workspace
        self._owned = split.owned(context.comm.me)
        self.name = self._workspace.new("blocks")

        def prepare(block: int) -> np.ndarray:
            stencil = stencil_arrays(grid.padded_rows, len(grid), split.rows, block, dtype)
            self._workspace.put(self.name, f"stencil.{block}", stencil)
            self._workspace.put(self.name, f"data.{block}", data(*self._bounds(block)))
            return stencil["strips"]

        tables = dict(zip(self._owned, context.threads.map(prepare, self._owned), strict=True))
        row_bytes = rank * np.dtype(dtype).itemsize
        self._halos = Halos(context.comm, split, self._workspace, row_bytes, tables)
        self._looks_ahead = split.rows * row_bytes >= AHEAD_BYTES

    def read(self, array: ChunkedArray, block: int) -> np.ndarray:
        """A block's rows of a stored array that is in this side's order."""
        return array.read(*self._bounds(block))

    def span(self, block: int) -> range:
        """A block's rows."""
        start, stop = self._bounds(block)
        return range(start, min(stop, len(self.grid)))

    def stencil(self, block: int) -> Stencil:
        return self._built(f"stencil.{block}", Stencil.from_arrays)

    def data(self, block: int, build: Callable[[Arrays], T]) -> T:
        """What `build` makes of a block's data. In memory it is made once."""
        data = self._built(f"data.{block}", build)
        if (later := self._after(block)) is not None:
            self._workspace.expect(self.name, f"data.{later}")
        return data

    def rows(self, factor: Generation, block: int) -> np.ndarray:
        return self._workspace.get_block(factor, block)

    def pieces(self, factor: Generation, block: int, far: bool) -> list[np.ndarray]:
        """A block's rows of a factor, then its halo if it has one."""
        pieces = [self.rows(factor, block), *self._halos.halo(factor, block, far)]
        if (later := self._after(block)) is not None:
            self._workspace.expect_block(factor, later, self._halos.strips(later))
        return pieces

    def produce(self, make: Callable[[int], np.ndarray]) -> Generation:
        """A new generation from each block's rows, with its halos in place."""
        return self._produced(self._generation(self.split), make)

    def filled(self, fill: Callable[[int, np.ndarray], None]) -> Generation:
        """The same, but `fill` writes a block's rows into memory that may have been used before."""
        factor = self._generation(self.split)

        def make(block: int) -> np.ndarray:
            fill(block, rows := self._workspace.blank(factor, block))
            return rows

        return self._produced(factor, make)

    def total(self, leaf: Callable[[int], Terms], nbytes: int = 0) -> Terms:
        """The sum of `leaf` over all blocks; see `allreduce`."""
        context = self._context
        return allreduce(context.comm, self.split, context.threads, context.workspace, leaf, nbytes)

    def copied_up(
        self,
        below: Split,
        give: Callable[[int], np.ndarray] | None,
        finish: Callable[[int, np.ndarray, np.ndarray], np.ndarray],
    ) -> Generation:
        """A generation from a coarser level's, whose blocks may lie on other processes.

        `give` reads one of those, on a process that has some. `finish` makes a block's rows from
        its number, the coarse row of each of its voxels, and those rows' values.
        """
        comm, fetched = self._context.comm, self._generation(below)
        parents = partial(self.read, self.grid.parent)
        needed = {i for block in self._owned for i in np.unique(parents(block) // below.rows)}
        wants = comm.allgather(sorted(map(int, needed)))
        incoming: dict[int, list[Callable[[np.ndarray], None]]] = {}
        outgoing: dict[int, list[Callable[[], np.ndarray]]] = {}
        for process, blocks in enumerate(wants):
            for block in blocks:
                if process == comm.me != below.owner(block):
                    keep = partial(self._workspace.put_block, fetched, block)
                    incoming.setdefault(below.owner(block), []).append(keep)
                elif give and below.owner(block) == comm.me != process:
                    outgoing.setdefault(process, []).append(partial(give, block))
        comm.alltoall(outgoing, incoming)

        def make(block: int) -> np.ndarray:
            parent = parents(block)
            owner, offset = np.divmod(parent, below.rows)
            rows = np.empty((len(parent), self.rank), self.dtype)
            for index in np.unique(owner).tolist():
                own = below.owner(index) == comm.me
                coarse = give(index) if give and own else self.rows(fetched, index)
                rows[owner == index] = coarse[offset[owner == index]]
            return finish(block, parent, rows)

        factor = self.produce(make)
        self.drop(fetched)
        return factor

    def save(self, factor: Generation, folder: Folder) -> ChunkedArray:
        """Copy a generation to a durable array. If one process cannot, all raise its error."""
        context = self._context
        array = ChunkedArray(folder, factor.shape, self.dtype, self.split.rows)

        def write(block: int) -> int:
            if (later := self._after(block)) is not None:
                self._workspace.expect_block(factor, later)
            return array.write_chunk(block, self.rows(factor, block))

        self._together(lambda: context.comm.me == 0 and bool(array.create()))
        runs = self._together(lambda: context.threads.map(write, self._owned))
        return replace(array, checksums=tuple(checksum for run in runs for checksum in run))

    def drop(self, factor: Generation) -> None:
        self._workspace.drop(factor.name)

    def _after(self, block: int) -> int | None:
        """The block that a pass takes next, if that is worth fetching."""
        later = block + self._context.threads.count
        return later if self._looks_ahead and later in self._owned else None

    def _produced(self, factor: Generation, make: Callable[[int], np.ndarray]) -> Generation:
        def write(block: int) -> None:
            rows = np.ascontiguousarray(make(block), self.dtype)
            self._workspace.put_block(factor, block, rows)
            self._halos.keep(factor, block, rows.take(self.stencil(block).sent, axis=0))

        self._context.threads.map(write, self._owned)
        self._halos.exchange(factor)
        return factor

    def _together(self, work: Callable[[], T]) -> list[T]:
        outcome: T | StorageError
        try:
            outcome = work()
        except StorageError as error:
            outcome = error
        results = []
        for each in self._context.comm.allgather(outcome):
            if isinstance(each, StorageError):
                raise each
            results.append(each)
        return results

    def _generation(self, split: Split) -> Generation:
        name = self._workspace.new("factor", self.name if split is self.split else None)
        return Generation(name, (split.voxels, self.rank), self.dtype, split.rows)

    def _built(self, key: str, build: Callable[[Arrays], T]) -> T:
        workspace = self._workspace
        return workspace.cached(self.name, key, lambda: build(workspace.get(self.name, key)))

    def _bounds(self, block: int) -> tuple[int, int]:
        return block * self.split.rows, (block + 1) * self.split.rows
