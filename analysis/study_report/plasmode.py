"""The section of a plasmode study's report that says which methods suit the data."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from analysis.measures import metrics
from analysis.measures.leaderboard import RATES, geometric_mean, scores
from analysis.measures.metrics import Measure
from analysis.measures.summary import Summary
from analysis.render.document import Section
from analysis.render.formats import TextTable, measures
from analysis.study_report.leaderboard import with_mcse

_LEAST_COVERAGE, _MOST_FALSE_ALARMS = 0.90, 0.05

AtHome = Collection[tuple[str, str]]
"""The pairs of a truth and a method that gave it, under whatever name."""


def sources(summary: Summary) -> dict[str, str]:
    """For each plasmode DGP, the estimator whose fit is its truth; "" for the null."""
    records = summary.study["dgps"].items()
    return {k: own["settings"]["source"] for k, own in records if own.get("class") == "Plasmode"}


@dataclass(frozen=True)
class Verdict:
    """One method's measures, over the truths that other methods gave."""

    name: str
    relative_rmse: Measure
    rates: dict[str, Measure]
    failures: int

    @property
    def doubts(self) -> list[str]:
        """False alarms count only if they are over their level by more than Monte Carlo error."""
        coverage, alarms = self.rates["coverage"].value, self.rates["false_alarms"]
        found = [f"{self.failures} of its fits failed"] * bool(self.failures)
        found += ["it gives no intervals"] * bool(np.isnan(coverage))
        found += [f"its 95% intervals cover {coverage:.0%}"] * bool(coverage < _LEAST_COVERAGE)
        if alarms.value - 1.96 * alarms.mcse > _MOST_FALSE_ALARMS:
            found.append(f"it declares an effect in {alarms.value:.0%} of datasets with none")
        return found


def _over_truths(rows: pd.DataFrame, column: str) -> Measure:
    """The mean over truths of a mean over replicates."""
    each = [
        metrics.mean(own.to_numpy()) for _, own in rows.dropna(subset=column).groupby("dgp")[column]
    ]
    if not each:
        return Measure()
    values, mcses = np.transpose(each)
    return Measure(float(values.mean()), float(np.linalg.norm(mcses)) / len(each))


def verdicts(summary: Summary, at_home: AtHome) -> list[Verdict]:
    """From the most accurate down. A truth's own method is left out of that truth's comparison."""
    origins, rows = sources(summary), scores(summary, "interior", in_groups=True)
    away = ~pd.MultiIndex.from_frame(rows[["dgp", "estimator"]]).isin(list(at_home))
    rows = rows[rows.dgp.isin(list(origins)) & away]
    with_effect = rows[rows.dgp.map(origins) != ""]
    ratios = {name: list[Measure]() for name in summary.estimators}
    for _, own in with_effect.groupby("dgp"):
        errors = own.pivot(index="replicate", columns="estimator", values="mse")
        best = errors[errors.mean().idxmin()]
        for name in errors:
            both = errors[name].notna() & best.notna()
            ratios[name].append(
                metrics.rmse_ratio(errors[name][both].to_numpy(), best[both].to_numpy())
            )
    found = [
        Verdict(
            name,
            geometric_mean(own),
            {
                key: _over_truths(among[among.estimator == name], key)
                for key in RATES
                for among in [rows if key == "false_alarms" else with_effect]
            },
            sum(summary.failures[dgp, name] for dgp in origins),
        )
        for name, own in ratios.items()
    ]
    return sorted(found, key=lambda own: np.nan_to_num(own.relative_rmse.value, nan=np.inf))


def _not_separated(ranked: list[Verdict]) -> str:
    """A sentence about those that Monte Carlo error does not tell from the first, if any."""
    best, close = ranked[0].relative_rmse, []
    for own in ranked[1:]:
        value, mcse = own.relative_rmse
        close += [own.name] * (not value - best.value > 1.96 * np.hypot(mcse, best.mcse))
    return f" The replicates do not separate it from {', '.join(close)}." * bool(close)


def _advice(found: list[Verdict]) -> Iterator[str]:
    ranked = [own for own in found if np.isfinite(own.relative_rmse.value)]
    if sound := [own for own in ranked if not own.doubts]:
        yield (
            f"On these data, {sound[0].name} is the most accurate of the methods whose intervals "
            f"hold up: they cover {sound[0].rates['coverage'].value:.0%} of the true curve."
            + _not_separated(sound)
        )
    elif ranked:
        yield f"The most accurate on these data is {ranked[0].name}.{_not_separated(ranked)}"
        yield "No method's intervals hold up here, so take any of them as too narrow."
    if doubted := [f"{own.name} ({', and '.join(own.doubts)})" for own in ranked if own.doubts]:
        yield f"Be wary of {'; '.join(doubted)}."
    if powers := [value for own in found if np.isfinite(value := own.rates["power"].value)]:
        span = " to ".join(dict.fromkeys(f"{end(powers):.0%}" for end in (min, max)))
        yield f"The power to detect an effect of the size that was fitted to these data is {span}."


def table(found: list[Verdict]) -> TextTable:
    rows = [(own.name, *map(with_mcse, (own.relative_rmse, *own.rates.values()))) for own in found]
    header = ["Estimator", "Relative RMSE", "Coverage", "False alarms", "Power"]
    header += ["Minimum's coverage", "Fraction's coverage"]
    caption = (
        "Each method is judged on the truths that the other methods gave, and for false alarms on "
        "the null. RMSE and coverage are of the cumulative curve, from the exposure's 1st to its "
        "99th percentile, and averaged over any groups' own curves. Relative RMSE is the geometric "
        "mean of the RMSE over the "
        "best of those others. The last two are the coverage of the minimum-risk exposure and of "
        "the attributable fraction. Monte Carlo standard errors are in brackets."
    )
    return TextTable("plasmode", "Methods on your data", caption, header, rows, labels=1)


def _by_truth(summary: Summary, at_home: AtHome) -> TextTable:
    origins, rows = sources(summary), []
    for panel in (panel for panel in summary.panels if panel.dgp in origins):
        panel = summary.means.get(panel, panel)
        each = [
            summary.measure(panel, k, "cumulative", "interior", "rmse") for k in summary.estimators
        ]
        cells = zip(summary.estimators, measures(each), strict=True)
        rows.append(
            (panel.label, *(cell + " home" * ((panel.dgp, k) in at_home) for k, cell in cells))
        )
    caption = (
        "From the exposure's 1st to its 99th percentile, on the link scale: for counts, 0.02 is an "
        "error of about 2% in the relative risk. A method is at home on the truth that it gave."
    )
    header = ["Truth", *summary.estimators]
    return TextTable("plasmode-truths", "RMSE of the cumulative curve", caption, header, rows, 1)


def section(summary: Summary, at_home: AtHome) -> Section:
    found = verdicts(summary, at_home)
    how = (
        "Every simulated dataset has your exposures and covariates. Its outcome is drawn afresh "
        "about one of several truths: a surface that was fitted to your data, or no effect, with "
        "the baseline and the dispersion that go with it. So your model's adjustment is right by "
        "construction. Confounding that it misses, such as an epidemic, is not simulated, and nor "
        "is any autocorrelation that it leaves; either would make every method do worse."
    )
    return Section(
        "Which method suits these data?",
        [table(found), _by_truth(summary, at_home), how],
        list(_advice(found)),
    )
