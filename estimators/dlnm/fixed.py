"""The cross-basis DLNM whose bases the user fixes in advance, as most published analyses do."""

import warnings
from dataclasses import replace

import numpy as np

from dgps import Dataset, Exposure, InputError
from dgps.dataset import used_values
from dgps.families import Array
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
        kind, degree, knots, percentiles, side = (
            getattr(self, f"{which}_{key}")
            for key in ("basis", "degree", "knots", "percentiles", "side")
        )
        low, high = float(values.min()), float(values.max())
        if isinstance(knots, dict):
            if name not in knots:
                raise InputError(f"'{which}_knots' has no list for {name!r}")
            knots = knots[name]

        def inside(knot: float) -> bool:
            """A stratum may begin at the last value, and a threshold lie at either end."""
            ends = {"strata": [high], "threshold": [low, high]}.get(kind, [])
            return low < knot < high or knot in ends

        what = f"the {which}s of {name!r}, {low:g} to {high:g}"
        if knots is None:
            # Percentiles tie where many values are the same, as on days without rain.
            wanted = default_knots if percentiles is None else np.percentile(values, percentiles)
            knots = filter(inside, wanted)
        elif outside := [knot for knot in knots if not inside(knot)]:
            raise InputError(f"the knot {outside[0]:g} is not inside {what}")
        inner = () if kind == "linear" else tuple(sorted(set(map(float, knots))))
        if not inner and (kind == "threshold" or (kind, which) == ("strata", "value")):
            raise InputError(f"a {kind} basis needs a knot inside {what}")
        return Margin(kind, inner, low, high, degree, side)

    def margins(self, name: str, exposure: Exposure) -> tuple[Margin, Margin]:
        """The exposure's margin and its lags', with their knots worked out; or `InputError`."""
        values, lags = used_values(exposure), np.array(exposure.lags, dtype=np.float64)
        value = self._margin("value", name, values, np.percentile(values, _PERCENTILES))
        if np.ptp(values) == 0 or not orthonormal(value, values):
            if np.ptp(values) == 0 or (self.value_knots, self.value_percentiles) != (None, None):
                raise InputError(f"{name!r} has too few distinct values for its basis and knots")
            df = largest_value_df(exposure, value(values[:1]).shape[1])
            knots = np.linspace(value.low, value.high, df + 1)[1:-1]
            value = replace(value, kind="natural", knots=tuple(knots.tolist()))
            warnings.warn(
                f"{name!r} has few distinct values, so it gets a natural spline of {df} df",
                stacklevel=1,
            )
        if len(lags) == 1:
            return value, Margin("strata", (), lags[0], lags[0])
        return value, self._margin("lag", name, lags, log_knots(exposure.lags, self.lag_log_knots))

    def refusal(self, data: Dataset) -> str | None:
        from estimators.dlnm.native import fixed_crossbasis

        columns = 0
        try:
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
