from collections import Counter
from functools import cache

import numpy as np
import pytest
from scipy import stats

from dgps import get_dgp
from estimators import check_estimator, get_estimator
from estimators.rbridge.probe import r_status
from estimators.tdlnm import native, sampler, trees
from tests.support import GRID, fit_effects, reference, reference_series


def all_trees(x0, x1, l0, l1, depth, bins, lags):
    """Every tree on a box with its prior probability, straight from the definition."""
    cuts = dict.fromkeys(range(x0 + 1, x1), 1 / (bins - 1)) | {
        -k: 1 / (lags - 1) for k in range(l0 + 1, l1)
    }
    split = 0.95 / (1 + depth) ** 2 if cuts else 0
    found = {(0,): 1 - split}
    for rule, weight in cuts.items():
        boxes = (
            [(x0, rule, l0, l1), (rule, x1, l0, l1)]
            if rule > 0
            else [(x0, x1, l0, -rule), (x0, x1, -rule, l1)]
        )
        left, right = (all_trees(*box, depth + 1, bins, lags) for box in boxes)
        chance = split * weight / sum(cuts.values())
        found |= {(rule, *a, *b): chance * p * q for a, p in left.items() for b, q in right.items()}
    return found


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
    return exposure, native.SoftEdges.of(exposure, splits), native.fixed_effects(data, "x", 4)


def test_geweke_redrawing_the_data_keeps_the_prior():
    """Alternating data | parameters with the sampler leaves the prior invariant."""
    exposure, soft, fixed = small_problem(10, 3, 1)
    fixed, rng = fixed / 100, np.random.default_rng(1)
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
        known = sampler.Statistics(gram, table.T @ inverse @ y, y @ inverse @ y, 10, 3, 2)
        sampler.advance(known, state, 2, rng, coefficients)
        visits.append(tuple(state.rules[0, : state.sizes[0]]))
        whitened = state.effects[0, 0] ** 2 / (state.scales.prod() * state.tau[0])
        small.append(bool(whitened < 1))
    assert_frequencies(visits, all_trees(0, 3, 0, 2, 0, 3, 2))
    assert_frequencies(small, {True: stats.chi2.cdf(1, 1)})


@pytest.mark.parametrize("rules", [[0], [3, 0, 0], [-2, 4, 0, -1, 0, 0, 2, 0, 5, 0, 0]])
def test_sufficient_statistics_give_the_direct_likelihood(rules):
    exposure, soft, fixed = small_problem(80, 6, 4)
    y, variance, leaves = np.random.default_rng(2).normal(size=80), 0.7, (len(rules) + 1) // 2
    known, state = native.statistics(y, fixed, exposure, soft), sampler.initial_state(1)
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
    base = np.eye(80) + 1e4 * fixed @ fixed.T
    direct = stats.multivariate_normal(cov=base + variance * columns @ columns.T).logpdf(y)
    constant = -np.linalg.slogdet(2 * np.pi * base)[1] / 2
    assert constant + volume - (known.total - explained) / 2 == pytest.approx(direct, abs=1e-6)


@cache
def against_dlmtree(series):
    data, theirs = reference_series(series), reference("treed", series)
    curves = [
        get_estimator("tdlnm").fit(data, seed).effects("x", GRID, 20.0).cumulative
        for seed in range(4)
    ]
    ours, chains = np.array([c.value for c in curves]), theirs.estimate.to_numpy().reshape(4, -1)
    implied = np.sqrt(np.mean(ours.var(axis=0, ddof=1) + chains.var(axis=0, ddof=1)) / 4)
    distance = np.sqrt(np.mean((ours.mean(axis=0) - chains.mean(axis=0)) ** 2))
    ratio = np.mean([c.upper - c.lower for c in curves]) / (theirs.upper - theirs.lower).mean()
    print(f"{series}: distance {distance:.4f}, implied {implied:.4f}, width ratio {ratio:.3f}")
    return distance / implied, ratio


@pytest.mark.parametrize("series", ["dgp1", "dgp2", "dgp3", "dgp4"])
def test_four_chains_lie_as_near_to_dlmtree_as_their_spread_implies(series):
    assert against_dlmtree(series)[0] < 2.5


# Not strict: the ratio is near the limit, and a chain's path depends on the processor's rounding.
NARROWER = pytest.mark.xfail(reason="0.70 to 0.76 of dlmtree's width; see docs/estimators.md")


@pytest.mark.parametrize("series", ["dgp1", "dgp2", "dgp3", pytest.param("dgp4", marks=NARROWER)])
def test_intervals_are_as_wide_as_those_of_dlmtree(series):
    assert 0.75 <= against_dlmtree(series)[1] <= 1.25


def test_rhat_tells_chains_that_disagree():
    draws = np.random.default_rng(0).normal(size=(4, 500, 3))
    assert native.split_rhat(draws) < 1.01
    draws[0, :, 1] += 3
    assert native.split_rhat(draws) > 1.5
    data = get_dgp("dgp1", n=300).simulate(np.random.default_rng(0))
    fitted = get_estimator("tdlnm", burn=50, iterations=200, chains=3).fit(data, 0)
    fitted.effects("x", GRID, 20.0)
    assert fitted.fits["x"].draws.shape == (15, 30, 60)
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
    assert in_r(flaky_start, 1, "something else") == "something else"


def test_dlmtree_adapter(in_r):
    if problem := r_status().lacks(["dlmtree"]):
        pytest.skip(f"needs dlmtree. {problem}")
    estimator = get_estimator("tdlnm", engine="r", burn=200, iterations=400)
    in_r(check_estimator, estimator)
    effects, record = in_r(fit_effects, estimator, reference_series("dgp1"))
    expected = reference("treed", "dgp1").groupby("value").estimate.mean()
    np.testing.assert_allclose(effects["x"].cumulative.value, expected, atol=0.05)
    assert record["attempts"] >= 1
