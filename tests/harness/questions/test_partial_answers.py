"""Methods that give part of an answer, and what they say meanwhile."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import harness
from dgps import Covariate, Dataset, Exposure
from estimators import Effects, Estimate, Estimator, Fitted, check_estimator, get_estimator
from estimators.interface.checks import checked_effects
from estimators.interface.diagnostics import diagnostics_json
from estimators.rbridge.plugin import REstimator
from harness.spec.seeds import fit_seed
from tests.harness.runs.test_runs import run
from tests.support import HERE, lagbench, read, write_study

pytestmark = pytest.mark.usefixtures("shared_ray")


def study(folder, tables, replicates=6):
    shutil.copy(HERE / "plugins" / "talking.py", folder)
    settings = {
        k: body if "use" in body else f"use = 'talking.py'\n{body}" for k, body in tables.items()
    }
    return write_study(folder, settings, replicates, "engine = 'native'")


@pytest.mark.slow
def test_each_gets_the_measures_that_it_can_have(tmp_path):
    kinds = ["curve", "se", "limits", "surface", "at times"]
    tables = {k: f"gives = '{k}'" for k in kinds} | {"full": "use = 'dlnm'"}
    done = run(study(tmp_path, tables), tmp_path / "out", report=True)
    assert done.exit_status == 0
    rows = pd.read_csv(done.folder / "report" / "summary.csv").query("region == 'total'")
    value = rows.set_index(["metric", "target", "estimator"]).value.sort_index()
    errors = np.stack(read(done.folder, "errors").query("estimator == 'curve'").error)
    assert value["rmse", "cumulative", "curve"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert set(value["rmse", "surface"].dropna().index) == {"surface", "full"}
    assert set(value["coverage", "cumulative"].dropna().index) == {"se", "limits", "full"}
    assert set(value["coverage", "surface"].dropna().index) == {"full"}
    widths = value["width", "cumulative"][["se", "limits"]]
    assert list(widths) == pytest.approx([0.2 * 1.959964, 0.4])
    page = (done.folder / "report" / "index.html").read_text()
    assert "at times gave limits in only some fits" in page and ">nan" not in page
    assert "no measures of the surface for curve, se, limits, at times, which" in page
    table = pd.read_csv(done.folder / "report" / "table-accuracy-surface.csv")
    assert list(table.Estimator) == ["surface", "full"]


@pytest.mark.slow
def test_a_study_of_curves_alone_has_no_empty_sections(tmp_path, capsys):
    done = run(study(tmp_path, {"a": ""}, 2), tmp_path / "out", report=True, quiet=False)
    names = [path.name for path in (done.folder / "report").iterdir()]
    assert "figure-rmse-cumulative.png" in names and "surface" not in capsys.readouterr().out
    assert not [name for name in names if "surface" in name or "figure-coverage" in name]


def test_one_limit_alone_is_a_failure(tmp_path):
    out = run(study(tmp_path, {"a": "gives = 'one limit'"}, 1), tmp_path / "out").folder
    assert "has one limit only" in read(out).error[0]


def test_diagnostics_are_stored_or_warned_of(tmp_path):
    (fit,) = read(run(study(tmp_path, {"a": ""}, 1), tmp_path / "out").folder).itertuples()
    assert json.loads(fit.diagnostics) == {
        "numpy": {"1": 0.5, "all": [[True, False], [False, True]]},
        "series": {"a": 1, "b": None},
        "frame": {"day": ["2001-02-03 00:00:00"], "n": [4]},
    }
    first, second = fit.warnings
    assert "'model' is not stored: a Line is not" in first and "'long' is not stored" in second


@pytest.mark.slow
def test_output_is_kept_replayed_and_its_warnings_counted(tmp_path, capsys):
    tables = {"a": "says = 5", "long": "says = 50_000", "bad": "says = 5\nfails = true", "mute": ""}
    out = run(study(tmp_path, tables), tmp_path / "out", quiet=False).folder
    fits = read(out).set_index(["estimator", "replicate"])
    for name in ("a", "bad"):
        for replicate, text in fits.output[name].items():
            seed = fit_seed(1, "dgp1", replicate, name)
            said = [
                f"seed {seed} °",
                "to stderr",
                "INFO mine: logged",
                "from C",
                "\ufffdxxxxx",
                "the end",
            ]
            assert sorted(text.splitlines()) == sorted(said)
    long = fits.output["long", 0]
    assert len(long) < 8100 and long.startswith("seed") and "the end" in long and "left out" in long
    assert fits.output["mute"].isna().all()
    last = capsys.readouterr().err.splitlines()[-4:]
    assert last[1] == "warning: bad: 6 of 6 fits warned. The commonest, in 6: always"

    shown = lagbench(
        "replay", out, "--trust", "--dgp=dgp1", "--estimator=bad", "--replicate=2", expect=1
    )
    assert shown.stdout.count(fits.output["bad", 2]) == 1


@pytest.mark.slow
def test_fit_gives_what_a_curve_can_give(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(0, 30, 400).round(1), "y": rng.poisson(9, 400)})
    model = {"outcome": "y", "exposure": "x", "lags": "0:2", "reference": 10, "engine": "native"}
    chosen = {"mine": f"{HERE}/plugins/talking.py", "dlnm": "dlnm"}
    fitted = harness.fit(table, tmp_path, **model, estimators=chosen, quiet=True)
    summaries = fitted.summaries.query("estimator == 'mine'").set_index("quantity")
    curve = fitted.effects.query("estimator == 'mine'")
    assert (
        not fitted.failed and summaries.lower.isna().all() and set(curve.target) == {"cumulative"}
    )
    slope = curve.estimate.iloc[-1] / (curve.value.iloc[-1] - 10)
    onward = table.y[::-1].rolling(3).mean()[::-1].dropna()
    expected = np.average(-np.expm1(-slope * (table.x[onward.index] - 10)), weights=onward)
    assert (
        summaries.estimate["af_forward"] == pytest.approx(expected)
        and "af_backward" not in summaries.index
    )
    assert ">nan" not in (tmp_path / "report" / "index.html").read_text()


class CurveOf(Fitted):
    def __init__(self, fitted, scale):
        self.fitted, self.scale = fitted, scale

    def effects(self, *where):
        return Effects(Estimate(self.scale * self.fitted.effects(*where).cumulative.value))


class CurveOnly(Estimator):
    scale: float = 1.0

    def fit(self, data, seed):
        return CurveOf(get_estimator("dlnm", lag_log_knots=1).fit(data, seed), self.scale)


def test_the_check_judges_a_curve_without_intervals():
    check_estimator(CurveOnly())
    with pytest.raises(AssertionError, match=r"an effect of 1 on the link scale came out as 1\.4"):
        check_estimator(CurveOnly(scale=1.5))


IN_R = """
fit <- function(data, settings) {
  cat("printed\\n"); message("a message")
  data
}
effects <- function(model, exposure, grid, reference) {
  at <- sort(grid); curve <- at - reference; each <- cbind(curve, curve) / 2
  %s
}
diagnostics <- function(model) {
  list(names = names(model$table), levels = levels(model$table[["a b"]]), f = sum,
       lags = model$table$x[1, ], window = model$exposures$x$window, frame = data.frame(k = 1:2),
       fitted = length(coef(lm(outcome ~ x + `a b` + offset(offset), model$table))))
}
"""


def ask_r(result):
    x = Exposure.from_series(np.arange(9.0) ** 2, range(1, 3))
    group = Covariate(np.arange(7) % 2, "categorical", levels=("no", 'y"); stop("'))
    data = Dataset(np.arange(7), {"x": x}, covariates={"a b": group})
    fitted = REstimator(source=IN_R % result).fit(data, 0)
    with pytest.warns(UserWarning, match="the diagnostic 'f' is not stored"):
        diagnostics = json.loads(diagnostics_json(fitted))
    return checked_effects(fitted, "x", np.array([3.0, 1.0, 2.0]), 2.0, 2), diagnostics


@pytest.mark.r
def test_r_gets_a_table_and_may_answer_as_crosspred_does(in_r):
    whole = "list(predvar = at, allfit = curve, allse = at, matfit = each, matse = abs(each))"
    effects, diagnostics = in_r(ask_r, whole)
    assert (list(effects.cumulative.value), list(effects.cumulative.se)) == ([1, -1, 0], [3, 1, 2])
    np.testing.assert_allclose(effects.surface.upper[0], 0.5 * 2.959964)
    assert diagnostics == {
        "names": ["x", "a b", "outcome", "offset"],
        "levels": ["no", 'y"); stop("'],
        "lags": [1, 0],
        "window": [1, 2],
        "frame": {"k": [1, 2]},
        "fitted": 4,
    }
    alone, _ = in_r(ask_r, "list(cumulative = list(estimate = grid - reference))")
    assert alone.surface is None and alone.cumulative.lower is None
    limits = "list(estimate = grid - 2, lower = grid - 3, upper = grid, se = NA)"
    effects, _ = in_r(ask_r, f"list(cumulative = {limits})")
    assert effects.cumulative.se is None and list(effects.cumulative.upper) == [3, 1, 2]


@pytest.mark.slow
@pytest.mark.r
def test_what_r_prints_is_kept(tmp_path):
    (tmp_path / "m.R").write_text(IN_R.partition("diagnostics")[0] % "list(allfit = curve)")
    out = run(study(tmp_path, {"r": "use = 'm.R'"}, 2), tmp_path / "out").folder
    assert list(read(out).output) == ["printed\na message\n"] * 2
