"""An intercept for each stratum, without a column for it.

Given the rest of the predictor, each stratum's best intercept is a sum over its own rows. With
those profiled out, a Poisson likelihood is the conditional one (Armstrong, Gasparrini and Tobias
2014), and its information is that of the columns less their weighted means in each stratum.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from dgps import Covariate, Dataset, Family
from dgps.families import Array
from dgps.subsets import determines, informative
from estimators.adjustment.design import MAX_LEVELS


class Strata:
    def __init__(self, strata: Covariate, outcome: Array, family: Family) -> None:
        self.codes, self.family = np.unique(strata.codes, return_inverse=True)[1], family
        self.count, rows = int(self.codes.max()) + 1, np.arange(len(outcome))
        self._members = sparse.csr_array((np.ones(len(rows)), (self.codes, rows)))
        self._totals, self._sizes = (self._sums(x) for x in (outcome, np.ones(len(rows))))

    def _sums(self, values: Array) -> Array:
        """Over each stratum, along the last axis."""
        return (self._members @ values.T).T

    def means(self, design: Array, weights: Array) -> Array:
        """Each stratum's weighted mean of each column, (strata, columns)."""
        return (self._members * weights) @ design / self._sums(weights)[:, None].clip(min=1e-300)

    def net(self, weighted: Array, weights: Array) -> Array:
        """`weights` times a response, less its weighted mean in each stratum."""
        return weighted - weights * (self._sums(weighted) / self._sums(weights))[self.codes]

    def completed(self, predictor: Array) -> Array:
        """Predictors (..., rows), with each stratum's best intercept added."""
        family, codes = self.family, self.codes
        centred = predictor - (self._sums(predictor) / self._sizes)[..., codes]
        with np.errstate(all="ignore"):
            if family.counts:
                return centred + np.log(self._totals / self._sums(np.exp(centred)))[..., codes]
            found = centred + family.link(self._totals / self._sizes)[codes]
            for _ in range(100 * (family is Family.BERNOULLI)):
                mean = family.mean(found)
                step = (self._totals - self._sums(mean)) / self._sums(family.weights(mean))
                found += step.clip(-1, 1)[..., codes]
                if not np.abs(step).max() > 1e-10:
                    break
        return found


_KNOWN: WeakKeyDictionary[Dataset, Strata] = WeakKeyDictionary()


def strata_of(data: Dataset) -> Strata | None:
    if data.strata and data not in _KNOWN:
        _KNOWN[data] = Strata(data.strata, data.outcome, data.family)
    return _KNOWN.get(data)


def conditioned(data: Dataset) -> Dataset:
    """The data as a dense model fits them: without the strata that hold no information.

    A factor of too many levels for columns becomes the strata, or goes if they determine it.
    """
    wide = {k: item for k, item in data.covariates.items() if len(item.levels) > MAX_LEVELS}
    if wide:
        strata = data.strata or max(wide.values(), key=lambda item: len(item.levels))
        gone = [name for name, item in wide.items() if determines(strata, item)]
        kept = {name: item for name, item in data.covariates.items() if name not in gone}
        data = replace(data, covariates=kept, strata=strata)
    return informative(data)
