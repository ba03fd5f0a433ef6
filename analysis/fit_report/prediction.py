"""What `predict` prints."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from analysis.fit_report.tables import ATTRIBUTABLE, WAYS, side_figures, with_limits
from analysis.fit_report.wording import is_temperature
from analysis.render.formats import TextTable

_MOST_PERIODS = 30


def tables(summaries: pd.DataFrame, model: Mapping[str, Any]) -> Iterator[TextTable]:
    """The totals over groups: forward if there are any, as in projections, and else backward."""
    totals = summaries[summaries.group.isna()].fillna({"period": "all", "outcome": ""})
    totals = totals[totals.period.isin(totals.period.unique()[: _MOST_PERIODS + 1])]
    for (outcome, exposure), rows in totals.groupby(["outcome", "exposure"], sort=False):
        cells = {
            key: dict(
                zip(part.quantity, part[["estimate", "lower", "upper"]].to_numpy(), strict=True)
            )
            for key, part in rows.groupby(["estimator", "period"], sort=False)
        }
        sides = ("cold", "heat") if is_temperature(model, exposure) else ("below", "above")
        for way in [way for way in WAYS if f"af_{way}" in set(rows.quantity)][-1:]:
            for prefix, (what, show) in ATTRIBUTABLE.items():
                body = [
                    (
                        *key,
                        *(with_limits(x, show) for x in side_figures(figures, f"{prefix}_{way}")),
                        f"{figures['share_below_range'][0] + figures['share_above_range'][0]:.1%}",
                    )
                    for key, figures in cells.items()
                    if f"{prefix}_{way}" in figures
                ]
                title = f"{outcome}{': ' * bool(outcome)}Attributable {what} of {exposure}, {way}"
                header = ("estimator", "period", "total", *sides, "beyond the range")
                yield TextTable(what, title, "", header, body)
