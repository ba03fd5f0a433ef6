"""The diagnostics of `fit`, from the worker's linear predictor to the files and the cautions."""

import json
import shutil
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import harness
from analysis.fit_report.cautions import result_cautions, unchecked_notes
from dgps import InputError
from harness.storage.fit_folder import read_folder
from tests.harness.questions.caution_rates import (
    MISSPECIFIED,
    WELL_SPECIFIED,
    cautions_of,
    count_cautions,
    simulate,
)
from tests.plugins.toy import Line, Toy
from tests.support import HERE, lagbench

QUIET = {"report": False, "quiet": True}


@pytest.mark.slow
def test_the_command_names_an_outbreak_and_writes_each_rows_residual(tmp_path):
    table, _ = simulate(0, days=700, outbreak=3)
    table = table.drop(index=range(100, 130)).sample(frac=1, random_state=0)
    table.to_csv(tmp_path / "daily.csv", index=False)
    flags = "--outcome y --exposure x --lags 0:10 --estimators dlnm --noise independent --out out"
    printed = lagbench("fit", "daily.csv", *flags.split(), cwd=tmp_path).stdout
    page = (tmp_path / "out/report/index.html").read_text()
    for said in (" ".join(printed.split()), page):
        assert "far above the fit of dlnm: 2001-12-17 to 2001-12-26 (a mean of" in said
        assert "serially correlated" in said and "--noise auto would not." in said
    assert "figure-fitted.png" in page and "figure-autocorrelation.png" in page

    residuals = pd.read_csv(tmp_path / "out/residuals.csv")
    assert ",".join(residuals) == "estimator,row,date,time,observed,fitted,residual,group,outcome"
    source = table.iloc[residuals.row - 2]
    assert len(residuals) == 650 and source.date.tolist() == residuals.date.tolist()
    assert source.y.tolist() == residuals.observed.tolist()
    assert residuals.fitted.sum() == pytest.approx(residuals.observed.sum())
    pearson = (residuals.observed - residuals.fitted) / np.sqrt(residuals.fitted)
    np.testing.assert_allclose(residuals.residual, pearson)
    (check,) = json.loads((tmp_path / "out/fit.json").read_text())["residual_checks"]
    assert check["dispersion"] == pytest.approx(np.mean(pearson**2))


@pytest.mark.parametrize(
    ("title", "kind"),
    list(zip(MISSPECIFIED, ["serial", "outbreak", "dispersion", "last lag"], strict=True)),
)
def test_each_fault_gets_its_caution(title, kind):
    kinds = cautions_of(*simulate(0, **MISSPECIFIED[title]), "dlnm")
    assert kinds == (["serial", "outbreak"] if kind == "outbreak" else [kind])


@pytest.mark.slow
def test_well_specified_data_rarely_get_one():
    counts = [count_cautions(design, range(10)).total() for design in WELL_SPECIFIED.values()]
    assert sum(counts) <= 3


def test_groups_outcomes_and_empty_strata_keep_their_rows(tmp_path, monkeypatch):
    table, model = simulate(1, days=400, groups=2, outbreak=4, noise="independent")
    table["city"] = table.city.replace({"city 0": '=a,"<b>'})
    table["z"] = simulate(2, days=400, groups=2)[0].y.mask(table.index % 9 == 0)
    table.loc[table.date.str.startswith("2001-03"), "z"] = 0
    model |= {
        "outcome": ["y", "z"],
        "strata": "year,month",
        "covariate": {},
        "estimators": ["dlnm"],
        "as_is": "z",
    }
    result = harness.fit(table, tmp_path, model=model, **QUIET)
    (outbreak,) = (text for text in result.cautions if "far above" in text)
    assert outbreak.startswith("y: ") and "2001-07-20 to 2001-07-29 in '=a,\"<b>'" in outbreak
    written = pd.read_csv(tmp_path / "residuals.csv")
    assert set(written.group) == {"'=a,\"<b>", "city 1"}
    np.testing.assert_allclose(written.residual, result.residuals.residual)
    z = written[written.outcome == "z"]
    assert z.observed.tolist() == table.z[table.date > "2001-01-10"].dropna().tolist()
    assert z.residual.isna().equals(z.date.str.startswith("2001-03"))
    assert (z.fitted[z.residual.isna()] == 0).all() and 0.5 < z.residual.var() < 2

    monkeypatch.setattr("harness.storage.fit_folder.MAX_CSV_RESIDUALS", 100)
    assert harness.fit(table, tmp_path, model=model, **QUIET).cautions == result.cautions
    assert not (tmp_path / "residuals.csv").exists()
    assert len(pd.read_parquet(tmp_path / "residuals.parquet")) == len(written)
    assert outbreak in result_cautions(read_folder(tmp_path))


@dataclass
class Flat(Line):
    predictor: np.ndarray

    def linear_predictor(self):
        return self.predictor


class Level(Toy):
    """It fits the mean, but for a first row that it leaves out and `extra` rows too many."""

    extra: int = 0

    def fit(self, data, seed):
        predictor = np.full(data.n + self.extra, np.log(data.outcome.mean()))
        predictor[0] = np.nan
        return Flat(0.01, 2, "", predictor)


def test_a_plug_in_need_not_give_a_predictor(tmp_path):
    table = simulate(0, days=300, dispersion=20)[0][["x", "y"]]
    table.loc[50, "y"] = 3000
    methods = {"level": Level(), "none": Toy(), "long": Level(extra=1)}
    model = {"outcome": "y", "exposure": "x", "lags": "0:1", "estimators": methods}
    result = harness.fit(table, tmp_path, **model, **QUIET)
    said = "\n".join(result.cautions)
    assert not result.failed and set(result.residuals.estimator) == {"level"}
    assert "The residuals of none, long are not checked" in said
    assert "dispersion of level is huge" in said and "--family negative-binomial" in said
    assert f"level: row {result.residuals.set_index('observed').row[3000]}. Such" in said
    assert result.residuals.fitted.isna().tolist() == [True] + [False] * 298
    fit = read_folder(tmp_path)
    assert "must be (299,)" in fit.record["estimators"]["long"]["warnings"][0]

    fit.record["model"]["family"] = "negative-binomial"
    assert "--" not in " ".join(result_cautions(fit))


def test_a_users_own_residuals_are_not_overwritten(tmp_path):
    folder = shutil.copytree(HERE / "data/format-1/fit", tmp_path / "fit")
    (folder / "residuals.csv").write_text("mine")
    table, model = simulate(0)
    with pytest.raises(InputError, match=r"residuals\.csv exists and would be overwritten"):
        harness.fit(table, folder, model=model, **QUIET)
    (note,) = unchecked_notes(read_folder(folder))
    assert "no fitted values were stored" in note
