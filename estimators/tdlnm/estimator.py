"""T-DLNM behind the estimator interface."""

from typing import ClassVar

import numpy as np

from dgps import Dataset
from estimators.composition.adjustment_sets import SeparateFits
from estimators.composition.two_engines import TwoEngines
from estimators.interface.base import Fitted, Needs
from estimators.interface.examples import fit_example
from estimators.interface.support import Support
from estimators.tdlnm.settings import TDLNMSettings

MAX_TABLE = 6000
_FEWEST_R_DRAWS = 10
_NOT_LOG1P = "use the native engine with log1p = false"


class TDLNM(TDLNMSettings):
    """The treed DLNM, a Bayesian sum of trees over exposure and lag (Mork and Wilson 2022).

    It has one model for each exposure, with cross-bases of `adjust_df` for the others.
    `log1p` models counts as Gaussian on log(1 + y), as the paper does, instead of by their own
    likelihood. `forced_changes` makes the change moves that `dlmtree` forces. The `r` engine is
    that package, so it does both whatever they say.
    """

    version: ClassVar[int] = 2
    r_packages: ClassVar[tuple[str, ...]] = ("dlmtree",)

    def engines(self) -> dict[str, TwoEngines]:
        names = ("native", "r") if self.chains == 1 else ("native",)
        return {engine: self.replace(engine=engine) for engine in names}

    def engines_agree(self) -> bool:
        as_dlmtree = self.log1p and self.forced_changes and self._draws >= _FEWEST_R_DRAWS
        return as_dlmtree and super().engines_agree()

    @property
    def _draws(self) -> int:
        return self.iterations // self.thin

    def needs(self) -> Needs:
        updates = self.chains * self.trees * (self.burn + self.iterations)
        return Needs(
            self.required_r_packages, seconds=updates * (5e-5 if self.engine == "r" else 2e-6)
        )

    def warm_up(self) -> None:
        fit_example(self.replace(burn=1, iterations=4, thin=1, chains=1), covariates=True)

    def supported_data(self) -> Support:
        if self.log1p or self.engine == "r":
            return Support(families=("poisson", "quasipoisson", "gaussian"), advice=_NOT_LOG1P)
        return self.native_support()

    def refusal(self, data: Dataset) -> str | None:
        from estimators.regression.limits import dense_refusal

        if self.noise == "serial" and (self.log1p or self.engine == "r"):
            return f"its model of log(1 + y) has no serial noise; {_NOT_LOG1P}"
        if reason := super().refusal(data):
            return reason
        if (self.log1p or self.engine == "r") and data.family.counts and np.ptp(data.offsets):
            return f"a Gaussian model of log(1 + y) cannot take an offset; {_NOT_LOG1P}"
        if self.engine == "r" and self._draws < _FEWEST_R_DRAWS:
            return (
                f"dlmtree needs at least {_FEWEST_R_DRAWS} draws, and iterations / thin gives "
                f"{self._draws}; raise 'iterations', or use the native engine"
            )
        single = [name for name in data.targets if len(data.exposures[name].lags) < 2]
        if self.engine == "r" and single:
            return (
                f"dlmtree needs two lags or more, and {single[0]!r} has one; use the native engine"
            )
        cells = self.splits * max(len(exposure.lags) for exposure in data.exposures.values())
        if cells > MAX_TABLE:
            return f"splits times lags is {cells:,}, more than the limit of {MAX_TABLE:,}"
        return dense_refusal(data, 1 + self.adjust_df**2 * (len(data.exposures) - 1))

    def fit_checked(self, data: Dataset, seed: int) -> Fitted:
        from estimators.regression.covariates import Adjustment

        if self.engine == "r":
            from estimators.tdlnm.r import fit_exposure
        else:
            from estimators.tdlnm.native import fit_exposure
        seeds = np.random.SeedSequence(seed).spawn(len(data.exposures))
        by_name = dict(zip(data.exposures, seeds, strict=True))
        fits = {name: fit_exposure(self, data, name, by_name[name]) for name in data.targets}
        return SeparateFits(fits, Adjustment(data).diagnostics())
