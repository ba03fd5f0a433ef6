"""What a fit's figures show, read back from `harness.plot`."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import ConciseDateFormatter

import harness
from dgps import InputError
from tests.support import HERE, weather_and_deaths


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    tables = [weather_and_deaths(3, seed).assign(city=f"c{seed}") for seed in range(4)]
    exposure = {
        "lags": "0:4",
        "reference": "minimum",
        "label": "$Mean$",
        "unit": "°C",
        "at": [2, 23],
    }
    model = {
        "exposure": {"tmean": exposure},
        "covariate": {"time": {"kind": "trend", "calendar": "time", "df": 2}},
        "estimator": {"two-stage": {"predictors": ["mean(tmean)"]}},
    }
    options = {"outcome": "death", "group": "city", "estimators": ["two-stage", "dlnm"]}
    folder = tmp_path_factory.mktemp("fit")
    return folder, harness.fit(
        pd.concat(tables), folder, model=model, **options, report=False, quiet=True
    )


def test_the_curve_has_its_unit_a_histogram_and_an_axis_that_extreme_days_do_not_set(fitted):
    ax = harness.plot(fitted[0]).axes[0]
    assert ax.get_xlabel() == "$Mean$ (°C)" and len(ax.containers[0]) > 15
    limits = np.exp(fitted[1].effects.query("target == 'cumulative' and group.isna()").upper)
    highest_percentile = fitted[1].summaries.query("quantity == 'rr_p1' and group.isna()").upper
    assert highest_percentile.max() < ax.get_ylim()[1] < limits.max()


def test_lag_curves_are_at_the_chosen_values(fitted):
    for ax in harness.plot(fitted[0], "lag-response").axes:
        assert [text.get_text() for text in ax.get_legend().get_texts()] == ["at 2 °C", "at 23 °C"]
        assert ax.get_xlabel() == "Lag (days)"


def test_the_forest_ends_with_the_pooled_row_and_its_numbers(fitted):
    ax = harness.plot(fitted[0], "group-forest").axes[0]
    row = fitted[1].summaries.query("quantity == 'rr_p1' and group.isna()").iloc[0]
    assert ax.get_yticklabels()[-1].get_text() == "Pooled"
    assert ax.texts[-1].get_text() == f"{row.estimate:.3f} ({row.lower:.3f} to {row.upper:.3f})"


def test_no_colour_is_saturated_and_time_is_in_dates(fitted):
    ax = harness.plot(fitted[0], "surface").axes[0]
    (image,) = ax.images
    assert np.abs(image.get_array()).max() <= image.norm.vmax
    ax = harness.plot(fitted[0], "covariates").axes[0]
    assert isinstance(ax.xaxis.get_major_formatter(), ConciseDateFormatter)
    assert pd.Timestamp(ax.lines[-1].get_xdata()[0], unit="D") == pd.Timestamp("2001-01-05")


def test_other_figures_and_those_of_released_folders(fitted):
    assert len(harness.plot(fitted[0], "modification").axes) == 2
    assert len(harness.plot(fitted[0], "group-curves").axes) == 4
    for version in (1, 2):
        assert harness.plot(HERE / f"data/format-{version}/fit").axes[0].lines
    with pytest.raises(InputError, match="unknown figure 'forest'"):
        harness.plot(fitted[0], "forest")
