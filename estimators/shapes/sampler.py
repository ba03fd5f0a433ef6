"""Gibbs sampling of which shapes are in the model, with their coefficients integrated out.

Each exposure has `SLOTS` slots. A slot is empty, or holds a term a g(x) h(lag), for a value shape
g, a lag shape h and a ~ N(0, s^2). `prior.py` has the prior. A step redraws one of a slot's
shapes, or empties it, given all the other slots.

The kernels are plain loops that allocate nothing: numba compiles array expressions slowly.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dgps.families import Array
from estimators.jit import bare, helper, inline, spliced

Integers = NDArray[np.int64]

_NEGLIGIBLE = 60.0
"""A shape whose log Bayes factor is so far below the best is never drawn."""
_MOST_CACHED = 8_000_000
"""The most numbers in a `Cache`."""


class Model(NamedTuple):
    """The likelihood and the prior. Arrays of several exposures are padded to one size.

    `shapes` is (exposures, 2, columns, shapes), for the value axis and the lag axis, and `sizes`
    and `choices` (exposures, 2) have their true columns and shapes. `chances` is each shape's
    prior, and `counts` that of each number of terms. `norms` and `scores` are u' G u and u' s for
    the term u of each pair of shapes: (exposures, axis, the other axis's shape, this one's).

    A term's s is one of `scales`, with the prior `spread[tau]` for its exposure's typical scale
    tau. `novelty` is the Dirichlet concentration: the weight of drawing a shape afresh, against a
    weight of 1 for reusing that of each other term.
    """

    gram: Array
    starts: Integers
    sizes: Integers
    choices: Integers
    shapes: Array
    chances: Array
    counts: Array
    norms: Array
    scores: Array
    scales: Array
    spread: Array
    novelty: float


class State(NamedTuple):
    """Each slot's two shapes (-1 if empty), scale and G u; and each exposure's typical scale."""

    chosen: Integers
    scale: Integers
    products: Array
    tau: Integers


def initial_state(model: Model, rng: np.random.Generator) -> State:
    exposures = len(model.starts)
    slots = exposures * (len(model.counts) - 1)
    return State(
        np.full((slots, 2), -1),
        np.zeros(slots, np.int64),
        np.zeros((slots, len(model.gram))),
        rng.integers(len(model.spread), size=exposures),
    )


class Cache(NamedTuple):
    """G (I x h) for lag shapes h, so that G u = G (g x h) need not read all of G.

    `products` is (entries, value columns, all columns). `keys` says which exposure and lag shape an
    entry holds, or is -1.
    """

    keys: Integers
    products: Array


def empty_cache(model: Model) -> Cache:
    shape = (int(model.sizes[:, 0].max()), len(model.gram))
    entries = min(model.chances[:, 1].size, max(_MOST_CACHED // (shape[0] * shape[1]), 1))
    return Cache(np.full(entries, -1), np.empty((entries, *shape)))


class _Work(NamedTuple):
    """`overlaps` is U' G U for the slots' terms U. `filled` lists some of the slots.

    With L L' the posterior precision of those slots' coefficients, `factor` is L and `white` is
    L^-1 U' s. The other arrays are scratch.
    """

    overlaps: Array
    filled: Integers
    factor: Array
    white: Array
    projected: Array
    by_shape: Array
    term: Array
    densities: Array
    cache: Cache


def advance(
    model: Model,
    state: State,
    cache: Cache,
    thin: int,
    rng: np.random.Generator,
    draws: Array,
    mean: Array,
) -> Array:
    """Fill each row of `draws` with coefficients, after `thin` more sweeps over the slots.

    Adds to `mean` their conditional mean at each draw. Returns each draw's numbers of terms.
    """
    slots, (columns, shapes) = len(state.scale), model.shapes.shape[2:]
    work = _Work(
        overlaps=np.zeros((slots, slots)),
        filled=np.zeros(slots, np.int64),
        factor=np.zeros((slots, slots)),
        white=np.zeros(slots),
        projected=np.zeros((slots, columns)),
        by_shape=np.zeros((4, max(shapes, slots, len(model.scales)))),
        term=np.zeros(columns**2),
        densities=np.zeros((slots, len(model.scales))),
        cache=cache,
    )
    terms, draws[:] = np.zeros((len(draws), len(state.tau))), 0
    _sweeps(model, state, work, thin, rng, draws, mean, terms)
    return terms


@inline
def _draw(weights: Array, count: int, rng: np.random.Generator) -> int:
    """Draw k below `count`, with a probability in proportion to weights[k]."""
    total, last = 0.0, 0
    for k in range(count):
        total += weights[k]
    remaining = rng.random() * total
    for k in range(count):
        last = k if weights[k] > 0 else last
        remaining -= weights[k]
        if remaining < 0:
            break
    return last


@inline
def _owner(model: Model, slot: int) -> int:
    """The slot's exposure."""
    return slot // (len(model.counts) - 1)


@helper
def _term(model: Model, state: State, slot: int, term: Array) -> tuple[int, int]:
    """Set the slot's `term` u. Returns the start and the size of its table's coefficients."""
    exposure, g, h = _owner(model, slot), state.chosen[slot, 0], state.chosen[slot, 1]
    values, lags = model.sizes[exposure, 0], model.sizes[exposure, 1]
    for v in range(values):
        for k in range(lags):
            term[v * lags + k] = model.shapes[exposure, 0, v, g] * model.shapes[exposure, 1, k, h]
    return int(model.starts[exposure]), values * lags


@helper
def _whiten(model: Model, state: State, work: _Work, but: int) -> int:
    """List the filled slots `but` one, and set their `factor` and `white`. Returns their number."""
    factor, white, count = work.factor, work.white, 0
    for slot in range(len(state.scale)):
        g, h = state.chosen[slot, 0], state.chosen[slot, 1]
        if g < 0 or slot == but:
            continue
        i, count = count, count + 1
        work.filled[i], white[i] = slot, model.scores[_owner(model, slot), 1, g, h]
        pivot, scale = work.overlaps[slot, slot], model.scales[state.scale[slot]]
        for j in range(i):
            total = work.overlaps[slot, work.filled[j]]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = total = total / factor[j, j]
            pivot -= total * total
            white[i] -= total * white[j]
        factor[i, i] = np.sqrt(max(pivot, 0.0) + 1 / (scale * scale))
        white[i] /= factor[i, i]
    return count


@helper
def _chances(model: Model, state: State, work: _Work, slot: int, axis: int, others: int) -> int:
    """Set by_shape[0] to the prior of each shape on an axis, given the first `others` `filled`.

    Returns how many of those are of the slot's exposure.
    """
    exposure, chances, alike = _owner(model, slot), work.by_shape[0], 0
    for j in range(others):
        alike += _owner(model, work.filled[j]) == exposure
    share = 1 / (model.novelty + alike)
    for i in range(model.choices[exposure, axis]):
        chances[i] = share * model.novelty * model.chances[exposure, axis, i]
    for j in range(others):
        if _owner(model, work.filled[j]) == exposure:
            chances[state.chosen[work.filled[j], axis]] += share
    return alike


@spliced
def _weigh(model: Model, state: State, work: _Work, slot: int, axis: int, others: int) -> float:
    """Multiply by_shape[0] by each shape's Bayes factor for a term here, over exp(the result).

    Net of the other terms, that is exp(v score^2 / r / 2) / sqrt(r), for the prior variance v and
    r = 1 + v norm.
    """
    exposure, kept = _owner(model, slot), state.chosen[slot, 1 - axis]
    count, columns = model.choices[exposure, axis], model.sizes[exposure, axis]
    shapes, projected, lags = model.shapes[exposure], work.projected, model.sizes[exposure, 1]
    weights, norms, scores, overlap = (
        work.by_shape[0], work.by_shape[1], work.by_shape[2], work.by_shape[3]
    )  # fmt: skip
    for i in range(count):
        norms[i] = model.norms[exposure, axis, kept, i]
        scores[i] = model.scores[exposure, axis, kept, i]
    along, across = (1, lags) if axis else (lags, 1)
    for j in range(others):
        # Row j of L^-1 U' G, summed over the other axis with its kept shape; and then with each.
        product = state.products[work.filled[j], model.starts[exposure] :]
        for i in range(count):
            overlap[i] = 0
        for c in range(columns):
            total = 0.0
            for k in range(model.sizes[exposure, 1 - axis]):
                total += product[np.uintp(c * along + k * across)] * shapes[1 - axis, k, kept]
            for k in range(j):
                total -= work.factor[j, k] * projected[k, c]
            projected[j, c] = total = total / work.factor[j, j]
            heights = shapes[axis, c]
            for i in range(count):
                overlap[i] += total * heights[i]
        white = work.white[j]
        for i in range(count):
            norms[i] -= overlap[i] * overlap[i]
            scores[i] -= overlap[i] * white
    scale, top = model.scales[state.scale[slot]], 0.0
    for i in range(count):
        inverse = 1 / (1 + scale * scale * max(norms[i], 0.0))
        scores[i] = (scale * scores[i]) * (scale * scores[i]) * inverse / 2
        weights[i] *= np.sqrt(inverse)
    for i in range(count):
        top = max(top, scores[i])
    for i in range(count):
        weights[i] *= np.exp(scores[i] - top) if scores[i] > top - _NEGLIGIBLE else 0.0
    return top


@helper
def _combine(rows: Array, first: int, count: int, shapes: Array, shape: int, out: Array) -> None:
    """Set `out` to the sum of `count` rows from the `first`, weighted by a column of `shapes`."""
    for column in range(len(out)):
        out[column] = 0
    for k in range(count):
        row, weight = rows[first + k], shapes[k, shape]
        for column in range(len(out)):
            out[column] += weight * row[column]


@helper
def _update_products(model: Model, state: State, work: _Work, slot: int) -> None:
    """Renew a slot's G u, and its U' G u with each other slot."""
    start, size = _term(model, state, slot, work.term)
    exposure, g, h = _owner(model, slot), state.chosen[slot, 0], state.chosen[slot, 1]
    values, lags, shapes = (
        model.sizes[exposure, 0],
        model.sizes[exposure, 1],
        model.shapes[exposure],
    )
    key = exposure * model.chances.shape[2] + h
    entry = key % len(work.cache.keys)
    by_value = work.cache.products[entry]
    if work.cache.keys[entry] != key:
        work.cache.keys[entry] = key
        for v in range(values):
            _combine(model.gram, start + v * lags, lags, shapes[1], h, by_value[v])
    _combine(by_value, 0, values, shapes[0], g, state.products[slot])
    for other in range(len(state.scale)):
        row, total = state.products[other, start:], 0.0
        for k in range(size):
            total += row[k] * work.term[k]
        work.overlaps[slot, other] = work.overlaps[other, slot] = total


@spliced
def _redraw(model: Model, state: State, work: _Work, slot: int, rng: np.random.Generator) -> None:
    """One Gibbs step: redraw a slot's shapes, or empty it, given all the other slots."""
    exposure, chosen, weights = _owner(model, slot), state.chosen[slot], work.by_shape[0]
    before, others = (chosen[0], chosen[1]), _whiten(model, state, work, slot)
    first = int(rng.random(dtype=np.float32) >= 0.5)
    if before[0] < 0:
        _chances(model, state, work, slot, 1 - first, others)
        chosen[1 - first] = _draw(weights, model.choices[exposure, 1 - first], rng)
        state.scale[slot] = _draw(model.spread[state.tau[exposure]], len(model.scales), rng)
    for axis in (first, 1 - first):
        terms, count = (
            _chances(model, state, work, slot, axis, others),
            model.choices[exposure, axis],
        )
        top = _weigh(model, state, work, slot, axis, others)
        if axis == first:
            empty, full = np.exp(-top), 0.0
            for i in range(count):
                full += weights[i]
            full *= model.counts[terms + 1] / model.counts[terms]
            full *= (terms + 1) / (len(model.counts) - 1 - terms)
            if rng.random() * (full + empty) < empty:
                chosen[0] = chosen[1] = -1
                return
        chosen[axis] = _draw(weights, count, rng)
    if chosen[0] != before[0] or chosen[1] != before[1]:
        _update_products(model, state, work, slot)


@spliced
def _rescale(
    model: Model, state: State, work: _Work, count: int, drawn: Array, rng: np.random.Generator
) -> None:
    """Redraw each exposure's tau, and then each term's scale, given the terms' coefficients."""
    scales, spread, densities, weights = (
        model.scales,
        model.spread,
        work.densities,
        work.by_shape[0],
    )
    for i in range(count):
        # Against that at the largest scale, which keeps a huge coefficient's from vanishing.
        least = drawn[i] / scales[-1]
        for s in range(len(scales)):
            z = drawn[i] / scales[s]
            densities[i, s] = np.exp((least * least - z * z) / 2) * scales[0] / scales[s]
    for exposure in range(len(state.tau)):
        for tau in range(len(spread)):
            weights[tau] = 1.0
            for i in range(count):
                if _owner(model, work.filled[i]) == exposure:
                    total = 0.0
                    for s in range(len(scales)):
                        total += spread[tau, s] * densities[i, s]
                    weights[tau] *= total
        state.tau[exposure] = _draw(weights, len(spread), rng)
    for i in range(count):
        for s in range(len(scales)):
            weights[s] = spread[state.tau[_owner(model, work.filled[i])], s] * densities[i, s]
        state.scale[work.filled[i]] = _draw(weights, len(scales), rng)


@bare
def _sweeps(
    model: Model,
    state: State,
    work: _Work,
    thin: int,
    rng: np.random.Generator,
    draws: Array,
    mean: Array,
    terms: Array,
) -> None:
    slots, centre, drawn = len(state.scale), work.by_shape[1], work.by_shape[2]
    for slot in range(slots):
        if state.chosen[slot, 0] >= 0:
            _update_products(model, state, work, slot)
    for sweep in range(thin * len(draws)):
        for slot in range(slots):
            _redraw(model, state, work, slot, rng)
        count = _whiten(model, state, work, slots)
        for i in range(count):
            centre[i], drawn[i] = work.white[i], work.white[i] + rng.standard_normal()
        for i in range(count - 1, -1, -1):
            for j in range(i + 1, count):
                centre[i] -= work.factor[j, i] * centre[j]
                drawn[i] -= work.factor[j, i] * drawn[j]
            centre[i], drawn[i] = centre[i] / work.factor[i, i], drawn[i] / work.factor[i, i]
        for i in range(count if sweep % thin == thin - 1 else 0):
            start, size = _term(model, state, work.filled[i], work.term)
            for k in range(size):
                draws[sweep // thin, start + k] += drawn[i] * work.term[k]
                mean[start + k] += centre[i] * work.term[k]
            terms[sweep // thin, _owner(model, work.filled[i])] += 1
        _rescale(model, state, work, count, drawn, rng)
