"""The default `stacked`, on data whose right answers are known."""

from dataclasses import replace

import numpy as np
import pytest

from dgps import Covariate, Dataset, Exposure, InputError, get_dgp
from dgps.subsets import group_rows, take_rows
from estimators import get_estimator
from estimators.averaging import weighing
from estimators.averaging.groups import choosing
from estimators.stacked.estimator import Stacked
from tests.support import simulated

STACK = get_estimator("stacked")


def curve(fitted, values, reference):
    return fitted.effects("x", np.array(values, dtype=float), reference).cumulative


def covers(estimate, truth):
    return ((estimate.lower <= truth) & (truth <= estimate.upper)).all()


def counts(x, by_lag, lags, shape=lambda x: x, mean=40, seed=0):
    effect = np.convolve(shape(x), by_lag)[lags[-1] : len(x)]
    outcome = np.random.default_rng(seed).poisson(mean * np.exp(effect))
    return Dataset(outcome, {"x": Exposure.from_series(x, lags)})


def test_a_line_is_estimated_about_as_well_as_by_the_linear_model():
    data = simulated("pollutant", effect=0.2, n=1500, max_lag=4)
    fitted, line = STACK.fit(data, 0), curve(get_estimator("dlm").fit(data, 0), [8, 60], 20.0)
    assert fitted.diagnostics()["weights"]["x"]["straight"] > 0.8
    assert (abs(curve(fitted, [8, 60], 20.0).value - line.value) < line.se).all()
    assert fitted.null_probability("x") < 1e-6 and fitted.no_effect_p_value("x") < 0.001


def test_a_logarithm_of_a_very_skewed_exposure_is_covered():
    x = np.exp(np.random.default_rng(1).normal(2.5, 1.5, 1500))
    data = counts(x, [0.08, 0.04, 0.02, 0.01], range(8), np.log)
    grid = np.percentile(x, [1, 5, 25, 75, 95, 99])
    estimate, truth = curve(STACK.fit(data, 0), grid, 12.0), 0.15 * np.log(grid / 12)
    assert covers(estimate, truth)
    np.testing.assert_allclose(estimate.value, truth, atol=0.03)


def test_the_tail_keeps_a_later_effect_out_of_the_estimate():
    """A slow exposure's lags 0 to 5 otherwise take the credit for lags 6 to 11."""
    noise = np.random.default_rng(2).normal(size=2030)
    x = np.convolve(noise, 0.9 ** np.arange(30), "valid")
    by_lag = 0.01 * np.exp(-np.arange(12) / 5)
    data, truth = counts(x, by_lag, range(6), mean=400), 2 * by_lag[:6].sum()
    stack = STACK.replace(noise="independent")
    with_tail, without = (stack.replace(tail=tail).fit(data, 0) for tail in (True, False))
    assert with_tail.diagnostics()["tail"] == {"x": [6, 11]} and not without.diagnostics()["tail"]
    assert covers(curve(with_tail, [1], -1.0), truth) and curve(without, [1], -1.0).lower > truth
    assert with_tail.surface_estimate("x", np.ones(1), 0.0).shape == (1, 6)


@pytest.mark.parametrize("effect", [0, 0.02])
def test_the_probability_of_no_effect_is_the_share_of_such_draws(effect):
    fitted = STACK.fit(simulated("pollutant", effect=effect, n=800, max_lag=3), 0)
    grid, no_effect = np.linspace(8, 60, 12), fitted.null_probability("x")
    draws = fitted.curve_draws("x", grid, 20.0, 1000, np.random.default_rng(0))
    assert np.mean(~draws.any(axis=1)) == pytest.approx(no_effect, abs=0.0011)
    assert no_effect > 0.03 and covers(curve(fitted, grid, 20.0), 0)


def test_epidemics_do_not_pass_for_an_effect_unless_the_noise_is_taken_as_independent():
    data = simulated("mortality", n=1460, max_lag=7, effect=0, epidemic=0.6)
    fitted, naive = STACK.fit(data, 0), STACK.replace(noise="independent", index=False).fit(data, 0)
    assert fitted.diagnostics()["noise"] == "serial" and fitted.no_effect_p_value("x") > 0.05
    assert naive.no_effect_p_value("x") < 0.01


@pytest.mark.parametrize(
    ("name", "settings", "change"),
    [
        ("dgp1", {"family": "bernoulli"}, {}),
        ("pollutant", {"baseline": 0.05}, {}),
        ("mork-wilson", {}, {}),
        ("dgp1", {}, {"time": np.arange(600) // 3}),
    ],
)
def test_other_data_keep_independent_noise(name, settings, change):
    assert STACK.noise_for(simulated("dgp1", n=600)) == "serial"
    assert STACK.noise_for(replace(simulated(name, n=600, **settings), **change)) == "independent"


@pytest.mark.slow
def test_a_curve_of_a_weighted_mean_is_given_as_such_and_said():
    data, stack = simulated("weighted-mean", n=600), STACK.replace(noise="independent")
    fitted = stack.fit(data, 0)
    assert "do not act one by one" in fitted.diagnostics()["remarks"][0]
    own = get_estimator("ace-dlnm").fit(data, 0)
    np.testing.assert_allclose(curve(fitted, [4, 18], 7.0).value, curve(own, [4, 18], 7.0).value)
    assert fitted.no_effect_p_value("x") < 0.001 and fitted.diagnostics()["index_gain"] > 20
    assert (
        stack.replace(index=False, families=["smooth"])
        .fit(data, 0)
        .effects("x", np.ones(1), 7.0)
        .surface
    )


def test_chains_that_disagree_are_run_longer_and_then_named(monkeypatch):
    runs, shapes = [], weighing.families.shapes

    def stuck(table, likelihood, unit, sweeps, rng):
        runs.append(sweeps)
        posterior = shapes(table, likelihood, unit, 1, rng)
        posterior.draws[:250] *= 1.5
        return posterior

    data = simulated("pitfall", n=600, max_lag=2)
    stack = STACK.replace(families=["shapes"], noise="independent", index=False)
    assert 1 <= stack.fit(data, 0).diagnostics()["rhat"] < 1.05
    monkeypatch.setattr(weighing.families, "shapes", stuck)
    with pytest.warns(UserWarning, match="chains for 'x' have not mixed"):
        assert stack.fit(data, 0).diagnostics()["rhat"] > 1.1
    assert runs[:2] == [1, 4]


def test_members_or_priors_ask_for_a_stack_of_estimators():
    for stack in (STACK.replace(members=["dlnm"]), get_estimator("stacked", priors=[1, 1, 2])):
        assert isinstance(stack, Stacked) and stack.noise == "independent"
    assert STACK.replace(trend="adaptive").replace(members=["dlnm"]).trend == "adaptive"
    assert [member.method.families for member in STACK.named_members()] == [
        [k] for k in STACK.members
    ]
    with pytest.raises(InputError, match="unknown key 'tail'"):
        get_estimator("stacked", members=["dlnm"], tail=False)


def test_data_that_never_vary_are_refused():
    data = simulated("dgp1", n=200, max_lag=2)
    assert STACK.refusal(replace(data, outcome=np.zeros(200))) == "the outcome never varies"
    flat = {"x": Exposure.from_series(np.ones(202), range(3))}
    assert STACK.refusal(replace(data, exposures=flat)) == "'x' never varies"


class TestGroups:
    STACK = STACK.replace(noise="independent")

    @staticmethod
    def places(shifts, follows_climate, slopes=(1, 1, 1, 1)):
        """Heat acts above 1: on the exposure's own scale, or above the place's mean plus 1."""
        rng, xs, outcomes = np.random.default_rng(3), [], []
        for shift, slope in zip(shifts, slopes, strict=True):
            xs.append(x := rng.normal(shift, 2, 801))
            heat = 0.05 * slope * np.maximum(x - 1 - follows_climate * shift, 0)
            outcomes.append(rng.poisson(60 * np.exp(heat[1:] + heat[:-1] / 2)))
        ends = (801 * np.arange(len(xs))[:, None] + np.arange(1, 801)).ravel()
        x = Exposure(np.concatenate(xs), ends, range(2))
        return Dataset(np.concatenate(outcomes), {"x": x}, groups=np.repeat(list("ABCD"), 800))

    @pytest.mark.parametrize("follows_climate", [0, 1])
    def test_the_evidence_finds_the_scale_that_the_places_share(self, follows_climate):
        fitted = self.STACK.fit(self.places([-3, -1, 1, 3], follows_climate), 0)
        assert fitted.diagnostics()["alignment"] == follows_climate
        estimate = curve(fitted.of_group("D"), [6], 0.0)
        assert covers(estimate, 0.075 * (5 - 3 * follows_climate)) and estimate.se < 0.03

    def test_places_keep_their_own_sizes_and_the_overall_effect_is_their_mean(self):
        data = self.places([0] * 4, 0, slopes := np.array([0.3, 0.8, 1.2, 2.0]))
        fitted = self.STACK.fit(data, 0)
        by_group = [curve(fitted.of_group(name), [4], 0.0) for name in "ABCD"]
        assert all(covers(x, 0.225 * slope) for x, slope in zip(by_group, slopes, strict=True))
        assert by_group[0].upper < by_group[2].lower and fitted.of_group("E") is None
        overall = curve(fitted, [4], 0.0).value
        assert overall == pytest.approx(np.mean([x.value for x in by_group]), abs=0.002)
        residuals = (data.outcome - (mean := np.exp(fitted.linear_predictor()))) / np.sqrt(mean)
        assert residuals.std() == pytest.approx(1, abs=0.05)

    @pytest.mark.slow
    def test_pooling_small_places_beats_separate_fits(self):
        dgp = get_dgp("multi-city", groups=8, n=700, max_lag=4, baseline=4)
        grid, lags = np.r_[np.arange(2.0, 25), 20], np.arange(5.0)

        def errors(estimator, seed):
            fitted = estimator.fit(data := dgp.simulate(np.random.default_rng(seed)), 0)
            for name in group_rows(data):
                truth = dgp.surface_of("x", grid[:, None], lags, name, None).sum(axis=1)
                yield curve(fitted.of_group(name), grid, 20.0).value - truth + truth[-1]

        pooled, separate = (
            np.linalg.norm([list(errors(estimator, seed)) for seed in range(3)])
            for estimator in (self.STACK, get_estimator("pdlnm", fit_groups="separate"))
        )
        assert pooled < 0.7 * separate

    def test_a_sparse_group_that_loses_strata_and_so_its_tail_takes_the_others_too(self):
        data = simulated("multi-city", groups=3, n=700, max_lag=5)
        is_kept = (data.groups.codes > 0) | (np.arange(data.n) // 10 % 2 == 0)
        data = replace(data, outcome=data.outcome * is_kept, strata=np.arange(data.n) // 10)
        record = self.STACK.replace(families=["straight"]).fit(data, 0).diagnostics()
        assert record["groups"] == 3 and not record["tail"]

    def test_a_group_that_is_too_small_or_has_no_events_is_named(self):
        data = simulated("multi-city", groups=8, n=200, max_lag=1)
        data = replace(data, outcome=data.outcome * (data.groups.codes != 1))
        with pytest.warns(
            UserWarning, match="left out: 'city 1' .50 rows.*'city 2' .the outcome never"
        ):
            fitted = self.STACK.fit(take_rows(data, np.arange(150, data.n)), 0)
        assert fitted.of_group("city 1") is None and fitted.diagnostics()["groups"] == 6

    @pytest.mark.parametrize("why", ["cannot be fitted alone", "more than the limit of 3"])
    def test_groups_that_cannot_have_deviations_share_a_surface_and_it_is_said(
        self, why, monkeypatch
    ):
        data = self.places([0] * 4, 0)
        if "limit" in why:
            monkeypatch.setattr(choosing, "MOST_CELLS", 3 * 52**2)
        else:
            data = replace(data, groups=Covariate(np.arange(data.n) // 20, "categorical"))
        with pytest.warns(UserWarning, match=f"but no deviations: .*{why}"):
            fitted = self.STACK.fit(data, 0)
        assert covers(curve(fitted, [4], 0.0), 0.225) and fitted.of_group("A") is None
