"""A trained model's predictor on its data: interpolated, and checked against the exact one."""

from collections.abc import Mapping

import numpy as np
import torch

from dgps.families import Array
from estimators.dlnam.cpu.networks import evaluate
from estimators.dlnam.cpu.terms import row_sums
from estimators.dlnam.model import Model
from estimators.dlnam.network import Mixture
from estimators.dlnam.nodes import Interpolation
from estimators.dlnam.parts import Parts
from estimators.dlnam.problem import NetworkInput

_CHECKED_VALUES, _CHECKED_WITH_SPIKES = 1500, 20_000


def interpolated(
    net: Mixture, term: NetworkInput, scheme: Interpolation, rows: np.ndarray
) -> np.ndarray:
    """A network's contribution to the predictor, (rows, members)."""
    return row_sums(evaluate(net, scheme.nodes, term.lags), scheme, term.scaled.ends[rows])


def exact(net: Mixture, term: NetworkInput, rows: np.ndarray) -> Array:
    """A network's contribution to the predictor without interpolation, (rows, members)."""
    values, where = np.unique(term.scaled.series[term.scaled.positions[rows]], return_inverse=True)
    return evaluate(net, values, term.lags)[where, np.arange(len(term.lags))].sum(axis=1)


@torch.no_grad()
def network_predictors(model: Model, part: int, nodes: Mapping[str, int]) -> tuple[Array, Array]:
    """A part's predictor without its covariates; and what its terms' last summands give of that.

    Both are (members, rows).
    """
    problem = model.problems[part]
    rest = problem.offset + model.level(part).numpy()[:, None]
    last_summands, rows = np.zeros_like(rest), np.arange(problem.n)
    for name, term in problem.networks.items():
        scheme = Interpolation.best(term.scaled.series, nodes[name])
        summands = [interpolated(net, term, scheme, rows).T for net in model.summands(part, name)]
        rest += np.sum(summands, axis=0)
        last_summands += summands[-1]
    return rest, last_summands


def checked_rows(parts: Parts) -> np.ndarray:
    """All rows of small data; otherwise runs of rows throughout, and those at the extremes."""
    terms = [term.scaled for term in parts.networks.values()]
    n, longest = len(terms[0].ends), max(len(term.series) for term in terms)
    layouts = [term.layout for term in parts.networks.values()]
    spiky = any(layout.is_trend or layout.activation == "capped-relu" for layout in layouts)
    most = _CHECKED_WITH_SPIKES if spiky else _CHECKED_VALUES
    if longest <= most:
        return np.arange(n)
    keep = np.arange(n) // 100 % -(-longest // most) == 0
    for term in terms:
        history = term.history
        keep[np.argpartition(history.min(axis=1), min(20, n - 1))[:20]] = True
        keep[np.argpartition(-history.max(axis=1), min(20, n - 1))[:20]] = True
    return np.flatnonzero(keep)


@torch.no_grad()
def interpolation_errors(model: Model, schemes: Mapping[str, Interpolation]) -> dict[str, Array]:
    """Each term's interpolated less its exact contribution, (parts' checked rows, members)."""
    checked, errors = checked_rows(model.parts), {name: list[Array]() for name in schemes}
    for part, all_rows in enumerate(model.parts.rows):
        rows = np.intersect1d(checked, all_rows)
        for name, scheme in schemes.items() if len(rows) else ():
            term, nets = model.parts.networks[name], model.summands(part, name)
            by_net = [
                interpolated(net, term, scheme, rows) - exact(net, term, rows) for net in nets
            ]
            errors[name].append(np.sum(by_net, axis=0))
    return {name: np.concatenate(by_part) for name, by_part in errors.items()}
