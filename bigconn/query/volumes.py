"""Volumes read onto the atlas of a fit."""

import logging

import numpy as np

from bigconn.space.atlas import Atlas, sizes_text
from bigconn.store.folder import PathLike
from bigconn.volumes import pooling
from bigconn.volumes.files.opening import local_path
from bigconn.volumes.formats import open_volume
from bigconn.volumes.place.axes import in_words
from bigconn.volumes.place.matching import Grid, match

log = logging.getLogger(__name__)


def read_on_atlas(path: PathLike, atlas: Atlas) -> np.ndarray:
    """A volume file's values, turned and pooled to the grid of the atlas if it has one."""
    volume = open_volume(local_path(path, "--volume"))
    if atlas.shape is None or len(atlas.shape) != 3:
        return volume.read()
    grid = Grid.of(atlas, "the fit's atlas")
    found = match(volume, grid, pool=True)
    if found.basis == "assumed" and grid.axes:
        axes = "".join(found.turn.inverse().sizes(grid.axes))
        log.warning("%s names no axes. They are taken to run: %s.", path, in_words(axes))
    if found.blocks.pools:
        log.info("Blocks of %s voxels of %s are averaged.", sizes_text(found.blocks.factors), path)
    return found.turn.apply(pooling.means(volume, found.blocks))
