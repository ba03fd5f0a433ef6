"""The training step of the tuned CPU form, built from the kernels in `cpu`."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch

from dgps.families import Array
from estimators.dlnam.cpu.buffers import FlatAdamW, padded, zeros
from estimators.dlnam.cpu.likelihood import link_code, to_slopes
from estimators.dlnam.cpu.networks import evaluate
from estimators.dlnam.cpu.terms import NetworkTerm, Rows, row_sums
from estimators.dlnam.model import Ensemble
from estimators.dlnam.nodes import Interpolation, Single, own_nodes
from estimators.dlnam.predictor import checked_rows, exact
from estimators.dlnam.problem import Problem
from estimators.dlnam.schedule import Batch
from estimators.dlnam.settings import MAX_NODES, DLNAMSettings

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


def _refined_trend(term: NetworkTerm, times: Array, tolerance: float) -> NetworkTerm:
    """Times that the spline nearly fails become nodes. It grows until they are the smaller part."""
    net, lags, count = term.net, term.data.lags, term.count
    truth = evaluate(net, times, lags)[:, 0]
    while True:
        scheme = Interpolation.best(times, count)
        guess = row_sums(evaluate(net, scheme.nodes, lags), scheme, np.arange(len(times)))
        own = times[np.abs(guess - truth).max(axis=1) > tolerance / 4]
        if len(own) <= count or count == MAX_NODES:
            return NetworkTerm(net, term.data, count, 0.0, own)
        count = more_nodes(count)


class TunedForm:
    """Trains `model` in place.

    With a `tolerance`, terms gain nodes as their networks sharpen, and are evaluated at pivots.
    """

    def __init__(
        self,
        model: Ensemble,
        problem: Problem,
        settings: DLNAMSettings,
        nodes: Mapping[str, int],
        tolerance: float | None = None,
    ) -> None:
        self.model, self.problem, self.settings = model, problem, settings
        self.tolerance = tolerance
        self.optimiser = FlatAdamW(model, settings.weight_decay, settings.clip)
        self.terms = {
            name: NetworkTerm(net, problem.networks[name], nodes[name], settings.roughness)
            for name, net in model.networks.items()
        }
        self.intercept = model.intercept.detach().numpy()[:, None]
        self.dintercept = gradient_of(model.intercept)
        self.outcome = problem.outcome.astype(np.float32)
        self.link, self.buffer = (
            link_code(problem.family),
            zeros(padded(settings.members * problem.n)),
        )
        self.offset = problem.offset.astype(np.float32) if problem.offset.any() else None

    @property
    def nodes(self) -> dict[str, int]:
        return {name: term.count for name, term in self.terms.items()}

    def sizes(self) -> list[tuple[int, ...]]:
        """Each term's nodes, and the numbers of values and of lags at which its networks run."""
        return [(term.count, *term.source.shape) for term in self.terms.values()]

    def rest(self, rows: Rows) -> tuple[Single, list[Single]]:
        """The predictor without the covariates' columns, and each network term's part of it."""
        parts = [term.forward(rows) for term in self.terms.values()]
        predictor = self.buffer[: parts[0].size].reshape(parts[0].shape)
        np.add(self.intercept, parts[0], out=predictor)
        for part in parts[1:]:
            predictor += part
        if self.offset is not None:
            predictor += self.offset[slice(None) if rows is None else rows]
        return predictor, parts

    def _forward(self, rows: Rows) -> tuple[Single, list[Single]]:
        """The predictor and each network term's part of it, all (members, rows)."""
        predictor, parts = self.rest(rows)
        if self.problem.adjusted:
            predictor += self.model.linear_part(predictor, rows)
        return predictor, parts

    def loss(self, batches: Sequence[Batch]) -> float:
        """Training needs only the gradients; this is the function that they belong to."""
        rows = batches[0].rows
        predictor, parts = self._forward(rows)
        eta, outcome = (
            predictor.astype(np.float64),
            self.outcome[slice(None) if rows is None else rows],
        )
        loss = np.mean(self.problem.family.cumulant(eta) - outcome * eta)
        loss += self.settings.output_penalty * np.mean(np.square(parts))
        return float(loss) + sum(
            t.penalty.value(t.c[..., : t.lags]) for t in self.terms.values() if t.penalty
        )

    def gradients(self, batches: Sequence[Batch]) -> None:
        rows = batches[0].rows
        chosen = slice(None) if rows is None else rows
        slope, parts = self._forward(rows)
        to_slopes(self.buffer, self.outcome[chosen], self.link, self.dintercept)
        slopes = [slope] * len(parts)
        if penalty := self.settings.output_penalty:
            slopes = [slope + part * (2 * penalty / (len(parts) * part.size)) for part in parts]
        for term, upstream in reversed(list(zip(self.terms.values(), slopes, strict=True))):
            term.backward(upstream, rows)

    def update(self, rate: float) -> None:
        self.optimiser.step(rate)

    def _spline_error(self, term: NetworkTerm, f: Array) -> float:
        """A smooth network errs most midway between nodes; kinks and spikes err anywhere."""
        if term.data.layout.activation != "capped-relu" and own_nodes(term.data) is None:
            return term.spline_error(f)
        rows = checked_rows(self.problem)
        guess = row_sums(f, term.scheme, term.data.scaled.ends[rows])
        return float(np.abs(guess - exact(term.net, term.data, rows)).max())

    def _refined(self, term: NetworkTerm, tolerance: float) -> tuple[NetworkTerm, Array]:
        """The term with nodes enough for its spline, and its networks' values at them."""
        f = term.at_nodes()
        while term.count < MAX_NODES and self._spline_error(term, f) > tolerance:
            if (times := own_nodes(term.data)) is not None:
                term = _refined_trend(term, times, tolerance)
                return term, term.at_nodes()
            term = NetworkTerm(term.net, term.data, more_nodes(term.count), self.settings.roughness)
            f = term.at_nodes()
        return term, f

    def refine(self, last: bool = True) -> None:
        """Renew the terms' nodes and pivots where they err. The `last` steps use all the nodes."""
        if self.tolerance is None:
            return
        spline, pivots = allowed_errors(self.tolerance, self.problem.information, last)
        for name in self.terms:
            term, f = self._refined(self.terms[name], spline)
            term.choose_points(f, None if last else pivots)
            self.terms[name] = term

    def finish(self) -> None:
        """The model's parameters are the buffer that was trained."""
