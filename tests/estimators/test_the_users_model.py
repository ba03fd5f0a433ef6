"""No built-in changes the model that it is given, or ignores a part of the data."""

from dataclasses import replace

import numpy as np
import pytest

from dgps import Covariate, Dataset, Exposure, InputError
from estimators.registry import BUILT_IN
from estimators.regression import covariate_fit, newton
from tests.support import MEMBER_STACK, quick, simulated

NATIVE = [name for name, estimator in BUILT_IN.items() if "native" in estimator.engines()]
CHOOSERS = ["dlnam", "dlnam-adaptive", "dlnm-shapes", "stacked", MEMBER_STACK]


def rise(fitted):
    curve = fitted.effects("x", np.array([25.0]), 15.0).cumulative
    return curve.value[0], curve.se[0]


@pytest.fixture(scope="module")
def too_stiff():
    """Data whose trend and smooth covariate would both fit far better with more df."""
    data, rng = simulated("mortality", n=730, max_lag=2, epidemic=0.6), np.random.default_rng(1)
    z = rng.uniform(-3, 3, data.n)
    covariates = {**data.covariates, "z": Covariate(z, "smooth")}
    return replace(data, covariates=covariates, offset=0.3 * np.sin(3 * z))


@pytest.mark.parametrize("name", CHOOSERS)
@pytest.mark.parametrize("asked", [None, "trend", "smooth"])
def test_a_df_is_kept_unless_its_choice_is_asked_for(too_stiff, name, asked):
    settings = {asked: "adaptive"} if asked else {}
    record = quick(name, **settings).fit(too_stiff, 0).diagnostics()
    assert record["df of time"] >= 14 and record["df of z"] >= 3 and "members" not in record
    assert (record["df of time"] > 14, record["df of z"] > 3) == (
        asked == "trend",
        asked == "smooth",
    )


@pytest.mark.filterwarnings("ignore:the fit to the")
@pytest.mark.parametrize("name", ["dlnam-hierarchical", "dlnam-multitask"])
def test_each_group_and_outcome_keeps_it_too(name):
    dgp = "multi-city" if name == "dlnam-hierarchical" else "multi-outcome"
    data = simulated(dgp, n=730, max_lag=1, seasonal=True, epidemic=1.0)
    kept, chosen = (
        quick(name, epochs=1, **settings).fit(data, 0).diagnostics()["df of time"]
        for settings in ({}, {"trend": "adaptive"})
    )
    assert kept == [14] and max(chosen) > 14


@pytest.fixture(scope="module")
def two_towns():
    """The warmer town has the more deaths, and temperature has no effect."""
    rng, town = np.random.default_rng(0), np.arange(1000) // 500
    history = rng.normal(16 + 8 * town[:, None], 5, (1000, 3))
    exposures = {"x": Exposure.from_history(history, range(3))}
    return Dataset(rng.poisson(100 * np.exp(town)), exposures, groups=town)


@pytest.mark.parametrize("name", NATIVE)
def test_a_direct_call_allows_for_groups(two_towns, name):
    value, se = rise(quick(name).fit(two_towns, 0))
    assert abs(value) < 0.02 + 3 * se < 0.2


def test_so_does_a_direct_batch(two_towns):
    (fitted,) = quick("dlnam").fit_batch([two_towns], [0], "cpu:0")
    assert abs(rise(fitted)[0]) < 0.05


@pytest.mark.parametrize("name", ["dlnm", "pdlnm", "dlnam", "dlnm-shapes"])
def test_a_direct_call_keeps_to_the_adjustment_sets(name):
    data = simulated("correlated", n=500, max_lag=2)
    first, second = data.exposures
    alone = replace(data, exposures={second: data.exposures[second]})
    apart = replace(data, adjust={first: (second,), second: ()})
    curves = (quick(name).fit(d, 0).effects(second, np.arange(30.0), 20.0) for d in (alone, apart))
    np.testing.assert_array_equal(*(effects.cumulative.value for effects in curves))


def test_a_direct_call_refuses_what_a_study_would(two_towns):
    plain = replace(two_towns, groups=None)
    same = {"x again": Covariate(plain.exposures["x"].history.mean(axis=1))}
    for estimator, data, why in [
        (quick("tdlnm", log1p=True), replace(plain, offset=np.arange(1000) / 1e3), "an offset"),
        (quick("tdlnm"), replace(plain, strata=np.arange(1000) // 10), "strata"),
        (quick("dlnam"), replace(plain, covariates=same), "cannot be told apart"),
    ]:
        with pytest.raises(InputError, match=f"cannot fit these data: .*{why}"):
            estimator.fit(data, 0)


@pytest.mark.parametrize("name", CHOOSERS)
def test_covariates_that_have_not_converged_are_warned_of(too_stiff, name, monkeypatch):
    monkeypatch.setattr(newton, "_MOST_STEPS", 1)
    monkeypatch.setattr(covariate_fit, "EXACT", 0.0)
    with pytest.warns(UserWarning, match="the covariates' coefficients have not converged"):
        quick(name).fit(too_stiff, 0)
