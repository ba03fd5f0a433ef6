"""A fit's short answer: the first estimator's result in words, and a table with the others'."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from analysis.fit_report.estimates import TableFit, Target, contrast_key, measure, natural
from analysis.fit_report.tables import WAYS, contrast, side_figures, with_limits
from analysis.fit_report.wording import (
    called,
    lags_in_words,
    reference,
    rounded,
    sides,
    with_noise,
    with_unit,
)
from analysis.measures.metrics import ALPHA
from analysis.render.formats import TextTable

_ABBREVIATIONS = {"rr": "RR", "or": "OR", "difference": "difference"}
_CAUSES = {"below": "values below the reference", "above": "those above it"}
_MOST_VALUES = 3
_SHARE = "{:z.1%}".format


class Effect(NamedTuple):
    """A cumulative effect's estimate and limits. `where` is like "at 23.7", or "per 10"."""

    where: str
    percentile: float | None
    numbers: Any


class Result:
    """What one estimator found of one exposure."""

    def __init__(self, fit: TableFit, exposure: str, estimator: str) -> None:
        self.fit, self.exposure, self.estimator = fit, exposure, estimator
        self.quantities = fit.quantities(exposure).get(estimator, {})
        self.is_sought = fit.record["exposures"][exposure]["reference"] == "minimum"
        ranks = [float(key[7:]) for key in self.quantities if key.startswith("value_p")] or [1, 99]
        self.ranks = sorted({min(ranks), max(ranks)})

    def value(self, number: float) -> str:
        return with_unit(self.fit, self.exposure, rounded(self.fit, self.exposure, number))

    def _at_percentile(self, rank: float) -> float:
        if f"value_p{rank:g}" in self.quantities:
            return float(self.quantities[f"value_p{rank:g}"][0])
        return self.fit.percentile(self.exposure, int(rank))

    def _on_the_grid(self, rank: float, target: str) -> Effect:
        curve = self.fit.part(self.estimator, self.exposure, target)
        row = curve.iloc[int((curve.value - self._at_percentile(rank)).abs().argmin())]
        numbers = natural(self.fit, np.array([row.estimate, row.lower, row.upper], np.float64))
        return Effect(f"at {with_unit(self.fit, self.exposure, row.value)}", None, numbers)

    def effects(self, prefix: str = "", target: str = "cumulative") -> list[Effect]:
        """A line's slope, and those at the model's values; or else at the outermost percentiles."""
        key, quantities, effects = prefix + contrast_key(self.fit), self.quantities, []
        if f"{key}_increment" in quantities:
            increment = with_unit(self.fit, self.exposure, quantities["increment"][0])
            effects.append(Effect(f"per {increment}", None, quantities[f"{key}_increment"]))
        for name in [name for name in quantities if name.startswith(f"{key}_at_")][:_MOST_VALUES]:
            value = with_unit(self.fit, self.exposure, float(name.removeprefix(f"{key}_at_")))
            effects.append(Effect(f"at {value}", None, quantities[name]))
        if effects:
            return effects
        if not (self.is_sought and f"{key}_p{self.ranks[0]:g}" in quantities):
            on_grid = (self._on_the_grid(rank, target) for rank in self.ranks)
            return list({effect.where: effect for effect in on_grid}.values())
        return [
            Effect(f"at {self.value(self._at_percentile(p))}", p, quantities[f"{key}_p{p:g}"])
            for p in self.ranks
        ]

    @property
    def minimum(self) -> str:
        numbers = [rounded(self.fit, self.exposure, x) for x in self.quantities["minimum"]]
        return with_limits(numbers, "{:.6g}".format)

    @property
    def way(self) -> str | None:
        """The direction of the attributable figures to show, if there are any."""
        return next((way for way in WAYS if f"af_{way}" in self.quantities), None)

    def _listed(self, effects: list[Effect]) -> str:
        """Without the effect at the reference itself, unless there is no other."""
        away = [x for x in effects if np.nanmax(np.abs(x.numbers - natural(self.fit, 0.0))) > 1e-9]
        return " and ".join(
            f"{contrast(self.fit, x.numbers)} {x.where}"
            + ("" if x.percentile is None else f" (percentile {x.percentile:g})")
            for x in away or effects
        )

    def _against(self) -> str:
        """The reference, with the reason for one that is at an end of the search."""
        if not self.is_sought:
            return reference(self.fit, self.exposure)
        if "minimum" not in self.quantities:
            if "reference" not in self.quantities:
                return "its minimum"
            return f"{self.value(self.quantities['reference'][0])}, the line's low end"
        value, (low, high) = self.quantities["minimum"][0], map(self._at_percentile, self.ranks)
        if min(value - low, high - value) >= (high - low) / 100:
            return f"the minimum, at {self.minimum}"
        end = "low" if value - low < high - value else "high"
        return f"{self.value(value)}, a {end} value at which the curve is least"

    def sentences(self) -> Iterator[str]:
        fit, quantities, name = self.fit, self.quantities, called(self.fit, self.exposure)
        first, last = fit.record["exposures"][self.exposure]["lags"]
        yield (
            f"By {with_noise(fit, self.estimator)}, the {measure(fit).lower()} of {name} over "
            f"{lags_in_words(fit, first, last)} is {self._listed(self.effects())}, against "
            f"{self._against()}."
        )
        if way := self.way:
            total, *parts = side_figures(quantities, f"af_{way}")
            number = with_limits(quantities[f"an_{way}"], "{:z,.0f}".format)
            causes = (_CAUSES.get(side, side) for side in sides(fit, self.exposure))
            named = zip(causes, parts, strict=True)
            yield (
                f"The attributable fraction is {with_limits(total, _SHARE)}, or {number} cases: "
                + " and ".join(f"{_SHARE(part[0])} from {cause}" for cause, part in named)
                + "."
            )
        if "p_no_effect" in quantities:
            p_value = quantities["p_no_effect"][0]
            size = "< 0.001" if p_value < 0.001 else f"= {p_value:.2g}"
            finding = "an effect" if p_value <= ALPHA else "no effect"
            yield f"Its test finds {finding} (p {size})."
        if "tail_last_lag" in quantities:
            lags = lags_in_words(fit, first, int(quantities["tail_last_lag"][0]))
            totals = self._listed(self.effects("tail_", Target.WITH_TAIL))
            yield f"The effect outlasts those lags: over {lags} it is {totals}, and it may go on."


def paragraph(fit: TableFit, exposure: str) -> str:
    return " ".join(Result(fit, exposure, fit.estimators[0]).sentences())


def _are_apart(first: Any, second: Any) -> bool:
    """Whether two estimates' limits do not overlap, beyond rounding."""
    return bool(max(first[1] - second[2], second[1] - first[2]) > 1e-9)


def disagreements(fit: TableFit) -> Iterator[str]:
    """A caution about estimators whose interval for an effect is clear of the first one's."""
    for exposure in fit.record["exposures"] if fit.estimators else ():
        first, *others = (Result(fit, exposure, name) for name in fit.estimators)
        ours = {effect.where: effect.numbers for effect in first.effects()}
        apart = [
            other.estimator
            for other in others
            if any(_are_apart(x.numbers, ours[x.where]) for x in other.effects() if x.where in ours)
        ]
        if apart:
            yield (
                f"The effect of {exposure!r} hangs on the method: an interval of {first.estimator} "
                f"does not overlap that of {', '.join(apart)}. Report both."
            )


def table(fit: TableFit, exposure: str, number: str) -> TextTable:
    """A row for each estimator. A column is there if any of them has its figure."""
    rows: dict[str, dict[str, str]] = {}
    for name in fit.estimators:
        result, short = Result(fit, exposure, name), _ABBREVIATIONS[contrast_key(fit)]
        cells = {"minimum at": result.minimum} if "minimum" in result.quantities else {}
        for where, rank, numbers in result.effects():
            title = f"{short} {where}" if rank is None else f"{short} at percentile {rank:g}"
            cells[title] = contrast(fit, numbers)
        if result.way:
            cells["attributable"] = with_limits(result.quantities[f"af_{result.way}"], _SHARE)
        rows[with_noise(fit, name)] = cells
    titles = sorted(
        dict.fromkeys(title for cells in rows.values() for title in cells),
        key=lambda title: (title != "minimum at", title == "attributable"),
    )
    lags = lags_in_words(fit, *fit.record["exposures"][exposure]["lags"])
    return TextTable(
        f"answer-{number}",
        f"{called(fit, exposure)} over {lags}, against {reference(fit, exposure)}, with 95% limits",
        "The fraction is the backward one, or the forward one where an estimator has no other.",
        ("estimator", *titles),
        [(name, *(cells.get(title, "") for title in titles)) for name, cells in rows.items()],
        labels=1,
    )
