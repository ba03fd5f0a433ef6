"""From any fitted model to the quantities that epidemiologists publish, with their limits."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from analysis.measures import published
from analysis.measures.published import Attribution, Quantity, Surfaces
from dgps import Dataset, Family
from dgps.dataset import used_values
from dgps.families import Array
from estimators import Estimate, Fitted
from estimators.interface.checks import checked_array, checked_effects

DRAWS = 2000
_EXACT_POINTS = 200_000
"""An estimate uses every distinct exposure value, if they and the lags give no more points."""
_MAX_DRAW_NODES = 400
"""Draws of attributable fractions are evaluated at no more exposure values than this."""
_BATCH = 5_000_000
"""The most numbers in one batch of draws."""

_CONTRASTS = {Family.BERNOULLI: "or", Family.GAUSSIAN: "difference"}


class Summariser:
    """The published quantities of the exposure `name`. Without draws, some have no limits."""

    def __init__(self, fitted: Fitted, data: Dataset, name: str, seed: int) -> None:
        self.fitted, self.data, self.name, self.seed = fitted, data, name, seed
        self.exposure = data.exposures[name]
        self.values, self.lags = used_values(self.exposure), len(self.exposure.lags)
        self.candidates = published.minimum_candidates(self.values)
        self.median = float(np.median(self.values))

    @cached_property
    def _has_surface(self) -> bool:
        surface = self.fitted.surface_estimate(self.name, self.candidates[:2].copy(), self.median)
        return surface is not None

    def _curve(self, values: Array, reference: float) -> Estimate:
        return checked_effects(self.fitted, self.name, values, reference, self.lags).cumulative

    def _surface(self, values: Array, reference: float) -> Array:
        """The estimated surface, (values, lags), asked for in portions of a usual grid's size.

        Without a surface, the curve stands in for one that has all its effect at the first lag.
        """
        portions = []
        for part in np.array_split(values, -(-len(values) * self.lags // 20_000)):
            if self._has_surface:
                surface = self.fitted.surface_estimate(self.name, part.copy(), reference)
            else:
                surface = self._curve(part, reference).value[:, None] * np.eye(1, self.lags)
            portions.append(checked_array(surface, (len(part), self.lags), "the surface"))
        return np.concatenate(portions)

    def _draws(self, values: Array, reference: float) -> Iterator[Surfaces]:
        """Batches of surfaces at the `values`, `DRAWS` in all; or none, if the model gives none.

        Without a surface they are draws of the cumulative curve, with a lag axis of length 1.
        """
        draw = self.fitted.surface_draws if self._has_surface else self.fitted.curve_draws
        lags = self.lags if self._has_surface else 1
        rng, size = np.random.default_rng(self.seed), max(_BATCH // (len(values) * lags), 1)
        if mixed := self.fitted._mixed_draws(self.name, values, reference, DRAWS, rng):
            weights, parts = (checked_array(x, x.shape, "the draws") for x in mixed)
            yield Surfaces(parts, weights)
            return
        for start in range(0, DRAWS, size):
            shape = (min(size, DRAWS - start), len(values), lags)
            batch = draw(self.name, values.copy(), reference, shape[0], rng)
            if batch is None:
                return
            batch = checked_array(batch, shape[: 2 + self._has_surface], "the draws")
            yield Surfaces(batch.reshape(shape))

    @cached_property
    def minimum(self) -> float:
        curve = self._surface(self.candidates, self.median).sum(axis=1)
        return float(self.candidates[curve.argmin()])

    def quantities(
        self, reference: float, percentiles: Sequence[float], onward: Array
    ) -> dict[str, Quantity]:
        """All the quantities. Attributable ones are against `reference`, and for counts only.

        `onward` is as in `Attribution`; if it is empty, there are no forward figures. Backward ones
        need a surface.
        """
        quantities = self.minimum_quantities(percentiles)
        if self.data.family.counts:
            quantities |= self._attributable(reference, onward)
        return quantities

    def minimum_quantities(self, percentiles: Sequence[float]) -> dict[str, Quantity]:
        """The minimum-risk exposure, and the effects at `percentiles` against it."""
        batches = self._draws(self.candidates, self.median)
        drawn = [self.candidates[batch.curves().argmin(axis=1)] for batch in batches]
        minimum = Quantity.of(self.minimum, drawn, attained=True)
        ranks = (None if x is None else 100 * float(np.mean(self.values <= x)) for x in minimum)
        quantities = {"minimum": minimum, "minimum_percentile": Quantity(*ranks)}

        values = np.percentile(self.values, percentiles)
        grid, where = np.unique(values, return_inverse=True)
        curve = self._curve(grid, self.minimum)
        given = [column for column in (curve.value, curve.lower, curve.upper) if column is not None]
        numbers = np.column_stack(given)[where]
        if self.data.family is not Family.GAUSSIAN:
            numbers = np.exp(numbers.clip(max=700))
        contrast = _CONTRASTS.get(self.data.family, "rr")
        for percentile, value, row in zip(percentiles, values, numbers.tolist(), strict=True):
            quantities[f"value_p{percentile:g}"] = Quantity(float(value))
            quantities[f"{contrast}_p{percentile:g}"] = Quantity(*row)
        return quantities

    def _attributable(self, reference: float, onward: Array) -> dict[str, Quantity]:
        """Attributable fractions (`af_`) and numbers (`an_`), with limits from the draws."""

        def at(most: int) -> Attribution:
            nodes = published.nodes(np.r_[self.values, onward[:, 0]], reference, most)
            return Attribution(history, self.data.outcome[: len(history)], onward, nodes, reference)

        history = self.exposure.history if self._has_surface else np.empty((0, self.lags))
        exact, rough = at(_EXACT_POINTS // self.lags), at(_MAX_DRAW_NODES)
        estimates = exact.fractions(self._surface(exact.nodes, reference)[None])
        drawn = [rough.fractions(*batch) for batch in self._draws(rough.nodes, reference)]
        fractions = {k: Quantity.of(v[0], [d[k] for d in drawn]) for k, v in estimates.items()}
        total = float(self.data.outcome.sum())
        return {f"af_{k}": value for k, value in fractions.items()} | {
            f"an_{k}": Quantity(*(None if x is None else total * x for x in value))
            for k, value in fractions.items()
        }


def total_attributable(
    groups: Sequence[Mapping[str, Quantity]], counts: Sequence[float]
) -> dict[str, Quantity]:
    """The sums of the groups' attributable numbers, and those as fractions of all their `counts`.

    The limits are sums too, which allows for any correlation between the groups' errors.
    """
    numbers, fractions = {}, {}
    for key in groups[0]:
        if key.startswith("an_") and all(key in group for group in groups):
            columns = zip(*(group[key] for group in groups), strict=True)
            sums = [None if None in column else sum(column) for column in columns]
            numbers[key] = Quantity(*sums)
            shares = (None if total is None else total / sum(counts) for total in sums)
            fractions[f"af{key[2:]}"] = Quantity(*shares)
    return fractions | numbers
