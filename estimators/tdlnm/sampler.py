"""The Markov chain, on sufficient statistics, so that no step depends on the number of rows.

The model is y = Z gamma + T c + noise. Column (i, j) of the table T holds a row's weight below
exposure edge i, summed over the lags before edge j, so a leaf adds its effect to c at four corners
with signs + - - +. With sigma^-2 P the precision of y once gamma is integrated out, the chain needs
only gram = T' P T, cross = T' P y and total = y' P y.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgps.families import Array
from estimators.jit import bare, inline, spliced
from estimators.tdlnm.forcing import change_gain, move_marks
from estimators.tdlnm.trees import L0, L1, MAX_NODES, X0, X1, prior, propose

MAX_LEAVES = (MAX_NODES + 1) // 2
_SIGNS = (1.0, -1.0, -1.0, 1.0)


class Statistics(NamedTuple):
    """All that the sampler needs of the data.

    Corner (i, j) has index (i - 1) * lags + j; index 0 is every corner on a zero edge.
    """

    gram: Array
    cross: Array
    total: float
    n: int
    bins: int
    lags: int
    known_variance: float = 0.0
    """sigma^2 where the family fixes it; at 0 it is estimated."""


class State(NamedTuple):
    """A chain's current trees and variances.

    Arrays have a row for each tree, and a last one for the proposal. The leaf effects of tree t
    have the prior N(0, sigma^2 nu tau[t]).
    """

    rules: np.ndarray
    sizes: np.ndarray
    boxes: np.ndarray
    priors: Array
    corners: np.ndarray
    leaf_gram: Array
    effects: Array
    tau: Array
    scales: Array
    """sigma^2 and nu."""
    marks: np.ndarray
    forcing: Array
    """See the module `forcing`. It is empty for the valid sampler, which then keeps no marks."""


def initial_state(trees: int, forcing: Sequence[float] = ()) -> State:
    """Every tree is a lone root with no effect."""
    rows = trees + 1
    return State(
        rules=np.zeros((rows, MAX_NODES), dtype=np.int64),
        sizes=np.ones(rows, dtype=np.int64),
        boxes=np.zeros((rows, 2 * MAX_NODES, 5), dtype=np.int64),
        priors=np.zeros(rows),
        corners=np.zeros((rows, MAX_LEAVES, 4), dtype=np.int64),
        leaf_gram=np.zeros((rows, MAX_LEAVES, MAX_LEAVES)),
        effects=np.zeros((rows, MAX_LEAVES)),
        tau=np.ones(trees),
        scales=np.ones(2),
        marks=np.zeros((trees, MAX_NODES), dtype=np.bool_),
        forcing=np.array(forcing, dtype=np.float64),
    )


@inline
def _corner(i: int, j: int, lags: int) -> int:
    return (i - 1) * lags + j if i and j else 0


@inline
def _leaf_sum(vector: Array, c: np.ndarray, leaf: int) -> float:
    return vector[c[leaf, 0]] - vector[c[leaf, 1]] - vector[c[leaf, 2]] + vector[c[leaf, 3]]


@bare
def describe(
    rules: np.ndarray,
    size: int,
    boxes: np.ndarray,
    gram: Array,
    lags: int,
    c: np.ndarray,
    xx: Array,
) -> None:
    """Set the leaves' corners `c`, and xx = X' P X for their columns X."""
    leaf = 0
    for node in range(size):
        if rules[node] == 0:
            x0, x1, l0, l1 = boxes[node, X0], boxes[node, X1], boxes[node, L0], boxes[node, L1]
            c[leaf, 0], c[leaf, 1] = _corner(x1, l1, lags), _corner(x0, l1, lags)
            c[leaf, 2], c[leaf, 3] = _corner(x1, l0, lags), _corner(x0, l0, lags)
            for other in range(leaf + 1):
                product = 0.0
                for k in range(4):
                    row = c[leaf, k]
                    if row:
                        part = gram[row, c[other, 0]] - gram[row, c[other, 1]]
                        part += gram[row, c[other, 3]] - gram[row, c[other, 2]]
                        product += _SIGNS[k] * part
                xx[leaf, other] = xx[other, leaf] = product
            leaf += 1


@bare
def integrate(
    xx: Array, leaves: int, variance: float, factor: Array, white: Array
) -> tuple[float, float]:
    """Integrate out the leaf effects. On entry `white` is X' P r, and on exit L^-1 X' P r.

    With L L' = X' P X + I / variance, returns |variance L L'|^(-1/2) in logs, and the part of
    r' P r that the leaves explain.
    """
    determinant, explained = 1.0, 0.0
    for i in range(leaves):
        for j in range(i + 1):
            value = xx[i, j]
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            # Rounding can take the data's part of a pivot below zero; the prior's part remains.
            factor[i, j] = (
                value / factor[j, j] if j < i else np.sqrt(max(value, 0.0) + 1 / variance)
            )
        for k in range(i):
            white[i] -= factor[i, k] * white[k]
        white[i] /= factor[i, i]
        determinant *= factor[i, i] * np.sqrt(variance)
        explained += white[i] ** 2
    return -np.log(determinant), explained


@inline
def _copy(source: np.ndarray, target: np.ndarray, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            target[i, j] = source[i, j]


@inline
def _mixing_rate(variance: float, rng: np.random.Generator) -> float:
    """A half-Cauchy's square v is IG(1/2, a) with a ~ Gamma(1/2, 1); this draws a given v."""
    return rng.standard_exponential() * variance / (variance + 1)


@inline
def _draw_variance(rate: float, count: float, squares: float, rng: np.random.Generator) -> float:
    """The variance of `count` normal values with these `squares`, kept clear of 0 and infinity."""
    return min(max((rate + squares / 2) / rng.standard_gamma((count + 1) / 2), 1e-30), 1e12)


@inline
def _add_to_corners(
    c: np.ndarray,
    effects: Array,
    leaves: int,
    sign: float,
    change: Array,
    touched: np.ndarray,
    used: int,
) -> int:
    """Add a tree's effects to `change`, and append any new corners to `touched`.

    `used` is the number of corners in `touched`; the new number is returned.
    """
    for leaf in range(leaves):
        for k in range(4):
            corner = c[leaf, k]
            if corner:
                change[corner] += sign * _SIGNS[k] * effects[leaf]
                is_new = True
                for i in range(used):
                    is_new &= touched[i] != corner
                touched[used] = corner
                used += is_new
    return used


@inline
def _apply_change(
    change: Array, touched: np.ndarray, used: int, gram: Array, residual: Array, total: Array
) -> None:
    """Move `change` into the `total` and the residual, two corners to a pass. Corner 0 has none."""
    touched[used] = 0
    for k in range(0, used, 2):
        first, second = gram[touched[k]], gram[touched[k + 1]]
        x, y = change[touched[k]], change[touched[k + 1]]
        for i in range(len(residual)):
            residual[i] -= x * first[i] + y * second[i]
    for k in range(used):
        total[touched[k]] += change[touched[k]]
        change[touched[k]] = 0


def advance(
    stats: Statistics, state: State, sweeps: int, rng: np.random.Generator, coefficients: Array
) -> None:
    """Update every tree and the scales, `sweeps` times. `coefficients` is set to c."""
    change, touched = np.zeros(len(stats.gram)), np.zeros(8 * MAX_LEAVES + 2, dtype=np.int64)
    factors, whites = np.zeros((2, MAX_LEAVES, MAX_LEAVES)), np.zeros((2, MAX_LEAVES))
    norms, coefficients[:] = np.zeros(len(state.tau)), 0
    work = (change, touched, factors, whites, norms, stats.cross.copy(), coefficients)
    _sweep(stats, state, sweeps, rng, work)


@spliced
def _running_sums(stats: Statistics, state: State, work: tuple[Array, ...]) -> tuple[float, int]:
    """Set c and residual = T' P (y - T c). Returns (y - T c)' P (y - T c), and all leaves."""
    gram, bins, lags = stats.gram, stats.bins, stats.lags
    rules, sizes, boxes, priors, corners, leaf_gram, effects = state[:7]
    _, touched, _, _, norms, residual, coefficients = work
    count, squares = 0, stats.total
    for t in range(len(norms)):
        priors[t] = prior(rules[t], sizes[t], bins, lags, boxes[t])
        describe(rules[t], sizes[t], boxes[t], gram, lags, corners[t], leaf_gram[t])
        leaves = (sizes[t] + 1) // 2
        _add_to_corners(corners[t], effects[t], leaves, 1.0, coefficients, touched, np.int64(0))
        for leaf in range(leaves):
            norms[t] += effects[t, leaf] ** 2
        count += leaves
    for corner in range(len(gram)):
        for i in range(len(gram) if coefficients[corner] else 0):
            residual[i] -= coefficients[corner] * gram[corner, i]
    for i in range(len(gram)):
        squares -= coefficients[i] * (stats.cross[i] + residual[i])
    return squares, count


@bare
def _sweep(
    stats: Statistics,
    state: State,
    sweeps: int,
    rng: np.random.Generator,
    work: tuple[Array, ...],
) -> None:
    """The loop of `advance`. It keeps the `_running_sums` up to date."""
    gram, bins, lags, known = stats.gram, stats.bins, stats.lags, stats.known_variance
    rules, sizes, boxes, priors, corners, leaf_gram, effects, tau, scales, marks, forcing = state
    change, touched, factors, whites, norms, residual, coefficients = work
    trees = new = len(tau)
    squares, count = _running_sums(stats, state, work)
    for _ in range(sweeps):
        rate = _mixing_rate(scales[0], rng)
        for t in range(trees):
            leaves, variance = (sizes[t] + 1) // 2, scales[1] * tau[t]
            c, theta, xx = corners[t], effects[t], leaf_gram[t]
            # r is the residual without this tree; `rest` adds the other trees' prior terms to r'Pr.
            squares_without = squares
            for i in range(leaves):
                leaf_residual, fitted = _leaf_sum(residual, c, i), 0.0
                for j in range(leaves):
                    fitted += xx[i, j] * theta[j]
                whites[0, i] = leaf_residual + fitted
                squares_without += theta[i] * (2 * leaf_residual + fitted)
            count -= leaves
            rest = squares_without
            for other in range(trees):
                rest += 0.0 if other == t else norms[other] / (tau[other] * scales[1])
            log_volume, explained = integrate(xx, leaves, variance, factors[0], whites[0])
            used = _add_to_corners(c, theta, leaves, -1.0, change, touched, np.int64(0))

            uniforms = (rng.random(), rng.random(), rng.random())
            size, ratio, node = propose(
                rules[t], sizes[t], boxes[t], bins, lags, uniforms, rules[new]
            )
            new_prior = prior(rules[new], size, bins, lags, boxes[new]) if size else 0.0
            chosen = 0
            if new_prior > 0:
                describe(rules[new], size, boxes[new], gram, lags, corners[new], leaf_gram[new])
                for i in range((size + 1) // 2):
                    whites[1, i] = _leaf_sum(residual, corners[new], i)
                    for k in range(used):
                        column = _leaf_sum(gram[touched[k]], corners[new], i)
                        whites[1, i] -= change[touched[k]] * column
                trial = integrate(leaf_gram[new], (size + 1) // 2, variance, factors[1], whites[1])
                if known:
                    gain = trial[0] - log_volume + (trial[1] - explained) / (2 * known)
                else:
                    # sigma^2 is integrated out, given its mixing variable.
                    odds = (max(rest - trial[1], 0.0) + 2 * rate) / (
                        max(rest - explained, 0.0) + 2 * rate
                    )
                    gain = trial[0] - log_volume - (stats.n + count + 1) / 2 * np.log(odds)
                if len(forcing) and size == sizes[t]:
                    gain += change_gain(
                        rules[t], size, node, boxes[t], boxes[new], marks[t], forcing
                    )
                if rng.random() < np.exp(gain) * ratio * new_prior / priors[t]:
                    if len(forcing):
                        move_marks(marks[t], node, sizes[t], size, boxes[new])
                    chosen, explained, leaves = 1, trial[1], (size + 1) // 2
                    sizes[t], priors[t] = size, new_prior
                    _copy(rules[new : new + 1], rules[t : t + 1], 1, size)
                    _copy(boxes[new], boxes[t], size, 5)
                    _copy(corners[new], c, leaves, 4)
                    _copy(leaf_gram[new], xx, leaves, leaves)

            if known:
                scales[0] = known
            else:
                scales[0] = _draw_variance(rate, stats.n + count, max(rest - explained, 0.0), rng)
            factor, white, distance = factors[chosen], whites[chosen], 0.0
            norms[t] = 0.0
            for i in range(leaves - 1, -1, -1):
                noise = np.sqrt(scales[0]) * rng.standard_normal()
                theta[i] = white[i] + noise
                for j in range(i + 1, leaves):
                    theta[i] -= factor[j, i] * theta[j]
                theta[i] /= factor[i, i]
                norms[t] += theta[i] ** 2
                distance += noise**2
            squares = squares_without - explained + distance - norms[t] / variance
            count += leaves

            used = _add_to_corners(c, theta, leaves, 1.0, change, touched, used)
            _apply_change(change, touched, used, gram, residual, coefficients)
            scaled = norms[t] / (scales[0] * scales[1])
            tau[t] = _draw_variance(_mixing_rate(tau[t], rng), leaves, scaled, rng)
        scaled = 0.0
        for t in range(trees):
            scaled += norms[t] / (tau[t] * scales[0])
        scales[1] = _draw_variance(_mixing_rate(scales[1], rng), count, scaled, rng)
