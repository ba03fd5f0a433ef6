import warnings
from dataclasses import replace

import numpy as np
import pytest

from dgps import InputError
from estimators import Effects, Estimate, Estimator, Fitted, check_estimator, get_estimator
from estimators.examples import example
from estimators.rbridge.plugin import REstimator
from estimators.registry import BUILT_IN
from harness.components import Component
from tests.support import HERE

SHORT = {
    "DLNAM": {"epochs": 150, "width": 32, "learning_rate": 0.004},
    "TDLNM": {"burn": 300, "iterations": 600},
}
STARTER = HERE.parent / "harness" / "starter"


@pytest.mark.parametrize("name", [k for k, item in BUILT_IN.items() if "native" in item.engines()])
def test_built_ins_conform(name):
    check_estimator(get_estimator(name, **SHORT.get(type(BUILT_IN[name]).__name__, {})))


@pytest.mark.r
@pytest.mark.parametrize("name", ["dlnm-qaic", "dlnm-qbic", "pdlnm"])
def test_r_engines_conform(name, in_r):
    small = {"value_df": 6, "lag_df": 5} if name == "pdlnm" else {"max_df": 4}
    in_r(check_estimator, get_estimator(name, engine="r", **small))


def test_the_starter_python_method_conforms():
    check_estimator(Component.locate("estimator", "mine", "my_method.py", STARTER).build())


@pytest.mark.r
def test_the_starter_r_method_conforms(in_r):
    component = Component.locate("estimator", "mine", "my_method.R", STARTER)
    in_r(check_estimator, replace(component, settings={"df": 3}).build())


class Spoilt(Estimator):
    fault: str

    def fit(self, data, seed):
        return SpoiltFit(get_estimator("dlnm-qbic", max_df=3).fit(data, seed), self.fault)


class SpoiltFit(Fitted):
    def __init__(self, good, fault):
        self.good, self.fault = good, fault
        self.scale = 1 + np.random.default_rng().random() * 0.01 * (fault == "random")

    def effects(self, exposure, grid, reference):
        good = self.good.effects(
            exposure, grid, 20.0 if self.fault == "stuck" else reference
        ).surface
        value = {"shifted": good.value + 1, "nan": good.value * np.nan, "sign": -good.value}.get(
            self.fault, good.value
        )
        curve = Estimate.normal(
            self.scale * value.sum(1) * (1 + (self.fault == "sum")), good.se.sum(1)
        )
        surface = Estimate.normal(
            self.scale * value, -good.se if self.fault == "limits" else good.se
        )
        return Effects(curve, curve if self.fault == "shape" else surface)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("shifted", "0 at the reference"),
        ("nan", "not finite"),
        ("sign", "a rise of 0.4"),
        ("sum", "must sum"),
        ("limits", "lower limit above"),
        ("shape", "has shape"),
        ("stuck", "follow the grid and the reference"),
        ("random", "same seed"),
    ],
)
def test_the_check_catches(fault, message):
    with pytest.raises(AssertionError, match=message):
        check_estimator(Spoilt(fault=fault))


def test_errors_name_the_setting_its_owner_what_is_allowed_and_what_was_given():
    with pytest.raises(
        InputError, match="DLNAM: 'epochs' must be greater than or equal to 1; got 0"
    ):
        get_estimator("dlnam", epochs=0)
    with pytest.raises(
        InputError, match=r"unknown key 'epoch'\. Did you mean 'epochs'\? Choose from: members"
    ):
        get_estimator("dlnam", epoch=5)
    with pytest.raises(ValueError, match="frozen"):
        get_estimator("dlnam").epochs = 5


def r_conditions(name):
    source = (
        "fit <- function(data, settings) { warning(names(data$exposures)); stop(settings$text) }"
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            REstimator(source=source, settings={"text": name}).fit(example((name,), range(2)), 0)
        except RuntimeError as error:
            return [str(w.message) for w in caught], str(error)


@pytest.mark.r
def test_r_conditions_come_back_and_text_stays_text(in_r):
    name = '"); quit(); ("é'
    assert in_r(r_conditions, name) == ([f"R: {name}"], name)
