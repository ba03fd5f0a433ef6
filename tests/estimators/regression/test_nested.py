"""Fitting many GLMs together against fitting each alone."""

import numpy as np
import pytest

from dgps import Dataset, Exposure, Family
from estimators.regression import glm, nested
from estimators.regression.columns import Columns
from estimators.regression.working import starting_predictor


def problem(family, strength, level=1.0):
    rng = np.random.default_rng(0)
    design, offset = np.c_[np.ones(1300), rng.normal(size=(1300, 8))], rng.normal(0, 0.3, 1300)
    design[:, 3:] += design[:, 1:2]
    mean = family.mean(level + offset + strength * design[:, 1:] @ rng.normal(size=8))
    draw = {"gaussian": rng.normal, "bernoulli": lambda p: rng.random(1300) < p}
    outcome = draw.get(family, rng.poisson)(mean)
    x = {"x": Exposure.from_series(design[:, 3], range(1))}
    combinations = [rng.normal(size=(6, k)) for k in (1, 2, 4, 6)]
    return design, combinations, Dataset(outcome, x, family, offset=offset)


def together(design, combinations, data):
    covariates, start = Columns(design[:, :3]), starting_predictor(data)
    return nested.fit_together(data, covariates, design[:, 3:], combinations, start)


def alone(design, combination, data):
    fit = glm.GLM(data, Columns(design[:, :3]), design[:, 3:] @ combination)
    return fit.deviance, data.family.pearson(data.outcome, fit.mean)


@pytest.mark.parametrize("family", [Family.POISSON, Family.BERNOULLI, Family.GAUSSIAN])
@pytest.mark.parametrize(("strength", "level"), [(0.03, 4.0), (0.1, -1.0), (0.7, 1.0)])
def test_each_model_gets_its_own_fit_however_far_apart_they_are(family, strength, level):
    design, combinations, data = problem(family, strength, level)
    statistics, _ = together(design, combinations, data)
    expected = np.array([alone(design, combination, data) for combination in combinations])
    np.testing.assert_allclose(statistics[:, 0], expected[:, 0], rtol=1e-8)
    np.testing.assert_allclose(statistics[:, 1], expected[:, 1], rtol=1e-4)


def test_like_models_need_no_fit_of_their_own(monkeypatch):
    design, combinations, data = problem(Family.POISSON, 0.03, 4.0)
    monkeypatch.delattr(glm, "GLM")
    statistics, guess = together(design, combinations, data)
    assert np.isfinite(statistics).all()
    assert np.exp(guess).sum() == pytest.approx(data.outcome.sum())


def test_collinear_models_have_no_result():
    design, combinations, data = problem(Family.POISSON, 0.03)
    combinations[1][:, 1] = 2 * combinations[1][:, 0]
    design[:, 8] = design[:, 1]
    statistics, _ = together(design, combinations, data)
    assert np.isnan(statistics[:, 0]).tolist() == [False, True, False, True]
    design[:, 2] = design[:, 1]
    assert np.isnan(together(design, combinations, data)[0]).all()
