"""The hierarchical and the multitask DLNAM."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import linalg

from dgps import Covariate, Exposure, get_dgp
from dgps.subsets import of_outcome, take_rows
from estimators import get_estimator
from estimators.dlnam.extensions.fitting import HIERARCHICAL, MULTITASK
from estimators.dlnam.laplace import Laplace
from estimators.dlnam.parts import of_groups, of_outcomes
from estimators.dlnam.portable import AutogradForm, NodeForm
from estimators.dlnam.schedule import Batch, batches
from estimators.dlnam.tuned import TunedForm
from tests.estimators.dlnam.test_forms import NETWORK, assert_same_gradients, exact_terms
from tests.support import quick, simulated

GRID = np.arange(2.0, 25.0, 2)


def adjusted(data):
    rng = np.random.default_rng(1)
    covariates = {
        "u": Covariate(rng.normal(size=data.n), "smooth"),
        "day": Covariate(rng.integers(3, size=data.n), "categorical"),
    }
    return replace(data, covariates=covariates, offset=rng.normal(0, 0.1, data.n))


def with_gaps(data):
    outcome = data.outcome.copy()
    outcome[::3, 1] = outcome[:40, 2] = np.nan
    return replace(data, outcome=outcome)


def shuffled(data):
    data = replace(
        data, exposures={"x": Exposure.from_history(data.exposures["x"].history, range(5))}
    )
    return take_rows(data, np.random.default_rng(0).permutation(data.n))


SMALL = {"n": 120, "max_lag": 4}
CITIES, CAUSES = simulated("multi-city", groups=3, **SMALL), simulated("multi-outcome", **SMALL)
CASES = {
    "groups": CITIES,
    "groups, long lags": simulated("multi-city", groups=2, n=100, max_lag=21),
    "groups, covariates": adjusted(CITIES),
    "groups, strata": replace(CITIES, strata=np.arange(CITIES.n) // 10),
    "groups, own rows": shuffled(simulated("multi-city", groups=3, family="gaussian", **SMALL)),
    "outcomes": CAUSES,
    "outcomes, gaps, covariates": with_gaps(adjusted(CAUSES)),
}


PENALISED = {"roughness": 0.003, "output_penalty": 0.5, "batch_fraction": 0.3}
DROPOUT = {"dropout": 0.2, "subnetwork_dropout": 0.3}
TIMED = replace(CAUSES, covariates={"time": Covariate(np.arange(CAUSES.n), "trend")})
FORM_CASES = [
    *((form, data, {}) for form in ("tuned", "portable") for data in CASES.values()),
    *(
        (form, CASES[case], PENALISED)
        for form in ("tuned", "portable")
        for case in ("groups, covariates", "outcomes, gaps, covariates")
    ),
    ("portable", CASES["outcomes, gaps, covariates"], DROPOUT),
    ("tuned", TIMED, NETWORK | {"activation": "capped-relu"}),
]


def model_of(data, **settings):
    settings, rng = (
        get_estimator("dlnam-hierarchical", width=32, **settings),
        np.random.default_rng(0),
    )
    if data.outcomes:
        model = MULTITASK.model(of_outcomes(data, settings), settings, rng)
    else:
        model = HIERARCHICAL.model(of_groups(data, settings), settings, rng)
        model.variances = dict.fromkeys(model.variances, 0.01)
    # Away from the start, where the outcomes are alike and the deviations are zero.
    torch.manual_seed(0)
    for parameter in model.parameters():
        parameter.data += 0.02 * torch.randn_like(parameter)
    model.weights = np.linspace(0.5, 1.5, len(model.weights))
    return model


@pytest.mark.parametrize(("form", "data", "settings"), FORM_CASES)
def test_a_fast_form_has_the_gradients_and_takes_the_steps_of_the_definition(form, data, settings):
    model = model_of(data, **settings)
    direct, twin = AutogradForm([model], "cpu"), copy.deepcopy(model)
    nodes, variant = (
        dict.fromkeys(model.networks, 128),
        MULTITASK if data.outcomes else HIERARCHICAL,
    )
    if form == "tuned":
        fast = TunedForm(twin, nodes, term=variant.term)
    else:
        fast = NodeForm([twin], "cpu", nodes)
    stream = batches(model.settings, model.parts, np.random.default_rng(2))
    for step in range(10):
        batch = next(stream)
        for trainer in (direct, fast):
            trainer.gradients([batch if batch.rows else replace(batch, solves=step % 2 == 0)])
        if step == 0:
            assert_same_gradients(direct.model, fast.model, 2e-4)
        for trainer in (direct, fast):
            trainer.update(8e-4)
    for first, second in zip(direct.model.parameters(), fast.model.parameters(), strict=True):
        assert not first.numel() or (first - second).abs().median() < 1e-5


def test_the_loss_is_the_likelihood_and_the_normal_priors():
    model = model_of(CITIES)
    with torch.no_grad():
        loss, total = float(AutogradForm([model], "cpu").loss([Batch(solves=False)])), 0.0
        for k, problem in enumerate(model.problems):
            term, deviation = problem.networks["x"], model.deviations[k]["x"]
            inputs = model.tensor(term.scaled.history), model.tensor(term.lags)
            effect = (model.networks["x"](*inputs) + deviation(*inputs)).sum(-1)
            eta = model.level(k)[:, None] + effect
            total += model.weights[k] * float(
                (eta.exp() - model.tensor(problem.outcome) * eta).sum()
            )
            total += float(deviation.mixing.square().sum()) / (2 * 0.01)
        rest = sum(float(((p - m) ** 2 / v).sum()) / 2 for p, m, v in model.priors() if v != 0.01)
    assert loss == pytest.approx((total + rest) / (3 * CITIES.n), rel=1e-6)


@pytest.mark.parametrize("name", ["dlnam-hierarchical", "dlnam-multitask"])
def test_too_few_nodes_are_found_out_and_the_fit_repeated(name):
    data = CITIES if name == "dlnam-hierarchical" else CAUSES
    fitted = get_estimator(name, width=32, epochs=50, exposure_log_weight=4.0, nodes=8).fit(data, 0)
    record, model = fitted.diagnostics(), (fitted.of_outcome("common") or fitted).model
    assert record["refits"] > 0 and record["nodes"] == {"x": 8 * 2 ** record["refits"]}
    term = (MULTITASK if data.outcomes else HIERARCHICAL).term
    interpolated = TunedForm(model, record["nodes"], term=term).terms["x"].forward([None] * 3)
    with torch.no_grad():
        errors = [
            np.abs(exact_terms(model, k)[0].numpy() - interpolated[k]).max() for k in range(3)
        ]
    assert record["interpolation_error"] == pytest.approx(max(errors), abs=1e-5)
    assert max(errors) <= 2e-3


@pytest.mark.parametrize("case", ["groups, covariates", "outcomes, gaps, covariates"])
def test_the_posterior_is_the_inverse_of_the_whole_information(case):
    data = CASES[case]
    name = "dlnam-multitask" if data.outcomes else "dlnam-hierarchical"
    fitted = get_estimator(name, width=32, epochs=30).fit(data, 0)
    layers = (fitted.of_outcome("common") or fitted).laplace("x").layers
    laplace, blocks, priors, roots = Laplace(layers, np.ones(3)), [], [], []
    size, local = len(laplace.members[0].step), layers.local_variances()
    for k, fit in enumerate(layers.model.covariates):
        ((_, columns),) = layers.columns(k, 0)
        first, covariates = int(not data.outcomes), fit.columns.matrix.toarray()
        blocks.append(np.c_[layers.to_coefficients(k, 0, columns), covariates[:, first:]])
        priors += [*(1 / local), *fit.penalty[first:]]
        roots.append(np.sqrt(layers.trained.means(k)[0]))
    design = np.c_[
        np.vstack([b[:, :size] for b in blocks]), linalg.block_diag(*(b[:, size:] for b in blocks))
    ]
    design *= np.concatenate(roots)[:, None]
    whole = np.linalg.inv(design.T @ design + np.diag([*[laplace.precision] * size, *priors]))
    chosen = np.r_[
        np.arange(size)[layers.shared_spans(0)["x"]],
        blocks[0].shape[1] + np.arange(len(local))[layers.local_span("x")],
    ]
    slopes = layers.slopes(1, "x", GRID + 0.5, 20.0)[0].sum(axis=1).astype(np.float64)
    expected, variances = (
        np.sum(slopes @ covariance * slopes, axis=1)
        for covariance in (whole[np.ix_(chosen, chosen)], laplace.covariance(1, "x", 0))
    )
    np.testing.assert_allclose(variances, expected, rtol=1e-3)


def curves(fitted, names, of="of_group"):
    models = (getattr(fitted, of)(name) or fitted for name in names)
    estimates = [model.effects("x", GRID, 20.0).cumulative for model in models]
    return np.array([e.value for e in estimates]), np.array([e.se for e in estimates])


def truths(dgp, subsets):
    x, lags = np.r_[GRID, 20.0][:, None], np.arange(dgp.max_lag + 1.0)
    sums = np.array([dgp.surface_of("x", x, lags, *subset).sum(axis=1) for subset in subsets])
    return sums[:, :-1] - sums[:, -1:]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def assert_calibrated(estimator, dgp, datasets, change=lambda data: data):
    """Errors over their standard errors have a root mean square near 1.

    One dataset's varies by about 0.3, so several are pooled.
    """
    z = []
    for seed in range(datasets):
        data = change(dgp.simulate(np.random.default_rng(seed)))
        names, of = (
            (data.outcomes, "of_outcome") if data.outcomes else (data.groups.levels, "of_group")
        )
        value, se = curves(estimator.fit(data, 0), names, of)
        errors = value - truths(dgp, [(None, k) if data.outcomes else (k, None) for k in names])
        z.append(errors[se > 0] / se[se > 0])
    assert 0.75 < rms(np.concatenate(z)) < 1.33


@pytest.mark.slow
@pytest.mark.parametrize(
    ("heterogeneity", "near", "far"), [(0.0, "pooled", "separate"), (6.0, "separate", "pooled")]
)
def test_pooling_follows_the_heterogeneity(heterogeneity, near, far):
    dgp = get_dgp(
        "multi-city", groups=5, n=800, max_lag=4, heterogeneity=heterogeneity, baseline=200.0
    )
    data, budget = dgp.simulate(np.random.default_rng(0)), {"epochs": 600}
    names = data.groups.levels
    value = curves(quick("dlnam-hierarchical", **budget).fit(data, 0), names)[0]
    other = {
        k: curves(quick("dlnam", **budget, fit_groups=k).fit(data, 0), names)[0]
        for k in (near, far)
    }
    assert rms(value - other[near]) < 0.4 * rms(value - other[far])
    assert_calibrated(quick("dlnam-hierarchical", **budget), dgp, 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"family": "gaussian", "baseline": 1000.0, "effect": 5.0},
        {"family": "negative-binomial", "dispersion": 0.2, "effect": 2.0},
        {"family": "bernoulli", "baseline": 0.3, "effect": 4.0},
        {"baseline": 0.3, "effect": 0.0},
        {"seasonal": True, "effect": 0.0, "epidemic": 0.0},
    ],
    ids=str,
)
def test_the_groups_intervals_hold_on_other_kinds_of_data(settings):
    dgp = get_dgp("multi-city", groups=4, n=730, max_lag=3, **settings)
    assert_calibrated(quick("dlnam-hierarchical", epochs=300), dgp, 8)


def test_the_intercepts_are_pooled():
    data = simulated("multi-city", groups=30, n=100, max_lag=1, effect=0.0)
    levels = np.random.default_rng(0).normal(0, 0.3, 30)
    outcome = np.random.default_rng(1).poisson(0.1 * np.exp(levels[data.groups.codes]))
    fitted = quick("dlnam-hierarchical", epochs=50).fit(replace(data, outcome=outcome), 0)
    unpooled = np.log(np.bincount(data.groups.codes, outcome).clip(min=0.5))
    assert fitted.diagnostics()["sd of intercepts"] == pytest.approx(0.3, abs=0.12)
    assert fitted.model.intercepts().mean(axis=1).std() < 0.8 * unpooled.std()


def test_a_tiny_group_borrows_its_curve_and_one_too_small_for_its_covariates_is_named():
    data = simulated("multi-city", groups=3, n=600, max_lag=3, heterogeneity=0.0, baseline=500.0)
    data = take_rows(data, np.arange(1203))
    value, se = curves(quick("dlnam-hierarchical").fit(data, 0), data.groups.levels)
    assert rms(value[2] - value[:2].mean(axis=0)) < 0.02 and se[2].mean() > se[0].mean()
    with pytest.warns(UserWarning, match=r"left out: 'city 3' \(3 rows are too few"):
        assert (
            quick("dlnam-hierarchical", epochs=5).fit(adjusted(data), 0).of_group("city 3") is None
        )


def test_with_one_group_or_one_outcome_each_is_dlnam():
    alone = of_outcome(CAUSES, "common")
    expected = quick("dlnam", epochs=20).fit(alone, 3).effects("x", GRID, 20.0).cumulative
    named = replace(alone, outcome=alone.outcome[:, None], outcomes=("a",))
    with pytest.warns(UserWarning, match="'Leeds' is the only group"):
        grouped = quick("dlnam-hierarchical", epochs=20).fit(
            replace(alone, groups=["Leeds"] * alone.n), 3
        )
    multitask = quick("dlnam-multitask", epochs=20)
    for fitted in (
        multitask.fit(alone, 3),
        multitask.fit(named, 3).of_outcome("a"),
        grouped.of_group("Leeds"),
    ):
        actual = fitted.effects("x", GRID, 20.0).cumulative
        np.testing.assert_array_equal([actual.value, actual.se], [expected.value, expected.se])


def test_each_outcome_gets_its_own_size_of_effect_in_its_own_units():
    dgp = get_dgp(
        "multi-outcome", n=1500, max_lag=3, family="gaussian", effect=10.0, dispersion=0.25
    )
    data, units = (
        with_gaps(adjusted(dgp.simulate(np.random.default_rng(0)))),
        np.array([1, 1e4, -1e-3]),
    )
    slope = 0.5 * (data.covariates["day"].values == 2)[:, None]
    data = replace(data, outcome=(data.outcome + slope) * units, offset=None)
    fitted = quick("dlnam-multitask", epochs=400).fit(data, 0)
    value, se = curves(fitted, data.outcomes, "of_outcome")
    errors = value - units[:, None] * truths(dgp, [(None, name) for name in data.outcomes])
    assert np.abs(errors / units[:, None]).max() < 0.25
    in_one_unit = replace(data, outcome=data.outcome / np.abs(units))
    plain_se = curves(
        quick("dlnam-multitask", epochs=400).fit(in_one_unit, 0), data.outcomes, "of_outcome"
    )[1]
    np.testing.assert_allclose(se / np.abs(units)[:, None], plain_se, rtol=0.1)
    assert_calibrated(quick("dlnam-multitask", epochs=400), dgp, 6, with_gaps)
    day = fitted.of_outcome("rare 1").covariate_effect("day", np.array([2.0]), 0.0)
    # Two levels of a third of 1,000 rows each, with a standard deviation of 0.5.
    assert day.se / 1e4 == pytest.approx(0.5 * np.sqrt(6 / 1000), rel=0.1)
    assert day.value == pytest.approx(0.5e4, abs=3 * day.se[0])
    draws = fitted.of_outcome("rare 2").curve_draws("x", GRID, 20.0, 2000, np.random.default_rng(0))
    np.testing.assert_allclose(draws.std(axis=0), se[2], rtol=0.1)


def test_an_outcome_that_the_shared_subnetworks_cannot_fit_is_named():
    data = simulated("multi-outcome", rare=1, related=False, n=1500, max_lag=4, baseline=2000.0)
    with pytest.warns(UserWarning, match="the fit to the outcome 'rare 1' is several standard"):
        quick("dlnam-multitask", subnetworks=1, epochs=400).fit(data, 0)


@pytest.mark.parametrize("name", ["dlnam-hierarchical", "dlnam-multitask"])
@pytest.mark.filterwarnings("ignore:the fit to the")
def test_minibatches_and_the_roughness_penalty_serve_here_too(name):
    settings = {"batch_fraction": 0.25, "epochs": 60, "roughness": 1e-4}
    dgp = "multi-city" if name == "dlnam-hierarchical" else "multi-outcome"
    more = {"groups": 2, "heterogeneity": 0.0} if dgp == "multi-city" else {"rare": 1}
    dgp = get_dgp(dgp, n=600, max_lag=2, effect=10.0, baseline=300.0, **more)
    data = adjusted(dgp.simulate(np.random.default_rng(0)))
    fitted = quick(name, members=1, **settings).fit(replace(data, offset=None), 0)
    curve = (fitted.of_outcome("common") or fitted).effects("x", GRID, 20.0).cumulative.value
    (truth,) = truths(dgp, [(None, "common" if data.outcomes else None)])
    assert rms(curve - truth) < 0.25 * rms(truth)


def test_settings_that_only_a_single_fit_has_are_refused():
    assert "trend = 'network'" in get_estimator("dlnam-hierarchical", **NETWORK).refusal(CITIES)
    assert "dropout would" in get_estimator("dlnam-hierarchical", dropout=0.1).refusal(CITIES)
    multitask = get_estimator("dlnam-multitask", linearised=True)
    assert "linearised = True" in multitask.refusal(CAUSES)
    assert multitask.refusal(of_outcome(CAUSES, "common")) is None
