"""The tuned form's terms for groups and for outcomes.

A part's networks are summed as spline coefficients, so its rows are visited once for each term.
"""

import numpy as np
import torch

from dgps.families import Array
from estimators.dlnam.cpu.buffers import zeros
from estimators.dlnam.cpu.mixing import mix, unmix
from estimators.dlnam.cpu.terms import Term
from estimators.dlnam.model import Model
from estimators.dlnam.network import Mixture
from estimators.dlnam.nodes import Single
from estimators.dlnam.tuned import gradient_of


class GroupTerm(Term):
    """The first table is the shared network's, and the others are the groups' deviations."""

    def __init__(self, model: Model, name: str, count: int, exact: Array | None = None) -> None:
        super().__init__(model, name, count, exact)
        self.shared, *self.deviations = self.tables
        self.c, self.dc = [t.c for t in self.deviations], [t.dc for t in self.deviations]

    def networks(self, model: Model, name: str) -> list[Mixture]:
        deviations = (model.summands(part, name)[1] for part in range(len(model.problems)))
        return [model.networks[name], *deviations]

    def fill(self) -> None:
        self.shared.fill()
        for deviation in self.deviations:
            deviation.fill()
            deviation.c += self.shared.c

    def set_gradients(self, shares: Single) -> None:
        self.shared.dc[:] = 0
        for deviation, share in zip(self.deviations, shares, strict=True):
            deviation.dc *= share
            self.shared.dc += deviation.dc
            deviation.set_gradients()
        self.shared.set_gradients()


class OutcomeTerm(Term):
    """The one table has each subnetwork apart, and the outcomes' coefficients mix its columns.

    A subnetwork's column has its greatest mixing weight in it, which keeps errors to scale.
    """

    def __init__(self, model: Model, name: str, count: int, exact: Array | None = None) -> None:
        super().__init__(model, name, count, exact)
        (self.table,), mixing = self.tables, model.networks[name].mixing
        self.mixing, self.dmixing = mixing.detach().numpy(), gradient_of(mixing)
        self.scale = self.table.net.mixing.numpy().reshape(self.mixing.shape[1:])
        shape = (len(self.mixing), len(self.table.c), len(self.scale), self.table.c.shape[2])
        self.mixed, self.dmixed = zeros(*shape), zeros(*shape)
        self.c, self.dc = list(self.mixed), list(self.dmixed)

    def networks(self, model: Model, name: str) -> list[Mixture]:
        """The same parameters and gradients, with each subnetwork as a member of its own."""
        net, views = model.networks[name], {}
        for key, values in net.named_parameters():
            if key != "mixing":
                views[key] = values.detach().flatten(0, 1)[:, None]
                views[key].grad = torch.from_numpy(gradient_of(values)).flatten(0, 1)[:, None]
        mixing = net.mixing.detach().abs().amax(0).reshape(-1, 1)
        mixing.grad = torch.zeros_like(mixing)
        return [net.sharing(**views, mixing=mixing)]

    def fill(self) -> None:
        np.abs(self.mixing).max(axis=0, out=self.scale, initial=1e-6)
        self.table.fill()
        mix(self.table.c, self.mixing, self.scale, self.mixed)

    def set_gradients(self, shares: Single) -> None:
        table = self.table
        unmix(table.c, self.mixing, self.scale, self.dmixed, shares, table.dc, self.dmixing)
        table.set_gradients()
