import numpy as np
import pytest
from scipy import optimize, stats

import harness
from analysis.measures.reaching import Goal, Point
from dgps import InputError
from harness.commands import power_sources
from harness.runs.power_search import PowerSearch
from harness.spec.choices import with_setting
from tests.support import HERE, lagbench, weather_and_deaths

LINEAR, OLS = (f"{HERE / 'plugins' / 'linear.py'}:{name}" for name in ("Linear", "Shrunk"))
QUIET = {"address": "auto", "estimator": OLS, "quiet": True, "report": False}


def z_power(n, slope):
    """Of the two-sided z test, where the sum of the squared exposures is chi-squared on n df."""
    shift = slope * np.sqrt(stats.chi2.ppf(np.arange(0.5, 400) / 400, n))
    return (stats.norm.sf(1.959964 - shift) + stats.norm.cdf(-1.959964 - shift)).mean()


@pytest.mark.slow
def test_the_rows_for_a_power_are_those_of_the_closed_form(tmp_path, shared_ray):
    found = harness.power(LINEAR, tmp_path, at=1, tolerance=0.06, replicates=8000, **QUIET)
    exact = optimize.brentq(lambda n: z_power(n, 0.1) - 0.8, 10, 1e5)
    print(found.estimate, found.lower, found.upper, exact, found.points.replicates.sum())
    assert found.lower < exact < found.upper < 1.13 * found.lower and not found.cautions
    near = found.points[abs(np.log(found.points["size"] / exact)) < np.log(1.5)]
    assert near.replicates.sum() > 0.9 * found.points.replicates.sum()
    again = harness.power(LINEAR, tmp_path, at=1, tolerance=0.06, replicates=8000, **QUIET)
    assert again.points.equals(found.points)
    assert "reaches a power of 0.8" in harness.report(tmp_path, quiet=True).read_text()


def test_the_effect_for_a_power_and_the_rows_for_a_width(tmp_path, shared_ray):
    found = harness.power(LINEAR, tmp_path / "a", vary="effect", power=0.9, at=-1, **QUIET)
    exact = optimize.brentq(lambda effect: z_power(100, 0.1 * effect) - 0.9, 0.1, 20)
    print(found.estimate, found.lower, found.upper, exact)
    assert found.lower < exact < found.upper < 1.25 * found.lower
    found = harness.power(LINEAR, tmp_path / "b", width=0.1, at=1, **QUIET)
    assert found.estimate == pytest.approx((2 * 1.959964 / 0.1) ** 2, rel=0.02)


def test_a_goal_out_of_reach_has_no_answer(tmp_path, shared_ray):
    found = harness.power(LINEAR, tmp_path, at=1, between=(20, 100), **QUIET)
    assert found.exit_status == 1 and np.isnan(found.estimate) and found.points["size"].max() == 100


@pytest.mark.parametrize("start", [30, 800, 20_000])
def test_the_limits_cover_the_answer_though_the_search_adapts(start):
    exact, covered = optimize.brentq(lambda n: z_power(n, 0.1) - 0.8, 10, 1e5), []
    rng, chances = np.random.default_rng(start), {}
    for _ in range(200):
        drawn = {}

        def run(counts, drawn=drawn):
            for size in counts.keys() - drawn.keys():
                chances[size] = chances.get(size) or z_power(size, 0.1)
                drawn[size] = rng.random(3000) < chances[size]
            return [Point(size, k, drawn[size][:k].mean(), 0.0) for size, k in counts.items()]

        search = PowerSearch(run, Goal("power", 0.8, 1), start, (start / 64, start * 64), True)
        found = search.refine(search.bracket(), 0.1, 3000)
        covered.append(found.lower < exact < found.upper)
    print(np.mean(covered))
    assert np.mean(covered) > 0.9


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("no-effect", {}, "no amount of data"),
        ("drawn", {}, "set strength_n"),
        ("dgp1", {"at": 20}, "not the reference"),
        ("dgp1", {"power": 0.8, "width": 0.1}, "give one of"),
        ("dgp1", {"vary": "effect", "rmse": 0.1}, "no more precise"),
        ("dgp1", {"vary": "groups"}, "unknown setting of this DGP 'groups'"),
        ("dgp1", {"lags": "0:3"}, "is for a table"),
        ("main", {}, "choose one with --dgp"),
    ],
)
def test_refusals_write_nothing(tmp_path, source, options, message):
    with pytest.raises(InputError, match=message):
        harness.power(source, tmp_path / "out", estimator="dlm", **options)
    assert not (tmp_path / "out").exists()


def test_a_resized_table_keeps_its_outcomes_and_its_places_share_their_years():
    table = weather_and_deaths(4)
    both = table.assign(city="a").merge(table.assign(city="b"), how="outer")
    options = {"outcome": "death", "exposure": "tmean", "lags": "0:3", "group": "city"}
    source = power_sources.of_table(both, "multi-country", "dlnm", None, options)
    dgp = with_setting(with_setting(source.study.dgps[0], "groups", 4), "n", 2000).build()
    data = dgp.simulate(np.random.default_rng(0))
    outcomes, exposures = (
        x.reshape(4, 2000) for x in (data.outcome, data.exposures["tmean"].history[:, 0])
    )
    assert np.array_equal(outcomes[:, :1458], np.tile(table.death[3:], (4, 1)))
    assert np.array_equal(exposures[0], exposures[1]) and (exposures[0] != exposures[2]).any()
    assert (exposures[0, :1458] != table.tmean[3:]).mean() > 0.98
    assert data.covariates["time"].df == round(32 * 2000 / 1458)


@pytest.mark.slow
def test_a_table_on_the_command_line_agrees_with_its_own_standard_error(tmp_path):
    weather_and_deaths(6).to_csv(tmp_path / "t.csv", index=False)
    model = {"outcome": "death", "exposure": "tmean", "lags": "0:14", "reference": 17}
    fitted = harness.fit(
        tmp_path / "t.csv", model="multi-country", grid="5:20:1", **model, quiet=True
    )
    row = fitted.effects.query("target == 'cumulative' and value == 5").iloc[0]
    flags = [text for key, value in model.items() for text in (f"--{key}", value)]
    flags += ["--model", "multi-country", "--at", 5, "--width", 1.96 * row.se]
    done = lagbench("power", tmp_path / "t.csv", *flags, "--out", tmp_path / "out")
    rows = float(done.stdout.split("with n = ")[1].split()[0].replace(",", ""))
    assert "The outcomes are the table's own" in done.stdout + done.stderr
    assert "its outcomes are used more than once" in done.stdout
    assert rows == pytest.approx(4 * fitted.rows, rel=0.2)
