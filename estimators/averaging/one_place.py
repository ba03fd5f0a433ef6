"""The fit to data without groups."""

from dataclasses import replace
from typing import Any

import numpy as np

from dgps import Dataset
from estimators.averaging.any_effect import tested
from estimators.averaging.index import better_index
from estimators.averaging.remarks import with_remarks
from estimators.averaging.settings import AveragingSettings
from estimators.averaging.surfaces import Surfaces, tables_without_tails, wide_tables
from estimators.interface.base import Fitted
from estimators.quadratic.likelihood import Quadratic
from estimators.quadratic.marginal import Marginal
from estimators.quadratic.smooth_fit import Smoother, SmoothFit, smooth_fit
from estimators.regression.expansion import Solution


def _p_value(smooth: SmoothFit, name: str) -> float:
    def under_null_noise() -> Marginal:
        model = smooth.model.with_null_noise(name)
        df = sum(surface.posterior.df.sum() for surface in smooth.surfaces.values())
        quadratic = model.expand(model.likelihood.at(smooth.quadratic.about.coefficients, df))
        return Smoother(model.tables)(quadratic)[1][name].likelihood

    table, likelihood = smooth.model.tables[name], smooth.surfaces[name].likelihood
    return tested(table, likelihood, under_null_noise if smooth.model.adjustment.noise else None)


def fit(data: Dataset, settings: AveragingSettings, seed: int) -> Fitted:
    noise, rng = settings.noise_for(data), np.random.default_rng(seed)
    smooth = smooth_fit(data, noise, wide_tables if settings.tail else tables_without_tails)
    model = smooth.model

    def solve(quadratic: Quadratic) -> tuple[Solution, Surfaces]:
        is_first = quadratic is smooth.quadratic
        smooth_surfaces = smooth.surfaces if is_first else Smoother(model.tables)(quadratic)[1]
        surfaces = Surfaces.of(quadratic, smooth_surfaces, data.targets, settings.families, rng)
        return Solution(surfaces.posterior.mean, surfaces.df), surfaces

    quadratic, surfaces = model.iterate(smooth.quadratic, solve, tolerance=2.0)
    additive = Solution(surfaces.posterior.mean, surfaces.df)
    p_values = {name: _p_value(smooth, name) for name in data.targets}
    record: dict[str, Any] = {"noise": noise, "p_value": p_values}
    if settings.index and (better := better_index(data, model, additive, noise, seed)):
        index, gain = better
        record |= {"weights": {name: {"index": 1.0} for name in data.targets}, "index_gain": gain}
        return replace(index, record=with_remarks(record), p_values=p_values)
    surfaces.warn_of_poor_mixing()
    no_effect = surfaces.null_probabilities()
    record |= {"no_effect": no_effect, **surfaces.record()}
    fitted = model.fitted(quadratic, surfaces.posterior, with_remarks(record), no_effect)
    return replace(fitted, p_values=p_values)
