"""Groups, several outcomes and strata, through `fit` and through a study."""

import shutil

import numpy as np
import pandas as pd
import pytest

import harness
from analysis import summarise
from dgps import InputError
from dgps.tables.building import prepare
from dgps.tables.model import TableModel
from estimators import get_estimator
from tests.support import HERE, SHORT, lagbench, read

NAMES = ["Leeds", "=1+1", "<b>São Paulo</b>"]
MODEL = {"exposure": "temp", "lags": "0:2", "reference": 20, "grid": "0:40:5", "quiet": True}


@pytest.fixture(scope="module")
def table():
    """The cities' cumulative slopes are 0.01, 0.02 and 0.03 for `a`, and twice that for `b`."""
    rng, frames = np.random.default_rng(0), []
    for k, name in enumerate(NAMES, start=1):
        temp = pd.Series(rng.uniform(5 * k - 1, 5 * k + 21, 730))
        effect = 0.01 * k * (temp.rolling(3).mean().fillna(20) - 20)
        counts = {
            key: rng.poisson(100 * k * np.exp(times * effect))
            for key, times in (("a", 1), ("b", 2))
        }
        frames.append(
            pd.DataFrame(
                {"city": name, "date": pd.date_range("2001", periods=730), "temp": temp, **counts}
            )
        )
    combined = pd.concat(frames, ignore_index=True)
    return combined.assign(b=combined.b.where(combined.index % 5 > 0))


def at_25(effects, **keys):
    rows = effects.query("target == 'cumulative' and value == 25")
    for key, value in keys.items():
        rows = rows[rows[key].isna() if value is None else rows[key] == value]
    return rows.estimate.item()


@pytest.mark.slow
def test_the_command_gives_each_groups_effects_on_each_outcome(table, tmp_path):
    table.sample(frac=1, random_state=0).to_csv(tmp_path / "cities.csv", index=False)
    short = "\n".join(f"{key} = {value}" for key, value in SHORT["DLNAM"].items())
    (tmp_path / "model.toml").write_text(
        f'outcome = "a, b"\n[estimator.dlnam-hierarchical]\n{short}\n'
        '[estimator.apart]\nuse = "dlnm"\nfit_groups = "separate"\n'
    )
    flags = (
        "--exposure temp --lags 0:2 --reference 20 --grid 0:40:5 --group city --model model.toml"
    )
    names = ["two-stage", "dlnam-hierarchical", "apart"]
    done = lagbench(
        "fit",
        "cities.csv",
        *flags.split(),
        "--estimators",
        ",".join(names),
        "--engine",
        "native",
        "--out",
        "out",
        cwd=tmp_path,
    )
    assert (
        "'b' is missing in 435 of the rows" in done.stderr
        and "share one intercept" not in done.stderr
    )
    assert "b: Each group's effect of temp" in done.stdout
    effects = pd.read_csv(tmp_path / "out/effects.csv").replace("'=1+1", "=1+1")
    assert list(effects)[-3:] == ["upper", "group", "outcome"]
    for name in names:
        for times, outcome in enumerate("ab", start=1):
            estimates = [at_25(effects, estimator=name, outcome=outcome, group=k) for k in NAMES]
            np.testing.assert_allclose(estimates, 0.05 * times * np.arange(1, 4), atol=0.03)
    assert set(effects.value[effects.group == "Leeds"]) == {5, 10, 15, 20, 25}

    summaries = pd.read_csv(tmp_path / "out/summaries.csv").query("outcome == 'a'")
    numbers = summaries.query("estimator == 'two-stage' and quantity == 'an_forward'")
    assert len(numbers) == 4 and numbers.lower.notna().all()
    assert numbers.estimate.sum() == pytest.approx(
        2 * numbers.estimate[numbers.group.isna()].item()
    )
    page = (tmp_path / "out/report/index.html").read_text()
    assert "&lt;b&gt;São Paulo" in page and "<b>São" not in page
    assert (tmp_path / "out/report/figure-outcome-2-group-forest-1.png").exists()


@pytest.mark.slow
def test_merged_groups_only_keep_their_lags_apart(table):
    options = {**MODEL, "outcome": "a", "estimators": ["dlnm"], "noise": "independent"}
    merged = {"covariate": {}, "estimator": {"dlnm": {"fit_groups": "merged"}}}
    grouped = harness.fit(table, **options, group="city", model=merged)
    # The same rows with their own lags, which need no group to keep them apart.
    lags = {f"temp_lag{k}": table.groupby("city").temp.shift(k) for k in range(3)}
    knots = {"value_knots": grouped.diagnostics["dlnm"]["knots"]["temp"]["value"]}
    model = {"covariate": {}, "estimator": {"dlnm": knots}}
    wide = harness.fit(table.drop(columns="temp").assign(**lags), **options, model=model)
    pd.testing.assert_frame_equal(grouped.effects, wide.effects, atol=1e-8)
    assert grouped.effects[["group", "outcome"]].isna().all(axis=None)


@pytest.mark.slow
def test_one_of_several_outcomes_is_fitted_as_if_alone(table):
    options = {**MODEL, "estimators": ["dlnm"], "engine": "native", "group": "city"}
    both, alone = (harness.fit(table, **options, outcome=names) for names in (["a", "b"], "b"))
    for name in ("effects", "summaries", "minimum"):
        first = getattr(both, name).query("outcome == 'b'").reset_index(drop=True)
        pd.testing.assert_frame_equal(
            *(frame.drop(columns="outcome") for frame in (first, getattr(alone, name)))
        )


def test_one_group_under_two_spellings_is_pointed_out(table):
    spelt = table.assign(city=table.city.where(table.index > 300, "LEEDS."))
    model = TableModel(outcome="a", exposure={"temp": {"lags": "0:2"}}, group="city")
    assert prepare(spelt, model).cautions == [
        "These are taken as different groups: 'LEEDS.' and 'Leeds'."
    ]


def test_a_column_with_a_comma_in_its_name_is_still_one_outcome(table):
    odd = table.assign(**{"a,b": table.a}).query("city == 'Leeds'")
    fitted = harness.fit(odd, **MODEL, outcome="a,b", estimators=["dlnm"], engine="native")
    assert fitted.effects.outcome.isna().all()


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"outcome": "a,A"}, "lists a column twice"),
        ({"outcome": "a,c"}, "'c'"),
        ({"outcome": "a,few"}, "the outcome 'few' is known in 3 of"),
        ({"outcome": "a,flat"}, "the outcome 'flat' is constant"),
        ({"strata": "year,wekday"}, "'wekday'"),
        ({"strata": "year", "estimators": ["tdlnm"]}, "does not support data with 'strata'"),
        ({"strata": "year", "estimators": ["dlnm"], "engine": "r"}, "use the native engine"),
        (
            {"estimators": [get_estimator("dlnm", fit_groups="separate")], "group": "part"},
            "in the group 'True'",
        ),
        ({"model": {"estimator": {"dlnm": {"fit_groups": "apart"}}}}, "'fit_groups' must be"),
    ],
)
def test_bad_input_names_its_cause(table, change, why):
    table = table.assign(few=table.a.iloc[:5], flat=7, part=table.index < 14).query(
        "city == 'Leeds'"
    )
    with pytest.raises(InputError, match=why):
        harness.fit(table, **MODEL | {"outcome": "a"} | change)


@pytest.mark.slow
def test_strata_of_the_date_are_within_each_group(table):
    options = {**MODEL, "outcome": "a", "group": "city", "estimators": ["dlnm"]}
    conditional = harness.fit(table, **options, strata="year,month,weekday")
    labelled = table.assign(s=table.city + table.date.dt.strftime("%Y %m %a"))
    assert labelled.s.nunique() == 504
    covariate = harness.fit(
        labelled, **options, model={"covariate": {"s": {"kind": "categorical"}}}
    )
    pd.testing.assert_frame_equal(conditional.effects, covariate.effects, atol=1e-8)
    assert at_25(conditional.effects) == pytest.approx(0.12, abs=0.03)
    assert not any("intercept" in text or "season" in text for text in conditional.cautions)


@pytest.mark.usefixtures("shared_ray")
@pytest.mark.slow
def test_a_format_1_folder_takes_groups_and_outcomes_and_reports_their_mean(tmp_path):
    folder = shutil.copytree(HERE / "data/format-1/study", tmp_path / "study")
    before = summarise(harness.open_results(folder)).to_pandas()
    study = {
        "replicates": 3,
        "seed": harness.open_results(folder).study["seed"],
        "dgps": ["multi-city", "multi-outcome"],
        "estimators": ["two-stage", "dlnm"],
        "engine": "native",
        "grid": "-10:35:5",
        "data": {"n": 400, "max_lag": 3},
        "dgp": {"multi-city": {"groups": 3}, "multi-outcome": {"rare": 1}},
        "estimator": {"dlnm": {"fit_groups": ["pooled", "separate"]}},
    }
    options = {"address": "auto", "report": False, "quiet": True}
    assert harness.run(study, folder, **options | {"replicates": 2}).computed == 12
    assert harness.run(study, folder, **options).computed == 6
    (folder / "truth.parquet").unlink()
    assert harness.run(study | {"dgps": ["multi-outcome"]}, folder, **options).computed == 0
    summary = summarise(harness.open_results(folder)).to_pandas()
    old = summary[summary.dgp == "dgp1"].query("metric != 'relative_rmse'").value
    np.testing.assert_array_equal(old, before.query("metric != 'relative_rmse'").value)

    rows = summary.query("dgp == 'multi-city' and target == 'cumulative' and region == 'total'")
    keys, cities = ["estimator", "metric"], rows[rows.group.str.startswith("city").fillna(False)]
    cities, mean = (
        frame.query("metric != 'relative_rmse'") for frame in (cities, rows[rows.group == "mean"])
    )
    pd.testing.assert_series_equal(
        cities.groupby(keys).value.mean(), mean.groupby(keys).value.first()
    )
    assert set(summary.query("dgp == 'multi-outcome'").outcome) == {"common", "rare 1"}
    assert len(read(folder)) == 26

    again = harness.replay(folder, dgp="multi-city", estimator="two-stage", replicate=1, quiet=True)
    assert again.difference < 1e-9 and "x: city 3" in again.effects
    assert len(harness.plot(folder, "groups-curves").axes) == 3
    assert len(harness.plot(folder, "groups-forest").axes) == 2
