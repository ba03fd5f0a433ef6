"""A trained model with its predictors, from which effects, intervals and checks are worked out."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dgps.families import Array
from estimators.dlnam.lastlayer import NetworkLayer
from estimators.dlnam.model import Model
from estimators.dlnam.nodes import ample_nodes, trend_times
from estimators.dlnam.predictor import network_predictors
from estimators.regression.covariate_fit import CovariateFit


class Trained:
    """The `model` was trained on `nodes`. `record` holds the diagnostics of its training."""

    def __init__(self, model: Model, nodes: Mapping[str, int], record: Mapping[str, Any]) -> None:
        self.model, self.record = model, record
        # Single hidden units are sharper than their mixture, so the intervals take more nodes.
        self.nodes = {
            name: max(nodes.get(name, 0), ample_nodes(term))
            if (times := trend_times(term)) is None
            else len(times)
            for name, term in model.parts.networks.items()
        }
        by_part = [network_predictors(model, k, self.nodes) for k in range(len(model.problems))]
        self.rests, self.last_summands = zip(*by_part, strict=True)

    def predictor(self, part: int) -> Array:
        """(members, rows), on the scale of the part's problem."""
        return self.rests[part] + self.model.covariates[part].values

    def linear_predictor(self, part: int) -> Array:
        """The mean over the members, on the link scale of the part's data."""
        return self.model.problems[part].on_link_scale(self.predictor(part).mean(axis=0))

    def means(self, part: int) -> Array:
        return self.model.problems[part].family.mean(self.predictor(part))

    def dispersions(self) -> Array:
        """Each part's dispersion, on the scale of its problem."""
        return np.array(list(map(CovariateFit.dispersion, self.model.covariates, self.rests)))

    def total_weights(self) -> Array:
        """Each member's sum over all rows of the working weights over the dispersion."""
        weights = [p.family.weights(self.means(k)) for k, p in enumerate(self.model.problems)]
        return np.sum([w.sum(1) / d for w, d in zip(weights, self.dispersions(), strict=True)], 0)

    @cached_property
    def last_layers(self) -> dict[str, NetworkLayer]:
        networks = self.model.parts.networks
        return {
            k: NetworkLayer(net, networks[k], self.nodes[k])
            for k, net in self.model.networks.items()
        }
