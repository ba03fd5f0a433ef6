import pickle

import numpy as np
import pytest

from dgps import CurveDGP, get_dgp
from dgps.registry import BUILT_IN

SMALL = {"malaria": {"n": 20_000}}


def truth(dgp, data):
    name, exposure = next(iter(data.exposures.items()))
    x, lags = np.quantile(exposure.series, [0.02, 0.3, 0.6, 0.98]), np.array(exposure.lags, float)
    if isinstance(dgp, CurveDGP):
        return dgp.curve(name, x)
    return dgp.surface_of(name, x[:, None], lags, None, (data.outcomes or [None])[0])


@pytest.mark.parametrize("name", sorted(BUILT_IN))
def test_effect_multiplies_the_truth_and_reaches_the_data(name):
    usual = getattr(get_dgp(name), "effect", 1.0)
    dgps = [
        get_dgp(name, **SMALL.get(name, {}), **x)
        for x in ({}, {"effect": usual}, {"effect": usual / 2})
    ]
    dgps[2] = pickle.loads(pickle.dumps(dgps[2]))
    plain, same, half = (dgp.simulate(np.random.default_rng(0)) for dgp in dgps)
    np.testing.assert_array_equal(plain.outcome, same.outcome)
    np.testing.assert_allclose(truth(dgps[2], plain), truth(dgps[0], plain) / 2, atol=1e-12)
    assert np.array_equal(plain.outcome, half.outcome) == (not truth(dgps[0], plain).any())
