"""The normal equations of the covariates and the latent process together, in time linear in rows.

The unknowns are ordered by time, with each covariate's column just after the last state that it
touches. Row j of A = D' W D + S + Q, for D = [Z, the states' indicators], is then zero before some
column first[j], and so is that of its Cholesky factor. Only this *envelope* is stored: 3 entries
for a state, a few months' for a column of a trend, and one for each state for an intercept.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from dgps.families import Array
from dgps.subsets import GROUP_STRIDE
from estimators.jit import Kernel, bare
from estimators.regression.gram import Factorised, Sparse
from estimators.regression.serial.process import Autoregression, States

# In these kernels, the entry (j, k) of an envelope is at `row[j] + k`.


@bare
def _accumulate(
    starts: np.ndarray, columns: np.ndarray, d: Array, weights: Array, row: np.ndarray, a: Array
) -> None:
    """Add the lower triangle of D' W D, for D in compressed rows with sorted columns."""
    for r in range(len(weights)):
        for i in range(starts[r], starts[r + 1]):
            weighted, at = weights[r] * d[i], row[columns[i]]
            for j in range(starts[r], i + 1):
                a[np.uintp(at + columns[j])] += weighted * d[j]


@bare
def _factorise(first: np.ndarray, row: np.ndarray, a: Array) -> bool:
    """Replace A by its Cholesky factor L, with 1 / L[j, j] on the diagonal; or return False."""
    for j in range(len(first)):
        for k in range(first[j], j + 1):
            total = a[np.uintp(row[j] + k)]
            for i in range(max(first[j], first[k]), k):
                total -= a[np.uintp(row[j] + i)] * a[np.uintp(row[k] + i)]
            if k < j:
                a[np.uintp(row[j] + k)] = total * a[np.uintp(row[k] + k)]
            elif total > 0:
                a[row[j] + j] = 1 / np.sqrt(total)
            else:
                return False
    return True


@bare
def _invert(first: np.ndarray, row: np.ndarray, factor: Array, inverse: Array) -> None:
    """From zeros, A^-1 within the envelope, doubled off the diagonal.

    That is the gradient of log |A|, so this is `_factorise` differentiated in reverse.
    """
    for j in range(len(first) - 1, -1, -1):
        begin, j_row = first[j], row[j]
        root = factor[j_row + j]
        inverse[j_row + j] = slope = (root + inverse[j_row + j] / 2) * root
        for i in range(begin, j):
            inverse[np.uintp(j_row + i)] -= 2 * slope * factor[np.uintp(j_row + i)]
        for k in range(j - 1, begin - 1, -1):
            k_row, i, at = row[np.uintp(k)], max(begin, first[np.uintp(k)]), np.uintp(j_row + k)
            inverse[at] = slope = inverse[at] * factor[np.uintp(k_row + k)]
            inverse[np.uintp(k_row + k)] -= slope * factor[at]
            while i < k and slope != 0:
                inverse[np.uintp(j_row + i)] -= slope * factor[np.uintp(k_row + i)]
                inverse[np.uintp(k_row + i)] -= slope * factor[np.uintp(j_row + i)]
                i += 1


@bare
def _solve_vector(first: np.ndarray, row: np.ndarray, factor: Array, x: Array) -> None:
    """Replace x by (L L')^-1 x."""
    for j in range(len(first)):
        total = x[j]
        for k in range(first[j], j):
            total -= factor[np.uintp(row[j] + k)] * x[np.uintp(k)]
        x[j] = total * factor[row[j] + j]
    for j in range(len(first) - 1, -1, -1):
        x[j] = solved = x[j] * factor[row[j] + j]
        for k in range(first[j], j):
            x[np.uintp(k)] -= factor[np.uintp(row[j] + k)] * solved


@bare
def _forward(first: np.ndarray, row: np.ndarray, factor: Array, x: Array) -> None:
    """Replace the matrix x by L^-1 x."""
    width = x.shape[1]
    for j in range(len(first)):
        for k in range(first[j], j):
            entry = factor[row[j] + k]
            for c in range(width):
                x[j, c] -= entry * x[k, c]
        for c in range(width):
            x[j, c] *= factor[row[j] + j]


@bare
def _backward(first: np.ndarray, row: np.ndarray, factor: Array, x: Array) -> None:
    """Replace the matrix x by L'^-1 x."""
    width = x.shape[1]
    for j in range(len(first) - 1, -1, -1):
        for c in range(width):
            x[j, c] *= factor[row[j] + j]
        for k in range(first[j], j):
            entry = factor[row[j] + k]
            for c in range(width):
                x[k, c] -= entry * x[j, c]


class _Ordering:
    """The `place` of each column of D, when the states come in the order of their `ranks`."""

    def __init__(self, z: Sparse, states: States, ranks: np.ndarray) -> None:
        touched = ranks[states.of_row][z.indices]
        earliest, latest = np.zeros((2, z.shape[1]), np.intp)
        used = np.diff(z.indptr) > 0
        earliest[used] = np.minimum.reduceat(touched, z.indptr[:-1][used])
        latest[used] = np.maximum.reduceat(touched, z.indptr[:-1][used])
        self.place = np.argsort(np.argsort(np.r_[latest + 0.5, ranks], kind="stable"))
        of_state, self.first = self.place[z.shape[1] :], np.empty_like(self.place)
        self.first[self.place[: z.shape[1]]] = np.sort(of_state)[earliest]
        self.first[of_state] = of_state[np.arange(len(states)) - states.age]
        open_rows = np.cumsum(np.bincount(self.first, minlength=len(self.first)) - 1)
        self.work = float(np.sum(open_rows.astype(np.float64) ** 2))
        """About the number of operations of one factorisation."""


class Envelope:
    """The layout of A for the columns `z` and these `states`, whatever the weights and Q."""

    def __init__(self, z: Sparse, states: States) -> None:
        # Pooled groups can come one after another, or side by side if they share a long trend.
        run_start = np.maximum.accumulate(np.where(states.age == 0, states.times, 0))
        in_own_group = states.times - GROUP_STRIDE * np.round(run_start / GROUP_STRIDE)
        side_by_side = np.argsort(np.argsort(in_own_group, kind="stable"))
        by_column = sparse.csc_array(z)
        orderings = (
            _Ordering(by_column, states, k) for k in (np.arange(len(states)), side_by_side)
        )
        best = min(orderings, key=lambda ordering: ordering.work)
        self.place, self.first, self.work = best.place, best.first, best.work
        self.order, self.states = np.argsort(self.place), states
        self.design = sparse.hstack([sparse.csr_array(z), states.indicators], "csr")
        lengths = np.arange(len(self.first)) - self.first + 1
        self.size = int(lengths.sum())
        self.row = np.cumsum(lengths) - lengths - self.first
        self.diagonal = self.row[self.place] + self.place
        """Where each column of D has its diagonal entry."""

    @cached_property
    def _ordered_design(self) -> Sparse:
        return sparse.csr_array(self.design[:, self.order]).sorted_indices()

    @cached_property
    def band_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the entries of `Autoregression.bands` go, and which of them exist."""
        place = self.place[-len(self.states) :]
        lags, states = np.nonzero(np.arange(3)[:, None] <= self.states.age)
        return self.row[place[states]] + place[states - lags], lags * len(place) + states

    def moments(self, weights: Array, penalty: Array | float) -> Array:
        """D' W D + diag(penalty)."""
        d, entries = self._ordered_design, np.zeros(self.size)
        _accumulate(d.indptr, d.indices, d.data, np.ascontiguousarray(weights), self.row, entries)
        entries[self.diagonal] += penalty
        return entries

    def gram(self, moments: Array, noise: Autoregression) -> "EnvelopeGram":
        entries, (where, which) = moments.copy(), self.band_entries
        entries[where] += noise.bands.ravel()[which]
        return EnvelopeGram(self, entries)


class EnvelopeGram(Factorised):
    """A, factorised."""

    def __init__(self, envelope: Envelope, entries: Array) -> None:
        self.envelope, self.diagonal, self._factor = envelope, entries[envelope.diagonal], entries
        if not _factorise(envelope.first, envelope.row, entries):
            raise np.linalg.LinAlgError("the covariates' columns are collinear")

    @property
    def log_determinant(self) -> float:
        return -2 * float(np.log(self._factor[self.envelope.diagonal]).sum())

    def solve(self, right: Array) -> Array:
        """A^-1 right, for a vector or a matrix."""
        kernels = [_solve_vector] if right.ndim == 1 else [_forward, _backward]
        return self._through(right, kernels)[self.envelope.place]

    def explained(self, cross: Array) -> Array:
        white = self._through(cross, [_forward])
        return white.T @ white

    def _through(self, right: Array, kernels: list[Kernel]) -> Array:
        x = np.ascontiguousarray(right[self.envelope.order], np.float64)
        for kernel in kernels:
            kernel(self.envelope.first, self.envelope.row, self._factor, x)
        return x

    def state_covariances(self) -> Array:
        """(3, states): the entries of A^-1 for u[t] with u[t], u[t - 1] and u[t - 2] of its run."""
        envelope, inverse = self.envelope, np.zeros(self.envelope.size)
        _invert(envelope.first, envelope.row, self._factor, inverse)
        bands, (where, which) = np.zeros((3, len(envelope.states))), envelope.band_entries
        bands.ravel()[which] = inverse[where]
        bands[1:] /= 2
        return bands

    def variances(self, contrasts: Sparse) -> Array:
        """The diagonal of C A^-1 C', for sparse contrasts C (count, columns) of few columns."""
        used = np.unique(contrasts.indices)
        variances = np.zeros(contrasts.shape[0])
        for columns in np.array_split(used, len(used) // 128 + 1):
            units = np.zeros((contrasts.shape[1], len(columns)))
            units[columns, np.arange(len(columns))] = 1
            variances += np.sum(
                (contrasts @ self.solve(units)) * contrasts[:, columns].toarray(), 1
            )
        return variances
