import numpy as np
import pytest
from scipy import stats

from dgps import InputError
from harness.spec.scenarios import build_scenario
from harness.spec.seeds import shared_rng
from harness.spec.study import load_study
from harness.workers.tasks import draw
from tests.plugins.linear import Linear

STUDY = {"replicates": 1, "dgps": ["dgp1"], "estimators": ["pdlnm"], "engine": "native"}


def test_combinations_are_crossed_with_the_other_lists():
    data = {"combinations": [{"n": 500, "effect": 2}, {"n": 2000, "effect": 1}], "max_lag": [3, 7]}
    built = [dgp.build() for dgp in load_study(STUDY | {"data": data}).dgps]
    found = {(dgp.n, dgp.effect, dgp.max_lag) for dgp in built}
    assert found == {(500, 2, 3), (500, 2, 7), (2000, 1, 3), (2000, 1, 7)}


def test_exclusions_drop_pairs_and_whole_scenarios():
    rules = [{"n": 300}, {"n": [500, 900], "estimator": "pdlnm"}]
    keys = {"data": {"n": [300, 500, 900, 2000]}, "estimators": ["pdlnm", "dlm"], "exclude": rules}
    study = load_study(STUDY | keys)
    counts = {dgp.name: len(study.estimators_of(dgp.name)) for dgp in study.dgps}
    assert counts == {"dgp1[n=500]": 1, "dgp1[n=900]": 1, "dgp1[n=2000]": 2}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"exclude": [{"n": 7}]}, "matches no DGP and estimator"),
        ({"exclude": [{"dgp": "dgp1"}]}, "leaves nothing"),
        ({"share_random_numbers": ["efect"]}, "Did you mean 'effect'"),
        ({"data": {"effect": "big"}}, "'effect' must be a valid number"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        [dgp.build() for dgp in load_study(STUDY | keys).dgps]


def test_an_effect_that_misses_a_users_data_is_refused():
    class Careless(Linear):
        def simulate(self, rng):
            return Linear(slope=self.slope).simulate(rng)

    study = load_study(STUDY | {"dgps": [Careless()], "data": {"effect": 2}})
    with pytest.raises(InputError, match="'effect' does not reach its data"):
        build_scenario(study.dgps[0], study.file)


@pytest.mark.parametrize("family", ["poisson", "negative-binomial", "quasipoisson", "bernoulli"])
def test_shared_numbers_keep_outcomes_in_step_across_effects_and_lengths(family):
    sizes = [{"n": 600, "effect": 0.2}, {"n": 1200, "effect": 0.25}]
    data = {"combinations": sizes, "family": family, "dispersion": 1.5 if "quasi" in family else 1}
    study = load_study(STUDY | {"data": data, "share_random_numbers": ["n", "effect"]})
    short, long = (draw(dgp, 1, 0).outcome[:600] for dgp in study.dgps)
    assert np.corrcoef(short, long)[0, 1] > 0.9
    assert abs(np.corrcoef(short, draw(study.dgps[0], 1, 1).outcome)[0, 1]) < 0.2


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("poisson", (3.5,)),
        ("binomial", (12, 0.3)),
        ("negative_binomial", (2.5, 0.2)),
        ("gamma", (0.7, 3.0)),
        ("normal", (1.0, 2.0)),
    ],
)
def test_shared_numbers_have_numpys_distributions_and_calls_are_independent(name, parameters):
    rng = shared_rng(1, "stream", 0)
    first, second = (getattr(rng, name)(*parameters, size=5000) for _ in range(2))
    numpys = getattr(np.random.default_rng(0), name)(*parameters, size=5000)
    assert first.dtype == numpys.dtype and stats.ks_2samp(first, numpys).pvalue > 0.01
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.05
