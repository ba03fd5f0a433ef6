"""Shards, and joining folders."""

import json
import shutil

import pandas as pd
import pytest

import harness
from dgps import InputError
from harness.storage import writer
from harness.storage.lock import locked
from tests.harness.runs.test_runs import run
from tests.harness.spec.test_provenance import own_dgp
from tests.plugins import several
from tests.support import HERE, assert_same_numbers, contents, lagbench, read, write_study

pytestmark = pytest.mark.usefixtures("shared_ray")


def merge(folders, out):
    return harness.merge(folders, out, report=False, quiet=True)


@pytest.mark.slow
def test_three_shards_merged_equal_one_run_row_for_row(tmp_path):
    several.write(tmp_path / "mine", several.PYTHON)
    tables = {"a": "use = 'pdlnm'", "fixed": "use = 'dlnm'", "files": "use = 'mine/method.py'"}
    study = write_study(tmp_path, tables, 7, "engine = 'native'", '["dgp1", "dgp2"]')
    whole = run(study, tmp_path / "whole").folder
    shards = [run(study, tmp_path / f"s{k}", shard=f"{k}/3") for k in (1, 2, 3)]
    assert [(s.computed, s.exit_status) for s in shards] == [(18, 0), (12, 0), (12, 0)]
    assert set(read(shards[1].folder).replicate) == {1, 4}
    assert harness.status(shards[1].folder, quiet=True).missing.sum() == 0
    before, out = contents(*(s.folder for s in shards)), tmp_path / "merged"
    lagbench("merge", *(s.folder for s in shards[::-1]), "--out", out)
    assert before == contents(*(s.folder for s in shards))

    rows = [harness.open_results(f).errors.to_table() for f in (whole, out)]
    order = [(key, "ascending") for key in ("dgp", "estimator", "replicate", "target")]
    assert len(rows[0]) == 70 and rows[0].sort_by(order).equals(rows[1].sort_by(order))
    timing = ["seconds", "cpu_seconds", "finished"]
    pd.testing.assert_frame_equal(*(read(f).drop(columns=timing) for f in (whole, out)))
    assert json.loads((whole / "study.json").read_text()) == json.loads(
        (out / "study.json").read_text()
    )
    summary = harness.report(whole, quiet=True).with_name("summary.csv").read_bytes()
    assert summary == (out / "report" / "summary.csv").read_bytes()
    assert run(study, out).computed == 0
    assert (
        harness.replay(
            out, trust=True, dgp="dgp2", estimator="files", replicate=5, quiet=True
        ).difference
        == 0
    )


@pytest.mark.slow
def test_shared_fits_are_kept_once_and_a_missing_shard_shows(tmp_path):
    study = write_study(tmp_path, {"a": "", "b": ""}, 6)
    first = run(study, tmp_path / "first", shard="1/2")
    second = run(study, tmp_path / "second", replicates=3, estimators=["b"])
    out = merge([first, second, first], tmp_path / "out")
    assert read(out).groupby("estimator").replicate.apply(list).to_dict() == {
        "a": [0, 2, 4],
        "b": [0, 1, 2, 4],
    }
    assert harness.status(out, quiet=True).missing.tolist() == [3, 2]
    merge([out, run(study, tmp_path / "third", shard="2/2")], out)
    assert_same_numbers(out, run(study, tmp_path / "whole").folder)


@pytest.mark.parametrize("in_place", [False, True])
def test_failures_give_way_to_the_mended_estimator(in_place, tmp_path):
    broken = run(write_study(tmp_path, {"a": "fault = 'ratios'", "b": ""}), tmp_path / "broken")
    mended = run(study := write_study(tmp_path, {"a": ""}), tmp_path / "mended", replicates=2)
    out = merge([broken, mended], broken.folder if in_place else tmp_path / "out")
    assert read(out).status.tolist() == ["ok"] * 6 and not harness.open_results(out).unreadable
    assert run(study, out).computed == 2


def test_conflicts_are_refused_and_nothing_is_written(tmp_path):
    first = run(
        study := write_study(tmp_path, {"a": "use = 'dlnm'"}, 2, "engine = 'native'"),
        tmp_path / "first",
    )
    others = {"the seeds are 1 and 2": run(study, tmp_path / "seed", seed=2)}
    study.write_text(study.read_text() + "\nlag_log_knots = 1")
    others["lag_log_knots: stored 3, now 1"] = run(study, tmp_path / "setting")
    before = contents(first.folder)
    for message, other in others.items():
        for out in (tmp_path / "out", first.folder):
            with pytest.raises(InputError, match=f"(?s)cannot be pooled.*{message}"):
                merge([first, other], out)
    with locked(other.folder), pytest.raises(InputError, match="still writing"):
        merge([other], tmp_path / "out")
    with pytest.raises(InputError, match="not a results folder"):
        merge([first, tmp_path], tmp_path / "out")
    assert not (tmp_path / "out").exists() and before == contents(first.folder)


def test_a_dgp_that_gave_other_data_or_another_truth_is_refused(tmp_path):
    values, folders = tmp_path / "values.txt", []
    study = own_dgp(tmp_path, f"slope, shift = np.loadtxt('{values}')")
    for k, text in enumerate(["0.002 0", "0.004 0", "0.002 1"]):
        values.write_text(text)
        folders.append(run(study, tmp_path / str(k)))
    for other, message in ((1, "true surface of 'x' differs"), (2, "other data for replicate 0")):
        with pytest.raises(InputError, match=message):
            merge([folders[0], folders[other]], tmp_path / "out")


@pytest.mark.parametrize("step", ["__init__", "compact"])
def test_a_merge_that_is_cut_short_is_finished_by_the_same_call(step, tmp_path, monkeypatch):
    study = write_study(tmp_path, {"a": ""})
    shards = [run(study, tmp_path / f"s{k}", shard=f"{k}/2") for k in (1, 2)]
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(writer.Writer, step, lambda *_: 1 / 0)
        merge(shards, tmp_path / "out")
    assert read(merge(shards, tmp_path / "out")).replicate.tolist() == [0, 1, 2, 3]


def test_a_folder_of_format_1_merges(tmp_path):
    old = shutil.copytree(HERE / "data" / "format-1" / "study", tmp_path / "old")
    out = merge([old], tmp_path / "out")
    assert_same_numbers(old, out)
    assert read(out).output.isna().all() and not harness.open_results(out).unreadable


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"shard": text}, "must be like 3/10") for text in ("0/3", "4/3", "3", "a/b", "-1/3")),
        ({"shard": "1/5"}, "4 are too few for 5 shards"),
        ({"shard": "1/2", "target_mcse": 0.1}, "needs all the results"),
    ],
)
def test_bad_shards(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run(write_study(tmp_path, {"a": ""}), tmp_path / "out", **options)
