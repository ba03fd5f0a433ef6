from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dgps import Covariate, Dataset, Exposure, Family
from dgps.scenarios.outcomes import draw
from estimators import get_estimator
from estimators.composition.groups_and_outcomes import Divided
from tests.support import in_rscript, quick

GRID = np.array([12.0, 15.0, 25.0, 28.0])


def stratified(family, strata, size, level=0.0, seed=0):
    """The strata's levels follow their exposure, which confounds a rise of 0.4 from 15 to 25."""
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.repeat(np.arange(strata), size))
    shift, z = rng.normal(size=strata)[codes], rng.normal(size=len(codes))
    history = 20 + 3 * shift[:, None] + rng.uniform(-9, 9, (len(codes), 3))
    offset = rng.normal(0, 0.2, len(codes))
    eta = level + 0.04 * (history - 20).mean(axis=1) + 0.6 * shift + 0.2 * z + offset
    covariates = {"z": Covariate(z), "by stratum": Covariate(shift)}
    exposures = {"x": Exposure.from_history(history, range(3))}
    outcome = draw(family, eta, 1.0 + (family == "quasipoisson"), rng)
    return Dataset(outcome, exposures, family, covariates, offset, strata=codes)


def numbers(estimator, data):
    fitted = estimator.fit(data, 0)
    curve, slope = (
        fitted.effects("x", GRID, 20.0).cumulative,
        fitted.covariate_effect("z", GRID, 20.0),
    )
    return np.r_[curve.value, curve.se, slope.value, slope.se]


@pytest.mark.parametrize(("family", "level"), [("quasipoisson", -1.0), ("gaussian", 50.0)])
def test_the_conditional_model_is_gnms(tmp_path, family, level):
    data = stratified(family, 700, 5, level)
    rows = pd.DataFrame(data.exposures["x"].history).assign(
        y=data.outcome, s=data.strata.codes, z=data.covariates["z"].values, o=data.offset
    )
    code = f"""
    library(gnm)
    b <- function(x) splines::ns(x, knots = c(17, 23), Boundary.knots = range(rows[1:3]))
    rows$cb <- cbind(b(rows$X0), b(rows$X1) + b(rows$X2))
    keep <- ave(rows$y, rows$s, FUN = sum) != 0
    m <- gnm(y ~ cb + z, offset = o, eliminate = factor(s), family = {family}, data = rows[keep, ],
      tolerance = 1e-10)
    d <- sweep(b(c(12, 15, 25, 28)), 2, b(20)[1, ])
    C <- rbind(cbind(d, 2 * d, 0), cbind(0 * d, 0 * d, c(12, 15, 25, 28) - 20))
    value <- C %*% coef(m)
    se <- sqrt(diag(C %*% vcov(m) %*% t(C)))
    result <- list(value[1:4], se[1:4], value[5:8], se[5:8], sum(!keep))
    """
    *expected, empty = in_rscript(code, tmp_path, "gnm", rows=rows)
    assert empty > 100 or family == "gaussian"
    bases = {"value_basis": "natural", "value_knots": [17.0, 23.0], "lag_basis": "strata"}
    actual = numbers(get_estimator("dlnm", **bases, lag_knots=[1.0]), data)
    np.testing.assert_allclose(actual, expected, atol=1e-4)


def with_columns(data):
    return replace(data, strata=None, covariates={"s": data.strata, **data.covariates})


@pytest.mark.parametrize("name", ["dlnm", "dlnm-qaic", "dlnm-qbic", "pdlnm"])
@pytest.mark.parametrize("family", ["quasipoisson", "gaussian", "bernoulli"])
def test_strata_give_what_a_column_for_each_would(name, family):
    data = stratified(family, 25, 60, level=2.0 * (family != "bernoulli"))
    estimator = get_estimator(name, **({"max_df": 4} if "q" in name else {}))
    # For a binary outcome, REML on the profile likelihood leaves out a small term of the strata.
    tolerance = 1e-2 if (name, family) == ("pdlnm", "bernoulli") else 1e-5
    np.testing.assert_allclose(
        numbers(estimator, data), numbers(estimator, with_columns(data)), atol=tolerance
    )


@pytest.mark.parametrize("name", ["dlnm", "dlnm-qaic", "pdlnm", "dlnam"])
@pytest.mark.parametrize("as_covariate", [False, True])
def test_thousands_of_strata_remove_their_confounding(name, as_covariate):
    data = replace(stratified("poisson", 2000, 4, level=1.5), covariates={})
    data = with_columns(data) if as_covariate else data
    estimator = quick(name, **({"max_df": 3} if "q" in name else {}))
    assert Divided.of(estimator).refusal(data) is None
    rise = estimator.fit(data, 0).effects("x", np.array([25.0]), 15.0).cumulative
    assert rise.value == pytest.approx(0.4, abs=0.08) and 0.01 < rise.se < 0.06


def test_dlnam_counts_the_strata_in_its_dispersion():
    data = stratified("quasipoisson", 1000, 3, level=3.0)
    assert quick("dlnam").fit(data, 0).diagnostics()["dispersion"] == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize(
    ("estimator", "change", "why"),
    [
        (get_estimator("tdlnm"), {}, "data with 'strata'"),
        (get_estimator("pdlnm", engine="r"), {}, "use the native engine"),
        (get_estimator("dlnm"), {"family": Family.BERNOULLI}, "biases a logistic model"),
        (get_estimator("dlnam"), {"family": Family.BERNOULLI}, "biases a logistic model"),
        (get_estimator("dlnm"), {"outcome": np.zeros(1200)}, "constant within every stratum"),
        (get_estimator("dlnam"), {"strata": np.arange(1200)}, "rows are too few"),
    ],
)
def test_strata_that_cannot_be_conditioned_on_are_refused(estimator, change, why):
    data = replace(stratified("bernoulli", 600, 2), family="poisson")
    assert why in Divided.of(estimator).refusal(replace(data, **change))


@pytest.mark.parametrize("name", ["dlnm", "dlnam"])
def test_an_exposure_that_is_constant_within_strata_is_refused(name):
    data = stratified("poisson", 100, 6, level=2.0)
    history = np.random.default_rng(0).normal(size=(100, 3))[data.strata.codes]
    data = replace(data, exposures={"x": Exposure.from_history(history, range(3))}, covariates={})
    assert "cannot be told apart from that of '(strata)'" in get_estimator(name).refusal(data)
