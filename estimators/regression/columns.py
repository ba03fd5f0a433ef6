"""The columns Z that a surface is adjusted for, and their normal equations."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import sparse

from dgps.families import Array
from estimators.regression.banded import BandedGram
from estimators.regression.gram import Factorised, Gram, Moments, Sparse, moments
from estimators.regression.serial.process import Autoregression

if TYPE_CHECKING:
    from estimators.regression.serial.envelope import Envelope

_DENSE_COLUMNS = 16


class Columns:
    """Z, dense or sparse, with the intercept first. The columns `wide` indicate one factor.

    Without those, the columns `band` may be a long run of B-splines; see `banded`.

    The first `fixed` columns are fixed effects. Any others are random intercepts, and `random` has
    the span of each factor among them. With serial `noise`, the states of the latent process
    follow Z's own `matrix` in `quickest`, and in every vector of coefficients.
    """

    _envelope: "Envelope"

    def __init__(
        self, matrix: Sparse, wide: slice = slice(0, 0), band: slice | None = None
    ) -> None:
        self.band = None if wide.stop else band
        self.matrix, self.wide, self.fixed = matrix, wide, matrix.shape[1]
        self.random: dict[str, slice] = {}
        self.noise: Autoregression | None = None
        narrow = sparse.issparse(matrix) and matrix.shape[1] <= _DENSE_COLUMNS and not wide.stop
        self.quickest = sparse.csr_array(matrix).toarray(order="F") if narrow else matrix
        """`matrix`, dense if it is so narrow that products are quicker that way."""
        self._moments: Callable[[Array], Moments] = partial(moments, self.quickest, wide)

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return int(self.quickest.shape[1])

    @property
    def ridge(self) -> Array:
        """A diagonal penalty to start from: 1 for random intercepts, and otherwise 0."""
        columns = np.arange(self.width)
        return ((self.fixed <= columns) & (columns < self.matrix.shape[1])).astype(np.float64)

    def with_noise(self, noise: Autoregression, envelope: "Envelope | None" = None) -> Self:
        from estimators.regression.serial.envelope import Envelope

        other = copy.copy(self)
        other.noise, other._envelope = noise, envelope or Envelope(self.matrix, noise.states)
        other.quickest = other._envelope.design
        vars(other).pop("transposed", None)
        return other

    def noise_gradient(self, coefficients: Array) -> Array:
        """Q u in the places of u, and 0 in the others; along the last axis."""
        gradient, u = np.zeros_like(coefficients), slice(self.matrix.shape[1], None)
        if self.noise:
            gradient[..., u] = self.noise.precision_times(coefficients[..., u])
        return gradient

    def noise_penalty(self, coefficients: Array) -> Array:
        """u' Q u, along the last axis. It adds to the deviance and Pearson's statistic."""
        return np.sum(coefficients * self.noise_gradient(coefficients), axis=-1)

    @cached_property
    def transposed(self) -> Sparse | Array:
        """`quickest`, transposed."""
        matrix = self.quickest
        return sparse.csr_array(matrix.T) if sparse.issparse(matrix) else matrix.T

    def beside(self, more: Array) -> "Columns":
        """With `more` dense columns after these, which must all be fixed."""
        if self.wide.stop or self.band or self.noise:
            matrix = sparse.hstack([self.matrix, sparse.csr_array(more)], "csr")
            both = Columns(matrix, self.wide, self.band)
            return both.with_noise(self.noise) if self.noise else both
        return Columns(np.hstack([sparse.csr_array(self.matrix).toarray(), more]))

    def gram(self, weights: Array, penalty: Array | float = 0.0) -> Factorised:
        """Z' W Z + diag(penalty), and + Q if there is serial noise."""
        if self.noise:
            return self._envelope.gram(self._envelope.moments(weights, penalty), self.noise)
        if self.band:
            return BandedGram(self.matrix, self.band, weights, penalty)
        return Gram(self._moments(np.ascontiguousarray(weights)), self.wide, penalty)

    def compile(self) -> None:
        """From now on use the fast form of `gram`, which takes a while to set up."""
        from estimators.regression.fast_gram import FastMoments

        if not (self.noise or self.band or isinstance(self._moments, FastMoments)):
            self._moments = FastMoments(self.quickest, self.wide)
