"""Our spline estimators and the R starter, against R's own package dlnm."""

import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from dgps import Covariate
from estimators import get_estimator
from tests.support import HERE, in_rscript, lagbench, read, simulated

GRID = np.arange(8.0, 33.0, 4.0)
PS = "list(fun = 'ps', df = {})"
PENALISED = "gam(y ~ cb + ns(day, 6), quasipoisson, d, paraPen = list(cb = {}), method = 'REML')"
PLAIN = "glm(y ~ cb + ns(day, 6), quasipoisson, d)"
IN_R = {
    "dlnm": (
        "list(fun = 'bs', degree = 2, knots = quantile(x, c(0.1, 0.75, 0.9)))",
        "list(knots = logknots(10, 3))",
        PLAIN,
    ),
    "dlnm-qaic": (
        "list(fun = 'ns', knots = equalknots(x, nk = {value_df} - 1))",
        "list(knots = if ({lag_df} > 2) logknots(10, {lag_df} - 2), df = {lag_df})",
        PLAIN,
    ),
    "pdlnm": (PS.format(10), PS.format(10), PENALISED.format("cbPen(cb)")),
    "pdlnm-ridge": (
        PS.format(10),
        PS.format(10),
        PENALISED.format("cbPen(cb, addSlag = rep(0:1, c(6, 4)))"),
    ),
    "dlm": ("list(fun = 'lin')", PS.format(10), PENALISED.format("cbPen(cb)")),
}


@pytest.mark.slow
@pytest.mark.usefixtures("r_with_dlnm")
@pytest.mark.parametrize("name", IN_R)
def test_estimates_and_standard_errors_are_those_of_crosspred(name, tmp_path):
    data = simulated("dgp2", n=1200, max_lag=10, family="quasipoisson", dispersion=1.5)
    data = replace(data, covariates={"day": Covariate(np.arange(1200.0), "trend", 6)})
    fitted = get_estimator(name).fit(data, 0)
    effects = fitted.effects("x", GRID, 21.0)
    value_df, lag_df = fitted.diagnostics().get("df", {"x": (0, 0)})["x"]
    by_value, by_lag, model = IN_R[name]
    code = f"""
        suppressMessages({{library(dlnm); library(mgcv); library(splines)}})
        x <- series$x
        cb <- crossbasis(x, 10, {by_value}, {by_lag})
        kept <- attributes(cb)
        cb <- cb[-(1:10), ]
        attributes(cb) <- c(attributes(cb), kept[setdiff(names(kept), c("dim", "dimnames"))])
        p <- crosspred(cb, {model}, at = seq(8, 32, 4), cen = 21)
        result <- p[c("allfit", "allse", "matfit", "matse")]
    """.replace("{value_df}", str(value_df)).replace("{lag_df}", str(lag_df))
    tables = {
        "series": {"x": data.exposures["x"].series},
        "d": {"y": data.outcome, "day": range(1200)},
    }
    theirs = in_rscript(code, tmp_path, "dlnm", **tables)
    ours = [
        part.T.ravel() for e in (effects.cumulative, effects.surface) for part in (e.value, e.se)
    ]
    tolerance = 1e-4 if "gam" in model else 1e-6
    np.testing.assert_allclose(np.concatenate(ours), theirs, rtol=0, atol=tolerance)


@pytest.mark.slow
def test_the_starter_conforms_and_gives_our_estimates_in_a_study(r_with_dlnm, tmp_path):
    shutil.copy(HERE.parent / "harness/starter/my_dlnm.R", tmp_path)
    code = "from estimators import check_estimator; check_estimator('my_dlnm.R')"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=r_with_dlnm, check=True)
    (tmp_path / "study.toml").write_text(
        "replicates = 1\ndgps = ['dgp1']\nestimators = ['theirs', 'ours']\nengine = 'native'\n"
        "grid = '10:30:5'\ndata = { n = 800, max_lag = 3 }\n"
        "estimator.theirs = { use = 'my_dlnm.R', packages = ['dlnm'], df = 1 }\n"
        "estimator.ours = { use = 'dlnm', value_basis = 'linear', lag_basis = 'strata', "
        "lag_knots = [1, 2, 3] }"
    )
    lagbench("run", "study.toml", "--out", "out", "--no-report", cwd=tmp_path, env=r_with_dlnm)
    errors = read(tmp_path / "out", "errors")
    assert len(errors) == 4
    for column in ("error", "se"):
        ours, theirs = (
            np.concatenate(rows.tolist()) for _, rows in errors.groupby("estimator")[column]
        )
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6)
