import json
import re
import shutil
from types import SimpleNamespace

import pandas as pd
import pytest

import harness
from analysis import summarise
from dgps import InputError
from harness.commands.report import paper_design
from harness.spec.scenarios import build_scenario
from harness.spec.study import load_study
from harness.storage.fit_folder import read_folder
from tests.support import HERE, contents, lagbench, read


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(HERE / "data" / "format-1", tmp_path / "copy")


def test_a_study_opens_whole_and_reports(released):
    results = harness.open_results(released / "study")
    assert (len(results.fits), results.errors.count_rows(), results.unreadable) == (8, 16, ())
    assert set(summarise(results)["replicates"].to_pylist()) == {2}
    assert "tdlnm" in harness.report(released / "study", quiet=True).read_text()


@pytest.mark.slow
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
    written = pd.read_csv(folder / "effects.csv", dtype={"lag": "Int64"})
    effects = read_folder(folder).effects()
    pd.testing.assert_frame_equal(
        effects.drop(columns=["group", "outcome"]), written, check_dtype=False
    )
    assert effects[["group", "outcome"]].isna().all(axis=None)


def test_a_linearised_fit_shows_the_interval_that_it_showed(released):
    folder = released / "linearised-fit"
    assert_opens_as_written(folder)


def test_a_fit_opens_whole(released):
    assert_opens_as_written(released / "fit")
    assert "pdlnm" in harness.report(released / "fit", quiet=True).read_text()


@pytest.fixture
def data(tmp_path):
    """A copy of each format's folders, which commands run in."""
    for name in ("format-1", "format-2", "format-3"):
        shutil.copytree(HERE / "data" / name, tmp_path / name)
    return tmp_path


def said(data, folder, command, expect=0):
    """All that a command prints, run beside the folder."""
    done = lagbench(*command.split(), cwd=(data / folder).parent, expect=expect)
    assert "Traceback" not in done.stderr
    return done.stdout + done.stderr


STUDIES = {
    "format-1/study": (8, "dgp1", "pdlnm", "Whole grid: cumulative curve"),
    "format-2/study": (8, "multi-city", "mine", "mean of groups"),
    "format-2/trend-study": (6, "mortality", "dlnm", "dlnam is set to choose df, and used"),
    "format-2/compare": (1, "short-series", "dlnam", "dlnam ranks"),
    "format-2/plasmode": (20, "no effect", "dlnm", " home"),
    "format-3/study": (6, "dgp1", "stacked", "Whole grid: cumulative curve"),
}
FITS = {
    "format-1/fit": "pdlnm",
    "format-1/linearised-fit": "dlnam-linearised",
    "format-2/fit": "Each group's effect of temp",
    "format-2/plasmode/truths": "The attributable fraction is",
}


@pytest.mark.slow
@pytest.mark.parametrize("folder", FITS)
def test_the_commands_on_a_released_fit(data, folder):
    name = folder.rpartition("/")[2]
    printed = said(data, folder, f"report {name}")
    assert FITS[folder] in printed and printed.endswith(f"Report: {name}/report/index.html\n")
    for command in ("status", "merge --out both", "replay --dgp a --estimator b --replicate 0"):
        assert "holds a fit to a table" in said(data, folder, f"{command} {name}", expect=2)


@pytest.mark.slow
@pytest.mark.parametrize("folder", STUDIES)
def test_the_commands_on_a_released_study(data, folder):
    (count, dgp, estimator, shown), name = STUDIES[folder], folder.rpartition("/")[2]
    assert f"finished; {count} fits stored, 0 missing" in said(data, folder, f"status {name}")
    assert shown in said(data, folder, f"report {name}")
    assert f"has {count} fits" in said(data, folder, f"merge {name} --out both --no-report")
    merged = read((data / folder).with_name("both"))
    assert merged.seconds.equals(read(data / folder).seconds)
    assert harness.plot(data / folder, "rmse-cumulative").axes
    flags = ["--trust", "--dgp", dgp, "--estimator", estimator, "--replicate", 0]
    if name == "plasmode":
        assert "does not hold objects" in lagbench("replay", data / folder, *flags, expect=2).stderr
    else:
        assert "replicate 0: ok" in lagbench("replay", data / folder, *flags).stdout


@pytest.mark.slow
def test_a_comparison_of_format_2_resumes(data):
    command = "compare dlnam --dgps short-series --replicates 1 --out compare"
    assert "0 fits to do, 1 stored" in said(data, "format-2/any", command)


@pytest.mark.slow
def test_a_plasmode_that_drew_independent_outcomes_is_not_added_to(data):
    before = contents(data / "format-3/plasmode")
    command = "plasmode daily.csv --model fit.toml --estimators dlnm --replicates 3 --out plasmode"
    assert "an earlier release" in said(data, "format-3/any", command, expect=2)
    assert contents(data / "format-3/plasmode") == before


@pytest.mark.slow
def test_a_study_resumes_for_the_estimators_whose_results_have_not_changed(data):
    folder, command = "format-2/study", "run study.toml --out study --replicates 3 --no-report"
    before = read(data / folder)
    refusal = said(data, folder, command, expect=2)
    assert "estimator 'two-stage':\n    version: stored 1, now 2" in refusal
    others = "--estimators dlnam,stacked,mine"
    assert refusal.endswith(f"add {others}\n")
    assert "3 fits to do, 6 stored" in said(data, folder, f"{command} {others}")
    after = read(data / folder)
    assert len(after) == 11
    assert sorted(after.query("replicate < 2").seconds) == sorted(before.seconds)


@pytest.mark.slow
def test_a_study_that_chose_its_trend_goes_on_only_when_that_is_asked_for(data):
    folder, command = "format-2/trend-study", "run trend-study.toml --out trend-study --no-report"
    refusal = said(data, folder, command, expect=2)
    assert refusal.count('To go on so, set trend = "adaptive"') == 2
    assert refusal.endswith("--estimators dlnm\n")
    study = data / f"{folder}.toml"
    study.write_text(re.sub(r"(estimator\.\S+ = \{)", r"\1 trend = 'adaptive',", study.read_text()))
    assert "3 fits to do, 6 stored" in said(data, folder, f"{command} --replicates 3")


def test_a_replay_chooses_the_df_as_the_stored_fit_did(data, capsys):
    fits = read(folder := data / "format-2/trend-study").query("estimator == 'dlnm-shapes'")
    df = json.loads(fits.diagnostics.iloc[0])["df of time"]
    harness.replay(folder, dgp="mortality", estimator="dlnm-shapes", replicate=0)
    assert df > 14 and f'"df of time": {df}' in capsys.readouterr().out


@pytest.mark.slow
def test_new_shards_merge_with_released_ones_unless_they_fit_another_trend(data):
    for name, expect in (("study", 0), ("trend-study", 2)):
        run = f"run {name}.toml --estimators dlnam --replicates 3 --shard 3/3 --no-report"
        said(data, "format-2/any", f"{run} --out new-{name}")
        printed = said(data, "format-2/any", f"merge new-{name} --out {name} --no-report", expect)
        assert ("trend: stored" if expect else "has 9 fits") in printed


def test_a_released_study_of_the_paper_is_still_set_beside_it(data):
    record = json.loads((data / "format-2/compare/study.json").read_text())["estimators"]["dlnam"]
    study = load_study("main")
    dgp = build_scenario(study.dgps[0], study.file)[0].describe()
    stored = {"name": "main", "dgps": {"dgp1": dgp}, "estimators": {"dlnam": record}}
    assert paper_design(SimpleNamespace(study=stored)).estimators == ["dlnam"]


@pytest.mark.parametrize(
    "kind",
    [
        "fit",
        *(
            pytest.param(kind, marks=pytest.mark.slow)
            for kind in ("sensitivity", "tune", "power", "compare", "study", "plasmode")
        ),
    ],
)
def test_format_3_gives_the_tables_that_it_gave(data, kind):
    """Only a rate of 0 or 1 differs: its Monte Carlo error was given as 0."""
    stored = (report := data / "format-3" / kind / "report").rename(data / "stored")
    harness.report(report.parent, quiet=True)
    paths = sorted(stored.glob("*.csv"))
    assert paths
    for path in paths:
        before, after = (pd.read_csv(folder / path.name) for folder in (stored, report))
        if kind in ("study", "plasmode"):
            if "mcse" in before:
                after.loc[(before.mcse == 0) & before.value.isin([0, 1]), "mcse"] = 0.0
            before, after = (x.replace(r" \(.*\)", "", regex=True) for x in (before, after))
        pd.testing.assert_frame_equal(before, after, obj=path.name)


def test_a_format_3_fit_predicts_what_it_did(data):
    folder = data / "format-3"
    harness.predict(folder / "fit", folder / "warmer.csv", out=data / "again", quiet=True)
    for name in ("predictions.csv", "summaries.csv"):
        tables = (pd.read_csv(each / name) for each in (folder / "predict", data / "again"))
        pd.testing.assert_frame_equal(*tables)


@pytest.mark.slow
def test_a_format_3_entry_ranks_and_verifies_and_a_study_goes_on(data):
    folder = "format-3/any"
    assert "relative RMSE of 14.13 (0.25)" in said(data, folder, "leaderboard entry")
    assert "Line is reproduced" in said(data, folder, "verify entry --trust")
    command = "run study.toml --out study --replicates 3 --no-report"
    assert "3 fits to do, 6 stored" in said(data, folder, command)
    timed = harness.open_results(data / "format-3/study").fits.to_pandas()
    assert timed.cpu_seconds.notna().equals(timed.replicate == 2)
