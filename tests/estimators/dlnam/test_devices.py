"""Every DLNAM on a device that, like a GPU, mixes with neither the CPU's tensors nor NumPy."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import torch

from estimators import get_estimator
from estimators.dlnam.estimator import DLNAM
from estimators.registry import BUILT_IN
from tests.estimators.dlnam.test_extensions import adjusted
from tests.support import simulated

VARIANTS = [name for name, estimator in BUILT_IN.items() if isinstance(estimator, DLNAM)]
DATA = {
    "dlnam-hierarchical": ("multi-city", {"groups": 2}),
    "dlnam-multitask": ("multi-outcome", {}),
}


def curves(name, device):
    """With the devices of the parameters that were trained."""
    from torch.optim.optimizer import register_optimizer_step_post_hook

    def after_step(optimiser, *arguments):
        seen.update(p.device.type for p in optimiser.param_groups[0]["params"])
        if device == "lazy":
            torch._lazy.mark_step()

    kind, settings = DATA.get(name, ("dgp1", {}))
    data, seen = adjusted(simulated(kind, n=200, max_lag=3, **settings)), set()
    estimator = get_estimator(name, epochs=5, width=16, members=2, nodes=64, form="portable")
    with register_optimizer_step_post_hook(after_step):
        (fitted,) = estimator.fit_batch([data], [0], device)
    if data.outcomes:
        fitted = fitted.of_outcome(data.outcomes[0])
    exposure = next(iter(data.exposures))
    return fitted.effects(exposure, np.arange(10.0, 25), 20.0).cumulative.value, seen


def start_lazy():
    import torch._lazy.ts_backend

    torch._lazy.ts_backend.init()
    torch._C._set_graph_executor_optimize(False)
    # Adam calls this. The lazy device's own gives one group's momentum another group's gradient.
    torch.Tensor.lerp_ = lambda self, end, weight: self.add_((end - self) * weight)


@pytest.fixture(scope="module")
def apart():
    with ProcessPoolExecutor(1, get_context("spawn"), start_lazy) as pool:
        yield pool


@pytest.mark.slow
@pytest.mark.parametrize("device", ["lazy", "cuda"])
@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant_trains_on_another_device(name, device, apart):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    (actual, seen), (expected, _) = (
        apart.submit(curves, name, k).result() for k in (device, "cpu")
    )
    assert seen == {device}
    np.testing.assert_allclose(actual, expected, atol=1e-4)
