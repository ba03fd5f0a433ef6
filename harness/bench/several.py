"""What many groups or several outcomes cost, against a single fit."""

from collections.abc import Iterator
from itertools import pairwise

from harness.bench.conditions import CHOSEN_TREND, Conditions
from harness.bench.timing import Bench

_CITY_DAYS = 2000
_DESIGNS: dict[str, dict[str, int]] = {
    "lags 0 to 14": {"n": 5000, "max_lag": 14},
    "lags 0 to 21": {"n": 5114},
    "lags 0 to 21 and a trend": {"n": 5114, "seasonal": True},
}


def measure(bench: Bench) -> Conditions:
    """Time fits to several cities or outcomes, each after its single fit; the largest only once."""
    timings: Conditions = {}
    days = bench.rows(_CITY_DAYS)
    many = 12 if bench.quick else 100
    for name, groups, timer in (
        ("dlnam", 1, bench),
        ("dlnam-hierarchical", 10, bench),
        ("dlnam-hierarchical", many, bench.replace(repeats=1)),
        ("stacked", 1, bench),
        ("stacked", 10, bench),
        ("stacked", many, bench.replace(repeats=1)),
    ):
        timing = timer.time(name, "native", ["multi-city"], n=days, groups=groups)
        timings[name, f"{groups} cities" if groups > 1 else "one city"] = timing
    for label, sizes in _DESIGNS.items():
        data = sizes | {"n": bench.rows(sizes["n"])}
        # One city of this size has the common cause's surface and baseline.
        alone = data | {"groups": 1, "baseline": 120, "heterogeneity": 0}
        timings["dlnam", f"one outcome, {label}"] = bench.time(
            "dlnam", "native", ["multi-city"], CHOSEN_TREND, **alone
        )
        timing = bench.time("dlnam-multitask", "native", ["multi-outcome"], CHOSEN_TREND, **data)
        timings["dlnam-multitask", f"three outcomes, {label}"] = timing
    return timings


def ratios(timings: Conditions) -> Iterator[tuple[str, float]]:
    """Each timing that is not of a single fit, over the one before it."""
    for before, (name, condition) in pairwise(timings):
        if not condition.startswith("one "):
            ratio = timings[name, condition].median / timings[before].median
            yield f"{name}: {condition} / {before[0]}: {before[1]}", ratio
