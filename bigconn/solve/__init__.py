"""The driver, starts, levels, stopping and the block kernels."""
