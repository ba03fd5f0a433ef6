"""A quick estimator that can misbehave in every way."""

import os
import signal
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dgps import SeriesDGP
from estimators import Effects, Estimate, Estimator, Fitted, Needs


@dataclass
class Line(Fitted):
    slope: float
    lags: int
    fault: str

    def effects(self, exposure, grid, reference):
        curve = self.slope * (grid - reference) + (np.nan if self.fault == "nan" else 0)
        curve = np.exp(curve) if self.fault == "ratios" else curve
        surface = np.repeat(curve[:, None] / self.lags, self.lags + (self.fault == "shape"), axis=1)
        return Effects(Estimate.normal(curve, abs(curve)), Estimate.normal(surface, abs(surface)))

    def diagnostics(self):
        loaded = [name for name in ("torch", "rpy2") if name in sys.modules]
        return {"pid": os.getpid(), "home": str(Path.home()), "loaded": loaded}


class Toy(Estimator):
    """It has its `fault` on the seeds divisible by `every`, while `switch` (if given) exists."""

    sleep: float = 0.0
    noise: float = 0.002
    fault: str = ""
    every: int = 1
    switch: str = ""
    log: str = ""
    megabytes: int = 0
    memory_gb: float | None = None

    def needs(self):
        return Needs(seconds=self.sleep + 0.001, memory_gb=self.memory_gb)

    def fit(self, data, seed):
        active = seed % self.every == 0 and (not self.switch or Path(self.switch).exists())
        fault = self.fault if active else ""
        began = time.time()
        time.sleep({"hang": 600, "dawdle": 1.0}.get(fault, self.sleep))
        if self.megabytes:
            np.ones(self.megabytes << 20, dtype=np.uint8)
        if fault == "raise":
            raise ArithmeticError("as asked")
        if fault == "warn":
            warnings.warn("as asked", stacklevel=1)
        if fault == "memory":
            np.ones(2**55, dtype=np.uint8)
        if fault == "crash-once":
            Path(self.switch).unlink(missing_ok=True)
        if fault.startswith("crash"):
            os.kill(os.getpid(), signal.SIGKILL)
        history = next(iter(data.exposures.values())).history
        slope = np.polyfit(history.mean(axis=1), np.log1p(data.outcome), 1)[0]
        if self.log:
            with Path(self.log).open("a") as file:
                file.write(f"{time.time()} {seed} {self.sleep} {began}\n")
        return Line(
            slope + np.random.default_rng(seed).normal(0, self.noise), history.shape[1], fault
        )


class Slope(SeriesDGP):
    slope: float = 0.01
    fragile: bool = False

    def surface(self, exposure, x, lags):
        return self.slope * x / len(lags) + 0 * lags

    def simulate(self, rng):
        data = super().simulate(rng)
        if self.fragile and self.failures(data):
            raise OverflowError("an unlucky draw")
        return data

    @staticmethod
    def failures(data):
        return data.outcome.sum() % 4 == 1
