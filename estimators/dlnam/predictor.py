"""A trained model's predictor on its data: interpolated, and checked against the exact one."""

from collections.abc import Mapping

import numpy as np

from dgps.families import Array
from estimators.dlnam.cpu.networks import evaluate
from estimators.dlnam.cpu.terms import row_sums
from estimators.dlnam.model import Ensemble, Mixture
from estimators.dlnam.nodes import Interpolation
from estimators.dlnam.problem import NetworkInput, Problem

_CHECKED_VALUES, _CHECKED_WITH_SPIKES = 1500, 20_000


def interpolated(
    net: Mixture, term: NetworkInput, scheme: Interpolation, rows: np.ndarray
) -> np.ndarray:
    return row_sums(evaluate(net, scheme.nodes, term.lags), scheme, term.scaled.ends[rows])


def network_predictors(model: Ensemble, problem: Problem, nodes: Mapping[str, int]) -> Array:
    """Each member's predictor without the covariates' columns, (rows, members)."""
    total = problem.offset[:, None] + model.intercept.detach().numpy()
    for name, net in model.networks.items():
        term = problem.networks[name]
        scheme = Interpolation.best(term.scaled.series, nodes[name])
        total += interpolated(net, term, scheme, np.arange(problem.n))
    return total


def checked_rows(problem: Problem) -> np.ndarray:
    """All rows of a small problem; otherwise runs of rows throughout, and those at the extremes."""
    terms = [term.scaled for term in problem.networks.values()]
    longest = max(len(term.series) for term in terms)
    layouts = [term.layout for term in problem.networks.values()]
    spiky = any(layout.is_trend or layout.activation == "capped-relu" for layout in layouts)
    most = _CHECKED_WITH_SPIKES if spiky else _CHECKED_VALUES
    if longest <= most:
        return np.arange(problem.n)
    keep = np.arange(problem.n) // 100 % -(-longest // most) == 0
    for term in terms:
        history = term.history
        keep[np.argpartition(history.min(axis=1), min(20, problem.n - 1))[:20]] = True
        keep[np.argpartition(-history.max(axis=1), min(20, problem.n - 1))[:20]] = True
    return np.flatnonzero(keep)


def exact(net: Mixture, term: NetworkInput, rows: np.ndarray) -> Array:
    """The term's part of the predictor with no interpolation, (rows, members)."""
    values, where = np.unique(term.scaled.series[term.scaled.positions[rows]], return_inverse=True)
    return evaluate(net, values, term.lags)[where, np.arange(len(term.lags))].sum(axis=1)


def interpolation_errors(
    model: Ensemble, problem: Problem, schemes: Mapping[str, Interpolation]
) -> dict[str, Array]:
    """Each term's interpolated minus its exact part of the predictor, (checked rows, members)."""
    rows, errors = checked_rows(problem), {}
    for name, scheme in schemes.items():
        net, term = model.networks[name], problem.networks[name]
        errors[name] = interpolated(net, term, scheme, rows) - exact(net, term, rows)
    return errors
