"""Choosing each exposure's prior in turn, and the posterior under them all."""

import numpy as np
from scipy import linalg

from dgps import Dataset
from dgps.families import Array
from estimators.gp.prior import Prior
from estimators.interface.base import Fitted
from estimators.quadratic.evidence import informed
from estimators.quadratic.likelihood import Quadratic, TableModel
from estimators.quadratic.marginal import Marginal
from estimators.regression.expansion import Solution
from estimators.regression.noise import Noise
from estimators.regression.posterior import Normal


def fit(data: Dataset, noise: Noise) -> Fitted:
    model = TableModel(data, noise)
    start = model.expand(model.likelihood.at(np.zeros(model.size)))
    priors = {name: Prior(table, start.intercept_se) for name, table in model.tables.items()}
    roots = {name: np.empty((table.crossbasis.size, 0)) for name, table in model.tables.items()}
    informed_roots, parameters = dict(roots), dict[str, Array]()

    def solve(quadratic: Quadratic) -> tuple[Solution, tuple[Array, Array]]:
        # In a first pass, an exposure absorbs the effects of those that are not yet fitted.
        for name in list(priors) * (1 if parameters or len(priors) == 1 else 2):
            likelihood, span = Marginal.of(quadratic, name, informed_roots), quadratic.spans[name]
            parameters[name] = priors[name].best(likelihood, parameters.get(name))
            roots[name] = priors[name].root(parameters[name])
            if len(priors) > 1:
                informed_roots[name] = informed(roots[name], quadratic.gram[span, span])
        prior = linalg.block_diag(*roots.values())
        precision = prior.T @ quadratic.gram @ prior
        precision[np.diag_indices(len(precision))] += 1 + 1e-13 * precision.trace()
        inverse = linalg.lapack.dtrtri(np.linalg.cholesky(precision), lower=True)[0]
        root = prior @ inverse.T
        mean = root @ (quadratic.score @ root)
        return Solution(mean, len(inverse) - np.sum(inverse**2)), (mean, root)

    quadratic, (mean, root) = model.iterate(start, solve, tolerance=0.5)
    record = {"prior": {name: prior.described(parameters[name]) for name, prior in priors.items()}}
    return model.fitted(quadratic, Normal(mean, root @ root.T), record)
