"""The prior over an exposure's terms, and the sampler's `Model` of it with a likelihood."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dgps.families import Array
from estimators.quadratic.likelihood import Quadratic
from estimators.quadratic.tables import Table
from estimators.shapes.sampler import Model
from estimators.shapes.shapes import Kind, lag_shapes, value_shapes

SLOTS = 14
NO_EFFECT, FURTHER_TERM = 0.5, 0.7
"""P(K = 0) for an exposure's number of terms K, and P(K = k + 1) / P(K = k) for k >= 1."""
NOVELTY = 4.0
"""A second term reuses the first one's shape on an axis with probability 1 / (`NOVELTY` + 1)."""
SCALES = np.geomspace(1, 4096, 25)
"""The standard deviations that a term's size may have, in standard errors of an intercept."""
LEAST_TYPICAL, SCALE_SPREAD = 3.0, 0.7
"""An exposure's typical scale is log-uniform above `LEAST_TYPICAL`. Its terms' scales are
log-normal about that, with the standard deviation `SCALE_SPREAD`."""
OUTLASTING, _LEAST_TAIL = 0.5, 0.03
"""The chance that a lag shape goes on into a table's tail, if over that share of it lies there."""


class Axis(NamedTuple):
    """`shapes` (shapes, the table's columns on this axis), and the prior chance of each."""

    shapes: Array
    chances: Array


def _joined(kinds: Mapping[str, Kind]) -> Axis:
    """All kinds' shapes on one axis. A kind's share of the prior is split among its shapes."""
    shares, shapes = zip(*kinds.values(), strict=True)
    counts = np.array(list(map(len, shapes)))
    chances = np.repeat(shares / counts, counts)
    return Axis(np.concatenate(shapes), chances / chances.sum())


def lines(table: Table) -> dict[str, Kind]:
    """A straight line; and for a skewed exposure, a square root and a logarithm too."""
    if table.log_scale is None:
        return {"line": (1.0, table.places[None])}
    logs = table.log_scale(table.knots)
    return {"line": (0.6, table.places[None]), "concave": (0.4, np.array([np.exp(logs / 2), logs]))}


def _value_kinds(table: Table) -> dict[str, Kind]:
    """A skewed exposure has its shapes on the log scale, and every second one on its own too."""
    kinds = value_shapes(table.places)
    if table.log_scale is None:
        return kinds
    both = {
        name: (share, np.r_[kinds[name][1][::2], shapes])
        for name, (share, shapes) in value_shapes(table.even_places).items()
    }
    return both | {k: (share * kinds["line"][0], x) for k, (share, x) in lines(table).items()}


def value_axis(table: Table, kinds: Mapping[str, Kind]) -> Axis:
    """Value shapes, scaled to mean 0 and size 1.

    The size is sqrt(standard deviation over the data * range / 3), so a shape in a thin tail is
    expected to be taller than others, but not by as much as would make it as easy to see.
    """
    shapes, chances = _joined(kinds)
    g = shapes - (shapes @ table.shares)[:, None]
    size = np.sqrt(np.sqrt(g**2 @ table.shares) * np.ptp(g, axis=1) / 3)
    return Axis(g / np.maximum(size, 1e-12)[:, None], chances)


def lag_axis(table: Table) -> Axis:
    """The lag shapes, with the sum 1 over the user's lags. One that reaches a tail may be cut."""
    shapes, chances = _joined(lag_shapes(table.window, table.tail))
    whole = shapes / shapes[:, : table.window].sum(axis=1, keepdims=True)
    cut = whole * (np.arange(len(table.lag)) < table.window)
    goes_on = (whole - cut).sum(axis=1) > _LEAST_TAIL
    chances = np.r_[chances * (1 - OUTLASTING * goes_on), OUTLASTING * chances[goes_on]]
    return Axis(np.r_[cut, whole[goes_on]] @ table.from_lags, chances)


def axes_of(table: Table) -> tuple[Axis, Axis]:
    return value_axis(table, _value_kinds(table)), lag_axis(table)


def by_pair(gram: Array, score: Array, g: Array, h: Array) -> tuple[Array, Array]:
    """u' G u and u' s, for the product u of each value shape and each lag shape."""
    shape = g.shape[1], h.shape[1]
    squares = [(rows[:, :, None] * rows[:, None]).reshape(len(rows), -1) for rows in (g, h)]
    regrouped = gram.reshape(shape * 2).transpose(0, 2, 1, 3).reshape(shape[0] ** 2, -1)
    return squares[0] @ regrouped @ squares[1].T, g @ score.reshape(shape) @ h.T


def model_with(
    gram: Array,
    score: Array,
    axes: Sequence[tuple[Axis, Axis]],
    scales: Array,
    slots: int = SLOTS,
    no_effect: float = NO_EFFECT,
) -> Model:
    """The `Model` of tables whose coefficients are stacked in turn, each with its two `axes`."""
    sizes = np.array([[axis.shapes.shape[1] for axis in pair] for pair in axes])
    edges = np.cumsum([0, *sizes.prod(axis=1)])
    most = np.max([axis.shapes.shape for pair in axes for axis in pair], axis=0)
    shapes, chances = np.zeros((len(axes), 2, *most[::-1])), np.zeros((len(axes), 2, most[0]))
    norms, scores = np.zeros((2, len(axes), 2, most[0], most[0]))
    for k, pair in enumerate(axes):
        for axis, (rows, prior) in enumerate(pair):
            shapes[k, axis, : rows.shape[1], : len(rows)] = rows.T
            chances[k, axis, : len(rows)] = prior
        span, g, h = slice(*edges[k : k + 2]), pair[0].shapes, pair[1].shapes
        place = k, 1, slice(len(g)), slice(len(h))
        norms[place], scores[place] = by_pair(gram[span, span], score[span], g, h)
    norms[:, 0], scores[:, 0] = norms[:, 1].mT, scores[:, 1].mT
    further = FURTHER_TERM ** np.arange(slots)
    typical = scales[scales >= LEAST_TYPICAL * scales[0], None]
    spread = np.exp(-((np.log(scales / typical) / SCALE_SPREAD) ** 2) / 2)
    return Model(
        gram=gram,
        starts=edges[:-1],
        sizes=sizes,
        choices=np.array([[len(axis.chances) for axis in pair] for pair in axes]),
        shapes=shapes,
        chances=chances,
        counts=np.r_[no_effect, (1 - no_effect) * further / further.sum()],
        norms=norms,
        scores=scores,
        scales=scales,
        spread=spread / spread.sum(axis=1, keepdims=True),
        novelty=NOVELTY,
    )


def model_of(quadratic: Quadratic) -> Model:
    axes = list(map(axes_of, quadratic.tables.values()))
    return model_with(quadratic.gram, quadratic.score, axes, SCALES * quadratic.intercept_se)
