"""`fit` with serial noise, a season and a negative binomial, and the cautions that lead to them."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import harness
from dgps import Covariate, InputError
from harness.commands.fit_setup import set_up_fit
from harness.commands.variations import choose_methods
from harness.spec.table_input import MODEL_OPTIONS, read_table_and_model
from tests.support import lagbench

MODEL = {"outcome": "y", "exposure": {"x": {"lags": "0:2"}}, "estimators": ["dlnm"]}
QUIET = {"report": False, "quiet": True, "engine": "native"}


def table(sd=0.0, size=1e9, step="D", n=1100):
    """No effect of x, and a season with its peak on 1 February."""
    rng, date = np.random.default_rng(0), pd.date_range("2001-03-05", periods=n, freq=step)
    season = 0.3 * np.cos(2 * np.pi * (date.day_of_year - 32) / 365.25).to_numpy()
    u = signal.lfilter([1], [1, -0.9], rng.normal(size=n))
    mean = 200 * np.exp(season + sd * u / u.std()) * rng.gamma(size, 1 / size, n)
    return pd.DataFrame({"date": date, "x": rng.normal(size=n), "y": rng.poisson(mean)})


@pytest.mark.slow
def test_the_flag_gives_every_estimator_serial_noise_and_ends_the_caution(tmp_path):
    table(sd=0.1).to_csv(tmp_path / "daily.csv", index=False)
    flags = ["--outcome", "y", "--exposure", "x", "--lags", "0:2", "--no-report", "--out", "out"]
    flags += ["--estimators", "dlnm,pdlnm", "--noise", "serial"]
    assert "serially correlated" not in lagbench("fit", "daily.csv", *flags, cwd=tmp_path).stdout
    residuals = pd.read_csv(tmp_path / "out/residuals.csv").groupby("estimator").residual
    assert len(residuals) == 2 and residuals.apply(pd.Series.autocorr).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("noise", [None, "independent"])
def test_the_stack_takes_serial_noise_unless_told_not_to_and_says_so(noise, tmp_path, capsys):
    model = MODEL | {"estimators": ["stacked"], "exposure": {"x": {"lags": "0:3"}}}
    fitted = harness.fit(table(sd=0.1, n=400), tmp_path, model=model, noise=noise, report=False)
    said = capsys.readouterr().out
    assert fitted.diagnostics["stacked"]["noise"] == (noise or "serial")
    assert f"with {noise or 'serial'} noise" in said and "Its test finds" in " ".join(said.split())
    assert ("serially correlated" in " ".join(fitted.cautions)) == bool(noise)


@pytest.mark.parametrize(("most", "noise"), [(1000, "serial"), (0.5, "independent")])
def test_a_sensitivity_analysis_starts_from_the_noise_that_the_stack_would_take(most, noise):
    counts, model = table(), MODEL | {"estimators": ["stacked"]}
    counts["y"] = np.random.default_rng(0).poisson(counts.y.clip(upper=most))
    setup = set_up_fit(read_table_and_model(counts, model, dict.fromkeys(MODEL_OPTIONS), ()))
    first, second = choose_methods(setup, None)[0]
    data = setup.inputs.prepared.data
    assert first.noise == first.estimator.build().noise_for(data) == noise != second.noise


@pytest.mark.slow
def test_the_negative_binomial_ends_the_caution_about_dispersion(tmp_path):
    counts = table(size=3)
    plain = harness.fit(counts, tmp_path / "a", model=MODEL, noise="independent", **QUIET)
    assert "--family negative-binomial" in " ".join(plain.cautions)
    sized = harness.fit(counts, tmp_path / "b", model=MODEL, family="negative-binomial", **QUIET)
    assert "dispersion" not in " ".join(sized.cautions)
    assert sized.residuals.residual.var() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("step", "n"), [("D", 1100), ("7D", 300), ("MS", 150)])
def test_a_season_follows_the_calendar_at_any_step(step, n, tmp_path):
    model = MODEL | {"covariate": {"season": {"kind": "season", "df": 2}}}
    fitted = harness.fit(table(step=step, n=n), tmp_path, model=model, **QUIET).residuals
    day = pd.to_datetime(fitted.date).dt.day_of_year
    expected = 200 * np.exp(0.3 * np.cos(2 * np.pi * (day - 32) / 365.25))
    assert np.corrcoef(fitted.fitted, expected)[0, 1] > 0.98


def test_bad_settings_are_named(tmp_path):
    with pytest.raises(InputError, match="season's df must be even"):
        Covariate(np.arange(400), "season", 3)
    with pytest.raises(InputError, match="noise"):
        harness.fit(table(), tmp_path, model=MODEL, noise="ar1", **QUIET)
    with pytest.raises(InputError, match="at least 50 times"):
        harness.fit(table(n=45), tmp_path, model=MODEL, noise="serial", **QUIET)
