"""Zarr layouts, format versions and checkpoints."""
