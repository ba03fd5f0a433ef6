"""Weighted sums of measures, with MCSEs that allow for what their replicates share.

Replicate r of two cells may have the same data, or the same random numbers. Where it has not, the
covariance that is estimated here is about zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from analysis.measures.metrics import Array, Measure


class Sample(NamedTuple):
    """A measure's `value`, whose error is about the mean of its replicates' `influences`.

    `unseen` is a further standard error that they do not show; see `metrics.least_mcse`.
    """

    value: float
    replicates: np.ndarray
    influences: Array
    unseen: float = 0.0

    @classmethod
    def of_mean(cls, replicates: np.ndarray, values: Array) -> "Sample":
        return cls(float(values.mean()), replicates, values - values.mean())

    def root(self) -> "Sample":
        root = float(np.sqrt(self.value))
        return Sample(root, self.replicates, self.influences / (2 * root or 1.0))

    def log(self) -> "Sample":
        positive = self.value if self.value > 0 else np.nan
        return Sample(float(np.log(positive)), self.replicates, self.influences / positive)


def weighted_sum(samples: Sequence[Sample], weights: Sequence[float] | Array) -> Measure:
    """Each replicate's influence on the sum is added up, and their variance gives the MCSE."""
    pairs = list(zip(weights, samples, strict=True))
    value, count = sum(w * s.value for w, s in pairs), min(len(s.replicates) for s in samples)
    if count < 2:
        return Measure(float(value))
    totals = np.bincount(
        np.concatenate([sample.replicates for sample in samples]),
        np.concatenate([w * s.influences / len(s.replicates) for w, s in pairs]),
    )
    unseen = sum((w * s.unseen) ** 2 for w, s in pairs)
    return Measure(float(value), float(np.sqrt(totals @ totals * count / (count - 1) + unseen)))


def difference(first: Sample, second: Sample) -> Measure:
    return weighted_sum([first, second], [1, -1])
