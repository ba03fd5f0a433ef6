"""How often the estimators' own tests reject, from the p values in their diagnostics."""

import json
from collections import defaultdict

import numpy as np
import pyarrow.compute as pc

from analysis.measures.metrics import ALPHA, Array
from analysis.results import Results, Status

KEY, TARGET = "tests", "test"
"""The diagnostic that holds the p values, and the `target` of their rows in summary.csv."""


def rejections(results: Results) -> dict[tuple[str, str, str], Array]:
    """1 or 0 for each replicate, at the 5% level, by DGP, estimator and "exposure: test"."""
    tested = pc.match_substring(pc.field("diagnostics"), f'"{KEY}"')
    fits = results.fits.filter(tested & (pc.field("status") == Status.OK.value))
    verdicts = defaultdict[tuple[str, str, str], list[bool]](list)
    for row in fits.select(["dgp", "estimator", "diagnostics"]).to_pylist():
        p_values = json.loads(row["diagnostics"]).get(KEY)
        for name, p_value in p_values.items() if isinstance(p_values, dict) else ():
            if isinstance(p_value, float):
                verdicts[row["dgp"], row["estimator"], name].append(p_value <= ALPHA)
    return {key: np.array(values, np.float64) for key, values in verdicts.items()}
