"""Which groups get a model of their own; and the data as one place, for when too few do."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dgps import Dataset
from dgps.subsets import as_one_group, determines, end_to_end_times, group_rows
from estimators.interface.messages import with_reasons
from estimators.quadratic.tables import most_columns
from estimators.regression.covariates import column_count

FEWEST_ROWS, _ROWS_FOR_A_COLUMN = 100, 5
MOST_CELLS = 200_000_000
"""The limit on the number of groups times the square of the number of the tables' columns."""
_MOST_LEFT_OUT = 0.2


class Groups(NamedTuple):
    """The `data` of the groups that can be fitted, and the reason for each that is `left_out`.

    `refusal` says why the groups cannot have deviations at all, if so.
    """

    data: dict[str, Dataset]
    left_out: dict[str, str]
    refusal: str | None


def _too_little(data: Dataset) -> str | None:
    columns = sum(map(column_count, data.covariates.values()))
    if data.n < (fewest := max(FEWEST_ROWS, _ROWS_FOR_A_COLUMN * columns)):
        return f"{data.n} rows are fewer than the {fewest} that it needs"
    return None


def choose_groups(data: Dataset, refusal: Callable[[Dataset], str | None]) -> Groups:
    """`refusal` says why one group's data cannot be fitted."""
    rows = group_rows(data)
    if len(rows) > (most := MOST_CELLS // most_columns(data) ** 2):
        return Groups(
            {}, {}, f"{len(rows):,} groups are more than the limit of {most:,} at these lags"
        )
    kept, left_out = {}, {}
    for name, of_group in rows.items():
        alone = as_one_group(data, of_group)
        if reason := _too_little(alone) or refusal(alone):
            left_out[name] = reason
        else:
            kept[name] = alone
    if len(kept) > 1 and sum(len(rows[name]) for name in left_out) <= _MOST_LEFT_OUT * data.n:
        return Groups(kept, left_out, None)
    why = (
        f"too many cannot be fitted alone: {with_reasons(left_out)}"
        if left_out
        else "there is only one"
    )
    return Groups({}, {}, why)


def as_one_place(data: Dataset) -> Dataset:
    """The data without groups, which get shrunken intercepts unless a factor gives them some."""
    assert data.groups
    factors = [x for x in (data.strata, *data.covariates.values()) if x and x.discrete]
    covariates = dict(data.covariates)
    if np.ptp(data.groups.values) and not any(determines(x, data.groups) for x in factors):
        covariates["(groups)"] = replace(data.groups, kind="cluster")
    return replace(data, covariates=covariates, groups=None, time=end_to_end_times(data))
