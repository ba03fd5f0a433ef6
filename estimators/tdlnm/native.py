"""T-DLNM without R: the chains, and the effects of their draws."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dgps import Dataset, Family
from dgps.families import Array
from estimators.base import Effects, Fitted
from estimators.draws import resampled, summarise, summarise_lags
from estimators.tdlnm.design import SoftEdges, fixed_effects, statistics
from estimators.tdlnm.forcing import rounding
from estimators.tdlnm.sampler import Statistics, advance, initial_state
from estimators.tdlnm.settings import TDLNMSettings
from estimators.tdlnm.transformed import time_index, transformed_response
from estimators.tdlnm.working import Likelihood

_LARGEST_EXPANSION_ERROR = 3.0


def split_rhat(draws: Array) -> float:
    """The largest split R-hat of the quantities in draws (chains, draws, quantities)."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    within, between = halves.var(axis=1, ddof=1).mean(0), halves.mean(axis=1).var(axis=0, ddof=1)
    varying = within > 0
    return float(np.sqrt((half - 1) / half + np.max(between[varying] / within[varying], initial=0)))


@dataclass(frozen=True, eq=False)
class TreedFit(Fitted):
    """The posterior draws of one exposure's trees.

    `draws` is (lags, edges, chains * draws): each lag's coefficients of `soft.below`.
    """

    soft: SoftEdges
    draws: Array
    chains: int
    record: dict[str, Any] = field(default_factory=dict)

    def _contrasts(self, values: Array, reference: float) -> Array:
        return self.soft.below(values) - self.soft.below(np.array([reference]))

    def surface_estimate(self, exposure: str, values: Array, reference: float) -> Array:
        return self._contrasts(values, reference) @ self.draws.mean(axis=-1).T

    def surface_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array:
        chosen = resampled(self.draws.shape[-1], count, rng)
        return self._contrasts(values, reference) @ np.ascontiguousarray(self.draws[..., chosen].T)

    def curve_draws(
        self, exposure: str, values: Array, reference: float, count: int, rng: np.random.Generator
    ) -> Array:
        chosen = resampled(self.draws.shape[-1], count, rng)
        return (self._contrasts(values, reference) @ self.draws.sum(axis=0)[:, chosen]).T

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        contrasts = self._contrasts(grid, reference)
        cumulative = contrasts @ self.draws.sum(axis=0)
        self.record["rhat"] = split_rhat(cumulative.T.reshape(self.chains, -1, len(grid)))
        return Effects(summarise(cumulative), summarise_lags(contrasts @ own for own in self.draws))

    def diagnostics(self) -> dict[str, Any]:
        return self.record


def _run_chains(
    settings: TDLNMSettings, stats: Statistics, seed: np.random.SeedSequence
) -> tuple[Array, float]:
    """The draws of the corners' coefficients, (draws, corners), and a tree's mean leaves."""
    kept = np.empty((settings.chains, settings.iterations // settings.thin, len(stats.gram)))
    forcing = [rounding(stats.bins - 1), rounding(stats.lags - 1)] * settings.forced_changes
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


def fit_exposure(
    settings: TDLNMSettings, data: Dataset, name: str, seed: np.random.SeedSequence
) -> Fitted:
    exposure, record = data.exposures[name], dict[str, Any]()
    soft = SoftEdges.of(exposure, settings.splits)
    if settings.log1p and data.family.counts:
        y = transformed_response(data)
        fixed = fixed_effects(data, name, settings.adjust_df, time_index(data))
        unit = float(np.ptp(y)) or 1.0
        stats = statistics((y - (y.min() + y.max()) / 2) / unit, fixed, exposure, soft)
        kept, record["mean_leaves"] = _run_chains(settings, stats, seed)
    else:
        likelihood = Likelihood(data, fixed_effects(data, name, settings.adjust_df), exposure, soft)
        about, unit = likelihood.expand(settings.trees, np.random.default_rng(seed)), 1.0
        if data.family is Family.GAUSSIAN:
            unit = float(np.ptp(data.outcome - about.fit.predictor)) or 1.0
        stats = likelihood.statistics(about, unit)
        kept, record["mean_leaves"] = _run_chains(settings, stats, seed)
        if data.family is not Family.GAUSSIAN:
            record["expansion_error"] = likelihood.error(about, likelihood.at(kept.mean(axis=0)))
            if not record["expansion_error"] < _LARGEST_EXPANSION_ERROR:
                warnings.warn(
                    f"the likelihood's approximation has not converged for {name!r}, so "
                    "estimates and intervals may be wrong",
                    stacklevel=1,
                )
    # Corner (i, j) counts at every lag before edge j.
    corners = unit * kept[:, 1:].reshape(-1, stats.bins, stats.lags)
    draws = np.ascontiguousarray(corners[..., ::-1].cumsum(axis=-1)[..., ::-1].T)
    return TreedFit(soft, draws, settings.chains, record)
