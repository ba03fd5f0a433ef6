"""The suite, its references and `compare`."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import harness
from analysis import summarise
from analysis.measures.leaderboard import leaderboard
from analysis.study_report.leaderboard import table as shown
from dgps import InputError
from estimators import Estimator, get_estimator
from harness.commands.rebuild import rebuild
from harness.spec.checksums import data_hash
from harness.spec.scenarios import build_scenario
from harness.spec.study import load_study
from harness.storage import references as stored
from harness.storage.manifest import differences
from harness.storage.references import References
from harness.workers.tasks import draw
from tests.support import HERE, lagbench

SUITE, REFERENCES = load_study("suite"), References.read()
REBUILD = "the references are out of date; run `make references`"


@pytest.mark.parametrize("component", SUITE.estimators, ids=lambda component: component.name)
def test_no_estimator_has_outrun_its_references(component):
    now = component.with_engine("native").describe()
    assert differences(REFERENCES.study["estimators"][component.name], now) == [], REBUILD


@pytest.mark.parametrize("component", SUITE.dgps, ids=lambda component: component.name)
def test_the_scenarios_are_frozen(component):
    assert (
        differences(
            REFERENCES.study["dgps"][component.name],
            build_scenario(component, SUITE.file)[0].describe(),
        )
        == []
    )
    rows = REFERENCES.scores.query("dgp == @component.name and replicate == 49")
    assert set(rows.data) == {data_hash(draw(component, SUITE.file.seed, 49))}


def test_the_references_are_whole_and_small():
    assert len(REFERENCES.scores) == len(SUITE.dgps) * len(SUITE.estimators) * SUITE.file.replicates
    assert SUITE.file.replicates >= 50 and REFERENCES.scores.mse.notna().all()
    assert sum(path.stat().st_size for path in stored.HOME.iterdir()) < 5e6


def test_the_readme_shows_the_references_leaderboard():
    board = REFERENCES.leaderboard()
    rows = re.findall(
        r"^\| (\d+) \| `(.*)` \| (.*) \|$", (HERE.parent / "README.md").read_text(), re.M
    )
    assert [(a, b, *c.split(" | ")) for a, b, c in rows] == [
        (*r[:8], r[9]) for r in shown(board).rows
    ]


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
        names = list(REFERENCES.study["estimators"])
        expected = leaderboard(REFERENCES.scores, names, names, dgps, range(2), "dlnam").table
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
        References(REFERENCES.study, other).write(tmp_path / "other")
        monkeypatch.setattr(stored, "HOME", tmp_path / "other")
        monkeypatch.setattr("harness.commands.report.write_report", lambda *args: tmp_path)
        (caution,) = harness.compare("pdlnm", tmp_path / "out", **options).cautions
        assert caution.startswith("The data are not those of the references, in 2 replicates of")

    def test_failures_put_an_object_last_and_a_taken_name_keeps_both(self, tmp_path, monkeypatch):
        monkeypatch.setattr("harness.commands.report.write_report", lambda *args: tmp_path)
        options = {"replicates": 6, "dgps": "short-series", "address": "auto", "quiet": True}
        comparison = harness.compare({"tdlnm": Unreliable()}, tmp_path, **options)
        last = comparison.leaderboard.iloc[-1]
        assert (last.estimator, comparison.exit_status) == ("tdlnm", 1) and 0 < last.failures < 6
        assert "tdlnm (reference)" in set(comparison.leaderboard.estimator)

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
        rebuild(tmp_path / "run", tmp_path / "new", suite)
        both = References.read(tmp_path / "new").scores.merge(
            REFERENCES.scores, on=["dgp", "estimator", "replicate", "data"]
        )
        assert len(both) == 6
        np.testing.assert_allclose(both.mse_x, both.mse_y, rtol=1e-3)

        before = References.read(tmp_path / "new").scores
        suite.write_text(suite.read_text().replace('["dlnm", ', '["dlnm-qbic", '))
        rebuild(tmp_path / "again", tmp_path / "new", suite)
        assert set(pd.read_parquet(tmp_path / "again/fits").estimator) == {"dlnm-qbic"}
        after = References.read(tmp_path / "new")
        assert list(after.study["estimators"]) == ["dlnm-qbic", "pdlnm-rich"]
        assert len(after.scores) == 6 and len(after.scores.merge(before, on="mse")) == 3


@pytest.mark.parametrize(
    ("method", "options", "why"),
    [
        ("pdlmn", {}, "Did you mean 'pdlnm'"),
        ("pdlnm", {"dgps": ["joint"]}, "unknown scenario 'joint'"),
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
