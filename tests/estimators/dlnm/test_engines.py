import warnings
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgps import Covariate, Dataset, Exposure, Family
from estimators import get_estimator
from estimators.dlnm.native import NativeEngine
from estimators.interface.shared_work import Ledger, sharing
from estimators.regression import reml
from tests.support import fit_effects, reference, reference_series

SPLINES = ["dlnm-qaic", "dlnm-qbic", "pdlnm"]
SINGLE = ["dgp1", "dgp2", "dgp3", "dgp4"]


def fit_all(engine, series, names):
    data = reference_series(series)
    with sharing(Ledger()):
        return {name: fit_effects(get_estimator(name, engine=engine), data) for name in names}


def assert_matches_reference(fits, series, penalised_tolerance):
    for row in reference("selected", series).itertuples():
        if row.estimator in fits:
            assert fits[row.estimator][1]["df"][row.exposure] == [row.value_df, row.lag_df]
    expected = reference("splines", series)
    groups = expected[expected.estimator.isin(fits)].groupby(["estimator", "exposure", "target"])
    assert len(groups) >= len(fits)
    for (name, exposure, target), rows in groups:
        ours = getattr(fits[name][0][exposure], target)
        at = (rows.value, rows.lag.astype(int)) if target == "surface" else rows.value
        tolerance = penalised_tolerance if name == "pdlnm" else 1e-6
        np.testing.assert_allclose(ours.value[at], rows.estimate, rtol=0, atol=tolerance)
        np.testing.assert_allclose(ours.se[at], rows.se, rtol=0, atol=tolerance)


@pytest.mark.parametrize("series", [*SINGLE, "joint"])
def test_native_engine_matches_the_reference(series):
    assert_matches_reference(
        fit_all("native", series, SPLINES), series, 1e-3 if series == "joint" else 1e-4
    )


@pytest.mark.slow
@pytest.mark.r
@pytest.mark.parametrize("series", SINGLE)
def test_r_engine_matches_the_reference(series, in_r):
    assert_matches_reference(in_r(fit_all, "r", series, SPLINES), series, 1e-6)


def random_data(seed, n, lags, skew, family, count=1, covariates=False):
    rng = np.random.default_rng(seed)
    draws = rng.gamma(skew, 1, (count, n + lags[-1])) / np.sqrt(skew) - np.sqrt(skew)
    exposures = {f"x{k}": Exposure.from_series(20 + 4 * row, lags) for k, row in enumerate(draws)}
    weights = np.exp(-np.arange(len(lags)) / 2)
    effect = sum(0.3 * np.tanh((x.history - 21) / 3) @ weights for x in exposures.values())
    mean = Family(family).mean(effect + 3 * (family == "poisson"))
    draw = {
        "poisson": rng.poisson,
        "gaussian": lambda m: rng.normal(m, 0.3),
        "bernoulli": lambda m: rng.random(n) < m,
    }
    data = Dataset(draw[family](mean), exposures, family)
    if not covariates:
        return data
    others = {
        "s": Covariate(rng.normal(size=n), "smooth", 3),
        "l": Covariate(rng.normal(size=n), "linear"),
        "c": Covariate(rng.integers(3, size=n), "categorical"),
    }
    return replace(data, covariates=others, offset=rng.normal(0, 0.05, n))


def with_covariate_effects(estimator, data):
    effects, record = fit_effects(estimator, data, np.linspace(16, 28, 7))
    estimates = [
        getattr(e, target) for e in effects.values() for target in ("cumulative", "surface")
    ]
    if data.covariates:
        fitted = estimator.fit(data, 0)
        estimates += [
            fitted.covariate_effect(k, np.array([0.0, 1.0, 2.0]), 1.0) for k in data.covariates
        ]
    return np.concatenate([np.r_[e.value.ravel(), e.se.ravel()] for e in estimates]), record


@pytest.mark.r
@settings(max_examples=14)
@given(
    seed=st.integers(0, 1000),
    n=st.integers(300, 900),
    first=st.integers(0, 2),
    count=st.integers(1, 22),
    skew=st.sampled_from([2.0, 6.0, 100.0]),
    family=st.sampled_from(["poisson", "poisson", "gaussian", "bernoulli"]),
    exposures=st.integers(1, 2),
    covariates=st.booleans(),
)
def test_engines_agree(in_r, seed, n, first, count, skew, family, exposures, covariates):
    data = random_data(seed, n, range(first, first + count), skew, family, exposures, covariates)
    ours, record = with_covariate_effects(get_estimator("dlnm-qaic", max_df=4), data)
    in_r_engine = get_estimator("dlnm-qaic", engine="r", max_df=4)
    theirs, r_record = in_r(with_covariate_effects, in_r_engine, data)
    assert record["df"] == r_record["df"]
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6)

    # Where REML is flat, the two optimisers stop at different points. So ours must reach as low a
    # criterion as mgcv's, and give mgcv's fit at mgcv's smoothing parameters.
    small = {"value_df": 6, "lag_df": 5}
    theirs, r_record = in_r(
        with_covariate_effects, get_estimator("pdlnm", engine="r", **small), data
    )

    def at_mgcvs(criterion):
        point = criterion.at(np.log(np.atleast_1d(r_record["smoothing"])))
        assert reml.minimise_reml(criterion).score < point.score + 1e-3
        return point

    with patch("estimators.regression.penalised.minimise_reml", at_mgcvs):
        ours, _ = with_covariate_effects(get_estimator("pdlnm", **small), data)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-5)


@pytest.mark.r
@pytest.mark.parametrize(("family", "lags"), [("poisson", 12), ("gaussian", 7), ("poisson", 3)])
def test_the_ridge_on_long_lags_is_mgcvs(in_r, family, lags):
    data, small = random_data(1, 800, range(lags), 6.0, family, 1, True), {"value_df": 5}
    ours, record = with_covariate_effects(get_estimator("pdlnm-ridge", **small), data)
    theirs, _ = in_r(
        with_covariate_effects, get_estimator("pdlnm-ridge", engine="r", **small), data
    )
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-3)
    plain, _ = with_covariate_effects(get_estimator("pdlnm", **small), data)
    assert len(record["smoothing"]) == 3 and np.abs(ours - plain).max() > 2e-3


def test_both_criteria_share_one_search_and_each_is_charged(monkeypatch):
    calls, search = [], NativeEngine.search

    def counted(*args):
        calls.append(args)
        warnings.warn("from the search", stacklevel=1)
        return search(*args)

    monkeypatch.setattr(NativeEngine, "search", counted)
    data, ledger = random_data(0, 300, range(5), 6.0, "poisson"), Ledger()
    with sharing(ledger), pytest.warns(UserWarning, match="from the search") as caught:
        get_estimator("dlnm-qaic").fit(data, 0)
        assert not ledger.saved.any()
        get_estimator("dlnm-qbic").fit(data, 0)
    assert (len(calls), len(caught)) == (1, 2)
    assert (ledger.saved == next(iter(ledger.entries.values()))[1]).all() and ledger.saved.all()


def test_a_constant_exposure_has_no_cross_basis():
    data = Dataset(np.ones(50), {"x": Exposure.from_series(np.ones(52), range(3))})
    with pytest.raises(ValueError, match="no cross-basis for 'x' has full rank"):
        get_estimator("dlnm-qaic").fit(data, 0)
