"""A fit as a matrix W, target × source, that is read only as far as a question needs."""

from copy import copy
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from bigconn.analysis.answers.block import Block, check_size
from bigconn.analysis.answers.components import Component, components_of
from bigconn.analysis.answers.evidence import EvidenceTable
from bigconn.analysis.answers.mirroring import diagonal_note, mirrored_network, node_regions
from bigconn.analysis.answers.network import Network, supported_part
from bigconn.analysis.answers.regional_matrix import RegionalMatrix
from bigconn.analysis.answers.regional_sums import regional_matrix, warn_of_rows
from bigconn.analysis.answers.voxel_map import ANTEROGRADE_UNIT, RETROGRADE_UNIT, VoxelMap
from bigconn.analysis.evidence import SourceMap, evidence_table
from bigconn.analysis.methods.paragraph import Methods, methods_of
from bigconn.analysis.reliability.intervals import Inference
from bigconn.analysis.support import caveats
from bigconn.analysis.support.cell_classes import coverage_of, population_of
from bigconn.analysis.support.coverage import (
    BORROWED,
    FAR,
    STATUSES,
    Coverage,
    joint_status,
    reach_of,
)
from bigconn.analysis.support.mask import Gaps, Mask, gaps_of
from bigconn.analysis.support.resolution import warn_if_thin
from bigconn.analysis.support.seed_intervals import SeedIntervals
from bigconn.analysis.weights import Weights
from bigconn.errors import InputError
from bigconn.flags import get_logger
from bigconn.geometry.atlas import Atlas
from bigconn.markup import fact_sheet
from bigconn.results.fit import Fit, FitLike, includes_local, open_fit, stored_fit
from bigconn.space.atlas import attached_atlas
from bigconn.space.region_choice import Parcels, RegionChoice, Regions
from bigconn.space.regions import Names, Parcellation
from bigconn.space.seeds import Seed, checked_injections, seed_weights
from bigconn.space.voxels import SeedVoxels, Voxels, VoxelSpace, space_of
from bigconn.store.folder import PathLike
from bigconn.words import with_commas

if TYPE_CHECKING:
    import dask.array

log = get_logger(__name__)

_ATTRIBUTE = "`Connectome.mask` marks them."


class Connectome:
    """A fitted connectome. Get one from `open_connectome`. Voxels are in the user's order.

    Parameters
    ----------
    fit, atlas, max_distance, local, cell_class, kind, borrow
        As for `open_connectome`.
    """

    def __init__(
        self,
        fit: FitLike,
        *,
        atlas: PathLike | None = None,
        max_distance: float | None = None,
        local: bool | None = None,
        cell_class: str | None = None,
        kind: str | None = None,
        borrow: bool | None = None,
    ) -> None:
        #: Whether answers include the extended model's local term, if the fit has one.
        self.local: bool = includes_local(fit) if local is None else bool(local)
        self.fit: Fit = open_fit(fit, cell_class, kind)
        #: "tracer" or "neurons": the kind of experiment that the answers are for.
        self.kind: str = self.fit.kind
        #: The class that the answers are for, or None.
        self.cell_class: str | None = self.fit.cell_class
        #: Whether other classes' values stand in where this one has no measurement.
        self.borrow: bool = bool(getattr(fit, "borrow", False) if borrow is None else borrow)
        if self.borrow and not self.fit.classes and len(self.fit.kinds) == 1:
            raise InputError(f"{self.fit.path} has no classes to borrow from. Drop --borrow.")
        self.atlas: Atlas = self.fit.atlas
        self._notices: caveats.Notices = caveats.Notices(self.fit)
        annotation = None
        self._like: Connectome | None = None  # one that has the same posterior
        if isinstance(fit, Connectome):
            self._like = (fit._like or fit) if atlas is None and fit.kind == self.kind else None
            self._notices = fit._notices if fit.fit is self.fit else self._notices
            self.atlas, annotation = fit.atlas, space_of(fit.source).annotation
        if atlas is not None:
            self.atlas, annotation = attached_atlas(self.fit, atlas)
        if isinstance(fit, Connectome) and max_distance is None:
            same_unit = bool(self.atlas.voxel_um) == bool(fit.atlas.voxel_um)
            max_distance = fit.coverage.max_distance if same_unit else None
        elif max_distance is not None and self.fit.source.coords is None:
            log.warning("%s has no coordinates, so --max-distance has no effect.", self.fit.path)
        if local is not None and not local and not stored_fit(self.fit).terms.local:
            log.warning("%s has no local term, so --no-local has no effect.", self.fit.path)
        self._W = Weights.of(self.fit, self.local)
        U, V = self._W.U.array, self._W.V.array
        #: Which cells the answers describe, such as "class Rbp4" or "14 lines pooled", if known.
        self.population: str = population_of(self.fit)
        self.source: Voxels = Voxels(VoxelSpace("source", self.fit.source, self.atlas, annotation))
        targets = VoxelSpace(
            "target", self.fit.target, self.atlas, annotation, space_of(self.source)
        )
        self.target = Voxels(targets)
        #: Of W: (ny, nx).
        self.shape: tuple[int, int] = (U.shape[0], V.shape[0])
        self.rank: int = U.shape[1]
        self.coverage: Coverage = coverage_of(self.fit, space_of(self.source), max_distance)

    def __repr__(self) -> str:
        ny, nx = self.shape
        size = f"{ny} targets × {nx} sources, rank {self.rank}"
        return f"Connectome({self.fit.path!r}: {titled(self, size)})"

    def _repr_html_(self) -> str:
        facts = {
            "fit": self.fit.path,
            "W": f"{self.shape[0]:,} targets × {self.shape[1]:,} sources, rank {self.rank:,}",
            "cells": self.population or None,
            "status": self.fit.stop_reason or "unfinished",
            "atlas": self.atlas,
        }
        return fact_sheet("Connectome", facts)

    def anterograde(self, **seed: Unpack[Seed]) -> VoxelMap:
        """Where a seed in the source projects: W x.

        Name the seed with one of `region`, `voxel`, `um`, `index`, `volume` and `weights`. Each
        voxel of a region or a ball has weight 1.

        Parameters
        ----------
        region : str, int or sequence of them
            An acronym or id, or several that make one seed. A region includes its descendants.
        hemisphere : {"left", "right", "both"}
            Of `region`. It is needed if the region has voxels in both.
        voxel : sequence of float
            Coordinates as imported; with an atlas, indices into its grid.
        um : sequence of float
            A place in µm along the grid's axes, from the centre of voxel (0, 0, 0).
        radius : float
            Makes `voxel` or `um` a ball, in the same unit: a virtual injection.
        index : int
            A voxel's row in the imported arrays.
        volume : array or path
            The amounts injected, on the atlas's grid or in an NRRD or NIfTI file.
        weights : array
            A value for each voxel.
        """
        x, name = seed_weights(self.source, seed)
        used = np.flatnonzero(x)
        codes = self._checked_sources("seed", used, x[used])
        status = joint_status(codes, x[used])
        caveats.warn_of_lost(self._gaps.blank[used], x[used])
        values, unmeasured = self._times(x, rounded=True), self._own_gaps.lacking(x)
        if not unmeasured.all():
            count, noun = (unmeasured & ~self._empty).sum(), space_of(self.target).noun
            caveats.warn_of_unmeasured(self.fit, count, noun, self.borrow)
        warn_if_thin(placed := SeedVoxels(space_of(self.source), used), seed, self.fit)
        code = np.full(len(values), STATUSES.index(status))
        return VoxelMap(
            values,
            self.target,
            titled(self, f"Anterograde from {name}", status),
            np.isnan(values) | (code >= FAR),
            ANTEROGRADE_UNIT,
            placed,
            self._borrowed(code, unmeasured, values),
            self.population,
            SeedIntervals(self._inference, self._W.K, x, False, values, unmeasured),
            (
                float(np.average(codes >= FAR, weights=x[used])),
                float(np.average(codes == BORROWED, weights=x[used])),
            ),
        )

    def retrograde(self, **seed: Unpack[Seed]) -> VoxelMap:
        """What projects to a seed in the target: Wᵀ y.

        Parameters
        ----------
        region, voxel, um, radius, index, volume, weights
            The seed, as for `anterograde`.
        hemisphere : {"left", "right", "both"}
            Of `region`. If all sources lie in one hemisphere, the default is that one.
        """
        if (region := seed.get("region")) is not None and seed.get("hemisphere") is None:
            seed["hemisphere"] = self._near_side(region)
        y, name = seed_weights(self.target, seed)
        if (empty := self._empty & (y > 0)).any():
            first = self.target.describe(int(empty.argmax()))
            raise InputError(f"The seed includes {first}, which no experiment measured. Drop it.")
        caveats.warn_of_lost(self._gaps.T.blank[y > 0], y[y > 0])
        values, unmeasured = self._times(y, True, backwards=True), self._own_gaps.T.lacking(y)
        codes = self._checked_sources("source")
        warn_if_thin(placed := SeedVoxels(space_of(self.target), np.flatnonzero(y)), seed, self.fit)
        return VoxelMap(
            values,
            self.source,
            titled(self, f"Retrograde to {name}"),
            np.isnan(values) | (codes >= FAR),
            RETROGRADE_UNIT,
            placed,
            self._borrowed(codes, unmeasured, values),
            self.population,
            SeedIntervals(self._inference, self._W.K, y, True, values, unmeasured),
        )

    def evidence(
        self,
        source: Names,
        targets: Names,
        *,
        source_hemisphere: str | None = None,
        target_hemisphere: str | None = None,
    ) -> EvidenceTable:
        """The experiments behind a connection, beside its estimate. It needs only the fit.

        Parameters
        ----------
        source : str, int or sequence of them
            An acronym or id, or several that make one source.
        targets : str, int or sequence of them
            One target region, or two to compare.
        source_hemisphere, target_hemisphere : {"left", "right", "both"}, optional
            As for `block`.
        """
        spaces = space_of(self.source), space_of(self.target)
        seed = spaces[0].selection(source, source_hemisphere, "--source-hemisphere")
        self._checked_sources("source", np.flatnonzero(seed[0]))
        chosen = [
            spaces[1].selection(
                name, target_hemisphere or self._near_side(name), "--target-hemisphere"
            )
            for name in spaces[1].listed(targets)
        ]
        x = seed[0].astype(float)
        found = SourceMap(
            seed, spaces[0].regions, self._times(x), self._own_gaps.lacking(x), self.population
        )
        return evidence_table(found, chosen, self._inference)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """What new injections are expected to show: (ny, m), or (ny,) for one.

        This is W X, times the extended model's dose law. `anterograde` leaves that law out, so
        that its maps add up. What is unmeasured is NaN.

        Parameters
        ----------
        X : array or sparse matrix
            The injections, (nx, m), or one of them, (nx,).
        """
        X = checked_injections(X, len(self.source))
        caveats.warn_of_injections(reach_of(self.coverage), X)
        return self._times(X) * stored_fit(self.fit).terms.dose_law(X.sum(axis=0))

    def regional(
        self,
        regions: Regions | None = None,
        *,
        depth: int | None = None,
        parcels: Parcels | None = None,
    ) -> RegionalMatrix:
        """W summed over regions, in one pass over U and V.

        The regions are the summary structures, unless one of the parameters is given. Targets that
        are regions keep their own.

        Parameters
        ----------
        regions : str, int, sequence of them or path, optional
            Acronyms or ids, which must not overlap; or a file that lists them.
        depth : int, optional
            Take the structures so many steps below the root of the ontology.
        parcels : array or path, optional
            Your own labels, on the atlas's grid. Label 0 is left out. If the targets are regions,
            these divide only the source.
        """
        choice, target = RegionChoice(self.atlas, regions, depth, parcels), space_of(self.target)
        sources, keeps_own = (
            choice.of(space_of(self.source)),
            target.whole_regions and parcels is not None,
        )
        return self._regional(sources, target.regions if keeps_own else choice.of(target))

    def network(
        self,
        regions: Regions | None = None,
        *,
        depth: int | None = None,
        parcels: Parcels | None = None,
        normalise: str = "none",
        supported: bool = False,
    ) -> Network:
        """The regional matrix made square over both hemispheres, by mirroring the fitted one.

        Parameters
        ----------
        regions, depth, parcels : optional
            The regions to sum over, as for `regional`. Those listed are all nodes, in that order.
        normalise : {"none", "source", "target", "both"}
            Divide each sum by the number of voxels of these regions.
        supported : bool
            Keep only the supported connections. Any other that was measured gets the weight 0.
        """
        source, target = space_of(self.source), space_of(self.target)
        choice = RegionChoice(self.atlas, regions, depth, parcels)
        sources = node_regions(source, target, choice)
        matrix = self._regional(sources, choice.of(target))
        network = mirrored_network(matrix, normalise, (source, target), sources, choice.names)
        network.notes.append(diagonal_note(self.fit))
        return supported_part(network) if supported else network

    def block(
        self,
        source: str | int,
        target: str | int,
        *,
        source_hemisphere: str | None = None,
        target_hemisphere: str | None = None,
        max_bytes: int = 2**30,
    ) -> Block:
        """The entries of W from one region's voxels to another's.

        Parameters
        ----------
        source, target : str or int
            The two regions, by acronym or id.
        source_hemisphere, target_hemisphere : {"left", "right", "both"}, optional
            As `hemisphere` is for the seeds of `anterograde` and `retrograde`.
        max_bytes : int
            A larger block is refused.
        """
        columns = np.flatnonzero(
            space_of(self.source).select(source, source_hemisphere, "--source-hemisphere")
        )
        near = target_hemisphere or self._near_side(target)
        inside, _ = space_of(self.target).selection(target, near, "--target-hemisphere")
        rows = np.flatnonzero(inside)
        check_size("The block", (len(rows), len(columns)), self._W, max_bytes, "smaller regions")
        codes = self._checked_sources("block", columns)
        values, sides = self._weights.block(rows, columns), (self.source, self.target)
        values[lacking := self._gaps.at(rows, columns)] = np.nan
        if (borrowed := reach_of(self.coverage).borrowed(codes)) is not None:
            borrowed |= (self._own_gaps.at(rows, columns) & ~lacking).any(axis=0)
        flagged = lacking.all(axis=0) | (codes >= FAR)
        return Block(values, columns, rows, flagged, sides, borrowed, self.population)

    def components(self, count: int = 10) -> list[Component]:
        """The terms of U Vᵀ with the largest sums, largest first.

        Parameters
        ----------
        count : int
            How many to give.
        """
        sides, flagged = (self.source, self.target), self.coverage.flagged
        return components_of(self._weights, count, sides, blanks_of(self), flagged, self.population)

    def methods(self) -> Methods:
        """A paragraph for a paper on how the whole fit was made, with its references."""
        return methods_of(self.fit)

    def operator(self) -> LinearOperator:
        """W for SciPy, with zeros where the `mask` is. Products sum in float64."""
        weights, gaps = whole_weights(self, _ATTRIBUTE), self._gaps
        forward = partial(gaps.times, weights.times)
        backward = partial(gaps.T.times, weights.T.times)
        return LinearOperator(
            self.shape, forward, backward, matmat=forward, rmatmat=backward, dtype=float
        )

    def factors(self) -> tuple["dask.array.Array", "dask.array.Array"]:
        """U (ny, r) and V (nx, r) as Dask arrays. Where the `mask` is, U Vᵀ means nothing."""
        if whole_weights(self, _ATTRIBUTE).K:
            log.warning("U Vᵀ is not all of this W, which has a local term. `operator` has both.")
        return self._W.U.to_dask(population := stored_fit(self.fit).population), self._W.V.to_dask(
            population
        )

    def dense(self, max_bytes: int = 2**30) -> np.ndarray:
        """W itself, (ny, nx), with NaN for what is unmeasured.

        Parameters
        ----------
        max_bytes : int
            A larger W is refused.
        """
        check_size("A dense W", self.shape, self._W, max_bytes, "anterograde, regional or operator")
        W = whole_weights(self, None).block(*map(np.arange, self.shape))
        W[self._gaps.at(slice(None), slice(None))] = np.nan
        return W

    @property
    def mask(self) -> Mask:
        """The entries of W that no experiment of the source's division and class has measured."""
        return self._gaps.mask

    @property
    def _weights(self) -> Weights:
        """Every answer starts here, and so none comes without the fit's notices."""
        self._notices.give()
        return self._W

    def _checked_sources(
        self, what: str, indices: np.ndarray | None = None, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Positions in STATUSES of some sources, or of all, after warning of those without data."""
        self._notices.give()
        reach = reach_of(self.coverage)
        codes = reach.codes if indices is None else reach.codes_at(indices)
        caveats.warn_of_sources(what, reach, codes, weights)
        return codes

    def _regional(self, sources: Parcellation, targets: Parcellation) -> RegionalMatrix:
        sides = space_of(self.source), space_of(self.target)
        reach = reach_of(self.coverage)
        matrix = regional_matrix(
            self._weights,
            *sides,
            reach,
            sources,
            targets,
            self._gaps,
            self._own_gaps,
            self._inference,
        )
        if not self._notices.silent:
            warn_of_rows(matrix.sources)
        return replace(matrix, population=self.population)

    @cached_property
    def _inference(self) -> Inference:
        weights, is_whole = self._W, self.local or not stored_fit(self.fit).terms.local
        outputs = cache(lambda: weights.T.times(np.ones(len(weights.U.voxels)), rounded=True))
        target, like = space_of(self.target), self._like._inference if self._like else None
        return Inference(self.fit, target, self._gaps.blank, outputs if is_whole else None, like)

    @cached_property
    def _empty(self) -> np.ndarray:
        """The target regions that no experiment at all has measured."""
        regions = space_of(self.target).whole_regions
        return ~regions.measured if regions else np.zeros(self.shape[0], bool)

    @cached_property
    def _own_gaps(self) -> Gaps:
        return gaps_of(self.fit, reach_of(self.coverage), self._empty, of_its_class=True)

    @cached_property
    def _gaps(self) -> Gaps:
        """Where answers have no value."""
        if not self.borrow:
            return self._own_gaps
        return gaps_of(self.fit, reach_of(self.coverage), self._empty, of_its_class=False)

    def _times(self, x: np.ndarray, rounded: bool = False, backwards: bool = False) -> np.ndarray:
        weights = self._weights.T if backwards else self._weights
        gaps = self._gaps.T if backwards else self._gaps
        found = gaps.times(partial(weights.times, rounded=rounded), x)
        return np.where(gaps.lacking(x), np.nan, found) if gaps else found

    def _borrowed(
        self, codes: np.ndarray, unmeasured: np.ndarray, values: np.ndarray
    ) -> np.ndarray | None:
        """Which `values` of a class are those of others, by their sources' `codes` or for a gap."""
        far = reach_of(self.coverage).borrowed(codes)
        return None if far is None else (far | unmeasured) & ~np.isnan(values)

    def _near_side(self, region: Names) -> str | None:
        """The hemisphere of the sources, if they have only one and a target region has two."""
        target, side = space_of(self.target), space_of(self.source).hemisphere_of()
        if target.right is None or target.hemisphere_of(target.select(region, "both")):
            return None
        if side:
            log.info("Taking the target on the %s, where the sources are.", side)
        return side


def open_connectome(
    fit: FitLike,
    *,
    atlas: PathLike | None = None,
    max_distance: float | None = None,
    local: bool | None = None,
    cell_class: str | None = None,
    kind: str | None = None,
    borrow: bool | None = None,
) -> Connectome:
    """Open a fit for questions, reading neither factor yet.

    Parameters
    ----------
    fit : path, Fit or Connectome
        A Connectome passes on the parameters that it was opened with, unless they are given.
    atlas : path, optional
        An Allen cache, for a fit whose coordinates are CCF indices but which was imported
        without one.
    max_distance : float, optional
        Results are flagged beyond this distance from any injection. The default is 500 µm, or
        5 voxels where their size is unknown.
    local : bool, optional
        With False, every answer leaves out the extended model's local term, some of which may be
        the rim of the injection sites.
    cell_class : str, optional
        One of the `classes` of a fit that has them. Without it, the answers are those of the
        connectome that they have in common.
    kind : {"tracer", "neurons"}, optional
        Of a fit that has both. The default is "tracer". For neurons, a weight is the µm of axon
        that one cell in the source voxel has in the target.
    borrow : bool, optional
        Where the class or the kind has no measurement, give the values of the others and not NaN.
    """
    return Connectome(
        fit,
        atlas=atlas,
        max_distance=max_distance,
        local=local,
        cell_class=cell_class,
        kind=kind,
        borrow=borrow,
    )


def silenced(connectome: Connectome) -> Connectome:
    """The same, for a caller that says in its own way which cells and sources an answer is of."""
    quiet = copy(connectome)
    quiet._notices = caveats.Notices(connectome.fit, silent=True)
    return quiet


def blanks_of(connectome: Connectome) -> tuple[np.ndarray, np.ndarray]:
    """True for the sources, and for the targets, that have no value at all."""
    return connectome._gaps.blank, connectome._gaps.T.blank


def inference_of(connectome: Connectome) -> Inference:
    return connectome._inference


def gaps_in(connectome: Connectome) -> Gaps:
    return connectome._gaps


def titled(connectome: Connectome, question: str, status: str = "") -> str:
    """A question, and what its answer is of. `status` is that of a seed in the source."""
    remark = caveats.REMARKS.get(status, "")
    if connectome.cell_class is None:
        remark = remark.replace("other classes", "the other kind")
    cells = connectome.population + remark
    left_out = not connectome.local and stored_fit(connectome.fit).terms.local
    return with_commas(question, cells, "without the local term" if left_out else "")


def whole_weights(connectome: Connectome, mask: str | None) -> Weights:
    """For an answer that is all of W. If that cannot hold NaN, `mask` says where its mask is."""
    weights = weights_of(connectome)
    if mask:
        caveats.warn_of_mask(connectome._gaps, mask)
    if (reach := reach_of(connectome.coverage)).own is not None:
        caveats.warn_of_sources("source", reach, reach.codes)
    return weights


def weights_of(connectome: Connectome) -> Weights:
    """The way in for the rest of the package."""
    return connectome._weights
