"""The tuned form's parts against their definitions, and on processors other than this one."""

import copy
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import make_interp_spline

from estimators import get_estimator
from estimators.dlnam import training
from estimators.dlnam.cpu import products
from estimators.dlnam.cpu.buffers import zeros
from estimators.dlnam.cpu.networks import last_layer
from estimators.dlnam.nodes import interpolation_matrix
from estimators.dlnam.portable import AutogradForm
from estimators.dlnam.schedule import Batch
from estimators.dlnam.tuned import TunedForm
from tests.estimators.dlnam.test_forms import assert_same_gradients, exact_terms, model_of, simulate

LAYERS = ["concat", "linear", "local-bias"]


@given(st.integers(1, 20), st.integers(1, 5), st.integers(1, 5))
def test_products(rows, lines, more_lines):
    rng = np.random.default_rng(rows)
    h, w, z = (
        zeros(rows, 16 * lines),
        zeros(16 * lines, 16 * more_lines),
        zeros(rows, 16 * more_lines),
    )
    for matrix in (h, w, z):
        matrix[:] = rng.normal(size=matrix.shape)
    for function, a, b, expected in (
        (products.multiply, h, w, h @ w),
        (products.multiply_first_transposed, h, z, h.T @ z),
        (products.multiply_second_transposed, z, w, z @ w.T),
    ):
        out = np.full((len(expected) + 1, expected.shape[1]), 7, dtype=np.float32)
        function(a, b, out[:-1])
        np.testing.assert_allclose(out[:-1], expected, atol=1e-4)
        assert (out[-1] == 7).all()


@pytest.mark.parametrize("count", [8, 9, 24, 300])
def test_the_spline_is_scipys_not_a_knot_quintic(count):
    points = np.r_[0, 1, np.random.default_rng(0).random(50)]
    expected = make_interp_spline(np.linspace(0, 1, count), np.eye(count), k=5)(points)
    np.testing.assert_allclose(interpolation_matrix(count, points), expected, atol=1e-10)


def trained(layer, lags=21):
    settings = get_estimator("dlnam", width=32, epochs=400, learning_rate=3e-3, input_layer=layer)
    form = TunedForm(model_of(simulate(n=600, max_lag=lags), settings), {"x": 24}, 1.5e-3)
    return form, training.train(form, [np.random.default_rng(0)])


@pytest.mark.parametrize("layer", LAYERS)
def test_pivots_give_the_predictor_and_the_gradient_from_few_points(layer):
    fast, sizes = trained(layer)
    (table,) = (term := fast.terms["x"]).tables
    assert table.source.shape == (term.count, 22), "training must end on all the nodes"
    assert np.prod(sizes["mean_points"]) < 0.6 * 22 * sizes["mean_nodes"]

    direct = AutogradForm([copy.deepcopy(fast.model)], "cpu")
    table.choose_points(table.at_nodes(), 2e-3 if layer == "concat" else 12e-3)
    assert np.prod(table.source.shape) < 0.7 * 22 * term.count
    with torch.no_grad():
        (exact,) = exact_terms(direct.model)
        # Away from the optimum, where the gradient is more than noise.
        for model in (direct.model, fast.model):
            model.intercept += 0.1
    np.testing.assert_allclose(term.forward([None])[0], exact, atol=2e-3)
    # Pivots bound only the predictor's error. At training's loosest tolerance a gradient errs by up
    # to 3%, by the luck of the trained network, so every layer's is checked at a sixth of that.
    table.choose_points(table.at_nodes(), 2e-3)
    assert np.prod(table.source.shape) < 0.7 * 22 * term.count
    direct.gradients([Batch()])
    fast.gradients([Batch()])
    assert_same_gradients(direct.model, fast.model, 2e-2)


@pytest.mark.parametrize("layer", ["concat", "local-bias"])
def test_pivots_are_chosen_anew_when_a_network_sharpens(layer):
    form, _ = trained(layer, lags=5)
    (table,) = form.terms["x"].tables
    table.choose_points(table.at_nodes(), 5e-3)
    with torch.no_grad():
        table.net.input_weight[..., :8] += 1.0
    f = table.at_nodes()
    assert table.source.error(f) > 5e-3
    table.choose_points(f, 5e-3)
    assert table.source.error(f) <= 5e-3


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize("width", [32, 6])
def test_the_last_layer_is_the_derivative_in_the_output_weights(layer, width):
    settings = get_estimator("dlnam", width=width, input_layer=layer)
    net = model_of(simulate(), settings).networks["x"]
    values, lags = np.linspace(0, 1, 101), np.linspace(0, 1, 6)
    with torch.no_grad():
        h = net.features(torch.tensor(values[:, None]).float(), torch.tensor(lags).float())
        h = torch.cat([h, torch.ones_like(h[..., :1])], -1) * net.mixing[..., None, None, None]
    expected = h.permute(0, 2, 3, 1, 4).flatten(3)
    np.testing.assert_allclose(last_layer(net, values, lags), expected, atol=1e-5)


ELSEWHERE = """
import sys
from unittest.mock import patch
import numba, pytest

lanes = int(sys.argv[1])
numba.njit(lambda: 0)()
# Only the vectors' width is taken from these features; the code is still this processor's.
features = {16: "+avx512f", 8: "+avx", 4: ""}[lanes]
with patch.object(numba.config, "CPU_FEATURES", features):
    from estimators.dlnam.cpu import simd
assert simd.LANES == lanes
sys.exit(pytest.main(["-q", "-x", "-p", "no:cacheprovider", *sys.argv[2:]]))
"""


@pytest.mark.parametrize(("lanes", "processor"), [(16, None), (8, None), (4, "generic")])
@pytest.mark.slow
def test_other_processors_get_the_same_gradients_and_steps(lanes, processor):
    from estimators.dlnam.cpu.simd import LANES

    here = Path(__file__)
    wanted = ["paper", "local-bias", "bernoulli"]
    tests = [f"{here.with_name('test_forms.py')}::test_twenty_steps[{k}-tuned]" for k in wanted]
    if (lanes, processor) == (LANES, None):
        tests = []
    variables = os.environ | ({"NUMBA_CPU_NAME": processor} if processor else {})
    command = [sys.executable, "-c", ELSEWHERE, str(lanes), f"{here}::test_products", *tests]
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
