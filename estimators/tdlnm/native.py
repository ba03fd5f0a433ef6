"""T-DLNM without R: the sufficient statistics, the chains, and the effects of their draws."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr

from dgps import Dataset, Exposure
from dgps.families import Array
from estimators.base import Effects, Estimate, Fitted
from estimators.dlnm.native import natural_crossbasis
from estimators.splines.crossbasis import Adjustment
from estimators.tdlnm.estimator import TDLNM, response
from estimators.tdlnm.sampler import Statistics, advance, initial_state

FIXED_EFFECT_VARIANCE = 1e4


@dataclass(frozen=True, eq=False)
class SoftEdges:
    """A value x is below an edge b with weight Phi((b - x) / softness). The last is infinite."""

    edges: Array
    softness: float

    @classmethod
    def of(cls, exposure: Exposure, splits: int) -> "SoftEdges":
        history = exposure.history
        inner = np.unique(np.quantile(history, np.arange(1, splits) / splits))
        return cls(np.r_[inner, np.inf], float(history.std(ddof=1)) / 2 or 1.0)

    def below(self, values: Array) -> Array:
        return ndtr((self.edges - values[:, None]) / self.softness)


def fixed_effects(data: Dataset, target: str, adjust_df: int) -> Array:
    """Columns of unit length. A linear index is among them, unless a trend already is."""
    blocks = [Adjustment(data).design]
    if not any(item.kind == "trend" for item in data.covariates.values()):
        blocks.append(np.linspace(-1, 1, data.n)[:, None])
    for name, item in data.exposures.items():
        if name != target:
            size = (adjust_df, min(adjust_df, len(item.lags)))
            blocks.append(natural_crossbasis(name, item, size).design(item))
    columns = np.hstack(blocks)
    columns[:, 1:] -= columns[:, 1:].mean(axis=0)
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)


def statistics(y: Array, fixed: Array, exposure: Exposure, soft: SoftEdges) -> Statistics:
    bins, lags = len(soft.edges), len(exposure.lags)
    cells = 1 + bins * lags
    moments = np.zeros((cells + 1 + fixed.shape[1],) * 2)
    for start in range(0, len(y), 2048):
        rows = slice(start, start + 2048)
        at = exposure.ends[rows, None] - np.arange(lags)
        weights = soft.below(exposure.series[at.min() : at.max() + 1])[at - at.min()]
        table = weights.cumsum(axis=1).transpose(0, 2, 1).reshape(len(at), -1)
        block = np.column_stack([np.zeros(len(at)), table, y[rows], fixed[rows]])
        moments += block.T @ block
    own, z = slice(cells + 1), slice(cells + 1, None)
    precision = moments[z, z] + np.eye(fixed.shape[1]) / FIXED_EFFECT_VARIANCE
    white = np.linalg.solve(np.linalg.cholesky(precision), moments[z, own])
    net = moments[own, own] - white.T @ white
    return Statistics(net[:-1, :-1].copy(), net[-1, :-1].copy(), net[-1, -1], len(y), bins, lags)


def split_rhat(draws: Array) -> float:
    """The largest split R-hat of the quantities in draws (chains, draws, quantities)."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    within, between = halves.var(axis=1, ddof=1).mean(0), halves.mean(axis=1).var(axis=0, ddof=1)
    varying = within > 0
    return float(np.sqrt((half - 1) / half + np.max(between[varying] / within[varying], initial=0)))


def _summarise(draws: Array) -> Estimate:
    """Posterior means and quantiles over the last axis."""
    ordered = np.sort(draws, axis=-1)
    limits = []
    for probability in (0.025, 0.975):
        index, fraction = divmod(probability * (draws.shape[-1] - 1), 1)
        low, high = ordered[..., int(index)], ordered[..., int(index) + 1]
        limits.append(low + fraction * (high - low))
    return Estimate(draws.mean(axis=-1), limits[0], limits[1], draws.std(axis=-1, ddof=1))


@dataclass(frozen=True, eq=False)
class TreedFit(Fitted):
    """`draws` is (lags, edges, chains * draws): each lag's coefficients of `soft.below`."""

    soft: SoftEdges
    draws: Array
    chains: int
    record: dict[str, Any] = field(default_factory=dict)

    def effects(self, exposure: str, grid: Array, reference: float) -> Effects:
        contrasts = self.soft.below(grid) - self.soft.below(np.array([reference]))
        cumulative = contrasts @ self.draws.sum(axis=0)
        self.record["rhat"] = split_rhat(cumulative.T.reshape(self.chains, -1, len(grid)))
        by_lag = [_summarise(contrasts @ draws) for draws in self.draws]
        fields = ("value", "lower", "upper", "se")
        value, lower, upper, se = (np.column_stack([getattr(e, k) for e in by_lag]) for k in fields)
        return Effects(_summarise(cumulative), Estimate(value, lower, upper, se))

    def diagnostics(self) -> dict[str, Any]:
        return self.record


def fit_target(settings: TDLNM, data: Dataset, name: str, seed: np.random.SeedSequence) -> Fitted:
    exposure, y = data.exposures[name], response(data)
    soft, unit = SoftEdges.of(exposure, settings.splits), float(np.ptp(y)) or 1.0
    y = (y - (y.min() + y.max()) / 2) / unit
    stats = statistics(y, fixed_effects(data, name, settings.adjust_df), exposure, soft)

    kept = np.empty((settings.chains, settings.iterations // settings.thin, len(stats.gram)))
    leaves = 0.0
    for chain, chain_seed in zip(kept, seed.spawn(settings.chains), strict=True):
        rng, state = np.random.default_rng(chain_seed), initial_state(settings.trees)
        # Each call works out the running sums afresh, so that rounding cannot build up.
        for done in range(0, settings.burn, 100):
            advance(stats, state, min(100, settings.burn - done), rng, chain[0])
        for draw in chain:
            advance(stats, state, settings.thin, rng, draw)
            leaves += (int(state.sizes[:-1].sum()) / settings.trees + 1) / 2
    # Corner (i, j) counts at every lag before edge j.
    corners = unit * kept[..., 1:].reshape(-1, stats.bins, stats.lags)
    draws = np.ascontiguousarray(corners[..., ::-1].cumsum(axis=-1)[..., ::-1].T)
    return TreedFit(soft, draws, settings.chains, {"mean_leaves": leaves / len(corners)})
