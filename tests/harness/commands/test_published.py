"""The manual's model files and the ready-made ones, on generated data, against R's dlnm."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import harness
from tests.support import HERE, in_rscript, lagbench, weather_and_deaths

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("r_with_dlnm")]

PAGE = (HERE.parent / "docs/published.md").read_text()
MODELS = dict(re.findall(r"--model (\w+)\.toml --out.*?```toml\n(.*?)```", PAGE, re.S))
COLUMNS = {"outcome": "death", "exposure": "tmean"}
START = """
suppressMessages({library(dlnm); library(splines); library(mgcv)})
if (!is.null(d$date)) {
  d$date <- as.Date(d$date)
  d$dow <- weekdays(d$date)
  d$year <- format(d$date, "%Y")
  d$month <- format(d$date, "%m")
  d$time <- as.numeric(d$date)
}
exact <- list(epsilon = 1e-12)
limits <- function(p) list(p$allRRfit, p$allRRlow, p$allRRhigh)
"""
STANDARD = """
cb <- crossbasis(d$tmean, 21, arglag = list(knots = logknots(21, 3)),
  argvar = list(fun = "bs", degree = 2, knots = quantile(d$tmean, c(0.1, 0.75, 0.9))))
m <- glm(death ~ cb + dow + ns(time, 32), quasipoisson, d, control = exact)
"""
DAYS = weather_and_deaths(years=4)


def in_r(code, folder, table, **tables):
    return in_rscript(START + code, folder, "dlnm", d=table, **tables)


def numbers(result, quantity, exposure=None):
    rows = result.summaries[result.summaries.quantity == quantity]
    rows = rows if exposure is None else rows[rows.exposure == exposure]
    return rows[["estimate", "lower", "upper"]].to_numpy().ravel()


def fit(table, name, **options):
    model = tomllib.loads(MODELS[name]) if name in MODELS else name
    result = harness.fit(table, model=model, quiet=True, report=False, **options)
    assert not result.failed
    return result


def test_the_multi_country_model_with_its_lag_curves_and_its_exports(tmp_path):
    result = fit(DAYS, "multi-country", **COLUMNS, out=tmp_path / "results/london")
    code = """
    at <- quantile(d$tmean, c(0.01, 0.99))
    search <- crosspred(cb, m, at = seq(ceiling(10 * at[1]), floor(10 * at[2])) / 10, cen = 15)
    best <- search$predvar[which.min(search$allfit)]
    top <- crosspred(cb, m, at = at, cen = best)
    whole <- crosspred(cb, m, at = 5:20, cen = 18)
    """
    code += re.search(r"```r\n(.*?)```", PAGE, re.S)[1]
    code += """
    stopifnot(abs(c(p$matfit - whole$matfit, p$matse - whole$matse)) < 1e-7)
    result <- list(best, t(sapply(limits(top), c)), t(top$matfit), t(top$matse))
    """
    ours = [numbers(result, "minimum")[:1], numbers(result, "rr_p1"), numbers(result, "rr_p99")]
    ours += [result.lag_curves.estimate, result.lag_curves.se]
    np.testing.assert_allclose(
        np.concatenate(ours), in_r(STANDARD + code, tmp_path, DAYS), atol=1e-6
    )


def test_fractions_of_ranges_and_predictions_are_sums_over_crosspreds_days(tmp_path):
    ranges = {"extreme cold": ["lowest", "2.5%"], "warm": ["reference", 22]}
    model = tomllib.loads((HERE.parent / "harness/models/multi-country.toml").read_text())
    model["exposure"] = {"tmean": {"reference": 17, "ranges": ranges}}
    result = harness.fit(
        DAYS, tmp_path / "fit", model=model, outcome="death", report=False, quiet=True
    )
    other = weather_and_deaths(years=1, seed=5, start="2050-01-01")[["date", "tmean"]]
    other["tmean"] = (other.tmean + 1).clip(DAYS.tmean.min(), DAYS.tmean.max())
    predicted = harness.predict(tmp_path / "fit", other, quiet=True)
    code = """
    past <- function(x) crosspred(cb, m, at = embed(x, 22), cen = 17)
    within <- function(low, high) {
      x <- ifelse(d$tmean >= low & d$tmean <= high, d$tmean, 17)
      weighted.mean(1 - 1 / past(x)$allRRfit, d$death[-(1:21)])
    }
    back <- past(new$tmean)
    ahead <- crosspred(cb, m, at = matrix(new$tmean, nrow(new), 22), cen = 17)
    used <- d[-(1:21), ]
    usual <- tapply(used$death, format(used$date, "%m-%d"), mean)[substr(new$date, 6, 10)]
    set.seed(1)
    k <- grep("^cb", names(coef(m)))
    held <- function(x) t(sapply(x, function(v) tail(crossbasis(rep(v, 22), 21,
      attr(cb, "argvar"), attr(cb, "arglag")), 1)))
    X <- sweep(held(new$tmean), 2, held(17))
    drawn <- colSums(c(usual) * (1 - exp(-X %*% t(rmvn(20000, coef(m)[k], vcov(m)[k, k])))))
    result <- list(within(-Inf, quantile(d$tmean, 0.025)), within(17, 22),
      sum(usual * (1 - 1 / ahead$allRRfit)), quantile(drawn, c(0.025, 0.975)),
      back$allfit, back$allse, ahead$allfit, ahead$allse)
    """
    theirs = in_r(STANDARD + code, tmp_path, DAYS, new=other)
    fractions = [numbers(result, f"af_backward_{name}")[0] for name in ("extreme_cold", "warm")]
    np.testing.assert_allclose(fractions, theirs[:2], atol=1e-7)
    number = numbers(predicted, "an_forward")
    assert number[0] == pytest.approx(theirs[2], rel=1e-4)
    # A limit from 1,000 draws has a standard error of 0.022 of the interval's width.
    np.testing.assert_allclose(number[1:], theirs[3:5], atol=0.07 * np.ptp(theirs[3:5]))
    days = predicted.predictions
    parts = np.split(theirs[5:], np.cumsum([len(other) - 21] * 2 + [len(other)]))
    for way, (effect, se) in {"backward": parts[:2], "forward": parts[2:]}.items():
        ours = np.log(days.filter(like=f"rr_{way}").dropna().to_numpy())
        np.testing.assert_allclose(ours[:, 0], effect, atol=1e-5)
        np.testing.assert_allclose((ours[:, 2] - ours[:, 1]) / 3.92, se, rtol=0.1, atol=1e-5)


def test_the_summer_model_from_the_command_line(tmp_path):
    both = pd.concat([DAYS.assign(region="A"), weather_and_deaths(4, seed=3).assign(region="B")])
    both.to_csv(tmp_path / "both.csv", index=False)
    assert "--model" in lagbench("new", "mine.toml", "--model", "summer", cwd=tmp_path).stdout
    flags = "--outcome death --exposure tmean --where region=A --reference 17 --no-report --out out"
    lagbench("fit", "both.csv", "--model", "mine.toml", *flags.split(), cwd=tmp_path)
    curve = pd.read_csv(tmp_path / "out/effects.csv").query("target == 'cumulative'")
    code = """
    d <- d[d$month %in% c("06", "07", "08", "09"), ]
    cb <- crossbasis(d$tmean, 10, arglag = list(knots = logknots(10, 2)), group = d$year,
      argvar = list(fun = "bs", degree = 2, knots = quantile(d$tmean, c(0.5, 0.9))))
    d$day <- as.numeric(format(d$date, "%j"))
    m <- glm(death ~ cb + dow + ns(day, 4):year + time, quasipoisson, d, control = exact)
    result <- crosspred(cb, m, at = grid$value, cen = 17)[c("allfit", "allse")]
    """
    theirs = in_r(code, tmp_path, DAYS, grid=curve[["value"]])
    np.testing.assert_allclose(np.r_[curve.estimate, curve.se], theirs, atol=1e-6)


def test_the_time_stratified_model(tmp_path):
    days = DAYS.iloc[:730]
    curve = fit(days, "time-stratified", **COLUMNS, reference=17, grid="5:20:5").effects
    curve = curve[curve.target == "cumulative"]
    code = """
    cb <- crossbasis(d$tmean, 7, list(knots = quantile(d$tmean, c(0.1, 0.75, 0.9))),
      list(knots = logknots(7, 2)))
    m <- glm(death ~ cb + paste(year, month, dow), quasipoisson, d, control = exact)
    result <- crosspred(cb, m, at = 1:4 * 5, cen = 17)[c("allfit", "allse")]
    """
    np.testing.assert_allclose(
        np.r_[curve.estimate, curve.se], in_r(code, tmp_path, days), atol=1e-6
    )


def test_a_linear_exposure_beside_one_in_strata(tmp_path):
    ozone = np.random.default_rng(1).gamma(4, 10, len(DAYS))
    table = DAYS.rename(columns={"tmean": "temperature", "death": "numdeaths"}).assign(ozone=ozone)
    result = fit(table, "ozone")
    code = """
    cb <- crossbasis(d$ozone, 7, list(fun = "lin"), list(fun = "integer"))
    other <- crossbasis(d$temperature, 7, arglag = list(fun = "integer"),
      argvar = list(fun = "strata", breaks = quantile(d$temperature, 1:9 / 10)))
    m <- glm(numdeaths ~ cb + other + bs(time, df = 35), quasipoisson, d, control = exact)
    result <- limits(crosspred(cb, m, at = 10, cen = 0))
    """
    np.testing.assert_allclose(numbers(result, "rr_increment"), in_r(code, tmp_path, table), 1e-7)
    assert len(numbers(result, "minimum", "ozone")) == 0
    assert set(result.minimum.exposure) == {"temperature"}
    assert not result.summaries.query("exposure == 'ozone'").quantity.str.contains("cold").any()
    # The lowest stratum is lowest all along.
    lowest = numbers(result, "minimum_percentile", "temperature")
    assert lowest[2] - lowest[1] > 8


def test_a_polynomial_without_an_intercept_against_a_reference_beyond_the_data(tmp_path):
    rng = np.random.default_rng(2)
    table = DAYS.rename(columns={"death": "cholera"}).assign(
        volume=rng.uniform(500, 4000, len(DAYS)), rain=rng.exponential(3, len(DAYS))
    )
    table.loc[[200, 700], "volume"] = np.nan
    result = fit(table, "cholera")
    code = """
    cb <- crossbasis(d$volume, 12, list(fun = "lin"),
      list(fun = "poly", degree = 2, intercept = FALSE))
    m <- glm(cholera ~ cb + bs(time, df = 64) + dow + rain, quasipoisson, d, control = exact)
    result <- limits(crosspred(cb, m, at = 0, cen = 4794))
    """
    np.testing.assert_allclose(numbers(result, "rr_at_0"), in_r(code, tmp_path, table), 1e-7)
    assert any("go on in a straight line" in caution for caution in result.cautions)


def test_matched_pairs(tmp_path):
    rng = np.random.default_rng(3)
    history = rng.gamma(1, 20, (400, 1)) * rng.uniform(0, 2, (400, 38))
    scores = (0.001 * history.sum(axis=1) + rng.gumbel(size=400)).reshape(-1, 2)
    table = pd.DataFrame(history.round(), columns=[f"x_lag{k}" for k in range(3, 41)])
    table["case"] = (scores == scores.max(axis=1, keepdims=True)).ravel().astype(int)
    table["riskset"] = np.arange(400) // 2
    result = fit(table, "nested")
    # With one case in a set, the conditional likelihood is that of a Poisson with its intercept.
    code = """
    cb <- crossbasis(as.matrix(d[1:38]), c(3, 40), list(fun = "bs", degree = 2, knots = 15),
      list(knots = c(10, 30), intercept = FALSE))
    m <- glm(case ~ cb + factor(riskset), poisson, d, control = exact)
    result <- limits(crosspred(cb, m, at = 10, cen = 0))
    """
    np.testing.assert_allclose(numbers(result, "or_at_10"), in_r(code, tmp_path, table), 1e-5)
    assert "dispersion" not in result.diagnostics["dlnm"]
    assert not result.summaries.quantity.str.startswith(("af_", "rr_")).any()


def test_a_negative_binomial_with_a_level_for_each_region_and_year(tmp_path):
    rng, months = np.random.default_rng(4), pd.date_range("2001", periods=120, freq="MS")
    table = pd.DataFrame({"date": np.tile(months, 4), "micro_name": np.repeat(list("abcd"), 120)})
    table = table.assign(tmin=rng.normal(17, 3, 480), pdsi=rng.normal(0, 2.5, 480))
    table["population"] = np.repeat([1e4, 3e4, 5e4, 9e4], 120)
    mean = table.population * 1e-3 * np.exp(0.1 * table.pdsi)
    table["dengue_cases"] = rng.negative_binomial(2, 2 / (2 + mean))
    result = fit(table, "dengue")
    code = """
    basis <- function(x, knots) crossbasis(x, 6, list(knots = knots), list(knots = 3),
      group = d$micro_name)
    cb <- basis(d$pdsi, c(-0.4019572, 3.2510215))
    other <- basis(d$tmin, c(13.96959, 19.40642))
    f <- dengue_cases ~ cb + other + month + paste(micro_name, year) + offset(log(population))
    given <- function(size) glm(f, negbin(size), d, control = exact)
    loss <- function(size) -sum(dnbinom((m <- given(size))$y, size, mu = fitted(m), log = TRUE))
    size <- optimize(loss, c(0.5, 10), tol = 1e-8)$minimum
    m <- given(size)
    k <- grep("^cb", names(coef(m)))
    p <- crosspred(cb, coef = coef(m)[k], vcov = vcov(m, dispersion = 1)[k, k], model.link = "log",
      at = -4, cen = 0)
    result <- list(limits(p), size)
    """
    ours = [*numbers(result, "rr_at_-4"), result.diagnostics["dlnm"]["size"]]
    np.testing.assert_allclose(ours, in_r(code, tmp_path, table), 1e-4)
    assert not any("share one intercept" in caution for caution in result.cautions)


@pytest.mark.parametrize(
    ("modifier", "z", "points"),
    [
        ({"column": "shift"}, "cbind(d$shift == 'b', d$shift == 'c')", "rbind(c(0, 0), diag(2))"),
        ({"column": "humidity", "at": [40, 80]}, "cbind(d$humidity)", "cbind(c(40, 80))"),
        ({"column": "time"}, "cbind(d$time)", "cbind(range(d$time[-(1:5)]))"),
    ],
    ids=["a factor", "a number", "time"],
)
def test_effect_modification_beside_a_season_by_a_factor(tmp_path, modifier, z, points):
    rng = np.random.default_rng(5)
    table = DAYS.assign(
        shift=rng.choice(list("abc"), len(DAYS)), humidity=rng.uniform(30, 90, len(DAYS))
    )
    model = {
        "modifier": modifier,
        "noise": "independent",
        "exposure": {"tmean": {"lags": "0:5", "reference": 17, "at": [22]}},
        "covariate": {"season": {"kind": "season", "df": 2, "by": "shift"}},
        "estimator": {"dlnm": {"value_basis": "natural", "value_knots": [15], "lag_knots": [2]}},
    }
    result = harness.fit(table, model=model, outcome="death", estimators="dlnm", quiet=True)
    code = (
        f"z <- {z}; points <- {points}"
        + """
    points <- sweep(points, 2, colMeans(z)); z <- sweep(z, 2, colMeans(z))
    cb <- crossbasis(d$tmean, 5, list(knots = 15), list(knots = 2))
    both <- do.call(cbind, lapply(seq_len(ncol(z)), function(k) cb * z[, k]))
    angle <- 2 * pi * (d$time - d$time[1]) / 365.25
    m <- glm(death ~ cb + both + z + cos(angle):shift + sin(angle):shift,
      quasipoisson, d, control = exact)
    k <- 1 + seq_len(6 * (1 + ncol(z)))
    b <- coef(m)[k]; V <- vcov(m)[k, k]
    at <- function(w) {
      A <- t(w) %x% diag(6)
      p <- crosspred(cb, coef = drop(A %*% b), vcov = A %*% V %*% t(A), at = 22, cen = 17)
      c(p$allfit, p$allse)
    }
    wald <- function(A) c(t(A %*% b) %*% solve(A %*% V %*% t(A), A %*% b), nrow(A))
    slopes <- diag(length(b))[-(1:6), ]
    summed <- diag(2 * ncol(z)) %x% t(colSums(do.call(onebasis, c(list(0:5), attr(cb, "arglag")))))
    result <- list(apply(points, 1, function(p) at(c(1, p))),
      apply(points[-1, , drop = FALSE], 1, function(p) at(c(0, p - points[1, ]))),
      wald(summed %*% slopes), wald(slopes))
    """
    )
    chosen = result.modification.query("chosen")[["estimate", "se"]].to_numpy().ravel()
    ours = np.r_[chosen, result.tests[["statistic", "df"]].to_numpy().ravel()]
    np.testing.assert_allclose(ours, in_r(code, tmp_path, table), rtol=1e-5, atol=1e-7)
