"""A study described under the ADEMP headings of Morris, White and Crowther (2019)."""

from collections.abc import Mapping
from typing import Any

from analysis.measures.summary import Summary
from analysis.render.document import Section
from analysis.render.formats import span
from analysis.study_report.findings import SHARED_OUTCOMES, real_noise_dgps

_MOST = 30
_SIZES = {"n": "{:,} rows", "groups": "in each of {:,} groups", "family": "a {} outcome"}


def _describe(records: Mapping[str, Any], with_sizes: bool) -> str:
    """A sentence on each DGP or estimator, with the settings that distinguish it."""
    sentences = []
    for name, record in list(records.items())[:_MOST]:
        settings = record["settings"]
        sizes = {
            key: form.format(settings[key])
            for key, form in _SIZES.items()
            if with_sizes and _has_usual_type(settings, key)
        }
        # Presets of one method differ in settings that the study does not give.
        presets = [r["settings"] for r in records.values() if r.get("class") == record.get("class")]
        differing = {k: v for k, v in settings.items() if any(p.get(k) != v for p in presets)}
        given = [
            f"{k} = {v:.4g}" if isinstance(v, float) else f"{k} = {v}"
            for k, v in (differing | record.get("given", {})).items()
            if k not in sizes and v not in ("", None)
        ]
        details = ", ".join([*sizes.values(), *given])
        about = (record.get("about") or f"It uses {record['use']}.").replace("`", "")
        sentences.append(f"{name} ({details}): {about}" if details else f"{name}: {about}")
    if len(records) > _MOST:
        sentences.append(f"There are {len(records) - _MOST} more.")
    return " ".join(sentences)


def _has_usual_type(settings: Mapping[str, Any], key: str) -> bool:
    """Check a setting's type, since a user's DGP may mean something else by its name."""
    return type(settings.get(key)) is (str if key == "family" else int)


def section(summary: Summary) -> Section:
    study = summary.study
    replicates = span([n for counts in study["replicates"].values() for n in counts.values()], ",")
    is_applied = any(record.get("applied") for record in study["dgps"].values())
    aims = study.get("aims") or (
        "To compare how accurately distributed-lag estimators recover exposure-lag-response "
        "relationships, and whether their 95% intervals hold their level."
    )
    estimands = (
        "The cumulative curve, which is the effect of holding an exposure at one value over all "
        "its lags, and the exposure-lag surface, which is the effect at each lag alone. Both are "
        "on the link scale, on a grid of values, against a reference value; the table Scoring "
        "gives these for each mechanism."
    )
    if summary.groups:
        estimands += " They are estimated overall and in each group."
    measures = (
        "Root mean squared error, squared bias and variance, and the coverage, width and interval "
        "score of pointwise 95% intervals, each averaged over the grid. "
    )
    if is_applied:
        estimands += (
            " Further estimands are the minimum-risk exposure and, for counts, the forward "
            "attributable fraction. Further targets are the hypothesis of no effect, and the set "
            "of lags that have one."
        )
        measures += (
            "Bias, root mean squared error and coverage of the minimum and of the fraction; the "
            "rate at which a simultaneous 95% band excludes no effect; the precision and recall of "
            "critical lags; and model against empirical standard error. "
        )
    measures += (
        "Each has a Monte Carlo standard error, and methods are compared in pairs on the same "
        f"datasets. Of {len(summary.fits):,} fits, {summary.failures.total():,} failed, and the "
        "measures rest on the others."
    )
    origin = f"drawn from the seed {study['seed']}"
    if real_noise_dgps(summary):
        origin = "one for each shift of the years"
        measures += f" {SHARED_OUTCOMES}"
    version = study["versions"][-1].get("lagbench", "")
    paragraphs = [
        f"Aims. {aims}",
        f"Data-generating mechanisms. There were {len(study['dgps'])}, with {replicates} datasets "
        f"from each, {origin}. {_describe(study['dgps'], True)}",
        f"Estimands. {estimands}",
        f"Methods. Every method was given the same datasets, by lagbench {version}. The table "
        f"Settings has all their settings. {_describe(study['estimators'], False)}",
        f"Performance measures. {measures}",
    ]
    return Section("For a methods section", paragraphs)
