"""Replicates that are one dataset again, which would make Monte Carlo errors far too small."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

ADVICE = (
    "A DGP must draw from its `rng` alone, and not from a generator that it seeds itself. If its "
    "draws may coincide by design, as in resampling, set `resamples: ClassVar[bool] = True` in it."
)
_SURE_HASH = 16
"""The hexadecimal digits of a hash that does not coincide by chance. Format 1's have 8."""


def repeated_datasets(fits: pd.DataFrame, study: Mapping[str, Any]) -> Iterator[str]:
    """A sentence for each DGP that gave two replicates the same `data`, unless it `resamples`."""
    hashed = fits[fits.data.astype("string").str.len().fillna(0) >= _SURE_HASH]
    for dgp, rows in hashed.drop_duplicates(["dgp", "replicate", "data"]).groupby("dgp"):
        again = rows[rows.duplicated("data")]
        if len(again) and not study["dgps"][dgp].get("resamples"):
            first, second = sorted(rows.replicate[rows.data == again.data.iloc[0]])[:2]
            yield (
                f"dgp {dgp!r} repeats its datasets: {len(again):,} of {len(rows):,} are copies, "
                f"as replicate {second} is of {first}. {ADVICE}"
            )
