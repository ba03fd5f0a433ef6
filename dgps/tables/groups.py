"""The groups of a table: the columns that tell them apart, their own variables, and cautions."""

import shlex
from collections import defaultdict

import numpy as np
import pandas as pd

from dgps.settings import InputError, first_few
from dgps.tables.model import TableModel, between_commas
from dgps.tables.table import Table
from dgps.tables.timeline import Rows
from dgps.tables.values import Values

_MOST_NAMED, _MOST_TRIED = 20, 12
UNKNOWN_PART = "(blank)"


def group_columns(table: Table, model: TableModel) -> list[str]:
    """The group's one column, or the several that it lists between commas."""
    if not model.group:
        return []
    parts = between_commas(model.group)
    return parts if len(parts) > 1 and all(map(table.has, parts)) else [model.group]


def with_crossed_groups(table: Table, model: TableModel) -> Table:
    """With a column for a group of several columns, whose labels are like "F, 65+"."""
    if len(names := group_columns(table, model)) < 2:
        return table
    values = Values(table, model)
    labels = pd.DataFrame(
        {name: values.labels(name).array for name in table.listed(names, "group")}
    )
    codes = labels.groupby(names, observed=True).ngroup().fillna(-1).to_numpy(np.intp)
    levels = labels.dropna().drop_duplicates().sort_values(names).astype(str).agg(", ".join, axis=1)
    crossed = pd.Series(np.r_[levels.to_numpy(object), None][codes], dtype="category")
    return table.with_column(str(model.group), crossed)


def advice_on_series(model: TableModel) -> str:
    return "name their --group column" if model.is_to_fit else "keep one with --where"


def advice_on_repeats(values: Values, model: TableModel, rows: Rows, times: np.ndarray) -> str:
    """For `rows` of which some share their `times`: the columns that tell them apart, if any do."""
    table, keys, names = values.table, pd.factorize(times)[0], list[str]()
    sizes = np.bincount(keys)
    others = table.others([*model.names(), *model.number_columns()])[:_MOST_TRIED]
    codes = {x.name: pd.factorize(values.distinct(x)[0][rows])[0] for x in table.at(others)}
    for name in sorted(codes, key=lambda name: codes[name].max()):
        finer = pd.factorize(keys * (codes[name].max() + 1) + codes[name])[0]
        if finer.max() > keys.max() and codes[name].max() < sizes.max():
            keys, names = finer, [*names, name]
    if keys.max() + 1 < len(rows) or (sizes > 1).mean() < 0.5:
        if model.sum_over and any(
            values.labels(k).eq(UNKNOWN_PART).any() for k in between_commas(model.sum_over)
        ):
            return "in one part. If labels are blank below merged cells, fill them down"
        cases = "; for cases, see --line-list" if model.is_to_fit else ""
        return (
            "in one group"
            if model.group
            else f"(for several series, {advice_on_series(model)}{cases})"
        )
    told = f"for each {' and '.join(map(repr, names))}"
    if not model.is_to_fit:
        return f"{told}; {advice_on_series(model)}"
    own = [k for k in between_commas(model.group) if k not in between_commas(model.sum_over)]
    groups = shlex.quote(",".join([*own, *names]))
    parts = shlex.quote(",".join([*between_commas(model.sum_over), *names]))
    return f"{told}. Give --group {groups}; or to fit their sum, --sum-over {parts}"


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
