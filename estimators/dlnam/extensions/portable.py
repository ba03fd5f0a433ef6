"""Training the hierarchical and the multitask DLNAM by autograd: directly, or on nodes."""

import copy

import torch
from torch import Tensor

from estimators.dlnam.extensions.model import Hierarchical, Joint
from estimators.dlnam.model import Mixture
from estimators.dlnam.portable import NodeSums, grid_features


class AutogradJoint:
    """With a `count` of nodes, the networks run at those alone.

    On the CPU it trains `model` in place. Elsewhere it trains a copy, which `finish` brings back.
    """

    def __init__(self, model: Joint, count: int | None = None, device: str = "cpu") -> None:
        self.original = model
        if device != "cpu":
            shared = (model.parts, model.problems, model.linear)
            model = copy.deepcopy(model, {id(item): item for item in shared}).to(device)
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
        if isinstance(self.model, Hierarchical) and isinstance(self.original, Hierarchical):
            self.model.weights, self.model.variances = (
                self.original.weights,
                self.original.variances,
            )
            self.model.intercept_variance = self.original.intercept_variance

    def finish(self) -> None:
        if self.model is not self.original:
            self.original.columns = self.model.columns
            for own, trained in zip(
                self.original.parameters(), self.model.parameters(), strict=True
            ):
                own.data = trained.data.cpu().clone()

    def refine(self, last: bool) -> None:
        """These forms keep the nodes that they start with."""
