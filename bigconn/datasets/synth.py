"""Problems of any size from a known connectome. Injections are balls; projections are noisy."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from bigconn.datasets import lifelike, smooth, variation
from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas
from bigconn.geometry.voxels import VoxelSet, source_twins, voxel_set
from bigconn.importers.allen.cache import default_voxels
from bigconn.importers.labels import LINE
from bigconn.importers.writer import InjectionData, write_problem
from bigconn.io.atlases.folders import read_atlas
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem, open_problem
from bigconn.words import listed

TRUTHS = ("smooth", "lifelike")

_VARIETY = 0.3  # the standard deviation of the logarithm of a lifelike radius or uptake
_NOISE = 0.05  # of a projection's root mean square
_MOST_VOXELS = 20_000_000
_RADII = np.array([1.3, 0.8, 1.0])


def synth(
    path: PathLike,
    *,
    injections: int,
    voxels: int | None = None,
    atlas: PathLike | None = None,
    seed: int = 0,
    truth: str = "smooth",
    classes: int | None = None,
) -> Problem:
    """Store a synthetic problem on an ellipsoid of `voxels`, or on an Allen cache's `atlas`.

    Parameters
    ----------
    path : path or URL
        The store to create.
    injections : int
        The number of experiments.
    voxels : int, optional
        The size of an ellipsoid that is both source and target. Give this or `atlas`.
    atlas : path, optional
        An Allen cache. Its major divisions are the targets, and on the right the sources.
    seed : int
        The same seed gives the same problem.
    truth : {"smooth", "lifelike"}
        A smooth connectome has rank 16. A lifelike one has local spread, topographic pathways, a
        rank of up to 512, and injections that differ in size and uptake.
    classes : int, optional
        Share the injections unequally among this many cell classes, each with a connectome of its
        own. They are "class1", "class2" and so on, under the label "line".

    Returns
    -------
    Problem
        `true_factors` gives the connectome that it was made from.
    """
    if (voxels is None) == (atlas is None):
        raise InputError("Give either --voxels or --atlas.")
    if injections < 1 or seed < 0:
        raise InputError(
            f"--injections is {injections} and --seed is {seed}. Give at least 1, and at least 0."
        )
    if truth not in TRUTHS:
        raise InputError(f"--truth is {truth}. Give {' or '.join(TRUTHS)}.")
    lines = [] if classes is None else variation.class_of_injections(classes, injections)
    if atlas is not None:
        space, annotation = read_atlas(atlas)
        source, target = default_voxels(space, annotation)
    else:
        space, source = _ellipsoid(voxels or 0)
        target = source
    assert source.coords is not None and target.coords is not None
    places, reached, rng = source.coords, target.coords, np.random.default_rng(seed)
    radius = min(max(len(source) ** (1 / 3) / 10, 1.5), 5.0)
    assert space.shape is not None
    if truth == "lifelike":
        known = lifelike.draw_truth(places, reached, space.shape[2], rng)
        sizes, uptakes = np.exp(_VARIETY * rng.standard_normal((2, injections)).clip(-2, 2))
        known |= {"kind": truth, "uptakes": uptakes.tolist()}
        pathways = len(known["areas"]), len(known["areas"][0])
    else:
        known = smooth.draw_truth(places, reached, rng)
        sizes = uptakes = np.ones(injections)
        pathways = smooth.PATHWAYS
    known["gain"] = 0.3 / radius**3  # puts projections near 1, as densities are
    if lines:
        known["midline"] = (space.shape[2] - 1) / 2
        known["classes"] = variation.draw_classes([*dict.fromkeys(lines)], pathways, reached, rng)
    twin = source_twins(source, target)
    assert twin is not None

    @lru_cache(maxsize=1)  # a class's injections come together
    def connectome(line: str | None) -> smooth.Smooth | lifelike.Lifelike:
        return _connectome(known, places, reached, line)

    def experiments() -> Iterator[InjectionData]:
        for index in range(injections):
            offsets = places - places[rng.integers(len(places))]
            squares = np.vecdot(offsets, offsets) / (radius * sizes[index]) ** 2
            x = np.maximum(1 - squares, 0).astype(np.float32)
            labels = {LINE: lines[index]} if lines else {}
            y = connectome(labels.get(LINE)).project(x) * float(uptakes[index])
            y += _NOISE * np.sqrt(np.mean(y**2)) * rng.standard_normal(len(y), np.float32)
            site = (twin >= 0) & (x[twin] > 0)
            yield InjectionData(str(index), x, np.maximum(y, 0), site, labels=labels)

    provenance = {"format": "synthetic", "seed": seed, "truth": known}
    return write_problem(
        path,
        source,
        target,
        experiments(),
        atlas=space,
        provenance=lambda: provenance,
        facts=lambda: {"origin": {"form": "generated"}},
    )


def true_factors(
    problem: PathLike | Problem, cell_class: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """U and V of the connectome that `synth` made a problem from.

    Parameters
    ----------
    problem : Problem, path or URL
        A problem from `synth`.
    cell_class : str, optional
        One of its classes. The default is the connectome that they all depart from.

    Returns
    -------
    U, V : ndarray
        (ny, rank) and (nx, rank), in the user's order. The true W is ``U @ V.T``.
    """
    problem = open_problem(problem)
    source, target = problem.source.coords, problem.target.coords
    if "truth" not in problem.provenance or source is None or target is None:
        raise InputError(f"{problem.path} has no known connectome. Give a problem from `synth`.")
    truth = problem.provenance["truth"]
    if cell_class is not None and cell_class not in (names := truth.get("classes", {})):
        remedy = f"Give one of {listed(list(names), 'or')}." if names else "Make it with --classes."
        raise InputError(f"{problem.path} has no class {cell_class!r}. {remedy}")
    return _connectome(truth, source, target, cell_class).factors()


def _connectome(
    truth: dict[str, Any], source: np.ndarray, target: np.ndarray, cell_class: str | None
) -> smooth.Smooth | lifelike.Lifelike:
    kind = lifelike.Lifelike if truth.get("kind") == "lifelike" else smooth.Smooth
    return kind(truth, source, target, truth["classes"][cell_class] if cell_class else None)


def _ellipsoid(n: int) -> tuple[Atlas, VoxelSet]:
    """Exactly n voxels, with the octants for regions."""
    if not 8 <= n <= _MOST_VOXELS:
        raise InputError(f"--voxels is {n}. Give between 8 and {_MOST_VOXELS}.")
    half = np.ceil(_RADII * (n / (4 / 3 * np.pi * _RADII.prod())) ** (1 / 3)).astype(int) + 1
    axes = np.ix_(*((np.arange(2 * h) + 0.5 - h) / r for h, r in zip(half, _RADII, strict=True)))
    depth = axes[0] ** 2 + axes[1] ** 2 + axes[2] ** 2
    inside = np.sort(np.argsort(depth, axis=None, kind="stable")[:n])
    coords = np.column_stack(np.unravel_index(inside, depth.shape))
    labels = 1 + (coords >= half) @ [4, 2, 1]
    return Atlas(shape=depth.shape), voxel_set("source", n, coords, labels)
