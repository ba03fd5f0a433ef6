"""How rich a spline stands beside each smooth covariate's network.

The network moves at a fixed rate, so it can add only modest bends. The spline must carry a
strong effect, and gets more columns than `df` where the data plainly need them.
"""

from dataclasses import replace

import numpy as np

from dgps import Dataset, Family
from estimators.adjustment.design import Adjustment
from estimators.adjustment.solver import fit_covariates

_SIZES = (3, 6, 12, 24)
_ROWS_FOR_A_COLUMN = 30


def _criterion(data: Dataset) -> float:
    """The BIC of the model with no exposure, with the dispersion profiled out."""
    adjustment, family, y = Adjustment(data, random_clusters=True), data.family, data.outcome
    solver, rest = fit_covariates(adjustment, y, data.offsets, family)
    eta = (rest + solver.values)[0]
    if family is Family.GAUSSIAN:
        deviance = np.sum((y - eta) ** 2)
    else:
        deviance = 2 * np.sum(family.saturated(y) - y * eta + family.cumulant(eta))
    scaled = family is Family.GAUSSIAN or (family.counts and deviance > data.n)
    misfit = data.n * (1 + np.log(max(deviance, 1e-300) / data.n)) if scaled else deviance
    return float(misfit + np.log(data.n) * adjustment.fixed)


def with_ample_smooths(data: Dataset) -> Dataset:
    """The same data, with the `df` of each smooth covariate raised in turn if BIC prefers that."""
    for name, item in data.covariates.items():
        if item.kind == "smooth":
            most = min(len(np.unique(item.values)) - 1, data.n // _ROWS_FOR_A_COLUMN)
            richer = [
                replace(data, covariates={**data.covariates, name: replace(item, df=df)})
                for df in _SIZES
                if item.df < df <= most
            ]
            data = min([data, *richer], key=_criterion) if richer else data
    return data


def with_coarse_trends(data: Dataset) -> Dataset:
    """The same data, with trends whose splines carry only the slow drift beneath a network."""
    import os

    return replace(
        data,
        covariates={
            name: replace(item, df=min(item.df, int(os.environ.get("TDF", 3))))
            if item.kind == "trend"
            else item
            for name, item in data.covariates.items()
        },
    )
