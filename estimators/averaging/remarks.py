"""The diagnostic `remarks`, which `fit` prints: what the data made `stacked` choose."""

from collections.abc import Iterator, Mapping
from typing import Any

_ALIGNED = {
    0.0: "the exposure's own scale",
    0.5: "a scale halfway to percentiles",
    1.0: "percentiles",
}


def _remarks(record: Mapping[str, Any]) -> Iterator[str]:
    if "index_gain" in record:
        yield (
            "The lags do not act one by one: a curve of the exposure's weighted mean fits better, "
            f"by {record['index_gain']:,.0f} in AIC, and is given in place of a surface."
        )
    for name in record.get("log_scale", ()):
        yield f"{name!r} is skewed, so curves in its logarithm are tried too."
    if "alignment" in record:
        yield (
            f"The groups share a surface on {_ALIGNED[record['alignment']]}. Each deviates from "
            "it, and has its own covariate coefficients. The overall effect is their mean."
        )


def with_remarks(record: Mapping[str, Any]) -> dict[str, Any]:
    return {**record, "remarks": list(_remarks(record))}
