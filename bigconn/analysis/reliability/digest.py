"""Making a fit's digest of its experiments, in one pass over Y, and keeping it in the fit."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import product

import numpy as np
from scipy import sparse

from bigconn.analysis.reliability.observations import Observations, source_places
from bigconn.errors import BigconnError, DamagedStoreError, InputError, Interrupted
from bigconn.flags import get_logger
from bigconn.geometry.groups import VoxelGroups
from bigconn.geometry.lengths import voxel_microns
from bigconn.gp.kriging import MOST_KRIGED, best_kernel
from bigconn.models import estimator_of
from bigconn.models.anatomy import Divisions, divisions_in
from bigconn.models.direct.covariance import background_noise, site_noise
from bigconn.models.direct.estimator import GaussianProcessRegression, direct_lengths
from bigconn.models.direct.prior import PooledCells, Prior, cell_side
from bigconn.models.extension import responses
from bigconn.models.options import Request
from bigconn.models.settings import Settings, as_request, extension_of
from bigconn.results.digest import Digest, digest_faults, has_digest, has_sites
from bigconn.results.fit import Fit, open_fit, stored_fit
from bigconn.store.folder import Folder, PathLike
from bigconn.store.problem import NEURONS, Problem, open_problem, stored_problem
from bigconn.store.sums import stored_regions, target_sums

log = get_logger(__name__)

# Fewer regions than this say too little of a projection's shape, so they are cut into cubes.
_LEAST_PATCHES = 64
_MOST_PARCELS = 2048
_CELLS = 8000  # or so, on which a question solves the direct method's process again


def keep_digest(fit: Fit, problem: Problem, should_stop: Callable[[], bool]) -> None:
    """Store one unless a whole one is there. No fault here may cost the user a finished fit."""
    folder = Folder(fit.path)
    try:
        if not has_digest(folder) or digest_faults(folder) or not has_sites(folder):
            made_digest(fit, problem, should_stop).write(folder)
    except Exception as error:
        log.warning(
            "The fit is whole, but its digest of the experiments was not stored (%s). Until the "
            "same command is run again, intervals need the problem.",
            str(error).rstrip(".") or type(error).__name__,
        )


def observations_of(
    fit: Fit, problem: PathLike | Problem | None = None, with_sites: bool = False
) -> Observations:
    """From the stored digest, or else from the problem. Nothing is written.

    `with_sites` takes a digest of an earlier format only if the problem cannot be found.
    """
    found = None if problem is None else open_problem(problem)
    if found and found.identity != fit.problem["identity"]:
        raise InputError(
            f"{found.path} is not the problem of {fit.path}. Give that one, or drop --problem."
        )
    lack, digest = f"{fit.path} holds no digest of its experiments", None
    try:
        if digest := Digest.read(Folder(fit.path)):
            if digest.sites is not None or not with_sites:
                return Observations(fit, digest)
            lack = f"The digest in {fit.path} is of an earlier format"
    except DamagedStoreError:
        lack = f"The digest of the experiments in {fit.path} is damaged"
    with suppress(BigconnError):
        found = found or open_problem(fit.problem["path"])
    if found is None or found.identity != fit.problem["identity"]:
        if digest:
            return Observations(fit, digest)
        raise InputError(
            f"{lack}, and its problem is no longer at {fit.problem['path']}. Run the same "
            "`bigconn fit` again with its problem, which adds the digest to a finished fit."
        )
    log.info("%s, so the problem is read. Running its `bigconn fit` again stores one.", lack)
    return Observations(fit, made_digest(fit, found))


def made_digest(fit: Fit, problem: Problem, should_stop: Callable[[], bool] = bool) -> Digest:
    stored, settings, atlas = stored_problem(problem), fit.settings, problem.atlas
    columns = list(settings.injections or range(problem.k))
    parcels, patches = _parcels(problem)
    # A target that is a region counts by its size, should it be missing from a sum of several.
    sizes = problem.target.sizes
    sizes = np.ones(problem.ny) if sizes is None else np.maximum(sizes[problem.target.order], 1)
    sums = target_sums(problem, VoxelGroups.of(parcels), sizes, settings.mask, should_stop)
    if settings.batch_gains:
        sums[:2] /= settings.batch_gains
    sums = sums[:, :, columns] if settings.injections else sums

    positions = problem.source.to_user(stored.positions).astype(np.float32)
    if (size := voxel_microns(atlas)) and len(atlas.voxel_um or ()) == positions.shape[1]:
        positions *= np.divide(atlas.voxel_um or (), size)
    divisions = divisions_in(problem, as_request(settings))
    sources = source_places(fit, positions, divisions)
    sites, centres, homes, radii = stored.sites[:, columns].tocsc(), [], [], []
    for start, stop in zip(sites.indptr[:-1], sites.indptr[1:], strict=True):
        voxels, amounts = problem.source.order[sites.indices[start:stop]], sites.data[start:stop]
        centre, home, radius = sources.middle(voxels, amounts)
        centres.append(centre.tolist())
        homes.append(home)
        radii.append(radius)
    named, notes = stored_fit(fit).populations.classes, problem.injection_notes
    digest = Digest(
        sums=sums,
        parcels=problem.target.to_user(parcels).astype(np.int32),
        positions=positions,
        sizes=np.bincount(parcels, sizes).tolist(),
        patches=patches.tolist(),
        divisions=divisions,
        columns=columns,
        classes=[named[column] for column in columns] if any(named) else None,
        notes=[list(notes.get(problem.injections[column], [])) for column in columns],
        doses=stored.doses[columns].tolist(),
        centres=centres,
        homes=homes,
        radii=radii,
        covariances={},
        neurons=stored.neurons[columns].tolist() if NEURONS in fit.kinds else None,
        sites=sparse.csc_array(
            (sites.data, problem.source.order[sites.indices].astype(np.int32), sites.indptr),
            sites.shape,
        ),
    )
    observations = Observations(fit, digest, sources)
    covariances = {}
    for kind, by_class in product(fit.kinds, (False, True) if digest.classes else (False,)):
        if should_stop():
            raise Interrupted
        own = observations.of_one_kind(open_fit(fit.common, kind=kind))
        some = np.arange(0, len(own.doses), 1 + len(own.doses) // MOST_KRIGED)
        places, roots = own.sites(by_class)[some], np.sqrt(own.patterns[:, some])
        best = best_kernel(places, own.doses[some], roots, own.reach)
        covariances[own.kernel_name(by_class)] = asdict(best)
    return _with_process(replace(digest, covariances=covariances), problem, settings, observations)


def _with_process(
    digest: Digest, problem: Problem, settings: Settings, observations: Observations
) -> Digest:
    """That of a direct fit. Any other fit gets that of the direct method's defaults."""
    if estimator_of(settings).method != GaussianProcessRegression.method:
        given: Request = {"injections": digest.columns, "divisions": digest.divisions, "local": []}
        given |= {"smoothing": direct_lengths(problem, given).first, "dose_curve": False}
        settings = GaussianProcessRegression.of(problem, given).calibrated(problem)
    extension, noise = extension_of(settings), site_noise(settings, problem.nx)
    if extension.shapes:
        totals = np.nansum(observations.patterns, axis=0) / responses(extension)
        totals *= np.array(settings.batch_gains or [1] * problem.k)[digest.columns]
        noise *= background_noise(extension, totals)
    groups, operators = Divisions.of(problem, digest.divisions, digest.columns), []
    prior, cells = Prior(groups, extension), np.full(problem.nx, -1, np.int32)
    for division in groups.injected:
        own = PooledCells(prior, division, cell_side(problem, _CELLS))
        cells[own.voxels] = cells.max() + 1 + own.merge.indices
        operators.append(own.operator(prior.reach))
    operator = sparse.csc_array(sparse.block_diag(operators))
    return replace(
        digest, cells=problem.source.to_user(cells), operator=operator, noise=noise.tolist()
    )


def _parcels(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Each stored target's parcel, and each parcel's patch.

    A patch is a region in one hemisphere, or its part in one cube. A parcel is one label of that.
    """
    target, regions = problem.target, stored_regions(problem, problem.target)
    if target.are_regions:
        return np.arange(problem.ny), np.arange(problem.ny)
    if regions is None or regions.max() >= _MOST_PARCELS:
        regions = np.zeros(problem.ny, int)
    patches = regions
    if regions.max() + 1 < _LEAST_PATCHES:
        positions = stored_problem(problem).levels[0].target.position.read()
        side = max(1, int((problem.ny / _LEAST_PATCHES) ** (1 / positions.shape[1])))
        while (patches := _numbered(regions, *(positions // side).T)).max() >= _MOST_PARCELS:
            side *= 2
    parcels = patches if target.labels is None else _numbered(patches, target.labels[target.order])
    parcels = parcels if parcels.max() < _MOST_PARCELS else patches
    return parcels, patches[np.unique(parcels, return_index=True)[1]]


def _numbered(*keys: np.ndarray) -> np.ndarray:
    """A number from 0 for each combination of the keys."""
    result = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        values, own = np.unique(key, return_inverse=True)
        result = np.unique(result * len(values) + own, return_inverse=True)[1]
    return result
