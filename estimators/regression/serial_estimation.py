"""Estimating the latent process's roots and variance, before a method fits its surfaces.

The pilot model is fitted by penalised quasi-likelihood: given the process, by `GLM`; and given that
fit, the process maximises the restricted likelihood (REML) of the working response. A negative
binomial's size is found with it, since 1 / size is a part of that response's variance.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from dgps import Dataset
from dgps.families import Array
from estimators.interface.soundness import budget, warn_unconverged
from estimators.regression.columns import Columns
from estimators.regression.dispersion import Rule, is_known
from estimators.regression.glm import GLM
from estimators.regression.negative_binomial import LOG_SIZES, with_size
from estimators.regression.pilot import pilot_fit, pilot_surface
from estimators.regression.serial.envelope import Envelope, EnvelopeGram
from estimators.regression.serial.jumps import NO_JUMPS, Jumps, extreme_rows
from estimators.regression.serial.process import Autoregression, States

LARGEST_ROOT = 0.995
_BOUNDS = [(0.0, -np.log(1 - LARGEST_ROOT))] * 2 + [(-10.0, 10.0)]
"""Of the parameters: -log(1 - r) for each root r, and log(variance x the mean weight at the
start). A negative binomial has a fourth, log(size)."""
_STARTS = [(slow, quick, level) for slow, quick in ((3, 0.3), (1, 0.1)) for level in (-4, -1, 2)]
_MOST_ROUNDS, _SMALL_GAIN, _STEP = 20, 0.05, 1e-6
_USUAL_ROWS = 5000
"""The tolerances are for each so many rows, so that a longer series takes no more steps."""
_HOPELESS = 1e12
"""The criterion of a process so vast that it leaves the trend nothing but rounding."""


class Point(NamedTuple):
    """The criterion's `value` for this `noise`, with u in units of the root of the dispersion."""

    value: float
    noise: Autoregression
    dispersion: float
    u: Array
    gram: EnvelopeGram


class Criterion:
    """-2 times the restricted log-likelihood of the working response about the pilot's `fit`.

    With the fitted surface as an offset, r = z' (W^-1 + Q^-1)^-1 z net of the covariates, and the
    dispersion phi at its best, it is residual_df log(phi) + r / phi + log(|A| / |Q| |W|).
    """

    def __init__(
        self, fit: GLM, envelope: Envelope, rule: Rule, mean_weight: float, jumps: Jumps = NO_JUMPS
    ) -> None:
        covariates, self.family, self.mean = fit.covariates, fit.family, fit.mean
        # The fixed effects would be eliminated again. Leaving them out avoids cancellation.
        random = fit.gamma * (np.arange(len(fit.gamma)) >= covariates.fixed)
        residuals = fit.family.score(fit.outcome, fit.mean) / fit.family.weights(fit.mean)
        self.response = covariates.quickest @ random + residuals
        self.penalty = np.zeros(envelope.design.shape[1])
        self.penalty[: covariates.width] = covariates.ridge
        self.envelope, self.mean_weight, self.jumps = envelope, mean_weight, jumps
        self.residual_df = max(len(residuals) - covariates.fixed - len(fit.beta), 1)
        self.least = 1.0 if fit.family.counts else 1e-300
        self.most = 1.0 if is_known(fit.family, rule) else np.inf
        self.lengths = max(len(residuals) // _USUAL_ROWS, 1)
        self._weigh()

    def _weigh(self) -> None:
        weights = self.family.weights(self.mean)
        self.moments = self.envelope.moments(weights, self.penalty)
        self.cross = (weights * self.response) @ self.envelope.design
        self.total, self.log_weights = weights @ self.response**2, np.log(weights).sum()

    def _process(self, parameters: Array) -> Autoregression:
        first, second = (1 - np.exp(-parameters[:2])).tolist()
        variance = float(np.exp(parameters[2]) / self.mean_weight)
        return Autoregression(self.envelope.states, (first, second), variance, jumps=self.jumps)

    def at(self, parameters: Array) -> Point:
        if len(parameters) > 3 and self.family.size != np.exp(parameters[3]):
            self.family = self.family.with_size(np.exp(parameters[3]))
            self._weigh()
        noise = self._process(parameters)
        gram = self.envelope.gram(self.moments, noise)
        solution = gram.solve(self.cross)
        residual = self.total - self.cross @ solution
        dispersion = min(max(residual / self.residual_df, self.least), self.most)
        value = self.residual_df * np.log(dispersion) + residual / dispersion
        value += gram.log_determinant - noise.log_determinant - self.log_weights
        u = solution[-len(noise.states) :] / np.sqrt(dispersion)
        return Point(float(value), noise, dispersion, u, gram)

    def with_gradient(self, parameters: Array) -> tuple[float, Array]:
        """By Fisher's identity, and by differences through the whitening and for the size."""
        try:
            point = self.at(parameters)
        except np.linalg.LinAlgError:
            return _HOPELESS, np.zeros_like(parameters)
        slopes = point.noise.whitening_gradient(point.u, point.gram.state_covariances())
        moved = parameters + _STEP * np.eye(len(parameters))
        changes: list[Any] = [
            np.vdot(slopes, self._process(x).whitening - point.noise.whitening) for x in moved[:3]
        ]
        changes += [self.at(x).value - point.value for x in moved[3:]]
        return point.value, np.array(changes) / _STEP

    def minimise(self, start: Array) -> tuple[Array, float]:
        """The best parameters, and what they gain over the `start` for each `_USUAL_ROWS`."""
        # L-BFGS-B takes `ftol` as a share of the value. This makes it about 0.001 absolute.
        level = self.at(start).value / self.lengths - 100

        def relative(parameters: Array) -> tuple[float, Array]:
            value, gradient = self.with_gradient(parameters)
            return value / self.lengths - level, gradient / self.lengths

        options = {"ftol": 1e-5, "gtol": 0.02, "maxfun": 100}
        bounds = [*_BOUNDS, LOG_SIZES][: len(start)]
        best = optimize.minimize(
            relative, start, method="L-BFGS-B", jac=True, bounds=bounds, options=options
        )
        return best.x, 100 - best.fun


def estimate_noise(
    data: Dataset, covariates: Columns, rule: Rule, without: str | None = None
) -> tuple[Autoregression, float]:
    """The process, and the family's size. A negative binomial comes with a first guess at that.

    The exposure `without` is taken to have no effect.
    """
    assert data.times is not None
    envelope, surface = (
        Envelope(covariates.matrix, States.of(data.times)),
        pilot_surface(data, without),
    )
    fit = pilot_fit(data, covariates, surface, None)
    mean_weight = float(data.family.weights(fit.mean).mean())
    criterion = Criterion(fit, envelope, rule, mean_weight)
    log_size = [] if data.family.canonical else [np.log(data.family.size)]
    start = min((np.r_[x, log_size] for x in _STARTS), key=lambda x: criterion.at(x).value)
    parameters, _ = criterion.minimise(start)
    # A jump after a record heat wave may well be its effect, and is left to the surface.
    barred = envelope.states.of_row[extreme_rows(data)]
    for _ in range(budget(_MOST_ROUNDS)):
        if log_size:
            data = with_size(data, np.exp(parameters[3]))
        _, noise, _, u, gram = criterion.at(parameters)
        jumps = noise.jumps.updated(noise.innovations(u, gram.state_covariances()), barred)
        columns = covariates.with_noise(replace(noise, jumps=jumps), envelope)
        fit = pilot_fit(data, columns, surface, fit.predictor)
        criterion = Criterion(fit, envelope, rule, mean_weight, jumps)
        parameters, gain = criterion.minimise(parameters)
        few_new = len(jumps.states - noise.jumps.states) + 1 < criterion.lengths
        if gain < _SMALL_GAIN and (few_new or jumps is noise.jumps):
            break
    else:
        warn_unconverged("the serial noise's parameters have")
    best = criterion.at(parameters)
    sd = float(np.sqrt(best.dispersion * best.noise.variance))
    return replace(best.noise, sd=sd), criterion.family.size
