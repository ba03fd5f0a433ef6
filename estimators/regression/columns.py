"""The columns Z that a surface is adjusted for, and their normal equations."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from dgps.families import Array
from estimators.regression.gram import Gram, Moments, Sparse, moments

_DENSE_COLUMNS = 16


class Columns:
    """Z, dense or sparse, with the intercept first. The columns `wide` indicate one factor.

    The first `fixed` columns are fixed effects. Any others are random intercepts, and `random` has
    the span of each factor among them.
    """

    def __init__(self, matrix: Sparse, wide: slice = slice(0, 0)) -> None:
        self.matrix, self.wide, self.fixed = matrix, wide, matrix.shape[1]
        self.random: dict[str, slice] = {}
        narrow = sparse.issparse(matrix) and matrix.shape[1] <= _DENSE_COLUMNS and not wide.stop
        self.quickest = sparse.csr_array(matrix).toarray(order="F") if narrow else matrix
        """`matrix`, dense if it is so narrow that products are quicker that way."""
        self._moments: Callable[[Array], Moments] = partial(moments, self.quickest, wide)

    @cached_property
    def transposed(self) -> Sparse | Array:
        """`quickest`, transposed."""
        matrix = self.quickest
        return sparse.csr_array(matrix.T) if sparse.issparse(matrix) else matrix.T

    def beside(self, more: Array) -> "Columns":
        """With `more` dense columns after these, which must all be fixed."""
        if self.wide.stop:
            return Columns(sparse.hstack([self.matrix, sparse.csr_array(more)], "csr"), self.wide)
        return Columns(np.hstack([sparse.csr_array(self.matrix).toarray(), more]))

    def gram(self, weights: Array, penalty: Array | float = 0.0) -> Gram:
        """Z' W Z + diag(penalty)."""
        return Gram(self._moments(np.ascontiguousarray(weights)), self.wide, penalty)

    def compile(self) -> None:
        """From now on use the fast form of `gram`, which takes a while to set up."""
        from estimators.regression.fast_gram import FastMoments

        if not isinstance(self._moments, FastMoments):
            self._moments = FastMoments(self.quickest, self.wide)
