"""The table of each group's summaries."""

from typing import Any

from analysis.fit_report.estimates import TableFit, contrast_key, measure
from analysis.fit_report.tables import contrast, with_limits
from analysis.fit_report.wording import called, reference, rounded, with_unit
from analysis.render.formats import TextTable


def summarised(fit: TableFit, exposure: str, most: int) -> dict[str, dict[str, Any]]:
    """The `quantities` of the first groups that have any."""
    groups = fit.group_curves(exposure).group.unique()
    return dict([(k, x) for k in groups if (x := fit.quantities(exposure, k))][:most])


def headline_titles(fit: TableFit, exposure: str, groups: dict[str, Any]) -> dict[str, str]:
    """A line's slope, or a curve's effects at its outermost percentiles, with their titles."""
    titles, key = {}, contrast_key(fit)
    for quantities in (x for by_estimator in groups.values() for x in by_estimator.values()):
        if "increment" in quantities:
            increment = with_unit(fit, exposure, quantities["increment"][0])
            titles[f"{key}_increment"] = f"per {increment}"
        else:
            ranks = fit.record["model"]["percentiles"]
            titles |= {f"{key}_p{p:g}": f"at {p:g}%" for p in (min(ranks), max(ranks))}
    return titles


def table(fit: TableFit, exposure: str, number: str, most: int) -> list[TextTable]:
    """One table of the first groups' summaries, or none if no estimator gives any."""
    if not (groups := summarised(fit, exposure, most)):
        return []
    titles = headline_titles(fit, exposure, groups)
    titles = {"minimum": "minimum at (95%)", **titles, "af_forward": "attributable"}
    rows = [(k, name, x) for k, by_estimator in groups.items() for name, x in by_estimator.items()]
    keys = [key for key in titles if any(key in quantities for *_, quantities in rows)]

    def cell(quantities: dict[str, Any], key: str) -> str:
        if key not in quantities:
            return ""
        if key == "minimum":
            return with_limits(
                [rounded(fit, exposure, x) for x in quantities[key]], "{:.6g}".format
            )
        if key == "af_forward":
            return with_limits(quantities[key], "{:z.2%}".format)
        return contrast(fit, quantities[key])

    total = fit.group_curves(exposure).group.nunique()
    some = f": {most} of {total:,} groups" if total > most else ""
    title = f"Each group's effect of {called(fit, exposure)}{some}"
    sentences = {
        "minimum": f"The {measure(fit).lower()} is at the group's own percentiles, against its own "
        "minimum. ",
        "af_forward": f"The attributable fraction is forward, against {reference(fit, exposure)}. ",
    }
    caption = "".join(sentences.get(key, "") for key in keys)
    caption += "summaries.csv has every group and quantity."
    header = ("group", "estimator", *(titles[key] for key in keys))
    body = [(group, name, *(cell(x, key) for key in keys)) for group, name, x in rows]
    return [TextTable(f"groups-{number}", title, caption, header, body)]
