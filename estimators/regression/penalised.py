"""Cross-bases with quadratic penalties, whose weights REML chooses."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dgps import Dataset, Exposure
from dgps.families import Array
from estimators.interface.base import Fitted
from estimators.regression.covariates import spans
from estimators.regression.dispersion import Rule
from estimators.regression.linear_model import LinearModel
from estimators.regression.noise import Noise
from estimators.regression.reml import Criterion, Penalty, Point, minimise_reml
from estimators.splines.crossbasis import CrossBasis


class PenalisedTerm(NamedTuple):
    """An exposure's `basis`, its columns, and the matrices that each get a smoothing parameter."""

    basis: CrossBasis
    design: Array
    penalties: list[Array]


def fit_penalised(data: Dataset, noise: Noise, term: Callable[[Exposure], PenalisedTerm]) -> Fitted:
    """Fit a `term` for each exposure. Intervals are Bayesian, with Fletcher's scale, as in mgcv."""
    model = LinearModel(data, noise)
    terms = {name: term(exposure) for name, exposure in model.data.exposures.items()}
    bases = {name: part.basis for name, part in terms.items()}
    columns = spans({name: basis.size for name, basis in bases.items()})
    penalties = [
        Penalty(columns[name], block)
        for name, part in terms.items()
        for block in part.penalties
        if block.any()
    ]
    if interactions := model.interactions(bases):
        # A modifier's contrasts share their smoothing parameters, which are not the main ones.
        penalties += [
            Penalty(span, linalg.block_diag(*[block] * interactions.count))
            for name, span in interactions.spans.items()
            for block in terms[name].penalties
            if block.any()
        ]
    surface = model.joined(bases, [part.design for part in terms.values()])

    def fit_and_criterion() -> tuple[Point, float]:
        point = minimise_reml(Criterion(model.data, model.adjustment, surface, penalties))
        return point, 2 * point.score

    best = model.at_best_size(fit_and_criterion)
    strata = model.adjustment.wide
    record = {
        "edf": best.fit.df - (strata.stop - strata.start),
        "smoothing": np.exp(best.rho).tolist(),
    }
    return model.fitted(bases, best.fit, Rule.FLETCHER, record)
