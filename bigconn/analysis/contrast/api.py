"""`contrast`: from a user's arguments to its table."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bigconn.analysis.connectome import Connectome
from bigconn.analysis.contrast.groups import ComparedGroups, named_groups, opened
from bigconn.analysis.contrast.matching import Matching
from bigconn.analysis.contrast.permutation import LEAST_FREEDOM, Design, permutation_test
from bigconn.analysis.contrast.sites import ContrastSites, observed
from bigconn.analysis.contrast.table import MEASURES, Contrast, ContrastRow
from bigconn.analysis.contrast.targets import Signals, signals
from bigconn.checks import checked_count, checked_number
from bigconn.errors import InputError
from bigconn.models.batches import batch_gains, batches_of
from bigconn.models.classes import TRACER, tracer_note
from bigconn.results.fit import FitLike
from bigconn.space.atlas import attached_atlas
from bigconn.space.region_choice import Parcels, RegionChoice
from bigconn.space.regions import Names, named, names_in
from bigconn.space.voxels import VoxelSpace, space_of
from bigconn.store.folder import PathLike
from bigconn.store.problem import Problem, stored_problem
from bigconn.words import listed

PERMUTATIONS = 10_000

_WIDTH_UM, _WIDTH_VOXELS = 1000, 10
_FLOOR = 1e-3  # of a usual total: the logarithm does not tell weaker signals apart
_LEAST_MEMBERS = 3
_LEAST_RELABELLINGS = 80  # with fewer, two tails and two families may keep every p above 0.05
_LEAST_OVERLAP = 0.2  # the share of the labels' variance that place and dose must leave


def contrast(
    fit: FitLike | Problem,
    classes: str | Sequence[str],
    region: Names,
    *,
    label: str | None = None,
    problem: PathLike | Problem | None = None,
    measure: str = "share",
    within: float | None = None,
    regions: Names | None = None,
    depth: int | None = None,
    parcels: Parcels | None = None,
    atlas: PathLike | None = None,
    permutations: int = PERMUTATIONS,
    seed: int = 0,
) -> Contrast:
    """Where two classes, or two groups of animals, differ in their projections from a region.

    It compares the fitted experiments themselves, and not the fitted W, in which classes borrow
    from each other. docs/how-to/contrast.md gives the method.

    Parameters
    ----------
    fit : path, fsspec URL, Fit, Connectome or Problem
        A fit, with or without classes. With a problem, all of its experiments count.
    classes : str or two str
        The two, such as "Ntsr1,Rbp4". The first words of a name are enough.
    region : str, int or list
        The source regions, by acronym or id. An experiment needs half of its injection in them.
    label : str, optional
        What the two are values of, such as "sex". By default the fit's classes, or else "line".
    problem : path, fsspec URL or Problem, optional
        The fit's problem, if it has moved or was imported again with more labels.
    measure : {"share", "strength"}
        A region's share of an experiment's projection, or its signal per unit injected.
    within : float, optional
        The greatest distance between comparable sites. By default 1000 µm, or 10 voxels if their
        size is unknown.
    regions, depth, parcels : optional
        The target regions, as for `VoxelMap.by_region`. By default the summary structures.
    atlas : path, optional
        An Allen cache, for a fit that was imported without one.
    permutations : int
        How many relabellings to try. If there are no more than this, all are tried.
    seed : int
        Chooses them.

    Returns
    -------
    Contrast
        If too few experiments are comparable, it has no p-values, and `untested` says why.
    """
    if measure not in MEASURES:
        raise InputError(f"--measure is {measure!r}. Give {' or '.join(MEASURES)}.")
    permutations = checked_count(permutations, "--permutations", 100)
    seed = checked_count(seed, "--seed", 0)
    if within is not None and not checked_number(within, "--within"):
        raise InputError("--within is 0. Give a distance above zero.")
    found, data = opened(fit, problem)
    groups = named_groups(found, data, classes, label)
    space, annotation = data.atlas, None
    if atlas is not None:
        space, annotation = attached_atlas(found or data, atlas)
    elif isinstance(fit, Connectome) and (own := space_of(fit.source)).annotation is not None:
        space, annotation = own.atlas, own.annotation
    source = VoxelSpace("source", data.source, space, annotation)
    target = VoxelSpace("target", data.target, space, annotation)
    partition = RegionChoice(space, regions, depth, parcels).of(target)
    inside = source.select(region, "both")
    region = ",".join(named(space, each).acronym for each in names_in(space, region))
    width = within or (_WIDTH_UM if space.voxel_um else _WIDTH_VOXELS)

    columns, notes = _candidates(data, groups, inside)
    names = tuple(groups.members)
    counts = [int(np.isin(columns, own).sum()) for own in groups.members.values()]
    result = Contrast((names[0], names[1]), groups.label, region, measure, notes=notes)
    have = f"{names[0]} has {counts[0]} and {names[1]} has {counts[1]} experiments in {region}"
    if not all(counts):
        return replace(result, untested=f"{have}. Choose a larger region, or other groups.")
    sites = ContrastSites.of(data, source, columns)
    # Each batch has a unit of its own, which only shares are free of.
    batches = batches_of(data)[columns] if measure == "strength" else np.full(len(columns), "")
    sets, first = sites.sets(width, batches), np.isin(columns, groups.members[names[0]])
    near = "in the same region and batch," if len(set(batches)) > 1 else "in the same region"
    near += f" and within {width:g} {'µm' if space.voxel_um else 'voxels'}"
    if (matched := Matching.of(data, sites, first, sets, width)) is None:
        why = f"{have}, but none lies {near} of the other group's. --within sets that distance."
        return replace(result, untested=why)

    sites, design = matched.sites, matched.design
    sided = source.right is not None and target.right is not None
    table = signals(
        data, target, partition, sites, matched.sets, sided=sided, with_total=measure == "strength"
    )
    units = np.where(table.totals > 0, table.totals, 1)
    if measure == "strength":
        gains = batch_gains(data, found.kinds[found.kind] if found else [*range(data.k)])
        units = sites.doses * (np.array(gains)[sites.columns] if gains else 1)
    table = table.pooled(matched.animals, units)
    untested = _obstacle(design)
    if seed and not untested and design.relabellings <= permutations:
        notes.append("Every relabelling was tried, so the seed has no effect.")
    ids, compared = matched.ids(data), f"{have}. {matched.in_words(near)}"
    return replace(
        result,
        rows=_rows(table, design, 0 if untested else permutations, seed),
        experiments={
            name: [ids[index] for index in np.flatnonzero(own)]
            for name, own in zip(names, (design.first, ~design.first), strict=True)
        },
        sets=[[ids[index] for index in own] for own in design.members],
        permutations=0 if untested else min(permutations, design.relabellings),
        untested=untested,
        notes=[compared, *notes, *_confounders(data, groups, sites, matched.first)],
    )


def _candidates(
    problem: Problem, groups: ComparedGroups, inside: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """The groups' experiments in the region, and notes on those that cannot be used."""
    stored, notes = stored_problem(problem), [*groups.notes]
    there = inside[problem.source.order] @ stored.sites >= stored.sites.sum(axis=0) / 2

    def note(columns: Sequence[int], why: str) -> None:
        if names := [problem.injections[column] for column in columns]:
            notes.append(f"Left out, {why}: {listed(names, most=5)}.")

    note([each for each in groups.unlabelled if there[each]], f"as they have no {groups.label}")
    columns = np.array(sorted(j for own in groups.members.values() for j in own if there[j]), int)
    if not len(columns):
        return columns, notes
    counts, totals = observed(problem, columns)
    usable = (counts >= counts.max() / 2) & (totals > 0)
    note(columns[~usable].tolist(), "as they have no signal, or lack most of the targets")
    return columns[usable], notes


def _obstacle(design: Design) -> str | None:
    """Why there can be no p-values, if so."""
    counts = int(design.first.sum()), int((~design.first).sum())
    if (
        min(counts) < _LEAST_MEMBERS
        or design.relabellings < _LEAST_RELABELLINGS
        or design.freedom < LEAST_FREEDOM
    ):
        return (
            f"Only {counts[0]} and {counts[1]} animals are at comparable sites, which is too "
            "few. It takes about five of each at one site, or seven pairs. Choose a larger region."
        )
    if design.overlap < _LEAST_OVERLAP:
        return (
            "Even at comparable sites, the place or the size of an injection all but tells its "
            "group, so their effects cannot be told apart."
        )
    return None


def _rows(table: Signals, design: Design, permutations: int, seed: int) -> list[ContrastRow]:
    """The sums first. They and the regions are two families, which share the 5% equally."""
    logs = np.log(table.values + _FLOOR * (np.median(table.totals) or 1))
    ratios, ps = np.full((2, len(table.headings)), np.nan)
    families = [each for each in (table.summed, ~table.summed) if each.any()]
    for family in families if permutations else ():
        outcome = permutation_test(design, logs[:, family], permutations, seed)
        ratios[family] = np.exp(outcome.difference)
        ps[family] = np.minimum(len(families) * outcome.p, 1)
    # A set weighs the same in both groups' means, so that they are of the same places.
    own = np.bincount(design.strata, design.first) / np.bincount(design.strata)
    weights = np.where(design.first, 1 - own[design.strata], own[design.strata])

    def mean(values: np.ndarray, group: np.ndarray) -> float:
        known = group & ~np.isnan(values)
        return float(np.average(values[known], weights=weights[known])) if known.any() else math.nan

    rows = []
    for index, heading in enumerate(table.headings):
        values, groups = table.values[:, index], (design.first, ~design.first)
        if np.isnan(values).all():
            continue
        first, second = (mean(values, group) for group in groups)
        each = [[None if math.isnan(x) else x for x in values[own].tolist()] for own in groups]
        ratio, p = (None if np.isnan(x) else float(x) for x in (ratios[index], ps[index]))
        seen = mean(table.seen[:, index], design.first)
        summed = bool(table.summed[index])
        rows.append(
            ContrastRow(*heading, first, second, ratio, p, seen, summed, (each[0], each[1]))
        )
    regions = sorted(
        (row for row in rows if not row.summed),
        key=lambda row: (2 if row.p is None else row.p, -abs(row.first - row.second)),
    )
    return [row for row in rows if row.summed] + regions


def _confounders(
    problem: Problem, groups: ComparedGroups, sites: ContrastSites, first: np.ndarray
) -> list[str]:
    """Notes on what else parts the two groups."""
    notes, names = [], list(groups.members)
    doses = [float(np.median(sites.doses[own])) for own in (first, ~first)]
    if max(doses) > 2 * min(doses):
        notes.append(
            f"The injections of {names[int(doses[1] > doses[0])]} are "
            f"{max(doses) / min(doses):.1f} times as large, by their medians. The ratios and "
            "p-values allow for that, and the means do not."
        )
    for label, values in problem.injection_labels.items():
        ours, theirs = ([values[j] for j in sites.columns[own]] for own in (first, ~first))
        shared = sum(min(ours.count(v) / len(ours), theirs.count(v) / len(theirs)) for v in {*ours})
        repeats = 2 * len({*ours, *theirs}) <= len(first)
        if repeats and shared < 0.5 and label not in (groups.follows, TRACER):
            notes.append(f"The two groups also differ in their {label}, which is not allowed for.")
    compared = dict(
        zip(names, (sites.columns[own].tolist() for own in (first, ~first)), strict=True)
    )
    if groups.follows != TRACER and (note := tracer_note(problem, compared)):
        notes.append(note)
    return notes
