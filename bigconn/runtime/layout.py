"""How work is cut: rows into blocks, blocks into tasks, and r × r matrices into panels."""

import math

from bigconn.space.order import cell_rows

MAX_SPAN = 8
TILE_ENTRIES = 2**18
PANEL_BYTES = 16 * 2**20
_LEAST_BLOCK_ENTRIES = 2**15


def block_rows(n: int, rank: int, limit: int, parts: int) -> int:
    """Rows in a block: a k-d cell of at most `limit`, small enough to give `parts` of them."""
    rows = cell_rows(n, limit)
    while math.ceil(n / rows) < parts and rows * rank >= 2 * _LEAST_BLOCK_ENTRIES and rows > 256:
        rows = cell_rows(n, rows - 1)
    return rows


def tile_rows(rank: int) -> int:
    """Rows that a kernel takes at a time: few enough for the cache, enough for GEMM's full rate."""
    return max(TILE_ENTRIES // rank, 2 * rank)


def task_span(blocks: int, slots: int, max_span: int) -> int:
    """Blocks in a task: a power of two, as the fixed order of sums needs."""
    span = 1
    while span < max_span and blocks >= 4 * span * slots:
        span *= 2
    return span


def panels(rank: int, k: int) -> tuple[tuple[int, int], ...]:
    rows = max(1, PANEL_BYTES // (8 * (3 * rank + k)))
    return tuple((start, min(start + rows, rank)) for start in range(0, rank, rows))
