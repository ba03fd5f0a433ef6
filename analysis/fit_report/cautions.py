"""Cautions that a fit's results give rise to, each with its way forward.

There is one of each kind for each outcome, however many estimators it applies to.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from analysis.fit_report.answer import disagreements
from analysis.fit_report.estimates import TableFit, diagnosed, measure
from analysis.fit_report.tables import WAYS, effect
from analysis.measures.published import LAST_LAG_SHARE
from analysis.render.formats import span

HUGE_DISPERSION = 5.0
LAST_LAG_Z = 3.0
_MOST_NAMED = 3
FEWEST_ROWS = 5
"""A report shows no mean of fewer outcomes, so that it can be shared without the table."""

Check = Mapping[str, Any]


def _names(checks: Sequence[Check]) -> str:
    return ", ".join(check["estimator"] for check in checks)


def _has_serial_noise(fit: TableFit, checks: Sequence[Check]) -> bool:
    runs = (fit.record["estimators"][check["estimator"]] for check in checks)
    return all(
        "serial" in (run["settings"].get("noise"), *diagnosed(run["diagnostics"], "noise"))
        for run in runs
    )


def _serial_advice(fit: TableFit, checks: Sequence[Check]) -> str:
    if _has_serial_noise(fit, checks):
        return "Serial noise has not removed that: look for a missing covariate, season or trend."
    if fit.record["model"].get("noise") == "auto":
        return (
            "A covariate for what moves them would help, as would serial noise where it can be had."
        )
    return "The model takes them as independent; --noise auto would not."


def _serial(fit: TableFit) -> Iterator[str]:
    checks = [c for c in fit.checks if c.get("correlated") or c.get("correlated_groups")]
    if not checks:
        return
    if overall := [check for check in checks if check["correlated"]]:
        first = [value for check in overall for value in check["autocorrelation"][:1]]
        detail = f" ({span(first, 'z.2f')} at lag 1)" if first else ""
    else:
        groups = list(dict.fromkeys(k for check in checks for k in check["correlated_groups"]))
        more = f" and {len(groups) - _MOST_NAMED:,} more" if len(groups) > _MOST_NAMED else ""
        detail = f" in {', '.join(map(repr, groups[:_MOST_NAMED]))}{more}"
    yield (
        f"The residuals of {_names(checks)} are serially correlated{detail}, so the intervals are "
        f"likely to be too narrow. {_serial_advice(fit, checks)}"
    )


def place(outbreak: Check) -> str:
    """An outbreak's dates, or else its rows in the table, and its group."""
    ends = list(dict.fromkeys(map(str, outbreak["dates"] or outbreak["rows"])))
    unit = "" if outbreak["dates"] else "rows " if len(ends) > 1 else "row "
    group = "" if outbreak["group"] is None else f" in {outbreak['group']!r}"
    return f"{unit}{' to '.join(ends)}{group}"


def distinct_outbreaks(fit: TableFit) -> list[Check]:
    """All estimators' outbreaks, the furthest first. Of those that overlap, the furthest stays."""
    kept: list[Check] = []
    outbreaks = [outbreak for check in fit.checks for outbreak in check.get("outbreaks", ())]
    for outbreak in sorted(outbreaks, key=lambda outbreak: -outbreak["score"]):
        first, last = outbreak["times"]
        others = (other["times"] for other in kept if other["group"] == outbreak["group"])
        if all(last < start or end < first for start, end in others):
            kept.append(outbreak)
    return kept


def level(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def mean_levels(outbreak: Check) -> tuple[str, str] | None:
    """Its observed and fitted means, unless they are of so few rows as to give those away."""
    first, last = outbreak["times"]
    is_long = last - first + 1 >= FEWEST_ROWS and outbreak["observed"] is not None
    return (level(outbreak["observed"]), level(outbreak["fitted"])) if is_long else None


def _outbreaks(fit: TableFit) -> Iterator[str]:
    if not (checks := [check for check in fit.checks if check.get("outbreaks")]):
        return
    outbreaks = distinct_outbreaks(fit)
    listed = "; ".join(
        place(outbreak) + (" (a mean of {} against {} fitted)".format(*means) if means else "")
        for outbreak in outbreaks[:_MOST_NAMED]
        for means in [mean_levels(outbreak)]
    )
    more = "; and others" if len(outbreaks) > _MOST_NAMED else ""
    subject = "An outbreak stands" if len(outbreaks) == 1 else "Outbreaks stand"
    yield (
        f"{subject} far above the fit of {_names(checks)}: {listed}{more}. Such a run can pass for "
        "an effect of the exposure, or hide one. Check those rows. Unless the exposure caused the "
        f"excess, mark them with a categorical covariate."
    )


def _dispersion(fit: TableFit) -> Iterator[str]:
    """Serial noise is on the log scale, so that under it the largest counts do not decide."""
    checks = [check for check in fit.checks if check.get("dispersion", 0) > HUGE_DISPERSION]
    checks = [check for check in checks if not _has_serial_noise(fit, [check])]
    if not checks or measure(fit) != "Relative risk":
        return
    advice = (
        "Look for wrong counts in residuals.csv, and for a missing offset or covariate."
        if fit.record["model"]["family"] == "negative-binomial"
        else "Fit again with --family negative-binomial."
    )
    sizes = span([check["dispersion"] for check in checks], ",.1f")
    yield (
        f"The dispersion of {_names(checks)} is huge: the counts vary {sizes} times as much as the "
        "family's variance function says. The largest counts then decide the fit, and its effects "
        f"and attributable figures may be far out. {advice}"
    )


def _lasting_effect(fit: TableFit, name: str, exposure: str) -> Any:
    """The surface's row at the last lag that is most clearly not zero, or None if none is.

    It is sought at the grid values nearest four percentiles. It must be `LAST_LAG_Z` standard
    errors from zero, and `LAST_LAG_SHARE` of that value's mean absolute effect over the lags.
    Unless it continues a clear cumulative effect, it needs one standard error more.
    """
    surface = fit.part(name, exposure, "surface")
    surface = surface[surface.value.between(*(fit.percentile(exposure, p) for p in (0, 100)))]
    if surface.lag.nunique() < 2:
        return None
    last = surface[surface.lag == surface.lag.max()]
    percentiles = [fit.percentile(exposure, p) for p in (1, 10, 90, 99)]
    last = last.iloc[[int((last.value - value).abs().argmin()) for value in percentiles]]
    size, typical = last.estimate.abs(), surface.estimate.abs().groupby(surface.value).mean()
    inner_limit = np.where(last.estimate > 0, last.lower, last.upper)
    z = 1.96 * size / (last.estimate - inner_limit).abs()
    large = size > np.maximum(LAST_LAG_SHARE * typical[last.value].to_numpy(), 1e-6 * typical.max())
    curve = fit.part(name, exposure, "cumulative").set_index("value").loc[last.value]
    continues = np.where(last.estimate > 0, curve.lower > 0, curve.upper < 0)
    z = z.where(large & (z > LAST_LAG_Z + ~continues))
    return None if z.isna().all() else last.iloc[int(np.nanargmax(z))]


def _last_lag(fit: TableFit) -> Iterator[str]:
    for exposure in fit.record["exposures"] if fit.estimators else ():
        if "tail_last_lag" in fit.quantities(exposure).get(fit.estimators[0], {}):
            continue  # The result says so, and gives the total.
        rows = (_lasting_effect(fit, name, exposure) for name in fit.with_surfaces)
        if lasting := [row for row in rows if row is not None]:
            row, (first, last) = lasting[0], fit.record["exposures"][exposure]["lags"]
            names = ", ".join(row.estimator for row in lasting)
            yield (
                f"The effect of {exposure!r} has not died out at lag {last}, the last, in {names}: "
                f"at {row.value:.6g}, {row.estimator} puts that lag's {measure(fit).lower()} at "
                f"{effect(fit, row)}. The cumulative effect leaves out whatever comes later. Try "
                f"longer lags, such as --lags {first}:{2 * last}."
            )


def _reference_far_above(fit: TableFit) -> Iterator[str]:
    for exposure in fit.record["exposures"]:
        if names := [
            name
            for name, quantities in fit.quantities(exposure).items()
            if any(quantities.get(f"af_{way}", [0])[0] < -1 for way in WAYS)
        ]:
            yield (
                f"The attributable fraction of {exposure!r} is below -100% in {', '.join(names)}: "
                "the risk at the reference is many times that at other common values. Such a "
                "figure says little. Leave the reference to be the minimum."
            )


_KINDS = (_dispersion, _serial, _outbreaks, _last_lag, _reference_far_above, disagreements)
CONFOUNDING = "No fit can rule out a confounder that the model lacks."


def result_cautions(fit: TableFit) -> list[str]:
    return [
        text if outcome is None else f"{outcome}: {text}"
        for outcome, outcome_fit in fit.by_outcome.items()
        for kind in _KINDS
        for text in kind(outcome_fit)
    ]


def unchecked_notes(fit: TableFit) -> list[str]:
    """A sentence about each reason why some estimators' residuals were not checked."""
    asked = {check["estimator"] for check in fit.checks}
    lacking = list(dict.fromkeys(check["estimator"] for check in fit.checks if not check["rows"]))
    in_r = [name for name in lacking if fit.record["estimators"][name]["engine"] == "r"]
    reasons = {
        "R's engines give no fitted values. Where there is a native engine, --engine native does": (
            in_r
        ),
        "an estimator needs a linear_predictor() for that": [k for k in lacking if k not in in_r],
        "no fitted values were stored. To get them, fit again into a new folder": [
            name for name in fit.estimators if name not in asked
        ],
    }
    if fit.record["model"]["family"] == "conditional-logistic":
        return []
    if fit.record.get("residual_checks", ()) is None:
        return ["The fit was stopped before its residuals were checked; run it again for that."]
    return [
        f"The residuals of {', '.join(names)} are not checked: {reason}."
        for reason, names in reasons.items()
        if names
    ]
