"""A study refuses, or measures rightly, what would make it look surer than it is."""

import numpy as np
import pytest

import harness
from analysis import summarise
from analysis.measures.design import Design
from analysis.measures.summary import Summary
from dgps import InputError
from tests.support import HERE, read, write_study

pytestmark = pytest.mark.usefixtures("shared_ray")
RAY = {"address": "auto", "quiet": True, "report": False}
OLS = f"{HERE / 'plugins' / 'linear.py'}:Shrunk"


def careless(name):
    return f"{HERE / 'plugins' / 'careless.py'}:{name}"


def study(name, replicates):
    return {"dgps": [careless(name)], "estimators": [OLS], "replicates": replicates}


def test_a_dgp_that_seeds_itself_is_refused_before_any_fit(tmp_path):
    with pytest.raises(InputError, match="every replicate the same dataset"):
        harness.run(study("SeedsItself", 12), tmp_path / "out", **RAY)
    assert not (tmp_path / "out").exists()


def test_copies_that_only_the_run_shows_are_never_summarised(tmp_path):
    done = harness.run(study("FewSeeds", 12), tmp_path, **RAY | {"report": True})
    assert done.exit_status == 1 and "repeats its datasets" in done.problems[0]
    assert not (tmp_path / "report").exists()
    with pytest.raises(ValueError, match="repeats its datasets"):
        summarise(harness.open_results(tmp_path))
    with pytest.raises(InputError, match="repeats its datasets"):
        harness.report(tmp_path, quiet=True)


def test_shards_that_repeat_each_other_do_not_merge(tmp_path):
    whole = tmp_path / "whole"
    harness.run(study("FewSeeds", 12), whole, **RAY)
    copies = next(list(x) for _, x in read(whole).groupby("data").replicate if len(x) > 1)
    shards = [tmp_path / str(replicate) for replicate in copies[:2]]
    for replicate, folder in zip(copies, shards, strict=False):
        done = harness.run(study("FewSeeds", 12), folder, shard=f"{replicate + 1}/12", **RAY)
        assert done.exit_status == 0
    with pytest.raises(InputError, match="repeats its datasets"):
        harness.merge(shards, tmp_path / "both", quiet=True)
    assert not (tmp_path / "both").exists()


def test_a_dgp_that_resamples_may_repeat_itself(tmp_path):
    assert harness.run(study("Resamples", 12), tmp_path, **RAY).exit_status == 0
    assert max(summarise(harness.open_results(tmp_path))["replicates"].to_pylist()) == 12


def test_power_refuses_a_dgp_that_ignores_its_effect_before_any_fit(tmp_path):
    with pytest.raises(InputError, match="ignores 'effect'"):
        harness.power(careless("IgnoresEffect"), tmp_path / "out", estimator=OLS, at=1, **RAY)
    assert not (tmp_path / "out").exists()


def test_a_fit_that_waits_has_its_wall_time_and_its_cpu_time(tmp_path):
    harness.run(write_study(tmp_path, {"sleeper": "sleep = 0.5"}, 2), tmp_path / "out", **RAY)
    fits = read(tmp_path / "out")
    assert (fits.seconds - fits.cpu_seconds > 0.45).all() and (fits.cpu_seconds > 0).all()
    reported = Summary(harness.open_results(tmp_path / "out")).fits.seconds
    np.testing.assert_array_equal(reported, fits.cpu_seconds)


def test_a_setting_that_one_estimator_has_does_not_interact_with_the_method(tmp_path):
    tables = {"shrunk": {"use": OLS, "factor": [0.1, 3.0]}}
    design = {"dgps": [careless("Careful")], "estimators": ["shrunk", "dlm"], "estimator": tables}
    design |= {"data": {"n": [100, 400]}, "replicates": 10, "engine": "native"}
    harness.run(design, tmp_path, **RAY)
    shares = Design(Summary(harness.open_results(tmp_path))).explained("rmse")
    assert [term for term in shares if "factor" in term] == [
        "estimator_factor",
        "n by estimator_factor",
    ]
    del shares["Monte Carlo error, within all those"]
    assert sum(shares.values()) == pytest.approx(1)
