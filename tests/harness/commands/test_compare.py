"""`compare`, and the rebuilding of references."""

import re
import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest

import harness
from analysis import summarise
from dgps import InputError
from estimators import Estimator, get_estimator
from harness.commands.ranking import rank
from harness.commands.rebuild import rebuild
from harness.storage import references as stored
from harness.storage.references import Scored, Suite
from tests.support import HERE, lagbench

FIRST, SECOND = Suite.all().values()
REFERENCES = FIRST.references()


@pytest.mark.slow
def test_the_starter_is_ranked_last_for_what_it_refuses_and_fairly_on_the_rest(tmp_path):
    harness.new(tmp_path / "mine")
    flags = ["--replicates", 3, "--dgps", "dgp1,no-effect,binary", "--out", "out"]
    done = lagbench("compare", "mine/my_method.py:Polynomial", *flags, cwd=tmp_path)
    assert "Polynomial refused binary: it takes counts only." in done.stdout
    assert "On the 2 scenarios that every method fitted, Polynomial ranks" in done.stdout
    assert "The data are the same" in done.stdout
    board = pd.read_csv(path := tmp_path / "out/report/leaderboard.csv")
    assert board.iloc[-1][["estimator", "rank", "failures"]].tolist() == ["Polynomial", 12, 3]
    assert set(pd.read_parquet(tmp_path / "out/fits").estimator) == {"Polynomial"}
    path.unlink()
    harness.report(tmp_path / "out", quiet=True)
    pd.testing.assert_frame_equal(pd.read_csv(path), board)


@pytest.mark.r
@pytest.mark.slow
def test_an_r_method_declines_without_a_crash_and_is_drawn_beside_the_references(tmp_path):
    shutil.copy(HERE.parent / "harness/starter/my_method.R", tmp_path)
    flags = ["--replicates", 3, "--dgps", "concave,sealed-2,weighted-mean", "--out", "out"]
    done = lagbench("compare", "my_method.R", *flags, cwd=tmp_path)
    assert (
        "my_method refused weighted-mean: it takes one exposure and no covariates." in done.stdout
    )
    assert "This is suite 2." in done.stdout and "not sealed against my_method" in done.stdout
    assert pd.read_parquet(tmp_path / "out/fits").status.tolist() == ["ok"] * 6
    report = tmp_path / "out/report"
    for name in ("beside-references", "paired-references", "reference-curves"):
        assert (report / f"figure-{name}.png").exists()
    paired = pd.read_csv(report / "table-leaderboard-paired.csv")
    assert set(paired.Against) == set(SECOND.references().names)
    assert paired["Lower in"].str.endswith(" of 2").all()
    boards = {k: pd.read_csv(report / f"leaderboard-{k}.csv") for k in ("tails", "surface", "lags")}
    # Only the scenario that it refused has neither tails nor a surface.
    assert all(
        board.failures.sum() == 0 and "my_method" in set(board.estimator)
        for board in boards.values()
    )
    assert "ace-dlnm" in set(boards["tails"].estimator) - set(boards["surface"].estimator)


class Unreliable(Estimator):
    def fit(self, data, seed):
        if data.outcome.sum() % 2:
            raise ArithmeticError("an odd total")
        return get_estimator("pdlnm-rich").fit(data, seed)


@pytest.mark.usefixtures("shared_ray")
class TestOnRay:
    @pytest.mark.slow
    def test_a_built_in_reproduces_its_row_and_other_data_are_noticed(self, tmp_path, monkeypatch):
        dgps = ["mortality-null", "gasparrini-complex"]
        options = {"replicates": 2, "dgps": dgps, "address": "auto", "quiet": True}
        comparison = harness.compare("pdlnm", tmp_path / "out", **options)
        expected = rank(FIRST, [], dgps, range(2)).standings.board.table
        pd.testing.assert_frame_equal(
            *(board.drop(columns="relative_time") for board in (comparison.leaderboard, expected)),
            rtol=1e-3,
        )
        assert (comparison.cautions, comparison.exit_status) == ([], 0)
        page = (tmp_path / "out/report/index.html").read_text()
        assert "pdlnm reproduces its reference" in page and "Data-generating mechanisms." in page
        assert {
            "figure-zip.png",
            "figure-leaderboard-time.png",
            "table-detection-cumulative.csv",
        } <= {path.name for path in (tmp_path / "out/report").iterdir()}
        rows = (
            summarise(harness.open_results(tmp_path / "out"))
            .to_pandas()
            .query("target == 'applied'")
        )
        assert rows.groupby("dgp").metric.nunique().to_dict() == dict(
            zip(dgps, (8, 13), strict=True)
        )

        other = REFERENCES.scores.assign(
            data=REFERENCES.scores.data.where(lambda x: x.index % 50 != 1, "0")
        )
        Scored(REFERENCES.study, other, REFERENCES.curves).write(tmp_path / "other/suite")
        monkeypatch.setattr(stored, "HOME", tmp_path / "other")
        monkeypatch.setattr("harness.commands.report.write_report", lambda *args: tmp_path)
        (caution,) = harness.compare("pdlnm", tmp_path / "out", **options).cautions
        assert caution.startswith("The data are not those of the references, in 2 replicates of")

    @pytest.mark.slow
    def test_failures_put_an_object_last_and_a_taken_name_keeps_both(self, tmp_path, monkeypatch):
        monkeypatch.setattr("harness.commands.report.write_report", lambda *args: tmp_path)
        options = {"replicates": 6, "dgps": "short-series", "address": "auto", "quiet": True}
        comparison = harness.compare({"tdlnm": Unreliable()}, tmp_path, **options)
        last = comparison.leaderboard.iloc[-1]
        assert (last.estimator, comparison.exit_status) == ("tdlnm", 1) and 0 < last.failures < 6
        assert "tdlnm (reference)" in set(comparison.leaderboard.estimator)

    def test_a_noise_that_is_stated_is_kept_though_it_is_the_default(self, tmp_path):
        options = {"replicates": 2, "address": "auto", "report": False, "quiet": True}
        mine = {"mine": get_estimator("dlnm", noise="independent")}
        board = harness.compare(mine, tmp_path, dgps=["ozone"], **options).leaderboard
        assert board.set_index("estimator").noise["mine"] == "independent"
        assert not pd.read_parquet(tmp_path / "fits").diagnostics.str.contains("noise_sd").any()

    def test_the_suite_is_the_folders_and_a_method_takes_the_declared_noise(self, tmp_path):
        options = {"replicates": 2, "address": "auto", "report": False, "quiet": True}
        mine = {"mine": get_estimator("dlnm")}
        result = harness.compare(mine, tmp_path, dgps=["ozone", "null-pollutant"], **options)
        board = result.leaderboard.set_index("estimator")
        assert (result.suite, result.cautions, result.exit_status) == (2, [], 0)
        assert board.loc["mine", ["entry", "noise"]].tolist() == ["outside", "declared"]
        assert board.loc["dlnm-independent", ["entry", "noise"]].tolist() == [
            "usual practice",
            "independent",
        ]
        rmse = board.relative_rmse
        assert rmse["mine"] == pytest.approx(rmse["dlnm"], rel=1e-4)
        assert rmse["mine"] != pytest.approx(rmse["dlnm-independent"], rel=1e-3)
        fits = pd.read_parquet(tmp_path / "fits")
        assert (fits.diagnostics.str.contains("noise_sd") == (fits.dgp == "ozone")).all()
        assert not (tmp_path / "report").exists()
        with pytest.raises(InputError, match="of suite 2: unknown scenario 'dgp1'"):
            harness.compare(mine, tmp_path, dgps=["dgp1"], **options)
        with pytest.raises(InputError, match="holds suite 2; use another --out"):
            harness.compare(mine, tmp_path, suite=1, **options)

    @pytest.mark.slow
    def test_references_are_rebuilt_from_a_run(self, tmp_path, monkeypatch):
        monkeypatch.setattr("cluster.connection.in_job", lambda: True)
        text = (HERE.parent / "harness/studies/suite.toml").read_text()
        text = re.sub(r"dgps = \[.*?\]", 'dgps = ["short-series"]', text, flags=re.S)
        text = re.sub(
            r"estimators = \[.*?\]", 'estimators = ["dlnm", "pdlnm-rich"]', text, flags=re.S
        )
        (suite := tmp_path / "suite.toml").write_text(
            text.replace("replicates = 50", "replicates = 3")
        )
        assert tomllib.loads(suite.read_text())["replicates"] == 3
        rebuild(FIRST, tmp_path / "run", suite, tmp_path / "new")
        both = Scored.read(tmp_path / "new").scores.merge(
            REFERENCES.scores, on=["dgp", "estimator", "replicate", "data"]
        )
        assert len(both) == 6
        np.testing.assert_allclose(both.mse_x, both.mse_y, rtol=1e-3)

        before = Scored.read(tmp_path / "new").scores
        suite.write_text(suite.read_text().replace('["dlnm", ', '["dlnm-qbic", '))
        rebuild(FIRST, tmp_path / "again", suite, tmp_path / "new")
        (again,) = (tmp_path / "again").iterdir()
        assert set(pd.read_parquet(again / "fits").estimator) == {"dlnm-qbic"}
        after = Scored.read(tmp_path / "new")
        assert list(after.study["estimators"]) == ["dlnm-qbic", "pdlnm-rich"]
        assert len(after.scores) == 6 and len(after.scores.merge(before, on="mse")) == 3


@pytest.mark.parametrize(
    ("method", "options", "why"),
    [
        ("pdlmn", {}, "Did you mean 'pdlnm'"),
        ("pdlnm", {"dgps": ["joint"]}, "unknown scenario 'joint'"),
        ("pdlnm", {"dgps": ["dgp1"], "suite": 2}, "of suite 2: unknown scenario 'dgp1'"),
        ("pdlnm", {"dgps": ["dgp1", "london"]}, "of suite 1: unknown scenario 'london'"),
        ("pdlnm", {"suite": 3}, "--suite must be 1 or 2"),
        ("pdlnm", {"dgps": []}, "'dgps'"),
        ("pdlnm", {"replicates": 51}, "the references have 50 replicates"),
        ({"a": "pdlnm", "b": "dlnm"}, {}, "takes one method"),
        (
            get_estimator("tdlnm", log1p=True),
            {"dgps": ["binary"]},
            "cannot fit any of the scenarios",
        ),
    ],
)
def test_bad_input_writes_nothing(tmp_path, method, options, why):
    with pytest.raises(InputError, match=why):
        harness.compare(method, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
