"""T-DLNM without R: its chains, on the outcome's own likelihood or on log(1 + y).

The sampler needs a Gaussian likelihood. For counts and binary outcomes it gets that of the working
response, and short pilot chains move the expansion to the posterior mean.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dgps import Dataset, Exposure, Family
from dgps.families import Array
from estimators.interface.base import Fitted
from estimators.interface.soundness import warn_unconverged
from estimators.regression.covariates import Adjustment
from estimators.regression.dispersion import Rule
from estimators.regression.expansion import Likelihood, Point, Solution, iterate_expansion
from estimators.regression.fitted import BasisFit
from estimators.regression.noise import under_noise
from estimators.regression.posterior import Draws
from estimators.tdlnm.design import (
    SoftEdges,
    as_in_dlmtree,
    fixed_effects,
    from_corners,
    statistics,
    working_statistics,
)
from estimators.tdlnm.forcing import rounding
from estimators.tdlnm.sampler import Statistics, advance, initial_state
from estimators.tdlnm.settings import TDLNMSettings
from estimators.tdlnm.transformed import time_index, transformed_response

_PILOT_DRAWS, _PILOT_THIN = 30, 10
_LARGEST_EXPANSION_ERROR = 3.0


def _run_chains(
    settings: TDLNMSettings, stats: Statistics, seed: np.random.SeedSequence
) -> tuple[Array, float]:
    """The draws of the corners' coefficients, (draws, corners), and the mean leaves per tree."""
    kept = np.empty((settings.chains, settings.iterations // settings.thin, len(stats.gram)))
    cuts = (stats.bins - 1, stats.lags - 1)
    forcing = list(map(rounding, cuts)) if settings.forced_changes else []
    leaves = 0.0
    for chain, chain_seed in zip(kept, seed.spawn(settings.chains), strict=True):
        rng, state = np.random.default_rng(chain_seed), initial_state(settings.trees, forcing)
        # Each call works out the running sums afresh, so that rounding cannot build up.
        for done in range(0, settings.burn, 100):
            advance(stats, state, min(100, settings.burn - done), rng, chain[0])
        for draw in chain:
            advance(stats, state, settings.thin, rng, draw)
            leaves += (int(state.sizes[:-1].sum()) / settings.trees + 1) / 2
    draws = kept.reshape(-1, len(stats.gram))
    return draws, leaves / len(draws)


def _pilot_mean(
    start: Point, exposure: Exposure, soft: SoftEdges, trees: int, rng: np.random.Generator
) -> Point:
    """Find the posterior mean roughly, by one short chain that re-expands about its mean."""
    state = initial_state(trees)

    def solve(about: Point) -> tuple[Solution, None]:
        stats = working_statistics(about, exposure, soft, 1.0)
        draws = np.empty((2 * _PILOT_DRAWS, len(stats.gram)))
        for draw in draws:
            advance(stats, state, _PILOT_THIN, rng, draw)
        return Solution(from_corners(draws[_PILOT_DRAWS:], stats.lags).mean(axis=0)), None

    return iterate_expansion(start, solve, tolerance=1.0).next_point


def fit_exposure(
    settings: TDLNMSettings, data: Dataset, name: str, seed: np.random.SeedSequence
) -> Fitted:
    exposure, record = data.exposures[name], dict[str, Any]()
    soft, log1p = SoftEdges.of(exposure, settings.splits), settings.log1p and data.family.counts
    basis = soft.crossbasis(len(exposure.lags))
    data, covariates = under_noise(data, Adjustment(data), settings.noise, Rule.AT_LEAST_POISSON)
    fixed = fixed_effects(data, covariates, name, settings.adjust_df)
    record |= covariates.noise_diagnostics()

    def centred_effect(coefficients: Array) -> Array:
        effect = basis.effect(exposure, coefficients) if coefficients.any() else np.zeros(data.n)
        return effect - effect.mean()

    if log1p:
        y, fixed = transformed_response(data), as_in_dlmtree(fixed, time_index(data))
        data = replace(data, outcome=y + data.offsets, family=Family.GAUSSIAN)
    # The sampler draws the dispersion itself.
    likelihood = Likelihood(data, fixed, centred_effect, dispersion_change=np.inf)
    # A Gaussian response is divided by its range, its `unit`, as in `dlmtree`.
    if log1p:
        unit = float(np.ptp(y)) or 1.0
        stats = statistics((y - (y.min() + y.max()) / 2) / unit, fixed, exposure, soft)
    else:
        about, unit = likelihood.at(np.zeros(basis.size)), 1.0
        if data.family is Family.GAUSSIAN:
            unit = float(np.ptp(data.outcome - about.predictor)) or 1.0
        else:
            about = _pilot_mean(about, exposure, soft, settings.trees, np.random.default_rng(seed))
        stats = working_statistics(about, exposure, soft, unit)
    corners, record["mean_leaves"] = _run_chains(settings, stats, seed)
    draws = unit * from_corners(corners, stats.lags)
    mean = draws.mean(axis=0)
    if data.family is not Family.GAUSSIAN:
        record["expansion_error"] = about.error_at(likelihood.at(mean))
        if not record["expansion_error"] < _LARGEST_EXPANSION_ERROR:
            warn_unconverged(f"for {name!r}, the likelihood's approximation has")
    return BasisFit(
        {name: basis},
        Draws(mean, draws),
        lambda: likelihood.at(mean).predictor,
        record,
        chains=settings.chains,
    )
