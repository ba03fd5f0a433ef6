"""Estimating the latent process's roots and variance, before a method fits its surfaces.

A pilot model has the covariates and a cross-basis for each exposure. It is fitted by penalised
quasi-likelihood: given the process, by `GLM`; and given that fit, the process maximises the
restricted likelihood (REML) of the working response. Methods that adjust alike share the result.
"""

import warnings
from dataclasses import replace

import numpy as np
from scipy import optimize

from dgps import Dataset
from dgps.families import Array
from estimators.interface.messages import warn_unconverged
from estimators.interface.shared_work import shared
from estimators.regression.columns import Columns
from estimators.regression.dispersion import Rule, is_known
from estimators.regression.glm import GLM
from estimators.regression.serial.envelope import Envelope
from estimators.regression.serial.process import Autoregression, States
from estimators.regression.working import Working
from estimators.splines.crossbasis import pilot_columns

LARGEST_ROOT = 0.995
_BOUNDS = [(0.0, -np.log(1 - LARGEST_ROOT))] * 2 + [(-10.0, 10.0)]
"""Of the parameters: -log(1 - r) for each root r, and log(variance x the mean working weight)."""
_STARTS = [(slow, quick, size) for slow, quick in ((3, 0.3), (1, 0.1)) for size in (-4, -1, 2)]
_MOST_ROUNDS, _SMALL_GAIN = 12, 0.05


def pilot_surface(data: Dataset) -> Array:
    """Cross-bases of up to 8 by 6 columns, with at least 25 rows for each of all their columns."""
    side = int(np.sqrt(data.n / 25 / len(data.exposures)))
    sizes = np.clip(side + 1, 2, 8), np.clip(side - 1, 2, 6)
    surface = np.hstack([pilot_columns(x, *sizes) for x in data.exposures.values()])
    surface -= surface.mean(axis=0)
    return surface / np.maximum(surface.std(axis=0), 1e-300)


class Criterion:
    """-2 times the restricted log-likelihood of the working response about the pilot's `fit`.

    With the fitted surface as an offset, r = z' (W^-1 + Q^-1)^-1 z net of the covariates, and the
    dispersion phi at its best, it is residual_df log(phi) + r / phi + log |A| - log |Q|.
    """

    def __init__(self, fit: GLM, envelope: Envelope, rule: Rule) -> None:
        covariates, family = fit.covariates, fit.family
        working = Working.at_mean(family, fit.outcome, fit.mean)
        # The fixed effects would be eliminated again. Leaving them out avoids cancellation.
        random = fit.gamma * (np.arange(len(fit.gamma)) >= covariates.fixed)
        response = working.response(covariates.quickest @ random)
        penalty = np.zeros(envelope.design.shape[1])
        penalty[: covariates.width] = covariates.ridge
        self.envelope, self.moments = envelope, envelope.moments(working.weights, penalty)
        self.cross = (working.weights * response) @ envelope.design
        self.total, self.mean_weight = working.weights @ response**2, working.weights.mean()
        self.residual_df = max(len(response) - covariates.fixed - len(fit.beta), 1)
        self.least = 1.0 if family.counts else 1e-300
        self.most = 1.0 if is_known(family, rule) else np.inf

    def at(self, parameters: Array) -> tuple[float, Autoregression]:
        first, second = (1 - np.exp(-parameters[:2])).tolist()
        variance = float(np.exp(parameters[2]) / self.mean_weight)
        noise = Autoregression(self.envelope.states, (first, second), variance)
        gram = self.envelope.gram(self.moments, noise)
        residual = self.total - self.cross @ gram.solve(self.cross)
        dispersion = min(max(residual / self.residual_df, self.least), self.most)
        value = self.residual_df * np.log(dispersion) + residual / dispersion
        value += gram.log_determinant - noise.log_determinant
        return float(value), replace(noise, sd=float(np.sqrt(dispersion * variance)))

    def __call__(self, parameters: Array) -> float:
        return self.at(parameters)[0]

    def minimise(self, start: Array) -> Array:
        # L-BFGS-B takes `ftol` as a share of the value. This makes it about 0.001 absolute.
        level = self(start) - 100
        options = {"eps": 1e-5, "ftol": 1e-5, "gtol": 0.02, "maxfun": 400}
        return optimize.minimize(
            lambda x: self(x) - level, start, method="L-BFGS-B", bounds=_BOUNDS, options=options
        ).x


def estimate_noise(data: Dataset, covariates: Columns, rule: Rule) -> Autoregression:
    assert data.times is not None
    envelope, surface = Envelope(covariates.matrix, States.of(data.times)), pilot_surface(data)

    def pilot(columns: Columns, start: Array | None) -> GLM:
        mean_weight = data.family.weights(np.array(data.outcome.mean()))
        # The ridge lets the pilot's columns be collinear.
        ridge = 1e-7 * data.n * mean_weight * np.eye(surface.shape[1])
        with warnings.catch_warnings(action="ignore"):
            return GLM(data, columns, surface, ridge, start, tolerance=1e-3)

    fit = pilot(covariates, None)
    criterion = Criterion(fit, envelope, rule)
    parameters = criterion.minimise(min(np.array(_STARTS, np.float64), key=criterion))
    for _ in range(_MOST_ROUNDS):
        fit = pilot(covariates.with_noise(criterion.at(parameters)[1], envelope), fit.predictor)
        criterion, previous = Criterion(fit, envelope, rule), parameters
        parameters = criterion.minimise(previous)
        if criterion(previous) - criterion(parameters) < _SMALL_GAIN:
            break
    else:
        warn_unconverged("the serial noise's parameters have")
    return criterion.at(parameters)[1]


def shared_noise(data: Dataset, covariates: Columns, rule: Rule) -> Autoregression:
    """`estimate_noise`, which estimators in one task compute once for the same adjustment."""
    key = (
        "serial noise",
        data,
        covariates.matrix.shape,
        covariates.fixed,
        is_known(data.family, rule),
    )
    return shared(key, lambda: estimate_noise(data, covariates, rule))
