"""The columns that adjust a model for the covariates, without those that others determine."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dgps import Covariate, Dataset
from dgps.dataset import STRATA
from dgps.families import Array
from dgps.settings import first_few
from estimators.adjustment.gram import Gram, Moments, Sparse, moments
from estimators.splines.bases import quantile_spline

MAX_LEVELS = 500
"""A factor with more levels is too wide for a dense design."""

_DENSE_COLUMNS = 16


def spans(blocks: Mapping[str, Any], start: int) -> dict[str, slice]:
    """The columns that each block takes when they stand side by side from `start`."""
    edges = start + np.cumsum([0, *(block.shape[1] for block in blocks.values())])
    return {name: slice(edges[i], edges[i + 1]) for i, name in enumerate(blocks)}


def column_count(covariate: Covariate) -> int:
    """The most columns that the covariate takes as fixed effects."""
    if covariate.discrete:
        return len(covariate.levels) - 1
    return 1 if covariate.kind == "linear" else covariate.df


def _indicators(codes: Array, levels: np.ndarray) -> Sparse:
    rows = np.flatnonzero(np.isin(codes, levels))
    cells = (rows, np.searchsorted(levels, codes[rows]))
    return sparse.csr_array((np.ones(len(rows)), cells), shape=(len(codes), len(levels)))


def _levels(covariate: Covariate, data: Dataset, random: bool) -> np.ndarray:
    """The codes that get a column. A fixed factor has none for its baseline.

    That is its first level whose mean has a finite link. Against a level with no events, all the
    other coefficients would run off to infinity with the intercept.
    """
    present = np.unique(covariate.codes)
    if random:
        return present
    totals = np.bincount(covariate.codes, data.outcome)[present]
    means = totals / np.bincount(covariate.codes)[present]
    return np.delete(present, np.argmax(data.family.variance(means) > 0))


def _basis(covariate: Covariate, levels: np.ndarray | None) -> Callable[[Array], Sparse]:
    """From values to columns."""
    values = covariate.values
    if levels is not None:
        return lambda codes: _indicators(codes, levels)
    if np.ptp(values) == 0:
        return lambda x: sparse.csr_array((len(x), 0))
    if covariate.kind == "linear":
        return lambda x: sparse.csr_array(((x - values.mean()) / values.std())[:, None])
    spline = quantile_spline(values, covariate.df)

    def columns(x: Array) -> Sparse:
        # Many groups share their times, and all their rows at once would be a large dense array.
        distinct, where = np.unique(x, return_inverse=True)
        return sparse.csr_array(spline(distinct))[where]

    return columns


@dataclass(frozen=True)
class Aliased:
    """The columns dropped from a covariate, and the other covariates that determine them.

    `levels` are the codes of a factor's dropped levels. `whole` says that no column is left.
    """

    count: int
    levels: tuple[int, ...]
    whole: bool
    others: tuple[str, ...]


class Adjustment:
    """An intercept, then each covariate's columns: indicators, a z-score or a natural spline.

    As in R's `glm`, a column that those before it determine is dropped; `aliased` says which.
    With `random_clusters`, cluster covariates come last, with a column for every level. They are
    meant to be shrunk, so none of them is dropped.

    Strata are a factor after the other fixed columns, and take precedence over all of them.
    """

    def __init__(self, data: Dataset, random_clusters: bool = False) -> None:
        self.covariates, self.has_strata = dict(data.covariates), data.strata is not None
        if data.strata:
            self.covariates[STRATA] = replace(data.strata, kind="categorical")
        self.random = [
            k for k, item in data.covariates.items() if random_clusters and item.kind == "cluster"
        ]
        names = sorted(self.covariates, key=lambda name: name in self.random)
        self._levels = {
            name: _levels(item, data, name in self.random)
            for name, item in self.covariates.items()
            if item.discrete
        }
        self._bases = {k: _basis(self.covariates[k], self._levels.get(k)) for k in names}
        blocks = {k: basis(self.covariates[k].values) for k, basis in self._bases.items()}
        self._kept = {name: np.ones(block.shape[1], dtype=bool) for name, block in blocks.items()}

        self._place(data.n, {k: block for k, block in blocks.items() if k not in self.random})
        for column in self.gram(np.ones(data.n)).aliased():
            name = next(k for k, span in self.spans.items() if span.start <= column < span.stop)
            self._kept[name][column - self.spans[name].start] = False
        kept = {name: block[:, self._kept[name]] for name, block in blocks.items()}
        self._place(data.n, {k: block for k, block in kept.items() if k not in self.random})
        self.fixed = self.matrix.shape[1]
        """The number of columns before the clusters'."""
        self.aliased = {
            name: self._explain(name, blocks[name][:, ~keep])
            for name, keep in self._kept.items()
            if not (keep.all() and (keep.any() or name == STRATA))
        }
        if self.random:
            self._place(data.n, kept)

    def _place(self, rows: int, blocks: Mapping[str, Sparse]) -> None:
        ones = sparse.csr_array(np.ones((rows, 1)))
        self.matrix: Sparse = sparse.hstack([ones, *blocks.values()], format="csr")
        self.spans = spans(blocks, 1)
        narrow = self.matrix.shape[1] <= _DENSE_COLUMNS and not self.has_strata
        self.quickest = self.matrix.toarray(order="F") if narrow else self.matrix
        """`matrix`, dense if it is so narrow that products are quicker that way."""
        widths = {k: block.shape[1] for k, block in blocks.items() if self.covariates[k].discrete}
        widest = max(widths, key=widths.__getitem__, default="")
        self._wide = self.spans[widest] if widths.get(widest, 0) > MAX_LEVELS else slice(0, 0)
        if self.has_strata:
            self._wide = self.spans[STRATA] if widths[STRATA] else slice(0, 0)

    def _explain(self, name: str, dropped: Sparse) -> Aliased:
        keep = self._kept[name]
        levels = self._levels[name][~keep].tolist() if name in self._levels else []
        # Unequal weights keep the columns' dependences from cancelling in their sum.
        mixed = dropped @ np.sqrt(np.arange(2.0, dropped.shape[1] + 2))
        others = tuple(other for other in self.needed_for(mixed) if other != name)
        return Aliased(dropped.shape[1], tuple(levels), not keep.any(), others)

    def needed_for(self, column: Array) -> list[str]:
        """The covariates that take part in the least-squares fit of a column of values."""
        coefficients = self.gram(np.ones(len(column))).solve(self.matrix.T @ column)
        return [
            name
            for name, span in self.spans.items()
            if np.ptp(self.matrix[:, span] @ coefficients[span]) > 1e-4 * np.ptp(column)
        ]

    def gram(self, weights: Array, penalty: Array | float = 0.0) -> Gram:
        return Gram(moments(self.quickest, self._wide, weights), self._wide, penalty)

    @cached_property
    def _quick_moments(self) -> Callable[[Array], Moments]:
        from estimators.adjustment.moments import QuickMoments

        return QuickMoments(self.quickest, self._wide)

    def quick_gram(self, weights: Array, penalty: Array) -> Gram:
        """`gram`, in a form that takes longer to set up and is then several times quicker."""
        return Gram(self._quick_moments(np.ascontiguousarray(weights)), self._wide, penalty)

    @cached_property
    def transposed(self) -> Sparse:
        """`quickest`, transposed."""
        return sparse.csr_array(self.matrix.T) if self.quickest is self.matrix else self.quickest.T

    @cached_property
    def design(self) -> Array:
        """`matrix` as a dense array, without the strata, which `regression.strata` profiles out."""
        return self.matrix[:, : self.spans[STRATA].start if self.has_strata else None].toarray()

    def contrasts(self, name: str, values: Array, reference: float) -> Sparse:
        """(values, all columns): a covariate's effect is this times the coefficients."""
        basis, span = self._bases[name], self.spans[name]
        own = (basis(values) - basis(np.full(len(values), reference)))[:, self._kept[name]]
        shape = (len(values), self.matrix.shape[1])
        return sparse.csr_array((own.data, own.indices + span.start, own.indptr), shape=shape)

    def notes(self) -> list[str]:
        """A sentence for each covariate that lost columns."""
        return [self._note(name, lost) for name, lost in self.aliased.items()]

    def _note(self, name: str, lost: Aliased) -> str:
        if not lost.count:
            return f"The covariate {name!r} is dropped: it is constant."
        if lost.whole:
            what = f"The covariate {name!r} is"
        elif lost.levels:
            labels = first_few([repr(self.covariates[name].levels[k]) for k in lost.levels])
            start, verb = ("level", "is") if lost.count == 1 else ("levels", "are")
            what = f"The {start} {labels} of {name!r} {verb}"
        else:
            verb = "is" if lost.count == 1 else "are"
            what = f"{lost.count} of the {len(self._kept[name])} columns of {name!r} {verb}"
        if not lost.others:
            return f"{what} dropped: it has too few distinct values."
        return f"{what} dropped, as aliased with {', '.join(map(repr, lost.others))}."

    def spline_df(self) -> dict[str, int]:
        """The diagnostic of each smooth or trend covariate's df."""
        return {
            f"df of {name}": item.df
            for name, item in self.covariates.items()
            if item.kind in ("smooth", "trend")
        }

    def diagnostics(self) -> dict[str, list[str]]:
        return {"aliased": self.notes()} if self.aliased else {}
