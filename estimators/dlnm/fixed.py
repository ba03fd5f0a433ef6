"""The cross-basis DLNM whose bases the user fixes in advance, as most published analyses do."""

import warnings
from dataclasses import replace

import numpy as np

from dgps import Dataset, Exposure, InputError
from dgps.dataset import used_values
from dgps.families import Array
from dgps.settings import unknown
from estimators.dlnm.engines import engine_for
from estimators.dlnm.settings import FixedSettings
from estimators.dlnm.sizes import largest_value_df, orthonormal
from estimators.interface.base import Fitted, Needs
from estimators.interface.examples import fit_example
from estimators.splines.bases import log_knots
from estimators.splines.margins import Margin

_PERCENTILES = (10, 75, 90)


class FixedDLNM(FixedSettings):
    """A generalised linear model with one cross-basis for each exposure, and Wald intervals."""

    def needs(self) -> Needs:
        return Needs(self.required_r_packages, seconds=0.3 if self.engine == "r" else 0.05)

    def warm_up(self) -> None:
        fit_example(FixedDLNM(engine=self.engine, noise=self.noise))

    def _margin(self, which: str, name: str, values: Array, default_knots: Array) -> Margin:
        """The "value" or "lag" margin over `values`, with `default_knots` if none are set."""
        try:
            kind, degree, knots, percentiles, side = self.margin_settings(which, name)
        except ValueError as error:
            raise InputError(str(error).removesuffix(".")) from None
        low, high = float(values.min()), float(values.max())

        def inside(knot: float) -> bool:
            """A stratum may begin at the last value, and a threshold lie at either end."""
            ends = {"strata": [high], "threshold": [low, high]}.get(kind, [])
            return low < knot < high or knot in ends

        what = f"the {which}s of {name!r}, {low:g} to {high:g}"
        if knots is None:
            # Percentiles tie where many values are the same, as on days without rain.
            wanted = default_knots if percentiles is None else np.percentile(values, percentiles)
            knots = list(filter(inside, wanted))
        elif outside := [knot for knot in knots if not inside(knot)]:
            raise InputError(f"the knot {outside[0]:g} is not inside {what}")
        inner = tuple(sorted(set(map(float, knots))))
        if not inner and (kind == "threshold" or (kind, which) == ("strata", "value")):
            raise InputError(f"a {kind} basis needs a knot inside {what}")
        return Margin(kind, inner, low, high, degree, side)

    def _lag_margin(self, name: str, lags: range) -> Margin:
        """Without an intercept, a polynomial is 0 at lag 0, as in R, and a spline at the first."""
        if len(lags) == 1:
            return Margin("strata", (), lags[0], lags[0], intercept=True)
        values = np.array(lags, dtype=np.float64)
        knots = log_knots(lags, self.setting_of("lag_log_knots", name))
        margin = self._margin("lag", name, values, knots)
        if self.setting_of("lag_intercept", name):
            return replace(margin, intercept=True)
        if not margin(values).any():
            raise InputError(f"the lag basis of {name!r} is empty without an intercept")
        return replace(margin, low=0.0) if margin.kind in ("linear", "polynomial") else margin

    def is_linear_beyond_data(self, exposure: str) -> bool:
        return self.setting_of("value_basis", exposure) in ("linear", "threshold")

    def _check_names(self, data: Dataset) -> None:
        """A table that lacks one of these exposures, and has another name, is likely misspelt."""
        for key, table in self.tables().items():
            strangers = [name for name in table if name not in data.exposures]
            if strangers and data.exposures.keys() - table.keys() and not data.adjust:
                problem = unknown("exposure", strangers[0], data.exposures).removesuffix(".")
                raise InputError(f"{key!r}: {problem}")

    def margins(self, name: str, exposure: Exposure) -> tuple[Margin, Margin]:
        """The exposure's margin and its lags', with their knots worked out; or `InputError`."""
        values = used_values(exposure)
        value = self._margin("value", name, values, np.percentile(values, _PERCENTILES))
        if np.ptp(values) == 0 or not orthonormal(value, values):
            given = self.margin_settings("value", name)
            if np.ptp(values) == 0 or (given.knots, given.percentiles) != (None, None):
                raise InputError(f"{name!r} has too few distinct values for its basis and knots")
            df = largest_value_df(exposure, value(values[:1]).shape[1])
            knots = np.linspace(value.low, value.high, df + 1)[1:-1]
            value = replace(value, kind="natural", knots=tuple(knots.tolist()))
            warnings.warn(
                f"{name!r} has few distinct values, so it gets a natural spline of {df} df",
                stacklevel=1,
            )
        return value, self._lag_margin(name, exposure.lags)

    def refusal(self, data: Dataset) -> str | None:
        from estimators.dlnm.native import fixed_crossbasis

        columns = 0
        try:
            self._check_names(data)
            for name, exposure in data.exposures.items():
                with warnings.catch_warnings(action="ignore"):
                    basis = fixed_crossbasis(exposure, *self.margins(name, exposure))
                columns += basis.size
        except InputError as error:
            return str(error)
        return self.size_refusal(data, columns)

    def fit_checked(self, data: Dataset, seed: int) -> Fitted:
        margins = {name: self.margins(name, exposure) for name, exposure in data.exposures.items()}
        knots = {
            k: {"value": list(v.knots), "lag": list(lag.knots)} for k, (v, lag) in margins.items()
        }
        return engine_for(self.engine, data, self.noise).fit_margins(margins, {"knots": knots})
