"""Every native estimator gives each row's linear predictor."""

from dataclasses import replace

import numpy as np
import pytest

from dgps import Covariate, Dataset, Exposure, Family
from dgps.scenarios.outcomes import draw
from estimators import check_estimator, get_estimator
from estimators.regression.fitted import BasisFit
from tests.estimators.test_the_users_model import NATIVE
from tests.support import MEMBER_STACK, quick

N = 900
pytestmark = pytest.mark.filterwarnings("ignore:the fit to the", "ignore:left out of the stack")


def with_truth(family="poisson", level=5.0):
    """The offset, the covariate and the exposure each move the predictor by about 0.3."""
    rng = np.random.default_rng(0)
    x, offset, z = (
        Exposure.from_series(rng.uniform(10, 30, N + 2), range(3)),
        *rng.normal(0, 0.3, (2, N)),
    )
    eta = level + offset + z + 0.09 * (x.history.mean(axis=1) - 20)
    outcome = draw(family, eta, 0.01 if family == "gaussian" else 1.0, rng)
    return Dataset(outcome, {"x": x}, family, {"z": Covariate(z)}, offset), eta


def assert_near(predictor, truth, tolerance=0.05):
    assert predictor.shape == truth.shape
    np.testing.assert_array_equal(np.isnan(predictor), np.isnan(truth))
    assert np.sqrt(np.nanmean((predictor - truth) ** 2)) < tolerance


@pytest.mark.parametrize("name", NATIVE)
def test_it_is_near_the_true_predictor(name):
    data, eta = with_truth()
    assert_near(quick(name).fit(data, 0).linear_predictor(), eta)


@pytest.mark.parametrize("name", ["dlnm", "tdlnm", "dlnam", "dlnm-shapes"])
def test_a_gaussian_one_is_in_the_outcomes_units(name):
    data, eta = with_truth("gaussian", 100.0)
    data = replace(data, outcome=7 * data.outcome, offset=7 * data.offset)
    assert_near(quick(name).fit(data, 0).linear_predictor() / 7, eta)


def test_the_papers_tdlnm_gives_the_mean_of_its_transformed_counts():
    data, eta = with_truth()
    data = replace(data, offset=None, covariates={**data.covariates, "o": Covariate(data.offset)})
    assert_near(quick("tdlnm", log1p=True).fit(data, 0).linear_predictor(), eta)


@pytest.mark.parametrize("name", ["dlnm", "pdlnm", "dlnam", "dlnm-shapes", "stacked", MEMBER_STACK])
def test_a_stratum_without_events_has_a_mean_of_zero(name):
    (data, eta), strata = with_truth(), np.arange(N) % 30
    data = replace(data, outcome=data.outcome * (strata != 4), strata=strata)
    predictor = quick(name).fit(data, 0).linear_predictor()
    assert (Family.POISSON.mean(predictor[strata == 4]) == 0).all()
    assert_near(predictor[strata != 4], eta[strata != 4])


@pytest.mark.filterwarnings("ignore:these groups are left out")
@pytest.mark.parametrize(
    ("name", "settings"),
    [("two-stage", {}), ("dlnam-hierarchical", {}), ("dlnm", {"fit_groups": "separate"})],
)
def test_groups_have_theirs_in_their_own_rows(name, settings):
    (data, eta), groups = with_truth(), np.resize(["b", "a"], N)
    if not settings:
        groups[[5, 400]], eta[[5, 400]] = "c", np.nan
    fitted = quick(name, **settings).fit(replace(data, groups=groups), 0)
    assert_near(fitted.linear_predictor(), eta)
    assert_near(fitted.of_group("a").linear_predictor(), eta[groups == "a"])


@pytest.mark.parametrize(
    ("name", "settings"), [("dlnam-multitask", {}), ("dlnm", {"fit_outcomes": "separate"})]
)
def test_outcomes_have_theirs_in_their_own_columns(name, settings):
    (first, eta), (second, other) = with_truth(), with_truth(level=6.0)
    outcome, truth = np.c_[first.outcome, second.outcome], np.c_[eta, other]
    outcome[::5, 1] = truth[::5, 1] = np.nan
    fitted = quick(name, **settings).fit(replace(first, outcome=outcome, outcomes=("a", "b")), 0)
    assert_near(fitted.linear_predictor(), truth)
    assert_near(fitted.of_outcome("b").linear_predictor(), np.delete(other, np.s_[::5]))


def test_the_check_catches_one_that_is_not_on_the_link_scale(monkeypatch):
    monkeypatch.setattr(BasisFit, "linear_predictor", lambda self: self.predictor() - 1)
    with pytest.raises(AssertionError, match="on the link scale, with the offset"):
        check_estimator(get_estimator("dlnm"))
