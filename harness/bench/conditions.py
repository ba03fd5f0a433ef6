"""What a fit costs away from the paper's design, and on other processors."""

import platform
from collections.abc import Iterator

from harness.bench.timing import Bench, Timing

_DAYS = 5114
_AVX2 = ("+avx", "+avx2", "+fma", "+bmi", "+bmi2", "+sse4.2")
_YARDSTICK = "dgp3"
CHOSEN_TREND = {"trend": "adaptive"}
"""DLNAM is timed with the choice of its trend's df, which is the dearer way."""

Conditions = dict[tuple[str, str], Timing]
"""Native fits, by estimator and condition."""


def _targets() -> dict[str, dict[str, str]]:
    """The processors that numba can be held to here, with the variables that do it."""
    from llvmlite import binding

    found = {"a generic processor": {"NUMBA_CPU_NAME": "generic"}}
    if platform.machine().lower() in ("x86_64", "amd64"):
        features = binding.get_host_cpu_features().flatten().split(",")
        if set(_AVX2) <= set(features):
            found["AVX2"] = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ",".join(_AVX2)}
    return found


def measure(bench: Bench, slow: bool) -> Conditions:
    """The `slow` ones are DLNAM's trend network, and kernels that must be compiled anew."""
    found: Conditions = {}
    days = bench.rows(_DAYS)
    for name in ("dlnam", "dlnm-qaic", "pdlnm", "tdlnm"):
        found[name, _YARDSTICK] = bench.time(name, "native", [_YARDSTICK])
        settings = CHOSEN_TREND if name == "dlnam" else {}
        timing = bench.time(name, "native", ["mortality"], settings, n=days)
        found[name, "the standard design"] = timing
        for label, variables in _targets().items() if slow and name in ("dlnam", "tdlnm") else ():
            timing = bench.time(name, "native", [_YARDSTICK], {}, variables)
            found[name, f"{_YARDSTICK}, compiled for {label}"] = timing
    if slow:
        timing = bench.time("dlnam", "native", ["mortality"], {"trend": "network"}, n=days)
        found["dlnam", "the standard design with the trend network"] = timing
    return found


def ratios(conditions: Conditions) -> Iterator[tuple[str, float]]:
    for (name, condition), timing in conditions.items():
        if condition != _YARDSTICK:
            ratio = timing.median / conditions[name, _YARDSTICK].median
            yield f"{name}: {condition} / {_YARDSTICK}", ratio
