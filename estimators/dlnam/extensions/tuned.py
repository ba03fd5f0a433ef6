"""The tuned CPU form of the hierarchical and the multitask DLNAM.

A part's networks are summed as spline coefficients, so its rows are visited once for each term.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from estimators.dlnam.cpu.buffers import FlatAdamW, padded, zeros
from estimators.dlnam.cpu.likelihood import link_code, to_slopes
from estimators.dlnam.cpu.mixing import mix, unmix
from estimators.dlnam.cpu.terms import LagSums, NodeTable
from estimators.dlnam.extensions.model import Hierarchical, Joint, Multitask
from estimators.dlnam.model import Mixture
from estimators.dlnam.nodes import Interpolation, Single
from estimators.dlnam.settings import MAX_NODES
from estimators.dlnam.tuned import allowed_errors, gradient_of, more_nodes


class _Term(ABC):
    """One term of all the parts, on one set of nodes. `tables` hold its networks."""

    def __init__(self, model: Joint, name: str, count: int, nets: Sequence[Mixture]) -> None:
        data, self.count, members = model.parts.networks[name], count, model.settings.members
        scheme = Interpolation.best(data.scaled.series, count)
        self.tables = [NodeTable(net, data, scheme) for net in nets]
        own = [problem.networks[name].scaled for problem in model.problems]
        self.sums = [LagSums(scheme.of(x.series), x, members) for x in own]

    @abstractmethod
    def forward(self) -> Iterator[Single]:
        """Each part's contribution to the predictor, (members, rows)."""

    @abstractmethod
    def backward(self, slopes: Sequence[Single], weights: Single) -> None:
        """Set the gradients, from each part's dloss/dcontribution and a weight for it."""


class _Deviating(_Term):
    def __init__(self, model: Hierarchical, name: str, count: int) -> None:
        nets = [model.shared[name], *(own[name] for own in model.deviations)]
        super().__init__(model, name, count, nets)

    def forward(self) -> Iterator[Single]:
        shared, *deviations = self.tables
        shared.fill()
        for own, sums in zip(deviations, self.sums, strict=True):
            own.fill()
            own.c += shared.c
            yield sums.forward(own.c)

    def backward(self, slopes: Sequence[Single], weights: Single) -> None:
        shared, *deviations = self.tables
        shared.dc[:] = 0
        for own, sums, slope, weight in zip(deviations, self.sums, slopes, weights, strict=True):
            sums.backward(slope, own.dc)
            own.dc *= weight
            shared.dc += own.dc
            own.set_gradients()
        shared.set_gradients()


def _apart(net: Mixture) -> Mixture:
    """The same parameters and gradients, with each subnetwork as a member of its own."""
    views = {}
    for key, own in net.named_parameters():
        if key != "mixing":
            views[key] = own.detach().flatten(0, 1)[:, None]
            views[key].grad = torch.from_numpy(gradient_of(own)).flatten(0, 1)[:, None]
    mixing = net.mixing.detach().abs().amax(0).reshape(-1, 1)
    mixing.grad = torch.zeros_like(mixing)
    return net.sharing(**views, mixing=mixing)


class _Mixed(_Term):
    """A subnetwork's table has its greatest mixing weight in it, which keeps errors to scale."""

    def __init__(self, model: Multitask, name: str, count: int) -> None:
        net = model.shared[name]
        super().__init__(model, name, count, [apart := _apart(net)])
        self.mixing, self.dmixing = net.mixing.detach().numpy(), gradient_of(net.mixing)
        self.scale = apart.mixing.numpy().reshape(self.mixing.shape[1:])
        size, _, lags = self.tables[0].c.shape
        self.c, self.dc = (zeros(len(self.mixing), size, len(self.scale), lags) for _ in range(2))

    def forward(self) -> Iterator[Single]:
        np.abs(self.mixing).max(axis=0, out=self.scale, initial=1e-6)
        self.tables[0].fill()
        mix(self.tables[0].c, self.mixing, self.scale, self.c)
        return map(LagSums.forward, self.sums, self.c)

    def backward(self, slopes: Sequence[Single], weights: Single) -> None:
        (table,) = self.tables
        for sums, slope, dc in zip(self.sums, slopes, self.dc, strict=True):
            sums.backward(slope, dc)
        unmix(table.c, self.mixing, self.scale, self.dc, weights, table.dc, self.dmixing)
        table.set_gradients()


class TunedJoint:
    """Trains `model` in place. With a `tolerance`, it has nodes and pivots as in `dlnam`."""

    def __init__(self, model: Joint, count: int, tolerance: float | None = None) -> None:
        self.model, self.tolerance, settings = model, tolerance, model.settings
        self.optimiser = FlatAdamW(model, settings.weight_decay, settings.clip)
        self.terms = {name: self._term(name, count) for name in model.parts.networks}
        problems, members = model.problems, settings.members
        self.link = link_code(problems[0].family)
        self.outcomes = [own.outcome.astype(np.float32) for own in problems]
        self.offsets = [
            own.offset.astype(np.float32) if own.offset.any() else None for own in problems
        ]
        self.buffers = [zeros(padded(members * own.n)) for own in problems]
        self.predictors = [
            buffer[: members * own.n].reshape(members, -1)
            for buffer, own in zip(self.buffers, problems, strict=True)
        ]
        self.intercept, self.dintercept = (
            model.intercept.detach().numpy(),
            gradient_of(model.intercept),
        )
        self.dlevels = zeros(len(problems), members)
        self.read_pooling()

    def _term(self, name: str, count: int) -> _Term:
        if isinstance(self.model, Hierarchical):
            return _Deviating(self.model, name, count)
        assert isinstance(self.model, Multitask)
        return _Mixed(self.model, name, count)

    def finish(self) -> None:
        """The model's parameters are those that it trains."""

    @torch.no_grad()
    def read_pooling(self) -> None:
        """Take up the model's weights and priors, which change only when they are estimated."""
        model, flat = self.model, self.optimiser
        rows = np.array([problem.n for problem in model.problems])
        self.weights = (model.weights * rows / rows.sum()).astype(np.float32)
        levels = [model.level(k).numpy() for k in range(len(rows))]
        self.levels = np.array(levels) - self.intercept
        priors = list(model.priors())
        self.penalised = slice(min((flat.spans[p].start for p, _, _ in priors), default=0), None)
        self.means, self.precisions = (zeros(len(flat.values) * bool(priors)) for _ in range(2))
        for own, mean, variance in priors:
            for into, values in ((self.means, mean), (self.precisions, 1 / variance)):
                into[flat.spans[own]] = np.broadcast_to(values, own.shape).ravel()
        self.precisions /= rows.sum() * model.settings.members

    def gradients(self, solve: bool) -> None:
        levels = (self.levels + self.intercept)[:, :, None]
        for index, term in enumerate(self.terms.values()):
            for predictor, level, own in zip(self.predictors, levels, term.forward(), strict=True):
                np.add(predictor if index else level, own, out=predictor)
        for predictor, offset in zip(self.predictors, self.offsets, strict=True):
            if offset is not None:
                predictor += offset
        if solve:
            self.model.follow(self.predictors)
        for k, columns in enumerate(self.model.columns):
            if columns is not None:
                self.predictors[k] += columns
            to_slopes(self.buffers[k], self.outcomes[k], self.link, self.dlevels[k])
        self.dlevels *= self.weights[:, None]
        self.dintercept[:] = self.dlevels if self.intercept.ndim > 1 else self.dlevels.sum(axis=0)
        for term in self.terms.values():
            term.backward(self.predictors, self.weights)
        if len(self.means):
            self.optimiser.add_pull(self.penalised.start, self.means, self.precisions)

    def update(self, rate: float) -> None:
        self.optimiser.step(rate)

    def refine(self, last: bool) -> None:
        """Renew the terms' nodes and pivots where they err. The `last` steps use all the nodes."""
        if self.tolerance is None:
            return
        spline, pivots = allowed_errors(self.tolerance, self.model.parts.information, last)
        for name, term in self.terms.items():
            values = [table.at_nodes() for table in term.tables]
            while term.count < MAX_NODES and any(
                table.spline_error(f) > spline for table, f in zip(term.tables, values, strict=True)
            ):
                term = self.terms[name] = self._term(name, more_nodes(term.count))
                values = [table.at_nodes() for table in term.tables]
            for table, f in zip(term.tables, values, strict=True):
                table.choose_points(f, None if last else pivots)
