"""Counts that are not as they seem: absent, hidden or replaced, never recorded, or summed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import betaln

from dgps.families import Array
from dgps.settings import InputError, first_few
from dgps.tables.layout import Layout
from dgps.tables.values import CENSORED, HIDDEN_COUNTS

_MOST_HIDDEN = 0.05
_EXPECTED, _FEWEST_LOWEST = 5.0, 10
_SURPRISE, _FEWEST_NEIGHBOURS = 12.0, 14
_FEWEST_HEAPED, _FEWEST_CHANGES = 20, 50


def listed_as_missing(column: pd.Series, layout: Layout) -> Iterator[str]:
    """Refuse hidden counts that `--missing` would drop, or caution if they are few."""
    values = layout.values
    marks = [mark for mark in values.marks_of(column) if CENSORED.fullmatch(mark)]
    cells = values.table.column(str(column.name)).iloc[layout.timeline.rows]
    hidden = (
        cells.astype("string").str.strip().str.lower().isin(marks) if marks else pd.Series([False])
    )
    if hidden.any():
        text = (
            f"{hidden.sum():,} counts of {column.name!r} are hidden as "
            f"{str(cells[hidden.to_numpy()].iloc[0])!r}, which --missing lists. {HIDDEN_COUNTS}."
        )
        if hidden.mean() > _MOST_HIDDEN:
            raise InputError(text)
        yield text


def absent_steps(layout: Layout) -> int:
    """The times without a row within each group's span, but for gaps of 100 steps or more."""
    gaps = np.diff(layout.timeline.ticks) - 1
    gaps = gaps[(np.diff(layout.groups[layout.timeline.rows]) == 0) & (gaps > 0)]
    return int(gaps[gaps < 100].sum()) if layout.times and layout.lagging else 0


def lacking_low_counts(column: pd.Series, layout: Layout) -> Iterator[str]:
    """A caution if counts stop short of 0 more sharply than chance allows, and some are not given.

    With f[m] rows at the lowest positive count m, about f[m]^2 / f[m + 1] are expected below it.
    """
    counts = column.to_numpy()[layout.timeline.rows]
    absent, blank, positive = absent_steps(layout), int(np.isnan(counts).sum()), counts[counts > 0]
    if not (absent + blank and len(positive)):
        return
    lowest = positive.min()
    at_lowest, at_next = (np.sum(positive == lowest + k) for k in (0, 1))
    if at_lowest < _FEWEST_LOWEST or at_lowest**2 < _EXPECTED * at_next:
        return
    given = {"dates have no row": absent, "cells are blank": blank}
    lacking = " and ".join(f"{count:,} {what}" for what, count in given.items() if count)
    share = f"({(absent + blank) / (len(counts) + absent):.0%} of all)"
    if lowest > 1 and at_next:
        yield (
            f"No count of {column.name!r} is from 1 to {lowest - 1:.0f}, though {at_lowest:,} are "
            f"{lowest:.0f}, and {lacking} {share}. Small counts may be hidden. {HIDDEN_COUNTS}."
        )
    elif lowest == 1 and not (counts == 0).any():
        which = "both" if absent and blank else "absent" if absent else "blank"
        weather = ", and every date's exposure in a second table with --join" if absent else ""
        if layout.model.join is not None:
            which, weather = "absent (or both, to count blank cells too)", ""
        advice = f"Give --zeros {which}{weather}"
        if not layout.model.is_to_fit:
            advice = "Write those zeros into the table"
        yield (
            f"No count of {column.name!r} is 0, though {at_lowest:,} are 1, and {lacking} {share}. "
            f"If those had no events, leaving them out biases every effect towards none. {advice}."
        )


def replaced_counts(column: pd.Series, layout: Layout) -> Iterator[str]:
    """A caution if small or large counts were published as one value, leaving a hole or a heap.

    Counts that are all rounded, as to multiples of 5, are judged in those units.
    """
    counts = column.to_numpy()[layout.timeline.rows]
    values, rows = np.unique(counts[~np.isnan(counts)], return_counts=True)
    if len(values) < 5 or values[-1] > 2**53:
        return
    is_next = np.diff(values) == np.gcd.reduce(values.astype(np.int64))
    are_frequent = np.minimum(rows[:-1], rows[1:]) >= _FEWEST_HEAPED
    signs = [
        f"is {values[k]:.0f} in {rows[k]:,} rows and {values[k + 1]:.0f} in {rows[k + 1]:,}, but "
        "never between"
        for k in np.flatnonzero(~is_next[:2] & are_frequent[:2])
        if is_next[k + 1 : k + 3].all()
    ]
    ends = {"above": (-1, -2)} | ({"below": (0, 1)} if 2 * values[0] > values[1] else {})
    signs += [
        f"is {values[end]:.0f} in {rows[end]:,} rows and {values[inner]:.0f} in {rows[inner]:,}, "
        f"but never {side}"
        for side, (end, inner) in ends.items()
        if is_next[end] and rows[end] >= _FEWEST_HEAPED + 2 * rows[inner]
    ]
    if signs:
        yield (
            f"{column.name!r} {signs[0]}. Small or large counts may have been replaced by one "
            "value, which biases every effect. Ask for the true counts."
        )


def running_totals(column: pd.Series, layout: Layout) -> Iterator[str]:
    rows = layout.timeline.rows
    changes = np.diff(column.to_numpy()[rows])[np.diff(layout.groups[rows]) == 0]
    rises, falls = np.sum(changes > 0), np.sum(changes < 0)
    if layout.lagging and rises >= max(_FEWEST_CHANGES, 9 * falls):
        yield (
            f"{column.name!r} rises {rises:,} times and falls {falls:,}, as a running total does. "
            "The fit needs each step's new events: take the differences."
        )


def _zero_runs(counts: Array) -> tuple[np.ndarray, np.ndarray]:
    """The start and the length of each run of zeros."""
    edges = np.flatnonzero(np.diff(np.r_[0, counts == 0, 0]))
    return edges[::2], edges[1::2] - edges[::2]


def _surprise_of_a_zero(counts: Array) -> float:
    """-log P(0), for the negative binomial with these counts' mean and variance."""
    mean, dispersion = counts.mean(), max(counts.var() / (counts.mean() or 1), 1 + 1e-6)
    by_moments = mean * np.log(dispersion) / (dispersion - 1)
    zeros = np.mean(counts == 0)
    return float(min(by_moments, -np.log(zeros)) if zeros else by_moments)


def _empty_stretch(counts: Array) -> tuple[int, int] | None:
    """The longest run of zeros, if the counts beside it cannot explain it.

    A disease that is absent every winter has many long runs, so the fourth must be far shorter.
    """
    starts, lengths = _zero_runs(counts)
    if not len(starts):
        return None
    start, length = starts[lengths.argmax()], lengths.max()
    if len(lengths) > 3 and 1 < length < 4 * np.sort(lengths)[-4]:
        return None
    width = max(length, _FEWEST_NEIGHBOURS)
    sides = counts[max(start - width, 0) : start], counts[start + length :][:width]
    surprises = [_surprise_of_a_zero(side) for side in sides if len(side) >= _FEWEST_NEIGHBOURS]
    surprise, others = length * min(surprises, default=0.0), lengths[2 * lengths < length]
    if (going_on := np.sum(others - 1) + 1) > 3:
        # Between epidemics one zero follows another. The shorter runs tell how often, roughly.
        stops = len(others) + 1
        surprise = min(surprise, betaln(going_on, stops) - betaln(going_on + length - 1, stops))
    return (start, length) if surprise > _SURPRISE + np.log(len(counts)) else None


def without_events(column: pd.Series, layout: Layout) -> Iterator[str]:
    """Cautions about groups, and stretches of a series, that have no events."""
    counts, parts = column.to_numpy(), layout.known_by_group(column)
    if not any(counts[part].any() for part in parts):
        return
    empty, stretches = [], []
    for part in parts:
        if not counts[part].any():
            empty.append(repr(layout.group_names[layout.groups[part[0]]]))
        elif layout.lagging and (stretch := _empty_stretch(counts[part])):
            more = f" and in the next {stretch[1] - 1:,} rows" if stretch[1] > 1 else ""
            stretches.append(layout.place(part[stretch[0]]) + more)
    if empty:
        yield (
            f"{column.name!r} has no events in {first_few(empty)}. Such a group says nothing of "
            "the effect, and distorts a fit in which groups share an intercept. If it was not "
            "recorded, keep the others with --where."
        )
    if stretches:
        yield (
            f"{column.name!r} is 0 {first_few(stretches, '; ', 3)}, which the counts on either "
            "side do not explain. If nothing was recorded then, make those cells blank."
        )


def totals_among_groups(column: pd.Series, layout: Layout) -> Iterator[str]:
    rows = layout.timeline.rows
    if len(layout.group_names) > 2:
        sums = np.bincount(layout.groups[rows], np.nan_to_num(column.to_numpy()[rows]))
        if sums.max() > 100 and 2 * sums.max() == sums.sum():
            yield (
                f"In {layout.group_names[sums.argmax()]!r}, {column.name!r} is the sum of the "
                "other groups, so every event counts twice. Keep the others with --where."
            )
