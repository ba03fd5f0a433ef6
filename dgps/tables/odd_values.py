"""Values that stand for none: codes such as -999, slips, gaps keyed as 0, and a stuck gauge."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from dgps.families import Array
from dgps.settings import first_few
from dgps.tables.flaws import Flaw
from dgps.tables.layout import Layout
from dgps.transforms import SCALES

_CODE = re.compile(r"-?(9{2,}[78]?(\.9+)?|8{3,}(\.8+)?|7{3,}|3276\.?[678]|65535|6999)|-9(\.9+)?")
_MOST_ODD, _FEWEST_ROWS, _MOST_GROUPS = 5, 30, 1000
_FAR, _FAR_IF_SKEWED, _FAR_FOR_A_CODE, _ABSURD = 3.0, 15.0, 0.5, 100.0
"""Gaps, in units of the other values' reach."""
_FEWEST_REPEATS, _FEWEST_IN_A_HEAP, _MOST_LEVELS = 3, 10, 100
_SHORTEST_RUN, _CHANCE_OF_A_RUN, _MOST_STUCK = 5, 1e-4, 0.01


def is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.7g}"))


def _far_above(values: Array, counts: np.ndarray, shown: Array) -> dict[float, bool]:
    """Up to `_MOST_ODD` highest of these distinct `values` that a wide gap parts from the rest.

    They are given as `shown`, with whether the gap is beyond what nature gives. It is measured
    against the rest's reach, which is from their median to their highest.
    """
    so_far = counts.cumsum()
    for count in range(min(_MOST_ODD, len(values) - 3), 0, -1):
        top, odd, rest = values[-count - 1], shown[-count:], so_far[-count - 1]
        if (gap := values[-count] - top) < 0.25 * _FAR_FOR_A_CODE * (top - values[0]):
            continue
        median, high = values[np.searchsorted(so_far, [0.5 * rest, 0.9 * rest])]
        reach, is_skewed = (
            max(top - median, (top - values[0]) / 4),
            top - median > 4 * (high - median),
        )
        # By chance, one temperature may well be -9, or one count 99.
        is_telling = np.abs(odd).min() > 99.5 or so_far[-1] - rest >= _FEWEST_REPEATS
        if all(map(is_code, odd)) and gap > _FAR_FOR_A_CODE * reach * (1 if is_telling else 3):
            return dict.fromkeys(odd, True)
        if gap > (_FAR_IF_SKEWED if is_skewed else _FAR) * reach and 2 * rest > so_far[-1]:
            return dict.fromkeys(odd, len(values) > 10 and (not is_skewed or gap > _ABSURD * reach))
    return {}


def _codes_within_reach(values: Array, counts: np.ndarray) -> list[float]:
    """The one negative value of what otherwise stops at 0, as rain does; or a heap at 999."""
    codes = []
    if len(values) > 10 and values[0] < 0 <= values[1] and (values[0] == -1 or is_code(values[0])):
        stops = (values[1] == 0 and counts[1] > 10 + 0.05 * counts.sum()) or counts[0] > 3 * counts[
            1
        ] + 2
        codes += [values[0]] if stops or values[0] != -1 else []
    for k in np.flatnonzero((counts >= _FEWEST_IN_A_HEAP) & (np.abs(values) > 100))[-1000:]:
        near = np.r_[counts[max(k - 10, 0) : k], counts[k + 1 : k + 11]]
        if len(near) >= 10 and counts[k] > 5 * near.max() and is_code(values[k]):
            codes.append(values[k])
    return codes


def _odd_among(cells: Array, transform: str | None) -> dict[float, bool]:
    if len(cells := cells[~np.isnan(cells)]) < _FEWEST_ROWS:
        return {}
    values, counts = np.unique(cells, return_counts=True)
    odd, scaled = dict.fromkeys(_codes_within_reach(values, counts), True), values
    if transform and SCALES[transform].is_defined(values).all():
        scaled = SCALES[transform].forward(values)
    for sign in (1, -1, 1):
        kept = ~np.isin(values, list(odd)) if odd else slice(None)
        odd |= _far_above(sign * scaled[kept][::sign], counts[kept][::sign], values[kept][::sign])
    return odd


def odd_values(
    column: pd.Series, layout: Layout, transform: str | None = None, may_surge: bool = False
) -> Iterator[Flaw | str]:
    """Values that are far beyond the rest, overall or in their own group.

    They are a flaw if they look like codes. So are others that keep coming back, or are beyond what
    nature gives, unless the column `may_surge`, as counts do in a disaster.
    """
    values, groups = column.to_numpy()[layout.timeline.rows], layout.groups[layout.timeline.rows]
    overall = _odd_among(values, transform)
    is_odd = np.isin(values, list(overall))
    for part in layout.group_slices if 1 < len(layout.group_names) <= _MOST_GROUPS else ():
        if odd := _odd_among(values[part], transform):
            is_odd[part] |= np.isin(values[part], list(odd))
    if not is_odd.any():
        return
    marks, counts = np.unique(values[is_odd], return_counts=True)
    is_rest = ~is_odd & ~np.isnan(values)
    is_beside = is_rest & np.isin(groups, groups[is_odd])
    rest = values[is_beside if is_beside.any() else is_rest]
    is_flaw = np.array([is_code(x) or (x == -1 and np.nanmin(rest) >= 0) for x in marks])
    if not may_surge and len(np.unique(rest)) > 10:
        is_flaw |= (counts >= _FEWEST_REPEATS) | [overall.get(x, False) for x in marks]
    is_flaw |= np.abs(marks) > 10 * _ABSURD * np.nanmax(np.abs(rest))
    if is_flaw.any():
        is_odd &= np.isin(values, marks[is_flaw])
    count = f"{is_odd.sum():,} rows, the first" if is_odd.sum() > 1 else "one row,"
    where = f"in {count} {layout.place(layout.timeline.rows[is_odd][0])}"
    if not is_flaw.any():
        yield f"{column.name!r} is far beyond its other values {where}. Check that it is real."
        return
    shown = [
        f"{x:.7g}" if float(f"{x:.7g}") == x or is_code(x) else repr(float(x))
        for x in marks[is_flaw]
    ]
    yield Flaw(
        column.name,
        f"{column.name!r} is {first_few(shown)} {where}. The rest run from {np.nanmin(rest):.6g} "
        f"to {np.nanmax(rest):.6g}. One such value can distort the whole fit. Correct it; or if it "
        f"marks a missing value, give {layout.values.missing_flag(column, shown[:8])}.",
    )


def _is_natural_floor(level: float, runs: Array) -> bool:
    """Whether the series comes to rest there as rain and snow do: by degrees, or most of the time.

    So does a percentage at 100. `runs` has the value of each run of equal values.
    """
    if level == 100 == runs.max():
        return True
    others = runs[runs != level]
    if (others < level).any() and (others > level).any():
        return False
    distances, usual = np.abs(others - level), np.abs(np.median(others) - level)
    beside = np.abs(runs[np.convolve(runs == level, [1, 0, 1], "same") > 0] - level)
    return bool(np.mean(distances < usual / 4) > 0.05 or np.median(beside) < usual / 2)


def _too_long(runs: Array, lengths: np.ndarray) -> np.ndarray:
    """The runs that the chance of a repeat, among values like their own, cannot explain."""
    is_long, found = lengths >= _SHORTEST_RUN, np.zeros(len(runs), dtype=bool)
    for level in pd.unique(runs[is_long])[:_MOST_LEVELS]:
        others = np.flatnonzero(~(own := runs == level))
        alike = others[np.argsort(np.abs(runs[others] - level))[: len(others) // 10 + 10]]
        repeat = max(
            1 - len(x) / (lengths[x].clip(max=_SHORTEST_RUN).sum() + 1) for x in (others, alike)
        )
        unlikely = own & is_long & (lengths.sum() * repeat ** (lengths - 1.0) < _CHANCE_OF_A_RUN)
        is_rare = repeat < 0.5 and lengths[own].sum() < 0.3 * lengths.sum()
        if is_rare and unlikely.any() and not _is_natural_floor(level, runs):
            found |= unlikely
    return found


def _abrupt_zeros(runs: Array, lengths: np.ndarray) -> np.ndarray:
    """The runs of zeros that the series leaps to and from, time and again, or once and far.

    A supply may well fail now and then. So they must be many, or the series smooth or signed.
    """
    is_zero, leaps = runs == 0, np.abs(np.diff(runs))
    if not 0 < is_zero.mean() < 0.2 or _is_natural_floor(0, runs):
        return np.zeros(len(runs), dtype=bool)
    usual = leaps[~(is_zero[1:] | is_zero[:-1])]
    depths = is_zero * np.minimum(np.r_[0, leaps], np.r_[leaps, 0])
    abrupt, is_smooth = (
        depths > np.percentile(usual, 99),
        np.mean(usual**2) < 0.6 * runs[~is_zero].var(),
    )
    are_many = lengths[is_zero].sum() > 3 * _MOST_STUCK * lengths.sum()
    if abrupt.sum() >= max(_FEWEST_REPEATS, 0.2 * is_zero.sum()):
        return np.asarray(abrupt & (is_smooth or are_many or runs.min() < 0))
    return np.asarray((depths > 2 * usual.max()) & is_smooth)


def _keyed_runs(values: Array) -> list[tuple[int, int]]:
    """The start and the length of runs that a series which keeps changing would not make."""
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    lengths, runs = np.diff(starts, append=len(values)), values[starts]
    if len(runs) < _FEWEST_ROWS:
        return []
    is_keyed = _too_long(runs, lengths) | _abrupt_zeros(runs, lengths)
    return list(zip(starts[is_keyed], lengths[is_keyed], strict=True))


def keyed_gaps(column: pd.Series, layout: Layout) -> Iterator[Flaw | str]:
    """Gaps in a series that were filled with 0, with its mean, or with its last value."""
    values = column.to_numpy()
    runs = [
        (part[start], length)
        for part in layout.known_by_group(column)
        for start, length in _keyed_runs(values[part])
    ]
    if not runs:
        return
    rows, lengths = map(np.array, zip(*runs, strict=True))
    where = (
        f"in {len(runs):,} runs of {lengths.min():,} to {lengths.max():,} rows, the first"
        if len(runs) > 1
        else f"for {lengths[0]:,} rows, starting"
    ) + f" {layout.place(rows[0])}, though it otherwise keeps changing"
    levels = np.unique(values[rows])
    if 0 not in levels and lengths.sum() < _MOST_STUCK * column.count():
        yield f"{column.name!r} keeps one value {where}. If it was not measured, make it blank."
        return
    marks = [f"{level:.15g}" for level in ([0] if 0 in levels else levels)]
    flag = layout.values.missing_flag(column, marks)
    yield Flaw(
        column.name,
        f"{column.name!r} is {first_few(marks)} {where}. Gaps filled so bias every effect. "
        f"If it was not measured then, {f'give {flag}' if len(marks) < 20 else 'make it blank'}.",
    )
