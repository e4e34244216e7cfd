"""What some factors and a local term predict for a problem's injections."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import sparse

from bigconn.models.extension import populations_of
from bigconn.models.populations import is_apart, key_of
from bigconn.models.settings import Settings
from bigconn.models.terms.class_factors import ClassFactors
from bigconn.models.terms.fitted import terms_of
from bigconn.models.terms.local import own_near_field
from bigconn.models.terms.near_field import Predictor
from bigconn.store.chunks import runs
from bigconn.store.problem import Problem, stored_problem

T = TypeVar("T")

BATCH_ROWS = 4096
_PANEL = 96


@dataclass(frozen=True, eq=False)
class Factors:
    """W = U Vᵀ. Each function gives some stored rows."""

    U: Callable[[slice], np.ndarray]
    V: Callable[[np.ndarray], np.ndarray]
    #: What gives each of the tables from which `ClassFactors` works.
    tables: dict[str, Callable[[], np.ndarray]] = field(default_factory=dict)


class _Panels:
    """Vᵀ X. A column of V lies in one division, so like injections meet few of the columns."""

    def __init__(self, sums: np.ndarray) -> None:
        meeting = [sums[run].any(axis=0) for run in runs(len(sums), _PANEL)]
        order = np.lexsort(sorted(meeting, key=np.count_nonzero))
        self._sums, self._places, self._parts = sums, np.argsort(order), []
        for run in runs(len(order), _PANEL):
            met = np.flatnonzero((own := sums[:, order[run]]).any(axis=1))
            self._parts.append((run, met, own[met]))
        if 2 * sum(own.size for _, _, own in self._parts) > sums.size:
            self._parts = []
        self._scaled: tuple[np.ndarray, np.ndarray] | None = None

    def after(self, U: np.ndarray) -> np.ndarray:
        """U Vᵀ X."""
        if not self._parts:
            return U @ self._sums
        found = np.empty((len(U), len(self._places)), np.result_type(U, self._sums))
        columns = U.T.copy()
        for run, met, own in self._parts:
            np.matmul(columns[met].T, own, out=found[:, run])
        return found.take(self._places, axis=1)

    def misfit(self, U: np.ndarray, Y: sparse.csr_array, factors: np.ndarray) -> float:
        """‖U Vᵀ X F − Y‖² with these factors on the diagonal of F, without forming the product."""
        if self._scaled is None:  # they are the same for every span
            scaled = np.ascontiguousarray((self._sums * factors).T)
            self._scaled = scaled, scaled.T @ scaled
        scaled, gram = self._scaled
        found = -2 * (Y @ scaled)
        for run in runs(len(gram), _PANEL):
            if len(linked := np.flatnonzero(gram[run].any(axis=0))):
                own = slice(linked[0], linked[-1] + 1)
                found[:, run] += U[:, own] @ gram[own, run]
        return float(np.vecdot(found, U).sum(dtype=float) + np.square(Y.data, dtype=float).sum())


class Prediction:
    """Stored rows of W X, for some of the injections."""

    def __init__(
        self,
        problem: Problem,
        factors: Factors,
        near: Predictor | None,
        dtype: str,
        columns: Sequence[int],
        classes: Sequence[ClassFactors | None] | None = None,
    ) -> None:
        """`near` gives K X. `classes` has each column's, or None for the common connectome."""
        self._U, self._count, self._dtype = factors.U, len(columns), dtype
        self._near = near
        classes = classes or [None] * len(columns)
        self._local = np.array([each.local_gain if each else 1 for each in classes], dtype)
        self._sums: Mapping[ClassFactors | None, tuple[list[int], _Panels]] = {}
        for each in dict.fromkeys(classes):
            own = [place for place, its in enumerate(classes) if its is each]
            # The copy is let go, and with it the class's V.
            V = partial(_class_rows, copy(each), factors) if each else factors.V
            sums = _site_sums(problem, V, [columns[place] for place in own])
            self._sums |= {each: (own, _Panels(sums.astype(dtype)))}

    def __call__(self, rows: slice) -> np.ndarray:
        return self.given(rows, self._U(rows))

    def given(self, rows: slice, U: np.ndarray) -> np.ndarray:
        """For a caller who has these rows of U already."""
        found = np.empty((len(U), self._count), self._dtype)
        for each, (own, sums) in self._sums.items():
            part = sums.after(each.U(rows, U) if each else U)
            found[:, own if len(own) < self._count else slice(None)] = part
        if self._near:
            found += self._local * self._near(rows)
        return found

    def sparse_misfit(
        self, rows: slice, U: np.ndarray, Y: sparse.csr_array, factors: np.ndarray
    ) -> float:
        """The squared error against these rows of Y, for a fit with no local term."""
        return sum(
            sums.misfit(each.U(rows, U) if each else U, Y[:, own], factors[own])
            for each, (own, sums) in self._sums.items()
        )


def own_prediction(
    problem: Problem, settings: Settings, factors: Factors, columns: Sequence[int] | None
) -> Prediction:
    """W X for these injections, each by its class, from factors that were made for this problem."""
    own, by_column = columns or range(problem.k), None
    if (extension := settings.extension) and extension.class_gains:
        factors_of = {
            key: ClassFactors(extension, lambda name: factors.tables[name](), key)
            for key in extension.class_gains
        }
        keys = populations_of(problem, extension).of_injection
        by_column = [population_in(factors_of, keys[column]) for column in own]
    near = own_near_field(problem, settings, own)
    return Prediction(problem, factors, near, settings.dtype, own, by_column)


def population_in(fitted: Mapping[str, T], key: str | None) -> T | None:
    """A class that was not fitted has the common connectome of its kind."""
    return fitted.get(key or "") or fitted.get(key_of(is_apart(key), None) or "")


def with_doses(
    problem: Problem,
    settings: Settings,
    linear: Predictor,
    columns: Sequence[int] | None = None,
    own: bool = True,
) -> Predictor:
    """From W X to what the injections should show. Only in its `own` problem has a fit gains."""
    factors = dose_factors(problem, settings, columns, own)
    return lambda rows: linear(rows) * factors


def dose_factors(
    problem: Problem, settings: Settings, columns: Sequence[int] | None, own: bool = True
) -> np.ndarray:
    terms, stored = terms_of(settings), stored_problem(problem)
    factors = np.where(stored.neurons, 1, terms.dose_law(stored.doses))
    if own:
        gains = np.array(settings.batch_gains or [1.0] * problem.k)
        gains[settings.injections or slice(None)] = terms.gains
        factors *= gains
    return factors[list(columns or range(problem.k))].astype(settings.dtype)


def _site_sums(
    problem: Problem, V: Callable[[np.ndarray], np.ndarray], columns: Sequence[int]
) -> np.ndarray:
    """Vᵀ X for these injections, from the injected rows alone."""
    sites = stored_problem(problem).sites[:, list(columns)]
    used = np.flatnonzero(np.diff(sites.indptr))
    batches = np.split(used, np.flatnonzero(np.diff(used // BATCH_ROWS)) + 1)
    return np.asarray(sum(sites[rows].T @ V(rows) for rows in batches)).T


def _class_rows(own: ClassFactors, common: Factors, rows: np.ndarray) -> np.ndarray:
    return own.V(rows, common.V(rows))
