"""The look at a table's values that comes before any fit or prediction."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from dgps.families import Family
from dgps.tables import count_checks
from dgps.tables.exposures import ExposureColumns
from dgps.tables.layout import Layout
from dgps.tables.odd_values import odd_values, stuck_values

_MOST_LAG_COLUMNS = 2


def _stray_dates(layout: Layout) -> Iterator[str]:
    """A caution if a few dates are further from the others than those span, as 1900-01-01 is."""
    rows = layout.timeline.rows
    steps = np.unique(layout.steps[rows])
    if not layout.times or len(steps) < 30:
        return
    first, last = steps[3], steps[-4]
    stray = np.maximum(first - layout.steps[rows], layout.steps[rows] - last) > 2 * (last - first)
    if stray.any():
        yield (
            f"The date {layout.place(rows[stray][0])} is far from all the others. It may be a slip "
            "or a code, and can stretch a trend. Correct it, or make it blank."
        )


def look(
    layout: Layout,
    exposures: ExposureColumns,
    outcomes: Mapping[str, pd.Series],
    covariates: Sequence[pd.Series] = (),
) -> list[str]:
    """Cautions, each with its way forward. What would certainly mislead raises `InputError`."""
    cautions, model = [], layout.model
    for name, columns in exposures.columns.items():
        transform = model.exposure[name].scale
        odd = [text for column in columns for text in odd_values(column, layout, transform)]
        if not odd and name in exposures.series:
            odd = list(stuck_values(columns[0], layout))
        cautions += odd[:_MOST_LAG_COLUMNS]
    for column in (*outcomes.values(), *covariates):
        cautions += odd_values(column, layout)
    for column in outcomes.values() if Family(model.family).contrast == "rr" else ():
        hidden = list(count_checks.listed_as_missing(column, layout))
        lacking = hidden or list(count_checks.lacking_low_counts(column, layout))
        cautions += lacking or count_checks.replaced_counts(column, layout)
        cautions += count_checks.running_totals(column, layout)
        cautions += count_checks.without_events(column, layout)
        cautions += count_checks.totals_among_groups(column, layout)
    return list(dict.fromkeys([*cautions, *_stray_dates(layout)]))
