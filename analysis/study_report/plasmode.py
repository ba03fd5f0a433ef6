"""The section of a plasmode study's report that says which methods suit the data."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from analysis.measures import metrics
from analysis.measures.fit_scores import RATES, scores
from analysis.measures.leaderboard import geometric_mean
from analysis.measures.metrics import Measure
from analysis.measures.summary import Summary
from analysis.render.document import Section
from analysis.render.formats import TextTable, measures, span
from analysis.study_report.board_tables import with_mcse
from analysis.study_report.findings import real_noise_dgps

_LEAST_COVERAGE, _MOST_FALSE_ALARMS = 0.90, 0.05

AtHome = Collection[tuple[str, str]]
"""Pairs (DGP, estimator) where that estimator's fit, under whatever name, is the DGP's truth."""


def sources(summary: Summary) -> dict[str, str]:
    """For each plasmode DGP, the estimator whose fit is its truth; "" for the null."""
    dgps = summary.study["dgps"]
    redrawn = [name for name, dgp in dgps.items() if dgp.get("class") == "Plasmode"]
    return {name: dgps[name]["settings"]["source"] for name in redrawn + real_noise_dgps(summary)}


def _outlasting(summary: Summary) -> list[str]:
    """The truths that outlast the lags. The model is wrong there, so they enter no verdict."""
    return [k for k in sources(summary) if summary.study["dgps"][k]["settings"].get("outlasts")]


@dataclass(frozen=True)
class Verdict:
    """One method's measures, over the truths that other methods gave."""

    name: str
    relative_rmse: Measure
    rates: dict[str, Measure]
    failures: int

    @property
    def doubts(self) -> list[str]:
        """Reasons to distrust it. False alarms count if significantly above the nominal 5%."""
        coverage, alarms = self.rates["coverage"].value, self.rates["false_alarms"]
        reasons = [f"{self.failures} of its fits failed"] if self.failures else []
        if np.isnan(coverage):
            reasons.append("it gives no intervals")
        elif coverage < _LEAST_COVERAGE:
            reasons.append(f"its 95% intervals cover {coverage:.0%}")
        if alarms.value - 1.96 * alarms.mcse > _MOST_FALSE_ALARMS:
            reasons.append(f"it declares an effect in {alarms.value:.0%} of datasets with none")
        return reasons


def _over_truths(rows: pd.DataFrame, column: str, same_noise: bool) -> Measure:
    """The mean over truths of a mean over replicates.

    Where a replicate has the `same_noise` under every truth, more truths are not more evidence.
    """
    by_truth = rows.dropna(subset=column).groupby("dgp")[column]
    means = [metrics.rate(sample.to_numpy()) for _, sample in by_truth]
    if not means:
        return Measure()
    values, mcses = np.transpose(means)
    if same_noise:
        by_replicate = rows.groupby("replicate")[column].mean().dropna()
        return Measure(float(values.mean()), metrics.rate(by_replicate.to_numpy()).mcse)
    return Measure(float(values.mean()), float(np.linalg.norm(mcses)) / len(means))


def _mean_ratio(pairs: list[pd.DataFrame], same_noise: bool) -> Measure:
    """The geometric mean of RMSE ratios, from each truth's `mse` and `best` by replicate."""
    ratios = [metrics.rmse_ratio(pair.mse.to_numpy(), pair.best.to_numpy()) for pair in pairs]
    mean = geometric_mean(ratios)
    if not (same_noise and pairs):
        return mean
    # The delta method: a replicate's influence on the log of a ratio, averaged over the truths.
    influences = [(pair.mse / pair.mse.mean() - pair.best / pair.best.mean()) / 2 for pair in pairs]
    by_replicate = pd.concat(influences, axis=1).mean(axis=1).to_numpy()
    return Measure(mean.value, mean.value * metrics.mean(by_replicate).mcse)


def verdicts(summary: Summary, at_home: AtHome) -> list[Verdict]:
    """Each method's verdict, the most accurate first. None is judged on a truth that it gave."""
    origins, rows = sources(summary), scores(summary, "interior", in_groups=True)
    away = ~pd.MultiIndex.from_frame(rows[["dgp", "estimator"]]).isin(list(at_home))
    rows = rows[rows.dgp.isin(list(origins)) & ~rows.dgp.isin(_outlasting(summary)) & away]
    same_noise = bool(real_noise_dgps(summary))
    with_effect = rows[rows.dgp.map(origins) != ""]
    pairs = {name: list[pd.DataFrame]() for name in summary.estimators}
    for _, truth_rows in with_effect.groupby("dgp"):
        errors = truth_rows.pivot(index="replicate", columns="estimator", values="mse")
        best = errors[errors.mean().idxmin()]
        for name in errors:
            pairs[name].append(pd.DataFrame({"mse": errors[name], "best": best}).dropna())
    methods = []
    for name in summary.estimators:
        rates = {}
        for key in RATES:
            among = rows if key == "false_alarms" else with_effect
            rates[key] = _over_truths(among[among.estimator == name], key, same_noise)
        failures = sum(summary.failures[dgp, name] for dgp in origins)
        methods.append(Verdict(name, _mean_ratio(pairs[name], same_noise), rates, failures))
    return sorted(methods, key=lambda method: np.nan_to_num(method.relative_rmse.value, nan=np.inf))


def _not_separated(ranked: list[Verdict]) -> str:
    """A sentence naming any methods that are within Monte Carlo error of the first."""
    best, close = ranked[0].relative_rmse, []
    for method in ranked[1:]:
        value, mcse = method.relative_rmse
        if not value - best.value > 1.96 * np.hypot(mcse, best.mcse):
            close.append(method.name)
    return f" The replicates do not separate it from {', '.join(close)}." if close else ""


def _advice(methods: list[Verdict], advises_serial: bool) -> Iterator[str]:
    ranked = [method for method in methods if np.isfinite(method.relative_rmse.value)]
    if sound := [method for method in ranked if not method.doubts]:
        yield (
            f"On these data, {sound[0].name} is the most accurate of the methods whose intervals "
            f"hold up: they cover {sound[0].rates['coverage'].value:.0%} of the true curve."
            + _not_separated(sound)
        )
    elif ranked:
        yield f"The most accurate on these data is {ranked[0].name}.{_not_separated(ranked)}"
        yield "No method's intervals hold up here, so take any of them as too narrow."
        if advises_serial:
            yield "Run this test again with --noise serial, which allows for correlated outcomes."
    if doubted := [f"{m.name} ({', and '.join(m.doubts)})" for m in ranked if m.doubts]:
        yield f"Be wary of {'; '.join(doubted)}."
    if powers := [value for m in methods if np.isfinite(value := m.rates["power"].value)]:
        power = span(powers, ".0%")
        yield f"The power to detect an effect of the size that was fitted to these data is {power}."


def table(methods: list[Verdict]) -> TextTable:
    rows = [(m.name, *map(with_mcse, (m.relative_rmse, *m.rates.values()))) for m in methods]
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
        names = summary.estimators
        rmses = measures(
            [summary.measure(panel, k, "cumulative", "interior", "rmse") for k in names]
        )
        marks = (" home" if (panel.dgp, name) in at_home else "" for name in names)
        rows.append((panel.label, *(rmse + mark for rmse, mark in zip(rmses, marks, strict=True))))
    caption = (
        "From the exposure's 1st to its 99th percentile, on the link scale: for counts, 0.02 is an "
        "error of about 2% in the relative risk. A method is at home on the truth that it gave."
    )
    header = ["Truth", *summary.estimators]
    return TextTable("plasmode-truths", "RMSE of the cumulative curve", caption, header, rows, 1)


def _beyond_the_lags(summary: Summary) -> Iterator[str]:
    rows = scores(summary, "interior", in_groups=True)
    rows = rows[rows.dgp.isin(_outlasting(summary))]
    coverage = rows.groupby("estimator").coverage.mean().dropna()
    if len(coverage):
        yield (
            "If the effect outlasts the lags, intervals for its part within them cover: "
            f"{'; '.join(f'{name} {rate:.0%}' for name, rate in coverage.items())}."
        )


_HOW_SHIFTED = (
    "Every dataset has your real outcomes and covariates, and so all their real noise. Its "
    "exposures are those of the same time of year, one or more years before. The real exposures' "
    "fitted effect is added to the offset, and a chosen effect of the borrowed ones is subtracted, "
    "which makes that the truth: a surface that was fitted to your data, or no effect. The "
    "outlasting truth goes on for as many lags again as your model has. It is scored over the "
    "model's lags, and is left out of the first table. The test cannot show confounding by "
    "anything that follows the exposure from day to day."
)


def section(summary: Summary, at_home: AtHome) -> Section:
    methods = verdicts(summary, at_home)
    dgps = summary.study["dgps"].values()
    is_serial = any(dgp["settings"].get("noise_sd") for dgp in dgps)
    noise = "serial noise" if is_serial else "independent noise"
    how = (
        "Every simulated dataset has your exposures and covariates. Its outcome is drawn afresh "
        "about one of several truths: a surface that was fitted to your data, or no effect, with "
        f"the baseline and the {noise} that go with it. So your model's adjustment is right by "
        "construction. Confounding that it misses, such as an epidemic, is not simulated, and "
        "would make every method do worse."
    )
    how = _HOW_SHIFTED if real_noise_dgps(summary) else how
    items: list[TextTable | str] = [table(methods), _by_truth(summary, at_home), how]
    records = summary.results.study["estimators"].values()
    noises = {record["settings"].get("noise") for record in records}
    advises_serial = (is_serial or bool(real_noise_dgps(summary))) and "serial" not in noises
    points = [*_advice(methods, advises_serial), *_beyond_the_lags(summary)]
    return Section("Which method suits these data?", items, points)
