"""The surface's prior, and its evidence under the quadratic likelihood s' c - c' G c / 2.

With the exposure x and the lag l each scaled to [0, 1], and M the Matern kernel of smoothness 5/2,

    cov(f(x, l), f(x', l')) = sd^2 M(|x - x'| / a) M(|l - l'| / b) exp(-decay (l + l')).

So the effect may fade with the lag. The kernel in x is centred over the data, and both are scaled
so that sd is that of the cumulative curve there. sd has a prior density in proportion to itself,
which keeps it from 0, where the intervals would have no width.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from dgps.families import Array
from estimators.quadratic.marginal import Marginal
from estimators.quadratic.smooth_prior import matern
from estimators.quadratic.tables import Table

_BOUNDS = [(-3.0, 12.0), (np.log(0.04), np.log(20)), (np.log(0.02), np.log(20)), (0.0, np.log(31))]
"""Of the parameters: log(sd / unit), log(a), log(b) and log(1 + decay)."""
_STARTS = [(sd, np.log(a), np.log(0.3), 1.0) for sd in (2.0, 4.5) for a in (0.3, 3.0)]
_NEGLIGIBLE = 1e-3
"""A direction whose prior variance times its information is less is left out of the evidence."""
_STEP = 1e-5


class Margin(NamedTuple):
    """A kernel's eigenvalues and eigenvectors."""

    variances: Array
    axes: Array

    @classmethod
    def of(cls, kernel: Array) -> "Margin":
        variances, axes = np.linalg.eigh(kernel)
        return cls(variances.clip(min=0), axes)


class Prior:
    """The prior of a `table`'s coefficients. sd is in units of `unit`."""

    def __init__(self, table: Table, unit: float) -> None:
        self.table, self.unit = table, unit

    def kernels(self, parameters: Array) -> tuple[Array, Array]:
        """The covariances of the value and of the lag columns, whose Kronecker product it is."""
        table, (sd, a, b, decay_plus_1) = self.table, np.exp(parameters)
        centring = np.eye(len(table.places)) - table.shares
        by_value = centring @ matern(table.places, a) @ centring.T
        by_value *= (sd * self.unit) ** 2 / (table.shares @ by_value.diagonal())
        lags = np.linspace(0, 1, len(table.lag))
        fading = np.exp((1 - decay_plus_1) * lags)
        by_lag = matern(lags, b) * np.outer(fading, fading)
        return by_value, table.from_lags.T @ by_lag @ table.from_lags / by_lag.sum()

    def root(self, parameters: Array) -> Array:
        """Z with Z Z' the covariance, less directions of next to no variance."""
        value, lag = map(Margin.of, self.kernels(parameters))
        variances = np.kron(value.variances, lag.variances)
        kept = variances > 1e-9 * variances.max()
        return np.kron(value.axes, lag.axes)[:, kept] * np.sqrt(variances[kept])

    def log_evidence(self, parameters: Array, likelihood: Marginal) -> tuple[float, Array]:
        """With the prior of sd; and its gradient, trace((r r' - G + G C G) dK) / 2.

        C is the posterior covariance, and r = s - G mean. All is on the kernels' eigenvectors.
        """
        kernels, shape = self.kernels(parameters), self.table.shape
        value, lag = map(Margin.of, kernels)

        def rotated(rows: Array) -> Array:
            by_lag = (rows.reshape(-1, shape[1]) @ lag.axes).reshape(-1, *shape)
            return (value.axes.T @ by_lag).reshape(rows.shape)

        gram, score = rotated(rotated(likelihood.gram).T), rotated(likelihood.score)
        variances = np.kron(value.variances, lag.variances)
        signal = variances * gram.diagonal()
        kept = np.flatnonzero(signal >= min(_NEGLIGIBLE, signal.max()))
        scales = np.sqrt(variances[kept])
        scaled = scales[:, None] * gram[kept]
        precision = scaled[:, kept] * scales
        precision[np.diag_indices(len(kept))] += 1 + 1e-13 * precision.trace()
        factor = np.linalg.cholesky(precision)
        inverse = linalg.lapack.dtrtri(factor, lower=True)[0]
        white, explained = inverse @ (scales * score[kept]), inverse @ scaled
        evidence = white @ white / 2 - np.log(factor.diagonal()).sum() + parameters[0]

        # A change of one kernel reads the blocks in which the other's eigenvector is the same.
        outer = np.vstack([score - white @ explained, explained]).reshape(-1, *shape)
        blocks, slopes = gram.reshape(shape * 2), []
        for margin, other, rows, of_gram in (
            (value, lag, outer.mT, np.einsum("albl->lab", blocks)),
            (lag, value, outer, np.einsum("vavb->vab", blocks)),
        ):
            weighted = (rows * np.sqrt(other.variances)[:, None]).reshape(-1, len(margin.axes))
            slope = weighted.T @ weighted - np.tensordot(other.variances, of_gram, 1)
            slopes.append(margin.axes @ slope @ margin.axes.T / 2)
        gradient = np.eye(len(parameters))[0]
        for k, moved in enumerate(parameters + _STEP * np.eye(len(parameters))):
            for slope, new, old in zip(slopes, self.kernels(moved), kernels, strict=True):
                gradient[k] += np.vdot(slope, new - old) / _STEP
        return float(evidence), gradient

    def best(self, likelihood: Marginal, start: Array | None) -> Array:
        """The parameters of the greatest evidence, from a `start` or the best of a few."""
        starts = np.array(_STARTS if start is None else [start])
        levels = [self.log_evidence(parameters, likelihood)[0] for parameters in starts]

        def loss(parameters: Array) -> tuple[float, Array]:
            # L-BFGS-B takes `ftol` as a share of the value, which this keeps from being large.
            evidence, gradient = self.log_evidence(parameters, likelihood)
            return max(levels) - evidence, -gradient

        options = {"ftol": 1e-4, "gtol": 0.05, "maxfun": 60}
        first = starts[np.argmax(levels)]
        found = optimize.minimize(loss, first, jac=True, bounds=_BOUNDS, options=options)
        return np.asarray(found.x)

    def described(self, parameters: Array) -> dict[str, float]:
        """The hyperparameters, with the lengths in the exposure's units and in lags."""
        sd, a, b, decay_plus_1 = np.exp(parameters).tolist()
        return {
            "sd": sd * self.unit,
            "value_length": a * float(np.ptp(self.table.knots)),
            "lag_length": b * (len(self.table.lag) - 1),
            "decay": decay_plus_1 - 1,
        }
