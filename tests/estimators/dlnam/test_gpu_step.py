"""What a GPU's training step does, by what can be counted without one.

The `meta` device holds no numbers, so any return to the host fails on it. "cpu:0" takes a GPU's
code paths, with numbers.
"""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from dgps import Covariate
from estimators import get_estimator
from estimators.dlnam import parts, replayed
from estimators.dlnam.extensions.model import Hierarchical, Multitask
from estimators.dlnam.model import Model
from estimators.dlnam.portable import NodeForm
from estimators.dlnam.schedule import Batch, batches
from tests.estimators.dlnam.test_extensions import adjusted, with_gaps
from tests.support import simulated

KINDS = {
    "dlnam": (Model, parts.as_one_part, lambda: simulated("dgp2", n=300, max_lag=5)),
    "dlnam-hierarchical": (
        Hierarchical,
        parts.of_groups,
        lambda: simulated("multi-city", n=200, max_lag=5, groups=3),
    ),
    "dlnam-multitask": (
        Multitask,
        parts.of_outcomes,
        lambda: with_gaps(simulated("multi-outcome", n=200, max_lag=5)),
    ),
}
INDEXED = {"index", "index_select", "index_add", "index_put", "gather", "scatter_add"}


def form_of(name, device, fits=1, change=adjusted, **settings):
    kind, split, draw = KINDS[name]
    settings = get_estimator(name, width=16, members=2, **settings)
    pieces = split(change(draw()), settings)
    models = [kind(pieces, settings, np.random.default_rng(seed)) for seed in range(fits)]
    return NodeForm(models, device, dict.fromkeys(pieces.networks, 32))


def counts_of_a_step(form):
    """The operations on the device by name, and any "upload"."""
    counts = Counter()

    class Uploads(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function in (torch.tensor, torch.as_tensor, torch.Tensor.to):
                counts["upload"] += 1
            return function(*args, **(kwargs or {}))

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if any(isinstance(x, torch.Tensor) and x.is_meta for x in args):
                counts[function.overloadpacket.__name__] += not function.is_view
            return function(*args, **(kwargs or {}))

    def step():
        form.gradients([next(draws) for _ in form.models])
        form.update(1e-3)

    draws = batches(form.settings, form.model.parts, np.random.default_rng(0))
    for _ in range(10):
        step()
    with Uploads(), Operations():
        step()
    return counts


@pytest.mark.parametrize(
    ("name", "most"), [("dlnam", 520), ("dlnam-hierarchical", 2550), ("dlnam-multitask", 1250)]
)
def test_a_step_neither_uploads_nor_returns_to_the_host(name, most):
    counts = counts_of_a_step(form_of(name, "meta", roughness=0.01))
    assert counts["upload"] == 0 and counts.total() <= most


def test_a_batch_takes_the_operations_of_one_fit_and_none_is_indexed():
    one, eight = (counts_of_a_step(form_of("dlnam", "meta", fits)) for fits in (1, 8))
    assert one == eight and not INDEXED & one.keys()


def test_a_minibatch_uploads_only_its_rows_and_their_covariates():
    form = form_of("dlnam", "meta", batch_fraction=0.25)
    form.models[0].solve_covariates([np.full((2, 300), 4.0)], exact=True)
    assert counts_of_a_step(form)["upload"] == 2


def hard(family):
    def change(data):
        day = np.arange(data.n)
        terms = {"t": Covariate(day, "trend", 8), "c": Covariate(day % 20, "cluster")}
        outcome = data.outcome > np.median(data.outcome) if family == "bernoulli" else data.outcome
        return replace(data, outcome=outcome, family=family, covariates=terms)

    return change


@pytest.mark.parametrize(
    ("name", "family"),
    [
        *(("dlnam", k) for k in ("poisson", "negative-binomial", "gaussian", "bernoulli")),
        ("dlnam-hierarchical", "poisson"),
        ("dlnam-multitask", "poisson"),
    ],
)
def test_the_device_reaches_the_hosts_covariates_from_far_away(name, family):
    host, device = (form_of(name, k, change=hard(family)) for k in ("cpu", "cpu:0"))
    rests = []
    for k, problem in enumerate(host.model.problems):
        wave = (1 + k / 5) * np.sin(np.arange(problem.n) / 30) * [[1.0], [-0.5]]
        rests.append(torch.tensor(problem.intercept + wave, dtype=torch.float32))
    for form in (host, device):
        form.models[0].intercept_variance = 1e-3
    for _ in range(60):
        expected, actual = (form._covariates([Batch()], rests) for form in (host, device))
    device.finish()
    for k, (values, on_host) in enumerate(zip(actual, expected, strict=True)):
        np.testing.assert_allclose(values, on_host, atol=1e-3)
        gamma, its_gamma = (form.models[0].covariates[k].coefficients for form in (host, device))
        np.testing.assert_allclose(its_gamma[:, 1:], gamma[:, 1:], atol=5e-3)


def test_a_batch_on_a_device_gives_each_fit_as_alone_on_the_cpu():
    first = adjusted(simulated("dgp2", n=300, max_lag=5))
    # The second fit has a column fewer.
    day = Covariate(np.arange(300) % 2, "categorical")
    data = [first, replace(first, covariates=first.covariates | {"day": day})]
    estimator = get_estimator("dlnam", width=16, members=2, epochs=60, form="portable")
    for seed, fitted in enumerate(estimator.fit_batch(data, [0, 1], "cpu:0")):
        alone = estimator.fit(data[seed], seed)
        curves = (f.effects("x", np.arange(10.0, 30), 20.0).cumulative for f in (fitted, alone))
        np.testing.assert_allclose(*(curve.value for curve in curves), atol=2e-3)


class Recording(TorchDispatchMode):
    """Like a CUDA graph, it repeats a step's operations with the same memory and scalars."""

    def __init__(self, step):
        super().__init__()
        self.calls = []
        with self:
            step()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        assert function.overloadpacket.__name__ != "_local_scalar_dense"
        result = function(*args, **(kwargs or {}))
        self.calls.append((function, args, kwargs or {}, result))
        return result

    @torch.no_grad()
    def replay(self):
        for function, args, kwargs, result in self.calls:
            again = function(*args, **kwargs)
            for old, new in zip(tree_leaves(result), tree_leaves(again), strict=True):
                if isinstance(old, torch.Tensor) and old.data_ptr() != new.data_ptr():
                    old.data.copy_(new)


def recorded(step, device):
    for _ in range(replayed.WARM_UP_STEPS):
        yield step()
    recording = Recording(step)
    yield
    while True:
        yield recording.replay()


def curve_of(name, form, device="cpu:0"):
    data = [adjusted(KINDS[name][2]())] * (2 if name == "dlnam" else 1)
    method = get_estimator(name, width=16, members=2, epochs=40, nodes=64, form=form)
    fitted = method.fit_batch(data, range(len(data)), device)[-1]
    fitted = fitted.of_outcome(data[0].outcomes[0]) if data[0].outcomes else fitted
    return fitted.effects(next(iter(data[0].exposures)), np.arange(10.0, 25), 20.0).cumulative.value


@pytest.mark.parametrize("name", KINDS)
def test_a_step_that_is_replayed_without_its_python_gives_the_eager_fit(name, monkeypatch):
    graphs = []
    monkeypatch.setattr(replayed, "replays", lambda *args: graphs.append(args) or recorded(*args))
    np.testing.assert_allclose(curve_of(name, "replayed"), curve_of(name, "portable"), atol=2e-5)
    assert graphs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "device"), [("fused", "cpu:0"), ("replayed", "cuda"), ("fused", "cuda")]
)
def test_the_compiled_step_and_real_graphs_give_the_eager_fit(form, device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    for name in KINDS if device == "cuda" else ["dlnam"]:
        np.testing.assert_allclose(
            curve_of(name, form, device), curve_of(name, "portable"), atol=1e-4
        )
