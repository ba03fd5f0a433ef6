"""Values that look like codes, slips or a stuck gauge."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from dgps.families import Array
from dgps.settings import first_few
from dgps.tables.layout import Layout
from dgps.transforms import SCALES

_CODE = re.compile(r"-?(9{2,}[78]?(\.9+)?|8{3,}|7{3,}|32767|32768|65535|6999)|-9|-9\.9+")
_MOST_ODD, _FEWEST_ROWS, _MOST_GROUPS = 5, 30, 1000
_FAR, _FAR_IF_SKEWED, _FAR_FOR_A_CODE = 3.0, 15.0, 0.5
_STUCK = 20


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.7g}"))


def _far_above(values: Array, shown: Array) -> list[float]:
    """Up to `_MOST_ODD` distinct highest `values` that a wide gap parts from the rest, as `shown`.

    The gap is measured against the rest's reach, which is from their median to their highest.
    """
    distinct, first = np.unique(values, return_index=True)
    for count in range(min(_MOST_ODD, len(distinct) - 3), 0, -1):
        top, odd = distinct[-count - 1], shown[first[-count:]]
        if distinct[-count] - top < 0.1 * (top - distinct[0]) * _FAR_FOR_A_CODE:
            continue
        rest = values[values <= top]
        median, high = np.percentile(rest, [50, 90])
        reach = max(top - median, (top - distinct[0]) / 4)
        limit = _FAR_IF_SKEWED if top - median > 4 * (high - median) else _FAR
        limit = _FAR_FOR_A_CODE if all(map(_is_code, odd)) else limit
        if distinct[-count] - top > limit * reach and 2 * len(rest) > len(values):
            return list(odd)
    return []


def _negative_code(values: Array) -> list[float]:
    """The one negative value of a quantity, such as rain, that otherwise stops at 0."""
    negative, counts = np.unique(values[values < 0], return_counts=True)
    if len(negative) != 1 or not (negative[0] == -1 or _is_code(negative[0])):
        return []
    rest = values[values >= 0]
    if len(np.unique(rest)) < 10:
        return []
    stops = np.mean(rest == 0) > 0.05 or counts[0] > 3 * np.sum(rest == rest.min()) + 2
    return list(negative) if stops or _is_code(negative[0]) else []


def _odd_among(values: Array, transform: str | None) -> list[float]:
    if len(values := values[~np.isnan(values)]) < _FEWEST_ROWS:
        return []
    odd, scaled = _negative_code(values), values
    if transform and SCALES[transform].is_defined(values).all():
        scaled = SCALES[transform].forward(values)
    for sign in (1, -1, 1):
        kept = ~np.isin(values, odd)
        odd += _far_above(sign * scaled[kept], values[kept])
    return odd


def odd_values(column: pd.Series, layout: Layout, transform: str | None = None) -> Iterator[str]:
    """A caution about values that are far beyond the rest, overall or in their own group."""
    rows = layout.timeline.rows
    values, groups = column.to_numpy()[rows], layout.groups[rows]
    is_odd = np.isin(values, _odd_among(values, transform))
    if 1 < len(layout.group_names) <= _MOST_GROUPS:
        for part in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(groups)) + 1):
            is_odd[part] |= np.isin(values[part], _odd_among(values[part], transform))
    if not is_odd.any():
        return
    marks = [f"{value:.7g}" for value in np.unique(values[is_odd])]
    rest = values[~is_odd & np.isin(groups, groups[is_odd])]
    count = f"{is_odd.sum():,} rows, the first" if is_odd.sum() > 1 else "one row,"
    yield (
        f"{column.name!r} is {first_few(marks)} in {count} {layout.place(rows[is_odd][0])}. The "
        f"rest run from {np.nanmin(rest):.6g} to {np.nanmax(rest):.6g}. One such value can distort "
        "the whole fit. Correct it; or if it marks a missing value, give "
        f"{layout.values.missing_flag(column, marks[:8])}."
    )


def stuck_values(column: pd.Series, layout: Layout) -> Iterator[str]:
    """A caution about the longest run of one value, in a series that otherwise keeps changing.

    Rain's zeros, and a monthly value on each of its days, repeat elsewhere too.
    """
    for part in layout.known_by_group(column):
        values = column.to_numpy()[part]
        starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
        lengths = np.diff(starts, append=len(values))
        if lengths.max() < _STUCK:
            continue
        first, is_short = starts[lengths.argmax()], lengths < _STUCK
        others = values[np.repeat(is_short, lengths)]
        keeps_changing = is_short.sum() > max(0.85 * len(others), 0.3 * len(values))
        if keeps_changing and np.mean(others == values[first]) < 0.02:
            yield (
                f"{column.name!r} is {values[first]:.7g} {layout.place(part[first])} and in the "
                f"next {lengths.max() - 1:,} rows, though it otherwise keeps changing. If it was "
                "not measured then, make those cells blank."
            )
