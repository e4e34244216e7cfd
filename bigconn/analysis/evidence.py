"""Working out on which experiments a connection rests."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigconn.analysis.answers.evidence import Connection, EvidenceTable, ExperimentEvidence
from bigconn.analysis.reliability.intervals import ENDS, SUPPORTS, UNMEASURED, Inference
from bigconn.analysis.reliability.observations import Observations
from bigconn.analysis.reliability.spill_over import (
    LEAST_WEIGHT,
    SPILL_OVER,
    SpillOver,
    explained,
    shares_inside,
)
from bigconn.errors import InputError
from bigconn.geometry.groups import VoxelGroups
from bigconn.space.regions import Parcellation
from bigconn.store.problem import KINDS
from bigconn.words import listed

#: Some voxels, and those in words.
Chosen = tuple[np.ndarray, str]

_LEAST_SHARE = 0.05  # of a site, for that part to be listed


@dataclass(frozen=True)
class SourceMap:
    """A source, and what the fit gives for it."""

    chosen: Chosen
    regions: Parcellation  # of all the sources
    values: np.ndarray
    unmeasured: np.ndarray  # by its class, even if that borrows
    population: str


def evidence_table(source: SourceMap, targets: list[Chosen], inference: Inference) -> EvidenceTable:
    inside = np.array([own for own, _ in targets])
    if len(targets) > 2 or inside.sum(axis=0).max() > 1:
        raise InputError("--to takes one region, or two that do not overlap. List fewer.")
    groups = VoxelGroups(np.where(inside.any(axis=0), inside.argmax(axis=0), -1), len(inside))
    posterior, (parcels, is_divided) = inference.posterior, inference.whole_groups(groups.index)
    if is_divided:
        raise InputError(
            "The fit keeps no sums of its experiments over just that target. Name a larger one, or "
            "import the problem with its labels."
        )
    seed = inference.sources([(np.flatnonzero(source.chosen[0]), None)])
    totals = groups.sums(np.nan_to_num(source.values))
    totals[groups.sums(~np.isnan(source.values)) == 0] = np.nan
    found = inference.intervals(seed, groups, totals[None])
    supports = np.where(groups.sums(~source.unmeasured), found.support[0], UNMEASURED)
    figures = np.array([totals, *found.ends[2:, 0]]).T / (seed.amounts[0] or 1)
    sites, connections = _Sites(posterior.observations, source), []
    measured = (raw := posterior.observations.totals(parcels)[0]) / posterior.factors
    shares = posterior.shares(parcels)
    weights = seed.weights.weights[:, 0] if seed.weights else np.zeros(measured.shape[1])
    near = shares_inside(posterior.observations, seed.seeds[0]) if seed.seeds else 0 * weights
    of_tracer = seed.weights.of_tracer[:, 0] if seed.weights else weights
    parts = np.where(measured > 0, explained(shares, of_tracer, near, np.arange(len(near))), np.nan)
    spill = SpillOver.of(shares, posterior.observations.neurons, weights, of_tracer, near)
    for row, (_, name) in enumerate(targets):
        own = posterior.process.passed_on(shares.gaps[row], weights * ~np.isnan(totals[row]))
        connections.append(
            Connection(
                source=source.chosen[1],
                target=name,
                **dict(zip(("estimate", *ENDS[2:]), figures[row].tolist(), strict=True)),
                support=SUPPORTS[supports[row]],
                spill_over=float(spill.share[row] if own.any() else np.nan),
                experiments=sites.listed(own, measured[row], parts[row]),
                summary=sites.summary(np.maximum(own, 0), spill, row, raw[row]),
                **sites.cells(raw[row]),
            )
        )
    has_two = len(targets) == 2 and not np.isnan(found.ends).any()
    chance = inference.chance_of_more(seed, groups, totals) if has_two else None
    return EvidenceTable(connections, chance, source.population, found.notes)


class _Sites:
    """Each experiment's share in a source, and where the rest of it lies."""

    def __init__(self, observations: Observations, source: SourceMap) -> None:
        sites, regions = (observations.X / observations.doses).tocsc(), source.regions
        self._ids, self._classes = observations.ids, observations.digest.classes
        self._shares, rest = sites.T @ source.chosen[0], sites * ~source.chosen[0][:, None]
        self._by_region = VoxelGroups(regions.index, len(regions.structures)).sums(rest).toarray()
        self._neurons = observations.neurons
        self._acronyms = [item.acronym for item in regions.structures]

    def listed(
        self, weights: np.ndarray, measured: np.ndarray, explained: np.ndarray
    ) -> list[ExperimentEvidence]:
        return [
            ExperimentEvidence(
                self._ids[j],
                self._classes[j] if self._classes else None,
                float(weights[j]),
                float(self._shares[j]),
                self._chief(self._by_region[:, j]),
                float(measured[j]),
                float(explained[j]),
                bool(explained[j] >= SPILL_OVER and not self._neurons[j]),
                KINDS[int(self._neurons[j])],
            )
            for j in np.lexsort([-self._shares, -weights]).tolist()
            if abs(weights[j]) >= LEAST_WEIGHT or self._shares[j] >= _LEAST_SHARE
        ]

    def cells(self, measured: np.ndarray) -> dict[str, Any]:
        """The last three fields of a `Connection`."""
        lengths = measured[self._neurons & (self._shares > 0) & ~np.isnan(measured)]
        mean = float(lengths.mean()) if len(lengths) else np.nan
        return {
            "cells": len(lengths),
            "cells_reaching": int((lengths > 0).sum()),
            "cells_mean_um": mean,
        }

    def summary(self, weights: np.ndarray, spill: SpillOver, row: int, measured: np.ndarray) -> str:
        if not weights.any():
            return "No experiment of the source's division and class has measured the target."
        weights = weights / weights.sum()
        chief, count = list(self._chief(self._by_region @ weights)), (self._shares >= 0.5).sum()
        cells, reaching, mean = self.cells(measured).values()
        sentences = {
            f"By weight, {weights @ self._shares:.0%} of the sites lies in the source.": True,
            f"The rest is chiefly in {listed(chief[:4])}.": chief,
            f"Spill-over explains {spill.share[row]:.0%} of the estimate.": True,
            f"Experiments with half of their site or more in the source: {count}.": True,
            f"Those that confirm the estimate: {spill.confirming[row]}.": count,
            f"Those that show under half of it: {spill.contradicting[row]}.": count,
            "So it rests on injections in other regions.": spill.prevails[row],
            f"Of the {cells:,} neurons in the source, {reaching:,} reach the target.": cells,
            f"Their mean length there is {mean:,.0f} µm, counting all {cells:,}.": reaching,
            "No neuron has its soma in the source.": self._neurons.any() and not cells,
        }
        return " ".join(filter(sentences.get, sentences))

    def _chief(self, shares: np.ndarray) -> dict[str, float]:
        parts = np.argsort(-shares)[: np.count_nonzero(shares >= _LEAST_SHARE)]
        return {self._acronyms[part]: float(shares[part]) for part in parts}
