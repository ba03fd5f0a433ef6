"""The linearised interval against the Jacobian from autograd, in double precision."""

import copy

import numpy as np
import pytest

from dgps import InputError
from estimators import get_estimator
from estimators.dlnam.linearised import kernels
from estimators.interface.base import Z95
from tests.estimators.dlnam.test_forms import simulate, with_covariates
from tests.estimators.dlnam.test_intervals import direct_quantities, jacobian

SMALL = {"width": 6, "covariate_width": 3, "members": 2, "subnetworks": 2, "learning_rate": 0.01}


@pytest.mark.parametrize("layer", ["concat", "linear", "local-bias", "shared-bias"])
def test_the_kernel_is_the_outer_product_of_the_jacobian(layer):
    fitted = get_estimator("dlnam", **SMALL, epochs=20, input_layer=layer).fit(simulate(), 0)
    model = copy.deepcopy(fitted.model).double()
    net, values, lags = model.networks["x"], np.linspace(-0.1, 1.1, 7), np.linspace(0, 1, 4)
    surface = net(model.tensor(values[:, None]), model.tensor(lags))
    for member, kernel in enumerate(kernels(net, values, lags)):
        slopes = jacobian(surface[member], list(net.parameters()), member)
        np.testing.assert_allclose(kernel, slopes @ slopes.T, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("data", "scope"),
    [
        (simulate(n=120, max_lag=3), "joint"),
        (with_covariates(simulate("joint", n=120, max_lag=3, exposures=2)), "joint"),
        (simulate("joint", n=120, max_lag=3, exposures=2, family="bernoulli"), "target"),
    ],
)
def test_variances_equal_those_in_weight_space(data, scope):
    settings = {"epochs": 60, "laplace": scope, "nodes": 200, "linearised_precision": 3.0}
    fitted = get_estimator("dlnam-linearised", **SMALL, **settings).fit(data, 0)
    exposure, grid = list(data.exposures)[-1], np.array([0.0, 12.0, 20.0, 31.0, 45.0])
    model, eta, contrasts = direct_quantities(fitted, exposure, grid)
    parameters = [model.columns]
    for name, net in model.networks.items():
        if scope == "joint" or name == exposure:
            last_layer = (net.output_weight, net.output_bias)
            parameters += net.parameters() if name in data.exposures else last_layer

    precision, covariances = 3 * fitted.laplace(exposure).precision, []
    for member, mean in enumerate(data.family.mean(eta.detach().numpy())):
        design = jacobian(eta[member], parameters, member)
        prior = precision * np.diag(np.arange(design.shape[1]) >= model.columns.shape[1])
        covariances.append(np.linalg.inv(design.T * data.family.variance(mean) @ design + prior))

    effects = fitted.effects(exposure, grid, 20.0)
    for estimate, target in ((effects.cumulative, contrasts.sum(-1)), (effects.surface, contrasts)):
        slopes = [jacobian(target[member], parameters, member) for member in range(2)]
        within = [np.sum(j @ c * j, axis=1) for j, c in zip(slopes, covariances, strict=True)]
        variance = np.mean(within, axis=0) + target.detach().numpy().reshape(2, -1).var(axis=0)
        lower, upper = estimate.intervals["linearised"]
        np.testing.assert_allclose((upper - lower).ravel(), 2 * Z95 * np.sqrt(variance), 2e-3, 1e-9)
        np.testing.assert_allclose((upper + lower) / 2, estimate.value, atol=1e-12)


def test_it_is_the_main_interval_and_leaves_the_estimate_and_the_papers_interval_alone():
    data, grid = simulate(), np.array([10.0, 30.0])
    plain, both = (
        get_estimator(name, **SMALL, epochs=10).fit(data, 0).effects("x", grid, 20.0).cumulative
        for name in ("dlnam", "dlnam-linearised")
    )
    assert set(plain.intervals) == {"laplace"}
    np.testing.assert_array_equal(plain.value, both.value)
    np.testing.assert_array_equal((plain.lower, plain.upper), both.intervals["last_layer"])
    np.testing.assert_array_equal((both.lower, both.upper), both.intervals["linearised"])
    assert (both.se > plain.se).all()


def test_what_it_cannot_do_is_refused():
    with pytest.raises(InputError, match="needs a smooth activation"):
        get_estimator("dlnam-no-smooth", linearised=True)
    assert "limit of 125" in get_estimator("dlnam-linearised").refusal(simulate(max_lag=125))
