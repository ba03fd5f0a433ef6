"""The published quantities, against a direct computation that shares no code with them."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import harness
from analysis.fit_report.wording import with_sides_named
from analysis.measures.published import minimum_candidates
from dgps import Dataset, Exposure, InputError
from estimators import Effects, Estimate, Fitted
from harness.commands.fit import DEFAULT_ESTIMATORS
from harness.questions import summarising
from harness.questions.tabulating import Tabulating
from harness.spec.scenarios import Points
from tests.support import SHORT, lagbench, summaries

LAGS = range(4)
MODEL = {"outcome": "y", "exposure": "x", "lags": LAGS, "engine": "native", "quiet": True}


def true_surface(x):
    return 0.0008 * (x[..., None] - 19) ** 2 * np.array([1.0, 0.6, 0.3, 0.1])


def lagged(values):
    """(days, lags), with NaN before the start."""
    return np.column_stack([pd.Series(values).shift(lag) for lag in LAGS])


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x = 16 + 7 * np.sin(np.arange(1500) / 58) + rng.normal(0, 3, 1500)
    effect = np.nansum(np.einsum("tll->tl", true_surface(lagged(x))), axis=1)
    y = rng.poisson(200 * np.exp(effect)).astype(float)
    y[700] = np.nan
    return pd.DataFrame({"x": x, "y": y})


def direct(frame, surface, reference):
    """From the definitions, for a function from values (...) to their surface (..., lags)."""
    x, y, published = frame.x.to_numpy(), frame.y.to_numpy(), {}
    onward = np.mean([frame.y.shift(-lag) for lag in LAGS], axis=0)
    sides = {"": x, "_cold": np.minimum(x, reference), "_heat": np.maximum(x, reference)}
    for side, values in sides.items():
        f = surface(values) - surface(np.array([reference]))
        past = sum(pd.Series(f[:, lag]).shift(lag).to_numpy() for lag in LAGS)
        for way, effect, counts in (("backward", past, y), ("forward", f.sum(axis=1), onward)):
            known = np.isfinite(effect + counts)
            published[f"af_{way}{side}"] = np.average(
                1 - np.exp(-effect[known]), weights=counts[known]
            )
    grid = np.arange(np.ceil(10 * np.percentile(x, 1)), 10 * np.percentile(x, 99)) / 10
    published["minimum"] = grid[surface(grid).sum(axis=1).argmin()]
    return published


def poisson_regression(frame):
    """A quadratic B-spline at each lag, by plain IRLS. Returns surface(b), b and its covariance."""
    x = frame.x.to_numpy()
    knots = np.r_[[x.min()] * 3, np.percentile(x, [10, 75, 90]), [x.max()] * 3]

    def basis(values):
        return BSpline.design_matrix(values, knots, 2).toarray()[:, 1:]

    design = np.c_[np.ones(len(x)), *(pd.DataFrame(basis(x)).shift(lag) for lag in LAGS)]
    rows = np.isfinite(design.sum(axis=1) + frame.y)
    design, y = design[rows], frame.y[rows].to_numpy()
    b = np.r_[np.log(y.mean()), np.zeros(design.shape[1] - 1)]
    for _ in range(12):
        mean = np.exp(design @ b)
        b += np.linalg.solve(information := (design.T * mean) @ design, (y - mean) @ design)
    covariance = np.sum((y - mean) ** 2 / mean) / (len(y) - len(b)) * np.linalg.inv(information)
    return lambda b: lambda values: basis(values) @ b[1:].reshape(len(LAGS), -1).T, b, covariance


def test_estimates_and_limits_match_a_direct_computation(frame):
    keys = {"estimators": "dlnm", "noise": "independent", "reference": 21, "percentiles": [2.5, 99]}
    result = harness.fit(frame, **MODEL, **keys)
    published = result.summaries.set_index("quantity")[["estimate", "lower", "upper"]]
    surface, b, covariance = poisson_regression(frame)
    expected = pd.Series(direct(frame, surface(b), 21))
    np.testing.assert_allclose(published.estimate[expected.index], expected, rtol=1e-7)
    total = frame.y.sum()  # As in R's attrdl, the rows without a whole history count too.
    np.testing.assert_allclose(
        published.loc["an_forward_cold"], total * published.loc["af_forward_cold"]
    )
    curve = surface(b)(np.r_[np.percentile(frame.x, [2.5, 99]), expected.minimum]).sum(axis=1)
    np.testing.assert_allclose(
        published.estimate[["rr_p2.5", "rr_p99"]], np.exp(curve[:2] - curve[2])
    )
    assert published.estimate.minimum_percentile == pytest.approx(
        100 * np.mean(frame.x <= expected.minimum)
    )

    drawn = np.random.default_rng(1).multivariate_normal(b, covariance, 600)
    draws = pd.DataFrame([direct(frame, surface(draw), 21) for draw in drawn])
    limits = draws.quantile([0.025, 0.975]).T.to_numpy()
    gaps = np.abs(published.loc[draws.columns, ["lower", "upper"]] - limits).max(axis=1)
    # A limit's Monte Carlo error is 0.13 standard deviations; the minimum's step is 0.1.
    assert (gaps <= 0.4 * draws.std() + 0.1 * (draws.columns == "minimum")).all()


@pytest.mark.slow
def test_all_main_estimators_give_the_same_summaries_about_their_minimum(frame, tmp_path):
    frame.to_csv(tmp_path / "table.csv")
    settings = {"dlnam": SHORT["DLNAM"] | {"epochs": 600}, "tdlnm": SHORT["TDLNM"]}
    lines = [f"estimator.{k}.{key} = {v}" for k in settings for key, v in settings[k].items()]
    (tmp_path / "model.toml").write_text("\n".join(lines))
    flags = (
        "--outcome y --exposure x --lags 0:3 --reference minimum --grid 10:25:0.1 --engine native"
    )
    done = lagbench(
        "fit", "table.csv", *flags.split(), "--model", "model.toml", "--out", "out", cwd=tmp_path
    )
    table = pd.read_csv(tmp_path / "out" / "summaries.csv")
    assert ",".join(table) == "estimator,exposure,quantity,estimate,lower,upper,group,outcome"
    shared = table[~table.quantity.str.startswith(("tail_", "p_no_effect"))]
    assert shared.groupby("estimator").quantity.agg(tuple).nunique() == 1
    effects = pd.read_csv(tmp_path / "out" / "effects.csv").query("target == 'cumulative'")
    truth, page = direct(frame, true_surface, 19), (tmp_path / "out/report/index.html").read_text()
    for name in DEFAULT_ESTIMATORS:
        summaries = table[table.estimator == name].set_index("quantity")
        curve = effects[effects.estimator == name].set_index("value").estimate
        assert curve.idxmin() == summaries.estimate.minimum and abs(curve.min()) < 1e-6
        assert abs(summaries.estimate.minimum - 19) < 1.5
        estimate, lower, upper = summaries.loc["af_backward", ["estimate", "lower", "upper"]]
        assert lower < estimate < upper < lower + 0.03
        assert estimate == pytest.approx(truth["af_backward"], abs=0.012)
        assert f"{estimate:.1%} ({lower:.1%} to {upper:.1%})" in done.stdout
        assert f"{lower:.2%}" in page
    assert 'href="../summaries.csv"' in page


class Known(Fitted):
    """A model from before there were draws. With `only`, it answers on that grid alone."""

    def __init__(self, only=None):
        self.only = only

    def effects(self, exposure, grid, reference):
        assert self.only is None or np.array_equal(grid, self.only)
        surface = true_surface(grid) - true_surface(np.array([reference]))
        return Effects(*(Estimate.normal(x, 0.1 * abs(x)) for x in (surface.sum(axis=1), surface)))


def cohort(family="poisson"):
    rng = np.random.default_rng(0)
    exposure = Exposure.from_history(rng.normal(18, 5, (3000, 4)), LAGS)
    return Dataset(rng.integers(2, size=3000), {"x": exposure}, family)


def quantities(data):
    return summaries(Known(), data, 19.0, [99], np.empty((0, 2)))


def test_rows_without_a_series_or_draws_get_what_can_be_given(monkeypatch):
    published = quantities(data := cohort())
    effect = np.einsum("tll->t", true_surface(data.exposures["x"].history))
    expected = np.average(1 - np.exp(-effect), weights=data.outcome)
    assert published["af_backward"] == (pytest.approx(expected), None, None)
    assert published["minimum"] == (19, None, None) and "af_forward" not in published
    assert published["rr_p99"].lower < published["rr_p99"].estimate
    monkeypatch.setattr(summarising, "_EXACT_POINTS", 2000)
    assert 0 < abs(quantities(data)["af_backward"].estimate / expected - 1) < 1e-4


@pytest.mark.parametrize(("family", "name"), [("bernoulli", "or"), ("gaussian", "difference")])
def test_only_counts_have_attributable_figures(family, name):
    published = quantities(cohort(family))
    assert set(published) == {"minimum", "minimum_percentile", "value_p99", f"{name}_p99"}
    effect = true_surface(np.array(published["value_p99"].estimate)).sum()
    assert published[f"{name}_p99"].estimate == pytest.approx(
        np.exp(effect) if name == "or" else effect
    )


def test_a_model_that_fails_off_its_grid_keeps_its_effects():
    grid = np.array([10.0, 19.0, 30.0])
    question = Tabulating({"x": Points(grid, 19.0, LAGS)}, {}, (99.0,), (), {})
    with pytest.warns(UserWarning, match="no summaries of 'x': AssertionError"):
        rows = question.ask(Known(only=grid), cohort(), 0).rows
    assert [row["target"] for row in rows] == ["cumulative"] * 3 + ["surface"] * 12 + ["predictor"]


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-7, 0), (3e5, -1e6), (1, 1e9)])
def test_the_minimum_is_sought_finely_in_any_units(unit, origin):
    values = origin + unit * np.random.default_rng(0).gamma(2, 3, 500)
    grid, (low, high) = minimum_candidates(values), np.percentile(values, [1, 99])
    assert 99 <= len(grid) <= 1001
    assert 0 <= grid[0] - low < (high - low) / 99 and 0 <= high - grid[-1] < (high - low) / 99


def test_an_indicator_has_its_minimum_at_one_of_its_values():
    assert list(minimum_candidates(np.r_[np.zeros(999), 1])) == [0, 1]


class Falling(Fitted):
    def effects(self, exposure, grid, reference):
        return Effects(Estimate(np.log(reference + 30) - np.log(grid + 30)))

    def is_additive(self, exposure):
        return True


@pytest.mark.parametrize("percentiles", [[1, 99], [0.1, 99.9]])
def test_no_effect_against_the_minimum_is_below_one(percentiles):
    published = summaries(Falling(), cohort(), 19.0, percentiles, np.empty((0, 2)))
    assert published[f"rr_p{percentiles[1]}"].estimate == 1
    assert published["minimum"].estimate == published[f"value_p{percentiles[1]}"].estimate


@pytest.mark.parametrize(
    ("column", "stated", "sides"),
    [
        ("tmean", {}, {"heat"}),
        ("x", {"unit": "°C"}, {"heat"}),
        ("tmean", {"temperature": False}, {"above"}),
        ("x", {"unit": "µg/m³"}, {"above"}),
        ("attempts", {}, {"above", "heat"}),
    ],
)
def test_only_a_temperature_has_heat_but_released_names_stay(column, stated, sides):
    row = {"exposure": column, "quantity": "af_forward_heat"}
    named = with_sides_named([row], {"exposure": {column: stated}})
    assert {row["quantity"].removeprefix("af_forward_") for row in named} == sides


def test_a_reference_beyond_the_data_is_refused_for_a_curve(frame):
    with pytest.raises(InputError, match="needs a linear basis, which is not that of pdlnm"):
        harness.fit(frame, **MODEL, estimators="pdlnm", reference=60)
