"""From any fitted model to the quantities that epidemiologists publish, with their limits."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from analysis.measures import published
from analysis.measures.metrics import ALPHA
from analysis.measures.published import Attributable, Attribution, Quantity, Ranges, Surfaces
from analysis.measures.stored_surface import StoredSurface, spread_nodes
from dgps import Dataset
from dgps.dataset import used_values
from dgps.families import Array
from estimators import Estimate, Fitted
from estimators.interface.checks import checked_array, checked_effects, checked_estimate
from harness.spec.points import Wanted

DRAWS, STORED_DRAWS = 2000, 1000
_EXACT_POINTS = 200_000
"""An estimate uses every distinct exposure value, if they and the lags give no more points."""
_MAX_DRAW_NODES = 400
"""Draws of attributable fractions are evaluated at no more exposure values than this."""
_TESTED_VALUES, _TERM_DRAWS = 21, 1000
_BATCH = 5_000_000
"""The most numbers in one batch of draws."""


def _row(estimate: Estimate, index: int | slice, factor: float = 1.0) -> Estimate:
    """One grid value's part of an estimate, times a positive `factor`."""
    parts = (estimate.value, estimate.lower, estimate.upper, estimate.se)
    value, *others = (None if part is None else factor * part[index] for part in parts)
    assert value is not None
    return Estimate(value, *others)  # type: ignore[arg-type]


class Summariser:
    """The published quantities of the exposure `name`. Without draws, some have no limits.

    Effects against the minimum are given at the `percentiles`.
    """

    def __init__(
        self,
        fitted: Fitted,
        data: Dataset,
        name: str,
        seed: int | Sequence[int],
        percentiles: Sequence[float],
    ) -> None:
        self.fitted, self.data, self.name, self.seed = fitted, data, name, seed
        self.exposure, self.percentiles = data.exposures[name], percentiles
        self.typical = fitted._typical_values(name)
        self.values = used_values(self.exposure) if self.typical is None else self.typical
        self.lags, self.median = len(self.exposure.lags), float(np.median(self.values))
        self.candidates = published.minimum_candidates(self.values, percentiles)
        self.low, self.high = float(self.values.min()), float(self.values.max())

    @cached_property
    def _has_surface(self) -> bool:
        surface = self.fitted.surface_estimate(self.name, self.candidates[:2].copy(), self.median)
        return surface is not None

    def curve(self, values: Array, reference: float) -> Estimate:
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
                surface = self.curve(part, reference).value[:, None] * np.eye(1, self.lags)
            portions.append(checked_array(surface, (len(part), self.lags), "the surface"))
        return np.concatenate(portions)

    def _draws(self, values: Array, reference: float, count: int = DRAWS) -> Iterator[Surfaces]:
        """Batches of surfaces at the `values`, `count` in all; or none, if the model gives none.

        Without a surface they are draws of the cumulative curve, with a lag axis of length 1.
        """
        draw = self.fitted.surface_draws if self._has_surface else self.fitted.curve_draws
        lags = self.lags if self._has_surface else 1
        # Groups whose draws are joint must take them in batches of one size.
        size = max(_BATCH // (max(len(values), _MAX_DRAW_NODES + 1) * lags), 1)
        rng = np.random.default_rng(self.seed)
        if mixed := self.fitted._mixed_draws(self.name, values, reference, count, rng):
            weights, parts = (checked_array(x, x.shape, "the draws") for x in mixed)
            yield Surfaces(parts, weights)
            return
        for start in range(0, count, size):
            shape = (min(size, count - start), len(values), lags)
            batch = draw(self.name, values.copy(), reference, shape[0], rng)
            if batch is None:
                return
            batch = checked_array(batch, shape[: 2 + self._has_surface], "the draws")
            yield Surfaces(batch.reshape(shape))

    @cached_property
    def minimum(self) -> float:
        curve = self._surface(self.candidates, self.median).sum(axis=1)
        return float(self.candidates[np.argmax(curve - curve.min() <= 1e-12 * np.ptp(curve))])

    @cached_property
    def may_have_no_effect(self) -> bool:
        """By the method's own test at 5%, or else by one from its draws. False with neither."""
        if (p_value := self.fitted.no_effect_p_value(self.name)) is not None:
            return p_value > ALPHA
        places = np.linspace(0, len(self.candidates) - 1, _TESTED_VALUES).round().astype(np.intp)
        values = np.union1d(self.candidates[places], self.minimum)
        if not (curves := [batch.curves() for batch in self._draws(values, self.median)]):
            return False
        estimate = self._surface(values, self.median).sum(axis=1)
        return published.could_be_flat(estimate, np.concatenate(curves))

    def allowing_for_search(self, effect: Estimate) -> Estimate:
        """An effect against the minimum, whose limits include 0 if there `may_have_no_effect`.

        The lowest point of a curve that is only noise is often "significantly" below some other.
        """
        if effect.lower is None or effect.upper is None or not self.may_have_no_effect:
            return effect
        lower, upper = np.minimum(effect.lower, 0.0), np.maximum(effect.upper, 0.0)
        return replace(effect, lower=lower, upper=upper)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the surface has a slope at each lag, and no bend beyond rounding."""
        shares = np.linspace(0, 1, 101)
        surface = self._surface(self.low + shares * (self.high - self.low), self.low)
        bend = np.abs(surface - np.outer(shares, surface[-1])).max()
        return bool(bend < 1e-10 * np.abs(surface[-1]).max())

    def _contrast(self, estimate: Estimate, least: float = -np.inf) -> Quantity:
        """One effect as a ratio or a difference. Rounding must not take it below `least`."""
        value = max(float(estimate.value), least)
        numbers = np.array([x for x in (value, estimate.lower, estimate.upper) if x is not None])
        is_ratio = self.data.family.contrast != "difference"
        return Quantity(*(np.exp(numbers.clip(max=700)) if is_ratio else numbers).tolist())

    def _effects_at(self, values: Array, reference: float, is_sought: bool) -> list[Estimate]:
        grid, places = np.unique(values, return_inverse=True)
        curve = self.curve(grid, reference)
        curve = self.allowing_for_search(curve) if is_sought else curve
        return [_row(curve, place) for place in places]

    def curve_quantities(
        self, reference: float, wanted: Wanted, is_sought: bool = False
    ) -> dict[str, Quantity]:
        """The minimum and the effects against it, or a line's slope; then those `wanted`.

        `is_sought` says that the reference is the minimum.
        """
        quantities = self._of_a_line(wanted.increment) if self.is_linear else self._of_the_minimum()
        if is_sought and self.is_linear:
            quantities["reference"] = Quantity(reference)
        effects = self._effects_at(np.array(wanted.at), reference, is_sought) if wanted.at else []
        for value, effect in zip(wanted.at, effects, strict=True):
            quantities[f"{self.data.family.contrast}_at_{value:.10g}"] = self._contrast(effect)
        if (p_value := self.fitted.no_effect_p_value(self.name)) is not None:
            quantities["p_no_effect"] = Quantity(float(p_value))
        if self.typical is not None:
            quantities |= {
                "supported_from": Quantity(self.low),
                "supported_to": Quantity(self.high),
            }
        return quantities

    def _of_a_line(self, increment: float) -> dict[str, Quantity]:
        whole = self.curve(np.array([self.high]), self.low)
        slope = self._contrast(_row(whole, 0, increment / (self.high - self.low)))
        values = zip(self.percentiles, np.percentile(self.values, self.percentiles), strict=True)
        return {
            "increment": Quantity(increment),
            f"{self.data.family.contrast}_increment": slope,
            **{f"value_p{percentile:g}": Quantity(float(value)) for percentile, value in values},
        }

    def _of_the_minimum(self) -> dict[str, Quantity]:
        curves = (batch.curves() for batch in self._draws(self.candidates, self.median))
        minimum = published.minimum_with_limits(self.minimum, self.candidates, curves)
        ranks = (None if x is None else 100 * float(np.mean(self.values <= x)) for x in minimum)
        quantities = {"minimum": minimum, "minimum_percentile": Quantity(*ranks)}
        values, contrast = np.percentile(self.values, self.percentiles), self.data.family.contrast
        effects = self._effects_at(values, self.minimum, is_sought=True)
        for percentile, value, effect in zip(self.percentiles, values, effects, strict=True):
            quantities[f"value_p{percentile:g}"] = Quantity(float(value))
            quantities[f"{contrast}_p{percentile:g}"] = self._contrast(effect, least=0.0)
        return quantities

    def with_lasting_tail(self, reference: float) -> "Summariser | None":
        """The summariser of the model with its tail, if the effect outlasts the lags.

        That is so if, at any of the percentiles, the 95% limits of the tail's part exclude 0; or
        those of the last lag do, and its effect is `LAST_LAG_SHARE` of the mean over the lags.
        """
        if (longer := self.fitted.with_tail(self.name)) is None:
            return None
        values = np.percentile(self.values, self.percentiles)
        within, total = (
            model.curve_draws(self.name, values, reference, DRAWS, np.random.default_rng(self.seed))
            for model in (self.fitted, longer[0])
        )
        if within is None or total is None:
            return None
        lower, upper = np.quantile(total - within, [ALPHA / 2, 1 - ALPHA / 2], axis=0)
        surface = self.fitted.effects(self.name, values, reference).surface
        if surface and surface.lower is not None and surface.upper is not None:
            sizes = np.abs(surface.value)
            is_large = sizes[:, -1] > published.LAST_LAG_SHARE * sizes.mean(axis=1)
            lower = np.r_[lower, surface.lower[is_large, -1]]
            upper = np.r_[upper, surface.upper[is_large, -1]]
        if not ((lower > 1e-9) | (upper < -1e-9)).any():
            return None
        summariser = copy(self)
        summariser.fitted, summariser.lags = longer[0], len(longer[1])
        return summariser

    def totals_with_tail(self, reference: float, wanted: Wanted) -> dict[str, Quantity]:
        """For a summariser `with_lasting_tail`: its effects against the fit's reference."""
        values = np.r_[np.percentile(self.values, self.percentiles), wanted.at]
        names = [*(f"p{p:g}" for p in self.percentiles), *(f"at_{x:.10g}" for x in wanted.at)]
        effects = zip(names, self._effects_at(values, reference, is_sought=False), strict=True)
        contrast, last = self.data.family.contrast, self.exposure.lags[0] + self.lags - 1
        totals = {f"tail_{contrast}_{name}": self._contrast(effect) for name, effect in effects}
        return {"tail_last_lag": Quantity(float(last))} | totals

    def chosen_values(self, reference: float, wanted: Wanted) -> Array:
        """Those `wanted`; or one increment up a line; or else the outermost percentiles."""
        if self.is_linear and not wanted.at:
            return np.array([reference + wanted.increment])
        ends = np.percentile(self.values, [min(self.percentiles), max(self.percentiles)])
        return np.setdiff1d(wanted.at or ends, [reference])

    def lag_responses(self, reference: float, wanted: Wanted) -> Iterator[tuple[float, Estimate]]:
        """The effect at each lag of each of the `chosen_values`."""
        for value in self.chosen_values(reference, wanted).tolist():
            # A line's effect is taken from within the data, since a method may give none outside.
            pair, factor = (value, reference), 1.0
            if self.is_linear:
                pair = (self.high, self.low) if value > reference else (self.low, self.high)
                factor = abs(value - reference) / (self.high - self.low)
            if self._has_surface:
                grid = np.array(pair[:1])
                estimate = checked_effects(self.fitted, self.name, grid, pair[1], self.lags).surface
                if estimate is not None:
                    yield value, _row(estimate, 0, factor)
            elif (estimate := self.fitted.lag_response(self.name, *pair)) is not None:
                estimate = checked_estimate(estimate, (self.lags,), "lag-response")
                yield value, _row(estimate, slice(None), factor)

    @property
    def is_additive(self) -> bool:
        return self._has_surface or self.fitted.is_additive(self.name)

    def attributable(
        self, reference: float, onward: Array, ranges: Ranges, cases: float
    ) -> Attributable | None:
        """The fractions of the fitted model, and those fractions of all the `cases`; or None.

        `onward` is as in `Attribution`; if it is empty, there are no forward figures. Nor are there
        unless the model is a sum over lags. Backward ones need a surface, or `history_effects`.
        """
        if not self.is_additive:
            rng, rows = np.random.default_rng(self.seed), (self.exposure.history, self.data.outcome)
            terms = self.fitted.history_effects(self.name, _TERM_DRAWS, rng)
            return Attributable.of_terms(terms, rows, reference, ranges, cases) if terms else None

        def at(most: int) -> Attribution:
            nodes = published.nodes(np.r_[self.values, onward[:, 0]], reference, most)
            return Attribution(history, self.data.outcome[: len(history)], onward, nodes, reference)

        history = self.exposure.history if self._has_surface else np.empty((0, self.lags))
        exact, rough = at(_EXACT_POINTS // self.lags), at(_MAX_DRAW_NODES)
        return Attributable.of(
            (exact, self._surface(exact.nodes, reference)),
            (rough, self._draws(rough.nodes, reference)),
            ranges,
            dict.fromkeys(("backward", "forward"), cases),
        )

    def stored(self, reference: float, in_brief: bool) -> StoredSurface | None:
        """What `predict` needs, of an additive model with draws. `in_brief`: its curve's alone."""
        if not self.is_additive:
            return None
        nodes = spread_nodes(self.values, reference, 300 if in_brief else 2000)
        draw_nodes = spread_nodes(self.values, reference, max(min(120, 4000 // self.lags), 30))
        batches = self._draws(draw_nodes, reference, STORED_DRAWS)
        draws = [batch.curves()[:, :, None] if in_brief else batch.dense() for batch in batches]
        if not draws:
            return None
        estimate, centre = self._surface(nodes, reference), self._surface(draw_nodes, reference)
        if not self._has_surface:
            estimate = estimate[:, :1]
        if draws[0].shape[2] == 1:
            centre = centre.sum(axis=1, keepdims=True)
        factors = StoredSurface.factors(np.concatenate(draws) - centre)
        fitted_range = np.array([self.low, self.high])
        return StoredSurface(reference, fitted_range, nodes, estimate, draw_nodes, *factors)
