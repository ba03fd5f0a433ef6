"""A member's surfaces, on the tables that all members are compared on."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dgps import Dataset
from dgps.families import Array
from dgps.subsets import Rows, take_rows
from estimators.interface.base import Fitted
from estimators.interface.checks import (
    BadEstimate,
    checked_array,
    checked_fitted,
    checked_null_probability,
)
from estimators.quadratic.likelihood import DRAWS
from estimators.quadratic.tables import Table

FOLDS = 10


class Surface(NamedTuple):
    """One exposure's coefficients: their `mean`, and `draws` (draws, coefficients).

    A member that has no draws is refitted without each fold of the rows. `refits` then has those
    coefficients, (folds, coefficients), and the draws are the jackknife's. `null_probability` is
    that of no effect, from a member that gives one.
    """

    mean: Array
    draws: Array
    refits: Array | None = None
    null_probability: float | None = None


def _on_table(table: Table, surfaces: Array) -> Array:
    """Surfaces (..., knots, lags) as coefficients (..., coefficients), with the mean 0."""
    coefficients = (surfaces - (table.shares @ surfaces)[..., None, :]) @ table.from_lags
    return coefficients.reshape(*coefficients.shape[:-2], -1)


def _estimate(fitted: Fitted, name: str, table: Table) -> Array:
    surface = fitted.surface_estimate(name, table.knots.copy(), table.middle)
    if surface is None:
        raise BadEstimate("it gives no surface, which a stack needs to compare its members")
    shape = (len(table.knots), len(table.lag))
    return _on_table(table, checked_array(surface, shape, "the surface"))


def folds_of(blocks: Sequence[Rows]) -> list[Rows]:
    """Every tenth block, so that each fold spans the whole study."""
    return [np.concatenate(blocks[k::FOLDS]) for k in range(min(FOLDS, len(blocks)))]


def surfaces(
    refit: Callable[[Dataset], Fitted],
    fitted: Fitted,
    data: Dataset,
    tables: Mapping[str, Table],
    blocks: Sequence[Rows],
    seed: int,
) -> dict[str, Surface]:
    """A `fitted` member's surface for each exposure, as coefficients on that exposure's table."""
    rng = np.random.default_rng([seed, 2])
    fitted = checked_fitted(fitted)
    by_exposure, refitted = {}, list[Fitted]()
    for name, table in tables.items():
        mean = _estimate(fitted, name, table)
        null_probability = checked_null_probability(fitted, name)
        drawn = fitted.surface_draws(name, table.knots.copy(), table.middle, DRAWS, rng)
        if drawn is not None:
            shape = (DRAWS, len(table.knots), len(table.lag))
            draws = _on_table(table, checked_array(drawn, shape, "the draws"))
            by_exposure[name] = Surface(mean, draws, null_probability=null_probability)
            continue
        refitted = refitted or [
            refit(take_rows(data, np.delete(np.arange(data.n), rows))) for rows in folds_of(blocks)
        ]
        refits = np.array([_estimate(fold_fit, name, table) for fold_fit in refitted])
        count = len(refits)
        # The variance is itself estimated from few folds, so the draws are Student's.
        noise = rng.standard_normal((DRAWS, count))
        noise /= np.sqrt(rng.chisquare(count - 1, (DRAWS, 1)) / (count - 1))
        spread = (refits - refits.mean(axis=0)) * np.sqrt((count - 1) / count)
        by_exposure[name] = Surface(mean, mean + noise @ spread, refits, null_probability)
    return by_exposure
