"""An estimator that gives part of an answer, and has much to say."""

import ctypes
import logging
import os
import sys
import warnings

import numpy as np
import pandas as pd

from estimators import Effects, Estimate, Estimator, Fitted


class Line(Fitted):
    def __init__(self, gives, slope, lags):
        self.gives, self.slope, self.lags = gives, slope, lags

    def effects(self, exposure, grid, reference):
        curve = self.slope * (grid - reference)
        spread = np.repeat(curve[:, None] / self.lags, self.lags, axis=1)
        return {
            "curve": Effects(Estimate(curve)),
            "se": Effects(Estimate(curve, se=0.1 + 0 * curve)),
            "limits": Effects(Estimate(curve, curve - 0.2, curve + 0.2, np.nan * curve)),
            "surface": Effects(Estimate(curve), Estimate(spread)),
            "one limit": Effects(Estimate(curve, curve - 1)),
        }[self.gives]

    def is_additive(self, exposure):
        return True

    def diagnostics(self):
        return {
            "numpy": {np.int64(1): np.float32(0.5), "all": np.eye(2, dtype=bool)},
            "series": pd.Series([1, pd.NA], index=["a", "b"]),
            "frame": pd.DataFrame({"day": pd.to_datetime(["2001-02-03"]), "n": [4]}),
            "model": self,
            "long": np.zeros(100_000),
        }


class Talking(Estimator):
    gives: str = "curve"
    says: int = 0
    fails: bool = False

    def fit(self, data, seed):
        if self.says:
            print(f"seed {seed} \N{DEGREE SIGN}")
            print("to stderr", file=sys.stderr)
            logging.getLogger("mine").info("logged")
            ctypes.CDLL(None).puts(b"from C")
            os.write(1, b"\xff" + b"x" * self.says + b"\n")
            print("the end")
            warnings.warn("always", stacklevel=1)
        if seed % 2 and self.says:
            warnings.warn("at times", stacklevel=1)
        if self.fails:
            raise ValueError("no")
        gives = ("curve", "se")[seed // 2 % 2] if self.gives == "at times" else self.gives
        slope = 0.01 + np.random.default_rng(seed).normal(0, 0.001)
        return Line(gives, slope, len(data.exposures["x"].lags))
