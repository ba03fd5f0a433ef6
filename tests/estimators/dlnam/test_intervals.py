"""The intervals against brute force: autograd on the direct model, in double precision."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch

from dgps import Covariate, get_dgp
from estimators import get_estimator
from estimators.interface.base import Z95
from tests.estimators.dlnam.test_forms import exact_terms, simulate, with_covariates
from tests.support import GRID, reference_series


def jacobian(outputs, parameters, member):
    eye = torch.eye(outputs.numel(), dtype=outputs.dtype)
    grads = torch.autograd.grad(
        outputs.flatten(),
        parameters,
        eye,
        retain_graph=True,
        is_grads_batched=True,
        allow_unused=True,
    )
    blocks = [
        eye.new_zeros(len(eye), *p.shape) if g is None else g
        for g, p in zip(grads, parameters, strict=True)
    ]
    return np.hstack([block[:, member].reshape(len(eye), -1).numpy() for block in blocks])


def direct_quantities(fitted, exposure, grid):
    """The model gains the covariates' coefficients as a parameter, `columns`."""
    model, problem = copy.deepcopy(fitted.model).double(), fitted.problem
    term = problem.networks[exposure]
    model.columns = torch.nn.Parameter(model.tensor(model.covariates[0].coefficients))
    eta = (
        model.intercept[:, None]
        + model.tensor(problem.offset)
        + model.columns @ model.tensor(problem.adjustment.matrix.toarray()).T
        + sum(exact_terms(model))
    )
    values = model.tensor(term.scale(np.r_[grid, 20.0])[:, None])
    surface = model.networks[exposure](values, model.tensor(term.lags))
    return model, eta, surface[:, :-1] - surface[:, -1:]


def with_clusters(data):
    cluster = np.arange(data.n) % 10
    outcome = np.round(data.outcome * np.exp(cluster / 10))
    covariates = {"cluster": Covariate(cluster, "cluster"), **data.covariates}
    return replace(data, outcome=outcome, covariates=covariates)


@pytest.mark.parametrize(
    ("data", "scope"),
    [
        (simulate(n=120, max_lag=3), "joint"),
        (
            with_clusters(
                with_covariates(
                    simulate(
                        "joint", n=120, max_lag=3, exposures=2, family="quasipoisson", dispersion=3
                    )
                )
            ),
            "joint",
        ),
        (simulate("joint", n=120, max_lag=3, exposures=2, family="bernoulli"), "target"),
    ],
)
def test_laplace_equals_brute_force(data, scope):
    settings = {"width": 6, "covariate_width": 3, "members": 2, "subnetworks": 2, "epochs": 60}
    fitted = get_estimator("dlnam", **settings, laplace=scope, nodes=200, learning_rate=0.01).fit(
        data, 0
    )
    exposure, grid = list(data.exposures)[-1], np.array([0.0, 12.0, 20.0, 31.0, 45.0])
    model, eta, contrasts = direct_quantities(fitted, exposure, grid)
    nets = [net for name, net in model.networks.items() if scope == "joint" or name == exposure]
    last = [p for net in nets for p in (net.output_weight, net.output_bias)]
    parameters, linear = [model.columns, *last], model.covariates[0]

    means = data.family.mean(eta.detach().numpy())
    dispersion = 1.0
    if data.family == "quasipoisson":
        pearson = np.mean(np.sum((data.outcome - means) ** 2 / means, axis=1))
        dispersion = pearson / (data.n - linear.df)
        assert dispersion > 2
    designs = [jacobian(eta[b], parameters, b) for b in range(2)]
    n_linear = len(linear.penalty)
    known = np.diag(np.r_[linear.penalty, np.zeros(designs[0].shape[1] - n_linear)])
    hessians = [
        (x.T * data.family.variance(mu) @ x + known) / dispersion
        for x, mu in zip(designs, means, strict=True)
    ]
    penalised = np.diag(np.arange(len(known)) >= n_linear).astype(float)
    norm, precision = sum(float(p.detach().square().sum()) for p in last), 1.0
    for _ in range(300):
        covariances = [np.linalg.inv(h + precision * penalised) for h in hessians]
        precision = sum(np.trace(penalised - precision * c @ penalised) for c in covariances) / norm

    effects = fitted.effects(exposure, grid, 20.0)
    laplace = fitted.laplace(exposure)
    assert laplace.precision == pytest.approx(precision, rel=1e-4)
    start = n_linear + 14 * (len(data.exposures) - 1) * (scope == "joint")
    order = start + np.r_[0:6, 12, 6:12, 13]
    expected = covariances[1][np.ix_(order, order)]
    np.testing.assert_allclose(
        laplace.covariance(0, exposure, 1), expected, atol=1e-4 * expected.max()
    )

    for estimate, target in ((effects.cumulative, contrasts.sum(-1)), (effects.surface, contrasts)):
        slopes = [jacobian(target[b], parameters, b) for b in range(2)]
        within = np.mean(
            [np.sum(j @ c * j, axis=1) for j, c in zip(slopes, covariances, strict=True)], axis=0
        )
        members = target.detach().numpy().reshape(2, -1)
        np.testing.assert_allclose(estimate.value.ravel(), members.mean(0), atol=1e-5)
        np.testing.assert_allclose(
            estimate.se.ravel(), np.sqrt(within + members.var(0)), 1e-3, 1e-12
        )
        lower, upper = estimate.intervals["laplace"]
        np.testing.assert_allclose((upper - lower).ravel(), 2 * Z95 * np.sqrt(within), 1e-3, 1e-12)
    np.testing.assert_allclose(
        sum(effects.parts.values()), contrasts[0].sum(-1).detach(), atol=1e-5
    )

    for name in data.covariates.keys() & {"a.b", "line", "day"}:
        values = np.array([0.0, 2.0])
        columns = fitted.problem.adjustment.contrasts(name, values, 1.0).toarray()
        target = model.columns @ model.tensor(columns).T
        if term := fitted.problem.networks.get(name):
            scaled = model.tensor(term.scale(np.r_[values, 1.0])[:, None])
            curve = model.networks[name](scaled, model.tensor(term.lags))[..., 0]
            target = target + curve[:, :2] - curve[:, 2:]
        slopes = [jacobian(target[b], parameters, b) for b in range(2)]
        within = [np.sum(j @ c * j, axis=1) for j, c in zip(slopes, covariances, strict=True)]
        members, effect = target.detach().numpy(), fitted.covariate_effect(name, values, 1.0)
        np.testing.assert_allclose(effect.value, members.mean(0), atol=1e-5)
        np.testing.assert_allclose(effect.se**2, np.mean(within, 0) + members.var(0), 2e-3)


def test_the_papers_settings_recover_a_narrow_peak(monkeypatch):
    fitted = get_estimator("dlnam").fit(reference_series("dgp3"), 0)
    curve = fitted.effects("x", GRID, 20.0).cumulative
    truth = get_dgp("dgp3").surface("x", GRID[:, None], np.arange(15.0)).sum(axis=1)
    assert np.sqrt(np.mean((curve.value - truth + truth[20])[6:35] ** 2)) < 0.025
    assert 10 < fitted.diagnostics()["prior_precision"] < 40
    assert (curve.value[20], curve.se[20]) == (0, 0)

    # Dropping the directions that the data say nothing about changes nothing.
    monkeypatch.setattr(type(fitted.trained.last_layers["x"]), "basis", lambda *_: np.eye(387))
    fitted._laplace.clear()
    np.testing.assert_allclose(fitted.effects("x", GRID, 20.0).cumulative.se, curve.se, rtol=2e-3)
