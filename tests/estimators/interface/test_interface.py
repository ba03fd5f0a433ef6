import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from dgps import Covariate, InputError
from estimators import Effects, Estimate, Estimator, Fitted, check_estimator, get_estimator
from estimators.interface.checks import BadEstimate, checked_estimate
from estimators.interface.examples import example
from estimators.rbridge.plugin import REstimator
from estimators.registry import BUILT_IN
from tests.support import HERE, quick

STARTER = HERE.parent / "harness" / "starter"


@pytest.mark.parametrize(
    "name", [k for k, method in BUILT_IN.items() if "native" in method.engines()]
)
def test_built_ins_conform(name):
    check_estimator(quick(name))


@pytest.mark.slow
@pytest.mark.r
@pytest.mark.parametrize("name", ["dlnm", "dlnm-qaic", "dlnm-qbic", "pdlnm", "dlm", "dlnm-tensor"])
def test_r_engines_conform(name, in_r):
    sizes = {
        "pdlnm": {"value_df": 6, "lag_df": 5},
        "dlnm-tensor": {"value_knots": 4, "lag_knots": 3},
    }
    small = (sizes | {"dlnm": {}, "dlm": {}}).get(name, {"max_df": 4})
    in_r(check_estimator, get_estimator(name, engine="r", **small))


def test_the_starter_python_method_conforms():
    check_estimator(f"{STARTER / 'my_method.py'}:Polynomial", degree=2)


def test_a_python_file_is_checked_with_its_neighbours_as_they_are_now(tmp_path):
    text = (STARTER / "my_method.py").read_text()
    (tmp_path / "mine.py").write_text(
        "from parts_of_mine import Polynomial\nclass Mine(Polynomial): pass"
    )
    (tmp_path / "parts_of_mine.py").write_text(text)
    check_estimator(tmp_path / "mine.py")
    (tmp_path / "parts_of_mine.py").write_text(
        text.replace("0 if data.offset is None else data.offset", "0")
    )
    with pytest.raises(AssertionError, match="ignores the offset"):
        check_estimator(f"{tmp_path / 'mine.py'}:Mine")
    with pytest.raises(
        InputError, match=r"unknown Estimator subclass 'Mien'\. Did you mean 'Mine'"
    ):
        check_estimator(f"{tmp_path / 'mine.py'}:Mien")


@pytest.mark.r
def test_the_starter_r_method_conforms(in_r):
    in_r(partial(check_estimator, df=3), STARTER / "my_method.R")


@pytest.mark.r
def test_an_r_method_that_forgets_the_offset_is_caught(in_r, tmp_path):
    text = (STARTER / "my_method.R").read_text().replace(", offset = data$offset", "")
    (tmp_path / "helper.R").write_text(text)
    (tmp_path / "mine.R").write_text("source('helper.R')")
    with pytest.raises(AssertionError, match="ignores the offset"):
        in_r(partial(check_estimator, df=3), tmp_path / "mine.R")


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
        lags, total = good.value.shape[1], good.value.sum(axis=1, keepdims=True)
        value = {
            "shifted": good.value + 1,
            "nan": good.value * np.nan,
            "sign": -good.value,
            "ratios": np.exp(total).repeat(lags, axis=1) / lags,
            "base 10": good.value / np.log(10),
        }.get(self.fault, good.value)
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
        ("ratios", "look like ratios"),
        ("base 10", "an effect of 1 on the link scale came out as 0.4"),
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


def numbered(data):
    return replace(data, covariates={**data.covariates, "row": Covariate(np.arange(data.n))})


def scrambled(data, discrete):
    order = np.random.default_rng(0).permutation(data.n)
    chosen = {k: term for k, term in data.covariates.items() if term.discrete == discrete}
    changed = {k: replace(term, values=term.values[order]) for k, term in chosen.items()}
    return replace(data, covariates=data.covariates | changed)


MISREADINGS = {
    "ignores the covariates": lambda data: replace(data, covariates={}),
    "ignores the offset": lambda data: replace(data, offset=None),
    "a confounder among the covariates and no effect": partial(scrambled, discrete=False),
    "groups whose levels differ and no effect": partial(scrambled, discrete=True),
    "an offset that differs between groups and no": lambda data: replace(
        data, offset=data.offsets / 2
    ),
    "sorting independent rows": numbered,
    "a mean count near 1": lambda data: (
        replace(data, outcome=data.outcome + 1)
        if 1 < data.outcome.max() < 20 and data.offset is None
        else data
    ),
    "a bernoulli outcome": lambda data: (
        replace(data, family="poisson") if data.family == "bernoulli" else data
    ),
    "a gaussian outcome": lambda data: (
        replace(data, outcome=data.outcome / data.outcome.std())
        if data.family == "gaussian"
        else data
    ),
}


class Misreading(Estimator):
    fault: str
    refuses: bool = False

    def refusal(self, data):
        return "no" if self.refuses and (data.covariates or data.offset is not None) else None

    def fit(self, data, seed):
        return get_estimator("dlnm-qbic", max_df=3).fit(MISREADINGS[self.fault](data), seed)


@pytest.mark.parametrize("fault", MISREADINGS)
def test_the_check_catches_a_method_that_misreads_the_data(fault):
    with pytest.raises(AssertionError, match=fault):
        check_estimator(Misreading(fault=fault))


@pytest.mark.parametrize("fault", ["ignores the covariates", "ignores the offset"])
def test_what_is_refused_is_not_held_against_a_method(fault):
    assert check_estimator(Misreading(fault=fault), refuses=True) is None


def test_errors_name_the_setting_its_owner_what_is_allowed_and_what_was_given():
    with pytest.raises(InputError, match=r"^'epochs' must be greater than or equal to 1; got 0"):
        get_estimator("dlnam", epochs=0)
    with pytest.raises(
        InputError,
        match=r"unknown key 'epoch'\. Did you mean 'epochs'\? Choose from: noise, members",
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


def test_an_infinite_standard_error_is_refused_beside_finite_limits():
    ones = np.ones(2)
    assert np.isnan(
        checked_estimate(Estimate(ones, ones, ones, np.array([np.nan, 1])), (2,), "x").se[0]
    )
    with pytest.raises(BadEstimate, match="se is not finite"):
        checked_estimate(Estimate(ones, ones, ones, np.array([np.inf, 1])), (2,), "x")
