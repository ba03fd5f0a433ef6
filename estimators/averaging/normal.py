"""Mixtures of normal priors, whose evidence and posterior have closed forms.

Under the likelihood s' c - c' G c / 2, take c = sqrt(a) Z u for standard normal u, with Z' G Z
diagonal. For that diagonal d and z = Z' s, the Bayes factor against no effect is the product of

    (1 + a d)^(-1/2) exp(a z^2 / (1 + a d) / 2).

Z is scaled so that d sums to 1, which makes a the ratio of signal to noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from dgps.families import Array
from estimators.averaging.mixing import Posterior, allot
from estimators.quadratic.likelihood import DRAWS
from estimators.quadratic.marginal import Marginal
from estimators.shapes.prior import Axis, by_pair

SIGNALS = np.geomspace(4, 1e14, 63)
"""The values of a, which are equally likely."""
_MOST_DIRECTIONS = 130
_NEGLIGIBLE = 1e-6


def _log_factors(information: Array, scores: Array) -> Array:
    """Each direction's log Bayes factor, for each of the `SIGNALS`: (signals, directions)."""
    a = SIGNALS[:, None]
    return (a * scores**2 / (1 + a * information) - np.log1p(a * information)) / 2


def _posterior_variances(information: Array) -> Array:
    return 1 / (1 / SIGNALS[:, None] + information)


def kernel_root(kernel: Array) -> Array:
    """Orthogonal columns R with R R' the kernel, less directions of next to no variance."""
    variances, axes = np.linalg.eigh(kernel)
    kept = variances > _NEGLIGIBLE * variances[-1]
    return axes[:, kept] * np.sqrt(variances[kept].clip(min=0))


@dataclass(frozen=True, eq=False)
class _Product:
    """Z is the `kept` columns of the Kronecker product of `value` and `lag`, times `rotation`."""

    value: Array
    lag: Array
    kept: np.ndarray
    rotation: Array
    information: Array
    scores: Array

    @property
    def root(self) -> Array:
        by_value, by_lag = np.divmod(self.kept, self.lag.shape[1])
        columns = self.value[:, None, by_value] * self.lag[None, :, by_lag]
        return columns.reshape(-1, len(self.kept)) @ self.rotation


def _products(likelihood: Marginal, value: Array, lag_roots: Sequence[Array]) -> list[_Product]:
    (knots, rank), lags = value.shape, len(lag_roots[0])
    by_value = value.T @ (value.T @ likelihood.gram.reshape(knots, -1)).reshape(-1, knots, lags)
    score, products = value.T @ likelihood.score.reshape(knots, lags), []
    for lag in lag_roots:
        size = rank * lag.shape[1]
        gram = (lag.T @ (by_value.reshape(-1, lags) @ lag).reshape(rank, lags, size)).reshape(
            size, size
        )
        variances = np.kron(np.sum(value**2, axis=0), np.sum(lag**2, axis=0))
        kept = np.argsort(-variances, kind="stable")[:_MOST_DIRECTIONS]
        information, axes = np.linalg.eigh(gram[np.ix_(kept, kept)])
        # A direction that only rounding informs must not be given a score.
        information[information < 1e-12 * information[-1]] = 0
        total = information.sum() if information[-1] > 0 else np.inf
        rotation = axes / np.sqrt(total)
        scores = (score @ lag).ravel()[kept] @ rotation * (information > 0)
        products.append(_Product(value, lag, kept, rotation, information / total, scores))
    return products


def product_kernels(
    likelihood: Marginal,
    value_roots: Sequence[Array],
    lag_roots: Sequence[Array],
    chances: Array,
    rng: np.random.Generator,
) -> Posterior:
    """Gaussian processes whose kernels are products. `chances` is (value roots, lag roots)."""
    products = [p for value in value_roots for p in _products(likelihood, value, lag_roots)]
    joint = np.array([_log_factors(p.information, p.scores).sum(axis=1) for p in products])
    joint += np.log(chances.reshape(-1, 1) / len(SIGNALS))
    weights = softmax(joint)
    which, signal = np.divmod(allot(weights.ravel(), DRAWS, rng), len(SIGNALS))
    mean, draws = np.zeros(len(likelihood.score)), np.empty((DRAWS, len(likelihood.score)))
    for k, product in enumerate(products):
        if weights[k].sum() < _NEGLIGIBLE and k not in which:
            continue
        root, variances = product.root, _posterior_variances(product.information)
        mean += root @ (weights[k] @ variances * product.scores)
        drawn = variances[signal[which == k]]
        noise = np.sqrt(drawn) * rng.standard_normal(drawn.shape)
        draws[which == k] = (drawn * product.scores + noise) @ root.T
    return Posterior(float(logsumexp(joint)), mean, draws)


def z_scores(likelihood: Marginal, value: Axis, lag: Axis) -> tuple[Array, Array]:
    """For each product of two shapes, its size's z statistic and standard error.

    Both are 0 where the data say nothing of it.
    """
    norms, scores = by_pair(likelihood.gram, likelihood.score, value.shapes, lag.shapes)
    errors = np.where(norms > 1e-12 * abs(norms).max(), norms, np.inf) ** -0.5
    return scores * errors, errors


def one_term_evidence(likelihood: Marginal, value: Axis, lag: Axis) -> float:
    """The log Bayes factor of one value shape times one lag shape.

    Less z^2 / 2, a pair's is a smooth function of log(1 + z^2), and is interpolated.
    """
    squares = z_scores(likelihood, value, lag)[0] ** 2
    places = np.linspace(0, np.log1p(squares.max()), 200)
    exact = logsumexp(_log_factors(np.ones(1), np.sqrt(np.expm1(places))), axis=0)
    factors = squares / 2 + np.interp(np.log1p(squares), places, exact - np.expm1(places) / 2)
    return float(logsumexp(factors, b=np.outer(value.chances, lag.chances)) - np.log(len(SIGNALS)))


def one_term(likelihood: Marginal, value: Axis, lag: Axis, rng: np.random.Generator) -> Posterior:
    """The posterior of such a term, for a few value shapes."""
    z, errors = (x.ravel() for x in z_scores(likelihood, value, lag))
    joint = _log_factors(np.ones(1), z) + np.log(np.kron(value.chances, lag.chances) / len(SIGNALS))
    weights, shrinkage = softmax(joint), _posterior_variances(np.ones(1))[:, 0]
    sizes = (shrinkage @ weights * z * errors).reshape(len(value.chances), -1)
    signal, pair = np.divmod(allot(weights.ravel(), DRAWS, rng), len(z))
    drawn = shrinkage[signal] * z[pair] + np.sqrt(shrinkage[signal]) * rng.standard_normal(DRAWS)
    g, h = np.divmod(pair, len(lag.chances))
    terms = (value.shapes[g, :, None] * lag.shapes[h, None]).reshape(DRAWS, -1)
    mean = (value.shapes.T @ sizes @ lag.shapes).ravel()
    return Posterior(float(logsumexp(joint)), mean, (drawn * errors[pair])[:, None] * terms)
