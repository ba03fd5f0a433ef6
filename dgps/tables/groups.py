"""The groups of a table: their own variables, and cautions about them."""

from collections import defaultdict

import numpy as np

from dgps.settings import InputError, first_few
from dgps.tables.timeline import Rows
from dgps.tables.values import Values

_MOST_NAMED = 20


def group_variable(
    cells: Values, column: str, rows: Rows, groups: Rows, names: list[str]
) -> dict[str, float | str]:
    """Each group's one value in a column: numbers if all of them are, and otherwise labels.

    It may be left blank in some of a group's rows. Only the groups in the `rows` used count.
    """
    try:
        values = cells.numbers(column)
    except InputError:
        values = cells.labels(column)
    distinct = values.dropna().groupby(groups[values.notna()]).unique()
    by_group = {}
    for code in np.unique(groups[rows]):
        if len(seen := list(distinct.get(code, ()))) != 1:
            problem = f"has {first_few(list(map(str, seen)), most=3)}" if seen else "has none"
            raise InputError(
                f"the group variable {column!r} must have one value in each group, but "
                f"{names[code]!r} {problem}."
            )
        by_group[names[code]] = seen[0]
    return by_group


def lost_groups(
    column: str, groups: Rows, names: list[str], kept: np.ndarray, why: str
) -> list[str]:
    """A caution that names the groups with no row `kept`, if there are any."""
    sizes = np.bincount(groups[groups >= 0])
    lost = np.setdiff1d(np.arange(len(names)), groups[kept])
    listed = first_few([f"{names[k]!r} ({sizes[k]:,} read)" for k in lost], most=_MOST_NAMED)
    return [f"No row is left of {column!r} {listed}: {why}."] if listed else []


def alike_groups(names: list[str]) -> list[str]:
    """A caution if some groups may be one group under two spellings."""
    spellings = defaultdict[str, list[str]](list)
    for name in names:
        spellings[" ".join(name.casefold().split()).rstrip(".")].append(repr(name))
    alike = [" and ".join(variants) for variants in spellings.values() if len(variants) > 1]
    return [f"These are taken as different groups: {first_few(alike, '; ')}."] if alike else []
