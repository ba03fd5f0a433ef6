"""A table's results are right by flags alone, and say what was chosen."""

import json
import re
import tomllib
import warnings
from typing import Literal

import numpy as np
import pandas as pd
import pytest

import harness
from analysis.measures.published import could_be_flat
from dgps import InputError
from estimators import Effects, Estimator, Fitted, Support, get_estimator
from estimators.interface.soundness import NotConverged, Unsound, budget
from harness.commands.fit_setup import set_up_fit
from harness.questions.fitting import run_fits
from harness.spec.table_input import MODEL_OPTIONS, read_table_and_model
from tests.dgps.tables import forms as tables_forms
from tests.harness.commands import tables_with_traps as traps
from tests.harness.commands.tables_with_traps import DAYS, FLAGS, daily, over_lags, persistent
from tests.support import lagbench


def set_up(table, model=None, **flags):
    options = dict.fromkeys(MODEL_OPTIONS) | FLAGS | flags
    return set_up_fit(read_table_and_model(table, model, options, ["dlnm"]))


def answer(table, model=None, **flags):
    """The first estimator's record, from this process."""
    setup = set_up(table, model, **flags)
    data, method = setup.inputs.prepared.data, setup.estimators[0].build()
    return run_fits(method, [data], [1], setup.question, keep_output=False)[0]


def summaries(record, group=None):
    assert not record.error
    rows = (x for x in record.rows if x["target"] == "summary" and x["group"] == group)
    return {row["level"]: (row["estimate"], row["lower"], row["upper"]) for row in rows}


def covers(numbers, truth):
    return numbers[1] <= truth <= numbers[2]


def u_shaped(seed=0):
    x = 13 + persistent(rng := np.random.default_rng(seed), 0.6, 6)
    effect = over_lags(0.001 * (x - 19) ** 2 * np.where(x > 19, 4, 1))
    return daily(rng, x, 5.3 + effect), effect


@pytest.mark.parametrize("trap", traps.NULLS.values())
def test_a_null_passes_for_an_effect_only_without_the_defaults(trap):
    def count(model):
        tables = (trap(np.random.default_rng(seed)) for seed in range(20))
        found = (summaries(answer(table, model, **flags)) for table, flags in tables)
        return sum(quantities["af_backward"][1] > 0 for quantities in found)

    bare = {
        "covariate": {},
        "noise": "independent",
        "estimator": {"dlnm": {"fit_groups": "merged"}},
    }
    assert count(None) <= 3 and count(bare) >= 8


@pytest.mark.slow
@pytest.mark.parametrize("trap", traps.NULLS.values())
def test_no_default_estimator_finds_an_effect_in_a_null(trap):
    found = [k for seed in range(3) for k in traps.declared(*trap(np.random.default_rng(seed)))]
    assert len(found) == len(set(found))


def test_a_monthly_season_gets_a_second_peak_only_if_it_has_one():
    rng, months = np.random.default_rng(0), pd.date_range("2001", periods=144, freq="MS")
    angle = 2 * np.pi * np.arange(144) / 12
    for peaks in (1, 2):
        x, y = (
            np.cos(peaks * angle) + rng.normal(0, 0.5, 144),
            300 * np.exp(0.3 * np.cos(peaks * angle)),
        )
        table = pd.DataFrame({"date": months, "x": x, "y": rng.poisson(y)})
        assert set_up(table, lags="0:1").inputs.auto_df == {"season": 2 * peaks}


def test_groups_have_their_own_level_beside_the_users_covariates_too():
    table, flags = traps.groups(np.random.default_rng(0))
    found = summaries(answer(table, {"covariate": {}}, **flags, reference=10))
    assert abs(found["af_backward"][0]) < 0.05


def test_rows_in_no_known_order_keep_their_effect_when_sorted_by_outcome():
    x = (rng := np.random.default_rng(0)).normal(size=DAYS)
    table = daily(rng, x, 3 + 0.3 * x).drop(columns="date").sort_values("y")
    model = {"exposure": {"x": {"reference": 0, "at": [1]}}}
    for name in ("dlnm", "stacked"):
        found = summaries(answer(table, model, lags="0:0", estimators=name))
        assert found["rr_at_1"][0] == pytest.approx(np.exp(0.3), abs=0.04)


def test_fractions_are_against_the_minimum_and_numbers_count_all_the_cases():
    table, effect = u_shaped()
    found = summaries(answer(table, estimators="stacked"))
    assert covers(found["af_backward"], np.average(1 - np.exp(-effect), weights=table.y))
    assert found["af_backward_heat"][1] > 0 and abs(found["minimum"][0] - 19) < 1.5
    assert found["an_backward"][0] == pytest.approx(found["af_backward"][0] * table.y.sum())


def test_an_indicator_is_against_its_lower_value_even_if_it_protects():
    x = ((rng := np.random.default_rng(0)).random(DAYS) < 0.7) * 1.0
    assert set_up(daily(rng, x, 4 - 0.2 * x)).inputs.spec.exposure["x"].reference == 0


def test_the_test_of_a_flat_curve_keeps_its_size_and_finds_a_bend():
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(2400, 21)).cumsum(axis=1)
    assert 0.92 < np.mean([could_be_flat(curve, walks[400:]) for curve in walks[:400]]) < 0.98
    assert not could_be_flat(2 * np.abs(np.arange(21) - 10.0), walks)


def test_with_no_effect_limits_against_the_minimum_include_none_in_a_prediction_too(tmp_path):
    # The first null whose minimum, taken as known, would give a fraction above 0.
    for seed in range(40):
        table, _ = traps.weekday(np.random.default_rng(seed))
        sought = summaries(answer(table))
        known = summaries(answer(table, reference=sought["minimum"][0]))
        if known["af_backward"][1] > 0 and sought["af_backward"][1] == 0:
            break
    assert sought["af_backward"][::2] == known["af_backward"][::2]
    assert sought["af_backward"][1] == 0 < known["af_backward"][1]
    harness.fit(table, tmp_path, **FLAGS, estimators="dlnm", report=False, quiet=True)
    predicted = harness.predict(tmp_path, table, quiet=True).summaries
    assert predicted.query("quantity == 'af_backward'").lower.item() == 0


def test_a_curve_of_the_mean_exposure_gives_its_own_fraction_and_no_forward_one():
    x = 15 + persistent(rng := np.random.default_rng(0), 0.2, 5)
    effect = 0.012 * over_lags(x - 15, np.full(6, 1 / 6)) ** 2
    table = daily(rng, x, 5.3 + effect)
    for name in ("stacked", "ace-dlnm"):
        found = summaries(record := answer(table, estimators=name, reference=15))
        assert covers(found["af_backward"], np.average(1 - np.exp(-effect), weights=table.y))
        assert np.ptp(found["af_backward"]) < 0.03 and "af_forward" not in found
        assert not record.warnings


class Curve(Fitted):
    def __init__(self, fitted, additive):
        self.fitted, self.additive = fitted, additive

    def effects(self, exposure, grid, reference):
        return Effects(self.fitted.effects(exposure, grid, reference).cumulative)

    def is_additive(self, exposure):
        return self.additive


class Wrapped(Estimator):
    """`dlnm`'s curve alone, from a method that knows no season."""

    additive: bool = True

    def fit(self, data, seed):
        assert {term.kind for term in data.covariates.values()} <= set(Support().covariates)
        assert not any(term.by for term in data.covariates.values())
        return Curve(get_estimator("dlnm").fit(data, seed), self.additive)


def test_a_users_method_gets_the_same_model_and_a_fraction_only_if_it_is_additive():
    table, flags = traps.groups(np.random.default_rng(0))
    ours = summaries(answer(table, **flags, noise="independent"))
    theirs = summaries(answer(table, **flags, estimators=[Wrapped()]))
    assert theirs["af_forward"][0] == pytest.approx(ours["af_forward"][0], rel=1e-6)
    other = summaries(answer(table, **flags, estimators=[Wrapped(additive=False)]))
    assert "rr_p1" in other and not any(key.startswith("af_") for key in other)


def test_a_method_without_covariates_is_told_how_to_go_without():
    class Bare(Wrapped):
        def supported_data(self):
            return Support(covariates=())

    with pytest.raises(InputError, match=r"by default. To choose others, or none, list them"):
        set_up(u_shaped()[0], estimators=[Bare()])


def test_noise_is_serial_for_each_that_can_take_it_and_has_not_stated_its_own():
    class Noisy(Wrapped):
        noise: Literal["independent", "serial"] = "independent"

    methods = {
        "plain": "pdlnm",
        "takes": Noisy(),
        "states": Noisy(noise="independent"),
        "object": get_estimator("dlnm", noise="independent"),
        "in R": get_estimator("dlnm", engine="r"),
    }
    setup = set_up(u_shaped()[0], estimators=methods)
    serial = [method.name for method in setup.estimators if "'serial'" in repr(method.build())]
    assert serial == ["plain", "takes"]


@pytest.mark.parametrize(
    "name", ["dlnm", "dlnm-qaic", pytest.param("dlnam", marks=pytest.mark.slow)]
)
def test_a_skewed_exposure_is_transformed_for_every_estimator(name):
    z = persistent(rng := np.random.default_rng(0), 0.5, 1.7)
    table = daily(rng, 10 * np.exp(z), 4 + 0.1 * over_lags(z))
    model = {"exposure": {"x": {"reference": 10, "at": [1]}}}
    found = summaries(answer(table, model, estimators=name))
    assert found["rr_at_1"][0] == pytest.approx(10**-0.1, abs=0.05)
    own_knots = {"estimator": {"dlnm": {"value_knots": [10]}}}
    assert set_up(table, own_knots).inputs.spec.exposure["x"].scale is None


class Slow(Wrapped):
    """It converges once it is given so many `rounds`."""

    rounds: int
    beyond_help: bool = False

    def fit(self, data, seed):
        if budget(1) < self.rounds:
            warnings.warn(
                "it is far out", Unsound if self.beyond_help else NotConverged, stacklevel=1
            )
        return super().fit(data, seed)


def test_a_fit_that_has_not_converged_gets_more_effort_or_fails():
    table = u_shaped()[0]
    mended = answer(table, estimators=[Slow(rounds=3)])
    assert json.loads(mended.diagnostics)["effort"] == 4 and not (mended.warnings or mended.error)
    failed = answer(table, estimators=[Slow(rounds=17)])
    assert failed.error == "even with 16 times the usual effort, it is far out" and not failed.rows
    assert answer(table, estimators=[Slow(rounds=3, beyond_help=True)]).error == "it is far out"


@pytest.mark.slow
def test_dlnam_trains_on_from_too_few_epochs():
    model = {"estimator": {"dlnam": {"epochs": 60}}}
    table, truth = u_shaped()
    record = answer(table, model, estimators="dlnam")
    diagnostics = json.loads(record.diagnostics)
    assert diagnostics["effort"] > 1 and diagnostics["converged"]
    effect = np.average(1 - np.exp(-truth), weights=table.y)
    assert covers(summaries(record)["af_backward"], effect)


@pytest.mark.parametrize(
    ("settings", "lags", "linearised"),
    [({}, "0:5", True), ({"linearised": False}, "0:5", False), ({}, "0:130", False)],
)
def test_dlnam_gets_the_interval_that_covers_where_it_can(settings, lags, linearised):
    setup = set_up(u_shaped()[0], {"estimator": {"dlnam": settings}}, estimators="dlnam", lags=lags)
    assert setup.estimators[0].build().linearised == linearised


@pytest.mark.parametrize(("last", "outlasts"), [(2, False), (11, True)])
def test_an_effect_that_outlasts_the_lags_is_given_with_its_tail(last, outlasts):
    x = 15 + persistent(rng := np.random.default_rng(0), 0.5, 5)
    table = daily(rng, x, 6 + 0.04 * over_lags(x - 15, np.full(last + 1, 1 / (last + 1))))
    model = {"exposure": {"x": {"reference": 15, "at": [22]}}}
    found = summaries(answer(table, model, estimators="stacked"))
    assert ("tail_rr_at_22" in found) == outlasts
    assert covers(found["tail_rr_at_22" if outlasts else "rr_at_22"], np.exp(0.28))
    assert not outlasts or (found["tail_last_lag"][0] == 11 and found["rr_at_22"][2] < 1.25)


def test_the_groups_total_adds_their_joint_draws():
    rngs = map(np.random.default_rng, range(6))
    pairs = [(rng, 15 + persistent(rng, 0.6, 5)) for rng in rngs]
    places = (daily(rng, x, 4 + 0.02 * over_lags(x))[:500] for rng, x in pairs)
    table = pd.concat(place.assign(place=f"p{k}") for k, place in enumerate(places))
    record = answer(table, group="place", estimators="stacked", reference=15)
    widths = [np.ptp(summaries(record, f"p{k}")["an_backward_heat"]) for k in range(6)]
    total = np.ptp(summaries(record)["an_backward_heat"])
    # They share a surface, so their errors are neither independent nor all one.
    assert 1.1 * np.linalg.norm(widths) < total < 0.9 * sum(widths)


def test_levels_of_a_modifier_that_differ_only_in_season_are_not_modified():
    x = 12 - 8 * traps.WINTER + persistent(rng := np.random.default_rng(0), 0.7, 3)
    ages = (daily(rng, x, 4 + size * traps.WINTER).assign(age=f"a{size}") for size in (0.0, 0.3))
    table, keys = pd.concat(ages), FLAGS | {"group": "age", "modifier": "age", "quiet": True}
    own = harness.fit(table, **keys)
    assert set(own.tests.estimator) == {"dlnm"} and own.tests.p_value.min() > 0.01
    assert not own.cautions
    shared = {"covariate": {"season": {"kind": "season"}}, "noise": "independent"}
    as_written = harness.fit(table, model=shared, **keys)
    assert as_written.tests.p_value.max() < 1e-6 and 'by = "age"' in as_written.cautions[0]


@pytest.mark.slow
def test_the_first_command_fits_on_a_screen_and_its_model_file_gives_the_same_fit(tmp_path):
    table = u_shaped()[0].rename(columns={"x": 'te"mp'})
    table[["date", "y"]].to_csv(tmp_path / "deaths.csv", index=False)
    table[["date", 'te"mp']].to_csv(tmp_path / "weather.csv", index=False)
    flags = ["--outcome", "y", "--exposure", 'te"mp', "--lags", "0:5", "--join", "weather.csv"]
    done = lagbench("fit", "deaths.csv", *flags, "--out", "a", cwd=tmp_path)
    lines, said = (done.stderr + done.stdout).splitlines(), " ".join(done.stdout.split())
    assert len(lines) <= 32 and max(map(len, lines)) <= 110
    assert said.startswith(
        "Model: quasi-Poisson with serial noise, adjusted for season (8 df), drift (1 df), "
        'weekday. By stacked, the relative risk of te"mp over lags 0 to 5 days is 1.'
    )
    assert re.findall(r"^(\w+) +\d+\.?\d* \(", done.stdout, re.M) == ["stacked", "dlnam", "dlnm"]
    figure = harness.plot(tmp_path / "a")
    minimum = pd.read_csv(tmp_path / "a/summaries.csv").query("quantity == 'minimum'").estimate
    assert figure.axes[0].get_title() == f"stacked\nagainst {minimum.iloc[0]:g}"
    assert "pointwise 95% interval" in [text.get_text() for text in figure.legends[0].get_texts()]

    model = tomllib.loads((tmp_path / "a/fitted-model.toml").read_text())
    assert list(model["covariate"]) == ["season", "drift", "weekday"]
    again = ["--model", "a/fitted-model.toml", "--out", "b", "--no-report"]
    lagbench("fit", "deaths.csv", *again, cwd=tmp_path)
    for name in ("effects.csv", "summaries.csv", "fitted-model.toml"):
        assert (tmp_path / "a" / name).read_text() == (tmp_path / "b" / name).read_text()


def test_one_that_cannot_take_serial_noise_is_named_beside_its_result(capsys):
    harness.fit(u_shaped()[0], **FLAGS, estimators={"mine": Wrapped(), "dlnm": "dlnm"})
    said = capsys.readouterr().out
    assert "By mine (independent noise)," in said and "\nmine (independent noise)  " in said
    assert "dlnm (independent" not in said


@pytest.mark.parametrize("command", [harness.fit, harness.sensitivity, harness.power])
def test_a_users_file_with_the_models_name_is_kept(command, tmp_path):
    (path := tmp_path / "fitted-model.toml").write_text("mine")
    with pytest.raises(InputError, match="would be overwritten"):
        command(u_shaped()[0], tmp_path, **FLAGS)
    assert path.read_text() == "mine"


@pytest.mark.parametrize("rounded", [False, True])
def test_a_rate_gives_the_relative_risks_of_its_counts_and_numbers_in_its_own_unit(rounded):
    table = tables_forms.series(pd.date_range("2010-01-01", periods=730), mean=1)
    table["y"] = np.random.default_rng(0).poisson(200 * np.exp(0.004 * table.x))
    rates = table.assign(y=(table.y / 16).round(0 if rounded else 6))
    table["y"] = (16 * rates.y).round()
    flags = {"outcome": "y", "exposure": "x", "lags": "0:2", "reference": 5, "quiet": True}
    results = [harness.fit(x, estimators=["stacked", "dlnm"], **flags) for x in (table, rates)]
    counted, rated = (x.summaries.set_index(["quantity", "estimator"]) for x in results)
    columns = ["estimate", "lower", "upper"]
    # The limits are about 0.05 from the estimate, and those of `stacked` come from draws.
    np.testing.assert_allclose(
        rated.loc["rr_p99", columns], counted.loc["rr_p99", columns], atol=0.01
    )
    assert rated.loc[("p_no_effect", "stacked"), "estimate"] < 0.01
    numbers = (x.loc[("an_backward_above", "dlnm"), "estimate"] for x in (rated, counted))
    assert 16 * next(numbers) == pytest.approx(next(numbers), rel=0.01)
    residuals = results[1].residuals.query("estimator == 'dlnm'")
    np.testing.assert_allclose(residuals.observed, rates.y[2:])
    assert residuals.fitted.mean() == pytest.approx(rates.y.mean(), rel=0.01)


def test_the_command_line_names_the_flag_that_then_settles_a_table(tmp_path):
    days = pd.date_range("2010-01-01", periods=400, tz="Asia/Tokyo")
    frame = tables_forms.series(days.tz_convert("UTC").strftime("%Y-%m-%dT%H:%MZ"))
    parts = (
        frame.assign(sex=k, y=tables_forms.series(days, len(k)).y.cumsum()) for k in ("f", "male")
    )
    pd.concat(parts).to_csv(tmp_path / "a.csv", index=False)
    command = ["fit", tmp_path / "a.csv", "--out", tmp_path / "out", "--no-report"]
    command += ["--outcome", "y", "--exposure", "x", "--lags", "0:2", "--estimators", "dlnm"]
    for flag in (["--timezone", "Asia/Tokyo"], ["--sum-over", "sex"], ["--running-total"]):
        assert flag[0] in lagbench(*command, expect=2).stderr
        assert not (tmp_path / "out").exists()
        command += flag
    lagbench(*command, "--exclude", "2011:")
    residuals = pd.read_csv(tmp_path / "out" / "residuals.csv")
    assert (residuals.date.min(), residuals.date.max()) == ("2010-01-03", "2010-12-31")
    counts = sum(tables_forms.series(days, seed).y for seed in (1, 4))
    assert residuals.observed.tolist() == counts[2:365].tolist()
    lagbench(*command[:5], "--model", tmp_path / "out" / "fitted-model.toml")
    plain = pd.DataFrame({"date": days.date, "x": frame.x, "y": counts.mask(counts.index == 0)})
    as_fitted, summed = (
        harness.predict(tmp_path / "out", table, quiet=True).summaries
        for table in (tmp_path / "a.csv", plain)
    )
    pd.testing.assert_frame_equal(as_fitted, summed)


def test_a_rate_of_epidemic_counts_gets_the_serial_noise_of_those_counts():
    rng, table = np.random.default_rng(0), tables_forms.series(pd.date_range("2010", periods=700))
    waves = pd.Series(rng.normal(0, 3, 700)).ewm(alpha=0.1).mean()
    table["y"] = rng.poisson(300 * np.exp(waves + 0.01 * table.x) * rng.gamma(100, 0.01, 700))
    flags = {"outcome": "y", "exposure": "x", "lags": "0:2", "reference": 5, "quiet": True}
    counted, rated = (
        harness.fit(table.assign(y=table.y / size), estimators="dlnm", **flags) for size in (1, 61)
    )
    columns = ["estimate", "se"]
    np.testing.assert_allclose(rated.effects[columns], counted.effects[columns], atol=1e-3)
    expected = counted.residuals.residual / np.sqrt(61)
    np.testing.assert_allclose(rated.residuals.residual, expected, atol=0.01)
