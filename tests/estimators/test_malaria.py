"""The survey design: its DGP, its adjustment sets, and its two estimators."""

from dataclasses import replace

import numpy as np
import pytest

from dgps import Family, get_dgp
from dgps.scenarios.malaria import LAGS, PAPER_ADJUSTMENT
from estimators import check_estimator, get_estimator
from estimators.composition.adjustment_sets import fit_each_set, refusal
from estimators.mixed import estimator as mixed
from estimators.rbridge.probe import r_status
from tests.support import need


def survey(**settings):
    return get_dgp("malaria", **settings).simulate(np.random.default_rng(0))


def curve_and_truth(fitted, name):
    dgp = get_dgp("malaria")
    grid, reference = dgp.grid(name)
    truth = dgp.surface(name, np.r_[grid[20:81:10], reference][:, None], np.array(LAGS)).sum(1)
    return fitted.effects(name, grid[20:81:10], reference).cumulative, truth[:-1] - truth[-1]


def test_the_design_has_the_shape_of_the_papers():
    data = survey(n=22_000, adjustment="paper")
    assert (data.family, len(data.covariates["country"].levels)) == (Family.BERNOULLI, 26)
    assert [x.lags for x in data.exposures.values()] == [range(1, 7)] * 5
    assert [len(others) for others in data.adjust.values()] == [1, 1, 2, 3, 4]
    means = [data.exposures[k].history.mean(axis=1) for k in ("precipitation", "soil-moisture")]
    assert np.corrcoef(means)[0, 1] > 0.4
    cluster, country = (data.covariates[k].codes for k in ("cluster", "country"))
    assert len(set(zip(cluster, country, strict=True))) == len(set(cluster)) == 1000


def test_each_target_is_fitted_with_its_own_adjustment_set():
    fitted = fit_each_set(get_estimator("dlnam", epochs=1), survey(n=1000, adjustment="paper"), 0)
    for target, others in PAPER_ADJUSTMENT.items():
        assert list(fitted.fits[target].model.networks) == [target, *others, "month", "year"]


@pytest.mark.slow
def test_dlnam_recovers_the_curves_from_minibatches():
    settings = {"epochs": 20, "batch_fraction": 0.01, "laplace": "target"}
    fitted = get_estimator("dlnam", **settings).fit(survey(n=60_000), 0)
    for name in PAPER_ADJUSTMENT:
        curve, truth = curve_and_truth(fitted, name)
        assert np.sqrt(np.mean((curve.value - truth) ** 2)) < 0.5 * truth.std(), name


def test_estimators_refuse_by_name_what_they_cannot_fit():
    data = survey(n=22_000)
    assert "bernoulli" in refusal(get_estimator("tdlnm", log1p=True), data)
    assert "'cluster' as fixed effects, and 1,000 levels" in refusal(get_estimator("tdlnm"), data)
    assert "cannot be told apart from that of 'cluster'" in refusal(get_estimator("pdlnm"), data)
    counts = replace(data, family=Family.QUASIPOISSON)
    assert "quasipoisson" in refusal(get_estimator("dlnm-mixed"), counts)


def fit_mixed(n, merge_rows=True):
    data, distinct = replace(survey(n=n), adjust={"precipitation": ()}), mixed.distinct_rows
    if not merge_rows:
        mixed.distinct_rows = lambda data: (np.arange(data.n), np.ones(data.n))
    try:
        fitted = get_estimator("dlnm-mixed").fit(data, 0)
    finally:
        mixed.distinct_rows = distinct
    return *curve_and_truth(fitted, "precipitation"), fitted.diagnostics()


@pytest.fixture
def with_glmmtmb(in_r):
    problem = r_status().lacks(["glmmTMB"])
    need(not problem, problem)
    return in_r


def test_the_mixed_model_recovers_a_curve_and_the_spread_of_countries(with_glmmtmb):
    curve, truth, diagnostics = with_glmmtmb(fit_mixed, 30_000)
    assert np.sqrt(np.mean((curve.value - truth) ** 2)) < 0.5 * truth.std()
    assert 0.3 < diagnostics["sd of country"] < 0.7


def test_merging_identical_rows_changes_nothing(with_glmmtmb):
    merged, whole = (with_glmmtmb(fit_mixed, 3000, merge)[0] for merge in (True, False))
    np.testing.assert_allclose((merged.value, merged.se), (whole.value, whole.se), atol=1e-4)


@pytest.mark.slow
def test_the_mixed_model_conforms(with_glmmtmb):
    with_glmmtmb(check_estimator, get_estimator("dlnm-mixed"))
