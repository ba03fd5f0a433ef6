"""df = "auto"."""

from dataclasses import replace

import numpy as np
import pytest

from dgps import Covariate, InputError
from dgps.subsets import take_rows
from estimators import choose_df
from estimators.regression.df_selection import candidate_df
from tests.support import quick, simulated


def mortality(name="mortality", **settings):
    return simulated(name, **{"n": 1461, "max_lag": 3, "df_a_year": "auto"} | settings)


def time_df(data):
    return choose_df(data).covariates["time"].df


def test_epidemics_get_more_df_than_a_season_and_the_exposures_effect_gets_none():
    calm = [time_df(mortality(epidemic=0.0, effect=effect)) for effect in (0.0, 4.0)]
    assert 8 <= min(calm) <= max(calm) <= 24 and time_df(mortality(epidemic=1.0)) >= 64


def test_groups_and_outcomes_each_have_their_own_trend_while_it_is_chosen():
    for name in ("multi-city", "multi-outcome"):
        size = {"groups": 3} if name == "multi-city" else {}
        flat = mortality(name, n=730, seasonal=True, epidemic=0.0, **size)
        assert (
            time_df(flat) <= 16
            and time_df(mortality(name, n=730, seasonal=True, epidemic=1.0, **size)) >= 32
        )


@pytest.mark.parametrize(("frequency", "least", "most"), [(0.0, 1, 1), (1.0, 3, 6), (3.0, 8, 16)])
def test_a_smooth_gets_the_df_that_its_shape_needs(frequency, least, most):
    data, z = simulated("dgp1", n=1000, max_lag=2), np.random.default_rng(1).uniform(-3, 3, 1000)
    offset = 0.1 * z + 0.3 * np.sin(frequency * z)
    data = replace(data, covariates={"z": Covariate(z, "smooth", "auto")}, offset=offset)
    assert least <= choose_df(data).covariates["z"].df <= most


@pytest.mark.parametrize(("times", "most"), [(3, 1), (120, 24), (520, 96), (5114, 384)])
def test_the_largest_df_that_is_tried(times, most):
    assert candidate_df(Covariate(np.arange(times), "trend", "auto"))[-1] == most


@pytest.mark.parametrize("name", ["dlnm", "pdlnm", "tdlnm", "dlnam", "dlnm-shapes", "stacked"])
def test_a_direct_call_gives_every_estimator_the_same_df(name):
    data = mortality(n=730, epidemic=1.0)
    assert quick(name).refusal(data) is None
    assert quick(name).fit(data, 0).diagnostics()["df of time"] == time_df(data) > 14


def test_what_cannot_be_chosen_is_refused():
    with pytest.raises(InputError, match="is for a smooth, trend or season, not a linear term"):
        Covariate([1, 2], "linear", "auto")
    with pytest.raises(InputError, match="at least 1, or 'auto'; got 'many'"):
        Covariate([1, 2], "trend", "many")
    with pytest.raises(InputError, match="too few rows to choose the df of 'time'"):
        choose_df(take_rows(mortality(), np.arange(30)))
