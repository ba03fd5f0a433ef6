"""Counts that are not as they seem: absent, hidden or replaced, or summed over time or groups."""

import re
import shlex
from collections.abc import Iterator

import numpy as np
import pandas as pd

from dgps.families import Array
from dgps.settings import InputError, first_few
from dgps.tables.flaws import Flaw
from dgps.tables.groups import group_columns
from dgps.tables.layout import Layout
from dgps.tables.trimming import TOTAL
from dgps.tables.values import CENSORED, HIDDEN_COUNTS

_MOST_HIDDEN = 0.05
_EXPECTED, _FEWEST_LOWEST = 10.0, 10
_FEWEST_HEAPED, _FEWEST_CHANGES = 20, 20
_RISES_FOR_A_FALL = 5.5
"""A total that starts again each week has 6."""
_LONGEST_AVERAGE, _MOST_ROWS_AVERAGED = 31, 20_000
_ROUGH = 2.0
"""The changes of a Poisson count's root have a variance of 0.5, and those of its averages less."""
_NAME_OF_ALL = re.compile(rf"{TOTAL.pattern}|t|both( sexes)?|persons|people")


def _counts(column: pd.Series, layout: Layout) -> Array:
    return np.asarray(column.to_numpy()[layout.timeline.rows])


def listed_as_missing(column: pd.Series, layout: Layout) -> Iterator[str]:
    """Refuse hidden counts that `--missing` would drop, or caution if they are few."""
    values = layout.values
    marks = [mark for mark in values.marks_of(column) if CENSORED.fullmatch(mark)]
    if not marks:
        return
    cells = values.table.column(str(column.name)).iloc[layout.timeline.rows]
    if (hidden := cells.astype("string").str.strip().str.lower().isin(marks)).any():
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


def lacking_low_counts(column: pd.Series, layout: Layout) -> Flaw | None:
    """Whether counts stop short of 0 more sharply than chance allows, and some are not given.

    With f[m] rows at the lowest positive count m, about f[m]^2 / f[m + 1] are expected below it.
    """
    counts, absent = _counts(column, layout), absent_steps(layout)
    blank = int(np.sum(np.isnan(counts) & ~layout.left_out[layout.timeline.rows]))
    if not (absent + blank and len(positive := counts[counts > 0])):
        return None
    lowest = positive.min()
    at_lowest, at_next = (np.sum(positive == lowest + k) for k in (0, 1))
    expected = at_lowest**2 / max(at_next, at_lowest / 2)
    if at_lowest < _FEWEST_LOWEST or not _EXPECTED < expected < 5 * (absent + blank):
        return None
    given = {"dates have no row": absent, "cells are blank": blank}
    lacking = " and ".join(f"{count:,} {what}" for what, count in given.items() if count)
    share = f"({(absent + blank) / (len(counts) + absent):.0%} of all)"
    if lowest > 1 and at_next:
        return Flaw(
            column.name,
            f"No count of {column.name!r} is from 1 to {lowest - 1:.0f}, though {at_lowest:,} are "
            f"{lowest:.0f}, and {lacking} {share}. Small counts may be hidden. {HIDDEN_COUNTS}.",
        )
    if lowest == 1 and not (counts == 0).any() and layout.model.zeros not in ("absent", "both"):
        which = "both" if absent and blank else "absent" if absent else "blank"
        weather = ", and every date's exposure in a second table with --join" if absent else ""
        if layout.model.join is not None:
            which, weather = "absent (or both, to count blank cells too)", ""
        advice = f"Give --zeros {which}{weather}"
        if not layout.model.is_to_fit:
            advice = "Write those zeros into the table"
        return Flaw(
            column.name,
            f"No count of {column.name!r} is 0, though {at_lowest:,} are 1, and {lacking} {share}. "
            f"If those had no events, leaving them out biases every effect towards none. {advice}.",
        )
    return None


def replaced_counts(column: pd.Series, layout: Layout) -> Flaw | None:
    """Whether small or large counts were published as one value, leaving a hole or a heap.

    Counts that are all rounded, as to multiples of 5, are judged in those units.
    """
    counts = _counts(column, layout)
    values, rows = np.unique(counts[~np.isnan(counts)], return_counts=True)
    if len(values) < 5 or values[-1] > 2**53 or (values % 1).any():
        return None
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
    if not signs:
        return None
    return Flaw(
        column.name,
        f"{column.name!r} {signs[0]}. Small or large counts may have been replaced by one value, "
        "which biases every effect. Ask for the true counts.",
    )


def running_totals(column: pd.Series, layout: Layout) -> Flaw | None:
    """In all the groups together, or in any one."""
    parts = layout.known_by_group(column) if layout.is_series else []
    changes = (np.diff(column.to_numpy()[part]) for part in parts)
    each = np.reshape([(np.sum(x > 0), np.sum(x < 0)) for x in changes], (-1, 2))
    for k, (rises, falls) in enumerate([each.sum(axis=0), *each]):
        if rises >= max(_FEWEST_CHANGES, _RISES_FOR_A_FALL * falls):
            where = f" in {layout.group_names[layout.groups[parts[k - 1][0]]]!r}" if k else ""
            advice = (
                "give --running-total"
                if layout.model.is_to_fit and not k
                else "take its differences"
            )
            return Flaw(
                column.name,
                f"{column.name!r} rises {rises:,} times and falls {falls:,}{where}, as a running "
                f"total does. Each step's new events are needed: {advice}.",
            )
    return None


def _usual_gap(ticks: np.ndarray) -> int:
    """The gap between these times, if most are alike, as months are, and few are less."""
    if len(ticks) < _FEWEST_CHANGES:
        return 0
    usual = np.median(gaps := np.diff(ticks))
    is_even = np.mean(np.abs(gaps - usual) <= 0.11 * usual) > 0.7
    return int(usual) if is_even and np.mean(gaps < 0.89 * usual) < 0.05 else 0


def _averaged_over(counts: Array) -> int:
    """The width of a moving mean or sum, or 0.

    Its changes are correlated at that lag alone, by -0.5. Those of noisy counts are so at lag 1.
    """
    changes = np.nan_to_num(np.diff(np.sqrt(counts[:_MOST_ROWS_AVERAGED])))
    if np.count_nonzero(changes) < 10 * _FEWEST_CHANGES or changes.var() > _ROUGH:
        return 0
    lags = range(1, _LONGEST_AVERAGE + 2)
    correlations = np.array([changes[k:] @ changes[:-k] for k in lags]) / (changes @ changes)
    width, (least, next_least) = correlations.argmin() + 1, np.sort(correlations)[:2]
    is_alone = least < -0.3 and next_least > least / 2 and correlations[width - 2] > -0.1
    return int(width) if is_alone and 1 < width <= _LONGEST_AVERAGE else 0


def longer_steps(column: pd.Series, layout: Layout) -> Flaw | None:
    """Whether the counts are of longer periods than the table's steps, in its longest series."""
    counts, ticks = _counts(column, layout), layout.timeline.ticks
    if not (layout.is_series and len(counts)):
        return None
    part = max(layout.group_slices, key=lambda part: part.stop - part.start)
    counts, ticks, sign = counts[part], ticks[part], None
    known = ~np.isnan(counts)
    changes = np.diff(counts[known], prepend=np.nan) != 0
    if (gap := _usual_gap(ticks[known])) > 1 or (gap := _usual_gap(ticks[counts > 0])) > 4:
        sign = f"is given only once in {gap} steps"
    elif (gap := _usual_gap(ticks[known][changes])) > 1:
        sign = f"changes only once in {gap} steps"
    elif width := _averaged_over(counts):
        sign = f"is as smooth as a moving average over {width} steps"
    if not sign:
        return None
    return Flaw(
        column.name,
        f"{column.name!r} {sign}, so each value seems to be of a longer period. Taken for one "
        "step's, it blurs every effect. Get each step's own count, or give the exposure as means "
        "over those periods.",
    )


def groups_without_events(column: pd.Series, layout: Layout) -> Iterator[str]:
    counts, parts = column.to_numpy(), layout.known_by_group(column)
    empty = [layout.groups[part[0]] for part in parts if not counts[part].any()]
    if 0 < len(empty) < len(parts):
        names = first_few([repr(layout.group_names[k]) for k in empty])
        yield (
            f"{column.name!r} has no events in {names}. Such a group says nothing of the effect. "
            "If it was not recorded, keep the others with --where."
        )


def _noise(counts: Array) -> float:
    """The variance that is a series' own: Poisson's, unless it is steadier than that."""
    return float(min(counts.mean(), np.mean(np.diff(counts) ** 2) / 2))


def _holds_the_others(total: Array, others: Array) -> bool:
    """Whether one series follows the others' sum more closely than their noise allows.

    For distinct people, var(T - r S) is at least var(T) + r^2 var(S), where r is their ratio.
    """
    ratio, share = total.sum() / others.sum(), min(0.5, np.exp(-6 * np.sqrt(2 / len(total))))
    least = _noise(total) + ratio**2 * _noise(others)
    return bool(not (total % 1).any() and np.var(total - ratio * others) < share * least)


def totals_among_groups(column: pd.Series, layout: Layout) -> Flaw | str | None:
    """Whether the largest level in a column of groups holds the others, and perhaps some more."""
    if len(layout.group_names) < 2:
        return None
    rows = layout.timeline.rows[~np.isnan(_counts(column, layout))]
    counts, times = column.to_numpy()[rows], pd.factorize(layout.steps[rows], sort=True)[0]
    for name in group_columns(layout.values.table, layout.model) if len(rows) else ():
        labels, sizes = layout.values.labels(name), np.bincount(times)
        codes, levels = labels.cat.codes.to_numpy()[rows], labels.cat.categories
        largest, is_whole = (
            np.bincount(codes, counts).argmax(),
            sizes == np.bincount(sizes).argmax(),
        )
        total = np.bincount(times, counts * (codes == largest))[is_whole]
        others = np.bincount(times, counts)[is_whole] - total
        if others.sum() < 100 or len(total) < _FEWEST_CHANGES or not total.any():
            continue
        rest = [levels[k] for k in np.flatnonzero(np.bincount(codes)) if k != largest]
        is_named = _NAME_OF_ALL.fullmatch(levels[largest].lower()[:60])
        if not is_named and (others == len(rest) * total).all():
            return f"Each {name!r} has the same {column.name!r}. Copies make limits too narrow."
        if (is_named and np.mean(2 * total >= others) > 0.99) or _holds_the_others(total, others):
            flag = shlex.quote(f"{name}={','.join(rest)}") if len(rest) <= 30 else f"{name}=…"
            return Flaw(
                column.name,
                f"Where {name!r} is {levels[largest]!r}, {column.name!r} holds the events of other "
                f"groups, so those count twice. Keep the others with --where {flag}.",
            )
    return None
