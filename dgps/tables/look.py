"""The look at a table's values that comes before any fit or prediction."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from dgps.families import Family
from dgps.tables import count_checks
from dgps.tables.exposures import ExposureColumns
from dgps.tables.flaws import Flaw, settled
from dgps.tables.layout import Layout
from dgps.tables.odd_values import keyed_gaps, odd_values

_MOST_LAG_COLUMNS = 2


def _stray_dates(layout: Layout) -> Iterator[str]:
    """A caution if a few dates are further from the others than those span, as 1900-01-01 is."""
    rows = layout.timeline.rows
    if not layout.times or len(steps := np.unique(layout.steps[rows])) < 30:
        return
    first, last = steps[3], steps[-4]
    if len(stray := steps[np.maximum(first - steps, steps - last) > 2 * (last - first)]):
        row = rows[np.isin(layout.steps[rows], stray)][0]
        yield (
            f"The date {layout.place(row)} is far from all the others. It may be a slip "
            "or a code, and can stretch a trend. Correct it, or make it blank."
        )


def _of_counts(column: pd.Series, layout: Layout) -> Iterator[Flaw | str]:
    """Each flaw can cause the signs of those after it, so only the first is given."""
    yield from (hidden := list(count_checks.listed_as_missing(column, layout)))
    flaws = (
        count_checks.running_totals,
        count_checks.longer_steps,
        count_checks.totals_among_groups,
        *(() if hidden else (count_checks.lacking_low_counts, count_checks.replaced_counts)),
    )
    yield from filter(None, [next(filter(None, (check(column, layout) for check in flaws)), None)])
    yield from count_checks.groups_without_events(column, layout)


def _findings(
    layout: Layout,
    exposures: ExposureColumns,
    outcomes: Mapping[str, pd.Series],
    covariates: Sequence[pd.Series],
) -> Iterator[Flaw | str]:
    model, are_counts = layout.model, Family(layout.model.family).contrast == "rr"
    for name, columns in exposures.columns.items():
        odd = [
            x for column in columns for x in odd_values(column, layout, model.exposure[name].scale)
        ]
        if name in exposures.series and all(isinstance(x, str) for x in odd):
            odd += keyed_gaps(columns[0], layout)
        yield from (x for x in odd if isinstance(x, Flaw))
        yield from [x for x in odd if isinstance(x, str)][:_MOST_LAG_COLUMNS]
    for column in covariates:
        yield from odd_values(column, layout)
    if model.log_offset:
        sizes = odd_values(layout.values.numbers(model.log_offset), layout, "log", may_surge=True)
        yield from (x for x in sizes if isinstance(x, Flaw))
    for column in outcomes.values():
        yield from odd_values(column, layout, may_surge=are_counts)
        yield from _of_counts(column, layout) if are_counts else ()
    yield from _stray_dates(layout)


def look(
    layout: Layout,
    exposures: ExposureColumns,
    outcomes: Mapping[str, pd.Series],
    covariates: Sequence[pd.Series] = (),
) -> list[str]:
    """Cautions, each with its way forward. What would give a wrong answer raises `InputError`."""
    return settled(_findings(layout, exposures, outcomes, covariates), layout.model)
