from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dgps import Covariate, Dataset, Exposure, InputError
from estimators import Effects, Estimate, Estimator, Fitted, get_estimator
from estimators.interface.shared_work import Ledger, sharing
from estimators.quadratic.smooth_fit import smooth_fit
from estimators.stacked.blocks import blocks
from estimators.stacked.validation import Validation
from estimators.stacked.weights import downweight_by_null_probability, weights
from tests.support import quick, simulated

GRID = np.array([10.0, 30.0])
LINE = get_estimator("dlnm", value_basis="linear")


@pytest.fixture(scope="module")
def data():
    return simulated("pitfall", n=1200, max_lag=3)


class Scaled(Estimator):
    """A straight line's effects times `factor`, with no draws unless `draws`."""

    factor: float = 1.0
    draws: bool = False
    gives_surface: bool = True
    null: float | None = None

    def fit(self, data, seed):
        return ScaledFit(self, LINE.fit(data, seed))


class ScaledFit(Fitted):
    def __init__(self, method, line):
        self.method, self.line = method, line

    def effects(self, exposure, grid, reference):
        value = self.method.factor * self.line.surface_estimate(exposure, grid, reference)
        return Effects(
            Estimate(value.sum(1)), Estimate(value) if self.method.gives_surface else None
        )

    def null_probability(self, exposure):
        return self.method.null

    def surface_draws(self, *args):
        return self.method.factor * self.line.surface_draws(*args) if self.method.draws else None


def stack(data, *members, **settings):
    fitted = get_estimator("stacked", members=list(members), **settings).fit(data, 0)
    shares = list(fitted.diagnostics()["weights"]["x"].values())
    return fitted.effects("x", GRID, 20.0).cumulative, shares


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(30, 3000), st.integers(0, 60), st.integers(1, 4), st.booleans())
def test_blocks_are_stretches_of_one_series_whatever_the_order_of_rows(n, lags, series, shuffle):
    owner, rng = np.arange(n) * series // n, np.random.default_rng(n)
    ends = np.arange(n) + (owner + 1) * (lags + 1)
    order = rng.permutation(n) if shuffle else np.arange(n)
    x = Exposure(rng.normal(size=ends[-1] + 1), ends[order], range(lags + 1))
    held_out = blocks(Dataset(np.ones(n), {"x": x}))
    assert sorted(np.concatenate(held_out)) == list(range(n)) and len(held_out) >= 20
    for rows in held_out:
        assert (np.diff(np.sort(order[rows])) == 1).all()
    assert np.median(list(map(len, held_out))) >= min(max(lags + 1, 28), n // 20)


@pytest.mark.parametrize("role", ["cluster", "strata"])
def test_a_cluster_or_a_stratum_is_left_out_whole(data, role):
    codes = np.arange(data.n) % 150
    if role == "strata":
        grouped = replace(data, strata=Covariate(codes, "categorical"))
    else:
        grouped = replace(data, covariates={"c": Covariate(codes, "cluster")})
    assert sum(len(set(codes[rows])) for rows in blocks(grouped)) == 150


def test_errors_from_draws_are_those_of_refitting_without_each_block():
    smooth = smooth_fit(simulated("pitfall", kind="gaussian", n=200, max_lag=2))
    validation, parts = Validation(smooth, "x"), blocks(smooth.model.data)
    components = smooth.surfaces["x"].components
    posterior = components.posterior(np.full(components.count, 10.0))
    prior, count = posterior.prior, posterior.root.shape[1]
    response = validation.residuals(np.zeros((len(prior), 1)))[:, 0]
    design, expected = response[:, None] - validation.residuals(prior), np.empty(200)
    for rows in parts:
        rest = np.delete(design, rows, axis=0)
        fit = np.linalg.solve(rest.T @ rest + np.eye(count), rest.T @ np.delete(response, rows))
        expected[rows] = response[rows] - design[rows] @ fit
    exact_draws = np.r_[posterior.root.T, -posterior.root.T] * np.sqrt(count - 0.5)
    left_out = validation.left_out(posterior.mean[:, None], [exact_draws], parts)[:, 0]
    np.testing.assert_allclose(left_out, expected, atol=1e-4)
    assert abs(validation.residuals(posterior.mean[:, None])[:, 0] - expected).max() > 0.1


def test_weights_keep_their_priors_unless_a_member_is_clearly_worse():
    rng, parts, priors = (
        np.random.default_rng(0),
        np.arange(3000).reshape(100, 30),
        np.r_[2.0, 1, 1],
    )
    errors = rng.normal(size=(3000, 1)) + rng.normal(0, 0.05, (3000, 3))
    np.testing.assert_allclose(weights(errors, parts, priors), priors / 4, atol=0.02)
    # Being far out in one block is enough, as in a heat wave.
    errors[:30, 0] += 4
    np.testing.assert_allclose(weights(errors, parts, priors), [0, 0.5, 0.5], atol=0.02)
    np.testing.assert_allclose(
        downweight_by_null_probability(priors, [0.9, None, None]), [2, 0.1, 0.1]
    )
    np.testing.assert_allclose(downweight_by_null_probability(priors, [None] * 3), priors)


@pytest.mark.parametrize("draws", [True, False])
def test_a_wrong_member_gets_no_weight(data, draws):
    curve, shares = stack(data, Scaled(factor=0.5, draws=draws), "pdlnm")
    assert shares[0] < 1e-3
    np.testing.assert_allclose(curve.value, [-0.4, 0.4], atol=0.05)


@pytest.mark.parametrize("draws", [True, False])
def test_a_stack_of_one_is_that_one_with_or_without_its_draws(data, draws):
    curve, line = stack(data, Scaled(draws=draws))[0], LINE.fit(data, 0).effects("x", GRID, 20.0)
    np.testing.assert_allclose(curve.value, line.cumulative.value, rtol=1e-6)
    np.testing.assert_allclose(curve.se, line.cumulative.se, rtol=0.1 if draws else 0.5)


def test_the_interval_includes_the_members_disagreement(data):
    line = LINE.fit(data, 0).effects("x", GRID, 20.0).cumulative
    gap = 1.5 * line.se[1] / line.value[1]
    curve, shares = stack(data, *(Scaled(factor=1 + k * gap, draws=True) for k in (-1, 1)))
    np.testing.assert_allclose(shares, 0.5, atol=0.02)
    np.testing.assert_allclose(curve.value, line.value, rtol=1e-3)
    np.testing.assert_allclose(curve.se, line.se * np.hypot(1, 1.5), rtol=0.08)


@pytest.mark.parametrize("draws", [True, False])
def test_any_members_probability_of_no_effect_is_heeded(data, draws):
    shares = stack(data, Scaled(draws=draws, null=0.75), Scaled(draws=draws))[1]
    np.testing.assert_allclose(shares, [0.8, 0.2])
    with pytest.raises(ValueError, match=r"null_probability\(\) must be from 0 to 1.*got 75"):
        stack(data, Scaled(draws=draws, null=75.0))


def test_the_shapes_give_that_probability_for_each_adjustment_set():
    data = simulated("correlated", n=1500, max_lag=3)
    fitted = quick("dlnm-shapes").fit(replace(data, adjust={"x1": ("x2",), "x2": ("x1",)}), 0)
    assert fitted.null_probability("x1") == 0 and fitted.null_probability("x2") > 0.3


def test_a_member_that_refuses_is_left_out_and_named(data):
    months = replace(data, strata=Covariate(np.arange(data.n) // 30, "categorical"))
    with pytest.warns(UserWarning, match="left out of the stack: 'tdlnm' .*strata"):
        curve, shares = stack(months, "tdlnm", quick("dlnm-shapes"))
    assert shares == [1] and (curve.lower < [-0.4, 0.4]).all() and (curve.upper > [-0.4, 0.4]).all()
    assert "member 'tdlnm' refuses" in get_estimator("stacked", members=["tdlnm"]).refusal(months)


@pytest.fixture(scope="module")
def epidemics():
    return simulated("mortality", n=730, max_lag=2, epidemic=0.6)


@pytest.mark.parametrize("name", ["dlnm-shapes", "dlnam-adaptive"])
def test_a_trend_grows_unless_it_is_fixed_even_where_fits_share_work(epidemics, name):
    with sharing(Ledger()):
        grown, fixed = (
            quick(name, trend=trend).fit(epidemics, 0).diagnostics()["df of time"]
            for trend in ("adaptive", "spline")
        )
    assert grown > fixed == epidemics.covariates["time"].df


@pytest.mark.parametrize(("trend", "other"), [("adaptive", "spline"), ("spline", "adaptive")])
def test_the_stacks_trend_decides_for_its_members(epidemics, trend, other):
    def fitted(member_trend):
        members = [quick("dlnm-shapes", trend=member_trend)]
        return get_estimator("stacked", members=members, trend=trend).fit(epidemics, 0)

    alike, unlike = fitted(trend), fitted(other)
    grew = alike.diagnostics()["df of time"] > epidemics.covariates["time"].df
    assert grew == (trend == "adaptive")
    np.testing.assert_array_equal(
        *(fit.effects("x", GRID, 20.0).cumulative.value for fit in (alike, unlike))
    )


def test_a_member_that_is_asked_to_choose_its_df_is_seen_to(epidemics):
    members = [quick("dlnam", epochs=1, trend="adaptive"), "dlnm"]
    record = get_estimator("stacked", members=members).fit(epidemics, 0).diagnostics()
    assert record["members"]["1: DLNAM"]["df of time"] > record["df of time"] == 14


def test_the_adaptive_dlnam_has_no_trend_network():
    with pytest.raises(InputError, match="'adaptive' or 'spline'"):
        get_estimator("dlnam-adaptive", trend="network")


def test_a_member_without_a_surface_is_named(data):
    with pytest.raises(ValueError, match=r"member '2: Scaled': it gives no surface"):
        stack(data, "dlnm", Scaled(gives_surface=False))


@pytest.mark.parametrize(
    ("given", "why"),
    [
        ({"members": ["pdlmn"]}, "Did you mean 'pdlnm'"),
        ({"members": ["pdlnm", "pdlnm"]}, "twice"),
        ({"members": []}, "members"),
        ({"members": [get_estimator("stacked", members=["dlnm"])]}, "itself a stack"),
        ({"members": ["dlnm-mixed"]}, "runs in R"),
        ({"priors": [1, 2]}, "each of the 3 members"),
        ({"priors": [1, 2, 0]}, "priors"),
    ],
)
def test_bad_settings_are_named(given, why):
    with pytest.raises(InputError, match=why):
        get_estimator("stacked", **given)
