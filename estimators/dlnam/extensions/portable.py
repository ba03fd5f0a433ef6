"""Training the hierarchical and the multitask DLNAM by autograd: directly, or on nodes."""

import torch
from torch import Tensor

from estimators.dlnam.extensions.model import Joint
from estimators.dlnam.model import Mixture
from estimators.dlnam.portable import NodeSums, grid_features


class AutogradJoint:
    """Trains `model` in place. With a `count` of nodes, its networks run at those alone."""

    def __init__(self, model: Joint, count: int | None = None) -> None:
        self.model, self.parameters = model, [p for p in model.parameters() if p.numel()]
        self.optimiser = torch.optim.AdamW(
            self.parameters, weight_decay=model.settings.weight_decay
        )
        self.sums = {
            (k, name): NodeSums(name, [problem], count, model.tensor)
            for k, problem in enumerate(model.problems)
            for name in problem.networks
            if count
        }

    def _at_nodes(self, net: Mixture, part: int, name: str) -> Tensor:
        sums = self.sums[part, name]
        table = net.subnetworks(grid_features(net, sums.nodes, sums.lags)).sum(1)
        return sums.contribution(table, (slice(None),))

    def gradients(self, solve: bool) -> None:
        self.optimiser.zero_grad()
        self.model.loss(self._at_nodes if self.sums else self.model.directly, solve).backward()

    def update(self, rate: float) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters, self.model.settings.clip)
        self.optimiser.param_groups[0]["lr"] = rate
        self.optimiser.step()

    def read_pooling(self) -> None:
        """The loss reads the model's priors in every step."""

    def refine(self, last: bool) -> None:
        """These forms keep the nodes that they start with."""
