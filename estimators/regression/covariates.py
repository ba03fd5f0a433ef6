"""From a dataset's covariates and strata to the columns Z, less those that others determine."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from dgps import Covariate, Dataset
from dgps.dataset import STRATA
from dgps.families import Array
from dgps.settings import first_few
from dgps.subsets import determines
from estimators.regression.banded import FEWEST_COLUMNS, BandedGram
from estimators.regression.columns import Columns
from estimators.regression.gram import ALIAS_TOLERANCE, Gram, Sparse
from estimators.splines.bases import harmonics, quantile_b_splines, quantile_spline

MAX_LEVELS = 500
"""A factor with more levels is eliminated first, and never takes dense columns."""


def spans(widths: Mapping[str, int], start: int = 0) -> dict[str, slice]:
    """The columns of each block, when blocks of these widths stand side by side from `start`."""
    edges = np.cumsum([start, *widths.values()]).tolist()
    return {name: slice(*edges[k : k + 2]) for k, name in enumerate(widths)}


def column_count(covariate: Covariate) -> int:
    """The most columns that the covariate takes as fixed effects. An "auto" df counts as 1."""
    if covariate.discrete:
        return len(covariate.levels) - 1
    df = 1 if covariate.kind == "linear" or covariate.df == "auto" else covariate.df
    return df * (len(covariate.by.levels) if covariate.by else 1)


def knot_values(covariate: Covariate) -> Array:
    """The values whose range and quantiles are its spline's knots."""
    given = covariate.knots_on
    return np.concatenate(list(given.values())) if given else covariate.values


def level_names(name: str, factor: Covariate) -> list[str]:
    """The names of the terms into which a covariate is split `by` this factor."""
    return [f"{name} in {level}" for level in factor.levels]


def _basis(covariate: Covariate, levels: np.ndarray | None) -> Callable[[Array], Sparse]:
    """The function from a covariate's values to its columns. Each kind is defined here."""
    values = covariate.values
    if levels is not None:
        return lambda codes: _indicators(codes, levels)
    if np.ptp(values) == 0:
        return lambda x: sparse.csr_array((len(x), 0))
    if covariate.kind == "linear":
        return lambda x: sparse.csr_array(((x - values.mean()) / values.std())[:, None])
    if covariate.kind == "season":
        return lambda days: sparse.csr_array(harmonics(days, covariate.fixed_df))
    if covariate.degree:
        return quantile_b_splines(knot_values(covariate), covariate.fixed_df, covariate.degree)
    return quantile_spline(knot_values(covariate), covariate.fixed_df).sparse


def _in_rows(block: Sparse, rows: np.ndarray) -> Sparse:
    """The block in these rows, and zero in the others."""
    masked = sparse.csr_array(sparse.diags_array(rows.astype(np.float64)) @ block)
    masked.eliminate_zeros()
    return masked.sorted_indices()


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


def wide_factor_as_strata(data: Dataset) -> Dataset:
    """The data with a factor of over `MAX_LEVELS` levels as their strata, if they have none.

    Any such factor that the strata determine is no longer a covariate.
    """
    wide = {k: factor for k, factor in data.covariates.items() if len(factor.levels) > MAX_LEVELS}
    if not wide:
        return data
    strata = data.strata or max(wide.values(), key=lambda factor: len(factor.levels))
    absorbed = [name for name, factor in wide.items() if determines(strata, factor)]
    kept = {name: term for name, term in data.covariates.items() if name not in absorbed}
    return replace(data, covariates=kept, strata=strata)


@dataclass(frozen=True)
class Aliased:
    """The columns dropped from a covariate, and the `others` that determine them.

    `levels` are the codes of a factor's dropped levels. `whole` says that no column is left.
    """

    count: int
    levels: tuple[int, ...]
    whole: bool
    others: tuple[str, ...]


class Adjustment(Columns):
    """An intercept, then each covariate's columns: indicators, a z-score or a natural spline.

    A covariate `by` a factor is split into a term for each level, and these share their knots.

    As in R's `glm`, a column that those before it determine is dropped; `aliased` says which.
    With `random_clusters`, cluster covariates come last, with a column for every level. They are
    meant to be shrunk, so none of them is dropped.

    Strata are a factor after the other fixed columns, and take precedence over all of them. With
    an intercept for each, a Poisson likelihood is the conditional one (Armstrong, Gasparrini and
    Tobias 2014).
    """

    size = np.inf
    """The negative binomial's size that was estimated with these columns, if any."""

    def __init__(self, data: Dataset, random_clusters: bool = False) -> None:
        self.covariates: dict[str, Covariate] = {}
        self.has_strata, self._whole = data.strata is not None, data.covariates
        split: dict[str, tuple[str, int]] = {}
        for name, covariate in data.covariates.items():
            parts = level_names(name, covariate.by) if covariate.by else []
            split |= {part: (name, code) for code, part in enumerate(parts)}
            self.covariates |= dict.fromkeys(parts or [name], covariate)
        if data.strata:
            self.covariates[STRATA] = replace(data.strata, kind="categorical")
        is_random = {k: random_clusters and x.kind == "cluster" for k, x in self.covariates.items()}
        self._levels = {
            name: _levels(covariate, data, is_random[name])
            for name, covariate in self.covariates.items()
            if covariate.discrete
        }
        names = sorted(self.covariates, key=is_random.__getitem__)
        self._bases, blocks, whole = dict[str, Callable[[Array], Sparse]](), {}, {}
        for name in names:
            covariate, (origin, code) = self.covariates[name], split.get(name, (name, 0))
            if origin not in whole:
                basis = _basis(covariate, self._levels.get(name))
                whole[origin] = basis, basis(covariate.values)
            self._bases[name], block = whole[origin]
            blocks[name] = _in_rows(block, covariate.by.codes == code) if covariate.by else block
        self._kept = {name: np.ones(block.shape[1], dtype=bool) for name, block in blocks.items()}

        self._assemble(data.n, {k: block for k, block in blocks.items() if not is_random[k]})
        if dropped := self._aliased_columns():
            for name, span in self.spans.items():
                self._kept[name] = ~np.isin(np.arange(span.start, span.stop), dropped)
            self._assemble(data.n, {k: blocks[k][:, self._kept[k]] for k in self.spans})
        self.aliased = {
            name: self._explain(name, blocks[name][:, ~keep])
            for name, keep in self._kept.items()
            if not (keep.all() and (keep.any() or name == STRATA))
        }
        if any(is_random.values()):
            fixed = self.fixed
            self._assemble(data.n, {k: block[:, self._kept[k]] for k, block in blocks.items()})
            self.fixed, self.random = fixed, {k: self.spans[k] for k in names if is_random[k]}

    def _assemble(self, rows: int, blocks: Mapping[str, Sparse]) -> None:
        """Make the intercept and these blocks the columns, and set their `spans`."""
        self.spans = spans({name: block.shape[1] for name, block in blocks.items()}, start=1)
        levels = {k: block.shape[1] for k, block in blocks.items() if self.covariates[k].discrete}
        widest = STRATA if self.has_strata else max(levels, key=levels.__getitem__, default="")
        is_wide = levels.get(widest, 0) > (0 if self.has_strata else MAX_LEVELS)
        matrix = sparse.hstack([sparse.csr_array(np.ones((rows, 1))), *blocks.values()], "csr")
        super().__init__(matrix, self.spans[widest] if is_wide else slice(0, 0), self._band())

    def _band(self) -> slice | None:
        """The longest spline's columns, if they are many. Its last three mix both its ends."""
        splines = [span for name, span in self.spans.items() if self.covariates[name].is_spline]
        span = max(splines, key=lambda span: span.stop - span.start, default=slice(0, 0))
        return slice(span.start, span.stop - 3) if span.stop - span.start > FEWEST_COLUMNS else None

    def _aliased_columns(self) -> list[int]:
        ones = np.ones(self.matrix.shape[0])
        if self.band:
            # Where no column comes near to it, the order of elimination does not matter.
            with suppress(np.linalg.LinAlgError):
                gram = BandedGram(self.matrix, self.band, ones, 0.0)
                if (gram.pivots > 1e4 * ALIAS_TOLERANCE * gram.diagonal).all():
                    return []
        return Gram(self._moments(ones), self.wide).aliased()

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

    def has_fixed_effect(self, name: str) -> bool:
        return name in self.covariates and name not in self.random

    def contrasts(self, name: str, values: Array, reference: float) -> Sparse:
        """(values, all columns): a covariate's effect is this times the coefficients."""
        basis, start = self._bases[name], self.spans[name].start
        block = (basis(values) - basis(np.full(len(values), reference)))[:, self._kept[name]]
        shape = (len(values), self.width)
        return sparse.csr_array((block.data, block.indices + start, block.indptr), shape=shape)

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
        return {f"df of {k}": x.fixed_df for k, x in self._whole.items() if x.is_spline}

    def noise_diagnostics(self) -> dict[str, Any]:
        size = {"size": self.size} if np.isfinite(self.size) else {}
        return size | (self.noise.diagnostics() if self.noise else {})

    def diagnostics(self) -> dict[str, Any]:
        aliased = {"aliased": self.notes()} if self.aliased else {}
        return self.spline_df() | self.noise_diagnostics() | aliased
