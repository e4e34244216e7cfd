"""Maps written as volumes on the atlas of a fit, and volumes read onto that atlas."""

import logging

import numpy as np

from bigconn.query.output import ending, published_file
from bigconn.query.places import Lattice
from bigconn.space.atlas import Atlas, sizes_text
from bigconn.store.folder import PathLike
from bigconn.volumes import pooling, writing
from bigconn.volumes.files.opening import local_path
from bigconn.volumes.formats import open_volume
from bigconn.volumes.place.axes import in_words
from bigconn.volumes.place.matching import Grid, match

log = logging.getLogger(__name__)

ENDINGS = writing.ENDINGS


def write_volume(
    path: PathLike, values: np.ndarray, lattice: Lattice, atlas: Atlas, note: str, force: bool
) -> None:
    """Write an array whose indices are those of `lattice`."""
    ending(path, ENDINGS)
    with published_file(path, force) as scratch:
        writing.write_map(scratch, values, atlas, lattice.origin, lattice.step, note)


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
