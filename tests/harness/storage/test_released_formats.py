import re
import shutil

import pandas as pd
import pytest

import harness
from analysis import summarise
from dgps import InputError
from harness.storage.fit_folder import read_folder
from tests.support import HERE


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(HERE / "data" / "format-1", tmp_path / "copy")


def test_a_study_opens_whole_and_reports(released):
    results = harness.open_results(released / "study")
    assert (len(results.fits), results.errors.count_rows(), results.unreadable) == (8, 16, ())
    assert set(summarise(results)["replicates"].to_pylist()) == {2}
    assert "tdlnm" in harness.report(released / "study", quiet=True).read_text()


def test_a_study_names_its_changed_estimators_and_resumes_without_them(released):
    arguments, options = (released / "study.toml", released / "study"), {"report": False}
    with pytest.raises(InputError) as caught:
        harness.run(*arguments, **options)
    message = str(caught.value)
    assert re.findall(r"estimator '(.*)':\n +version: stored 1, now 2", message) == [
        "dlnam",
        "tdlnm",
    ]
    assert message.endswith("--estimators dlnm-qaic,pdlnm")

    done = harness.run(*arguments, **options, estimators=["dlnm-qaic", "pdlnm"], replicates=3)
    assert (done.computed, done.exit_status) == (2, 0)
    results = harness.open_results(released / "study")
    assert (len(results.fits), results.unreadable) == (10, ())
    for name in ("dlnm-qaic", "pdlnm"):
        again = harness.replay(released / "study", dgp="dgp1", estimator=name, replicate=0)
        assert again.difference < 1e-6


def assert_opens_as_written(folder):
    written, found = (
        pd.read_csv(folder / "effects.csv", dtype={"lag": "Int64"}),
        read_folder(folder).effects(),
    )
    pd.testing.assert_frame_equal(
        found.drop(columns=["group", "outcome"]), written, check_dtype=False
    )
    assert found[["group", "outcome"]].isna().all(axis=None)


def test_a_linearised_fit_shows_the_interval_that_it_showed(released):
    folder = released / "linearised-fit"
    assert_opens_as_written(folder)


def test_a_fit_opens_whole(released):
    assert_opens_as_written(released / "fit")
    assert "pdlnm" in harness.report(released / "fit", quiet=True).read_text()
