"""A dataset as DLNAM sees it: additive terms with scaled inputs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dgps import Dataset, Exposure, Family
from dgps.dataset import used_values
from dgps.families import Array
from dgps.subsets import informative, on_all_rows
from estimators.dlnam.settings import Activation, DLNAMSettings, InputLayer
from estimators.regression.covariate_fit import CovariateFit, fit_covariates
from estimators.regression.covariates import Adjustment
from estimators.regression.df_selection import raise_df, with_df
from estimators.regression.df_settings import kinds_to_choose
from estimators.regression.dispersion import Rule
from estimators.regression.noise import under_noise
from estimators.regression.working import starting_intercept
from estimators.splines.bases import quantile_spline

_DRIFT_DF = 3
"""Beneath a trend's network, its spline carries only the slow drift."""


@dataclass(frozen=True)
class Layout:
    """The architecture of a term's subnetworks."""

    input_layer: InputLayer
    log_weights: tuple[float, ...]
    """The mean starting ExU log-weight of each input: (value,) or (value, lag)."""
    width: int
    hidden_layers: int
    activation: Activation

    @property
    def is_surface(self) -> bool:
        return len(self.log_weights) == 2

    @property
    def is_trend(self) -> bool:
        return not self.is_surface and self.input_layer != "linear"


@dataclass(frozen=True, eq=False)
class NetworkInput:
    """What a network term reads. A covariate is an exposure with a single lag."""

    layout: Layout
    scaled: Exposure
    centre: float
    spread: float

    @property
    def lags(self) -> Array:
        return np.linspace(0, 1, len(self.scaled.lags))

    def scale(self, values: Array) -> Array:
        return (values - self.centre) / self.spread


@dataclass(frozen=True, eq=False)
class Problem:
    """The informative rows of `data`, as the networks are trained on them.

    A Gaussian `outcome` is (y - offset - `centre`) / `unit`, where `unit` is the standard deviation
    that the covariates leave. For the other families these are 0 and 1.

    `start` is the fit of the covariates' columns alone. If `adjusted`, every member begins there
    and keeps those coefficients solved. A plain series has an intercept only, which is trained.
    """

    data: Dataset
    outcome: Array
    offset: Array
    family: Family
    centre: float
    unit: float
    networks: dict[str, NetworkInput]
    adjustment: Adjustment
    start: CovariateFit
    adjusted: bool
    trend_splines: list[Array]
    """The columns that each trend's network stands in for."""

    @property
    def n(self) -> int:
        return len(self.outcome)

    @cached_property
    def information(self) -> float:
        """The data's information about the intercept."""
        return float(self.family.weights(self.family.mean(self.offset + self.intercept)).sum())

    @property
    def intercept(self) -> float:
        return starting_intercept(self.outcome, self.offset, self.family)

    def on_link_scale(self, predictor: Array) -> Array:
        """From a predictor of `outcome` to the linear predictor of all rows of the `data`."""
        if self.family is Family.GAUSSIAN:
            return self.data.offsets + self.centre + self.unit * predictor
        return on_all_rows(self.data, predictor)


def _network(layout: Layout, raw: Exposure) -> NetworkInput:
    values = used_values(raw)
    if layout.is_surface or layout.is_trend:
        centre, spread = float(values.min()), float(np.ptp(values))
    else:
        centre, spread = float(values.mean()), float(values.std())
    spread = spread or 1.0
    # Values in no row's history are never read, and must not stretch the nodes.
    series = (np.clip(raw.series, values.min(), values.max()) - centre) / spread
    return NetworkInput(layout, Exposure(series, raw.ends, raw.lags), centre, spread)


def network_inputs(data: Dataset, settings: DLNAMSettings) -> dict[str, NetworkInput]:
    """The terms that have networks: the exposures, smooth covariates, and perhaps trends.

    A covariate by a factor has its splines alone.
    """
    s = settings
    log_weights = (s.exposure_log_weight, s.lag_log_weight)
    layouts = {
        "surface": Layout(s.input_layer, log_weights, s.width, 1, s.activation),
        "smooth": Layout("linear", (0.0,), s.covariate_width, 0, s.activation),
    }
    if s.trend == "network":
        layouts["trend"] = Layout("local-bias", (s.trend_log_weight,), s.width, 2, s.activation)
    networks = {name: _network(layouts["surface"], raw) for name, raw in data.exposures.items()}
    for name, covariate in data.covariates.items():
        if covariate.kind in layouts and np.ptp(covariate.values) and not covariate.by:
            single_lag = Exposure.from_series(covariate.values, range(1))
            networks[name] = _network(layouts[covariate.kind], single_lag)
    return networks


def prepare(
    data: Dataset,
    settings: DLNAMSettings,
    scale: tuple[float, float] | None = None,
    rule: Rule = Rule.AS_DECLARED,
) -> Problem:
    """`scale` is the centre and the unit of a Gaussian outcome, if not its own.

    Any serial noise is estimated under the dispersion's `rule`.
    """
    fitted, splines = informative(data), []
    for name, trend in fitted.covariates.items() if settings.trend == "network" else ():
        if trend.kind == "trend" and np.ptp(trend.values) and not trend.by:
            splines.append(quantile_spline(trend.values, trend.fixed_df)(trend.values))
            fitted = with_df(fitted, name, min(trend.fixed_df, _DRIFT_DF))
    adjustment = Adjustment(raise_df(fitted, kinds_to_choose(settings)), random_clusters=True)
    family, outcome, offset, centre, unit = data.family, fitted.outcome, fitted.offsets, 0.0, 1.0
    has_columns = bool(data.covariates or data.strata)
    if family is Family.GAUSSIAN:
        net, offset = outcome - offset, np.zeros(fitted.n)
        centre, unit = scale or (net.mean(), float(net.std()) or 1.0)
        if has_columns and not scale:
            # The networks learn at a fixed rate, which suits effects of about the noise's size.
            fit, rest = fit_covariates(adjustment, (net - centre) / unit, offset, family)
            unit *= fit.dispersion(rest) ** 0.5
        outcome = (net - centre) / unit
    fitted, adjustment = under_noise(fitted, adjustment, settings.noise, rule)
    family = fitted.family
    adjusted = has_columns or bool(offset.any() or adjustment.noise)
    start = CovariateFit(adjustment, outcome, family)
    if adjusted:
        start, _ = fit_covariates(adjustment, outcome, offset, family)
    networks = network_inputs(fitted, settings)
    return Problem(
        data, outcome, offset, family, centre, unit, networks, adjustment, start, adjusted, splines
    )
