"""DLNAM with its shrinkage learnt from the data, for each exposure.

Two posteriors are averaged. One is the last layer, refitted on the trained networks' features with
the prior precision that the evidence chooses. The other is the smooth prior's, whose components
the evidence keeps or removes. The networks' share minimises Mallows' criterion.
"""

import numpy as np
from scipy import linalg

from dgps.families import Array
from estimators.dlnam.cpu.networks import last_layer
from estimators.dlnam.model import Model
from estimators.dlnam.network import Mixture
from estimators.dlnam.problem import NetworkInput
from estimators.interface.base import Fitted
from estimators.quadratic.evidence import Components, Posterior
from estimators.quadratic.likelihood import DRAWS
from estimators.quadratic.marginal import Marginal
from estimators.quadratic.smooth_fit import SmoothFit
from estimators.quadratic.smooth_prior import COMPONENTS
from estimators.quadratic.tables import Table
from estimators.regression.posterior import Draws

LEAST_NETWORK_DF = 40.0
"""The features were learnt from the same data. Even on pure noise they lower the deviance by about
this much, however few of them the last layer then uses."""
_MOST_FEATURES = 200


def features(net: Mixture, term: NetworkInput, table: Table) -> Array:
    """A root of the kernel of all the members' last layers, on the table."""
    design = last_layer(net, term.scale(table.knots), term.lags).astype(np.float64)
    design -= np.einsum("v,bvlp->blp", table.shares, design)[:, None]
    columns = np.moveaxis(table.from_lags.T @ design, 0, 2).reshape(np.prod(table.shape), -1)
    kernel = columns @ columns.T
    factor, pivots, rank, _ = linalg.lapack.dpstrf(kernel, tol=1e-5 * kernel.max(), lower=True)
    root = np.zeros((len(kernel), min(max(rank, 1), _MOST_FEATURES)))
    if rank:
        root[pivots - 1] = np.tril(factor)[:, : root.shape[1]]
    return root


def network_share(likelihood: Marginal, smooth: Posterior, networks: Posterior) -> float:
    """The w in [0, 1] at which the average's deviance, plus twice its df, is least."""
    change = networks.mean - smooth.mean
    gain = change @ (likelihood.score - likelihood.gram @ smooth.mean)
    extra_df = max(networks.df.sum(), LEAST_NETWORK_DF) - smooth.df.sum()
    return float(np.clip((gain - extra_df) / max(change @ likelihood.gram @ change, 1e-9), 0, 1))


def refit(smooth_fit: SmoothFit, model: Model, seed: int) -> Fitted:
    means, draws, shares, smooth_df = [], [], {}, {}
    rng, tables = np.random.default_rng([seed, 1]), smooth_fit.model.tables
    for name, (likelihood, _, smooth) in smooth_fit.surfaces.items():
        root = features(model.networks[name], model.parts.networks[name], tables[name])
        networks = Components(likelihood, [root]).tuned()
        shares[name] = share = network_share(likelihood, smooth, networks)
        means.append(share * networks.mean + (1 - share) * smooth.mean)
        count = round(share * DRAWS)
        mixture = np.r_[networks.draws(count, rng), smooth.draws(DRAWS - count, rng)]
        draws.append(rng.permutation(mixture))
        labels = map(" and ".join, COMPONENTS)
        smooth_df[name] = {k: df for k, df in zip(labels, smooth.df.tolist(), strict=True) if df}
    posterior = Draws(np.hstack(means), smooth_fit.widened(np.hstack(draws), rng))
    record = {"network_share": shares, "smooth_df": smooth_df}
    return smooth_fit.model.fitted(smooth_fit.quadratic, posterior, record)
