from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import harness
from dgps import InputError, get_dgp
from dgps.scenarios.plasmode import Tabulated
from estimators import get_estimator
from harness.commands import power_sources
from harness.commands.plasmode_truths import truth
from tests.harness.commands.tables_with_traps import FLAGS, daily, persistent
from tests.support import SHORT, lagbench, read, weather_and_deaths


@pytest.mark.parametrize(
    ("settings", "dispersion"),
    [
        ({"family": "quasipoisson", "dispersion": 3.0}, 3),
        ({"family": "gaussian", "dispersion": 9.0}, 9),
        ({"family": "bernoulli", "baseline": 0.3}, 1),
    ],
)
def test_outcomes_are_redrawn_with_the_fitted_baseline_and_dispersion(settings, dispersion):
    dgp = get_dgp("mortality", n=1500, max_lag=3, epidemic=0.0, effect=3.0, **settings)
    data, values = dgp.simulate(rng := np.random.default_rng(0)), np.linspace(-15, 40, 300)
    surface = Tabulated(values, dgp.surface("x", values[:, None], np.arange(4.0)), values, 20.0)
    plasmode = truth("any", data, {"x": surface})
    assert plasmode.dispersion == pytest.approx(dispersion, rel=0.1)
    drawn = [plasmode.simulate(rng) for _ in range(300)]
    assert drawn[0].exposures is data.exposures and drawn[0].covariates is data.covariates
    outcomes = np.array([dataset.outcome for dataset in drawn])
    mean, variance = (
        outcomes.mean(axis=0),
        data.family.variance(data.family.mean(plasmode.predictor)),
    )

    def daily_variance(y):
        """Changes from day to day leave out any slow serial noise, which the trend takes up."""
        pearson = (y - mean) / np.sqrt(variance)
        return np.mean(np.diff(pearson) ** 2) / 2 if plasmode.noise_sd else np.mean(pearson**2)

    assert daily_variance(outcomes) == pytest.approx(plasmode.dispersion, rel=0.03)
    # The real outcomes look like one more draw.
    assert daily_variance(data.outcome) == pytest.approx(dispersion, rel=0.1)


@pytest.fixture(scope="module")
def table():
    data = get_dgp("dgp1", n=700, max_lag=2, baseline=100.0).simulate(np.random.default_rng(0))
    return pd.DataFrame(
        {"temp": data.exposures["x"].series[2:], "deaths": data.outcome, "other": data.outcome + 1}
    )


@pytest.mark.slow
def test_the_command_says_which_method_suits_and_resumes(table, tmp_path):
    table.to_csv(tmp_path / "daily.csv", index=False)
    lines = ["[estimator.line]", "use = 'dlnm'", "value_basis = 'linear'"]
    for name, short in (("dlnam", SHORT["DLNAM"]), ("tdlnm", SHORT["TDLNM"])):
        lines += [f"[estimator.{name}]", *(f"{key} = {value}" for key, value in short.items())]
    (tmp_path / "model.toml").write_text("\n".join(lines))
    flags = "daily.csv --outcome deaths --exposure temp --lags 0:2 --reference minimum"
    flags += (
        " --model model.toml --estimators line,pdlnm-rich --engine native --replicates 6 --out out"
    )
    done = lagbench("plasmode", *flags.split(), cwd=tmp_path)
    assert "line (its 95% intervals cover" in done.stdout
    assert "is 100%" in done.stdout or "to 100%" in done.stdout
    advice = pd.read_csv(tmp_path / "out/report/table-plasmode.csv")
    assert list(advice.Estimator) == ["pdlnm-rich", "line"]
    assert (
        pd.read_csv(tmp_path / "out/report/table-plasmode-truths.csv")["pdlnm-rich"]
        .str.endswith("home")
        .sum()
        == 1
    )

    truths = harness.open_results(tmp_path / "out").truth.to_pandas().set_index("dgp")
    assert len(truths) == 5 and not truths.surface["no effect"].any()
    real = pd.read_csv(tmp_path / "out/truths/effects.csv").query(
        "estimator == 'tdlnm' and target == 'surface'"
    )
    gaps = truths.surface["tdlnm truth"].reshape(-1, 3) - real.estimate.to_numpy().reshape(-1, 3)
    assert np.ptp(gaps, axis=0).max() < 1e-8
    again = lagbench("plasmode", *flags.split(), "--no-report", cwd=tmp_path)
    assert "0 fits to do, 60 stored already" in again.stderr


BUDGETS = {"dlnam": SHORT["DLNAM"], "tdlnm": SHORT["TDLNM"]}
MODEL = {"outcome": "deaths", "exposure": "temp", "lags": "0:2", "grid": "5:25:2", "quiet": True}


def home_truths(folder):
    table = pd.read_csv(folder / "report/table-plasmode-truths.csv", index_col=0)
    truths = table.index.str.partition(" truth").get_level_values(0)
    return {name: list(truths[column.str.endswith("home")]) for name, column in table.items()}


@pytest.mark.slow
def test_a_method_is_at_home_whatever_its_name_and_a_refusal_keeps_the_truths(table, tmp_path):
    renamed = {
        "standard": {"use": "dlnm"},
        "large": {"use": "pdlnm", "value_df": 20, "lag_df": 15},
        "dlnm": {"use": "pdlnm"},
        "mix": {"use": "stacked", "members": ["standard", "dlnm"]},
    }
    objects = {
        "object": get_estimator("pdlnm-rich"),
        "mixed": get_estimator("stacked", members=[get_estimator("dlnm")]),
    }
    names = {name: name for name in [*renamed, "two-stage"]}
    options = {"estimators": names | objects, "replicates": 2, **MODEL}
    harness.plasmode(table, tmp_path, model={"estimator": BUDGETS | renamed}, **options)
    assert home_truths(tmp_path) == {
        "standard": ["dlnm"],
        "large": ["pdlnm-rich"],
        "dlnm": [],
        "mix": ["dlnm"],
        "two-stage": ["dlnm"],
        "object": ["pdlnm-rich"],
        "mixed": ["dlnm"],
    }
    before = (tmp_path / "truths/effects.csv").read_bytes()
    options["outcome"] = "other"
    with pytest.raises(InputError, match='outcome: stored "deaths"'):
        harness.plasmode(table, tmp_path, model={"estimator": BUDGETS | renamed}, **options)
    assert (tmp_path / "truths/effects.csv").read_bytes() == before


@pytest.mark.slow
def test_groups_are_kept_and_two_stage_is_judged_on_their_own_curves(tmp_path):
    """Three cities in one climate, where the effect falls, is absent, and rises."""
    rng, cities = np.random.default_rng(0), []
    for name, slope in {"falls": -0.02, "flat": 0.0, "rises": 0.02}.items():
        temp = pd.Series(rng.uniform(0, 30, 600))
        deaths = rng.poisson(200 * np.exp(slope * (temp.rolling(3, min_periods=1).mean() - 15)))
        cities.append(pd.DataFrame({"city": name, "temp": temp, "deaths": deaths}))
    tables = BUDGETS | {"apart": {"use": "dlnm", "fit_groups": "separate"}}
    model = {"estimator": tables, "covariate": {"city": {"kind": "categorical"}}}
    options = {"estimators": ["dlnm", "pdlnm", "two-stage", "apart"], "replicates": 8, **MODEL}
    harness.plasmode(pd.concat(cities), tmp_path, group="city", model=model, **options)

    results = harness.open_results(tmp_path)
    truths = results.truth.to_pandas().dropna(subset="group").set_index(["dgp", "group"]).surface
    rises = truths.map(lambda surface: np.sum(surface[-3:]) - np.sum(surface[:3]))
    for name in ("dlnm truth", "tdlnm truth", "dlnam-hierarchical truth"):
        np.testing.assert_allclose(rises[name], [-0.4, 0, 0.4], atol=0.07)
    assert not rises["no effect"].any()
    fits = results.fits.to_pandas()
    assert fits.diagnostics[fits.estimator == "two-stage"].str.contains('"groups": 3').all()
    verdicts = pd.read_csv(tmp_path / "report/table-plasmode.csv", index_col=0)
    coverage = verdicts.Coverage.str.split().str[0].astype(float)
    assert set(verdicts.index[:2]) == {"two-stage", "apart"}
    assert coverage["apart"] > 0.9 and coverage["two-stage"] > 0.75 and coverage["pdlnm"] < 0.4


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"outcome": "deaths,other"}, "one outcome at a time"),
        ({"replicates": 0}, "'replicates'"),
        ({"replicate": 3}, "Did you mean"),
        ({"estimators": ["dlnn"]}, "unknown estimator"),
        ({"reference": 900}, "outside the data"),
    ],
)
def test_bad_input_writes_nothing(table, tmp_path, change, why):
    with pytest.raises(InputError, match=why):
        harness.plasmode(
            table,
            tmp_path / "out",
            **{"outcome": "deaths", "exposure": "temp", "lags": "0:2"} | change,
        )
    assert not (tmp_path / "out").exists()


def test_negative_binomial_outcomes_are_redrawn_with_the_fitted_size():
    dgp = get_dgp("dgp1", n=1500, max_lag=2, family="negative-binomial", dispersion=0.5)
    data = replace(dgp.simulate(rng := np.random.default_rng(0)), family="negative-binomial")
    values = np.linspace(-15, 40, 300)
    surface = Tabulated(values, dgp.surface("x", values[:, None], np.arange(3.0)), values, 20.0)
    plasmode = truth("any", data, {"x": surface})
    drawn, mean = plasmode.simulate(rng), np.exp(plasmode.predictor)
    assert drawn.family == "negative-binomial"
    assert np.mean((drawn.outcome - mean) ** 2 / (mean + 0.5 * mean**2)) == pytest.approx(1, 0.2)


def test_a_short_series_is_redrawn_with_its_serial_noise():
    rng = np.random.default_rng(0)
    table = daily(rng, 15 + persistent(rng, 0.8, 5), 5 + persistent(rng, 0.85, 0.08))
    source = power_sources.of_table(table[:1100], None, "dlnm", None, FLAGS | {"reference": 15})
    assert (
        "Outcomes are drawn with the table's dispersion and its fitted serial" in source.notes[-1]
    )
    dgp = source.study.dgps[0].build()

    def persistence(y):
        return np.corrcoef(y[1:], y[:-1])[0, 1]

    drawn = [dgp.simulate(rng).outcome for _ in range(50)]
    assert np.mean([persistence(y) for y in drawn]) == pytest.approx(
        persistence(table.y[:1100]), abs=0.07
    )
    assert np.mean(np.std(drawn, axis=1)) == pytest.approx(table.y[:1100].std(), rel=0.1)


@pytest.mark.slow
def test_a_long_series_keeps_its_own_outcomes_unasked(tmp_path):
    options = MODEL | {"outcome": "death", "exposure": "tmean", "estimators": ["dlnm"]}
    harness.plasmode(weather_and_deaths(4), tmp_path, model={"estimator": BUDGETS}, **options)
    assert "real outcomes" in (tmp_path / "report/index.html").read_text()
    assert set(read(tmp_path).replicate) == {0, 1, 2}
