"""How often each caution is given. Run it with the number of datasets of each kind."""

import sys
from collections import Counter
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.signal import lfilter

from analysis.fit_report.cautions import result_cautions
from analysis.fit_report.estimates import TableFit, Target
from analysis.results import ESTIMATES
from harness.commands.fit_setup import describe, set_up_fit
from harness.questions.residuals import with_residuals
from harness.questions.tabulating import _Answer
from harness.spec.table_input import MODEL_OPTIONS, read_table_and_model

CAUTIONS = {
    "serial": "serially correlated",
    "outbreak": "far above the fit",
    "dispersion": "is huge",
    "last lag": "not died out",
}
WELL_SPECIFIED = {
    "Poisson, mean 100": {},
    "small counts, mean 0.3": {"mean": 0.3},
    "overdispersed, variance 3 mu": {"dispersion": 3},
    "heavy tails, mean 2 and variance 4 mu": {"mean": 2, "dispersion": 4},
    "Gaussian": {"family": "gaussian"},
    "binary, 10% events": {"family": "bernoulli", "mean": 0.1},
    "a trend of 24 df a year": {"df_a_year": 24},
    "200 days": {"days": 200},
    "10 groups of a year": {"days": 365, "groups": 10, "mean": 10},
    "no effect": {"slope": 0},
}
MISSPECIFIED = {
    "AR(1) noise, correlation 0.2, taken as independent": {"serial": 0.2, "noise": "independent"},
    "10 days at twice the mean, with independent noise": {"outbreak": 2, "noise": "independent"},
    "variance 10 mu, with independent noise": {"dispersion": 10, "noise": "independent"},
    "an effect to lag 20": {"lasts": 21, "slope": 0.06},
}


def simulate(
    seed,
    days=1461,
    groups=1,
    mean=100,
    dispersion=1,
    family="quasipoisson",
    df_a_year=7,
    slope=0.02,
    lasts=6,
    serial=0.0,
    outbreak=1,
    noise="auto",
):
    """A table and its model, of lags 0 to 10. The effect is linear, and fades over `lasts` days."""
    rng, shape = np.random.default_rng(seed), (groups, days)
    season = np.cos(2 * np.pi * np.arange(days) / 365.25)
    x = -6 * season + lfilter([1], [1, -0.7], rng.normal(0, 2.5, shape))
    weights = np.linspace(1, 0, lasts + 1) ** 2
    eta = 0.15 * season + slope * lfilter(weights / weights.sum(), [1], x)
    if serial:
        # It has the variance of the Poisson noise, so half of its own correlation shows.
        shocks = rng.normal(0, np.sqrt((1 - 4 * serial**2) / mean), shape)
        eta += lfilter([1], [1, -2 * serial], shocks)
    mu = mean * np.exp(eta)
    mu[0, days // 2 : days // 2 + 10] *= outbreak
    if family == "gaussian":
        y = rng.normal(eta, 0.1)
    elif family == "bernoulli":
        y = (rng.random(shape) < mu / (mu + 1 - mean)).astype(int)
    elif dispersion > 1:
        y = rng.negative_binomial(mu / (dispersion - 1), 1 / dispersion)
    else:
        y = rng.poisson(mu)
    dates = np.tile(pd.date_range("2001-01-01", periods=days).strftime("%Y-%m-%d"), groups)
    city = np.repeat([f"city {k}" for k in range(groups)], days)
    table = pd.DataFrame({"date": dates, "city": city, "x": x.ravel().round(1), "y": y.ravel()})
    trend = {"kind": "trend", "calendar": "time", "df": round(df_a_year * days / 365.25)}
    model = {"outcome": "y", "family": family, "engine": "native", "covariate": {"time": trend}}
    model |= {"noise": noise}
    model |= {"exposure": {"x": {"lags": "0:10"}}} | ({"group": "city"} if groups > 1 else {})
    return table, model


def cautions_of(table, model, name):
    """The kinds of caution that `fit` gives, without its workers, folder and summaries."""
    setup = set_up_fit(read_table_and_model(table, model, dict.fromkeys(MODEL_OPTIONS), [name]))
    prepared, (method,) = setup.inputs.prepared, setup.estimators
    estimator = method.build().model_copy(update={"engine": "native"})
    with patch.object(_Answer, "_attribute", return_value={}):
        rows = setup.question.ask(estimator.fit(prepared.data, 0), prepared.data, 0).rows
    estimates = [row | {"estimator": name} for row in rows if row["target"] != Target.PREDICTOR]
    run = method.describe() | {"error": None, "diagnostics": {}}
    record = describe(setup) | {"estimators": {name: run}}
    fit = TableFit(record, pa.Table.from_pylist(estimates, ESTIMATES))
    fit = with_residuals(fit, prepared, {(name, None): rows[-1]["numbers"]})
    said = " ".join(result_cautions(fit))
    return [kind for kind, words in CAUTIONS.items() if words in said]


def count_cautions(design, seeds, name="dlnm"):
    return Counter(kind for seed in seeds for kind in cautions_of(*simulate(seed, **design), name))


if __name__ == "__main__":
    count = int(sys.argv[1])
    for number, (title, design) in enumerate((WELL_SPECIFIED | MISSPECIFIED).items()):
        seeds = [(1, number, replicate) for replicate in range(count)]
        counts = count_cautions(design, seeds, *sys.argv[2:])
        print(f"| {title} | {' | '.join(str(counts[kind]) for kind in CAUTIONS)} |", flush=True)
