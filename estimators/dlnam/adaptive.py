"""DLNAM with its shrinkage learnt from the data, for each exposure.

Two posteriors are averaged. One is the last layer, refitted on the trained networks' features with
the prior precision that the evidence chooses. The other is the smooth prior's, whose components
the evidence keeps or removes. The networks' share minimises Mallows' criterion.
"""

from collections.abc import Mapping

import numpy as np
from scipy import linalg

from dgps.families import Array
from estimators.base import Fitted
from estimators.dlnam.cpu.networks import last_layer
from estimators.dlnam.model import Mixture
from estimators.dlnam.problem import NetworkInput
from estimators.quadratic.evidence import Components, Posterior
from estimators.quadratic.expansion import Expansion
from estimators.quadratic.fitted import DRAWS, TableDraws
from estimators.quadratic.marginal import Marginal
from estimators.quadratic.smooth import COMPONENTS
from estimators.quadratic.tables import Table

LEAST_NETWORK_DF = 40.0
"""The features were learnt from the same data. Even on pure noise they lower the deviance by about
this much, however few of them the last layer then uses."""
_MOST_FEATURES = 200


def features(net: Mixture, term: NetworkInput, table: Table) -> Array:
    """A root of the kernel of all the members' last layers, on the table."""
    found = last_layer(net, term.scale(table.knots), term.lags).astype(np.float64)
    found -= np.einsum("v,bvlp->blp", table.shares, found)[:, None]
    columns = np.moveaxis(table.from_lags.T @ found, 0, 2).reshape(np.prod(table.shape), -1)
    kernel = columns @ columns.T
    factor, pivots, rank, _ = linalg.lapack.dpstrf(kernel, tol=1e-5 * kernel.max(), lower=True)
    root = np.zeros((len(kernel), min(max(rank, 1), _MOST_FEATURES)))
    root[pivots - 1] = np.tril(factor)[:, : root.shape[1]] * bool(rank)
    return root


def network_share(likelihood: Marginal, smooth: Posterior, networks: Posterior) -> float:
    """The w in [0, 1] at which the average's deviance, plus twice its df, is least."""
    change = networks.mean - smooth.mean
    gain = change @ (likelihood.score - likelihood.gram @ smooth.mean)
    price = max(networks.df.sum(), LEAST_NETWORK_DF) - smooth.df.sum()
    return float(np.clip((gain - price) / max(change @ likelihood.gram @ change, 1e-9), 0, 1))


def refit(
    expansion: Expansion,
    nets: Mapping[str, Mixture],
    terms: Mapping[str, NetworkInput],
    seed: int,
) -> Fitted:
    means, draws, shares, spent = [], [], {}, {}
    rng = np.random.default_rng([seed, 1])
    for name, (likelihood, _, smooth) in expansion.smooth.items():
        root = features(nets[name], terms[name], expansion.quadratic.tables[name])
        networks = Components(likelihood, [root]).tuned()
        shares[name] = share = network_share(likelihood, smooth, networks)
        means.append(share * networks.mean + (1 - share) * smooth.mean)
        count = round(share * DRAWS)
        own = np.r_[networks.draws(count, rng), smooth.draws(DRAWS - count, rng)]
        draws.append(rng.permutation(own))
        labels = map(" and ".join, COMPONENTS)
        spent[name] = {k: df for k, df in zip(labels, smooth.df.tolist(), strict=True) if df}
    record = {"network_share": shares, "smooth_df": spent}
    adjustment, widened = expansion.likelihood.adjustment, expansion.widened(np.hstack(draws), rng)
    return TableDraws(adjustment, expansion.quadratic, np.hstack(means), widened, record)
