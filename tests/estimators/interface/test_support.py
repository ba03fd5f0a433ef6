from dataclasses import dataclass, fields, replace

import numpy as np
import pytest

import harness
from dgps import Covariate, Dataset, InputError
from estimators import Estimator, Support
from estimators.composition.adjustment_sets import refusal
from estimators.interface import support
from estimators.interface.examples import example
from estimators.registry import BUILT_IN
from tests.support import write_study

PLAIN, PAIR = example(("x",), range(3)), example(("x", "z"), range(3))
KINDS = {
    "a gaussian outcome": ({"families": "poisson"}, replace(PLAIN, family="gaussian")),
    "an offset": ({"offset": False}, replace(PLAIN, offset=np.ones(PLAIN.n))),
    "the trend covariate 't'": (
        {"covariates": ["linear"]},
        replace(PLAIN, covariates={"t": Covariate(np.arange(PLAIN.n), "trend")}),
    ),
    "several exposures in one model": ({"several_exposures": False}, PAIR),
}


class Undeclared(Estimator):
    """As plug-ins were written before support could be declared."""

    def fit(self, data, seed):
        raise AssertionError

    def refusal(self, data):
        return None


class Declared(Undeclared):
    support: dict

    def supported_data(self):
        return Support(**self.support)


@pytest.mark.parametrize("what", KINDS)
def test_what_is_not_supported_is_refused_by_name(what):
    declared, data = KINDS[what]
    assert refusal(Declared(support=declared), data) == f"it does not support {what}"
    assert refusal(Declared(support=declared), PLAIN) is None
    assert refusal(Undeclared(), data) is None


def test_a_method_for_one_exposure_can_fit_several_apart():
    apart = replace(PAIR, adjust={"x": (), "z": ()})
    assert refusal(Declared(support={"several_exposures": False}), apart) is None


def test_a_later_field_of_the_data_is_refused_until_it_is_declared(monkeypatch):
    @dataclass(frozen=True, eq=False)
    class Later(Dataset):
        weights: np.ndarray | None = None

    monkeypatch.setattr(support, "Dataset", Later)
    unused = Later(**{field.name: getattr(PLAIN, field.name) for field in fields(PLAIN)})
    data = replace(unused, weights=np.ones(PLAIN.n))
    for estimator in (Undeclared(), *BUILT_IN.values()):
        assert refusal(estimator, unused) is None
        assert refusal(estimator, data).startswith("it does not support data with 'weights'")
    assert refusal(Declared(support={"other_fields": ["weights"]}), data) is None


def test_a_misspelt_kind_is_an_error():
    with pytest.raises(InputError, match="Did you mean 'bernoulli'"):
        Support(families=["bernouli"])


def test_a_study_is_refused_before_any_work(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from estimators import *\nclass Mine(Estimator):\n    def fit(self, data, seed): pass\n"
        "    def supported_data(self): return Support(families=['gaussian'])\n"
    )
    with pytest.raises(InputError, match=r"'a' cannot fit 'dgp1': .* support a poisson outcome"):
        harness.run(write_study(tmp_path, {"a": "use = 'mine.py'"}), tmp_path / "out")
    assert not (tmp_path / "out").exists()
