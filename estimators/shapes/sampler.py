"""Gibbs sampling of which shapes are in the model, with their coefficients integrated out.

Each exposure has `SLOTS` slots. A slot is empty, or holds a term a g(x) h(lag), for a value shape
g, a lag shape h and a ~ N(0, s^2). `prior.py` has the prior. A step redraws one of a slot's
shapes, or empties it, given all the other slots.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dgps.families import Array
from estimators.jit import kernel

Integers = NDArray[np.int64]


class Model(NamedTuple):
    """The likelihood and the prior. Arrays of several exposures are padded to one size.

    `shapes` is (exposures, 2, shapes, columns), for the value axis and the lag axis, and `sizes`
    (exposures, 2) has their true columns. `chances` is each shape's prior, and `counts` that of
    each number of terms. `norms` and `scores` are u' G u and u' s for the term u of each pair of
    shapes. A term's s is one of `scales`, with the prior `spread[tau]` for its exposure's typical
    scale tau. `novelty` is the Dirichlet concentration: the weight of drawing a shape afresh,
    against a weight of 1 for reusing that of each other term.
    """

    gram: Array
    starts: Integers
    sizes: Integers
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


@kernel
def _draw(weights: Array, rng: np.random.Generator) -> int:
    """Draw k with a probability in proportion to weights[k]."""
    remaining = rng.random() * weights.sum()
    for k in range(len(weights)):
        remaining -= weights[k]
        if remaining < 0:
            return k
    return int(weights.argmax())


@kernel
def _term(model: Model, state: State, slot: int) -> tuple[int, Array]:
    """Where a slot's table starts among the coefficients, and its term u there."""
    exposure = slot // (len(model.counts) - 1)
    value = model.shapes[exposure, 0, state.chosen[slot, 0], : model.sizes[exposure, 0]]
    lag = model.shapes[exposure, 1, state.chosen[slot, 1], : model.sizes[exposure, 1]]
    return model.starts[exposure], np.outer(value, lag).ravel()


@kernel
def _whiten(model: Model, state: State, overlaps: Array, slots: Integers) -> tuple[Array, Array]:
    """L^-1 and L^-1 U' s, where L L' is the posterior precision of these slots' coefficients."""
    count, per_exposure = len(slots), len(model.counts) - 1
    factor, inverse, white = np.zeros((count, count)), np.zeros((count, count)), np.zeros(count)
    for i in range(count):
        slot, prior = slots[i], model.scales[state.scale[slots[i]]] ** -2
        white[i] = model.scores[slot // per_exposure, state.chosen[slot, 0], state.chosen[slot, 1]]
        inverse[i, i], pivot = 1.0, overlaps[slot, slot]
        for j in range(i):
            total = overlaps[slot, slots[j]]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j] = total = total / factor[j, j]
            pivot -= total**2
            white[i] -= total * white[j]
            for k in range(j + 1):
                inverse[i, k] -= total * inverse[j, k]
        factor[i, i] = np.sqrt(max(pivot, 0.0) + prior)
        white[i] /= factor[i, i]
        inverse[i] /= factor[i, i]
    return inverse, white


@kernel
def _chances(model: Model, state: State, exposure: int, axis: int, others: Integers) -> Array:
    """The prior of each shape on an axis, given the shapes in the slots `others`."""
    weights = model.novelty * model.chances[exposure, axis]
    for other in others:
        if other // (len(model.counts) - 1) == exposure:
            weights[state.chosen[other, axis]] += 1
    return weights / weights.sum()


@kernel
def _log_bayes_factors(
    model: Model, state: State, slot: int, axis: int, white_cross: Array, white: Array
) -> Array:
    """The log Bayes factor for a term in this slot, with each shape on the axis.

    `white_cross` is L^-1 U' G for the other terms, on this exposure's table.
    """
    exposure = slot // (len(model.counts) - 1)
    kept = state.chosen[slot, 1 - axis]
    values, lags = model.sizes[exposure, 0], model.sizes[exposure, 1]
    fixed = model.shapes[exposure, 1 - axis, kept]
    projected = np.zeros((len(white) + 1, model.shapes.shape[3]))
    for j in range(len(white)):
        for v in range(values):
            for k in range(lags):
                if axis:
                    projected[j, k] += white_cross[j, v * lags + k] * fixed[v]
                else:
                    projected[j, v] += white_cross[j, v * lags + k] * fixed[k]
    count = np.count_nonzero(model.chances[exposure, axis])
    overlap = model.shapes[exposure, axis, :count] @ projected.T
    variance, log_factors = model.scales[state.scale[slot]] ** 2, np.empty(count)
    for i in range(count):
        g, h = (kept, i) if axis else (i, kept)
        norm, score = model.norms[exposure, g, h], model.scores[exposure, g, h]
        for j in range(len(white)):
            norm -= overlap[i, j] ** 2
            score -= overlap[i, j] * white[j]
        inflation = 1 + variance * max(norm, 0.0)
        log_factors[i] = (variance * score**2 / inflation - np.log(inflation)) / 2
    return log_factors


@kernel
def _update_products(model: Model, state: State, overlaps: Array, slot: int) -> None:
    """Renew a slot's G u, and its U' G u with each other slot."""
    start, term = _term(model, state, slot)
    state.products[slot] = term @ model.gram[start : start + len(term)]
    for other in np.flatnonzero(state.chosen[:, 0] >= 0):
        overlaps[slot, other] = state.products[other, start : start + len(term)] @ term
        overlaps[other, slot] = overlaps[slot, other]


@kernel
def _redraw(
    model: Model, state: State, overlaps: Array, slot: int, rng: np.random.Generator
) -> None:
    """One Gibbs step: redraw a slot's shapes, or empty it, given all the other slots."""
    per_exposure = len(model.counts) - 1
    exposure, before = slot // per_exposure, state.chosen[slot].copy()
    state.chosen[slot] = -1
    others = np.flatnonzero(state.chosen[:, 0] >= 0)
    inverse, white = _whiten(model, state, overlaps, others)
    start, size = model.starts[exposure], model.sizes[exposure, 0] * model.sizes[exposure, 1]
    white_cross = np.zeros((len(others), size))
    for i in range(len(others)):
        for j in range(i + 1):
            for k in range(size):
                white_cross[i, k] += inverse[i, j] * state.products[others[j], start + k]

    first = rng.integers(0, 2)
    state.chosen[slot] = before
    if before[0] < 0:
        state.chosen[slot, 1 - first] = _draw(
            _chances(model, state, exposure, 1 - first, others), rng
        )
        state.scale[slot] = _draw(model.spread[state.tau[exposure]], rng)
    terms = np.count_nonzero(others // per_exposure == exposure)
    odds = model.counts[terms + 1] / model.counts[terms] * (terms + 1) / (per_exposure - terms)
    for axis in (first, 1 - first):
        evidence = _log_bayes_factors(model, state, slot, axis, white_cross, white)
        top = max(evidence.max(), 0.0) if axis == first else evidence.max()
        weights = (
            np.exp(evidence - top) * _chances(model, state, exposure, axis, others)[: len(evidence)]
        )
        if axis == first and rng.random() * (odds * weights.sum() + np.exp(-top)) < np.exp(-top):
            state.chosen[slot] = -1
            return
        state.chosen[slot, axis] = _draw(weights, rng)
    if (state.chosen[slot] != before).any():
        _update_products(model, state, overlaps, slot)


@kernel
def _rescale(
    model: Model, state: State, slots: Integers, drawn: Array, rng: np.random.Generator
) -> None:
    """Redraw each exposure's tau, and then each term's scale, given the terms' coefficients."""
    owners = slots // (len(model.counts) - 1)
    densities = np.empty((len(slots), len(model.scales)))
    for i in range(len(slots)):
        logs = -((drawn[i] / model.scales) ** 2) / 2 - np.log(model.scales)
        densities[i] = np.exp(logs - logs.max())
    for exposure in range(len(state.tau)):
        weights = np.ones(len(model.spread))
        for term in np.flatnonzero(owners == exposure):
            weights *= model.spread @ densities[term]
            weights /= weights.max()
        state.tau[exposure] = _draw(weights, rng)
    for i in range(len(slots)):
        state.scale[slots[i]] = _draw(model.spread[state.tau[owners[i]]] * densities[i], rng)


@kernel
def advance(
    model: Model, state: State, thin: int, rng: np.random.Generator, draws: Array, mean: Array
) -> Array:
    """Fill each row of `draws` with coefficients, after `thin` more sweeps over the slots.

    Adds to `mean` their conditional mean at each draw. Returns each draw's numbers of terms.
    """
    overlaps = np.zeros((len(state.scale), len(state.scale)))
    terms = np.zeros((len(draws), len(state.tau)))
    for slot in np.flatnonzero(state.chosen[:, 0] >= 0):
        _update_products(model, state, overlaps, slot)
    for sweep in range(thin * len(draws)):
        for turn in range(len(state.scale)):
            _redraw(model, state, overlaps, turn, rng)
        slots = np.flatnonzero(state.chosen[:, 0] >= 0)
        inverse, white = _whiten(model, state, overlaps, slots)
        centre, drawn = np.zeros(len(slots)), np.zeros(len(slots))
        for i in range(len(slots)):
            centre += inverse[i] * white[i]
            drawn += inverse[i] * (white[i] + rng.standard_normal())
        if sweep % thin == thin - 1:
            draws[sweep // thin] = 0
            for i in range(len(slots)):
                start, term = _term(model, state, slots[i])
                draws[sweep // thin, start : start + len(term)] += drawn[i] * term
                mean[start : start + len(term)] += centre[i] * term
                terms[sweep // thin, slots[i] // (len(model.counts) - 1)] += 1
        _rescale(model, state, slots, drawn, rng)
    return terms
