"""The table of each group's summaries."""

import pandas as pd

from analysis.fit_report.estimates import TableFit, measure
from analysis.fit_report.tables import contrast, contrast_key, with_limits
from analysis.render.formats import TextTable

NUMBERS = ["estimate", "lower", "upper"]


def first_summaries(fit: TableFit, exposure: str, most: int) -> pd.DataFrame:
    rows = fit.summaries().dropna(subset="group")
    rows = rows[rows.exposure == exposure]
    return rows[rows.group.isin(rows.group.unique()[:most])]


def end_titles(fit: TableFit) -> dict[str, str]:
    """The summaries of the effect at the lowest and the highest percentile, with their titles."""
    ranks = fit.record["model"]["percentiles"]
    return {f"{contrast_key(fit)}_p{p:g}": f"at {p:g}%" for p in (min(ranks), max(ranks))}


def table(fit: TableFit, exposure: str, number: str, most: int) -> list[TextTable]:
    """One table of the first groups' summaries, or none if no estimator gives any."""
    if (summaries := first_summaries(fit, exposure, most)).empty:
        return []
    ends, body = end_titles(fit), []
    for (group, name), rows in summaries.groupby(["group", "estimator"], sort=False):
        quantities = dict(zip(rows.quantity, rows[NUMBERS].to_numpy(), strict=True))
        effects = (contrast(fit, quantities[key]) for key in ends)
        forward = quantities.get("af_forward")
        share = "" if forward is None else with_limits(forward, "{:z.2%}".format)
        minimum = with_limits(quantities["minimum"], "{:.6g}".format)
        body.append((group, name, minimum, *effects, share))
    places = {group: k for k, group in enumerate(dict.fromkeys(row[0] for row in body))}
    body.sort(key=lambda row: places[row[0]])
    header = ("group", "estimator", "minimum at (95%)", *ends.values(), "attributable")
    total = fit.group_curves(exposure).group.nunique()
    some = f": {most} of {total:,} groups" if total > most else ""
    title = f"Each group's effect of {exposure}{some}"
    caption = (
        f"The {measure(fit).lower()} is at the group's own percentiles, against its own minimum. "
        f"The attributable fraction is forward, against {fit.reference(exposure)}. "
        "summaries.csv has every group and quantity."
    )
    kept = slice(None if any(row[-1] for row in body) else -1)
    rows = [row[kept] for row in body]
    return [TextTable(f"groups-{number}", title, caption, header[kept], rows)] if body else []
