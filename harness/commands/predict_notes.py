"""What a reader of a prediction must be told."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from analysis.render.formats import span
from dgps.settings import first_few
from dgps.tables.series import Series
from harness.questions.predicting import Prediction

_EXTENDED = {
    "linear": "goes on in a straight line on the link scale, with the slope that it has at the end",
    "constant": "stays at its value at the end",
}


def _by_exposure(parts: Sequence[Prediction]) -> dict[str, list[Prediction]]:
    names = dict.fromkeys(part.exposure for part in parts)
    return {name: [part for part in parts if part.exposure == name] for name in names}


def _beyond_range(parts: Sequence[Prediction]) -> str | None:
    """About one exposure. The range may be each group's own, and so differ between estimators."""
    tallies = np.array([sum(p.tally(k, rows) for k, rows in p.groups.items()) for p in parts])
    if not tallies[:, 1:].any():
        return None
    first, values = parts[0], parts[0].days.exposures
    ranges = {tuple(p.model(group).surface.fitted_range) for p in parts for group in p.groups}
    fitted = "of {:.6g} to {:.6g}".format(*min(ranges)) if len(ranges) == 1 else "of their curve"
    below, above = (span(tallies[:, k] / tallies[:, 0], ".2%") for k in (1, 2))
    advice = f"try --beyond {'constant' if first.beyond == 'linear' else 'linear'} too."
    return (
        f"Of the values of {first.exposure!r}, which run from {values.min():.6g} to "
        f"{values.max():.6g}, {below} are below the fitted range {fitted}, and {above} above it. "
        f"There the curve {_EXTENDED[first.beyond]}. The limits do not allow for another shape: "
        f"{advice}"
    )


def _lacking_days(part: Prediction) -> Iterator[str]:
    days, what = part.days, f"{len(part.labels):,} rows"
    if count := np.isnan(days.history).any(axis=1).sum():
        yield f"{count:,} of {what} lack lags of {part.exposure!r}, and so a backward effect."
    if part.contrast == "rr" and (count := np.sum(np.isnan(days.onward) & ~np.isnan(days.values))):
        yield (
            f"{count:,} of {what} are not in the forward sums of {part.exposure!r}, since the "
            "outcome is not known for all the lags that follow them."
        )


def notes_about(
    parts: Sequence[Prediction],
    series: Series,
    record: Mapping[str, Any],
    outcomes: Mapping[str | None, str],
) -> Iterator[str]:
    usual = "mean for each day of the year" if series.labels.date.notna().all() else "mean"
    for column in outcomes.values() if parts[0].contrast == "rr" else ():
        whose = "table's own" if column in series.outcomes else f"fitted table's {usual}, of"
        yield f"Attributable figures use the {whose} {column!r}."
    for name, of_exposure in _by_exposure(parts).items():
        references = [p.model(group).surface.reference for p in of_exposure for group in p.groups]
        yield f"Effects of {name!r} are against the fit's reference: {span(references, '.6g')}."
        yield from _lacking_days(of_exposure[0])
        if not _beyond_range(of_exposure):
            yield f"All values of {name!r} are within the fitted range."
    lags = {
        p.estimator: p.model(None).surface.estimate.shape[1] < p.days.history.shape[1]
        for p in parts
    }
    if curves_only := [name for name, lacks_lags in lags.items() if lacks_lags]:
        yield f"Only forward effects follow from the cumulative curves of {', '.join(curves_only)}."


def cautions_about(
    parts: Sequence[Prediction], series: Series, record: Mapping[str, Any]
) -> Iterator[str]:
    yield from filter(None, map(_beyond_range, _by_exposure(parts).values()))
    first, model = parts[0], record["model"]
    fitted = {subset.group for subset in first.draws.usual}
    typical = "the overall curve, and where the outcome is not given, that of an average group"
    if "group" in model and None in first.groups:
        yield f"The table has no column {model['group']!r}, so it gets {typical}."
    elif strangers := [repr(group) for group in first.groups if group not in fitted]:
        yield f"The fit lacks {first_few(strangers)}. Each gets {typical}."
    pooled = {
        group: part.estimator
        for part in parts
        for group in part.groups
        if group in fitted and not part.own_model(group)
        if any(key[0] == part.estimator and key[2].group for key in part.draws.models)
    }
    if pooled:
        names = ", ".join(dict.fromkeys(pooled.values()))
        yield f"{names} left out {first_few(list(map(repr, pooled)))}, which get its overall curve."
    if "modifier" in model:
        yield (
            f"The fitted effect varies with {model['modifier']['column']!r}. These figures are for "
            "its mean in the fitted table."
        )
    if series.values and record.get("step") and not series.step:
        yield f"The table has no dates, so its rows are taken to be {record['step']} apart."
