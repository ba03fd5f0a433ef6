"""Why a model with the covariates' columns cannot be fitted: too large, or not identifiable."""

from dataclasses import replace

import numpy as np

from dgps import Covariate, Dataset, Family
from dgps.dataset import used_values
from dgps.families import FEWEST_BINARY_ROWS, Array
from dgps.subsets import informative, informative_rows
from estimators.regression.covariates import (
    MAX_LEVELS,
    Adjustment,
    column_count,
    wide_factor_as_strata,
)
from estimators.regression.gram import ALIAS_TOLERANCE
from estimators.regression.noise import Noise, noise_refusal
from estimators.regression.profile import profile

MAX_FACTOR = 500_000
MAX_COLUMNS = 3000
"""The most covariate columns, apart from the largest factor, which may have `MAX_FACTOR`."""


def _stratum_count(data: Dataset) -> int:
    return len(np.unique(data.strata.codes)) if data.strata else 0


def _has_one_case_in_each_set(data: Dataset) -> bool:
    cases = np.nan_to_num(data.outcome).reshape(data.n, -1).T
    sets = data.strata
    return sets is not None and all(np.bincount(sets.codes, y).max() <= 1 for y in cases)


def strata_refusal(data: Dataset) -> str | None:
    """Why the strata, or a factor that is taken as strata, cannot be conditioned on."""
    if data.family is Family.CONDITIONAL_LOGISTIC and not _has_one_case_in_each_set(data):
        return "conditional logistic regression needs matched sets as strata, with one case each"
    if not data.strata:
        return None
    if not len(informative_rows(data)):
        return "the outcome is constant within every stratum"
    count = _stratum_count(data)
    if data.family is Family.BERNOULLI and data.n < FEWEST_BINARY_ROWS * count:
        return (
            f"an intercept for each of {count:,} strata or levels, with under "
            f"{FEWEST_BINARY_ROWS} rows each, biases a logistic model (for matched sets with one "
            "case each, use the family conditional-logistic)"
        )
    return None


def sparse_size_refusal(data: Dataset) -> str | None:
    """Why even a sparse design of the covariates, with random clusters, cannot be solved."""
    counts = {name: column_count(term) for name, term in data.covariates.items()}
    levels = max((counts[k] for k, term in data.covariates.items() if term.discrete), default=0)
    if strata := _stratum_count(data):
        levels = strata - 1
    if levels >= MAX_FACTOR:
        return f"a factor of {levels + 1:,} levels is beyond the limit of {MAX_FACTOR:,}"
    if (columns := sum(counts.values()) - (0 if strata else levels)) > MAX_COLUMNS:
        return (
            f"the covariates take {columns:,} columns beside the largest factor, more than the "
            f"limit of {MAX_COLUMNS:,}"
        )
    unshrunk = [name for name, term in data.covariates.items() if term.kind != "cluster"]
    fixed = (strata or 1) + sum(counts[name] for name in unshrunk)
    if fixed >= data.n:
        return f"{data.n} rows are too few for the covariates' {fixed} columns"
    return strata_refusal(data)


def dense_size_refusal(data: Dataset, columns: int, random_clusters: bool = False) -> str | None:
    """Why a dense design of the covariates and `columns` more cannot be fitted."""
    columns += _stratum_count(data) or 1
    for name, term in data.covariates.items():
        if term.kind == "cluster" and random_clusters:
            continue
        columns += column_count(term)
        if len(term.levels) > MAX_LEVELS:
            return (
                f"it fits {name!r} as fixed effects, and {len(term.levels):,} levels are more "
                f"than the limit of {MAX_LEVELS}"
            )
    if columns >= data.n:
        and_strata = " and strata" if data.strata else ""
        return f"{data.n} rows are too few for a basis of {columns} columns{and_strata}"
    return strata_refusal(data)


def _lost_direction(gram: Array, rows: int) -> Array:
    """The part of (1, ..., 1) in the null space of the Gram matrix of standardised lags."""
    eigenvalues, axes = np.linalg.eigh(gram / rows)
    null = axes[:, eigenvalues < ALIAS_TOLERANCE]
    direction = null @ null.sum(axis=0)
    return direction if np.linalg.norm(direction) > 1e-2 else np.zeros_like(direction)


def unidentifiable(data: Dataset, random_clusters: bool = False) -> str | None:
    """Which target's cumulative effect the other terms absorb, or None if there is none.

    The test is on the model with a slope for each lag: the sum of those slopes must be estimable
    beside the covariates and the other exposures' means over their lags.
    """
    fixed = {
        name: replace(covariate, df=1) if covariate.df == "auto" else covariate
        for name, covariate in data.covariates.items()
        if not (random_clusters and covariate.kind == "cluster")
    }
    if not fixed and len(data.exposures) == 1 and not data.strata:
        return None
    means = {name: Covariate(x.history.mean(axis=1)) for name, x in data.exposures.items()}
    for name in data.targets:
        others = fixed | {other: mean for other, mean in means.items() if other != name}
        alone = replace(data, exposures={name: data.exposures[name]}, covariates=others, adjust={})
        adjustment, lags = Adjustment(alone), data.exposures[name].history
        # With fewer rows than slopes, or lags that repeat each other, no other term is to blame.
        if data.n <= lags.shape[1] + adjustment.fixed:
            continue
        lags -= lags.mean(axis=0)
        lags /= lags.std() or 1.0
        slopes = profile([(slice(None), lags)], adjustment, np.ones(data.n))
        if _lost_direction(slopes.unadjusted, data.n).any():
            continue
        if (direction := _lost_direction(slopes.information, data.n)).any():
            causes = ", ".join(map(repr, adjustment.needed_for(lags @ direction)))
            return (
                f"the effect of {name!r} cannot be told apart from that of {causes}, which "
                "determines its values; leave that out of the model"
            )
    return None


def dense_refusal(data: Dataset, columns: int, random_clusters: bool = False) -> str | None:
    """Why a dense model of the covariates and `columns` more cannot be fitted, or None."""
    return dense_size_refusal(data, columns, random_clusters) or unidentifiable(
        data, random_clusters
    )


def _constant_modifier(data: Dataset) -> str | None:
    is_constant = data.modifier and not np.ptp(data.modifier.values)
    return (
        f"the modifier {data.modifier.name!r} never varies"
        if data.modifier and is_constant
        else None
    )


def linear_model_refusal(data: Dataset, columns: int, noise: Noise) -> str | None:
    """Why a `LinearModel` cannot fit the data with so many `columns` for its exposures, or None."""
    kept = informative(wide_factor_as_strata(data))
    # The message must call a factor by its name, even if it has become the strata.
    return (
        dense_size_refusal(kept, columns)
        or _constant_modifier(kept)
        or unidentifiable(kept if data.strata else data)
        or noise_refusal(kept, noise)
    )


def constant_refusal(data: Dataset) -> str | None:
    """For a method that scales each exposure by its spread."""
    constant = (name for name, x in data.exposures.items() if not np.ptp(used_values(x)))
    return next((f"{name!r} never varies" for name in constant), None)
