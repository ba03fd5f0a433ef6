"""The fast forms of the families, the test and the hierarchy, against their definitions."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg
from scipy.special import logsumexp, softmax

from dgps.subsets import as_one_group, group_rows
from estimators.averaging import any_effect, normal
from estimators.averaging.groups.alignment import Transfer, align
from estimators.averaging.groups.deviations import _PULL_FROM_ZERO, _tune, hierarchy
from estimators.averaging.mixing import allot
from estimators.averaging.surfaces import tables_without_tails
from estimators.quadratic.likelihood import TableModel
from estimators.shapes.prior import Axis
from tests.support import simulated


def likelihood(seed, size=12, signal=0.5):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(40, size))
    outcome = design @ rng.normal(0, signal, size) + rng.normal(size=40)
    return SimpleNamespace(gram=design.T @ design, score=outcome @ design)


def normal_prior(form, root):
    """The log evidence, and the posterior's mean and covariance, under N(0, root root')."""
    precision = np.eye(root.shape[1]) + root.T @ form.gram @ root
    covariance = root @ np.linalg.solve(precision, root.T)
    mean = covariance @ form.score
    return (form.score @ mean - np.linalg.slogdet(precision)[1]) / 2, mean, covariance


def assert_is_mixture(posterior, form, roots, chances):
    scaled = [root / np.sqrt(np.trace(root.T @ form.gram @ root)) for root in roots]
    parts = [normal_prior(form, np.sqrt(a) * root) for root in scaled for a in normal.SIGNALS]
    evidence, means, covariances = map(np.array, zip(*parts, strict=True))
    joint = evidence + np.log(np.repeat(chances, len(normal.SIGNALS)) / len(normal.SIGNALS))
    weights = softmax(joint)
    sd = np.sqrt(weights @ (covariances.diagonal(0, 1, 2) + means**2) - (weights @ means) ** 2)
    assert posterior.log_evidence == pytest.approx(logsumexp(joint), abs=1e-6)
    np.testing.assert_allclose(posterior.mean, weights @ means, atol=1e-5)
    assert (abs(posterior.draws.mean(axis=0) - posterior.mean) < 0.13 * sd).all()
    np.testing.assert_allclose(posterior.draws.std(axis=0), sd, rtol=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_product_kernels_are_a_mixture_of_normal_priors(seed):
    form, rng = likelihood(seed, signal=0.1 * seed), np.random.default_rng(seed)
    values, lags = (
        [rng.normal(size=(4, k)) for k in (1, 3)],
        [rng.normal(size=(3, k)) for k in (2, 3)],
    )
    chances = np.array([[0.1, 0.2], [0.3, 0.4]])
    posterior = normal.product_kernels(form, values, lags, chances, rng)
    assert_is_mixture(
        posterior, form, [np.kron(g, h) for g in values for h in lags], chances.ravel()
    )


@pytest.mark.parametrize("seed", range(4))
def test_one_term_is_such_a_mixture_too(seed):
    form, rng = likelihood(seed, signal=0.3 * seed), np.random.default_rng(seed)
    value = Axis(rng.normal(size=(2, 4)), np.array([0.3, 0.7]))
    lag = Axis(rng.normal(size=(3, 3)), np.array([0.5, 0.3, 0.2]))
    posterior = normal.one_term(form, value, lag, rng)
    roots = [np.kron(g, h)[:, None] for g in value.shapes for h in lag.shapes]
    assert_is_mixture(posterior, form, roots, np.kron(value.chances, lag.chances))
    quick = normal.one_term_evidence(form, value, lag)
    assert quick == pytest.approx(posterior.log_evidence, abs=1e-3)


def test_draws_are_allotted_in_proportion():
    rng = np.random.default_rng(0)
    for _ in range(50):
        weights = rng.dirichlet(np.full(5, 0.3)) * [0, 1, 1, 1, 1]
        counts = np.bincount(allot(weights := weights / weights.sum(), 200, rng), minlength=5)
        assert counts[0] == 0 and abs(counts - 200 * weights).max() <= 1


def test_the_p_value_is_uniform_without_an_effect(monkeypatch):
    monkeypatch.setattr(any_effect, "_SIMULATIONS", 199)
    monkeypatch.setattr(any_effect, "_SURFACES", 30)
    model = TableModel(simulated("pollutant", n=300, max_lag=2), tables_of=tables_without_tails)
    gram = model.expand(model.likelihood.at(np.zeros(model.size))).gram
    scores = (
        np.random.default_rng(1).normal(size=(300, len(root := normal.kernel_root(gram).T))) @ root
    )
    forms = (SimpleNamespace(gram=gram, score=score) for score in scores)
    p = np.array([any_effect.p_value(model.tables["x"], form) for form in forms])
    assert 0.02 < np.mean(p <= 0.05) < 0.09 and 0.43 < p.mean() < 0.57


def test_the_deviations_evidence_is_that_of_one_large_normal_model():
    forms, rng = [likelihood(seed, 6, 0.3) for seed in range(4)], np.random.default_rng(0)
    columns, prior = rng.normal(size=(6, 3)), rng.normal(size=(6, 2))
    scales, evidence = _tune(
        np.array([columns.T @ f.gram @ columns for f in forms]),
        np.array([f.score @ columns for f in forms]),
        np.array([columns.T @ f.gram @ prior for f in forms]),
        prior.T @ sum(f.gram for f in forms) @ prior,
        sum(f.score for f in forms) @ prior,
        np.array([0, 1, 1]),
    )
    whole = SimpleNamespace(
        gram=linalg.block_diag(*(f.gram for f in forms)), score=np.hstack([f.score for f in forms])
    )

    def at(scales):
        root = np.c_[np.tile(prior, (4, 1)), np.kron(np.eye(4), columns * scales)]
        return normal_prior(whole, root)[0]

    assert evidence == pytest.approx(at(scales), abs=1e-6)
    for change in ([2, 1, 1], [0.5, 1, 1], [1, 2, 2], [1, 0.5, 0.5]):
        assert at(scales * change) + _PULL_FROM_ZERO * np.log(change[:2]).sum() < evidence


def test_given_the_shared_surface_the_groups_are_those_of_deviations_that_sum_to_zero():
    data = simulated("multi-city", groups=3, n=400, max_lag=1)
    models = [TableModel(as_one_group(data, rows)) for rows in group_rows(data).values()]
    forms = [model.expand(model.likelihood.at(np.zeros(model.size))) for model in models]
    tables = tables_without_tails(data)
    aligned = align(tables["x"], [model.tables["x"] for model in models], 0.5)
    transfers = [Transfer({"x": each}) for each in aligned]
    fit = hierarchy(tables, forms, transfers)

    # The same in one model, where the three u's are a projection of independent ones.
    to_own = linalg.block_diag(*(t.times(np.eye(len(fit.estimate))) for t in transfers))
    gram = to_own.T @ linalg.block_diag(*(form.gram for form in forms)) @ to_own
    score, root = (
        np.hstack([form.score for form in forms]) @ to_own,
        np.kron(np.eye(3) - 1 / 3, fit.columns),
    )

    def given(shared):
        tiled = np.tile(shared, 3)
        form = SimpleNamespace(gram=gram, score=score - gram @ tiled)
        evidence, mean, covariance = normal_prior(form, root)
        return evidence + tiled @ (score - gram @ tiled / 2), tiled + mean, covariance

    (level, means, covariance), c = given(fit.estimate), fit.estimate
    gain = c @ (fit.shared.score - fit.shared.gram @ c / 2)
    assert gain == pytest.approx(level - given(0 * c)[0], rel=1e-6)
    np.testing.assert_allclose(np.hstack([fit.mean(k, c) for k in range(3)]), means, atol=1e-7)
    first = fit.columns @ fit.groups[0].covariance @ fit.columns.T
    np.testing.assert_allclose(first, covariance[: len(c), : len(c)], atol=1e-9)
