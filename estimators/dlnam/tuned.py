"""The training step of the tuned CPU form, built from the kernels in `cpu`."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch

from dgps.families import Array
from estimators.dlnam.cpu.buffers import FlatAdamW, padded
from estimators.dlnam.cpu.terms import NetworkTerm, Rows, row_sums
from estimators.dlnam.model import Ensemble
from estimators.dlnam.nodes import Interpolation, Single, own_nodes
from estimators.dlnam.predictor import checked_rows, evaluate, exact
from estimators.dlnam.problem import Problem
from estimators.dlnam.schedule import Batch
from estimators.dlnam.settings import MAX_NODES, DLNAMSettings


def _grad(parameter: torch.Tensor) -> np.ndarray:
    assert parameter.grad is not None
    return parameter.grad.numpy()


def _more(count: int) -> int:
    return min(count + 4 if count < 64 else padded(count * 5 // 4), MAX_NODES)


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
        count = _more(count)


class TunedForm:
    """Trains `model` in place. With a `tolerance`, terms gain nodes as their networks sharpen."""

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
        self.dintercept = _grad(model.intercept)
        self.outcome = problem.outcome.astype(np.float32)
        self.offset = problem.offset.astype(np.float32) if problem.offset.any() else None

    @property
    def nodes(self) -> dict[str, int]:
        return {name: term.count for name, term in self.terms.items()}

    def rest(self, rows: Rows) -> tuple[Single, list[Single]]:
        """The predictor without the covariates' columns, and each network term's part of it."""
        parts = [term.forward(rows) for term in self.terms.values()]
        predictor = self.intercept + parts[0]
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
        return float(loss) + sum(t.penalty()[0] for t in self.terms.values() if t.roughness)

    def gradients(self, batches: Sequence[Batch]) -> None:
        rows = batches[0].rows
        chosen = slice(None) if rows is None else rows
        predictor, parts = self._forward(rows)
        # Under a canonical link, dloss/dpredictor = (mean - outcome) / (members * rows).
        slope: Single = self.problem.family.mean(predictor)  # type: ignore[arg-type,assignment]
        slope -= self.outcome[chosen]
        slope *= 1 / slope.size
        slope.sum(axis=1, out=self.dintercept)
        slopes = [slope] * len(parts)
        if penalty := self.settings.output_penalty:
            slopes = [slope + part * (2 * penalty / (len(parts) * part.size)) for part in parts]
        for term, upstream in reversed(list(zip(self.terms.values(), slopes, strict=True))):
            term.backward(upstream, rows)

    def update(self, rate: float) -> None:
        self.optimiser.step(rate)

    def _error(self, term: NetworkTerm) -> float:
        """A smooth network errs most midway between nodes; kinks and spikes err anywhere."""
        if term.data.layout.activation != "capped-relu" and own_nodes(term.data) is None:
            return term.midpoint_error()
        rows = checked_rows(self.problem)
        return float(np.abs(term.forward(rows).T - exact(term.net, term.data, rows)).max())

    def refine(self) -> None:
        if self.tolerance is None:
            return
        for name, term in self.terms.items():
            if (times := own_nodes(term.data)) is not None:
                if self._error(term) > self.tolerance:
                    self.terms[name] = _refined_trend(term, times, self.tolerance)
                continue
            while term.count < MAX_NODES and self._error(term) > self.tolerance:
                term = NetworkTerm(term.net, term.data, _more(term.count), self.settings.roughness)
            self.terms[name] = term

    def finish(self) -> None:
        """The model's parameters are the buffer that was trained."""
