"""A prediction's exposures in the unit of the fit. Climate models give kelvins, for one."""

import re
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np

from analysis.fit_report.estimates import PERCENTILES
from dgps.families import Array
from dgps.settings import InputError, unknown
from dgps.tables.flaws import Flaw, settled
from dgps.tables.model import TableModel, between_commas
from dgps.tables.series import Series

_UNITS = {"C": (1.0, 0.0), "F": (1.8, 32.0), "K": (1.0, 273.15)}
"""Each as a slope and an intercept, from degrees Celsius."""
_NAMES = {"C": "degrees Celsius", "F": "degrees Fahrenheit", "K": "kelvins"}
_COMPARED, _LONG = (10, 50, 90), 60
_WILD, _FAR, _APART = 2.0, 1.0, 0.2
"""Distances between two tables' percentiles, in units of the fitted range."""


def _converted(values: Array, source: str, target: str) -> Array:
    (slope, intercept), (new_slope, new_intercept) = _UNITS[source], _UNITS[target]
    return np.round((values - intercept) / slope * new_slope + new_intercept, 10)


def _other_unit(name: str, values: Array, percentiles: list[float], column: str) -> Iterator[Flaw]:
    """Whether the values are far from the fit's, or another unit would bring them much nearer.

    A short table may be one heatwave, so it must be further off than a long one.
    """
    values, (low, *_, high) = values[~np.isnan(values)], percentiles
    own, fitted = np.percentile(values, _COMPARED), np.interp(_COMPARED, PERCENTILES, percentiles)

    def distance(numbers: Array) -> float:
        return float(np.abs(numbers - fitted).mean() / (high - low))

    units = min(permutations(_UNITS, 2), key=lambda units: distance(_converted(own, *units)))
    nearer = 1.5 if np.mean((values < low) | (values > high)) > 0.5 else 3
    least = max(
        nearer * distance(_converted(own, *units)), _APART if len(values) >= _LONG else _FAR
    )
    if distance(own) <= min(least, _WILD):
        return
    advice = "Convert it to the fit's unit."
    if distance(own) > least and distance(_converted(own, *units)) < _FAR:
        flag = shlex.quote(f"{name}={':'.join(units)}")
        advice = (
            f"If it is in {_NAMES[units[0]]}, and was in {_NAMES[units[1]]}, give --convert {flag}."
        )
    yield Flaw(
        column,
        f"{column!r} runs from {values.min():.6g} to {values.max():.6g}, but ran from {low:.6g} to "
        f"{high:.6g} in the fit, so it seems to be in another unit. {advice}",
    )


def in_fitted_units(
    series: Series, convert: list[str] | None, fitted: Mapping[str, Any], model: TableModel
) -> Series:
    """With the exposures that `convert` names converted. Any that seems to need it is refused."""
    values, histories, notes = dict(series.values), dict(series.histories), list(series.notes)
    for text in between_commas(",".join(map(str, convert or ()))):
        if not (match := re.fullmatch("(.+)=([CFK]):([CFK])", text)):
            raise InputError(f"--convert must be like temp=K:C, with C, F or K; got {text!r}.")
        name, source, target = match.groups()
        name = next((k for k, x in model.exposure.items() if x.column == name), name)
        if name not in histories:
            raise InputError("--convert: " + unknown("exposure", name, histories))
        for arrays in (arrays for arrays in (values, histories) if name in arrays):
            arrays[name] = _converted(arrays[name], source, target)
        notes.append(f"{name!r} is converted from {_NAMES[source]} to {_NAMES[target]}.")
    flaws = (
        flaw
        for name, history in histories.items()
        for flaw in _other_unit(
            name,
            values.get(name, history),
            fitted[name]["percentiles"],
            model.exposure[name].column or name,
        )
    )
    if convert:
        flaws = (
            x._replace(text=f"After --convert, {x.text.partition(' unit. ')[0]} unit.")
            for x in flaws
        )
    cautions = [*series.cautions, *settled(flaws, model)]
    return replace(series, values=values, histories=histories, notes=notes, cautions=cautions)
