"""Serial noise: against dense algebra and R, and in each estimator."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from dgps import Covariate, Dataset, Exposure, get_dgp
from dgps.scenarios.outcomes import draw
from dgps.subsets import GROUP_STRIDE, take_rows
from estimators import Estimator, get_estimator
from estimators.composition.groups_and_outcomes import Divided
from estimators.dlnm.native import NativeEngine
from estimators.regression import serial_estimation
from estimators.regression.covariates import Adjustment
from estimators.regression.dispersion import Rule
from estimators.regression.glm import GLM
from estimators.regression.noise import under_noise
from estimators.regression.pilot import pilot_fit, pilot_surface
from estimators.regression.profile import blocks_of, profile
from estimators.regression.serial.envelope import Envelope
from estimators.regression.serial.jumps import Jumps
from estimators.regression.serial.process import Autoregression, States
from tests.support import NOISE_TAKERS, in_rscript, quick

LINE = {"value_basis": "linear", "lag_log_knots": 0}


def correlations(roots, count):
    """Of an AR(2), from its moving-average form."""
    impulse = signal.lfilter([1], np.poly(roots), np.eye(1, 20_000)[0])
    return np.array([impulse[k:] @ impulse[: len(impulse) - k] for k in range(count)]) / (
        impulse @ impulse
    )


def series(seed=0, n=1500, family="poisson", sd=0.15, roots=(0.9, 0.3), **more):
    """A persistent exposure whose cumulative effect rises by 0.2 from 15 to 25."""
    rng = np.random.default_rng(seed)
    x = Exposure.from_series(20 + signal.lfilter([2], [1, -0.9], rng.normal(size=n + 2)), range(3))
    u = signal.lfilter([1], np.poly(roots), rng.normal(size=n + 500))[500:]
    eta = 5 + 0.02 * (x.history.mean(axis=1) - 20) + sd * u / u.std()
    return Dataset(
        draw(family, eta, 0.01 if family == "gaussian" else 1.0, rng), {"x": x}, family, **more
    )


def rise(fitted):
    curve = fitted.effects("x", np.array([25.0]), 15.0).cumulative
    return curve.value[0], curve.se[0]


@given(st.integers(0, 1000), st.floats(0, 0.98), st.floats(0, 0.9), st.integers(1, 3))
def test_the_envelope_gives_the_dense_generalised_least_squares(seed, first, second, groups):
    rng, n = np.random.default_rng(seed), 90
    day, group = rng.integers(0, 120, n), rng.integers(0, groups, n)
    covariates = {"t": Covariate(day, "trend", 6), "k": Covariate(day % 3, "categorical")}
    data = replace(series(n=n, family="gaussian"), covariates=covariates)
    noise = Autoregression(States.of(day + GROUP_STRIDE * group), (first, second), 0.7)
    columns, weights = Adjustment(data).with_noise(noise), rng.gamma(2, 1, n)
    surface, z = rng.normal(size=(n, 3)), columns.matrix.toarray()
    adjusted = profile(blocks_of(surface), columns, weights)

    latent = correlations((first, second), 120)[abs(day[:, None] - day)] * (group[:, None] == group)
    covariance, design = np.diag(1 / weights) + 0.7 * latent, np.c_[z, surface]
    information = design.T @ np.linalg.solve(covariance, design)
    expected = np.linalg.inv(information)
    np.testing.assert_allclose(np.linalg.inv(adjusted.information), expected[-3:, -3:], atol=1e-8)
    log_determinant = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information[:-3, :-3])[1]
    assert adjusted.covariates.log_determinant - noise.log_determinant == pytest.approx(
        log_determinant + np.log(weights).sum(), abs=1e-6
    )
    contrasts = columns.contrasts("t", np.array([10.0, 90.0]), 50.0)
    dense = contrasts.toarray()[:, : z.shape[1]]
    variances = np.diag(dense @ np.linalg.solve(information[:-3, :-3], dense.T))
    np.testing.assert_allclose(adjusted.covariates.variances(contrasts), variances, rtol=1e-6)
    right = rng.normal(size=(columns.width, 2))
    np.testing.assert_allclose(
        adjusted.covariates.solve(right[:, 0]), adjusted.covariates.solve(right)[:, 0]
    )


@given(st.integers(0, 1000), st.floats(0, 0.98), st.floats(0, 0.9))
def test_the_innovations_variances_are_the_dense_ones(seed, first, second):
    rng, n = np.random.default_rng(seed), 90
    day = rng.integers(0, 120, n)
    data = series(n=n, covariates={"t": Covariate(day, "trend", 6)})
    states = States.of(day + GROUP_STRIDE * rng.integers(0, 2, n))
    jumps = Jumps(frozenset(), rng.exponential(0.1, len(states)))
    noise = Autoregression(states, (first, second), 0.7, jumps=jumps)
    columns, u = Adjustment(data).with_noise(noise), rng.normal(size=len(states))
    gram = columns.gram(rng.gamma(2, 1, n))
    posterior = gram.solve(np.eye(columns.width))[-len(u) :, -len(u) :]
    root = sum(np.diag(noise.whitening[k, k:], -k) for k in range(3))
    squares, variances, shares = noise.innovations(u, gram.state_covariances())
    np.testing.assert_allclose(squares / variances, (root @ u) ** 2, atol=1e-8)
    np.testing.assert_allclose(shares, 1 - np.diag(root @ posterior @ root.T), atol=1e-8)


@pytest.mark.parametrize("family", ["quasipoisson", "gaussian", "negative-binomial"])
def test_the_processs_gradient_is_that_of_its_criterion(family):
    data = replace(series(n=400), family=family, covariates={"t": Covariate(range(400), "trend")})
    data, columns = under_noise(data, Adjustment(data), "independent", Rule.PEARSON)
    envelope = Envelope(columns.matrix, States.of(data.times))
    fit, jumps = GLM(data, columns, data.exposures["x"].history), Jumps(frozenset(), 1e-4)
    criterion = serial_estimation.Criterion(fit, envelope, Rule.PEARSON, 100.0, jumps)
    at = np.array([2.0, 0.5, -0.5, 4.0])[: 3 if data.family.canonical else 4]
    steps = 1e-4 * np.eye(len(at))
    slopes = [(criterion.at(at + h).value - criterion.at(at - h).value) / 2e-4 for h in steps]
    np.testing.assert_allclose(criterion.with_gradient(at)[1], slopes, rtol=1e-3)


def test_an_outbreak_that_starts_overnight_costs_almost_nothing():
    for seed in range(5):
        calm = series(seed, sd=0.0)
        outbreak = replace(calm, outcome=calm.outcome * np.where(np.arange(1500) // 20 == 30, 6, 1))
        before, after = (get_estimator("dlnm", noise="serial").fit(d, 0) for d in (calm, outbreak))
        assert before.diagnostics()["noise_jumps"] == 0 < after.diagnostics()["noise_jumps"]
        (value, se), (its_value, its_se) = rise(before), rise(after)
        assert abs(its_value - value) < 1.5 * se and its_se < 1.5 * se


def test_a_spike_on_the_most_extreme_days_is_left_to_the_exposure():
    data = series(sd=0.0)
    day = int(data.exposures["x"].history[:, 0].argmax())
    for shift, has_jumps in ((0, False), (100, True)):
        spiked = data.outcome * np.where(np.arange(1500) == (day + shift) % 1500, 3, 1)
        fitted = get_estimator("dlnm", noise="serial").fit(replace(data, outcome=spiked), 0)
        assert bool(fitted.diagnostics()["noise_jumps"]) is has_jumps


def test_a_long_gap_starts_a_new_run_and_states_stay_in_proportion_to_the_rows():
    states = States.of(np.r_[0:300, 600:900, 4000:4300])
    assert len(states) == 1200 and np.flatnonzero(states.age == 0).tolist() == [0, 900]
    assert len(States.of(np.arange(100) * 1000.0)) == 100


@pytest.mark.parametrize("groups", [1, 4])
def test_the_work_is_linear_in_the_rows_though_the_trend_grows_with_them(groups):
    def work(days):
        day = np.tile(np.arange(days), groups)
        data = series(n=len(day), covariates={"t": Covariate(day, "trend", days // 50)})
        times = day + GROUP_STRIDE * (np.arange(len(day)) // days)
        return Envelope(Adjustment(data).matrix, States.of(times)).work

    assert work(20_000) < 11 * work(2000)


def test_the_gaussian_case_is_nlmes_gls(tmp_path, monkeypatch):
    """With one root at 0, the process is an exponential correlation with a nugget."""
    data = series(n=420, family="gaussian", roots=(0.8, 0.0))
    data = take_rows(data, np.delete(np.arange(420), np.r_[100:130, 200:400:7]))
    history = data.exposures["x"].history
    monkeypatch.setattr(serial_estimation, "_BOUNDS", [(0, 5), (0, 0), (-10, 10)])
    # The pilot's surface is to be the model's own, with its columns counted by REML.
    data = replace(data, covariates={f"x{k}": Covariate(history[:, k]) for k in range(3)})
    monkeypatch.setattr(serial_estimation, "pilot_surface", lambda data, _: np.zeros((data.n, 0)))
    noise, _ = serial_estimation.estimate_noise(data, Adjustment(data), Rule.PEARSON)
    plain = replace(data, covariates={})
    fit = GLM(plain, Adjustment(plain).with_noise(noise), history)
    se = np.sqrt(fit.deviance / (data.n - 4) * fit.information.inverse.diagonal())
    code = """
    m <- nlme::gls(y ~ X0 + X1 + X2, rows, nlme::corExp(c(4, 0.3), ~ t, nugget = TRUE))
    p <- coef(m$modelStruct$corStruct, unconstrained = FALSE)
    result <- list(coef(m)[-1], sqrt(diag(vcov(m)))[-1], exp(-1 / p[1]), m$sigma * sqrt(1 - p[2]))
    """
    rows = pd.DataFrame(history).assign(y=data.outcome, t=data.times)
    expected = in_rscript(code, tmp_path, "nlme", rows=rows)
    np.testing.assert_allclose(np.r_[fit.beta, se], expected[:6], atol=2e-5)
    np.testing.assert_allclose([noise.roots[0], noise.sd], expected[6:], rtol=5e-3)


def test_the_process_is_recovered():
    record = get_estimator("dlnm", noise="serial").fit(series(n=8000), 0).diagnostics()
    assert record["noise_sd"] == pytest.approx(0.15, rel=0.08)
    assert record["noise_roots"][0] == pytest.approx(0.9, abs=0.03)
    assert record["dispersion"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("family", "keep"),
    [("poisson", 1.0), ("gaussian", 1.0), ("poisson", 0.4)],
    ids=["counts", "gaussian", "gaps"],
)
def test_intervals_hold_where_independent_ones_fail(family, keep):
    z = {"independent": [], "serial": []}
    for seed in range(40):
        data = series(seed, 700, family)
        data = take_rows(data, np.flatnonzero(np.arange(700) % 50 < 50 * keep))
        for noise, scores in z.items():
            value, se = rise(get_estimator("dlnm", **LINE, noise=noise).fit(data, 0))
            scores.append((value - 0.2) / se)
    assert 0.75 < np.sqrt(np.mean(np.square(z["serial"]))) < 1.33 < 1.8 < np.std(z["independent"])


@pytest.mark.parametrize("family", ["quasipoisson", "gaussian"])
@pytest.mark.parametrize("name", NOISE_TAKERS)
def test_every_estimator_agrees_with_the_true_model_under_it(name, family):
    data = series(1, family=family, covariates={"t": Covariate(np.arange(1500), "trend", 4)})
    expected, se = rise(get_estimator("dlnm", **LINE, noise="serial").fit(data, 0))
    fitted = quick(name, noise="serial").fit(data, 0)
    value, its_se = rise(fitted)
    assert abs(value - expected) < 1.5 * se and 0.8 * se < its_se < 2 * se
    assert fitted.diagnostics()["noise_sd"] == pytest.approx(0.15, rel=0.25)
    residuals = data.outcome - data.family.mean(fitted.linear_predictor())
    assert np.corrcoef(residuals[1:], residuals[:-1])[0, 1] < 0.1


@pytest.mark.slow
def test_dlnam_finds_no_effect_beside_an_epidemic_of_ten_times_the_deaths():
    data = get_dgp("mortality", epidemic=0.6, effect=0.0).simulate(np.random.default_rng(7001))
    fitted = get_estimator("dlnam", noise="serial").fit(data, 1)
    assert data.outcome.max() > 1200 and fitted.diagnostics()["converged"]
    assert abs(fitted.effects("x", np.array([0.0]), 20.0).cumulative.value[0]) < 0.2


def cities(count=3, n=600):
    parts = [series(seed, n) for seed in range(count)]
    values = np.concatenate([part.exposures["x"].series for part in parts])
    ends = (np.arange(count)[:, None] * (n + 2) + np.arange(2, n + 2)).ravel()
    outcome = np.concatenate([part.outcome for part in parts])
    return Dataset(
        outcome, {"x": Exposure(values, ends, range(3))}, groups=np.arange(count * n) // n
    )


@pytest.mark.filterwarnings("ignore:the fit to the")
@pytest.mark.parametrize("name", ["dlnm", "two-stage", "dlnam-hierarchical"])
def test_each_group_has_a_process_of_its_own(name):
    """Pooled as one process, the cities' noises would be taken for independent ones."""
    data, settings = cities(), LINE if name != "dlnam-hierarchical" else {}
    fitted = quick(name, noise="serial", **settings).fit(data, 0)
    residuals = (data.outcome - np.exp(fitted.linear_predictor())).reshape(3, -1)
    assert all(np.corrcoef(r[1:], r[:-1])[0, 1] < 0.1 for r in residuals)
    value, se = rise(fitted)
    assert abs(value - 0.2) < 3 * se and se > 0.012


def test_the_search_is_the_fit_of_each_candidate_under_the_noise():
    engine = NativeEngine(series(), "serial")
    (_, dispersion), (_, other) = engine.search({"x": (2, 2)}, "x", [(2, 2), (3, 3)])
    for size, expected in ((2, dispersion), (3, other)):
        assert engine.fit({"x": (size, size)}).diagnostics()["dispersion"] == pytest.approx(
            expected, 1e-4
        )


def test_remls_gradient_is_that_of_its_criterion(monkeypatch):
    data = series(n=400, sd=0.6)
    data = replace(data, outcome=np.random.default_rng(0).binomial(data.outcome.astype(int), 0.02))

    def checked(criterion):
        rho = np.array([-2.0, 1.0])
        slopes = [
            (criterion.at(rho + h).score - criterion.at(rho - h).score) / 2e-3
            for h in 1e-3 * np.eye(2)
        ]
        np.testing.assert_allclose(
            criterion.derivatives(point := criterion.at(rho))[0], slopes, atol=1e-4
        )
        return point

    monkeypatch.setattr("estimators.regression.penalised.minimise_reml", checked)
    assert get_estimator("pdlnm", noise="serial").fit(data, 0).diagnostics()["noise_sd"] > 0.3


def test_strata_and_clusters_stand_beside_it():
    day = np.arange(1500)
    stratified = series(strata=day // 28 * 7 + day % 7)
    clustered = series(covariates={"c": Covariate(day % 40, "cluster")})
    for name, data in (("pdlnm", stratified), ("dlnm-shapes", stratified), ("dlnam", clustered)):
        value, se = rise(quick(name, noise="serial").fit(data, 0))
        assert abs(value - 0.2) < 3 * se < 0.2


COHORT = {"exposures": {"x": Exposure.from_history(series().exposures["x"].history, range(3))}}


@pytest.mark.parametrize(
    ("name", "settings", "change", "why"),
    [
        ("dlnm", {}, COHORT, "needs each row's time"),
        ("dlnam", {}, {"time": np.arange(1500) / 2}, "a whole number of lags"),
        ("stacked", {}, {"time": np.arange(1500) // 100}, "at least 50 times, and there are 15"),
        (
            "tdlnm",
            {},
            {"outcome": np.arange(1500) % 2, "family": "bernoulli"},
            "a bernoulli outcome",
        ),
        ("pdlnm", {"engine": "r"}, {}, "its R engine has no serial noise"),
        ("tdlnm", {"log1p": True}, {}, "has no serial noise"),
        ("dlnm-mixed", {}, {}, "has no serial noise"),
    ],
)
def test_what_cannot_have_it_is_refused(name, settings, change, why):
    estimator = Divided.of(get_estimator(name, noise="serial", **settings))
    assert why in estimator.refusal(replace(series(), **change))


def test_a_stack_leaves_out_a_member_that_lacks_the_setting():
    class Plain(Estimator):
        def fit(self, data, seed):
            return get_estimator("dlnm").fit(data, seed)

    stack = get_estimator("stacked", members=["dlnm", Plain()], noise="serial")
    with pytest.warns(UserWarning, match="'2: Plain' \\(it has no setting 'noise'\\)"):
        assert stack.fit(series(), 0).diagnostics()["weights"] == {"x": {"dlnm": 1.0}}


def test_a_pilot_recovers_from_a_start_far_below_a_count():
    rng = np.random.default_rng(0)
    exposures = {"x": Exposure.from_series(rng.normal(size=203), range(4))}
    data = Dataset(rng.poisson(300, 200).astype(float), exposures)
    columns, surface = Adjustment(data), pilot_surface(data)
    cold = pilot_fit(data, columns, surface, None)
    warm = pilot_fit(data, columns, surface, np.full(200, -30.0))
    np.testing.assert_allclose(warm.predictor, cold.predictor, atol=1e-3)
