"""Tables with a known effect, or none, on which a model that adjusts for nothing goes wrong.

    python -m tests.harness.commands.tables_with_traps 100

counts the effects that each default estimator declares in so many replicates of each null.
"""

import sys
from collections import Counter

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from harness.commands.fit import DEFAULT_ESTIMATORS
from harness.commands.fit_setup import set_up_fit
from harness.questions.fitting import run_fits
from harness.spec.table_input import MODEL_OPTIONS, read_table_and_model

DAYS = 1100
WINTER = np.cos(2 * np.pi * (np.arange(DAYS) - 20) / 365.25)


def persistent(rng, root, sd):
    """A stationary AR(1) series."""
    return lfilter([sd * np.sqrt(1 - root**2)], [1, -root], rng.normal(size=DAYS + 100))[100:]


def daily(rng, x, log_mean):
    dates = pd.date_range("2012-01-02", periods=DAYS)
    return pd.DataFrame({"date": dates, "x": x, "y": rng.poisson(np.exp(log_mean), DAYS)})


def over_lags(values, weights=(0.6, 0.3, 0.1)):
    return lfilter(weights, [1], values)


def seasonal(rng):
    return daily(rng, 12 - 8 * WINTER + persistent(rng, 0.7, 3), 4.6 + 0.18 * WINTER), {}


def weekday(rng):
    weekend = np.arange(DAYS) % 7 >= 5
    return daily(rng, 35 - 10 * weekend + persistent(rng, 0.5, 7), 4.2 - 0.3 * weekend), {
        "lags": "0:2"
    }


def groups(rng):
    sizes = {"cold": (8, 3.0), "mild": (14, 3.8), "warm": (20, 4.6)}
    places = (
        daily(rng, climate + persistent(rng, 0.6, 4), level)[:700].assign(place=name)
        for name, (climate, level) in sizes.items()
    )
    return pd.concat(places), {"group": "place"}


def serial(rng, slope=0.0):
    x = 15 + persistent(rng, 0.8, 5)
    return daily(rng, x, 5 + slope * over_lags(x - 15) + persistent(rng, 0.85, 0.08)), {}


NULLS = {trap.__name__: trap for trap in (seasonal, weekday, groups, serial)}
FLAGS = {"outcome": "y", "exposure": "x", "lags": "0:5"}


def declared(table, flags, estimators=DEFAULT_ESTIMATORS):
    """The estimators with an interval against their minimum that excludes no effect, or that fail.

    That is of any relative risk or attributable fraction in summaries.csv.
    """
    options = dict.fromkeys(MODEL_OPTIONS) | FLAGS | flags
    setup = set_up_fit(read_table_and_model(table, None, options, estimators))
    for method in setup.estimators:
        data = setup.inputs.prepared.data
        (record,) = run_fits(method.build(), [data], [1], setup.question, keep_output=False)
        rows = (x for x in record.rows if x["target"] == "summary" and x["group"] is None)
        excess = [
            row["lower"] - row["level"].startswith("rr_")
            for row in rows
            if row["level"].startswith(("rr_", "af_"))
        ]
        if record.error or max(excess) > 1e-9:
            yield method.name


if __name__ == "__main__":
    for title, trap in NULLS.items():
        tables = (trap(np.random.default_rng(seed)) for seed in range(int(sys.argv[1])))
        counts = Counter(name for table in tables for name in declared(*table))
        print(f"| {title} | {' | '.join(str(counts[k]) for k in DEFAULT_ESTIMATORS)} |", flush=True)
