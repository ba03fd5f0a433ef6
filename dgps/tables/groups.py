"""Cautions about the groups of a table."""

from collections import defaultdict

import numpy as np

from dgps.settings import first_few
from dgps.tables.timeline import Rows

_MOST_NAMED = 20


def lost_groups(
    column: str, groups: Rows, names: list[str], kept: np.ndarray, why: str
) -> list[str]:
    """A caution that names the groups with no row `kept`, if there are any."""
    sizes, lost = (
        np.bincount(groups[groups >= 0]),
        np.setdiff1d(np.arange(len(names)), groups[kept]),
    )
    listed = first_few([f"{names[k]!r} ({sizes[k]:,} read)" for k in lost], most=_MOST_NAMED)
    return [f"No row is left of {column!r} {listed}: {why}."] * bool(listed)


def alike_groups(names: list[str]) -> list[str]:
    """A caution if some groups may be one group under two spellings."""
    spellings = defaultdict[str, list[str]](list)
    for name in names:
        spellings[" ".join(name.casefold().split()).rstrip(".")].append(repr(name))
    alike = [" and ".join(own) for own in spellings.values() if len(own) > 1]
    return [f"These are taken as different groups: {first_few(alike, '; ')}."] * bool(alike)
