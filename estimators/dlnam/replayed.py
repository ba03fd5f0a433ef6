"""A GPU's training step as one CUDA graph, which is replayed with no Python in it.

The step is that of `NodeForm`. In the form "fused", `torch.compile` also joins its passes over the
hidden units into a few kernels. A graph repeats its kernels on the same memory, so whatever changes
between steps is changed in place.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import torch

from estimators.dlnam.model import Model
from estimators.dlnam.node_sums import network_table
from estimators.dlnam.on_device import fits_on_device
from estimators.dlnam.portable import NodeForm
from estimators.dlnam.schedule import Batch, steps_in_epoch

Step = Callable[[], None]

WARM_UP_STEPS = 3
"""They run as usual, and leave nothing to be uploaded, compiled or set up in the graph."""


def can_replay(models: Sequence[Model]) -> bool:
    """Whether a step needs nothing of the host: no rows, dropout, serial noise or clusters."""
    model, settings = models[0], models[0].settings
    draws = settings.dropout or settings.subnetwork_dropout
    has_clusters = any(problem.adjustment.random for problem in model.problems)
    is_whole = steps_in_epoch(settings, model.parts) == 1
    return is_whole and not (draws or has_clusters) and fits_on_device(models)


def captured(step: Step, stream: torch.cuda.Stream) -> Step:
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph, stream=stream):
        step()
    return graph.replay


def replays(step: Step, device: torch.device) -> Iterator[None]:
    """Each `next` takes the step. Other devices than CUDA's have no graphs, and just run it."""
    if device.type == "cuda":
        # torch asks that the warm-up, like the capture, be on a stream of its own.
        usual, apart = torch.cuda.current_stream(device), torch.cuda.Stream(device)
        for _ in range(WARM_UP_STEPS):
            apart.wait_stream(usual)
            with torch.cuda.stream(apart):
                step()
            usual.wait_stream(apart)
            yield
        with torch.cuda.device(device):
            step = captured(step, apart)
    while True:
        step()
        yield


class ReplayedForm(NodeForm):
    """It has a graph for the steps that solve for the covariates, and one for those that do not."""

    def __init__(self, models: Sequence[Model], device: str, nodes: Mapping[str, int]) -> None:
        super().__init__(models, device, nodes)
        self._follows_on_device, self.device = True, self.model.intercept.device
        self.rate = self.model.intercept.new_zeros(())
        self.optimiser = torch.optim.AdamW(
            self.parameters,
            self.rate,
            weight_decay=self.settings.weight_decay,
            fused=True,
            capturable=self.device.type == "cuda",
        )
        if self.settings.form == "fused":
            for sums in self.sums.values():
                sums.at_nodes = torch.compile(network_table, dynamic=False)
        self._replays: dict[bool, Iterator[None]] = {}

    def _step(self, solves: bool) -> None:
        self.gradients([Batch(solves=solves)] * len(self.models))
        self.clip()
        self.optimiser.step()

    def step(self, batches: Sequence[Batch], rate: float) -> None:
        solves = any(batch.solves for batch in batches)
        self.rate.fill_(rate)
        if solves not in self._replays:
            self._replays[solves] = replays(partial(self._step, solves), self.device)
        next(self._replays[solves])

    def finish(self) -> None:
        """The graphs hold the covariates' tensors and the priors' values, which may now change."""
        super().finish()
        self._replays.clear()
