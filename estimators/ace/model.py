"""The model eta[t] = covariates + f(E[t]), for the cumulative exposure E[t] = sum of w[l] x[t - l].

The curve f and the weights w are cubic regression splines, each with a penalty on its curvature,
and the squares of w sum to 1. Each round makes the model linear in a change of w, chooses both
smoothing parameters by REML in that linear model, and steps towards its solution.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from dgps import Dataset
from dgps.families import Array
from estimators.interface.soundness import budget, warn_unconverged
from estimators.regression.glm import GLM, RankDeficient
from estimators.regression.linear_model import LinearModel
from estimators.regression.noise import Noise
from estimators.regression.reml import Criterion, Penalty, Point
from estimators.splines.cubic import cardinal_spline, curvature_axes

_MOST_ROUNDS, _MOST_HALVINGS = 50, 6
_SMALL_GAIN = 0.02
"""A round that lowers the scaled penalised deviance by less is the last."""
_LONGEST_STEP = 1.0
"""In w, whose length is 1."""
_TOLERANCE = 1e-5
_FIRST_KNOTS = 5
"""The model is solved first with so few knots in lag. Supple weights can find a poor optimum."""


class Curve:
    """The basis of f, without a constant, on equally spaced knots over the range of an `index`."""

    def __init__(self, index: Array, count: int) -> None:
        self.knots = np.linspace(index.min(), index.max(), count)
        curvatures, axes = curvature_axes(self.knots)
        self._spline, self._axes = cardinal_spline(self.knots), axes[:, 1:]
        self.curvatures = curvatures[1:]

    def __call__(self, index: Array) -> Array:
        return self._spline(index) @ self._axes

    def slopes(self, index: Array, coefficients: Array) -> Array:
        step = 1e-6 * np.ptp(self.knots)
        return (self(index + step) - self(index - step)) @ coefficients / (2 * step)


@dataclass(frozen=True, eq=False)
class Profile:
    """The `fit` of the `curve` for fixed weights, whose coefficients are `alpha`."""

    alpha: Array
    index: Array
    curve: Curve
    fit: GLM


@dataclass(frozen=True, eq=False)
class Linearised:
    """The model about a `profile`, where alpha = `origin` + `tangents` delta.

    The coefficients of `point` are those of the curve, and then delta.
    """

    profile: Profile
    origin: Array
    tangents: Array
    point: Point

    def alpha(self, coefficients: Array) -> Array:
        """For each row of `coefficients`; not yet of length 1."""
        return self.origin + coefficients[..., len(self.profile.fit.beta) :] @ self.tangents.T


def _lag_basis(count: int, knots: int) -> tuple[Array, Array]:
    """Orthonormal columns B, so that w = B alpha, and the diagonal of the penalty on alpha."""
    if count < 3:
        return linalg.hadamard(count) / np.sqrt(count), np.zeros(count)
    places = np.linspace(0, 1, min(knots, count))
    curvatures, axes = curvature_axes(places)
    basis, triangle = np.linalg.qr(cardinal_spline(places)(np.linspace(0, 1, count)) @ axes)
    inverse = np.linalg.inv(triangle[2:, 2:])
    eigenvalues, rotation = np.linalg.eigh(inverse.T * curvatures[2:] @ inverse)
    basis[:, 2:] = basis[:, 2:] @ rotation
    return basis, np.r_[0.0, 0.0, eigenvalues / eigenvalues[-1]]


class IndexModel(LinearModel):
    """The exposure is standardised by `centre` and `spread`. `by_column` is its history times B."""

    def __init__(self, data: Dataset, noise: Noise, value_knots: int, lag_knots: int) -> None:
        super().__init__(data, noise)
        (exposure,) = self.data.exposures.values()
        history, self.value_knots, self.lag_knots = exposure.history, value_knots, lag_knots
        self.centre, self.spread = float(history.mean()), float(history.std())
        self._history = (history - self.centre) / self.spread

    def _use_lag_knots(self, knots: int) -> None:
        self.lag_basis, self.lag_curvatures = _lag_basis(self._history.shape[1], knots)
        self.by_column = self._history @ self.lag_basis

    def _profile(self, alpha: Array, smoothing: float, start: Array | None) -> Profile:
        alpha = alpha / np.linalg.norm(alpha)
        curve = Curve(index := self.by_column @ alpha, self.value_knots)
        penalty = np.diag(smoothing * curve.curvatures)
        fit = GLM(self.data, self.adjustment, curve(index), penalty, start, _TOLERANCE)
        return Profile(alpha, index, curve, fit)

    def _first_profile(self) -> Profile:
        """The best of a few weights, flat, prompt and delayed."""
        lags = np.linspace(0, 1, len(self.lag_basis))
        shapes = [np.exp(-lags / scale) for scale in (100, 0.25, 0.05)]
        shapes += [np.exp(-(((lags - centre) / 0.2) ** 2)) for centre in (0.35, 0.75)]
        smoothing = 1e-3 * self.data.n * float(self.data.family.weights(self.data.outcome.mean()))
        profiles: list[Profile] = []
        for shape in shapes:
            start = profiles[-1].fit.predictor if profiles else None
            profiles.append(self._profile(shape @ self.lag_basis, smoothing, start))
        return min(profiles, key=lambda profile: profile.fit.deviance)

    def _linearised(self, profile: Profile, rho: Array | None) -> Linearised:
        """alpha moves in the plane that touches the sphere, from that plane's smoothest point."""
        alpha, curve, fit = profile.alpha, profile.curve, profile.fit
        straight = np.where(self.lag_curvatures == 0, alpha, 0)
        origin, tangents = straight / (straight @ alpha), linalg.null_space(alpha[None])
        curvatures, axes = np.linalg.eigh(tangents.T * self.lag_curvatures @ tangents)
        curvatures[:1], tangents = 0, tangents @ axes
        by_alpha = curve.slopes(profile.index, fit.beta)[:, None] * self.by_column
        offset = self.data.offsets + by_alpha @ (origin - alpha)
        size = len(fit.beta)
        blocks = {(0, size): curve.curvatures, (size, size + len(curvatures)): curvatures}
        criterion = Criterion(
            replace(self.data, offset=offset),
            self.adjustment,
            np.c_[fit.surface, by_alpha @ tangents],
            [Penalty(slice(*span), np.diag(d)) for span, d in blocks.items() if d.any()],
        )
        first = criterion.at(
            criterion.starting_rho() if rho is None else rho, fit.predictor, _TOLERANCE
        )
        point = criterion.under_fixed_weights(first)
        return Linearised(profile, origin, tangents, point)

    def _step(self, linear: Linearised, dispersion: float) -> tuple[Profile, float]:
        """A profile with a lower penalised deviance, if one is found, and its scaled gain."""
        smoothing, old = np.exp(linear.point.rho), linear.profile

        def at(alpha: Array) -> tuple[Profile, float]:
            profile = self._profile(alpha, smoothing[0], old.fit.predictor)
            roughness = smoothing[1:].sum() * self.lag_curvatures @ profile.alpha**2
            return profile, profile.fit.deviance + roughness

        here, before = at(old.alpha)
        step = linear.alpha(linear.point.beta) - old.alpha
        step /= max(float(np.linalg.norm(step)) / _LONGEST_STEP, 1.0)
        for halvings in range(_MOST_HALVINGS):
            with suppress(RankDeficient, FloatingPointError):
                trial, after = at(old.alpha + step / 2**halvings)
                if after < before:
                    return trial, (before - after) / dispersion
        return here, 0.0

    def _settled(self, profile: Profile) -> tuple[Linearised, bool]:
        """The last round's model, and whether it converged."""
        linear = self._linearised(profile, None)
        for _ in range(budget(_MOST_ROUNDS)):
            profile, gain = self._step(linear, self.dispersion(linear.point.fit))
            linear = self._linearised(profile, linear.point.rho)
            if gain < _SMALL_GAIN:
                return linear, True
        return linear, False

    def solve(self) -> Linearised:
        self._use_lag_knots(min(_FIRST_KNOTS, self.lag_knots))
        stiff, _ = self._settled(self._first_profile())
        weights, smoothing = self.lag_basis @ stiff.profile.alpha, np.exp(stiff.point.rho[0])
        self._use_lag_knots(self.lag_knots)
        start = self._profile(weights @ self.lag_basis, smoothing, stiff.profile.fit.predictor)
        linear, converged = self._settled(start)
        if not converged:
            warn_unconverged("the lag weights have")
        return linear
