"""Estimating the hierarchical DLNAM's pooling variances, by its linearised evidence."""

from itertools import product

import numpy as np

from dgps.families import Array
from estimators.dlnam.extensions.layers import DeviationLayers
from estimators.dlnam.laplace import Laplace
from estimators.dlnam.model import Model
from estimators.dlnam.trained import Trained
from estimators.regression.expansion import iterate_expansion

_VARIANCE_UPDATES, _VARIANCE_TOLERANCE = 30, 0.03
_EXPANSIONS, _MEAN_TOLERANCE = 6, 0.05
_BORROWED_DF = 30
_BOUNDS = (1e-14, 1e3)


def pooled_dispersions(trained: Trained) -> Array:
    """Each group's dispersion, with `_BORROWED_DF` degrees of freedom from their mean."""
    separate = trained.dispersions()
    df = np.array([max(len(fit.outcome) - fit.df, 1e-9) for fit in trained.model.covariates])
    return (df * separate + _BORROWED_DF * (df @ separate) / df.sum()) / (df + _BORROWED_DF)


def estimate_variances(laplace: Laplace, index: np.ndarray, variances: Array) -> Array:
    """MacKay's fixed point: a variance is its coefficients' sum of squares over their df.

    `index` says which entries of u share a variance. The sums are over the groups, and are
    averaged over the members. `laplace` is left solved for the result.

    A standard deviation has a prior density in proportion to itself, which adds the variance to
    the sum of squares. That keeps it from zero, where intervals would allow for no deviation.
    """
    for _ in range(_VARIANCE_UPDATES):
        squares = np.mean([np.sum(m.means**2, axis=0) for m in laplace.members], axis=0)
        df = np.mean(
            [np.sum(1 - m.local_variances / variances, 0) for m in laplace.members], axis=0
        )
        squares = np.bincount(index, squares) + np.bincount(index, variances) / np.bincount(index)
        updated = (squares / np.bincount(index, df).clip(min=1e-9)).clip(*_BOUNDS)[index]
        change, variances = np.abs(np.log(updated / variances)).max(), updated
        laplace.solve(variances)
        if change < _VARIANCE_TOLERANCE:
            break
    return variances


class _Point:
    """The groups' predictors as they stand, as a point for `iterate_expansion`."""

    def __init__(self, layers: DeviationLayers) -> None:
        self.layers, self.model = layers, layers.model
        self.predictors = list(map(layers.trained.predictor, range(len(self.model.problems))))

    def solve(self) -> tuple[Laplace, Laplace]:
        """Estimate the dispersions and the pooling variances, and set them in the model."""
        layers, dispersions = self.layers, pooled_dispersions(self.layers.trained)
        self.model.weights[:] = 1 / dispersions
        laplace = Laplace(layers, dispersions)
        variances = estimate_variances(laplace, layers.variance_index, layers.local_variances())
        layers.set_variances(variances)
        return laplace, laplace

    def towards(self, solution: Laplace) -> "_Point":
        parts = range(len(self.predictors))
        for part, (member, posterior) in product(parts, enumerate(solution.members)):
            self.layers.move_to(posterior, part, member)
        for fit, rest in zip(self.model.covariates, self.layers.trained.rests, strict=True):
            fit.solve(rest)
        return _Point(self.layers)

    def holds_at(self, other: "_Point", tolerance: float) -> bool:
        """Whether each group's change is small, and accounts for little of its dispersion."""
        families = [problem.family for problem in self.model.problems]
        groups = zip(families, self.predictors, other.predictors, self.model.weights, strict=True)
        for family, old, new, weight in groups:
            weights, squares = family.weights(family.mean(new)), (new - old) ** 2
            if np.average(squares, weights=weights) > tolerance**2:
                return False
            if weight * np.mean(weights * squares) > tolerance:
                return False
        return True


def _start(trained: Trained) -> _Point:
    trained.model.solve_covariates(trained.rests, exact=True)
    return _Point(DeviationLayers(trained))


def estimate_pooling(model: Model) -> None:
    """Set the dispersions and the pooling variances of a model that is in training."""
    _start(Trained(model, {}, {})).solve()


def pool(trained: Trained) -> Laplace:
    """Estimate the pooling again, and move the predictors, not the networks, to the mean."""
    return iterate_expansion(_start(trained), _Point.solve, _MEAN_TOLERANCE, _EXPANSIONS).result
