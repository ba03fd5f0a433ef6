from dataclasses import replace

import numpy as np
import pytest

from dgps import get_dgp
from estimators import check_estimator, get_estimator
from estimators.regression.fitted import BasisFit
from harness.questions.applied_measures import onward
from tests.support import quick, simulated, summaries

VALUES = np.array([8.0, 19.5, 20.0, 27.0, 28.0])


@pytest.mark.parametrize("name", ["dlnm", "pdlnm", "tdlnm", "dlnam", "dlnam-linearised"])
def test_draws_have_the_estimates_means_and_errors_and_are_joint(name):
    data = get_dgp("joint", n=500, max_lag=4, exposures=2).simulate(np.random.default_rng(0))
    # In other units, so that a forgotten scale shows.
    fitted = quick(name).fit(replace(data, outcome=3 * data.outcome, family="gaussian"), 0)
    draws = fitted.surface_draws("x2", VALUES, 20.0, 6000, np.random.default_rng(0))
    effects, between = fitted.effects("x2", VALUES, 20.0), fitted.effects("x2", VALUES, 27.0)
    curves = draws.sum(axis=2)
    for sample, estimate in (
        (draws, effects.surface),
        (curves, effects.cumulative),
        (curves - curves[:, 3:4], between.cumulative),
    ):
        assert (abs(sample.mean(axis=0) - estimate.value) <= 0.06 * estimate.se + 1e-4).all()
        np.testing.assert_allclose(sample.std(axis=0), estimate.se, rtol=0.04, atol=1e-4)
    again = fitted.surface_draws("x2", VALUES, 20.0, 6000, np.random.default_rng(0))
    np.testing.assert_array_equal(draws, again)


def test_the_check_catches_draws_that_are_only_pointwise(monkeypatch):
    def pointwise(self, exposure, values, reference, count, rng):
        surface = self.effects(exposure, values, reference).surface
        return rng.normal(surface.value, surface.se / 3, (count, *surface.value.shape))

    monkeypatch.setattr(BasisFit, "surface_draws", pointwise)
    with pytest.raises(AssertionError, match="the draws, summed over lags"):
        check_estimator(get_estimator("dlnm"))


@pytest.mark.parametrize("name", ["dlnm", "pdlnm"])
def test_summaries_from_mixed_draws_are_those_from_whole_surfaces(name, monkeypatch):
    data = simulated("dgp2", n=1500)
    fitted, pairs = get_estimator(name).fit(data, 0), onward(data.exposures["x"], data.outcome)
    assert fitted._mixed_draws("x", VALUES, 20.0, 2000, np.random.default_rng(0))
    mixed = summaries(fitted, data, 20.0, [1, 99], pairs)
    monkeypatch.setattr(BasisFit, "_mixed_draws", lambda *_: None)
    whole = summaries(fitted, data, 20.0, [1, 99], pairs)
    assert mixed["af_backward"].lower < mixed["af_backward"].upper
    for key, quantity in whole.items():
        np.testing.assert_allclose(*np.array([mixed[key], quantity], float), rtol=1e-5, err_msg=key)
