from typing import ClassVar

import numpy as np
import pytest
from scipy.linalg import toeplitz

from dgps import Dataset, InputError, SeriesDGP, get_dgp
from dgps.registry import BUILT_IN
from dgps.scenarios.series import two_root_autoregression
from estimators import get_estimator
from harness.spec.scenarios import build_scenario
from harness.spec.study import load_study


@pytest.mark.parametrize(("a", "b"), [(0.97, 0.3), (0.9, 0.9), (0.5, 0.0), (0.0, -0.6)])
def test_the_noise_has_the_yule_walker_covariance_from_its_first_day(a, b):
    factor = np.column_stack([two_root_autoregression(a, b, unit) for unit in np.eye(13)])
    correlations = [1, (a + b) / (1 + a * b)]
    for _ in range(10):
        correlations.append((a + b) * correlations[-1] - a * b * correlations[-2])
    np.testing.assert_allclose(factor @ factor.T, toeplitz(correlations), atol=1e-10)


@pytest.mark.parametrize("name", [k for k, dgp in BUILT_IN.items() if issubclass(dgp, SeriesDGP)])
def test_every_series_takes_serial_noise(name):
    settings = {"n": 4000, "max_lag": 1, "family": "gaussian", "baseline": 0.0, "dispersion": 1e-8}
    settings |= {"serial_slow_root": 0.6, "serial_quick_root": 0.2}
    settings |= {"groups": 1} if name == "multi-city" else {}
    settings |= {"by": "time"} if name == "modified" else {}
    noisy, plain = (
        get_dgp(name, **settings, serial_sd=sd).simulate(np.random.default_rng(0)).outcome
        for sd in (2.0, 0.0)
    )
    for noise in (noisy - plain).reshape(4000, -1).T:
        assert noise.std() == pytest.approx(2, rel=0.07)
        assert np.corrcoef(noise[1:], noise[:-1])[0, 1] == pytest.approx(0.8 / 1.12, abs=0.04)


class Flat(SeriesDGP):
    n: int = 200

    def surface(self, exposure, x, lags):
        return 0 * x


class WithSetting(Flat):
    serial_sd: float = 0.5


class WithConstant(Flat):
    serial_sd: ClassVar[float] = 0.5


class WithRoot(Flat):
    serial_slow_root: str = "mine"


class OwnOutcomes(Flat):
    def simulate(self, rng):
        exposures = Flat().simulate(rng).exposures
        return Dataset(rng.poisson(5, self.n), exposures)


@pytest.mark.parametrize("model", [WithSetting, WithConstant, WithRoot])
def test_a_subclass_keeps_its_own_meaning_of_a_name(model):
    drawn, plain = (dgp().simulate(np.random.default_rng(0)) for dgp in (model, Flat))
    np.testing.assert_array_equal(drawn.outcome, plain.outcome)


def test_serial_noise_is_refused_where_it_would_be_ignored():
    def build(dgp):
        study = load_study({"replicates": 2, "estimators": ["dlnm"]}, dgps={"mine": dgp})
        return build_scenario(study.dgps[0], study.file)

    build(Flat(serial_sd=0.1))
    build(WithSetting(serial_sd=0.1))
    for model in (OwnOutcomes, WithRoot):
        with pytest.raises(InputError, match="'serial_sd' has no effect"):
            build(model(serial_sd=0.1))
    with pytest.raises(InputError, match="a cohort's rows have no order"):
        get_dgp("drawn", exposure="cohort", serial_sd=0.1)
    with pytest.raises(InputError, match="less than 1"):
        get_dgp("dgp1", serial_slow_root=1.0)


@pytest.mark.slow
def test_the_standard_model_covers_too_little_on_realistic_noise():
    def coverage(dgp):
        grid, covered = np.array([1.0, 4, 8, 12, 21, 23]), []
        true = dgp.surface("x", grid[:, None], np.arange(22.0)).sum(axis=1)
        for seed in range(25):
            data = dgp.simulate(np.random.default_rng(seed))
            fitted = get_estimator("dlnm", engine="native").fit(data, seed)
            curve = fitted.effects("x", grid, 17.8).cumulative
            covered.append((curve.lower <= true) & (true <= curve.upper))
        return np.mean(covered)

    assert 0.5 < coverage(get_dgp("realistic")) < 0.75
    # With 8 df a year, the trend would also miss the season's sharp peak.
    assert coverage(get_dgp("realistic", serial_sd=0.0, df_a_year=18.0)) > 0.88
