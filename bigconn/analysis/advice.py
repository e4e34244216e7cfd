"""Where a new injection would teach most. docs/explanation/statistics.md has the method."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bigconn.analysis.answers.voxel_map import ENDINGS, VoxelMap
from bigconn.analysis.connectome import blanks_of, open_connectome
from bigconn.analysis.reliability.digest import observations_of
from bigconn.analysis.reliability.observations import SourcePlaces
from bigconn.checks import checked_count
from bigconn.errors import InputError
from bigconn.flags import get_logger
from bigconn.gp.kriging import Kriging, Places
from bigconn.io.output import ending
from bigconn.plotting.options import PICTURES
from bigconn.results.fit import FitLike
from bigconn.space.regions import Names
from bigconn.space.seeds import checked_injections
from bigconn.space.voxels import VoxelSpace, space_of
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem
from bigconn.words import listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = get_logger(__name__)

_POINTS = 1500  # in each division: the places that count, and those that are tried
_MOST_SITES = 1000
_UNIT = "uncertainty (0 is known, 1 is unknown)"


@dataclass(frozen=True)
class Site:
    """A place to inject.

    Attributes
    ----------
    index : int
        Its source voxel's row in the imported arrays.
    voxel : list of float or None
        That voxel's coordinates, as imported.
    um : list of float or None
        The same in µm, if the size of a voxel is known.
    region, hemisphere : str or None
        Where it lies, as far as that is known.
    uncertainty : float
        The map's value there, before any new injection.
    gain : float
        The share of the present variance that it removes, after the sites listed before it.
    first_in_division : bool
        Whether its division has no injection yet, and no site earlier in the list.
    candidate : int or None
        Its place among the `candidates`, if those were given.
    """

    index: int
    voxel: list[float] | None
    um: list[float] | None
    region: str | None
    hemisphere: str | None
    uncertainty: float
    gain: float
    first_in_division: bool
    candidate: int | None

    def record(self) -> dict[str, Any]:
        """Its attributes, ready for JSON."""
        return asdict(self)


@dataclass(frozen=True, eq=False)
class Advice:
    """The answer of `advise`.

    Attributes
    ----------
    sites : list of Site
        The best first. Each is the best given those before it, so any first few are a plan too.
    map : VoxelMap
        How little is known of each source voxel's projection, from 0 to 1. A division without any
        injection has 1, and is flagged.
    """

    sites: list[Site]
    map: VoxelMap
    _inside: np.ndarray = field(repr=False)

    def plot(self) -> "Figure":
        """Draw the map with the sites numbered, and give the Matplotlib figure."""
        from bigconn.plotting.advice import draw_advice
        from bigconn.plotting.map_figure import Subject

        found, sites = self.map, [site.index for site in self.sites]
        title = f"{found.title}. The advised sites are numbered."
        subject = Subject(title, found.unit, found.flagged, None)
        return draw_advice(space_of(found.voxels), found.values, subject, self._inside, sites)

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write the picture of `plot`, or the map in any other of its formats.

        Parameters
        ----------
        path, force
            As for `VoxelMap.save`.
        """
        if ending(path, ENDINGS) in PICTURES:
            from bigconn.plotting.figures import save_figure

            save_figure(self.plot(), path, force)
        else:
            self.map.save(path, force=force)


def advise(
    fit: FitLike,
    count: int = 10,
    *,
    regions: Names | None = None,
    hemisphere: str | None = None,
    candidates: ArrayLike | None = None,
    problem: PathLike | Problem | None = None,
) -> Advice:
    """Choose the sites of new injections that would teach most.

    Parameters
    ----------
    fit : path, fsspec URL, Fit or Connectome
        The fit. For the view of one class, the new injections are of that class.
    count : int
        How many sites to choose, up to 1,000.
    regions : str, int or sequence of them, optional
        Inject only within these, and count only what is learnt of them.
    hemisphere : {"left", "right", "both"}, optional
        The same for a hemisphere.
    candidates : array, optional
        Choose among these only: source voxels by their indices (m,), or injections (nx, m).
    problem : path, fsspec URL or Problem, optional
        Where the problem is now. It is read only if the fit holds no digest of its experiments.

    Returns
    -------
    Advice
    """
    count, connectome = checked_count(count, "--count"), open_connectome(fit)
    if count > _MOST_SITES:
        raise InputError(
            f"--count is {count:,}. Give at most {_MOST_SITES:,}, and ask again once those sites "
            "are injected."
        )
    space, cell_class = space_of(connectome.source), connectome.fit.cell_class
    inside = _inside(space, regions, hemisphere)
    observations = observations_of(connectome.fit, problem).of_one_kind(connectome.fit)
    observations = observations.on_atlas(connectome.fit, space)
    kriging = observations.default_kriging(by_class=cell_class is not None)
    asked = 0 if cell_class is None else observations.number_of(cell_class)
    sources = observations.places(np.arange(len(inside)), asked)
    if candidates is None:
        tried, numbers = _subsample(sources, inside, _POINTS), None
        places = sources[tried]
    else:
        tried, centres = _centres(observations.sources, candidates)
        numbers = _usable_candidates(inside[tried])
        places = sources[tried := tried[numbers]]
        places.positions[:] = centres[numbers]
    if count > len(tried):
        raise InputError(
            f"--count is {count}, and there are {len(tried):,} places to choose from. Lower it."
        )
    variances = np.full(len(sources), np.inf)
    for batch, _, _, found in kriging.at(sources):
        variances[batch] = found
    unknown = ~kriging.has_tried(sources) | blanks_of(connectome)[0]
    uncertainty = np.where(unknown, 1, -np.expm1(-variances))

    sites, opened = [], set(sources.divisions[~unknown].tolist())
    for chosen, gain in _greedy(kriging, sources, inside, places, count):
        index, division = int(tried[chosen]), int(places.divisions[chosen])
        number = None if numbers is None else int(numbers[chosen])
        facts = float(uncertainty[index]), gain, division not in opened, number
        sites.append(Site(index, *_location(space, index), *facts))
        opened.add(division)
    cells = connectome.population
    title = f"What is least known, {cells}" if cells else "What is least known"
    result = VoxelMap(uncertainty, connectome.source, title, unknown, _UNIT, population=cells)
    return Advice(sites, result, inside)


class _Division:
    """The covariance, given the sites so far, of the places to try with those that count."""

    def __init__(
        self, kriging: Kriging, tried: Places, points: Places, weights: np.ndarray
    ) -> None:
        self._kriging, self._tried, self._weights = kriging, tried, weights
        self._with_sites = (cross := kriging.cross(tried)).values.T
        self._on_sites = kriging.weights(cross)[1]
        explained = self._on_sites @ kriging.cross(points).values
        self._across = kriging.kernel.between(tried, points) - explained
        self._variances = kriging.kernel.prior - np.vecdot(self._on_sites, self._with_sites)
        self._added = np.zeros((len(tried), 0))
        self._free = np.ones(len(tried), bool)
        self.gains = self._gains()

    def inject(self, place: int) -> None:
        column = self._kriging.kernel.between(self._tried, self._tried[np.array([place])])[:, 0]
        column -= self._on_sites @ self._with_sites[place] + self._added @ self._added[place]
        deviation = (self._variances[place] + self._kriging.kernel.noise) ** 0.5
        column /= deviation
        self._across -= np.outer(column, self._across[place] / deviation)
        self._variances -= np.square(column)
        self._added, self._free[place] = np.c_[self._added, column], False
        self.gains = self._gains()

    def _gains(self) -> np.ndarray:
        predictive = self._variances + self._kriging.kernel.noise
        return np.where(self._free, np.square(self._across) @ self._weights / predictive, -1)


def _greedy(
    kriging: Kriging, sources: Places, inside: np.ndarray, tried: Places, count: int
) -> Iterator[tuple[int, float]]:
    """Each of the `tried` places in turn that most lowers the variance, and its share of that."""
    counted = _subsample(sources, inside, _POINTS)
    points = sources[counted]
    voxels, drawn = (np.bincount(each.divisions) for each in (sources[inside], points))
    weights = voxels[points.divisions] / drawn[points.divisions]
    variances = np.full(len(points), kriging.kernel.prior)
    for batch, _, _, found in kriging.at(points):
        variances[batch] = found
    weights = weights / (weights @ variances)
    parts = []
    for number in np.unique(tried.divisions):
        own, among = np.flatnonzero(tried.divisions == number), points.divisions == number
        parts.append((own, _Division(kriging, tried[own], points[among], weights[among])))
    for _ in range(count):
        own, division = max(parts, key=lambda part: part[1].gains.max())
        place = int(division.gains.argmax())
        yield int(own[place]), float(division.gains[place])
        division.inject(place)


def _subsample(sources: Places, inside: np.ndarray, most: int) -> np.ndarray:
    """At `most` so many voxels of each division. The same ones are drawn each time."""
    chosen, random = [], np.random.default_rng(0)
    for division in np.unique(sources.divisions[inside]):
        own = np.flatnonzero(inside & (sources.divisions == division))
        chosen.append(np.sort(random.permutation(own)[:most]))
    return np.concatenate(chosen)


def _inside(space: VoxelSpace, regions: Names | None, hemisphere: str | None) -> np.ndarray:
    if regions is not None:
        return space.select(regions, hemisphere or "both")
    if hemisphere in (None, "both"):
        return np.ones(len(space.stored), bool)
    if hemisphere not in ("left", "right"):
        raise InputError(f"The hemisphere is {hemisphere!r}. Give left, right or both.")
    if space.right is None or not (inside := space.right == (hemisphere == "right")).any():
        raise InputError(f"The fit knows of no source on the {hemisphere}. Drop --hemisphere.")
    return inside


def _usable_candidates(inside: np.ndarray) -> np.ndarray:
    """The numbers of those that are `inside`, after telling the user of the others."""
    if len(outside := np.flatnonzero(~inside)):
        where = "outside the regions or the hemisphere that were asked for"
        if not inside.any():
            raise InputError(f"Every candidate lies {where}. Give others, or widen those.")
        names = listed(list(map(str, outside)), most=8)
        log.warning(
            "%d of the %d candidates lie %s, and are left out: %s.",
            len(outside),
            len(inside),
            where,
            names,
        )
    return np.flatnonzero(inside)


def _centres(sources: SourcePlaces, candidates: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each candidate's middle voxel, and its centre."""
    if np.ndim(candidates) == 1:
        voxels = np.asarray(candidates)
        if voxels.dtype.kind not in "iu" or not ((voxels >= 0) & (voxels < len(sources))).all():
            raise InputError(
                f"The candidates are not all source voxels. Give whole numbers from 0 to "
                f"{len(sources) - 1}, or an array with a column for each injection."
            )
        return voxels, sources.positions[voxels]
    X = checked_injections(candidates, len(sources))
    if not X.any(axis=0).all():
        raise InputError(f"Candidate {X.any(axis=0).argmin()} is zero everywhere. Drop it.")
    centres, homes, _ = zip(
        *(sources.middle(np.flatnonzero(x), x[x > 0]) for x in X.T), strict=True
    )
    return np.array(homes), np.array(centres)


def _location(
    space: VoxelSpace, index: int
) -> tuple[list[float] | None, list[float] | None, str | None, str | None]:
    voxel, size = None if space.coords is None else space.coords[index], space.atlas.voxel_um
    regions = None if space.labels is None else space.regions
    return (
        None if voxel is None else voxel.tolist(),
        (voxel * np.array(size)).tolist() if voxel is not None and size else None,
        regions.structures[regions.index[index]].acronym if regions else None,
        space.hemisphere_of(np.array([index])),
    )
