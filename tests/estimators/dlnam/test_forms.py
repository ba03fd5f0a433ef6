"""Every fast form against the direct model."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch

from dgps import Covariate, Exposure, get_dgp
from estimators import get_estimator
from estimators.dlnam import training
from estimators.dlnam.model import Model
from estimators.dlnam.parts import as_one_part
from estimators.dlnam.portable import AutogradForm, NodeForm
from estimators.dlnam.schedule import Batch, batches, learning_rates, steps_in_epoch
from estimators.dlnam.tuned import TunedForm


def simulate(name="dgp3", seed=0, **settings):
    return get_dgp(name, **{"n": 150, "max_lag": 5} | settings).simulate(
        np.random.default_rng(seed)
    )


def with_covariates(data):
    rng = np.random.default_rng(1)
    covariates = {
        "a.b": Covariate(rng.normal(size=data.n), "smooth"),
        "month": Covariate(rng.integers(12, size=data.n), "smooth"),
        "line": Covariate(rng.normal(size=data.n), "linear"),
        "day": Covariate(rng.integers(7, size=data.n), "categorical"),
        "time": Covariate(np.arange(data.n), "trend"),
    }
    return replace(data, covariates=covariates, offset=rng.normal(0, 0.1, data.n))


def own_columns(data):
    return replace(
        data, exposures={"x": Exposure.from_history(data.exposures["x"].history, range(1, 7))}
    )


def with_gaps(data):
    x, keep = data.exposures["x"], np.arange(data.n) % 7 > 0
    return replace(data, outcome=data.outcome[keep], exposures={"x": replace(x, ends=x.ends[keep])})


NETWORK = {"trend": "network", "trend_log_weight": 2.0}
CASES = {
    "paper": (simulate(max_lag=14, n=100), {"width": 128}),
    "linear": (simulate(), {"input_layer": "linear"}),
    "local-bias": (simulate(), {"input_layer": "local-bias"}),
    "shared-bias": (simulate(), {"input_layer": "shared-bias"}),
    "no-mixture": (simulate(), {"subnetworks": 1, "mixing_start": 1.0}),
    "silu": (simulate(), {"activation": "silu"}),
    "capped-relu": (simulate(), {"activation": "capped-relu"}),
    "long lag": (simulate(max_lag=20), {}),
    "two exposures": (simulate("joint", exposures=2), {"output_penalty": 0.5}),
    "covariates": (with_covariates(simulate()), {"roughness": 0.003, **NETWORK}),
    "spline trend": (with_covariates(simulate()), {}),
    "covariates in batches": (
        with_covariates(simulate()),
        {"batch_fraction": 0.25, "epochs": 5, **NETWORK},
    ),
    "bernoulli": (own_columns(simulate(family="bernoulli")), {"batch_fraction": 0.25, "epochs": 5}),
    "gaussian": (with_gaps(simulate(family="gaussian")), {}),
    "dropout": (simulate(), {"dropout": 0.2, "subnetwork_dropout": 0.3}),
}
PAIRS = [
    (case, form)
    for case in CASES
    for form in ("portable", "tuned")
    if (case, form) != ("dropout", "tuned")
]


def model_of(data, settings):
    return Model(as_one_part(data, settings), settings, np.random.default_rng(0))


def exact_terms(model, part=0):
    return model.evaluate(part, slice(None), {}).terms


def forms(case, form):
    data, changed = CASES[case]
    model = model_of(data, get_estimator("dlnam", **{"width": 32, "epochs": 20} | changed))
    direct, twin = AutogradForm([model], "cpu"), copy.deepcopy(model)
    nodes = dict.fromkeys(model.networks, 1024 if case == "capped-relu" else 128)
    return direct, TunedForm(twin, nodes) if form == "tuned" else NodeForm([twin], "cpu", nodes)


def first_batch(model):
    return [next(batches(model.settings, model.parts, np.random.default_rng(2)))]


def assert_same_gradients(first, second, tolerance):
    for (name, a), b in zip(first.named_parameters(), second.parameters(), strict=True):
        if a.numel():
            assert (a.grad - b.grad).norm() <= tolerance * a.grad.norm(), name


def tolerance(case, form):
    """A kinked network's gradient jumps between nodes, so it converges at first order only."""
    return 2e-2 if (case, form) == ("capped-relu", "portable") else 1e-4


@pytest.mark.parametrize(("case", "form"), PAIRS)
def test_loss_and_gradients(case, form):
    direct, fast = forms(case, form)
    draw = first_batch(direct.model)
    if form == "portable":
        with torch.no_grad():
            assert float(fast.loss(draw)) == pytest.approx(float(direct.loss(draw)), 1e-6, 1e-6)
    direct.gradients(draw)
    fast.gradients(draw)
    assert_same_gradients(direct.model, fast.model, tolerance(case, form))


@pytest.mark.parametrize(("case", "form"), PAIRS)
def test_twenty_steps(case, form):
    direct, fast = forms(case, form)
    assert direct.settings.epochs * steps_in_epoch(direct.settings, direct.model.parts) == 20

    def predictor(model):
        with torch.no_grad():
            networks = model.intercept[:, None] + sum(exact_terms(model))
            return networks + torch.tensor(model.covariates[0].values)

    start = predictor(direct.model)
    for trainer in (direct, fast):
        training.train(trainer, [np.random.default_rng(2)])
    moved, apart = (
        (predictor(direct.model) - x).abs().max() for x in (start, predictor(fast.model))
    )
    assert apart < tolerance(case, form) * moved


@pytest.mark.parametrize("size", [45.0, 200.0])
def test_large_and_opposed_margins(size):
    """exp(a) exp(b) would be inf * 0 where a + b is moderate."""
    direct, fast = forms("long lag", "tuned")
    model = fast.model
    for version in (direct.model, model):
        net = version.networks["x"]
        with torch.no_grad():
            net.input_weight[..., 0], net.input_bias[..., 0] = -8.0, -3000.0
            net.hidden_weight[:, :, 0, 0, :8] = size / torch.nn.functional.mish(
                3000 * torch.tensor(-8.0).exp()
            )
            net.hidden_bias[..., :8] -= size
    direct.gradients([Batch()])
    fast.gradients([Batch()])
    assert fast.terms["x"].tables[0].source.networks.work.product_form.all() == (size < 60)
    assert_same_gradients(direct.model, model, 1e-3)


def test_the_schedule_is_torchs_cosine_annealing():
    optimiser = torch.optim.SGD([torch.zeros(1)], lr=8e-4)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 30, 1e-4)
    for rate in learning_rates(get_estimator("dlnam"), 30):
        assert rate == pytest.approx(schedule.get_last_lr()[0])
        optimiser.step()
        schedule.step()


@pytest.mark.parametrize("device", ["cpu:0", "cuda"])
def test_a_batch_equals_single_fits(device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    # The replicates' gradients differ a hundredfold in size, so clipping them together would show.
    data = [with_covariates(simulate(seed=k, baseline=base)) for k, base in enumerate((5, 500, 50))]
    settings = get_estimator("dlnam", width=32, epochs=10, batch_fraction=0.5, nodes=128, **NETWORK)
    grid = np.linspace(10, 30, 5)
    for seed, fitted in enumerate(settings.fit_batch(data, [0, 1, 2], device)):
        batched = fitted.effects("x", grid, 20.0).cumulative
        single = settings.fit(data[seed], seed).effects("x", grid, 20.0).cumulative
        np.testing.assert_allclose(batched.value, single.value, atol=1e-5)
        np.testing.assert_allclose(batched.se, single.se, rtol=1e-3)


def test_too_few_nodes_are_found_out_and_the_fit_repeated():
    data = simulate(n=400)
    settings = get_estimator("dlnam", width=32, epochs=50, exposure_log_weight=4.0, nodes=8)
    fitted = settings.fit(data, 0)
    record = fitted.diagnostics()
    assert record["refits"] > 0
    assert record["nodes"] == {"x": 8 * 2 ** record["refits"]}

    with torch.no_grad():
        (exact,) = exact_terms(fitted.model)
    (interpolated,) = TunedForm(fitted.model, record["nodes"]).terms["x"].forward([None])
    assert record["interpolation_error"] == pytest.approx(
        np.abs(exact.numpy() - interpolated).max(), abs=5e-6
    )
    assert record["interpolation_error"] <= 2e-3


def test_a_spike_in_a_trend_gets_nodes_of_its_own():
    data = simulate(n=3000, max_lag=1)
    data = replace(data, covariates={"time": Covariate(np.arange(data.n), "trend")})
    settings = get_estimator("dlnam", width=32, **NETWORK)
    model = model_of(data, settings)
    with torch.no_grad():
        net = model.networks["time"]
        # Two opposed units that rise within a day, three days apart, leave a step.
        net.input_weight[..., :2], net.input_bias[..., :2] = 8.0, torch.tensor([0.5, 0.501])
        net.hidden_weight[:, :, 0, 1] = -net.hidden_weight[:, :, 0, 0]
    direct = AutogradForm([model], "cpu")
    fast = TunedForm(twin := copy.deepcopy(model), {"x": 64, "time": 16}, 1e-4)
    fast.refine()
    term = fast.terms["time"]
    assert term.count < len(term.scheme.nodes) < 800
    with torch.no_grad():
        _, exact = exact_terms(model)
    np.testing.assert_allclose(term.forward([None])[0], exact, atol=1e-4)
    direct.gradients([Batch()])
    fast.gradients([Batch()])
    assert_same_gradients(direct.model.networks["x"], twin.networks["x"], 1e-3)
    ours, theirs = (m.networks["time"].output_weight.grad for m in (twin, direct.model))
    assert (ours - theirs).norm() < 1e-2 * theirs.norm()


def test_only_the_terms_at_fault_get_more_nodes_and_a_hopeless_refit_is_not_tried():
    errors = {"sharp": np.array([0.05]), "smooth": np.array([1e-5])}
    assert training._finer({"sharp": 64, "smooth": 16}, errors) == {"sharp": 128, "smooth": 16}
    assert training._finer({"sharp": 2048, "smooth": 16}, errors) is None


def test_the_direct_form_gives_the_same_fit():
    grid, data = np.linspace(5, 35, 7), simulate()
    fast, direct = (
        get_estimator("dlnam", width=32, epochs=20, **form).fit(data, 0).effects("x", grid, 20.0)
        for form in ({"nodes": 96}, {"form": "direct"})
    )
    np.testing.assert_allclose(fast.surface.value, direct.surface.value, atol=1e-5)
    np.testing.assert_allclose(fast.surface.upper, direct.surface.upper, atol=1e-5)
