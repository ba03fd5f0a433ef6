"""The sampler against the posterior that it is meant to have, found by listing every model."""

import warnings
from itertools import product

import numpy as np
import pytest

from dgps import get_dgp
from estimators import get_estimator
from estimators.shapes.chains import _warn_if_at_odds, sample
from estimators.shapes.prior import Axis, model_with
from tests.support import simulated

SLOTS = 2


def small_model(exposures, strength):
    rng = np.random.default_rng(exposures)
    axes = [
        tuple(Axis(rng.normal(size=(2, size)), np.array([0.7, 0.3])) for size in (3, 2 + k))
        for k in range(exposures)
    ]
    design = rng.normal(size=(30, sum(3 * (2 + k) for k in range(exposures)))) / 5
    design += design[:, :1]
    truth = np.resize(np.outer(axes[0][0].shapes[1], axes[0][1].shapes[0]), design.shape[1])
    score = design.T @ (strength * design @ truth + rng.standard_normal(30))
    return model_with(design.T @ design, score, axes, np.array([0.3, 1.0, 3.0]), SLOTS), score


def models_of(model, exposure):
    """Each (prior, terms times their scales) of one exposure. Shapes follow a Polya urn."""
    choices = list(product(range(2), range(2), range(len(model.scales))))
    for count in range(SLOTS + 1):
        for terms in product(choices, repeat=count):
            prior = model.counts[count] * model.spread[:, [t[2] for t in terms]].prod(1).mean()
            columns = np.zeros((len(model.gram), count))
            for i, term in enumerate(terms):
                for axis in range(2):
                    new = model.novelty * model.chances[exposure, axis, term[axis]]
                    again = sum(other[axis] == term[axis] for other in terms[:i])
                    prior *= (new + again) / (model.novelty + i)
                g, h = (
                    model.shapes[exposure, k, : model.sizes[exposure, k], term[k]] for k in range(2)
                )
                place = model.starts[exposure] + np.arange(g.size * h.size)
                columns[place, i] = model.scales[term[2]] * np.outer(g, h).ravel()
            yield prior, columns


def exact(model, score):
    weights, means, squares, counts = [], [], [], []
    for models in product(*(models_of(model, k) for k in range(len(model.starts)))):
        u = np.hstack([columns for _, columns in models])
        inner = np.linalg.inv(u.T @ model.gram @ u + np.eye(u.shape[1]))
        means.append(u @ inner @ u.T @ score)
        squares.append(means[-1] ** 2 + np.sum(u @ inner * u, axis=1))
        evidence = np.sqrt(np.linalg.det(inner)) * np.exp(score @ means[-1] / 2)
        weights.append(np.prod([prior for prior, _ in models]) * evidence)
        counts.append([columns.shape[1] for _, columns in models])
    weights = np.array(weights) / np.sum(weights)
    mean = weights @ means
    return mean, np.sqrt(weights @ squares - mean**2), weights @ counts


@pytest.mark.parametrize(("exposures", "strength"), [(1, 0.0), (1, 1.0), (2, 0.5)])
def test_the_chains_have_the_exact_posterior(exposures, strength, monkeypatch):
    monkeypatch.setattr("estimators.shapes.chains.DRAWS", 40_000)
    model, score = small_model(exposures, strength)
    mean, draws, terms = sample(model, 2, 50, 20_000, np.random.default_rng(0))
    expected, spread, counts = exact(model, score)
    assert (abs(mean - expected) < 0.04 * spread).all()
    np.testing.assert_allclose(draws.std(axis=0), spread, rtol=0.06)
    np.testing.assert_allclose(terms.mean(axis=0), counts, atol=0.03)


def test_the_chains_do_not_depend_on_what_the_cache_holds(monkeypatch):
    model, _ = small_model(2, 1.0)
    ample = sample(model, 1, 5, 200, np.random.default_rng(0))[1]
    monkeypatch.setattr("estimators.shapes.sampler._MOST_CACHED", 1)
    np.testing.assert_array_equal(sample(model, 1, 5, 200, np.random.default_rng(0))[1], ample)


def test_it_finds_a_sharp_window_and_says_whether_there_is_an_effect():
    shapes, grid = get_estimator("dlnm-shapes"), np.array([10.0, 30.0])
    fitted = shapes.fit(simulated("window"), 0)
    truth = get_dgp("window").surface("x", np.r_[grid, 20.0][:, None], np.arange(15.0))
    truth = truth[:2] - truth[2]
    assert abs(fitted.surface_estimate("x", grid, 20.0) - truth).max() < 0.2 * abs(truth).max()
    assert fitted.diagnostics()["no_effect"]["x"] == 0
    assert shapes.fit(simulated("no-effect"), 0).diagnostics()["no_effect"]["x"] > 0.7


def test_chains_that_have_not_mixed_are_named():
    data = simulated("dgp3")
    with pytest.warns(UserWarning, match="chains for 'x' have not mixed"):
        assert (
            get_estimator("dlnm-shapes", burn=1, sweeps=10).fit(data, 0).diagnostics()["rhat"] > 1.1
        )
    easy = get_estimator("dlnm-shapes").fit(simulated("pitfall", n=600, max_lag=2), 0)
    assert 0.99 < easy.diagnostics()["rhat"] < 1.05


def test_intervals_that_are_at_odds_with_the_probability_of_no_effect_are_named():
    curves = np.random.default_rng(0).normal([0, 3], 1, (1000, 2))
    with pytest.warns(UserWarning, match="only because they are widened"):
        _warn_if_at_odds("x", 0.16, curves)
    with warnings.catch_warnings(action="error"):
        _warn_if_at_odds("x", 0.01, curves)
        _warn_if_at_odds("x", 0.16, curves[:, :1])
