"""The diagnostic `remarks`, which `fit` prints: what was added to the model, and the test."""

from collections.abc import Iterator, Mapping
from typing import Any

from estimators.averaging.settings import AveragingSettings

_ALIGNED = {
    0.0: "the exposure's own scale",
    0.5: "a scale halfway to percentiles",
    1.0: "percentiles",
}


def _remarks(record: Mapping[str, Any], settings: AveragingSettings) -> Iterator[str]:
    if settings.noise == "auto" and "serial" in record["noise"]:
        yield "The rows are a series, so the noise is serial. For none, set noise to independent."
    for name, (first, last) in record.get("tail", {}).items():
        yield (
            f"Lags {first} to {last} of {name!r} are fitted too, in case its effect lasts, and are "
            "not reported. For none, set tail = false."
        )
    for name in record.get("log_scale", ()):
        yield f"{name!r} is skewed, so curves in its logarithm are tried too."
    if "alignment" in record:
        yield (
            f"The groups share a surface on {_ALIGNED[record['alignment']]}. Each deviates from "
            "it, and has its own covariate coefficients. The overall effect is their mean."
        )
    for name, p_value in record["p_value"].items():
        size = "< 0.001" if p_value < 0.001 else f"= {p_value:.2g}"
        yield f"The test that {name!r} has no effect at any value or fitted lag gives p {size}."


def with_remarks(record: Mapping[str, Any], settings: AveragingSettings) -> dict[str, Any]:
    return {**record, "remarks": list(_remarks(record, settings))}
