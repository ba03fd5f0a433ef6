"""The training step of the tuned CPU form, built from the kernels in `cpu`."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch

from dgps.families import Array
from estimators.dlnam.cpu.buffers import FlatAdamW, padded, zeros
from estimators.dlnam.cpu.likelihood import link_code, to_gradients
from estimators.dlnam.cpu.networks import evaluate
from estimators.dlnam.cpu.terms import NodeTable, Rows, Term, row_sums
from estimators.dlnam.model import Model
from estimators.dlnam.nodes import Interpolation, Single, trend_times
from estimators.dlnam.predictor import checked_rows, exact
from estimators.dlnam.schedule import Batch
from estimators.dlnam.settings import MAX_NODES

_PIVOT_ERROR, _STANDARD_ERRORS = 0.012, 5
"""Pivots may err by this much, but by no more than this many standard errors of the intercept.
That is at the worst value, with every lag's error of one sign."""


def gradient_of(parameter: torch.Tensor) -> np.ndarray:
    assert parameter.grad is not None
    return parameter.grad.numpy()


def allowed_errors(tolerance: float, information: float, last: bool) -> tuple[float, float]:
    """How far the spline may err, and how far pivots may. The `last` steps get the `tolerance`."""
    pivots = min(_PIVOT_ERROR, _STANDARD_ERRORS / information**0.5)
    pivots = tolerance if last else max(pivots, tolerance)
    return max(tolerance, pivots / 3), pivots


def more_nodes(count: int) -> int:
    return min(count + 8 if count < 64 else padded(count * 5 // 4), MAX_NODES)


def _trend_nodes(table: NodeTable, count: int, times: Array, tolerance: float) -> tuple[int, Array]:
    """A number of equally spaced nodes, and the fewer times at which their spline nearly fails."""
    net, lags = table.net, table.data.lags
    truth = evaluate(net, times, lags)[:, 0]
    while True:
        scheme = Interpolation.best(times, count)
        guess = row_sums(evaluate(net, scheme.nodes, lags), scheme, np.arange(len(times)))
        failing = times[np.abs(guess - truth).max(axis=1) > tolerance / 4]
        if len(failing) <= count or count == MAX_NODES:
            return count, failing
        count = more_nodes(count)


class TunedForm:
    """Trains `model` in place. Its terms are of the class `term`.

    With a `tolerance`, terms gain nodes as their networks sharpen, and are evaluated at pivots.
    """

    def __init__(
        self,
        model: Model,
        nodes: Mapping[str, int],
        tolerance: float | None = None,
        term: type[Term] = Term,
    ) -> None:
        self.model, self.models, self.tolerance = model, [model], tolerance
        settings, problems = model.settings, model.problems
        self.optimiser = FlatAdamW(model, settings.weight_decay, settings.clip)
        self.terms = {name: term(model, name, nodes[name]) for name in model.parts.networks}
        self.link, self.all_rows = link_code(problems[0].family), [None] * len(problems)
        self.outcomes = [problem.outcome.astype(np.float32) for problem in problems]
        self.offsets = [p.offset.astype(np.float32) if p.offset.any() else None for p in problems]
        self.buffers = [zeros(padded(settings.members * problem.n)) for problem in problems]
        self.intercept = model.intercept.detach().numpy()
        self.dintercept = gradient_of(model.intercept)
        self.dlevels = zeros(len(problems), settings.members)
        self.read_priors()

    @property
    def nodes(self) -> dict[str, int]:
        return {name: term.count for name, term in self.terms.items()}

    def sizes(self) -> list[tuple[int, ...]]:
        """Each term's nodes, and the numbers of values and of lags at which its networks run."""
        return [(term.count, *term.tables[0].source.shape) for term in self.terms.values()]

    @torch.no_grad()
    def read_priors(self) -> None:
        """Take up the model's weights and priors, which change only when they are estimated."""
        model, flat, priors = self.model, self.optimiser, list(self.model.priors())
        self.shares = model.row_shares().astype(np.float32)
        levels = [model.level(part).numpy() for part in range(len(self.shares))]
        self.level_offsets = np.array(levels) - self.intercept
        self.first_prior = min((flat.spans[values].start for values, _, _ in priors), default=None)
        size = len(flat.values) if priors else 0
        self.means, self.precisions = zeros(size), zeros(size)
        for values, mean, variance in priors:
            for into, given in ((self.means, mean), (self.precisions, 1 / variance)):
                into[flat.spans[values]] = np.broadcast_to(given, values.shape).ravel()
        self.precisions /= np.int64(model.parts.n * model.settings.members)

    def _rests(self, rows: Sequence[Rows]) -> tuple[list[Single], list[list[Single]]]:
        """Each part's predictor without its covariates; and by term and part, the contributions."""
        by_term = [term.forward(rows) for term in self.terms.values()]
        levels, rests = self.level_offsets + self.intercept, []
        for part, first in enumerate(by_term[0]):
            rest = self.buffers[part][: first.size].reshape(first.shape)
            np.add(levels[part, :, None], first, out=rest)
            for contributions in by_term[1:]:
                rest += contributions[part]
            if (offset := self.offsets[part]) is not None:
                rest += offset if rows[part] is None else offset[rows[part]]
            rests.append(rest)
        return rests, by_term

    def rests(self) -> list[Single]:
        return self._rests(self.all_rows)[0]

    def gradients(self, batches: Sequence[Batch]) -> None:
        model, (batch,) = self.model, batches
        rows = batch.rows or self.all_rows
        # These buffers hold the predictors, until `to_gradients` turns them into dloss/dpredictor.
        slopes, by_term = self._rests(rows)
        if model.adjusted:
            covariates = model.covariate_contributions(slopes, batch)
            for predictor, z in zip(slopes, covariates, strict=True):
                if z is not None:
                    predictor += z
        for part, outcome in enumerate(self.outcomes):
            observed, size = outcome[batch.rows_of(part)], model.problems[part].family.size
            to_gradients(self.buffers[part], observed, self.link, size, self.dlevels[part])
        if self.intercept.ndim == 1:
            np.dot(self.shares, self.dlevels, out=self.dintercept)
        else:
            np.multiply(self.shares[:, None], self.dlevels, out=self.dintercept)
        for term, contributions in zip(reversed(self.terms.values()), by_term[::-1], strict=True):
            term.backward(self._with_output_penalty(slopes, contributions), rows, self.shares)
        if self.first_prior is not None:
            self.optimiser.add_prior_gradient(self.first_prior, self.means, self.precisions)

    def _with_output_penalty(self, slopes: list[Single], term: list[Single]) -> list[Single]:
        if not (penalty := self.model.settings.output_penalty):
            return slopes
        pairs = zip(slopes, term, strict=True)
        return [slope + f * (2 * penalty / (len(self.terms) * f.size)) for slope, f in pairs]

    def step(self, batches: Sequence[Batch], rate: float) -> None:
        self.gradients(batches)
        self.update(rate)

    def update(self, rate: float) -> None:
        self.optimiser.step(rate)

    def _spline_error(self, table: NodeTable, f: Array) -> float:
        """A smooth network errs most midway between nodes; kinks and spikes err anywhere."""
        if table.data.layout.activation != "capped-relu" and trend_times(table.data) is None:
            return table.spline_error(f)
        rows = checked_rows(self.model.parts)
        guess = row_sums(f, table.scheme, table.data.scaled.ends[rows])
        return float(np.abs(guess - exact(table.net, table.data, rows)).max())

    def _refined(self, name: str, tolerance: float) -> tuple[Term, list[Array]]:
        """The term with nodes enough for its splines, and its networks' values at them."""
        term = self.terms[name]
        values = [table.at_nodes() for table in term.tables]
        while (
            term.count < MAX_NODES and max(map(self._spline_error, term.tables, values)) > tolerance
        ):
            if (times := trend_times(term.data)) is not None:
                nodes = _trend_nodes(term.tables[0], term.count, times, tolerance)
                term = type(term)(self.model, name, *nodes)
                return term, [table.at_nodes() for table in term.tables]
            term = type(term)(self.model, name, more_nodes(term.count))
            values = [table.at_nodes() for table in term.tables]
        return term, values

    def refine(self, last: bool = True) -> None:
        """Renew the terms' nodes and pivots where they err. The `last` steps use all the nodes."""
        if self.tolerance is None:
            return
        spline, pivots = allowed_errors(self.tolerance, self.model.parts.information, last)
        for name in self.terms:
            self.terms[name], values = self._refined(name, spline)
            for table, f in zip(self.terms[name].tables, values, strict=True):
                table.choose_points(f, None if last else pivots)

    def finish(self) -> None:
        """The model's parameters are the buffer that was trained."""
