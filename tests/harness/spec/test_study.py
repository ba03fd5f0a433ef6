"""Bad input is refused before anything is started or written."""

import os
import shutil
import sys

import pytest

import harness
from cluster import ClusterError
from dgps import InputError
from harness.spec.seeds import data_rng, fit_seed
from harness.spec.study import BUILT_IN, load_study
from tests.support import HERE, lagbench

GOOD = {"replicates": "2", "dgps": '["dgp1"]', "estimators": '["pdlnm"]', "engine": '"native"'}


def study(folder, **changes):
    (path := folder / "s.toml").write_text(
        "\n".join(f"{k} = {v}" for k, v in (GOOD | changes).items() if v)
    )
    return path


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"replicats": "3"},
            "unknown key 'replicats'. Did you mean 'replicates'? Choose from: name, replicates",
        ),
        ({"replicates": "0"}, "'replicates' must be greater than or equal to 1; got 0"),
        ({"replicates": '"5"'}, "'replicates' must be a valid integer; got '5'"),
        ({"replicates": "true"}, "'replicates' must be a valid integer"),
        ({"replicates": ""}, "'replicates' is required"),
        ({"replicates": "1_000_000"}, "less than or equal to 100000"),
        ({"engine": '"julia"'}, "'engine' must be 'auto', 'r' or 'native'; got 'julia'"),
        ({"dgps": '["dgp9"]'}, "'dgps': unknown dgp 'dgp9'"),
        ({"dgps": "[]"}, "'dgps'"),
        ({"estimators": '["pdlnm", "pdlnm"]'}, "lists 'pdlnm' twice"),
        ({"estimators": '["gam"]'}, "Choose from: dlnam, dlnm, dlnm-qaic"),
        ({"baseline": '"dlnam"'}, "'baseline': unknown estimator"),
        ({"estimator.pdlnm.df": "4"}, "unknown key 'df'"),
        (
            {"estimator.pdlmn.lag_df": "4"},
            "[estimator.pdlmn]: unknown estimator 'pdlmn'. Did you mean 'pdlnm'?",
        ),
        ({"estimator.dlnam.epochs": "0"}, "'epochs' must be greater"),
        ({"estimator.pdlnm.use": '"gone.py:X"'}, "cannot read"),
        ({"estimator.pdlnm.use": '"toy.py:Toi"'}, "Did you mean 'Toy'"),
        ({"estimator.pdlnm.use": '"broken.py"'}, "broken.py, line 2: ZeroDivisionError"),
        ({"data.n": "50"}, "'pdlnm' cannot fit 'dgp1': 50 rows are too few"),
        ({"data.n": "[]"}, "give 0 scenarios"),
        ({"data.n": "10_000_000_000"}, "'n' must be less than or equal to 5000000"),
        ({"data.max_lag": "400"}, "'max_lag' must be less than or equal to 365"),
        ({"data.n": "5_000_000", "data.max_lag": "300"}, "limit of 200,000,000 lagged values"),
        (
            {"data.n": str(list(range(200, 300))), "data.max_lag": str(list(range(100)))},
            "10,000 scenarios",
        ),
        ({"data.n": str(list(range(200, 300))), "replicates": "100000"}, "10,000,000 fits"),
        ({"grid": '"0:40:0.001"'}, "limit of 2,001"),
        ({"grid": '"0:40:0.02"', "data.max_lag": "300"}, "limit of 100,000 surface points"),
        ({"boundary": "[30, 5]"}, "'boundary' must be [low, high]"),
        ({"timeout": "inf"}, "must be finite"),
        ({"name": "["}, "not valid TOML"),
        (
            {"data.family": '"bernoulli"', "estimators": '["tdlnm"]', "engine": '"r"'},
            "'tdlnm' cannot fit 'dgp1'",
        ),
        (
            {
                "data.family": '"bernoulli"',
                "estimators": '["tdlnm"]',
                "estimator.tdlnm.log1p": "true",
            },
            "'tdlnm' cannot fit 'dgp1'",
        ),
    ],
)
def test_bad_studies(changes, message, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    shutil.copy(HERE / "plugins" / "toy.py", tmp_path)
    (tmp_path / "broken.py").write_text("\n1 / 0\n")
    with pytest.raises(InputError) as caught:
        harness.run(study(tmp_path, **changes), tmp_path / "out")
    assert message in str(caught.value)
    assert not (tmp_path / "out").exists()


def test_the_command_gives_one_plain_message_and_status_2(tmp_path):
    done = lagbench("run", "mian", "--out", tmp_path / "out", expect=2)
    assert done.stderr.startswith("error: unknown study 'mian'. Did you mean 'main'?")
    assert len(done.stderr.splitlines()) == 1
    assert "not a results folder" in lagbench("status", tmp_path, expect=2).stderr


@pytest.mark.slow
def test_without_r(tmp_path):
    options = {
        "env": {k: v for k, v in os.environ.items() if k != "R_HOME"} | {"PATH": str(tmp_path)}
    }
    refusal = lagbench(
        "run", "demo", "--engine", "r", "--out", tmp_path / "out", expect=2, **options
    ).stderr
    assert "R is not installed. Install with:" in refusal
    assert not (tmp_path / "out").exists()
    plan = lagbench("run", "demo", "--dry-run", "--out", tmp_path / "out", **options)
    assert "Engines: native for dlnm-qaic, dlnm-qbic, pdlnm, tdlnm." in plan.stderr
    assert "Projection, not a measurement: 100 fits" in plan.stdout
    assert "pip install" in lagbench("doctor", **options).stdout


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them(encoding, tmp_path):
    path = study(tmp_path, name='"café"')
    expected = load_study(path)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert load_study(path) == expected


def test_lists_expand_into_named_scenarios(tmp_path):
    path = study(
        tmp_path,
        **{"data.n": "[300, 400]", "data.max_lag": "[7]", "estimator.pdlnm.lag_df": "[4, 5]"},
    )
    loaded = load_study(path)
    assert [c.name for c in loaded.dgps] == ["dgp1[max_lag=7;n=300]", "dgp1[max_lag=7;n=400]"]
    assert [c.build().lag_df for c in loaded.estimators] == [4, 5]
    assert load_study(path, estimators=["pdlnm[lag_df=5]"]).estimators == loaded.estimators[1:]


@pytest.mark.parametrize("path", sorted(BUILT_IN.glob("*.toml")), ids=lambda path: path.stem)
def test_built_in_studies_load(path):
    assert load_study(path.stem).file.name == path.stem


def test_seeds_never_change():
    """Stored folders rest on these."""
    assert (fit_seed(1, "dgp1", 0, "dlnam"), int(data_rng(1, "dgp1", 0).integers(10**9))) == (
        1761749471,
        481697068,
    )


def test_folders_that_must_not_be_written(tmp_path, monkeypatch):
    (tmp_path / "fits").mkdir()
    with pytest.raises(InputError, match="fits exists and would be overwritten"):
        harness.run(study(tmp_path), tmp_path)
    with pytest.raises(InputError, match="is a file"):
        harness.run(study(tmp_path), tmp_path / "s.toml")
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")
    with pytest.raises(ClusterError, match="temporary directory"):
        harness.run(study(tmp_path), tmp_path / "runtime_resources" / "working_dir_files" / "out")


def test_an_address_that_is_not_one(tmp_path):
    with pytest.raises(ClusterError, match="HOST:PORT"):
        harness.run(study(tmp_path), tmp_path / "out", address="somewhere")
    assert not (tmp_path / "out").exists()
