"""A table's outcomes: as they are read, as the model says they are meant, and scaled."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from dgps.families import Array, Family
from dgps.settings import InputError
from dgps.tables.count_checks import absent_steps
from dgps.tables.layout import Layout
from dgps.tables.model import TableModel, between_commas
from dgps.tables.roles import refuse_outcome_as_term
from dgps.tables.table import complain
from dgps.tables.values import Values

_PERIOD = r"\d{4}(?:-\d\d){0,2}"
_SAMPLE = 100_000
_ROOM, _FEWEST_FOR_ROOM = 100.0, 2.0
"""A rate gets this dispersion, since effects and epidemics add to the differences that estimate it.
Sparse ones get 1, so that they are still known for sparse."""
_STEADY, _FEWEST_PAIRS = 0.7, 50
"""Whole numbers with less than this dispersion are taken for a rounded rate."""


def read_outcome(values: Values, name: str, model: TableModel) -> pd.Series:
    outcome, family = values.numbers(name, is_outcome=True), Family(model.family)
    bad, required = family.violations(outcome.fillna(0).to_numpy())
    problem = f"cannot be a {family} outcome, which must be {required}"
    if model.is_to_fit:
        problem += "; see --family"
    codes = outcome.iloc[bad].unique()
    if 0 < len(codes) <= 3 and (codes < 0).all():
        flag = values.missing_flag(outcome, map("{:.7g}".format, codes))
        problem += f". If it marks a missing value, and not a hidden small count, give {flag}"
    if len(bad):
        complain(outcome, np.isin(np.arange(len(outcome)), bad), problem)
    return outcome


def read_outcomes(values: Values, model: TableModel) -> dict[str, pd.Series]:
    names = values.table.listed(model.outcome, "outcome")
    refuse_outcome_as_term(values.table, model, names)
    return {name: read_outcome(values, name, model) for name in names}


def _excluded(layout: Layout) -> np.ndarray:
    """The rows in the model's `exclude`. A range holds both its ends, and may lack either."""
    excluded = np.zeros(len(layout.keep), dtype=bool)
    for text in between_commas(layout.model.exclude):
        dates = layout.dates("--exclude").to_numpy().astype("M8[D]")
        try:
            if text == ":" or not re.fullmatch(f"({_PERIOD})?(:({_PERIOD})?)?", text):
                raise ValueError(text)
            first, last = text.split(":") if ":" in text else (text, text)
            start, stop = np.datetime64(first or "0001"), np.datetime64(last or "9999") + 1
        except ValueError:
            raise InputError(
                f"--exclude needs dates like 2020-03-01:2020-06-30, 2020-03: or 2020; got {text!r}."
            ) from None
        if not (inside := (dates >= start) & (dates < stop)).any():
            raise InputError(f"--exclude: no row has a date in {text}.")
        excluded |= inside
    return excluded


def _with_zeros(column: pd.Series, layout: Layout) -> pd.Series:
    blank = column.isna().to_numpy() & (column.index > 0)
    layout.notes.append(f"{blank.sum():,} blank cells of {column.name!r} count as 0.")
    return column.mask(blank, 0.0)


def _new_events(totals: pd.Series, layout: Layout) -> pd.Series:
    """A total that falls by over half starts again from 0. A smaller fall is a correction."""
    rows, follows = layout.timeline.rows, np.diff(layout.timeline.ticks) == 1
    before, after = totals.to_numpy()[rows[:-1]], totals.to_numpy()[rows[1:]]
    events, counts = (
        np.where(2 * after < before, after, after - before),
        np.full(len(totals), np.nan),
    )
    counts[rows[1:]] = np.where(follows & (events >= 0), events, np.nan)
    layout.notes.append(
        f"{totals.name!r} is a running total, whose differences are used. Restarts: "
        f"{np.sum(follows & (2 * after < before)):,}. Smaller falls, which are left out: "
        f"{np.sum(follows & (events < 0)):,}."
    )
    return pd.Series(counts, totals.index, name=totals.name)


def as_stated(outcomes: Mapping[str, pd.Series], layout: Layout) -> dict[str, pd.Series]:
    """With the model's `zeros`, `running_total` and `exclude`. A join has filled absent dates.

    Rows that are left out here are still the history of those that follow.
    """
    model = layout.model
    if (model.zeros or model.running_total) and Family(model.family).contrast == "difference":
        raise InputError("--zeros and --running-total are for counts, and the family is gaussian.")
    if model.zeros in ("absent", "both") and not model.sum_over and (count := absent_steps(layout)):
        if model.join is None:
            raise InputError(
                f"the {count:,} dates without a row have no exposure either, so their zeros "
                "could not be used. Give every date's exposure in a second table, with --join."
            )
        layout.cautions.append(f"{count:,} dates are in neither table, and so are left out.")
    if model.zeros in ("blank", "both"):
        outcomes = {name: _with_zeros(x, layout) for name, x in outcomes.items()}
    if model.running_total:
        outcomes = {name: _new_events(x, layout) for name, x in outcomes.items()}
    layout.leave_out(_excluded(layout), "an excluded date")
    if len(short := np.flatnonzero(layout.cut_short & layout.keep)) and Family(model.family).counts:
        layout.cautions.append(
            f"{len(short):,} weeks are cut short at the new year, the first "
            f"{layout.place(short[0])}. Their counts are too low, and are left out."
        )
        layout.leave_out(layout.cut_short, "only a part of their week")
    return {k: x.mask(layout.left_out) if layout.left_out.any() else x for k, x in outcomes.items()}


def _dispersions(values: Array, groups: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Each group's sum of (a - b)^2 / (a + b) over rows so far apart, and how many there are.

    For quasi-Poisson counts of one mean, each term's mean is about the dispersion.
    """
    a, b = values[lag:], values[:-lag]
    pairs = (groups[lag:] == groups[:-lag]) & (a + b > 0)
    terms, own = (a - b)[pairs] ** 2 / (a + b)[pairs], groups[lag:][pairs]
    return np.bincount(own, terms), np.bincount(own)


def count_scale(values: Array, groups: np.ndarray) -> float:
    """The factor that makes a rate vary at least as much as a count does; 1 for counts.

    A quasi-Poisson fit does not depend on it, but several estimators take the dispersion to be at
    least 1. The `values` are in order of group and time. The steadiest group sets the factor.
    """
    is_whole = not (np.floor(values) < values).any()
    if is_whole and len(values) > _SAMPLE and count_scale(values[:_SAMPLE], groups[:_SAMPLE]) == 1:
        return 1.0
    sums, pairs = min(
        (_dispersions(values, groups, lag) for lag in (1, 7)),
        key=lambda x: x[0].sum() / x[1].sum() if x[0].sum() else np.inf,
    )
    if not sums.sum():
        return 1.0
    overall = sums.sum() / pairs.sum()
    by_chance = np.exp(-5 * np.sqrt(3 / pairs.sum()))
    if is_whole and (overall > min(_STEADY, by_chance) or np.nanmax(values) <= 1):
        return 1.0
    enough = (pairs >= _FEWEST_PAIRS) & (sums > 0)
    least = (sums[enough] / pairs[enough]).min(initial=overall)
    has_room = np.nanmean(values) / least >= _FEWEST_FOR_ROOM
    return float(f"{(_ROOM if has_room else 1) / least:.2g}")
