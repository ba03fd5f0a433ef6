"""The groups' deviations from the shared surface: their prior, and its variances.

Group g has the coefficients T[g] (c + Z S u[g]), for standard normal u[g]. The columns of Z come in
components, and the diagonal S holds each component's standard deviation. Those maximise the
evidence, with c under its smooth prior, times a density that keeps each of them from 0.

The u[g] are then made to sum to 0, so that c is the mean of these groups' surfaces. Otherwise a few
groups could tell little of c, however clear their effects.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dgps.families import Array
from estimators.averaging.groups.alignment import Transfer
from estimators.quadratic.evidence import informed
from estimators.quadratic.likelihood import QuadraticForm
from estimators.quadratic.marginal import Marginal
from estimators.quadratic.smooth_fit import Smoother
from estimators.quadratic.smooth_prior import smooth_components
from estimators.quadratic.tables import Table
from estimators.regression.covariates import spans
from estimators.regression.posterior import Normal

_SMOOTH_COLUMNS, _SMOOTH_COMPONENTS = 14, 6
_MOST_STEPS, _TOLERANCE = 40, 0.03
_PULL_FROM_ZERO = 0.2
"""A standard deviation's prior density is in proportion to this power of it."""


def _components(table: Table, coefficients: Array) -> list[Array]:
    """Ways in which a group may differ from the surface with these `coefficients`.

    It may be stronger: as a whole, or on one side of its minimum. It may be shifted along the
    exposure, or stretched along the lags. And it may differ by any smooth surface.
    """
    surface, knots = coefficients.reshape(table.shape) @ table.lag.T, np.arange(len(table.knots))
    lowest = table.curves(coefficients[None])[0].argmin()
    excess = surface - surface[lowest]
    changes = [surface, excess * (knots < lowest)[:, None], excess * (knots > lowest)[:, None]]
    changes.append(np.gradient(surface, table.even_places, axis=0))
    if len(table.lag) > 2:
        changes.append(np.diff(surface * (np.arange(len(table.lag)) + 1), axis=1, prepend=0))
    of_shared = [((x - table.shares @ x) @ table.from_lags).reshape(-1, 1) for x in changes]
    smooth = smooth_components(table)[:_SMOOTH_COMPONENTS]
    return of_shared + [root[:, :_SMOOTH_COLUMNS] for root in smooth]


class Given(NamedTuple):
    """Given c, a group's u is N(`mean_at_zero` - `regression` c, `covariance`)."""

    mean_at_zero: Array
    regression: Array
    covariance: Array


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """`shared` is the likelihood of c with the deviations integrated out, and `columns` is Z S.

    `estimate` is c under its smooth prior. `alike` has each exposure's likelihood if there were no
    deviations.
    """

    shared: QuadraticForm
    columns: Array
    groups: list[Given]
    estimate: Array
    log_evidence: float
    alike: Mapping[str, Marginal]

    def mean(self, group: int, shared_mean: Array) -> Array:
        """c + Z S u for a group, at the mean of u; c may have a row for each draw."""
        given = self.groups[group]
        return (
            shared_mean + (given.mean_at_zero - shared_mean @ given.regression.T) @ self.columns.T
        )

    def draws(self, group: int, shared_draws: Array, rng: np.random.Generator) -> Array:
        covariance = self.groups[group].covariance
        noise = Normal(np.zeros(len(covariance)), covariance).sample(len(shared_draws), rng)
        return self.mean(group, shared_draws) + noise @ self.columns.T

    def df(self, group: int) -> float:
        """Of a group's deviation."""
        covariance = self.groups[group].covariance
        return max(len(covariance) * (1 - 1 / len(self.groups)) - float(covariance.trace()), 0.0)


def _inverse_roots(precisions: Array) -> Array:
    """R with R R' = (I + P)^-1, for each P. R is triangular."""
    identity = np.eye(precisions.shape[-1])
    rounding = 1e-13 * np.trace(precisions, axis1=-2, axis2=-1)[..., None, None]
    return np.linalg.inv(np.linalg.cholesky(precisions + identity * (1 + rounding))).mT


def _tune(
    grams: Array, scores: Array, crosses: Array, gram: Array, score: Array, component_of: np.ndarray
) -> tuple[Array, float]:
    """S and the log evidence, where c = Z0 w for standard normal w.

    The first three hold each group's Z' G Z, Z' s and Z' G Z0. `gram` and `score` are w's, summed.
    """
    variances = np.ones(component_of.max() + 1)
    for _ in range(_MOST_STEPS):
        scales = np.sqrt(variances[component_of])
        roots = _inverse_roots(grams * np.outer(scales, scales))
        white, overlap = (
            np.einsum("gi,gij->gj", scores * scales, roots),
            roots.mT @ (crosses * scales[:, None]),
        )
        stacked = overlap.reshape(white.size, len(score))
        shared_root = _inverse_roots(gram - stacked.T @ stacked)
        shared_white = (score - white.ravel() @ stacked) @ shared_root
        w = shared_root @ shared_white
        u = np.einsum("gij,gj->gi", roots, white - overlap @ w)
        df = 1 - np.sum(roots**2, axis=2) - np.sum((roots @ (overlap @ shared_root)) ** 2, axis=2)
        explained, spent = (np.bincount(component_of, x.sum(axis=0)) for x in (u**2, df))
        growth = np.where(spent > 1e-9, (explained + _PULL_FROM_ZERO) / spent.clip(min=1e-9), 1.0)
        if np.abs(np.log(growth)).max() < _TOLERANCE:
            break
        variances *= growth
    determinants = np.log(roots.diagonal(0, 1, 2)).sum() + np.log(shared_root.diagonal()).sum()
    return scales, float((np.sum(white**2) + shared_white @ shared_white) / 2 + determinants)


def hierarchy(
    tables: Mapping[str, Table], forms: Sequence[QuadraticForm], transfers: Sequence[Transfer]
) -> Hierarchy:
    """From each group's likelihood on its own tables, and its transfer from the shared `tables`."""
    pairs = list(zip(forms, transfers, strict=True))
    columns_of = spans({name: table.crossbasis.size for name, table in tables.items()})
    scores = np.array([t.transposed_times(form.score) for form, t in pairs])
    gram, score = np.zeros((scores.shape[1],) * 2), scores.sum(axis=0)
    for form, transfer in pairs:
        gram += transfer.transposed_times(transfer.transposed_times(form.gram).T)
    unit = sum(form.intercept_se**-2 for form in forms) ** -0.5
    pooled, fits = Smoother(tables)(QuadraticForm(tables, columns_of, gram, score, unit))
    prior = linalg.block_diag(
        *(informed(fits[k].posterior.prior, gram[span, span]) for k, span in columns_of.items())
    )

    components = [
        _components(tables[k], pooled.coefficients[span]) for k, span in columns_of.items()
    ]
    widths = [root.shape[1] for roots in components for root in roots]
    component_of = np.repeat(np.arange(len(widths)), widths)
    columns = linalg.block_diag(*map(np.hstack, components))
    # A variance of 1 is then as much signal as noise, in the average group.
    traces = np.bincount(component_of, np.sum(columns * (gram @ columns), axis=0)) / len(forms)
    columns *= np.where(traces > 1e-12 * traces.max(), traces, np.inf)[component_of] ** -0.5

    by_shared = np.array([t.transposed_times(form.gram @ t.times(columns)).T for form, t in pairs])
    grams, scores = by_shared @ columns, scores @ columns
    scales, log_evidence = _tune(
        grams, scores, by_shared @ prior, prior.T @ gram @ prior, score @ prior, component_of
    )
    groups = []
    roots = _inverse_roots(grams * np.outer(scales, scales))
    for root, cross, own_score in zip(roots, by_shared, scores, strict=True):
        overlap, white = root.T @ (scales[:, None] * cross), (scales * own_score) @ root
        gram -= overlap.T @ overlap
        score -= white @ overlap
        groups.append(Given(root @ white, root @ overlap, root @ root.T))
    # That the sum is 0 is one more normal observation, of c and of each u.
    total = Given(*(np.sum(parts, axis=0) for parts in zip(*groups, strict=True)))
    precision = np.linalg.inv(total.covariance)
    gram += total.regression.T @ precision @ total.regression
    score += total.mean_at_zero @ precision @ total.regression
    for k, given in enumerate(groups):
        gain = given.covariance @ precision
        parts = total.mean_at_zero, total.regression, given.covariance
        groups[k] = Given(*(old - gain @ part for old, part in zip(given, parts, strict=True)))
    shared = QuadraticForm(tables, columns_of, (gram + gram.T) / 2, score, unit)
    root = prior @ _inverse_roots(prior.T @ shared.gram @ prior)
    alike = {name: fit.likelihood for name, fit in fits.items()}
    return Hierarchy(shared, columns * scales, groups, root @ (score @ root), log_evidence, alike)
