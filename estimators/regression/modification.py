"""Effect modification in a linear model: each cross-basis X is joined by X times contrasts c(z).

A number z has the one contrast (z - mean) / sd. A factor has orthonormal contrasts of its levels,
less their means, so that no level is special under a penalty. X's own coefficients are then the
surface at the modifier's mean.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy import linalg

from dgps import Covariate, Dataset, Modifier
from dgps.families import Array
from estimators.interface.base import ChiSquared, Modification
from estimators.regression.covariates import Adjustment, spans
from estimators.regression.fitted import BasisFit
from estimators.regression.posterior import Normal
from estimators.splines.crossbasis import CrossBasis

_MAIN_EFFECT = "(modifier)"


def with_main_effect(data: Dataset) -> Dataset:
    """Make the modifier a covariate too, unless the others determine it."""
    if (modifier := data.modifier) is None:
        return data
    term = Covariate(modifier.values, "categorical" if modifier.levels else "linear")
    joined = replace(data, covariates={**data.covariates, _MAIN_EFFECT: term})
    aliased = Adjustment(joined).aliased.get(_MAIN_EFFECT)
    return data if aliased and aliased.whole else joined


def _contrasts(modifier: Modifier) -> Callable[[Array], Array]:
    values = modifier.values
    if not modifier.levels:
        return lambda z: (z[:, None] - values.mean()) / values.std()
    present, counts = np.unique(values, return_counts=True)
    by_level = linalg.helmert(len(present)).T
    by_level -= counts @ by_level / counts.sum()
    return lambda codes: by_level[np.searchsorted(present, codes)]


def wald_test(name: str, estimate: Normal, sampling_covariance: Array) -> ChiSquared:
    """Test that the coefficients are zero, in the directions that a penalty has left to the data.

    Each direction has a share e of its posterior variance that is sampling variance: 1 without a
    penalty, where this is Wald's test. The test takes those with the largest shares, as many as the
    sum of 2 e - e^2, rounded up (after Wood 2013).
    """
    variances, axes = np.linalg.eigh(estimate.covariance)
    kept = variances > 1e-13 * variances[-1]
    whitening = (axes[:, kept] / np.sqrt(variances[kept])).T
    shares, directions = np.linalg.eigh(whitening @ sampling_covariance @ whitening.T)
    shares = shares.clip(0, 1)
    df = max(int(np.ceil(np.sum(2 * shares - shares**2) - 0.05)), 1)
    scores = directions[:, -df:].T @ whitening @ estimate.mean
    return ChiSquared(name, float(scores @ scores), df)


class Interactions:
    """The columns of the modified exposures among `bases`. They follow those of all the `bases`."""

    def __init__(self, modifier: Modifier, bases: Mapping[str, CrossBasis]) -> None:
        self.modifier, self.bases, self.contrasts = modifier, bases, _contrasts(modifier)
        self.count = self.contrasts(modifier.values[:1]).shape[1]
        self.main = spans({name: basis.size for name, basis in bases.items()})
        widths = {k: self.count * basis.size for k, basis in bases.items() if modifier.modifies(k)}
        self.spans = spans(widths, start=sum(basis.size for basis in bases.values()))

    def beside(self, surface: Array) -> Array:
        """The `surface`'s columns, and then the interactions."""
        contrasts = self.contrasts(self.modifier.values).T
        blocks = (surface[:, self.main[k]] * z[:, None] for k in self.spans for z in contrasts)
        return np.hstack([surface, *blocks])

    def _combination(self, name: str, main: float, contrasts: Array, width: int) -> Array:
        """The matrix that gives `main` times X's coefficients plus the `contrasts` times theirs."""
        identity = np.eye(self.bases[name].size)
        matrix = np.zeros((len(identity), width))
        matrix[:, self.main[name]] = main * identity
        matrix[:, self.spans[name]] = np.kron(contrasts, identity)
        return matrix

    def _modification(self, name: str, fit: BasisFit, posterior: Normal) -> Modification:
        def model(main: float, contrasts: Array) -> BasisFit:
            matrix = self._combination(name, main, contrasts, len(posterior.mean))
            return BasisFit({name: self.bases[name]}, posterior.times(matrix), fit.predictor)

        modifier = self.modifier
        at = {
            label: self.contrasts(np.array([value]))[0]
            for label, value in modifier.at.items()
            if not modifier.levels or value in modifier.values
        }
        pairs = {key: pair for key, pair in modifier.ratios.items() if set(pair) <= set(at)}
        return Modification(
            modifier.name,
            {label: model(1, contrasts) for label, contrasts in at.items()},
            {key: model(0, at[above] - at[below]) for key, (above, below) in pairs.items()},
        )

    def _tests(self, name: str, posterior: Normal, sampling: Array) -> list[ChiSquared]:
        span, basis = self.spans[name], self.bases[name]
        estimate, covariance = posterior.marginal(span), sampling[span, span]
        summed = np.kron(np.eye(self.count * basis.shape[0]), basis.lag.sum(axis=0))
        by = f"modification by {self.modifier.name}"
        curve = estimate.times(summed), summed @ covariance @ summed.T
        return [
            wald_test(f"{by}, of the cumulative curve", *curve),
            wald_test(f"{by}, of the surface", estimate, covariance),
        ]

    def added_to(self, fit: BasisFit, posterior: Normal, precision: Array) -> BasisFit:
        """The fit with its modifications and their tests. `precision` is that of the prior."""
        sampling = posterior.covariance - posterior.covariance @ precision @ posterior.covariance
        return replace(
            fit,
            modifications={name: [self._modification(name, fit, posterior)] for name in self.spans},
            tests={name: self._tests(name, posterior, sampling) for name in self.spans},
        )
