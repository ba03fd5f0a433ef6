"""A study described under the ADEMP headings of Morris, White and Crowther (2019)."""

from collections.abc import Mapping
from typing import Any

from analysis.measures.summary import Summary
from analysis.render.document import Section

_MOST = 30
_SIZES = {"n": "{:,} rows", "groups": "in each of {:,} groups", "family": "a {} outcome"}


def _described(records: Mapping[str, Any], sized: bool) -> str:
    found = []
    for name, record in list(records.items())[:_MOST]:
        settings = record["settings"]
        sizes = {
            k: form.format(settings[k])
            for k, form in _SIZES.items()
            if sized and _fits(settings, k)
        }
        # Presets of one method differ in settings that the study does not give.
        kin = [
            own["settings"] for own in records.values() if own.get("class") == record.get("class")
        ]
        apart = {k: v for k, v in settings.items() if any(own.get(k) != v for own in kin)}
        given = [
            f"{k} = {format(v, '.4g' * isinstance(v, float))}"
            for k, v in (apart | record.get("given", {})).items()
            if k not in sizes and v not in ("", None)
        ]
        details = ", ".join([*sizes.values(), *given])
        about = record.get("about") or f"It uses {record['use']}."
        found.append(f"{name}{f' ({details})' * bool(details)}: {about.replace('`', '')}")
    return " ".join(found) + f" There are {len(records) - _MOST} more." * (len(records) > _MOST)


def _fits(settings: Mapping[str, Any], key: str) -> bool:
    """A user's DGP may have a setting of this name that means something else."""
    return type(settings.get(key)) is (str if key == "family" else int)


def section(summary: Summary) -> Section:
    study = summary.study
    counts = sorted({count for own in study["replicates"].values() for count in own.values()})
    replicates = " to ".join(dict.fromkeys(f"{count:,}" for count in (counts[0], counts[-1])))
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
    estimands += " They are estimated overall and in each group." * bool(summary.groups)
    estimands += (
        " Further estimands are the minimum-risk exposure and, for counts, the forward "
        "attributable fraction. Further targets are the hypothesis of no effect, and the set of "
        "lags that have one."
    ) * is_applied
    measures = (
        "Root mean squared error, squared bias and variance, and the coverage, width and interval "
        "score of pointwise 95% intervals, each averaged over the grid. "
    )
    measures += (
        "Bias, root mean squared error and coverage of the minimum and of the fraction; the rate "
        "at which a simultaneous 95% band excludes no effect; the precision and recall of critical "
        "lags; and model against empirical standard error. "
    ) * is_applied
    measures += (
        "Each has a Monte Carlo standard error, and methods are compared in pairs on the same "
        f"datasets. Of {len(summary.fits):,} fits, {summary.failures.total():,} failed, and the "
        "measures rest on the others."
    )
    version = study["versions"][-1].get("lagbench", "")
    paragraphs = [
        f"Aims. {aims}",
        f"Data-generating mechanisms. There were {len(study['dgps'])}, with {replicates} datasets "
        f"from each, drawn from the seed {study['seed']}. {_described(study['dgps'], True)}",
        f"Estimands. {estimands}",
        f"Methods. Every method was given the same datasets, by lagbench {version}. The table "
        f"Settings has all their settings. {_described(study['estimators'], False)}",
        f"Performance measures. {measures}",
    ]
    return Section("For a methods section", paragraphs)
