"""A fitted surface and its draws, as a few arrays from which any exposure's effect follows."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Literal

import numpy as np

from analysis.measures.metrics import Array
from analysis.measures.published import Surfaces

Beyond = Literal["linear", "constant"]

_LOST_VARIANCE, _MOST_AXES = 2e-4, 40


def spread_nodes(values: Array, reference: float, count: int) -> Array:
    """The reference and about `count` values, half at even steps and half at even ranks.

    A positive exposure gets some at even ratios too, in case its curve is like a logarithm.
    """
    low, high = min(values.min(), reference), max(values.max(), reference)
    steps = np.linspace(low, high, count // 2)
    ranked = np.quantile(values, np.linspace(0, 1, count // 2), method="nearest")
    # The slope at each end must be over a step that rounding does not spoil.
    inner = np.r_[ranked, steps[1:-1], np.geomspace(low, high, count // 4) if low > 0 else []]
    clear = np.abs(inner[:, None] - [low, reference, high]).min(axis=1) > 1e-6 * (high - low)
    return np.unique(np.r_[low, reference, high, inner[clear]])


def interpolated(x: Array, nodes: Array, table: Array, beyond: Beyond) -> Array:
    """The rows of `table` at `x`: linear between the `nodes`, and as `beyond` says outside them."""
    x = x.clip(nodes[0], nodes[-1]) if beyond == "constant" else x
    left = (np.searchsorted(nodes, x, "right") - 1).clip(0, len(nodes) - 2)
    share = ((x - nodes[left]) / (nodes[left + 1] - nodes[left]))[..., None]
    return (1 - share) * table[left] + share * table[left + 1]


def _main_axes(gram: Array) -> Array:
    """The leading eigenvectors, which leave out no more than `_LOST_VARIANCE` of the trace."""
    variances, axes = np.linalg.eigh(gram)
    count = int(np.count_nonzero(np.cumsum(variances) > _LOST_VARIANCE * variances.sum()))
    return axes[:, -min(max(count, 1), _MOST_AXES) :]


@dataclass(frozen=True, eq=False)
class StoredSurface:
    """The `estimate` (nodes, lags) against the `reference`; one lag stands for a curve alone.

    Draw d is that plus `by_value` core[d] `by_lag`', where `by_value` is at the `draw_nodes`. If
    `by_lag` has one row, the draws are of the cumulative curve. `fitted_range` is the exposure's.
    """

    reference: float
    fitted_range: Array
    nodes: Array
    estimate: Array
    draw_nodes: Array
    by_value: Array
    by_lag: Array
    core: Array

    @staticmethod
    def factors(errors: Array) -> tuple[Array, Array, Array]:
        """`by_value`, `by_lag` and `core`, from the draws' `errors` (count, nodes, lags).

        Each node counts in proportion to its own spread, and the sum over lags is always kept.
        """
        spread = np.sqrt(np.einsum("dnl,dnl->n", errors, errors))
        spread = np.where(spread > 1e-9 * spread.max(), spread, 0.0)
        scaled = errors / np.where(spread, spread, np.inf)[:, None]
        summed, flat = scaled.sum(axis=2), scaled.reshape(-1, errors.shape[2])
        of_curves = summed.T @ summed
        of_values = np.tensordot(scaled, scaled, ((0, 2), (0, 2)))
        by_value = _main_axes(
            of_values + of_curves * np.trace(of_values) / (np.trace(of_curves) or 1)
        )
        by_lag = np.linalg.qr(np.c_[np.ones(errors.shape[2]), _main_axes(flat.T @ flat)])[0]
        core = (by_value.T @ scaled @ by_lag).astype(np.float32).astype(np.float64)
        return by_value * spread[:, None], by_lag, core

    def flat(self) -> dict[str, Array]:
        return {field.name: np.ravel(getattr(self, field.name)) for field in fields(self)} | {
            "shape": np.array(self.core.shape, np.float64)
        }

    @classmethod
    def from_flat(cls, parts: Mapping[str, Array]) -> "StoredSurface":
        count, values, lags = parts["shape"].astype(int)
        return cls(
            float(parts["reference"][0]),
            parts["fitted_range"],
            parts["nodes"],
            parts["estimate"].reshape(len(parts["nodes"]), -1),
            parts["draw_nodes"],
            parts["by_value"].reshape(-1, values),
            parts["by_lag"].reshape(-1, lags),
            parts["core"].reshape(count, values, lags),
        )

    def summed(self) -> "StoredSurface":
        """The cumulative curve, as a surface with one lag."""
        core = self.core @ self.by_lag.sum(axis=0)[:, None]
        estimate = self.estimate.sum(axis=1, keepdims=True)
        return replace(self, estimate=estimate, by_lag=np.ones((1, 1)), core=core)

    def at(self, x: Array, beyond: Beyond) -> Array:
        """The estimate at these values, with a last axis of lags."""
        return interpolated(x, self.nodes, self.estimate, beyond)

    def draws_at(self, x: Array, beyond: Beyond) -> Surfaces:
        """The draws at the values `x`, as mixtures of the estimate and of the errors' factors."""
        estimate, values = (
            self.at(x, beyond),
            interpolated(x, self.draw_nodes, self.by_value, beyond),
        )
        if len(self.by_lag) == 1:
            estimate = estimate.sum(axis=1, keepdims=True)
        products = np.einsum("xa,lb->abxl", values, self.by_lag).reshape(-1, *estimate.shape)
        weights = np.c_[np.ones(len(self.core)), self.core.reshape(len(self.core), -1)]
        return Surfaces(np.concatenate([estimate[None], products]), weights)

    def effects_of(self, history: Array, beyond: Beyond) -> tuple[Array, Array | None]:
        """The effect of each row's `history` (rows, lags), and any draws of it, (rows, count)."""
        by_lag = zip(history.T, self.estimate.T[:, :, None], strict=True)
        estimate = np.sum([interpolated(x, self.nodes, f, beyond)[:, 0] for x, f in by_lag], axis=0)
        if len(self.by_lag) != history.shape[1]:
            return estimate, None
        values = interpolated(history, self.draw_nodes, self.by_value, beyond)
        columns = (values.transpose(0, 2, 1) @ self.by_lag).reshape(len(history), -1)
        return estimate, estimate[:, None] + columns @ self.core.reshape(len(self.core), -1).T
