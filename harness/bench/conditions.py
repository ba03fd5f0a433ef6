"""What a fit costs away from the paper's design, and on other processors."""

import platform
from collections.abc import Iterator

from harness.bench.timing import STANDARD_DAYS, Bench, Timing

_AVX2 = ("+avx", "+avx2", "+fma", "+bmi", "+bmi2", "+sse4.2")
_BASELINE = "dgp3"
CHOSEN_TREND = {"trend": "adaptive"}
"""DLNAM is timed with the choice of its trend's df, which is the dearer way."""

Conditions = dict[tuple[str, str], Timing]
"""Native fits, by estimator and condition."""


def _targets() -> dict[str, dict[str, str]]:
    """The processors that numba can be held to here, with the variables that do it."""
    from llvmlite import binding

    targets = {"a generic processor": {"NUMBA_CPU_NAME": "generic"}}
    if platform.machine().lower() in ("x86_64", "amd64"):
        features = binding.get_host_cpu_features().flatten().split(",")
        if set(_AVX2) <= set(features):
            targets["AVX2"] = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ",".join(_AVX2)}
    return targets


def measure(bench: Bench, slow: bool) -> Conditions:
    """Time each condition. `slow` adds DLNAM's trend network, and kernels compiled anew."""
    timings: Conditions = {}
    days = bench.rows(STANDARD_DAYS)
    for name in ("dlnam", "dlnm-qaic", "pdlnm", "tdlnm"):
        timings[name, _BASELINE] = bench.time(name, "native", [_BASELINE])
        settings = CHOSEN_TREND if name == "dlnam" else {}
        timing = bench.time(name, "native", ["mortality"], settings, n=days)
        timings[name, "the standard design"] = timing
        for label, variables in _targets().items() if slow and name in ("dlnam", "tdlnm") else ():
            timing = bench.time(name, "native", [_BASELINE], {}, variables)
            timings[name, f"{_BASELINE}, compiled for {label}"] = timing
    if slow:
        timing = bench.time("dlnam", "native", ["mortality"], {"trend": "network"}, n=days)
        timings["dlnam", "the standard design with the trend network"] = timing
    return timings


def ratios(conditions: Conditions) -> Iterator[tuple[str, float]]:
    for (name, condition), timing in conditions.items():
        if condition != _BASELINE:
            ratio = timing.median / conditions[name, _BASELINE].median
            yield f"{name}: {condition} / {_BASELINE}", ratio
