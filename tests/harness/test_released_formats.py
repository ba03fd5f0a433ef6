import shutil

import pandas as pd
import pytest

import harness
from analysis import summarise
from harness.applied.folder import read_folder
from tests.support import HERE


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(HERE / "data" / "format-1", tmp_path / "copy")


def test_a_study_opens_whole_and_resumes_with_nothing_to_do(released):
    results = harness.open_results(released / "study")
    assert (len(results.fits), results.errors.count_rows(), results.unreadable) == (8, 16, ())
    assert set(summarise(results)["replicates"].to_pylist()) == {2}
    done = harness.run(released / "study.toml", released / "study", report=False, quiet=True)
    assert (done.computed, done.exit_status) == (0, 0)


def test_a_fit_opens_whole(released):
    written = pd.read_csv(released / "fit" / "effects.csv", dtype={"lag": "Int64"})
    pd.testing.assert_frame_equal(
        read_folder(released / "fit").effects(), written, check_dtype=False
    )
    assert "pdlnm" in harness.report(released / "fit", quiet=True).read_text()
