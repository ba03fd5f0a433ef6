import numpy as np
import pandas as pd
import pytest

import harness
from analysis.study_report.plasmode import _mean_ratio, _over_truths
from dgps import InputError
from dgps.scenarios.plasmode import Tabulated
from dgps.tables.building import prepare
from dgps.tables.model import TableModel
from estimators import Estimator, Support
from harness.commands.plasmode_shifts import plan_shifts, shifted_truths
from tests.support import SHORT

DAYS = pd.date_range("2001-01-01", "2006-12-31")
WEIGHTS = np.array([0.5, 0.3, 0.2])


def dated(dates, **columns):
    """A table whose exposure is its date, in days, so that a borrowed value shows its origin."""
    day = (dates - DAYS[0]) / pd.Timedelta(days=1)
    return pd.DataFrame({"date": dates, "x": day, "y": np.arange(len(dates)) % 2, **columns})


def line(slope):
    values = np.array([-1e5, 1e5])
    return Tabulated(values, slope * np.outer(values, WEIGHTS), values, 0.0)


def truths_of(table, exposures=("x",), **model):
    lags = {name: {"lags": "0:2"} for name in exposures}
    prepared = prepare(table, TableModel(outcome="y", exposure=lags, **model))
    plan, cautions = plan_shifts(prepared)
    slopes = {"first": 1e-3, "second": -2e-3, "": 0.0}
    surfaces = {k: dict.fromkeys(exposures, line(slope)) for k, slope in slopes.items()}
    return prepared.data, shifted_truths(plan, prepared.data, surfaces), cautions


@pytest.mark.parametrize(
    ("dates", "shifts", "step", "error"),
    [
        (DAYS, 5, 1, 0.5),
        (DAYS[: 365 * 5 + 40], 4, 1, 0.5),
        (DAYS[DAYS.month.isin([6, 7, 8])], 5, 1, 0.5),
        (DAYS[DAYS.year != 2003], 4, 1, 0.5),
        (DAYS.delete(np.arange(50, 2000, 97)), 5, 1, 0.5),
        (DAYS[::7], 5, 7, 3.5),
        (DAYS[DAYS.day == 1], 5, None, 1),
        (pd.date_range("2001-01-01", "2004-12-31", freq="6h"), 3, 0.25, 0.5),
    ],
    ids=["daily", "part year", "summers", "lost year", "gaps", "weekly", "monthly", "6 hours"],
)
def test_each_shift_borrows_whole_histories_from_another_year(dates, shifts, step, error):
    data, truths, _ = truths_of(dated(dates))
    dgp, years = truths["no effect"], []
    assert dgp.shifts == shifts
    for replicate in range(shifts):
        drawn = dgp.dataset(replicate)
        np.testing.assert_array_equal(drawn.outcome, data.outcome)
        np.testing.assert_array_equal(drawn.times, data.times)
        history = drawn.exposures["x"].history
        assert step is None or (np.diff(history) == -step).all()
        moved = data.exposures["x"].history[:, 0] - history[:, 0]
        years.append(np.round(moved / 365.25))
        assert np.abs(moved - 365.25 * years[-1]).max() <= error and (moved % 1 == 0).all()
    assert np.all(years) and np.median(years[0]) == 1
    assert np.mean([len(set(row)) == shifts for row in np.transpose(years)]) > 0.85
    with pytest.raises(InputError, match="each is used once"):
        dgp.dataset(shifts)


def test_a_whole_series_is_rolled_with_few_seams():
    _, truths, _ = truths_of(dated(DAYS))
    for replicate in range(5):
        series = truths["no effect"].dataset(replicate).exposures["x"].series
        assert np.sum(np.diff(series) != 1) <= 2


def test_exposures_move_together_and_stay_in_their_group():
    table = pd.concat([dated(DAYS, city="a"), dated(DAYS[730:], city="b")])
    table["x"] += 1e4 * (table.city == "b")
    data, truths, _ = truths_of(table.assign(z=-table.x), ("x", "z"), group="city")
    assert truths["no effect"].shifts == 3
    drawn = truths["no effect"].dataset(2)
    x, z = (drawn.exposures[name].history for name in "xz")
    assert (x == -z).all() and (x != data.exposures["x"].history).all()
    np.testing.assert_array_equal(x.min(axis=1) >= 1e4, data.groups.codes == 1)
    # The shorter series lacks two of the years, and still takes none twice.
    borrowed = [truths["no effect"].dataset(k).exposures["x"].history[:, 0] for k in range(3)]
    assert np.mean(np.diff(np.sort(borrowed, axis=0), axis=0).min(axis=0) > 300) > 0.99


def test_rows_with_no_other_year_are_left_out_with_a_caution():
    dates = DAYS[(DAYS.month == 7) | ((DAYS.year == 2002) & (DAYS.month == 3))]
    data, truths, cautions = truths_of(dated(dates))
    assert truths["no effect"].dataset(0).n == data.n - 29 and "29 rows" in cautions[0]


@pytest.mark.parametrize("family", ["quasipoisson", "bernoulli", "gaussian"])
def test_the_offset_swaps_the_real_effect_for_the_truth(family):
    rng = np.random.default_rng(0)
    table = dated(DAYS, known=rng.normal(size=len(DAYS))).assign(x=rng.normal(size=len(DAYS)))
    data, truths, _ = truths_of(table, family=family, offset="known")
    real = data.offset + 1e-3 * data.exposures["x"].history @ WEIGHTS
    for name, slope in {"first truth": 1e-3, "second truth": -2e-3, "no effect": 0}.items():
        drawn = truths[name].dataset(1)
        effect = slope * drawn.exposures["x"].history @ WEIGHTS
        np.testing.assert_allclose(drawn.offset + effect, real, atol=1e-10)

    # Up to the first seam, the borrowed series is unbroken.
    drawn = truths["outlasting truth"].dataset(1)
    series = drawn.exposures["x"].series[:700]
    weights = np.linalg.lstsq(
        np.lib.stride_tricks.sliding_window_view(series, 8)[:, ::-1], (real - drawn.offset)[5:698]
    )[0]
    scored = truths["outlasting truth"].surface("x", np.ones((1, 1)), np.arange(3.0))[0]
    np.testing.assert_allclose(weights[:3], scored, atol=1e-10)
    assert scored.sum() == pytest.approx(1e-3) and np.abs(weights[6:]).max() < 1e-10
    assert weights[3:6].sum() == pytest.approx(0.44e-3, rel=0.03)


def test_truths_with_the_same_noise_do_not_shrink_the_mcse():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"replicate": range(9), "mse": rng.random(9), "best": rng.random(9)})
    copies = pd.concat([rows.assign(dgp=name) for name in "abcd"])
    alone = _over_truths(rows.assign(dgp="a"), "mse", same_noise=False)
    assert _over_truths(copies, "mse", same_noise=True) == pytest.approx(alone)
    assert _mean_ratio([rows] * 4, True) == pytest.approx(_mean_ratio([rows], False))


class WithoutOffset(Estimator):
    def supported_data(self):
        return Support(offset=False)

    def fit(self, data, seed):
        raise NotImplementedError


TABLE = dated(DAYS)
CITIES = pd.concat([dated(DAYS, city="a"), dated(DAYS[:800], city="b")])


@pytest.mark.parametrize(
    ("table", "change", "why"),
    [
        (TABLE[:1100], {}, "the series is too short .* it has them in 3"),
        (CITIES, {"group": "city"}, "the group 'b' is too short"),
        (TABLE.drop(columns="date"), {}, "calendar dates"),
        (TABLE.assign(date=range(len(DAYS))), {}, "calendar dates"),
        (TABLE.assign(x_lag1=TABLE.x, x_lag2=TABLE.x), {}, "'x' has a column for each lag"),
        (TABLE, {"lags": "0:200"}, "at most half a year"),
        (dated(pd.date_range("1950", "2000", freq="YS")), {}, "a month or less"),
        (TABLE, {"estimators": {"mine": WithoutOffset()}}, "'mine' cannot fit .* offset"),
        (TABLE, {"replicates": 0, "model": {"covariate": {}}}, "'replicates'"),
        (TABLE, {"shift_years": 3}, "True or False"),
    ],
)
def test_what_cannot_be_shifted_is_refused_by_name(tmp_path, table, change, why):
    options = {"outcome": "y", "exposure": "x", "lags": "0:2", "shift_years": True} | change
    with pytest.raises(InputError, match=why):
        harness.plasmode(table, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_study_finds_its_truths_in_real_outcomes_and_resumes(tmp_path, capsys):
    rng = np.random.default_rng(0)
    x = pd.Series(rng.uniform(0, 30, len(DAYS)))
    table = TABLE.assign(
        x=x, y=rng.poisson(500 * np.exp(0.02 * x.rolling(3, min_periods=1).mean()))
    )
    options = {"outcome": "y", "exposure": "x", "lags": "0:2", "shift_years": True, "cpus": 1}
    options |= {"model": {"estimator": {"dlnam": SHORT["DLNAM"], "tdlnm": SHORT["TDLNM"]}}}
    options |= {"estimators": ["pdlnm"], "reference": 15, "noise": "independent"}
    first = harness.plasmode(table, tmp_path, replicates=2, report=False, **options)
    assert first.computed == 6 * 2 and "share its outcomes" in capsys.readouterr().err
    assert harness.plasmode(table, tmp_path, **options).computed == 6 * 3
    printed = capsys.readouterr().out
    assert "share its outcomes" in printed and "outlasts the lags" in printed
    assert "share its outcomes" in (tmp_path / "report/index.html").read_text()
    assert harness.open_results(tmp_path).fits.to_pandas().data.nunique() == 6 * 5
    errors = pd.read_csv(tmp_path / "report/table-plasmode-truths.csv", index_col=0).pdlnm
    # The real effect is 0.3 at either end of the exposure.
    assert errors.str.split().str[0].astype(float).max() < 0.02
