from collections import Counter
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from dgps import Dataset, get_dgp
from estimators import check_estimator, get_estimator
from estimators.rbridge.probe import r_status
from estimators.regression import glm
from estimators.regression.columns import Columns
from estimators.regression.covariates import Adjustment
from estimators.regression.dispersion import estimate_dispersion
from estimators.regression.expansion import Likelihood
from estimators.regression.posterior import split_rhat
from estimators.tdlnm import design, forcing, native, sampler, trees
from harness.spec.components import Component
from harness.spec.engines import choose_engines, refused_by_r
from tests.support import GRID, fit_effects, reference, reference_series

AS_DLMTREE = {"log1p": True, "forced_changes": True}


def all_trees(x0, x1, l0, l1, depth, bins, lags):
    """Every tree on a box with its prior probability, straight from the definition."""
    cuts = dict.fromkeys(range(x0 + 1, x1), 1 / (bins - 1)) | {
        -k: 1 / (lags - 1) for k in range(l0 + 1, l1)
    }
    split = 0.95 / (1 + depth) ** 2 if cuts else 0
    priors = {(0,): 1 - split}
    for rule, weight in cuts.items():
        boxes = (
            [(x0, rule, l0, l1), (rule, x1, l0, l1)]
            if rule > 0
            else [(x0, x1, l0, -rule), (x0, x1, -rule, l1)]
        )
        left, right = (all_trees(*box, depth + 1, bins, lags) for box in boxes)
        chance = split * weight / sum(cuts.values())
        priors |= {
            (rule, *a, *b): chance * p * q for a, p in left.items() for b, q in right.items()
        }
    return priors


def assert_frequencies(visits, expected):
    """Within four standard errors, from the means of 50 batches."""
    counts = [
        Counter(visits[k * len(visits) // 50 : (k + 1) * len(visits) // 50]) for k in range(50)
    ]
    for tree, probability in expected.items():
        if probability > 0.005:
            shares = np.array([count[tree] / count.total() for count in counts])
            assert abs(shares.mean() - probability) < 4 * shares.std() / np.sqrt(49), tree


def test_without_data_the_chain_recovers_the_prior():
    bins, lags, cells = 3, 2, 7
    empty = sampler.Statistics(np.zeros((cells, cells)), np.zeros(cells), 0.0, 0, bins, lags)
    state, rng, visits, scales = sampler.initial_state(2), np.random.default_rng(0), [], []
    for _ in range(20_000):
        sampler.advance(empty, state, 10, rng, np.zeros(cells))
        visits.append(tuple(state.rules[0, : state.sizes[0]]))
        scales.append([*state.scales, state.tau[1]])
    expected = all_trees(0, bins, 0, lags, 0, bins, lags)
    assert sum(expected.values()) == pytest.approx(1)
    assert set(visits) <= set(expected)
    assert_frequencies(visits, expected)
    quartiles = np.mean(
        np.sqrt(scales)[..., None] < stats.halfcauchy.ppf([0.25, 0.5, 0.75]), axis=0
    )
    np.testing.assert_allclose(quartiles, [[0.25, 0.5, 0.75]] * 3, atol=0.04)


def small_problem(n, splits, max_lag):
    data = get_dgp("dgp2", n=n, max_lag=max_lag).simulate(np.random.default_rng(0))
    exposure = data.exposures["x"]
    fixed = design.as_in_dlmtree(design.fixed_effects(data, Adjustment(data), "x", 4), None)
    return exposure, design.SoftEdges.of(exposure, splits), fixed


@pytest.mark.parametrize("variance", [0.0, 0.3], ids=["estimated", "known"])
def test_geweke_redrawing_the_data_keeps_the_prior(variance):
    """Alternating data | parameters with the sampler leaves the prior invariant."""
    exposure, soft, fixed = small_problem(10, 3, 1)
    fixed, rng = fixed.matrix / 10**0.5 / 100, np.random.default_rng(1)
    table = (
        soft.below(exposure.series)[exposure.positions]
        .cumsum(axis=1)
        .transpose(0, 2, 1)
        .reshape(10, -1)
    )
    table = np.column_stack([np.zeros(10), table])
    inverse = np.linalg.inv(np.eye(10) + 1e4 * fixed @ fixed.T)
    gram, noise = table.T @ inverse @ table, np.linalg.cholesky(np.linalg.inv(inverse))
    state, coefficients, visits, small = sampler.initial_state(2), np.zeros(7), [], []
    for _ in range(40_000):
        y = table @ coefficients + np.sqrt(state.scales[0]) * noise @ rng.normal(size=10)
        known = sampler.Statistics(gram, table.T @ inverse @ y, y @ inverse @ y, 10, 3, 2, variance)
        sampler.advance(known, state, 2, rng, coefficients)
        visits.append(tuple(state.rules[0, : state.sizes[0]]))
        whitened = state.effects[0, 0] ** 2 / (state.scales.prod() * state.tau[0])
        small.append(bool(whitened < 1))
    assert_frequencies(visits, all_trees(0, 3, 0, 2, 0, 3, 2))
    assert (state.scales[0] == variance) == bool(variance)
    assert_frequencies(small, {True: stats.chi2.cdf(1, 1)})


@pytest.mark.parametrize("rules", [[0], [3, 0, 0], [-2, 4, 0, -1, 0, 0, 2, 0, 5, 0, 0]])
def test_sufficient_statistics_give_the_direct_likelihood(rules):
    exposure, soft, fixed = small_problem(80, 6, 4)
    y, variance, leaves = np.random.default_rng(2).normal(size=80), 0.7, (len(rules) + 1) // 2
    known, state = design.statistics(y, fixed, exposure, soft), sampler.initial_state(1)
    rules, boxes, corners = np.array(rules), state.boxes[0], state.corners[0]
    assert trees.prior(rules, len(rules), 6, 5, boxes) > 0
    sampler.describe(rules, len(rules), boxes, known.gram, 5, corners, state.leaf_gram[0])
    white = known.cross[corners[:leaves]] @ np.array([1.0, -1, -1, 1])
    volume, explained = sampler.integrate(
        state.leaf_gram[0], leaves, variance, np.zeros((9, 9)), white
    )

    edges, history = np.r_[-np.inf, soft.edges], exposure.history
    below = [stats.norm.cdf((edge - history) / (history.std(ddof=1) / 2)) for edge in edges]
    columns = np.column_stack(
        [
            (below[x1] - below[x0])[:, l0:l1].sum(axis=1)
            for x0, x1, l0, l1, _ in boxes[: len(rules)][rules == 0]
        ]
    )
    base = np.eye(80) + 1e4 / 80 * fixed.matrix @ fixed.matrix.T
    direct = stats.multivariate_normal(cov=base + variance * columns @ columns.T).logpdf(y)
    constant = -np.linalg.slogdet(2 * np.pi * base)[1] / 2
    assert constant + volume - (known.total - explained) / 2 == pytest.approx(direct, abs=1e-6)


def test_weighted_statistics_are_those_of_weighted_least_squares():
    exposure, soft, _ = small_problem(80, 4, 1)
    rng = np.random.default_rng(0)
    covariate = rng.normal(size=80)
    fixed = np.column_stack([np.ones(80), covariate])
    data = Dataset(rng.poisson(20 * np.exp(covariate / 2)), {"x": exposure}, "quasipoisson")
    about = Likelihood(data, Columns(fixed), lambda beta: np.zeros(80)).at(np.zeros(1))
    sums = design.working_statistics(about, exposure, soft, 1.0)
    ((_, table),) = soft.tables(exposure)
    y, weights = about.working().response(), about.working().weights
    # The mean level has dlmtree's prior, and the covariate a flat one.
    centred = fixed - [0, covariate.mean()]
    covariance = np.diag(weights.mean() / weights) + centred * [1e4 / 80, 1e7] @ centred.T
    both = np.column_stack([table, y])
    expected = both.T @ np.linalg.solve(covariance, both)
    np.testing.assert_allclose(sums.gram[1:, 1:], expected[:-1, :-1], atol=1e-4)
    np.testing.assert_allclose([*sums.cross[1:], sums.total], expected[-1], atol=1e-4)
    assert sums.n == 78


@pytest.mark.parametrize("kind", ["small-counts", "bernoulli"])
def test_the_working_response_gives_the_likelihoods_own_uncertainty(kind):
    """With one cut and one lag the model has one slope, and a GLM is the exact answer."""
    data = get_dgp("pitfall", kind=kind, effect=1.5, max_lag=0).simulate(np.random.default_rng(0))
    exposure, grid = data.exposures["x"], np.array([10.0])
    soft = design.SoftEdges.of(exposure, 2)
    exact = glm.GLM(data, Adjustment(data), soft.below(exposure.series)[:, :1])
    dispersion = estimate_dispersion(data.family, data.outcome, exact.mean, 2)
    variance = dispersion * exact.information.inverse.item()
    step = np.subtract(*soft.below(np.array([10.0, 30.0]))[:, 0])
    fitted = get_estimator("tdlnm", splits=2, burn=500, iterations=8000, thin=2).fit(data, 0)
    curve, se = fitted.effects("x", grid, 30.0).cumulative, step * np.sqrt(variance)
    assert abs(curve.value[0] - step * exact.beta[0]) < 0.25 * se
    assert curve.se[0] == pytest.approx(se, rel=0.07)


def test_an_expansion_that_is_far_off_is_reported(monkeypatch):
    dgp = get_dgp("pitfall", kind="small-counts", effect=1.2, n=1000, max_lag=1)
    data, short = dgp.simulate(np.random.default_rng(0)), {"burn": 300, "iterations": 600}
    assert get_estimator("tdlnm", **short).fit(data, 0).diagnostics()["expansion_error"] < 1
    monkeypatch.setattr(native, "_pilot_mean", lambda start, *_: start)
    with pytest.warns(UserWarning, match="has not converged"):
        get_estimator("tdlnm", **short).fit(data, 0)


def test_the_papers_transformation_refuses_an_offset_and_warns_of_small_counts():
    estimator = get_estimator("tdlnm", log1p=True, burn=5, iterations=40)
    offset, small = (
        get_dgp("pitfall", kind=kind, n=200).simulate(np.random.default_rng(0))
        for kind in ("offset", "small-counts")
    )
    assert "cannot take an offset" in estimator.refusal(offset)
    assert "cannot take an offset" in get_estimator("tdlnm", engine="r").refusal(offset)
    with pytest.warns(UserWarning, match="counts this small"):
        estimator.fit(small, 0)


def test_auto_takes_dlmtree_only_for_the_model_that_it_fits():
    machine = SimpleNamespace(lacks=lambda packages: None)
    both = [Component("estimator", "t", "tdlnm", settings) for settings in ({}, AS_DLMTREE)]
    chosen, _ = choose_engines(both, "auto", {}, lambda: [machine])
    assert [method.engine for method in chosen] == ["native", "r"]


def test_what_dlmtree_cannot_do_is_refused_and_auto_avoids_it():
    machine = SimpleNamespace(lacks=lambda packages: None)
    lagged, single = (
        get_dgp("no-effect", n=200, max_lag=k).simulate(np.random.default_rng(0)) for k in (1, 0)
    )
    enough, few = (AS_DLMTREE | {"iterations": count, "thin": 2} for count in (20, 19))
    assert get_estimator("tdlnm", engine="r", **enough).refusal(lagged) is None
    assert "at least 10 draws" in get_estimator("tdlnm", engine="r", **few).refusal(lagged)
    assert "two lags or more" in get_estimator("tdlnm", engine="r", **enough).refusal(single)
    both = [Component("estimator", name, "tdlnm", use) for name, use in (("a", enough), ("b", few))]
    assert [k.engine for k in choose_engines(both, "auto", {}, lambda: [machine])[0]] == [
        "r",
        "native",
    ]
    assert refused_by_r(both[:1], single) == {"a"}


@pytest.mark.parametrize(
    ("old", "new", "marked", "expected"),
    [
        # The left child splits, and the change leaves it one exposure bin and all the lags.
        ([5, -3, 0, 0, 0], [1, -3, 0, 0, 0], False, np.inf),
        ([1, -3, 0, 0, 0], [5, -3, 0, 0, 0], True, -np.inf),
        ([1, -3, 0, 0, 0], [5, -3, 0, 0, 0], False, 0.0),
        # One lag and all the exposure bins.
        ([-5, 3, 0, 0, 0], [-1, 3, 0, 0, 0], False, 52 * np.log(2)),
        ([-1, 3, 0, 0, 0], [-1, 3, 0, 0, 0], True, 0.0),
        # One lag and only some of the bins.
        ([-5, 9, 3, 0, 0, 0, 0], [-1, 9, 3, 0, 0, 0, 0], False, np.nan),
        # A leaf has no rule to weigh.
        ([5, 0, -3, 0, 0], [1, 0, -3, 0, 0], False, 0.0),
    ],
)
def test_which_changes_are_forced(old, new, marked, expected):
    """At the paper's 30 bins and 15 lags, where dlmtree logs these same terms."""
    boxes, size = sampler.initial_state(1).boxes, len(old)
    for rules, tree_boxes in zip((old, new), boxes, strict=True):
        assert trees.prior(np.array(rules), size, 30, 15, tree_boxes) > 0
    left = np.array([forcing.rounding(29), forcing.rounding(14)])
    gain = forcing.change_gain(np.array(old), size, 0, *boxes, np.full(size, marked), left)
    np.testing.assert_allclose(gain, expected)


def test_marks_follow_their_nodes():
    boxes, marks = sampler.initial_state(1).boxes[0], np.zeros(9, dtype=bool)
    trees.prior(np.array([5, 2, 0, 0, -3, 0, 0]), 7, 30, 15, boxes)
    forcing.move_marks(marks, 1, 7, 7, boxes)
    assert list(np.flatnonzero(marks)) == [2, 3]
    forcing.move_marks(marks, 2, 7, 9, boxes)
    assert list(np.flatnonzero(marks)) == [5]
    forcing.move_marks(marks, 2, 9, 7, boxes)
    assert list(np.flatnonzero(marks[:7])) == [3]


@cache
def against_dlmtree(series):
    data, theirs = reference_series(series), reference("treed", series)
    curves = [
        get_estimator("tdlnm", **AS_DLMTREE).fit(data, seed).effects("x", GRID, 20.0).cumulative
        for seed in range(8)
    ]
    ours, chains = np.array([c.value for c in curves]), theirs.estimate.to_numpy().reshape(4, -1)
    implied = np.sqrt(np.mean(ours.var(axis=0, ddof=1) / 8 + chains.var(axis=0, ddof=1) / 4))
    distance = np.sqrt(np.mean((ours.mean(axis=0) - chains.mean(axis=0)) ** 2))
    ratio = np.mean([c.upper - c.lower for c in curves]) / (theirs.upper - theirs.lower).mean()
    print(f"{series}: distance {distance:.4f}, implied {implied:.4f}, width ratio {ratio:.3f}")
    return distance / implied, ratio


@pytest.mark.slow
@pytest.mark.parametrize("series", ["dgp1", "dgp2", "dgp3", "dgp4"])
def test_the_chains_lie_as_near_to_dlmtree_as_their_spread_implies(series):
    assert against_dlmtree(series)[0] < 2.5


@pytest.mark.parametrize("series", ["dgp1", "dgp2", "dgp3", "dgp4"])
def test_intervals_are_as_wide_as_those_of_dlmtree(series):
    assert 0.75 <= against_dlmtree(series)[1] <= 1.25


@pytest.mark.slow
def test_forced_changes_are_what_widens_the_intervals():
    data, theirs = reference_series("dgp4"), reference("treed", "dgp4")
    valid = get_estimator("tdlnm", log1p=True)
    curves = [valid.fit(data, seed).effects("x", GRID, 20.0).cumulative for seed in range(6)]
    ratio = np.mean([c.upper - c.lower for c in curves]) / (theirs.upper - theirs.lower).mean()
    assert ratio < 0.93 * against_dlmtree("dgp4")[1]


def test_rhat_tells_chains_that_disagree():
    draws = np.random.default_rng(0).normal(size=(4, 500, 3))
    assert split_rhat(draws) < 1.01
    draws[0, :, 1] += 3
    assert split_rhat(draws) > 1.5
    data = get_dgp("dgp1", n=300).simulate(np.random.default_rng(0))
    fitted = get_estimator("tdlnm", burn=50, iterations=200, chains=3).fit(data, 0)
    fitted.effects("x", GRID, 20.0)
    assert fitted.fits["x"].posterior.draws.shape == (60, 30 * 15)
    assert fitted.diagnostics()["rhat"] > 1


@pytest.mark.parametrize("seed", range(5))
def test_it_starts_on_awkward_data(seed):
    data = get_dgp("dgp4", n=12, baseline=1e-3 if seed % 2 else 1e6).simulate(
        np.random.default_rng(seed)
    )
    effects, _ = fit_effects(get_estimator("tdlnm", burn=300, iterations=300), data)
    assert np.isfinite(effects["x"].surface.upper).all()


def flaky_start(failures, message):
    from unittest.mock import patch

    from estimators.rbridge.session import Script

    script = Script(
        "count <- 0; seen <- c()\n"
        "fit <- function(...) { count <<- count + 1; seen <<- c(seen, runif(1))\n"
        f"  if (count <= {failures}) stop('{message}'); length(unique(seen)) }}\n"
        "diagnostics <- function(model) list(seeds = model)"
    )
    data = get_dgp("dgp1", n=50).simulate(np.random.default_rng(0))
    with patch("estimators.tdlnm.r.load", return_value=script):
        try:
            return get_estimator("tdlnm", engine="r").fit(data, 0).diagnostics()
        except RuntimeError as error:
            return str(error)


@pytest.mark.r
def test_failed_starts_are_retried_with_new_seeds_and_recorded(in_r):
    record = in_r(flaky_start, 2, "NaN values occurred")
    assert (record["attempts"], record["seeds"], len(record["retried"])) == (3, 3, 2)
    assert "10 attempts" in in_r(flaky_start, 10, "NaN values occurred")
    assert in_r(flaky_start, 0, "")["attempts"] == 1
    assert in_r(flaky_start, 1, "something else") == "something else"


def test_dlmtree_adapter(in_r):
    if problem := r_status().lacks(["dlmtree"]):
        pytest.skip(f"needs dlmtree. {problem}")
    estimator = get_estimator("tdlnm", engine="r", burn=200, iterations=400)
    # Its transformation fails the check's trial of small counts, and passes all before that.
    with pytest.raises(AssertionError, match="a mean count near 1"):
        in_r(check_estimator, estimator)
    effects, record = in_r(fit_effects, estimator, reference_series("dgp1"))
    expected = reference("treed", "dgp1").groupby("value").estimate.mean()
    np.testing.assert_allclose(effects["x"].cumulative.value, expected, atol=0.05)
    assert record["attempts"] == len(record["retried"]) + 1
    assert 2 < record["mean_leaves"] < 5
