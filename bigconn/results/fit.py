"""Writing and reading a fit store. docs/reference/storage.md gives the layout."""

import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Protocol, runtime_checkable

import numpy as np

from bigconn._version import __version__
from bigconn.errors import InputError
from bigconn.geometry.atlas import Atlas
from bigconn.geometry.groups import VoxelGroups
from bigconn.geometry.local import LocalTerm
from bigconn.markup import fact_sheet
from bigconn.models import estimator_of, terms_of
from bigconn.models.anatomy import GROUPS, NO_DATA, Divisions
from bigconn.models.batches import BATCH
from bigconn.models.classes import class_named
from bigconn.models.direct.class_sites import INJECTED, TRIED
from bigconn.models.extension import populations_of
from bigconn.models.populations import ALL_TRACER, Populations, is_apart, is_mixed, key_of
from bigconn.models.request import described
from bigconn.models.settings import Settings, extension_of, stored_settings, to_json
from bigconn.models.terms.class_factors import ClassFactors
from bigconn.models.terms.fitted import Terms
from bigconn.results.digest import Digest
from bigconn.results.unmeasured import UNMEASURED, unmeasured_targets
from bigconn.store.checkpoints import HISTORY_COLUMNS, Checkpoint, Checkpoints, Evidence
from bigconn.store.chunks import ChunkedArray, write_array
from bigconn.store.folder import Folder, PathLike
from bigconn.store.joined import joined, mapped
from bigconn.store.manifest import read_manifest, write_manifest
from bigconn.store.packed import PACKED_V, division_name, unpacked
from bigconn.store.problem import Problem, by_kind, stored_problem
from bigconn.store.voxels import SIDES, HasVoxels, StoredVoxels
from bigconn.words import listed

#: The names of the classes' tables in a checkpoint begin so.
CLASS_TABLES = "classes/"
#: In a fit of format 2 or 3, the folder of some fits that each leave out some injections.
REPLICATES = "replicates"


class StoredFit:
    """A fit's manifest and newest checkpoint as they lie in its store."""

    def __init__(self, folder: Folder) -> None:
        self.manifest = read_manifest(folder, "fit")
        self.checkpoint = Checkpoints(folder).latest()
        self.settings = stored_settings(self.manifest.fields["settings"])
        problem = self.manifest.fields["problem"]
        #: (k,) True for each of the problem's experiments that is a single neuron.
        self.neurons = np.isin(range(len(problem["injections"])), problem.get("neurons", []))
        has_both = is_mixed(self.neurons, self.settings.injections)
        self.populations = Populations.of(terms_of(self.settings).classes, self.neurons, has_both)
        self._views = self.populations.views(self.settings.injections)
        #: The key of the population that its factors and terms are of. None for the common ones.
        self.population: str | None = None
        self._table = partial(_class_table, self.checkpoint, {})  # it can be sent to a worker

    def of(self, population: str | None) -> "StoredFit":
        view = copy.copy(self)
        view.population = population
        return view

    @property
    def terms(self) -> Terms:
        terms = terms_of(self.settings)
        if is_apart(self.population):
            return Terms(classes=terms.classes)
        if self.population is None or (local := terms.local) is None:
            return terms
        gain = self.of_class(self.population).local_gain

        def scaled(store: HasVoxels, stored: bool) -> LocalTerm:
            K = local(store, stored)
            return K.shaped(K.widths, [gain * height for height in K.heights])

        return replace(terms, local=scaled)

    @property
    def view(self) -> int:
        """The number from 1 of the experiments that its answers are of, or 0 for all of them."""
        key = self.population or ALL_TRACER
        return 1 + list(self._views).index(key) if key in self._views else 0

    @property
    def tried_groups(self) -> list[int]:
        """Those of `reach_groups` that hold most of one of its view's injections."""
        return np.flatnonzero(self.manifest.arrays[TRIED].read()[self.view - 1]).tolist()

    def injected(self, view: int) -> np.ndarray:
        """(nx,) in stored order."""
        if not view:
            return self.manifest.arrays["source/injected"].read()
        return self.manifest.arrays[INJECTED].read_chunk(view - 1)[0].astype(float)

    def of_class(self, key: str) -> ClassFactors:
        return ClassFactors(extension_of(self.settings), self._table, key)

    def factors(self) -> tuple[ChunkedArray, ChunkedArray]:
        """U and V in stored order: the solved columns, and then any that are blended in."""
        (U, V), arrays = self.solved(), self.manifest.arrays
        if self.population is not None:
            own = self.of_class(self.population)
            U = mapped(U, own.U)
            V = mapped(V, lambda rows, common: own.V(np.r_[rows], common))
        blend = [
            [arrays[name]] if name in arrays else [] for name in ("target/blend", "source/blend")
        ]
        informed = None if self._groups is None else self._groups != NO_DATA
        return joined([U, *blend[0]]), joined([V, *blend[1]], informed)

    def solved(self) -> tuple[ChunkedArray, ChunkedArray]:
        """The checkpoint's U and V. A full-rank fit has W for U and the identity for V."""
        if self.checkpoint is None or self.checkpoint.state.level != 0:
            raise InputError(
                f"{self.manifest.folder} has no checkpoint at the finest level yet. Let it run "
                "on, or run the same `bigconn fit` again to resume it."
            )
        arrays = self.checkpoint.arrays
        if PACKED_V not in arrays:
            return arrays["U"], arrays["V"]
        division = self.manifest.arrays[division_name(0)]
        ranks = self.manifest.fields["settings"]["extension"]["division_ranks"]
        return arrays["U"], unpacked(arrays[PACKED_V], division, ranks)

    def for_solver(self) -> dict[str, ChunkedArray]:
        """What the model has changed of the problem's levels. `Objective` applies it."""
        return {name: a for name, a in self.manifest.arrays.items() if name.startswith("levels/")}

    def reach_groups(self) -> np.ndarray | None:
        """(nx,) in the user's order, if the fit carries nothing between some groups of sources.

        It is `NO_DATA` for the sources of a group without an injection, where W is zero.
        """
        source = StoredVoxels(self.manifest.arrays, "source")
        return None if self._groups is None else source.to_user(self._groups)

    def unmeasured(self) -> np.ndarray:
        """As `unmeasured_targets`. Before format 4 only the digest tells, for whole parcels."""
        if "unmeasured" in self.manifest.fields:
            table = self.manifest.arrays.get(UNMEASURED)
            return table.read() if table else np.zeros((0, 3), int)
        if (digest := Digest.read(self.manifest.folder)) is None:
            return np.zeros((0, 3), int)
        groups, imaged = self.reach_groups(), digest.sums[3] > 0
        homes = np.zeros(len(digest.homes), int) if groups is None else groups[digest.homes]
        members = [np.isin(digest.columns, own) for own in self._views.values()]
        gaps = unmeasured_targets([(np.arange(len(imaged)), imaged)], homes, members)
        targets = VoxelGroups.of(digest.parcels).members(gaps[:, 2])
        rows = np.repeat(gaps[:, :2], list(map(len, targets)), axis=0)
        return np.c_[rows, np.concatenate([np.zeros(0, int), *targets])]

    @cached_property
    def _groups(self) -> np.ndarray | None:
        return self.manifest.arrays[GROUPS].read() if GROUPS in self.manifest.arrays else None


class Fit:
    """A fit as of its newest checkpoint. Get one from `fit` or `open_fit`.

    Parameters
    ----------
    path : path or URL
        The fit store.

    Attributes
    ----------
    path : str
        Where the store lies.
    settings : Settings
        What defines the fit.
    choice : dict or None
        How the settings were chosen, if `fit` chose them.
    problem : dict
        The problem's `identity`, its `path` when the fit began, `injections`, `injection_labels`
        and `summary`.
    source, target : StoredVoxels
        Each side's `coords` and `labels`, in the user's order.
    kinds : dict
        The fitted experiments of each kind that it has, "tracer" and "neurons", as the problem
        numbers them.
    kind : str
        The one that it was opened for.
    classes : dict
        The fitted experiments of each class of that kind. Empty without classes.
    cell_class : str or None
        The class that it was opened for.
    level : int or None
        0 is the finest. None before the first checkpoint.
    iteration : int
        Iterations at the finest level, over all runs.
    objective : float or None
        None until the fit has reached the finest level.
    stop_reason : str or None
        "converged", "stalled", "max_iter", "max_time" or "interrupted"; or "complete" for a model
        that takes no iterations. None if the fit is running, or was killed.
    evidence : Evidence or None
        How much the fit has changed lately. None before enough iterations at the finest level.
    """

    def __init__(self, path: PathLike | Folder) -> None:
        self._stored = StoredFit(Folder.at(path))
        fields = self._stored.manifest.fields
        state = self._stored.checkpoint.state if self._stored.checkpoint else None
        self.path: str = self._stored.manifest.folder.url
        self.settings = self._stored.settings
        columns = self.settings.injections or range(len(self._stored.neurons))
        self.kinds = by_kind(self._stored.neurons, columns)
        self.kind: str = next(iter(self.kinds))
        self.cell_class: str | None = None
        self.choice: dict[str, Any] | None = fields.get("choice")
        self.problem: dict[str, Any] = {"injection_labels": {}} | fields["problem"]
        self.source = StoredVoxels(self._stored.manifest.arrays, "source")
        self.target = StoredVoxels(self._stored.manifest.arrays, "target")
        self.level: int | None = state.level if state else None
        self.iteration: int = state.iteration if state and state.level == 0 else 0
        self.objective: float | None = state.objective if state and state.level == 0 else None
        self.stop_reason: str | None = state.stop_reason if state else None
        self.evidence: Evidence | None = state.evidence if state else None

    def __repr__(self) -> str:
        return (
            f"Fit({self.path!r}: rank {self.settings.rank}, objective {self.objective}, "
            f"iteration {self.iteration}, {self.stop_reason})"
        )

    def _repr_html_(self) -> str:
        facts = {
            "path": self.path,
            "voxels": f"{len(self.source):,} sources, {len(self.target):,} targets",
            **described(self.settings, self.atlas),
            "objective": None if self.objective is None else f"{self.objective:.7g}",
            "iterations": self.iteration,
            "status": self.stop_reason or "unfinished",
        }
        return fact_sheet("Fit", facts)

    @cached_property
    def atlas(self) -> Atlas:
        return Atlas.from_json(self._stored.manifest.fields["atlas"])

    @property
    def classes(self) -> dict[str, list[int]]:
        classes = terms_of(self.settings).classes
        return classes.members(self.kinds[self.kind]) if classes else {}

    @cached_property
    def history(self) -> dict[str, np.ndarray]:
        """`level`, `iteration`, `objective` and `seconds`, with an entry for each iteration."""
        table = (
            self._stored.checkpoint.arrays["history"].read()
            if self._stored.checkpoint
            else np.empty((0, 4))
        )
        columns = dict(zip(HISTORY_COLUMNS, table.T, strict=True))
        return columns | {name: columns[name].astype(int) for name in ("level", "iteration")}

    @cached_property
    def injected(self) -> np.ndarray:
        """(nx,) the fitted injections summed, of its kind and class, in the user's order."""
        return self.source.to_user(self._stored.injected(self._stored.view))

    @property
    def common(self) -> "Fit":
        """The same fit, opened for no class."""
        return self._for(self.kind, None)

    def _for(self, kind: str, cell_class: str | None) -> "Fit":
        if (kind, cell_class) == (self.kind, self.cell_class):
            return self
        view = copy.copy(self)
        vars(view).pop("injected", None)
        view.kind, view.cell_class = kind, cell_class
        view._stored = self._stored.of(key_of(kind != next(iter(self.kinds)), cell_class))
        return view

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """U (ny, r) and V (nx, r), whole, in memory and in the user's order.

        In the extended model, W also has a local term, which `Connectome` includes.
        """

        def whole(array: ChunkedArray, voxels: StoredVoxels) -> np.ndarray:
            result = np.empty(array.shape, array.dtype)
            for rows, chunk in array.chunks():
                result[voxels.order[rows]] = chunk
            return result

        U, V = self._stored.factors()
        return whole(U, self.target), whole(V, self.source)


def stored_fit(fit: Fit) -> StoredFit:
    """The way in for the rest of the package. Users see only `Fit`."""
    return fit._stored


def gains_by_batch(fit: Fit) -> dict[str, float]:
    """Empty unless its problem was merged from several of one kind."""
    names = fit.problem["injection_labels"].get(BATCH, [])
    return dict(zip(names, fit.settings.batch_gains, strict=False))


@runtime_checkable
class HasFit(Protocol):
    """A `Connectome`, as this layer knows it."""

    fit: Fit


FitLike = PathLike | Fit | HasFit


def includes_local(fit: FitLike) -> bool:
    """False for a `Connectome` that was opened to leave the local term out."""
    return bool(getattr(fit, "local", True))


def open_fit(path: FitLike, cell_class: str | None = None, kind: str | None = None) -> Fit:
    """Open a fit store.

    Parameters
    ----------
    path : path, fsspec URL, Fit or Connectome
        The store, or something that has it open already.
    cell_class : str, optional
        Of a fit with classes, the one whose factors are wanted. Its first words are enough.
    kind : {"tracer", "neurons"}, optional
        Likewise, of a fit with both kinds of experiment. The default is "tracer".

    Returns
    -------
    Fit
    """
    found = path.fit if isinstance(path, HasFit) else path
    if not isinstance(found, Fit | str | os.PathLike | Folder):
        raise InputError(
            f"A {type(path).__name__} is not a fit. Give the path of one, a Fit or a Connectome."
        )
    fit = found if isinstance(found, Fit) else Fit(found)
    if kind is not None and kind != fit.kind:
        if kind not in fit.kinds:
            raise InputError(
                f"--kind is {kind!r}, and {fit.path} has {listed(list(fit.kinds))}. Give that, or "
                "merge the other kind into its problem and fit again."
            )
        fit, cell_class = fit._for(kind, None), cell_class or fit.cell_class
    if cell_class is None:
        return fit
    if not fit.classes:
        raise InputError(
            f"{fit.path} has no classes, and so no class {cell_class!r}. Fit it with --classes "
            "line, or ask without a class."
        )
    return fit._for(fit.kind, class_named(fit.classes, cell_class))


def write_fit(
    folder: Folder, problem: Problem, settings: Settings, choice: Mapping[str, Any] | None
) -> None:
    """All but the checkpoints. It copies the voxel tables, so that a fit can be read alone."""
    stored = stored_problem(problem)
    arrays = {
        name: _copied(array, folder / name)
        for name, array in stored.manifest.arrays.items()
        if name.split("/")[0] in SIDES
    }
    injected = stored.sites[:, settings.injections or slice(None)].sum(axis=1)
    arrays["source/injected"] = write_array(folder / "source/injected", injected)
    fields = {
        "software_version": __version__,
        "settings": to_json(settings),
        "choice": choice,
        "problem": {
            "identity": problem.identity,
            "path": str(Folder(problem.path)),
            "injections": problem.injections,
            "injection_labels": problem.injection_labels,
            "summary": problem.summary,
            "neurons": np.flatnonzero(stored.neurons).tolist(),
        },
        "atlas": stored.manifest.fields["atlas"],
    }
    more = estimator_of(settings).arrays(problem, settings, folder)
    groups = more[GROUPS].read() if GROUPS in more else np.zeros(problem.nx, int)
    if len(gaps := _unmeasured(problem, settings, groups)):
        arrays[UNMEASURED] = write_array(folder / UNMEASURED, gaps)
    write_manifest(folder, "fit", fields | {"unmeasured": len(gaps)}, {**arrays, **more})


def _unmeasured(problem: Problem, settings: Settings, groups: np.ndarray) -> np.ndarray:
    """`groups` has that of each stored source."""
    stored, columns = stored_problem(problem), settings.injections or list(range(problem.k))
    if stored.is_sparse:
        return np.zeros((0, 3), int)
    extension = settings.extension
    members = populations_of(problem, extension).views(columns).values() if extension else []
    imaged = (
        (problem.target.order[rows], valid[:, columns] > 0)
        for rows, valid in stored.valid.chunks()
        if not (rows.start and valid.all())
    )
    homes = Divisions(problem, columns, groups).homes
    return unmeasured_targets(imaged, homes, [np.isin(columns, own) for own in members])


def _class_table(
    checkpoint: Checkpoint | None, held: dict[str, np.ndarray], name: str
) -> np.ndarray:
    assert checkpoint is not None  # its factors have been found
    if name not in held:
        held[name] = checkpoint.arrays[CLASS_TABLES + name].read()
    return held[name]


def _copied(array: ChunkedArray, folder: Folder) -> ChunkedArray:
    return replace(array, folder=folder, chunk_rows=min(array.shape[0], 65536)).made_of(array.read)
