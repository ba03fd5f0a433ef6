"""A generalised linear model, eta = offset + Z gamma + X beta, with the penalty beta' S beta."""

from functools import cached_property

import numpy as np
from scipy import linalg

from dgps import Dataset
from dgps.families import Array
from estimators.interface.soundness import warn_unconverged
from estimators.regression.columns import Columns
from estimators.regression.newton import EXACT, Newton
from estimators.regression.profile import Profile, blocks_of, profile
from estimators.regression.working import Working, starting_predictor


class RankDeficient(ValueError):
    pass


_COLLINEAR = "the model's columns are collinear, or there are too few rows for them"


def profile_or_refuse(surface: Array, covariates: Columns, weights: Array) -> Profile:
    try:
        return profile(blocks_of(surface), covariates, weights, covariates.ridge)
    except np.linalg.LinAlgError:
        raise RankDeficient(_COLLINEAR) from None


class Information:
    """The normal equations of (gamma, beta), by the Cholesky `factor` of H + S; see `profile`.

    A column of X that is within 1e-6 of the span of those before it is an error.
    """

    def __init__(self, profile: Profile, penalty: Array) -> None:
        self.profile, self.total_weight = profile, profile.covariates.total_weight
        self.factor, failed = linalg.lapack.dpotrf(profile.information + penalty, lower=True)
        sums_of_squares = profile.unadjusted.diagonal() + penalty.diagonal()
        if failed or (self.factor.diagonal() ** 2 <= 1e-12 * sums_of_squares).any():
            raise RankDeficient(_COLLINEAR)

    def solve(self, right: Array) -> Array:
        regression = self.profile.regression
        by_gamma, by_beta = right[: len(regression)], right[len(regression) :]
        beta = by_beta - by_gamma @ regression
        if len(beta):
            beta = linalg.lapack.dpotrs(self.factor, beta, lower=True)[0]
        return np.concatenate([self.profile.covariates.solve(by_gamma) - regression @ beta, beta])

    @property
    def log_determinant(self) -> float:
        """Of the information about all the coefficients."""
        of_beta = 2 * float(np.log(self.factor.diagonal()).sum())
        return self.profile.covariates.log_determinant + of_beta

    @cached_property
    def root(self) -> Array:
        """The inverse of `factor`."""
        return linalg.lapack.dtrtri(self.factor, lower=True)[0]

    @cached_property
    def inverse(self) -> Array:
        """(H + S)^-1: the covariance of beta, for a dispersion of 1."""
        return self.root.T @ self.root


class GLM(Newton):
    """The fit of the `covariates` Z and the `surface` X, made on construction.

    `start` is a guess at the predictor, or a fit of the same columns under another penalty.
    """

    cheap_hessian = False

    def __init__(
        self,
        data: Dataset,
        covariates: Columns,
        surface: Array,
        penalty: Array | None = None,
        start: "Array | GLM | None" = None,
        tolerance: float = EXACT,
    ) -> None:
        super().__init__(data.outcome, data.family, covariates.width + surface.shape[1])
        self.covariates, self.surface, offset = covariates, surface, data.offsets
        self.penalty = np.zeros((surface.shape[1],) * 2) if penalty is None else penalty
        if isinstance(start, GLM):
            self.coefficients, self.values = start.coefficients.copy(), start.values.copy()
            self.equations = [Information(start.information.profile, self.penalty)]
        else:
            guess = starting_predictor(data) if start is None else start
            working = Working.at(data.family, data.outcome, guess)
            self.equations = [self.normal_equations(working.weights)]
            right = self.transposed_times(working.weighted_response(guess - offset))
            self.coefficients[0] = self.equations[0].solve(right)
            self.values[0] = self.times(self.coefficients[0])
        self.iterate(offset, tolerance)
        if not self.converged:
            warn_unconverged("the GLM has")
        self.gamma, self.beta = np.split(self.coefficients[0], [covariates.width])
        self.predictor = offset + self.values[0]
        self.mean = data.family.mean(self.predictor)

    def times(self, coefficients: Array) -> Array:
        size = self.covariates.width
        return self.covariates.quickest @ coefficients[:size] + self.surface @ coefficients[size:]

    def transposed_times(self, residuals: Array) -> Array:
        return np.concatenate([self.covariates.transposed @ residuals, residuals @ self.surface])

    def penalty_gradient(self, coefficients: Array) -> Array:
        gradient, size = np.zeros_like(coefficients), self.covariates.width
        if size > self.covariates.fixed:
            gamma = coefficients[:, :size]
            gradient[:, :size] = self.covariates.ridge * gamma + self.covariates.noise_gradient(
                gamma
            )
        gradient[:, size:] = coefficients[:, size:] @ self.penalty
        return gradient

    def normal_equations(self, weights: Array) -> Information:
        return Information(profile_or_refuse(self.surface, self.covariates, weights), self.penalty)

    @cached_property
    def information(self) -> Information:
        """The normal equations at the solution."""
        return self.normal_equations(self.family.curvature(self.outcome, self.mean))

    @cached_property
    def expected_information(self) -> Information:
        """The same with Fisher's weights, which R uses for the covariance and the df."""
        if self.family.canonical:
            return self.information
        return self.normal_equations(self.family.weights(self.mean))

    @cached_property
    def deviance(self) -> float:
        """The deviance plus the penalties."""
        penalty = float(np.sum(self.coefficients * self.penalty_gradient(self.coefficients)))
        return self.family.deviance(self.outcome, self.predictor) + penalty

    @property
    def df(self) -> float:
        """The effective degrees of freedom: the fixed columns and X's, less trace((H + S)^-1 S)."""
        columns = self.covariates.fixed + len(self.beta)
        return columns - float(np.sum(self.expected_information.inverse * self.penalty))
