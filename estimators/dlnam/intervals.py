"""An ensemble's intervals and draws, from each member's effect and Gaussian posterior."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy import linalg

from dgps.families import Array
from estimators.interface.base import Estimate


def against_reference(
    design: Callable[[Array], np.ndarray], values: Array, reference: float
) -> np.ndarray:
    """J: a `design` (members, values, lags, p) at the values, less that at the reference."""
    distinct, where = np.unique(np.r_[values, reference], return_inverse=True)
    at_distinct = design(distinct)
    contrasts = at_distinct[:, where[:-1]]
    contrasts -= at_distinct[:, where[-1:]]
    return contrasts


def whitened(slopes: np.ndarray, covariance: Array) -> np.ndarray:
    """J L for one member's J (values, lags, p), where L L' is the covariance."""
    root = np.linalg.cholesky(covariance).astype(slopes.dtype)
    multiply = linalg.get_blas_funcs("trmm", (root,))
    return multiply(1.0, root.T, slopes.reshape(-1, len(root)).T).T.reshape(slopes.shape)


def mean_variances(members: Iterable[np.ndarray]) -> tuple[Array, Array]:
    """The mean over members of J Sigma J', from each one's `whitened` J.

    Returns it for the sum over lags (values,) and for each lag (values, lags).
    """
    by_member = [
        (np.square(white.sum(axis=1)).sum(axis=-1), np.einsum("vlp,vlp->vl", white, white))
        for white in members
    ]
    cumulative, surface = (np.array(target, np.float64) for target in zip(*by_member, strict=True))
    return cumulative.mean(axis=0), surface.mean(axis=0)


def ensemble_estimate(
    unit: float, members: Array, within: Array, linearised: Array | None = None
) -> Estimate:
    """The members' mean effect, with the variance `within` plus that between them, times `unit`."""
    between = members.var(axis=0)
    se, others = unit * np.sqrt(within + between), {"laplace": unit * np.sqrt(within)}
    if linearised is not None:
        others["last_layer"] = se
        others["linearised"] = se = unit * np.sqrt(linearised + between)
    return Estimate.normal((unit * members).mean(axis=0), se, **others)


def mixture_draws(
    members: Array, roots: Sequence[np.ndarray], count: int, rng: np.random.Generator
) -> Array:
    """Draw from the mixture of the members' posteriors, whose variance is the interval's."""
    chosen = rng.integers(len(members), size=count)
    draws = members[chosen]
    for member, root in enumerate(roots):
        noise = rng.standard_normal((np.sum(chosen == member), root.shape[-1]), np.float32)
        draws[chosen == member] += np.tensordot(noise, root, (1, -1))
    return draws
