"""Ranges of an estimator's settings, from which `tune` draws its candidates."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from dgps.settings import Settings


class Range(Settings):
    """Whole numbers if both ends are. With `log`, they are spread evenly in ratio."""

    low: int | float
    high: int | float
    log: bool = False

    @classmethod
    def owner(cls) -> str:
        return "range"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.low < self.high or (self.log and self.low <= 0):
            raise ValueError("'low' must be below 'high', and above 0 with 'log'.")
        return self

    def at(self, share: float) -> int | float:
        is_whole = isinstance(self.low, int) and isinstance(self.high, int)
        low, high = self.low, self.high + is_whole
        value = low * (high / low) ** share if self.log else low + share * (high - low)
        return min(int(np.floor(value)), int(self.high)) if is_whole else float(f"{value:.3g}")


def with_ranges_drawn(table: Mapping[str, Any], count: int, seed: int) -> dict[str, Any]:
    """An estimator's table, with its ranges replaced by `combinations` from a Halton sequence."""
    from scipy.stats import qmc

    is_range = {k: isinstance(x, dict) and x.keys() >= {"low", "high"} for k, x in table.items()}
    if not (ranges := {key: Range(**table[key]) for key in table if is_range[key]}):
        return dict(table)
    points = qmc.Halton(len(ranges), seed=seed).random(count)
    drawn = (
        tuple(x.at(share) for x, share in zip(ranges.values(), point, strict=True))
        for point in points
    )
    combinations = [dict(zip(ranges, values, strict=True)) for values in sorted(set(drawn))]
    return {key: table[key] for key in table if not is_range[key]} | {"combinations": combinations}
