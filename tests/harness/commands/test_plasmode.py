import numpy as np
import pandas as pd
import pytest

import harness
from dgps import InputError, get_dgp
from dgps.scenarios.plasmode import Tabulated
from harness.commands.plasmode import truth
from tests.support import SHORT, lagbench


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
    outcomes = np.array([own.outcome for own in drawn])
    mean, variance = (
        outcomes.mean(axis=0),
        data.family.variance(data.family.mean(plasmode.predictor)),
    )
    assert np.mean(outcomes.var(axis=0) / variance) == pytest.approx(plasmode.dispersion, rel=0.03)
    # The real outcomes look like one more draw.
    assert np.mean((data.outcome - mean) ** 2 / variance) == pytest.approx(dispersion, rel=0.1)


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
    found = pd.read_csv(tmp_path / "out/report/table-plasmode.csv")
    assert list(found.Estimator) == ["pdlnm-rich", "line"]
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
